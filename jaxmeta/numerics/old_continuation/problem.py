"""What the continuation needs to know of a curve, and what it knows of a point on one."""

import abc
import enum
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics import linear
from jaxmeta.numerics.arclength import Scalar, length
from jaxmeta.numerics.newton import Equations, Vector

Flag = Bool[Array, ""]
Context = Any
"""Arrays on which the form of the equations depends, such as a mesh. They change along a curve."""


class Outcome(enum.IntEnum):
    """How a stretch of a curve ended. From `ENDED` on, the curve ends too."""

    GOING, ADVANCED, BRACKETED, ENDED, ARRIVED, DROPPED = range(6)
    LOST, UNBOUNDED, UNRESOLVED, FULL = range(6, 10)


class Reading(NamedTuple):
    """Indicators that vanish at special points, and how far from zero rounding may put each.

    `place` tells points apart whatever their context, in units like those of a step. `walls` must
    stay negative: the curve ends where one does not.
    """

    indicators: Float[Array, " indicator"]
    rounding: Float[Array, " indicator"]
    walls: Float[Array, " wall"]
    place: Float[Array, " coordinate"]
    extra: Any


class Point(NamedTuple):
    """`values` are the indicators, the walls, and the tangent's last entry, which turns at folds.

    `slopes` and `heading` are the changes of `values` and `place` per tangent.
    """

    z: Vector
    tangent: Vector
    values: Float[Array, " value"]
    slopes: Float[Array, " value"]
    rounding: Float[Array, " value"]
    heading: Float[Array, " coordinate"]
    reading: Reading

    @property
    def signs(self) -> Float[Array, " value"]:
        """1 or -1, or 0 where rounding hides the sign."""
        return jnp.where(jnp.abs(self.values) > self.rounding, jnp.sign(self.values), 0)

    @property
    def is_indicator(self) -> Bool[Array, " value"]:
        return jnp.arange(len(self.values)) < len(self.reading.indicators)

    @property
    def is_wall(self) -> Bool[Array, " value"]:
        return ~self.is_indicator.at[-1].set(True)

    def per(self, distance: Scalar | float, scale: Vector) -> "Point":
        """The same point, with its tangent and slopes scaled to a step of this length."""
        factor = distance / length(self.tangent, scale)
        return self._replace(
            tangent=factor * self.tangent,
            slopes=factor * self.slopes,
            heading=factor * self.heading,
        )


class Seed(NamedTuple):
    """Where a curve begins. If it goes `through` the point, that is itself examined."""

    z: Vector
    direction: Vector
    context: Context
    place: Float[Array, " coordinate"]
    through: Flag
    pending: Flag

    def both_ways(self) -> "Seed":
        """This seed and its opposite, stacked."""
        opposite = self._replace(direction=-self.direction, through=jnp.array(False))
        return jax.tree.map(lambda *x: jnp.stack(x), self, opposite)


class Verdict(NamedTuple):
    """A special point's `kind`, or 0 if it is none, and two seeds of the curves that leave it."""

    kind: Int[Array, ""]
    detail: Any
    seeds: Seed


class Problem(eqx.Module):
    """A family of curves. The last unknown is the one in which they may fold."""

    folds_matter: ClassVar[bool] = True

    @abc.abstractmethod
    def scale(self, z: Vector) -> Vector:
        """The change of each unknown that makes a step of length 1."""

    @abc.abstractmethod
    def fine_scale(self, z: Vector) -> Vector:
        """The size of each unknown, against which a special point must be accurate."""

    @abc.abstractmethod
    def limits(self) -> tuple[Vector, Vector]:
        """The least and the greatest value of each unknown."""

    @abc.abstractmethod
    def equations(self, guess: Vector, context: Context) -> Equations:
        """The equations for a point near `guess`."""

    @abc.abstractmethod
    def read(self, z: Vector, context: Context) -> Reading: ...

    @abc.abstractmethod
    def classify(
        self, point: Point, context: Context, zero: Bool[Array, " value"], swing: Vector
    ) -> Verdict:
        """What it means that the values marked `zero` cross here, in a bracket of this `swing`."""

    @abc.abstractmethod
    def adapt(self, point: Point, context: Context) -> tuple[Point, Context, Flag]:
        """The point in a context that suits it better, and whether it must be solved for again."""

    @abc.abstractmethod
    def fate(self, point: Point, context: Context) -> tuple[Int[Array, ""], Scalar, Vector]:
        """Whether to go on; if not, why. Also the longest step, and the last point if `ARRIVED`."""

    def point(self, z: Vector, tangent: Vector, here: Reading) -> Point:
        """A point whose slopes are not known."""
        eps, scale = linear.epsilon(), self.scale(z)
        values = jnp.r_[here.indicators, here.walls, tangent[-1] / scale[-1]]
        rounding = jnp.r_[
            here.rounding,
            jnp.full_like(here.walls, eps**0.5),
            eps**0.42 * length(tangent, scale) if self.folds_matter else jnp.inf,
        ]
        return Point(z, tangent, values, 0 * values, rounding, 0 * here.place, here)

    def probe(self, z: Vector, tangent: Vector, context: Context, offset: Scalar) -> Point:
        """A point with slopes. Differences stay meaningful where sorted eigenvalues collide."""
        both = jax.lax.map(
            lambda z: self.point(z, tangent, self.read(z, context)),
            jnp.stack([z, z - offset * tangent]),
        )
        here, before = (jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))
        return here._replace(
            slopes=linear.finite((here.values - before.values) / offset),
            heading=linear.finite((here.reading.place - before.reading.place) / offset),
        )


def first_outcome(*cases: tuple[Any, Any], otherwise: Any) -> Int[Array, ""]:
    """The outcome of the first (condition, outcome) whose condition holds."""
    outcome = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        outcome = jnp.where(condition, jnp.asarray(code, jnp.int32), outcome)
    return outcome
