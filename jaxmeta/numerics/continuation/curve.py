"""What continuation needs to know of a curve, and what it knows of a point on one."""

import abc
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import NO, Flag, Scalar, Vector, in_turn, take, xp
from jaxmeta.numerics.linear import Matrix
from jaxmeta.numerics.tolerances import continuation

Values = Float[Array, " value"]
ValueMask = Bool[Array, " value"]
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


class Reading(NamedTuple):
    """Test functions, which vanish at special points, and how far rounding may put each from zero.

    `modes` is what each test function measures, such as the eigenvalue whose real part it is. The
    `boundaries` must stay negative: the curve ends where one does not. `sound` is false if the
    point solves the curve's equations but means nothing. `detail` is for the curve's own use.
    """

    tests: Float[Array, " test"]
    rounding: Float[Array, " test"]
    modes: Inexact[Array, " test"]
    boundaries: Float[Array, " boundary"]
    sound: Flag
    detail: Any = None


class CurvePoint(NamedTuple):
    """`values` are the test functions, the boundaries, and the tangent's last entry.

    That entry changes sign where the curve turns. `slopes` are the values' changes per tangent.
    """

    z: Vector
    tangent: Vector
    values: Values
    slopes: Values
    rounding: Values
    modes: Inexact[Array, " test"]
    sound: Flag
    detail: Any

    @property
    def signs(self) -> Values:
        """1 or -1, or 0 where rounding hides the sign."""
        return xp.where(abs(self.values) > self.rounding, xp.sign(self.values), 0)

    @property
    def is_test(self) -> Bool[np.ndarray, " value"]:
        return np.arange(len(self.values)) < len(self.modes)

    @property
    def is_turn(self) -> Bool[np.ndarray, " value"]:
        return np.arange(len(self.values)) == len(self.values) - 1

    @property
    def is_boundary(self) -> Bool[np.ndarray, " value"]:
        return ~(self.is_test | self.is_turn)

    @property
    def upright(self) -> Flag:
        """Whether the curve is too close to turning for the side to be told."""
        return abs(self.values[-1]) <= 10 * self.rounding[-1]

    def per(self, distance: Scalar | float, scale: Vector) -> "CurvePoint":
        """The same point, with its tangent and slopes scaled to a step of this length."""
        factor = distance / length(self.tangent, scale)
        return self._replace(tangent=factor * self.tangent, slopes=factor * self.slopes)


class Curve(abc.ABC):
    """Equations in the unknowns z, of which the last is the parameter in which they may turn."""

    turns_matter: ClassVar[bool] = True
    """Whether a turn is a special point."""
    sorted_tests: ClassVar[bool] = True
    """Whether the test functions are one quantity for each mode, in falling order."""
    angle: ClassVar[float] = continuation.DIAGRAM_ANGLE
    """By how much the tangent should turn in a step."""
    hidden_side: ClassVar[float] = 0.0
    """The sign of a test function that rounding has hidden since the start; 0 for unknown."""

    @abc.abstractmethod
    def linearise(self, z: Vector, context: Context) -> CurveLinearisation:
        """The equations at `z`, with the context brought up to that point."""

    @abc.abstractmethod
    def read(self, z: Vector, context: Context) -> Reading: ...

    @abc.abstractmethod
    def scale(self, z: Vector) -> Vector:
        """The change of each unknown that makes a step of length 1."""

    @abc.abstractmethod
    def fine_scale(self, z: Vector) -> Vector:
        """The size of each unknown, against which a special point must be accurate."""

    @abc.abstractmethod
    def limits(self) -> tuple[Vector, Vector]:
        """The least and the greatest value of each unknown."""

    def watched(self, point: CurvePoint, sides: Values) -> ValueMask:
        """The values whose changes of sign are events, given the sides that they are on."""
        return xp.ones(len(sides), bool)

    def runs_off(self, point: CurvePoint) -> Flag:
        """Whether the curve grows without bound from here."""
        return NO

    def overshoot(self, z: Vector) -> Scalar:
        """How far the point lies beyond the limits; negative within them."""
        lower, upper = self.limits()
        return (xp.maximum(lower - z, z - upper) / self.scale(z)).max()

    def point(self, z: Vector, tangent: Vector, reading: Reading) -> CurvePoint:
        """A point whose slopes are not known."""
        scale = self.scale(z)
        turn = tangent[-1:] / scale[-1:] / length(tangent, scale)
        values = xp.concatenate([reading.tests, reading.boundaries, turn])
        others = np.full(len(reading.boundaries) + 1, continuation.boundary_rounding())
        others[-1] = continuation.turn_rounding() if self.turns_matter else np.inf
        rounding = xp.concatenate([reading.rounding, xp.asarray(others, float)])
        slopes = xp.zeros_like(values)
        return CurvePoint(
            z, tangent, values, slopes, rounding, reading.modes, reading.sound, reading.detail
        )

    def read_both(self, zs: Float[Array, "2 n"], context: Context) -> Reading:
        """At a point, and at one just beside it whose reading will serve only for slopes."""
        return in_turn(lambda z: self.read(z, context), zs)

    def probe(self, z: Vector, tangent: Vector, context: Context, offset: Scalar) -> CurvePoint:
        """A point with slopes. Differences stay meaningful where sorted eigenvalues collide."""
        both = self.read_both(xp.stack([z, z - offset * tangent]), context)
        values = xp.concatenate([both.tests, both.boundaries, xp.zeros((2, 1))], axis=1)
        slopes = linear.finite((values[0] - values[1]) / offset)
        return self.point(z, tangent, take(both, 0))._replace(slopes=slopes)
