"""Equilibria in one parameter, as a curve for the continuation."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.numerics.backend import Count, Flag, Mask, Scalar, Vector, stack, when, xp
from jaxmeta.numerics.continuation.bracket import Event
from jaxmeta.numerics.continuation.curve import Curve, CurveLinearisation, CurvePoint, Reading
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.linear import Matrix
from jaxmeta.numerics.spectrum import Eigenvalue
from jaxmeta.numerics.tolerances import continuation, equilibria, noise
from jaxmeta.system.conservation import Conservation
from jaxmeta.system.sparse import SparseSystem
from jaxmeta.system.system import System


def state_scale(y: Vector, sizes: Vector) -> Vector:
    """A mean change of the state by a fifth of its size weighs like 4% of the parameter's range."""
    return 5 * len(y) ** 0.5 * xp.hypot(y, sizes / 5)


def state_place(y: Vector, sizes: Vector) -> Vector:
    """Coordinates in which `state_scale` is 1."""
    return xp.arcsinh(5 * y / sizes) / (5 * len(y) ** 0.5)


class Crossing(NamedTuple):
    """An `eigenvalue` on the edge of stability, and how many cross with it, a pair counting once.

    One within `tolerance` of zero counts as zero.
    """

    kind: Kind
    eigenvalue: Eigenvalue
    multiplicity: Count
    tolerance: Scalar


@dataclasses.dataclass(frozen=True)
class EquilibriumCurve(Curve):
    """z is (y, p), and the context is the conserved totals. `sizes` are those of the states.

    The test functions are how far each eigenvalue is from being stable, so a neutral saddle is no
    event. The boundaries are where a density would turn negative, and where a species that was
    present at the curve's `origin` can no longer grow.
    """

    system: System
    interval: Interval
    sizes: Vector
    origin: Vector

    @property
    def residents(self) -> Mask:
        return self.origin[:-1] > continuation.boundary_rounding() * self.sizes

    def scale(self, z: Vector) -> Vector:
        return xp.append(state_scale(z[:-1], self.sizes), self.interval.scale(z[-1]))

    def fine_scale(self, z: Vector) -> Vector:
        return xp.append(state_scale(z[:-1], self.sizes), self.interval.fine_scale(z[-1]))

    def limits(self) -> tuple[Vector, Vector]:
        lower, upper = self.interval.limits
        free = np.full(len(self.sizes), np.inf, self.sizes.dtype)
        return xp.append(-free, lower), xp.append(free, upper)

    def system_in(self, totals: Conservation | None) -> System:
        return self.system if totals is None else self.system.with_conservation(totals)

    def linearise(self, z: Vector, context: Conservation | None) -> CurveLinearisation:
        system = self.system_in(context).at(z[-1])
        return CurveLinearisation(*system.linearise(z[:-1], z[-1]), system.conservation)

    def read(self, z: Vector, context: Conservation | None) -> Reading:
        system = self.system_in(context)
        y = z[:-1]
        J = system.derivatives(y, z[-1]).by_state
        modes = system.modes(J, y, z[-1])
        largest = system.region.size(xp.maximum(abs(modes).max(), system.rate / 100))
        rounding = xp.full(len(modes), noise() * largest)
        sound = xp.isfinite(largest) & system.keeps_totals(y, z[-1])
        return Reading(system.region.excess(modes), rounding, modes, self.boundaries(z, J), sound)

    def read_both(self, zs: Float[Array, "2 n"], context: Conservation | None) -> Reading:
        """A sparse spectrum is a search, which the first point shortens."""
        if not isinstance(self.system, SparseSystem):
            return super().read_both(zs, context)
        first = self.read(zs[0], context)
        beside = dataclasses.replace(self, system=self.system.expecting(first.modes))
        return stack([first, beside.read(zs[1], context)])

    def boundaries(self, z: Vector, J: Matrix) -> Vector:
        if not self.system.nonnegative:
            return z[:0]
        return xp.append(-z[:-1] / self.sizes, -self._growth_of_faded(z) / self.system.rate)

    def _growth_of_faded(self, z: Vector) -> Scalar:
        """The growth rate, from zero, of residents too rare to resolve. With none it is positive.

        A density may meet zero at a tangent, as under theta-logistic growth. The corrector then
        slips onto the curve without the species, and no density or eigenvalue changes sign.
        """
        system = self.system
        y = z[:-1]
        p = z[-1]
        faded = (abs(y) <= continuation.boundary_rounding() * self.sizes) & (self.origin[:-1] != 0)

        def growth() -> Scalar:
            # What lives on a supply, here or at the start, can fade with no change of stability.
            gone = system.absent(y, p, system.absent(y, self.origin[-1], faded))
            J = system.derivatives(xp.where(gone, 0, y), p).by_state
            return xp.where(
                (gone & self.residents).any(), system.invasion_growth(J, gone), system.rate
            )

        return when((faded & self.residents).any(), growth, system.rate)

    def runs_off(self, point: CurvePoint) -> Flag:
        """Whether the state has grown vast, and goes on growing at all but one parameter value."""
        return (abs(point.z[:-1]) > equilibria.unbounded() * self.sizes).any() & point.upright

    def crossing(self, event: Event) -> Crossing:
        """What the eigenvalues that reach the edge of stability at an event make of it."""
        point = event.point
        values = point.modes
        zero = event.zero[: len(values)]
        swing = xp.where(zero, event.swing[: len(values)], 0).max()
        # Rounding can split a repeated zero into a complex pair, but by far less than it swings.
        small = continuation.vanishes() * swing + continuation.ROUNDING_SLACK * point.rounding[0]
        real = zero & (abs(values.imag) <= small)
        # The edge of a map's region meets the real line a second time, at a multiplier of -1.
        flips = real & (values.real < -1) & self.system.discrete
        real &= ~flips
        region = self.system.region
        pairs = zero & (values.imag > small)
        upright: Flag = event.turns | point.upright
        # Where a branch ends on another, its eigenvalue may only touch zero.
        touches = (abs(values) <= equilibria.touches_zero() * self.system.rate).any()
        kind = Kind.first(
            (upright & ~event.on_boundary & (real.sum() == 1), "fold"),
            (real.any() | ((event.turns | event.on_boundary) & touches), "branch"),
            (pairs.any(), region.oscillation),
            (flips.any(), "period_doubling"),
            otherwise="none",
        )
        paired = kind.matches(region.oscillation)
        doubles = kind.matches("period_doubling")
        crossers = xp.where(paired, pairs, xp.where(doubles, flips, real))
        count = xp.maximum(crossers.sum(dtype="int32"), 1)
        # Of a spatial mode's complex matrix, the eigenvalue that crosses may be the lower one.
        lower = zero & (values.imag < -small)
        oscillates = paired | (kind.matches("none") & lower.any())
        chosen = xp.argmax(xp.where(pairs.any(), pairs, lower))
        eigenvalue = region.edge(xp.where(oscillates, region.frequency(values[chosen]), 0))
        # A multiplier of -1 is an eigenvalue -2 of the field F(y) - y.
        eigenvalue = xp.where(doubles, -2, eigenvalue)
        kind = Kind.first((oscillates, region.oscillation), otherwise=kind)
        return Crossing(kind, eigenvalue, count, small)
