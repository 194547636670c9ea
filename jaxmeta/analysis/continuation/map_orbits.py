"""The periodic orbits of a map in one parameter, as a curve for the continuation."""

from typing import ClassVar

from jaxtyping import Array, Float

from jaxmeta.analysis.continuation import orbit_field
from jaxmeta.analysis.continuation.orbit_field import RightSides, Signs
from jaxmeta.analysis.continuation.periodic import Mesh, PeriodicCurve, joined, units
from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import (
    NO,
    YES,
    Count,
    Flag,
    Scalar,
    Vector,
    put,
    pytree,
    xp,
)
from jaxmeta.numerics.collocation.condensation import Monodromy
from jaxmeta.numerics.collocation.mesh import Nodes
from jaxmeta.numerics.continuation.curve import CurveLinearisation, CurvePoint, Reading, unit
from jaxmeta.numerics.continuation.diagram import (
    BranchStart,
    Fate,
)
from jaxmeta.numerics.continuation.step import correct
from jaxmeta.numerics.tolerances import cycles


def _period(context: Mesh) -> Count:
    return xp.maximum((context.widths > 0).sum(), 1)


@pytree
class MapOrbitCurve(PeriodicCurve):
    """Each interval is one step, and its node the state before it.

    The intervals beyond the period have no width, and repeat the orbit. So one z holds any period,
    which is an unknown only in form.
    """

    degree: ClassVar[int] = 1

    def _steps(self) -> Array:
        return xp.arange(self.intervals)

    def _mesh(self, period: Array, signs: Signs) -> Mesh:
        return Mesh(xp.where(self._steps() < period, 1 / period, 0).astype(signs.dtype), signs)

    def mean(self, u: Nodes, context: Mesh) -> Vector:
        return context.widths @ u[:, 0]

    def maximum(self, u: Nodes) -> Vector:
        return u.max(axis=(0, 1))

    def half_a_period_later(self, u: Nodes, context: Mesh) -> Nodes:
        period = _period(context)
        return u[(self._steps() + period // 2) % period]

    def collapsed(self, u: Nodes, context: Mesh) -> Nodes:
        """An odd period is no doubling, and has nothing to collapse to."""
        period = _period(context)
        halves = (u[self._steps() % period] + self.half_a_period_later(u, context)) / 2
        return xp.where(period % 2 == 0, halves, xp.nan)

    def right_sides(self, z: Vector, context: Mesh) -> RightSides:
        assert self.next_state is not None
        return orbit_field.images(self.system, self.next_state, context.signs, self.nodes(z), z[-1])

    def _sources(self, context: Mesh) -> tuple[Array, Array]:
        """The node from which each follows, and whether by a step or as a copy."""
        period = _period(context)
        steps = self._steps() < period
        return (self._steps() - steps) % period, steps[:, None, None]

    def defects(self, z: Vector, context: Mesh, sides: Nodes) -> Nodes:
        u = self.nodes(z)
        sources, steps = self._sources(context)
        return u - xp.where(steps, sides[sources], u[sources])

    def _matrix(self, context: Mesh, field: RightSides, twist: Scalar | float) -> linear.Dense:
        """By the nodes and the period, for a change that each period multiplies by `twist`."""
        n = self.system.size
        size = self.intervals * n
        sources, steps = self._sources(context)
        blocks = xp.where(steps, field.by_state[sources, 0], xp.eye(n))
        factors = xp.where(self._steps() == 0, twist, 1.0)
        factors = factors * twist ** (self._steps() // _period(context))
        links = (sources[:, None] == self._steps()) * factors[:, None]
        inner = (links[:, None, :, None] * blocks[:, :, None]).reshape(size, size)
        return xp.eye(size + 1) - xp.pad(inner, (0, 1))

    def linearised(self, z: Vector, context: Mesh, field: RightSides) -> CurveLinearisation:
        sources, steps = self._sources(context)
        return CurveLinearisation(
            xp.append(self.defects(z, context, field.value), xp.zeros(1)),
            self._matrix(context, field, 1.0),
            xp.append(xp.where(steps, -field.by_parameter[sources], 0), xp.zeros(1)),
            context,
        )

    def monodromy(self, z: Vector, context: Mesh, field: RightSides) -> Monodromy:
        steps = self._sources(context)[1]
        return Monodromy.of(xp.where(steps, field.by_state[:, 0], xp.eye(self.system.size)))

    def closes(self, z: Vector, context: Mesh, field: RightSides) -> Flag:
        missed = abs(self.defects(z, context, field.value) / units(self.nodes(z))).max()
        return (missed <= cycles.resolved()) & self._has_room(z)

    def _has_room(self, z: Vector) -> Flag:
        return z[-2] < self.intervals + 1 / 2

    def read(self, z: Vector, context: Mesh) -> Reading:
        reading = super().read(z, context)
        return reading._replace(sound=reading.sound & self._has_room(z))

    def adapt(self, point: CurvePoint, context: Mesh) -> tuple[CurvePoint, Mesh, Flag]:
        z = point.z
        old = context.signs
        new = orbit_field.suitable_signs(self.system, self.states(z, context), z[-1], old)
        u, change = self.rewritten(self.nodes(z), self.nodes(point.tangent), old, new)
        point = point._replace(z=joined(u, *z[-2:]), tangent=joined(change, *point.tangent[-2:]))
        return point, Mesh(context.widths, new), (new != old).any()

    def fate(self, point: CurvePoint, context: Mesh) -> Fate:
        fate = super().fate(point, context)
        return fate._replace(last=put(fate.last, -2, point.z[-2]))

    def across(self, point: CurvePoint, context: Mesh, doubles: Flag) -> BranchStart:
        z = point.z
        scale = self.scale(z)
        field = self.at(z[-1]).right_sides(z, context)
        column = xp.where(doubles, 0, self.linearised(z, context, field).by_last)
        row = xp.where(doubles, xp.eye(len(z))[-1], unit(point.tangent, scale) / scale**2)
        square = self._matrix(context, field, xp.where(doubles, -1.0, 1.0))
        way = scale * linear.null_vector(linear.bordered(square, column, row) * scale)
        period = xp.where(doubles, 2, 1) * z[-2]
        z = put(z, -2, period)
        context = self._mesh(xp.round(period), context.signs)
        return BranchStart(z, put(way, -2, 0), context, self.place(z, context), NO, YES)

    def from_equilibrium(self, y: Vector, p: Scalar, frequency: Scalar) -> BranchStart:
        period = xp.asarray(2, float)
        context = self._mesh(period, xp.zeros(len(y)))
        mode = self.critical_mode(y, p, frequency)
        wave = (1 - 2 * (self._steps() % 2))[:, None] * (mode / mode[xp.argmax(abs(mode))]).real
        z = joined(xp.broadcast_to(y / self.system.sizes, wave.shape), period, p)
        return BranchStart(z, joined(wave, *xp.zeros(2)), context, self.place(z, context), NO, YES)

    def from_samples(
        self, ts: Vector, ys: Float[Array, "sample n"], period: Scalar, p: Scalar
    ) -> BranchStart:
        period = xp.round(period)
        at_step = abs(ts - ts[0] - (self._steps() % period)[:, None]).argmin(axis=1)
        y = ys[at_step][:, None] / self.system.sizes
        signs = orbit_field.suitable_signs(self.system, y, p, xp.zeros(self.system.size))
        context = self._mesh(period, signs)
        z = joined(orbit_field.unknowns(y, signs), period, p)
        way = joined(0 * y, 0 * p, self.interval.last - self.interval.first)
        z = correct(self.linearise, z, way, self.scale(z), context).z
        return BranchStart(z, way, context, self.place(z, context), YES, YES).both_ways()
