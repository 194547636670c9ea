"""The sizes by which states and parameters are measured along a curve."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.old_steady.family import Family, Gauge, Scalar
from jaxmeta.numerics import linear
from jaxmeta.numerics.newton import Vector
from jaxmeta.numerics.patterns import irregular


class Range(NamedTuple):
    """The bounds of one or more parameters. A range of many decades is crossed in its logarithm."""

    first: Float[Array, "*parameter"]
    last: Float[Array, "*parameter"]

    @property
    def limits(self) -> tuple[Array, Array]:
        return jnp.minimum(self.first, self.last), jnp.maximum(self.first, self.last)

    @property
    def _knee(self) -> Array:
        """The size of the parameter above which its changes are relative."""
        least = jnp.minimum(jnp.abs(self.first), jnp.abs(self.last))
        width = jnp.abs(self.last - self.first)
        return jnp.where((self.first * self.last > 0) & (width > 20 * least), least, 10 * width)

    @property
    def _length(self) -> Array:
        return jnp.abs(jnp.arcsinh(self.last / self._knee) - jnp.arcsinh(self.first / self._knee))

    def place(self, p: Array) -> Array:
        return jnp.arcsinh(p / self._knee) / self._length

    def scale(self, p: Array) -> Array:
        return jnp.hypot(p, self._knee) * self._length

    def fine_scale(self, p: Array) -> Array:
        return jnp.minimum(self.scale(p), 10 * jnp.abs(p) + self.scale(p) / 100)

    def contains(self, p: Array) -> Array:
        return jnp.all((self.limits[0] <= p) & (p <= self.limits[1]))

    def ordinary(self, p: Array) -> Array:
        """A value near `p`, but not one that could be special, such as a rate of exactly zero."""
        towards = jnp.where(jnp.abs(p - self.last) > jnp.abs(p - self.first), self.last, self.first)
        return p + 0.0137 * (towards - p)


def state_scale(y: Vector, gauge: Gauge) -> Vector:
    """A mean change of the state by a fifth of its size weighs like 4% of the parameter's range."""
    return 5 * len(y) ** 0.5 * jnp.hypot(y, gauge.scale / 5)


def state_place(y: Vector, gauge: Gauge) -> Vector:
    return jnp.arcsinh(5 * y / gauge.scale) / (5 * len(y) ** 0.5)


def gauge_at(family: Family, y: Vector, p: Array) -> Gauge:
    """A gauge for curves from `y`. A state at zero is sized by its effect on the dynamics."""
    n = len(y)
    groups = family.shape[0] if family.nonnegative and len(family.shape) == 2 else n
    members = np.repeat(np.eye(groups, dtype=y.dtype), n // groups, axis=1)
    sizes = jnp.asarray(10.0 ** np.arange(-12, 13), y.dtype)
    J = jax.jacfwd(family.field)(y, p)

    def invariants(J: Array) -> Array:
        return jnp.stack([jnp.trace(J), (J * J.T).sum()])

    rate = jnp.sqrt(jnp.abs(J * J.T).sum())

    def natural(member: Vector) -> Scalar:
        """The least size at which these states change the Jacobian's eigenvalues, or 0."""
        moved = jax.lax.map(
            lambda s: invariants(jax.jacfwd(family.field)(y + s * member, p)), sizes
        )
        felt = (~(jnp.abs(moved - invariants(J)) <= jnp.stack([rate, rate**2]) / 10)).any(axis=1)
        return jnp.where(felt.any() & ~felt[0], sizes[jnp.argmax(felt)], 0)

    own = (members * jnp.abs(y)).max(axis=1) @ members
    felt = jax.lax.map(natural, members) @ members
    known = jnp.where(own > linear.epsilon() ** 0.4 * felt, own, felt)
    # What enters only linearly is as large as its response to the others.
    driven = linear.finite(jnp.abs(J) @ (known * (1 + irregular(n) / 9).astype(y.dtype)) / rate)
    known = jnp.where(known > linear.epsilon() ** 0.6 * driven, known, driven)
    return Gauge.of(family, p, jnp.where(known > 0, known, family.magnitudes(known)))
