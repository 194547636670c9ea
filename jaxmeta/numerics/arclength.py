"""One step of pseudo-arclength continuation along a curve of n equations in n + 1 unknowns.

Lengths and angles are measured after dividing the unknowns by `scale`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.newton import Equations, Newton, Vector, linearise
from jaxmeta.numerics.sparse import SparseEquations

Scalar = Float[Array, ""]


def length(vector: Vector, scale: Vector) -> Scalar:
    return jnp.linalg.norm(vector / scale)


def unit(vector: Vector, scale: Vector) -> Vector:
    return vector / length(vector, scale)


class Correction(NamedTuple):
    """A point on the curve, and the unit tangent there."""

    z: Vector
    tangent: Vector
    converged: Bool[Array, ""]

    def follows(
        self, guess: Vector, direction: Vector, h: Scalar, scale: Vector
    ) -> Bool[Array, ""]:
        """Whether a step of length `h` stayed on its own curve, rather than jumping to another."""
        cosine = (self.tangent / scale) @ (unit(direction, scale) / scale)
        return self.converged & (cosine > 0.95) & (length(self.z - guess, scale) <= h / 5)


def correct(
    equations: Equations, guess: Vector, direction: Vector, scale: Vector, tolerance: float = 0.0
) -> Correction:
    """Where the curve meets the plane through `guess` across `direction`."""
    normal = unit(direction, scale) / scale**2

    def in_plane(z: Vector) -> Vector:
        return jnp.append(equations(z), normal @ (z - guess))

    bordered = in_plane
    if (slopes := getattr(equations, "derivative", None)) is not None:
        bordered = SparseEquations(
            in_plane, lambda z: slopes(z).with_line(len(z) - 1, normal, row=True)
        )

    z, converged = Newton(scale, tolerance=tolerance).run(bordered, guess, max_steps=10)
    last = jnp.zeros_like(z).at[-1].set(1)
    tangent = unit(scale * linear.fixed_solve(linearise(bordered, z)[1] * scale, last), scale)
    return Correction(z, tangent, converged & jnp.isfinite(tangent).all())


class Arc(NamedTuple):
    """The cubic through two points of a curve, with velocities per unit of `at`'s argument."""

    start: Vector
    end: Vector
    start_velocity: Vector
    end_velocity: Vector

    def at(self, fraction: Scalar) -> tuple[Vector, Vector]:
        """The point this far along, and the velocity there."""
        chord = self.end - self.start

        def point(s: Scalar) -> Vector:
            bulge = (1 - s) * (self.start_velocity - chord) - s * (self.end_velocity - chord)
            return self.start + s * (chord + (1 - s) * bulge)

        return jax.jvp(point, (fraction,), (jnp.ones_like(fraction),))

    def bend(self, scale: Vector) -> Scalar:
        """About how far the arc lies from its chord. The cubic's own error is about the square."""
        velocities = jnp.stack([self.start_velocity, self.end_velocity])
        return jnp.abs((velocities - (self.end - self.start)) / scale).max()
