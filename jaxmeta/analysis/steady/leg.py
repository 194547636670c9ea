"""The legs of a search for a threshold, and the strides that may lie between them."""

import enum
from typing import NamedTuple

from jaxmeta.analysis.steady.equilibrium_curve import EquilibriumCurve
from jaxmeta.analysis.steady.search import Rest
from jaxmeta.numerics.backend import NO, Count, Flag, Mask, Scalar, Vector, xp
from jaxmeta.numerics.continuation.bracket import Event
from jaxmeta.numerics.continuation.curve import length
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.conservation import Conservation


class Ending(enum.IntEnum):
    """How a leg ended."""

    RESTART = 0
    THRESHOLD = 1
    EXHAUSTED = 2
    LOST = 3
    JUMPED = 4
    NO_EQUILIBRIUM = 5


class Stride(NamedTuple):
    """A change of the parameter by `length` in its range's scale, from `y` and its `absent`.

    A density that changes by more than its `reach` may have leapt to another equilibrium. A stride
    that is not `from_event` began where the curve was lost, or where the last one fell short.
    """

    length: Scalar
    y: Vector
    absent: Mask
    reach: Vector
    from_event: Flag

    @classmethod
    def none(cls, y: Vector) -> "Stride":
        return cls(xp.zeros(()), y, xp.zeros(len(y), bool), y, NO)

    @property
    def taken(self) -> Flag:
        return self.length > 0

    def reseeds(self, start: Vector) -> Flag:
        """Whether populations were emptied, for the flow to fill. Newton's method would not."""
        return self.taken & ((start == 0) & ~self.absent).any()

    def lost_species(self, landing: Rest) -> Flag:
        return self.taken & landing.ok & (landing.absent & ~self.absent).any()

    def gained_species(self, landing: Rest) -> Flag:
        return self.taken & landing.ok & (self.absent & ~landing.absent).any()

    def must_be_retraced(self, landing: Rest) -> Flag:
        """Whether it may have passed a real threshold, which the way back would show."""
        leapt = self.taken & landing.ok & (abs(landing.y - self.y) > self.reach).any()
        return leapt | self.lost_species(landing)

    def way_back(self, interval: Interval, p: Scalar) -> Interval:
        """From its landing at `p` to as far before its start."""
        return interval._replace(first=p, last=_moved(interval, p, -2 * self.length))

    def is_undone(self, landing: Rest, y: Vector) -> Flag:
        """Whether `y` is nearer to where it began than to where it landed."""
        return length(y - self.y, self.reach) < length(y - landing.y, self.reach)

    def following(
        self, curve: EquilibriumCurve, z: Vector, landing: Rest, from_event: Flag
    ) -> "Stride":
        """The next one, from `z`. It is longer if this one has not cleared the corner."""
        progress = abs(z[-1] - curve.origin[-1]) / curve.interval.scale(z[-1])
        again = progress < self.length
        return Stride(
            xp.where(again, equilibria.STRIDE_GROWTH * self.length, equilibria.first_stride()),
            z[:-1],
            xp.where(landing.ok, landing.absent, self.absent),
            equilibria.STRIDE_REACH * xp.maximum(curve.sizes, curve.system.sizes),
            from_event & ~again,
        )

    def start(self, interval: Interval, p: Scalar, supplied: Mask) -> Vector:
        """The guess (y, p) after a stride from `p`."""
        return xp.append(xp.where(supplied, 0, self.y), _moved(interval, p, self.length))


class Leg(NamedTuple):
    """A stretch over which the same species are present, and the `next_start` (y, p) after it.

    `side` is the sign of the leading growth rate along it, or 0 if that is not known.
    """

    number: Count
    ending: Count
    next_start: Vector
    side: Scalar
    event: Event
    sizes: Vector
    totals: Conservation | None
    stride: Stride


def _moved(interval: Interval, p: Scalar, distance: Scalar) -> Scalar:
    """Towards the last bound, but not out of the range."""
    step = distance * xp.sign(interval.last - interval.first) * interval.scale(p)
    return xp.clip(p + step, *interval.limits)
