"""The corrector: from a prediction to the curve, by Newton's method within a plane.

`Newton` halves a step that went too far, and its last factors also solve for a `forcing`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import NO, Flag, Scalar, Vector, xp
from jaxmeta.numerics.linear import Matrix
from jaxmeta.numerics.roots.newton import Newton
from jaxmeta.numerics.roots.solver import Equations, Linearisation, find_root
from jaxmeta.numerics.tolerances import continuation

Context = Any
"""Arrays on which the form of the equations depends, such as a mesh. They change along a curve."""


class CurveLinearisation(NamedTuple):
    """The residual, its Jacobian by all unknowns but the last, and its derivative by the last."""

    residual: Vector
    jacobian: Matrix
    by_last: Vector
    context: Context


def length(vector: Vector, scale: Vector) -> Scalar:
    scaled = vector / scale
    return xp.sqrt((scaled * scaled).sum())


def unit(vector: Vector, scale: Vector) -> Vector:
    return vector / length(vector, scale)


class Correction(NamedTuple):
    """A point on the curve, and the unit tangent there."""

    z: Vector
    tangent: Vector
    context: Context
    converged: Flag

    def follows(self, guess: Vector, direction: Vector, h: Scalar, scale: Vector) -> Flag:
        """Whether a step of length `h` stayed on its own curve, rather than jumping to another."""
        cosine = (self.tangent * unit(direction, scale) / scale**2).sum()
        close = length(self.z - guess, scale) <= continuation.LARGEST_CORRECTION * h
        return self.converged & (cosine > continuation.LEAST_COSINE) & close


def correct(
    linearise: Callable[[Vector, Context], CurveLinearisation],
    guess: Vector,
    normal: Vector,
    scale: Vector,
    context: Context,
    polish: Flag = NO,
) -> Correction:
    """Where the curve meets the plane through `guess` across `normal`.

    Near a branch point the tangent is so sensitive that it needs the `polish` of one more step.
    """
    row = unit(normal, scale) / scale**2

    def in_plane(z: Vector) -> Linearisation:
        residual, jacobian, by_last, local = linearise(z, context)
        residual = xp.append(residual, (row * (z - guess)).sum())
        return Linearisation(residual, linear.bordered(jacobian, by_last, row), local)

    # The tangent is the root's response to a shift of the plane.
    shift = xp.asarray(np.arange(len(guess)) == len(guess) - 1, float)
    newton = Newton(scale, tolerance=continuation.corrected_step(), forcing=shift, polish=polish)
    root = find_root(newton, Equations(in_plane), guess, continuation.CORRECTOR_STEPS, context)
    tangent = unit(root.state.response, scale)
    return Correction(root.x, tangent, root.aux, root.converged & xp.isfinite(tangent).all())
