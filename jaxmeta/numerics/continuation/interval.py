"""The range of a parameter, and the scale in which it is crossed."""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike, Float

from jaxmeta.numerics.backend import Flag, xp
from jaxmeta.numerics.tolerances import continuation

Value = Float[Array, "*parameter"]


class Interval(NamedTuple):
    """The bounds of one or more parameters. A range of many decades is crossed in its logarithm.

    Above the `knee` changes are relative, and `span` is the range's length in those terms.
    """

    first: Value
    last: Value
    knee: Value
    span: Value

    @classmethod
    def of(cls, first: Value, last: Value) -> "Interval":
        least = xp.minimum(abs(first), abs(last))
        width = abs(last - first)
        decades = (first * last > 0) & (width > continuation.LOGARITHMIC_RANGE * least)
        knee = xp.where(decades, least, 10 * width)
        return cls(first, last, knee, abs(xp.arcsinh(last / knee) - xp.arcsinh(first / knee)))

    @property
    def limits(self) -> tuple[Value, Value]:
        return xp.minimum(self.first, self.last), xp.maximum(self.first, self.last)

    def at(self, fraction: ArrayLike) -> Value:
        return self.first + (self.last - self.first) * fraction

    def place(self, p: Value) -> Value:
        """A coordinate in which the range has length 1."""
        return xp.arcsinh(p / self.knee) / self.span

    def scale(self, p: Value) -> Value:
        return xp.hypot(p, self.knee) * self.span

    def fine_scale(self, p: Value) -> Value:
        scale = self.scale(p)
        return xp.minimum(scale, 10 * abs(p) + continuation.FINEST_PARAMETER * scale)

    def contains(self, p: Value) -> Flag:
        lower, upper = self.limits
        return xp.all((lower <= p) & (p <= upper))

    def ordinary(self, p: Value, fraction: float = continuation.ORDINARY_OFFSET) -> Value:
        """A value towards the further bound that cannot be special, as a rate of zero is."""
        towards = xp.where(abs(p - self.last) > abs(p - self.first), self.last, self.first)
        return p + fraction * (towards - p)
