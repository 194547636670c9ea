"""A point on a branch of equilibria with its growth rates, and what two such points imply."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.analysis.steady.family import Pinned, Scalar
from jaxmeta.numerics import crossings, linear
from jaxmeta.numerics.arclength import Arc, length
from jaxmeta.numerics.newton import Vector

Flag = Bool[Array, ""]


class Probe(NamedTuple):
    """`growth` is the eigenvalues' real parts, falling, and `slopes` their change per tangent."""

    z: Vector
    tangent: Vector
    growth: Float[Array, " mode"]
    slopes: Float[Array, " mode"]
    rounding: Scalar

    @classmethod
    def at(cls, pinned: Pinned, z: Vector, tangent: Vector, offset: Scalar) -> "Probe":
        # Differences of sorted values stay meaningful where eigenvalues repeat or collide.
        points = jnp.stack([z, z + offset * tangent])
        here, ahead = jax.vmap(pinned.eigenvalues)(points)
        slopes = linear.finite((ahead.real - here.real) / offset)
        return cls(z, tangent, here.real, slopes, linear.noise() * jnp.abs(here).max())

    @property
    def stable(self) -> Flag:
        return self.growth[0] <= self.rounding

    def per(self, distance: Scalar, scale: Vector) -> "Probe":
        """The same point, with its tangent and slopes scaled to a step of this length."""
        factor = distance / length(self.tangent, scale)
        return self._replace(tangent=factor * self.tangent, slopes=factor * self.slopes)

    def deciding(self) -> Bool[Array, " mode"]:
        """The modes that could change the stability: all when stable, else the leading one."""
        return self.stable | (jnp.arange(len(self.growth)) == 0)

    def time_to_crossing(self) -> Scalar:
        """The multiple of the tangent at which, extrapolated, the stability would change."""
        times = crossings.time_to_zero(self.growth, self.slopes, self.rounding)
        return jnp.where(self.deciding(), times, jnp.inf).min()


class Span(NamedTuple):
    """Two points of a branch, with tangents and slopes per distance between them.

    Where they are very close and a density falls through zero between them, `vanishing` marks it.
    Other eigenvalues can reach zero with that species' own, and the density is the sharper guide.
    """

    start: Probe
    end: Probe
    vanishing: Bool[Array, " n"]

    @classmethod
    def between(cls, start: Probe, end: Probe, scale: Vector, nonnegative: bool = False) -> "Span":
        distance = length(end.z - start.z, scale)
        fall = (jnp.minimum(start.z, -end.z) / scale)[:-1]
        clear = nonnegative & (distance < linear.epsilon() ** 0.3) & (fall > distance / 1e4)
        vanishing = clear & (jnp.arange(len(fall)) == jnp.argmax(fall))
        return cls(start.per(distance, scale), end.per(distance, scale), vanishing)

    @property
    def probes(self) -> tuple[Probe, Probe]:
        return self.start, self.end

    @property
    def arc(self) -> Arc:
        """The branch. Beyond a vanished density it means nothing, so then the start's tangent."""
        z, tangent = self.start.z, self.start.tangent
        cubic = Arc(z, self.end.z, tangent, self.end.tangent)
        return linear.select(self.vanishing.any(), Arc(z, z + tangent, tangent, tangent), cubic)

    @property
    def crosses(self) -> Flag:
        return self.start.stable != self.end.stable

    @property
    def turns(self) -> Flag:
        return self.start.tangent[-1] * self.end.tangent[-1] < 0

    @property
    def has_threshold(self) -> Flag:
        """A stable branch that turns back and stays stable has met another, at a pitchfork."""
        return (
            self.crosses | (self.start.stable & (self.turns | self.vanishing.any())) | self._fades
        )

    @property
    def _fades(self) -> Flag:
        """Whether an instability disappears together with the species that causes it."""
        entry, growth = jnp.argmax(self.vanishing), self.start.growth[0]
        fraction = self.start.z[entry] / (self.start.z[entry] - self.end.z[entry])
        left = growth + fraction * self.start.slopes[0]
        return self.vanishing.any() & ~self.start.stable & (jnp.abs(left) < growth / 10)

    @property
    def uneventful(self) -> Flag:
        """Whether no growth rate that matters can have crossed zero and returned."""
        a, b = self.start, self.end
        kept = crossings.keeps_sign(
            (a.growth, b.growth), (a.slopes, b.slopes), jnp.where(a.stable, -1, 1), self._rounding
        )
        return (kept | ~a.deciding()).all()

    @property
    def _rounding(self) -> Scalar:
        return jnp.maximum(self.start.rounding, self.end.rounding)

    @property
    def neutral_modes(self) -> Int[Array, ""]:
        """How many growth rates are zero at both ends, as along a continuum of equilibria."""
        return jnp.minimum(
            *((jnp.abs(probe.growth) <= probe.rounding).sum() for probe in self.probes)
        )

    def indicator(self, z: Vector, velocity: Vector, growth: Float[Array, " mode"]) -> Scalar:
        """A smooth quantity that changes sign at the threshold."""
        rate = jnp.where(self.crosses, growth[self.critical_mode(growth)], velocity[-1])
        return jnp.where(self.vanishing.any(), z[jnp.argmax(self.vanishing)], rate)

    @property
    def by_growth(self) -> Flag:
        """Whether the indicator is a growth rate."""
        return self.crosses & ~self.vanishing.any()

    def critical_mode(self, growth: Float[Array, " mode"]) -> Int[Array, ""]:
        """The index of the largest growth rate that is not one of the neutral ones."""
        neutral = self.neutral_modes

        def first_other() -> Int[Array, ""]:
            return jnp.argmax(jnp.argsort(jnp.argsort(jnp.abs(growth))) >= neutral)

        return linear.when(neutral > 0, first_other, jnp.zeros((), int))

    def estimate(self) -> tuple[Scalar, Flag]:
        """The fraction at which the threshold lies by the secant, and whether that is reliable."""
        first, last = (self.indicator(*probe[:3]) for probe in self.probes)
        a, b = (probe.slopes[self.critical_mode(probe.growth)] for probe in self.probes)
        fraction, straight = crossings.secant((first, last), (a, b), self._rounding)
        return fraction, self.has_threshold & (straight | ~self.by_growth)
