"""The cycles of a flow in one parameter, as a curve for the continuation."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.continuation import orbit_field
from jaxmeta.analysis.continuation.orbit_field import RightSides
from jaxmeta.analysis.continuation.periodic import Mesh, PeriodicCurve, joined, units
from jaxmeta.numerics.backend import (
    NO,
    YES,
    Flag,
    Scalar,
    Vector,
    first_of,
    pytree,
    scan,
    select,
    when,
    xp,
)
from jaxmeta.numerics.collocation import condensation, mesh
from jaxmeta.numerics.collocation.condensation import CollocationMatrix, Monodromy
from jaxmeta.numerics.collocation.mesh import Nodes, Widths
from jaxmeta.numerics.continuation.curve import CurveLinearisation, CurvePoint, Reading, unit
from jaxmeta.numerics.continuation.diagram import (
    BranchStart,
    Fate,
)
from jaxmeta.numerics.continuation.step import Outcome, correct
from jaxmeta.numerics.spectrum import Eigenvalues
from jaxmeta.numerics.tolerances import continuation, cycles, epsilon, equilibria


class _Quality(NamedTuple):
    """`slowest` is the least speed over the greatest: of the unknowns, and of the states."""

    errors: Widths
    slowest: Float[Array, " 2"]


def _slowest(velocities: Nodes) -> Scalar:
    speeds = abs(velocities).max(axis=-1)
    return speeds.min() / speeds.max()


@pytree
class OrbitCurve(PeriodicCurve):
    """The nodes are the collocation points."""

    degree: ClassVar[int] = cycles.DEGREE

    def mean(self, u: Nodes, context: Mesh) -> Vector:
        return mesh.mean(u, context.widths)

    def maximum(self, u: Nodes) -> Vector:
        return mesh.maximum(u)

    def half_a_period_later(self, u: Nodes, context: Mesh) -> Nodes:
        later = (mesh.times(context.widths) + 1 / 2) % 1
        return mesh.interpolated(mesh.with_starts(u), context.widths, later)

    def collapsed(self, u: Nodes, context: Mesh) -> Nodes:
        return xp.broadcast_to(self.mean(u, context), u.shape)

    # The equations

    def right_sides(self, z: Vector, context: Mesh) -> RightSides:
        return orbit_field.velocities(self.system, context.signs, self.nodes(z), z[-1])

    def slopes(self, z: Vector, context: Mesh) -> Nodes:
        """The polynomials' own velocities, per period. A stiff field would magnify their errors."""
        return mesh.rises(self.nodes(z)) / context.widths[:, None, None]

    def defects(self, z: Vector, context: Mesh, sides: Nodes) -> Nodes:
        """By how much the polynomials' slopes miss the field, over each interval."""
        return mesh.rises(self.nodes(z)) - z[-2] * context.widths[:, None, None] * sides

    def linearised(self, z: Vector, context: Mesh, field: RightSides) -> CurveLinearisation:
        """The phase condition is the integral one, with the present iterate as its reference."""
        u = self.nodes(z)
        widths = context.widths[:, None, None]
        heading = xp.append(mesh.rises(u) / units(u) ** 2, xp.zeros(1))
        matrix = CollocationMatrix.of(_blocks(z, context, field))
        return CurveLinearisation(
            xp.append(self.defects(z, context, field.value), xp.zeros(1)),
            matrix.bordered((-widths * field.value).ravel(), heading),
            xp.append(-z[-2] * widths * field.by_parameter, xp.zeros(1)),
            context,
        )

    # Stability

    def monodromy(self, z: Vector, context: Mesh, field: RightSides) -> Monodromy:
        if self.system.size == 2:
            # Liouville's formula holds even where the orbit contracts beyond what a mesh resolves.
            traces = xp.trace(field.by_state, axis1=-2, axis2=-1)[..., None]
            multiplier = xp.exp(z[-2] * mesh.mean(traces, context.widths))
            return Monodromy(multiplier[None], multiplier[0])
        steps = condensation.transitions(_blocks(z, context, field))
        along = mesh.starts(self.slopes(z, context).reshape(len(steps), -1, self.system.size))
        return condensation.monodromy(steps, along)

    def multipliers(
        self, z: Vector, context: Mesh, field: RightSides
    ) -> tuple[Eigenvalues, Scalar]:
        """The flow's direction is the less certain the smaller, slower and stiffer the cycle is."""
        values, rounding = super().multipliers(z, context, field)
        speeds = abs(self.slopes(z, context) / units(self.nodes(z))).max(axis=-1) / (2 * np.pi)
        stiffness = 1 + z[-2] * abs(field.by_state).max()
        return values, rounding + epsilon() * stiffness / speeds.min()

    def read(self, z: Vector, context: Mesh) -> Reading:
        reading = super().read(z, context)
        errors = self.errors(z, context)
        blur = cycles.MULTIPLIER_ERROR * errors.max() / (1 + abs(reading.modes))
        y = self.states(z, context)
        slopes = self.slopes(z, context)
        plain = slopes * xp.where(context.signs == 0, 1, y) / units(y)
        slowest = xp.stack([_slowest(slopes / units(self.nodes(z))), _slowest(plain)])
        return reading._replace(rounding=reading.rounding + blur, detail=_Quality(errors, slowest))

    # The mesh

    def errors(self, z: Vector, context: Mesh) -> Widths:
        """Relative to each state's peak, or to a density's own size in that interval."""
        u = self.nodes(z)
        local = abs(u).max(axis=1)
        peaks = local.max(axis=0)
        present = orbit_field.species_peaks(self.system, local, z[-1]) > equilibria.unfelt()
        units = xp.maximum(peaks, cycles.LEAVING)
        if self.system.nonnegative:
            relative = local + cycles.lowest_trough() * peaks
            units = xp.where(present & (peaks > 0), relative, units)
        return mesh.errors(u, xp.where(context.signs == 0, units, 1))

    def closes(self, z: Vector, context: Mesh, field: RightSides) -> Flag:
        defects = self.defects(z, context, field.value)
        # A stiff equation turns a small error of the state into a large defect.
        damping = 1 + (abs(_blocks(z, context, field)) * ~self.absent(z, context)).sum(axis=-1)
        missed = abs(defects / (damping * units(self.nodes(z)))).max() / cycles.DEFECT
        error = xp.maximum(self.errors(z, context).max(), missed)
        return error <= cycles.UNCHECKED * cycles.resolved()

    def _better_mesh(self, z: Vector, context: Mesh, errors: Widths) -> tuple[Mesh, Flag]:
        widths, largest = mesh.equidistributed(context.widths, errors)
        uneven = errors.max() > xp.maximum(cycles.UNEVEN * largest, cycles.worth_adapting())
        y = self.states(z, context)
        signs = orbit_field.suitable_signs(self.system, y, z[-1], context.signs)
        better = Mesh(xp.where(uneven, widths, context.widths), signs)
        return better, uneven | (signs != context.signs).any()

    def _moved(self, z: Vector, tangent: Vector, old: Mesh, new: Mesh) -> tuple[Vector, Vector]:
        """A point and its tangent on another mesh."""
        both = xp.concatenate([self.nodes(z), self.nodes(tangent)], axis=-1)
        both = mesh.interpolated(mesh.with_starts(both), old.widths, mesh.times(new.widths))
        u, change = xp.split(both, 2, axis=-1)
        u, change = self.rewritten(u, change, old.signs, new.signs)
        return joined(u, *z[-2:]), joined(change, *tangent[-2:])

    def adapt(self, point: CurvePoint, context: Mesh) -> tuple[CurvePoint, Mesh, Flag]:
        better, wanted = self._better_mesh(point.z, context, point.detail.errors)
        here = point.z, point.tangent
        z, tangent = when(wanted, lambda: self._moved(*here, context, better), here)
        return point._replace(z=z, tangent=tangent), better, wanted

    def refined(self) -> Self | None:
        finer = dataclasses.replace(self, intervals=2 * self.intervals)
        return finer if finer.intervals <= self.most_intervals else None

    def transferred(self, z: Vector, recorded: Mesh) -> tuple[Vector, Mesh]:
        u, widths = mesh.halved(self.nodes(z), recorded.widths)
        return joined(u, *z[-2:]), Mesh(widths, recorded.signs)

    # Ends and special points

    def first_step(self, z: Vector) -> Scalar:
        """The rounding of a stiff field swamps a cycle that is too small."""
        blur = xp.sqrt(epsilon() * self.system.rate * z[-2])
        return xp.maximum(continuation.opening_step(), cycles.CLEAR_OF_STIFFNESS * blur)

    def fate(self, point: CurvePoint, context: Mesh) -> Fate:
        fate = super().fate(point, context)
        errors, slowest = point.detail
        endless = point.z[-2] >= (1 - cycles.at_max_period()) * self.max_period
        # A cycle with deep troughs lingers by saddles too, but its parameter goes on changing.
        stopped = abs(point.values[-1]) < cycles.at_saddle()
        endless |= xp.where(stopped, slowest.min(), slowest[0]) < cycles.at_saddle()
        best = mesh.equidistributed(context.widths, errors)[1]
        coarse = (errors.max() > cycles.resolved()) & (errors.max() <= cycles.UNEVEN * best)
        outcome = first_of(
            (fate.outcome != Outcome.GOING, fate.outcome),
            (endless & (point.tangent[-2] > 0), Outcome.UNBOUNDED),
            (coarse, Outcome.UNRESOLVED),
            otherwise=Outcome.GOING,
        )
        return fate._replace(outcome=outcome)

    def across(self, point: CurvePoint, context: Mesh, doubles: Flag) -> BranchStart:
        z = point.z
        scale = self.scale(z)
        field = self.at(z[-1]).right_sides(z, context)
        matrix = self.jacobian(z, context, field, unit(point.tangent, scale) / scale**2)
        extras = xp.eye(2, len(z), len(z) - 2)
        matrix = dataclasses.replace(matrix, borders=xp.where(doubles, extras, matrix.borders))
        twist = xp.where(doubles, -1.0, 1.0)
        way = scale * matrix.scaled(xp.ones_like(z), scale).null_vector(twist)

        u, widths = mesh.doubled(self.nodes(z), context.widths, 1)
        change = mesh.doubled(self.nodes(way), context.widths, -1)[0]
        twice = joined(u, 2 * z[-2], z[-1]), joined(change, *xp.zeros(2)), widths
        z, way, widths = select(doubles, twice, (z, way, context.widths))
        context = Mesh(widths, context.signs)
        return BranchStart(z, way, context, self.place(z, context), NO, YES)

    # Starts

    def from_equilibrium(self, y: Vector, p: Scalar, frequency: Scalar) -> BranchStart:
        context = Mesh(xp.full(self.intervals, 1 / self.intervals), xp.zeros(len(y)))
        mode = self.critical_mode(y, p, frequency)
        wave = (xp.exp(2j * np.pi * mesh.times(context.widths))[..., None] * mode).real
        z = joined(xp.broadcast_to(y / self.system.sizes, wave.shape), 2 * np.pi / frequency, p)
        way = joined(wave, *xp.zeros(2))
        return BranchStart(z, way, context, self.place(z, context), NO, YES)

    def from_samples(
        self, ts: Vector, ys: Float[Array, "sample n"], period: Scalar, p: Scalar
    ) -> BranchStart:
        """A mesh is first fitted to it."""
        y = ys / self.system.sizes
        signs = orbit_field.suitable_signs(self.system, y, p, xp.zeros(self.system.size))
        samples = orbit_field.unknowns(xp.concatenate([y, y[:1]]), signs)
        ends = xp.append((ts - ts[0]) / period, xp.ones(1))
        distances = abs(xp.diff(samples, axis=0) / units(samples[None])[0, 1:]).max(axis=1)
        widths = mesh.divided(ends, distances + distances.sum() * xp.diff(ends), self.intervals)
        index = xp.clip(xp.searchsorted(ends, mesh.times(widths)) - 1, 0, len(ts) - 1)
        share = (mesh.times(widths) - ends[index]) / (ends[index + 1] - ends[index])
        u = samples[index] + share[..., None] * (samples[index + 1] - samples[index])
        way = joined(0 * u, 0 * p, self.interval.last - self.interval.first)

        def fitted(last: tuple[Vector, Mesh], _: Array) -> tuple[tuple[Vector, Mesh], tuple]:
            z, context = last
            z = correct(self.linearise, z, way, self.scale(z), context).z
            better = self._better_mesh(z, context, self.errors(z, context))[0]
            return (self._moved(z, way, context, better)[0], better), (z, context)

        first = joined(u, period, p), Mesh(widths, signs)
        zs, contexts = scan(fitted, first, xp.arange(cycles.FITTING_ROUNDS))[1]
        context = Mesh(contexts.widths[-1], contexts.signs[-1])
        return BranchStart(zs[-1], way, context, self.place(zs[-1], context), YES, YES).both_ways()


def _blocks(z: Vector, context: Mesh, field: RightSides) -> condensation.Blocks:
    return -z[-2] * context.widths[:, None, None, None] * field.by_state
