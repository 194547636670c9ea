"""Cycles in one parameter, as a curve for the continuation."""

import dataclasses
from typing import NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.continuation import orbit_field
from jaxmeta.analysis.continuation.orbit_field import Signs, Velocities
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.numerics import spectrum
from jaxmeta.numerics.backend import (
    NO,
    STATIC,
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
from jaxmeta.numerics.continuation.bracket import Event
from jaxmeta.numerics.continuation.corrector import CurveLinearisation, correct, unit
from jaxmeta.numerics.continuation.curve import CurvePoint, Reading
from jaxmeta.numerics.continuation.diagram import (
    BranchStart,
    Classification,
    DiagramCurve,
    Fate,
    Place,
)
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.continuation.step import Outcome
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.spectrum import Eigenvalues
from jaxmeta.numerics.tolerances import continuation, cycles, epsilon, equilibria, noise
from jaxmeta.system.system import System


class Mesh(NamedTuple):
    widths: Widths
    signs: Signs


class _Quality(NamedTuple):
    """`slowest` is the least speed over the greatest: of the unknowns, and of the states."""

    errors: Widths
    slowest: Float[Array, " 2"]


def _slowest(velocities: Nodes) -> Scalar:
    speeds = abs(velocities).max(axis=-1)
    return speeds.min() / speeds.max()


def _units(u: Nodes) -> Nodes:
    """A state that swings about zero is measured by its peak, and a logarithm by its own depth."""
    return xp.maximum(abs(u), u.max(axis=(0, 1))) + 1 / 5


@pytree
class OrbitCurve(DiagramCurve):
    """z is the states at the nodes, the period and p. The context is the `Mesh`.

    The test functions are the multipliers' distances from the unit circle, and the boundaries are
    where a density's mean would turn negative.
    """

    system: System
    interval: Interval
    max_period: Scalar
    intervals: int = dataclasses.field(metadata=STATIC)
    most_intervals: int = dataclasses.field(metadata=STATIC)

    def nodes(self, z: Vector) -> Nodes:
        return z[:-2].reshape(-1, cycles.DEGREE, self.system.size)

    def states(self, z: Vector, context: Mesh) -> Nodes:
        """In units of their sizes."""
        return orbit_field.states(self.nodes(z), context.signs)

    def _scale_with(self, z: Vector, parameter: Scalar) -> Vector:
        nodes = 3 * (len(z) - 2) ** 0.5 * _units(self.nodes(z))
        return _joined(nodes, 3 * z[-2], parameter)

    def scale(self, z: Vector) -> Vector:
        return self._scale_with(z, self.interval.scale(z[-1]))

    def fine_scale(self, z: Vector) -> Vector:
        return self._scale_with(z, self.interval.fine_scale(z[-1]))

    def limits(self) -> tuple[Vector, Vector]:
        lower, upper = self.interval.limits
        free = xp.full(self.intervals * cycles.DEGREE * self.system.size, xp.inf)
        return _joined(-free, -free[0], lower), _joined(free, self.max_period, upper)

    def place(self, z: Vector, context: Mesh) -> Place:
        """Means and deviations over time, which depend on neither phase nor mesh.

        Those hardly change as a doubled cycle leaves its origin, but its two halves come apart.
        """
        y = self.states(z, context)
        widths = context.widths
        later = (mesh.times(widths) + 1 / 2) % 1
        later = mesh.interpolated(mesh.with_starts(self.nodes(z)), widths, later)
        apart = (orbit_field.states(later, context.signs) - y) / 2
        mean = mesh.mean(y, widths)
        squares = mesh.mean(xp.concatenate([y - mean, apart], axis=-1) ** 2, widths)
        moments = xp.concatenate([mean, xp.sqrt(squares)])
        moments = xp.arcsinh(5 * moments) / (3 * len(moments) ** 0.5)
        return _joined(moments, xp.log(z[-2]) / 3, self.interval.place(z[-1]))

    # The equations

    def at(self, p: Scalar) -> "OrbitCurve":
        """With the weights of its totals brought up to `p`."""
        return dataclasses.replace(self, system=self.system.at(p))

    def velocities(self, z: Vector, context: Mesh) -> Velocities:
        return orbit_field.velocities(self.system, context.signs, self.nodes(z), z[-1])

    def slopes(self, z: Vector, context: Mesh) -> Nodes:
        """The polynomials' own velocities, per period. A stiff field would magnify their errors."""
        return mesh.rises(self.nodes(z)) / context.widths[:, None, None]

    def defects(self, z: Vector, context: Mesh, velocities: Nodes) -> Nodes:
        """By how much the polynomials' slopes miss the field, over each interval."""
        return mesh.rises(self.nodes(z)) - z[-2] * context.widths[:, None, None] * velocities

    def linearised(self, z: Vector, context: Mesh, field: Velocities) -> CurveLinearisation:
        """The phase condition is the integral one, with the present iterate as its reference."""
        u = self.nodes(z)
        widths = context.widths[:, None, None]
        heading = xp.append(mesh.rises(u) / _units(u) ** 2, xp.zeros(1))
        matrix = CollocationMatrix.of(_blocks(z, context, field))
        return CurveLinearisation(
            xp.append(self.defects(z, context, field.value), xp.zeros(1)),
            matrix.bordered((-widths * field.value).ravel(), heading),
            xp.append(-z[-2] * widths * field.by_parameter, xp.zeros(1)),
            context,
        )

    def jacobian(
        self, z: Vector, context: Mesh, field: Velocities, last: Vector
    ) -> CollocationMatrix:
        """By all the unknowns, with one more row."""
        _, matrix, by_parameter, _ = self.linearised(z, context, field)
        return cast(CollocationMatrix, matrix).bordered(by_parameter, last)

    def linearise(self, z: Vector, context: Mesh) -> CurveLinearisation:
        return self.linearised(z, context, self.at(z[-1]).velocities(z, context))

    # Stability

    def monodromy(self, z: Vector, context: Mesh, field: Velocities) -> Monodromy:
        if self.system.size == 2:
            # Liouville's formula holds even where the orbit contracts beyond what a mesh resolves.
            traces = xp.trace(field.by_state, axis1=-2, axis2=-1)[..., None]
            multiplier = xp.exp(z[-2] * mesh.mean(traces, context.widths))
            return Monodromy(multiplier[None], multiplier[0])
        steps = condensation.transitions(_blocks(z, context, field))
        along = mesh.starts(self.slopes(z, context).reshape(len(steps), -1, self.system.size))
        return condensation.monodromy(steps, along)

    def multipliers(
        self, z: Vector, context: Mesh, field: Velocities
    ) -> tuple[Eigenvalues, Scalar]:
        """By falling modulus, and how far rounding may move them."""
        matrix, growth = self.monodromy(z, context, field)
        values = spectrum.eigenvalues(matrix)
        # The flow's direction is the less certain the smaller, slower and stiffer the cycle is.
        speeds = abs(self.slopes(z, context) / _units(self.nodes(z))).max(axis=-1) / (2 * np.pi)
        stiffness = 1 + z[-2] * abs(field.by_state).max()
        rounding = noise() * growth + epsilon() * stiffness / speeds.min()
        rounding += cycles.multiplier_rounding()
        return values[xp.argsort(-abs(values), stable=True)], rounding

    def read(self, z: Vector, context: Mesh) -> Reading:
        here = self.at(z[-1])
        field = here.velocities(z, context)
        multipliers, rounding = here.multipliers(z, context, field)
        moduli = abs(multipliers)
        errors = self.errors(z, context)
        # Rounding is relative to the largest multiplier, which is itself never in doubt by it.
        rounding = (rounding + cycles.MULTIPLIER_ERROR * errors.max()) / (1 + moduli)
        y = self.states(z, context)
        sound = here.system.keeps_totals(self.system.sizes * y[0, 0], z[-1])
        boundaries = z[:0]
        if self.system.nonnegative:
            boundaries = -mesh.mean(y, context.widths)
            sound &= ~((y.min(axis=(0, 1)) < -cycles.resolved()) & (boundaries < 0)).any()
        slopes = self.slopes(z, context)
        plain = slopes * xp.where(context.signs == 0, 1, y) / _units(y)
        slowest = xp.stack([_slowest(slopes / _units(self.nodes(z))), _slowest(plain)])
        tests = (moduli - 1) / (moduli + 1)
        return Reading(tests, rounding, multipliers, boundaries, sound, _Quality(errors, slowest))

    # The mesh

    def errors(self, z: Vector, context: Mesh) -> Widths:
        """Relative to each state's peak, or to a density's own size in that interval."""
        u = self.nodes(z)
        local = abs(u).max(axis=1)
        peaks = local.max(axis=0)
        present = orbit_field.species_peaks(self.system, local) > equilibria.unfelt()
        units = xp.maximum(peaks, cycles.LEAVING)
        if self.system.nonnegative:
            relative = local + cycles.lowest_trough() * peaks
            units = xp.where(present & (peaks > 0), relative, units)
        return mesh.errors(u, xp.where(context.signs == 0, units, 1))

    def closes(self, z: Vector, context: Mesh, field: Velocities) -> Flag:
        """Whether this is a periodic solution, however it was come by."""
        defects = self.defects(z, context, field.value)
        # A stiff equation turns a small error of the state into a large defect.
        damping = 1 + abs(_blocks(z, context, field)).sum(axis=-1)
        missed = abs(defects / (damping * _units(self.nodes(z)))).max() / cycles.DEFECT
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
        y = orbit_field.states(u, old.signs)
        same = old.signs == new.signs
        u = xp.where(same, u, orbit_field.unknowns(y, new.signs))
        converted = xp.where(new.signs == 0, change * y, change / orbit_field.states(u, new.signs))
        return _joined(u, *z[-2:]), _joined(xp.where(same, change, converted), *tangent[-2:])

    def adapt(self, point: CurvePoint, context: Mesh) -> tuple[CurvePoint, Mesh, Flag]:
        better, wanted = self._better_mesh(point.z, context, point.detail.errors)
        here = point.z, point.tangent
        z, tangent = when(wanted, lambda: self._moved(*here, context, better), here)
        return point._replace(z=z, tangent=tangent), better, wanted

    def refined(self) -> "OrbitCurve | None":
        finer = dataclasses.replace(self, intervals=2 * self.intervals)
        return finer if finer.intervals <= self.most_intervals else None

    def transferred(self, z: Vector, recorded: Mesh) -> tuple[Vector, Mesh]:
        u, widths = mesh.halved(self.nodes(z), recorded.widths)
        return _joined(u, *z[-2:]), Mesh(widths, recorded.signs)

    # Ends and special points

    def first_step(self, z: Vector) -> Scalar:
        """The rounding of a stiff field swamps a cycle that is too small."""
        blur = xp.sqrt(epsilon() * self.system.rate * z[-2])
        return xp.maximum(continuation.opening_step(), cycles.CLEAR_OF_STIFFNESS * blur)

    def fate(self, point: CurvePoint, context: Mesh) -> Fate:
        z = point.z
        u = self.nodes(z)
        errors, slowest = point.detail
        scale = self.nodes(self.scale(z))
        change = self.nodes(point.tangent)
        swings = (u - u.mean(axis=(0, 1))) / scale
        growth = (swings * (change - change.mean(axis=(0, 1))) / scale).sum()
        # A cycle that shrinks ends at a Hopf point, which all but amplitude nears quadratically.
        remaining = xp.where(growth < 0, -(swings**2).sum() / growth, xp.inf)
        centre = z + remaining / 2 * point.tangent
        rest = mesh.mean(self.nodes(centre), context.widths)
        hopf = _joined(xp.broadcast_to(rest, u.shape), *centre[-2:])

        endless = z[-2] >= (1 - cycles.at_max_period()) * self.max_period
        # A cycle with deep troughs lingers by saddles too, but its parameter goes on changing.
        stopped = abs(point.values[-1]) < cycles.at_saddle()
        endless |= xp.where(stopped, slowest.min(), slowest[0]) < cycles.at_saddle()
        floor = cycles.FLOAT_RANGE * np.log(np.finfo(z.dtype).tiny)
        best = mesh.equidistributed(context.widths, errors)[1]
        coarse = (errors.max() > cycles.resolved()) & (errors.max() <= cycles.UNEVEN * best)
        outcome = first_of(
            (remaining < self.first_step(z), Outcome.ARRIVED),
            (endless & (point.tangent[-2] > 0), Outcome.UNBOUNDED),
            ((abs(context.signs) * u).min() < floor, Outcome.LOST),
            (coarse, Outcome.UNRESOLVED),
            otherwise=Outcome.GOING,
        )
        return Fate(outcome, cycles.TOWARDS_HOPF * remaining, hopf)

    def classify(self, event: Event, context: Mesh) -> Classification:
        point = event.point
        values = point.modes
        crossing = event.zero[: len(values)]
        real = crossing & (abs(values.imag) <= cycles.real_multiplier())
        ones = real & (values.real > 0)
        upright = event.turns | (abs(point.values[-1]) <= cycles.real_multiplier())
        touches = (abs(values - 1) <= cycles.real_multiplier()).any()
        kind = Kind.first(
            (upright & ~event.on_boundary & (ones.sum() == 1), "fold"),
            (ones.any() | ((event.turns | event.on_boundary) & touches), "branch"),
            (real.any(), "period_doubling"),
            (crossing.any(), "torus"),
            otherwise="none",
        )
        doubles = kind.matches("period_doubling")
        branches = kind.matches("branch")
        # The two halves of a doubled branch, or of one that breaks a symmetry, are mirror images.
        invades = self.absent(point.z, context).any()
        pending = xp.stack([doubles | branches, branches & (invades | event.turns)])
        starts = self._across(point, context, doubles).both_ways()._replace(pending=pending)
        multiplier = xp.where(crossing.any(), values[xp.argmax(crossing)], 1)
        return Classification(kind.code, multiplier, starts)

    def absent(self, z: Vector, context: Mesh) -> Array:
        y = self.states(z, context).reshape(-1, self.system.size)
        return orbit_field.species_peaks(self.system, y) < equilibria.unfelt()

    def _across(self, point: CurvePoint, context: Mesh, doubles: Flag) -> BranchStart:
        """The way along a change that returns to itself after one period, or after two."""
        z = point.z
        scale = self.scale(z)
        field = self.at(z[-1]).velocities(z, context)
        matrix = self.jacobian(z, context, field, unit(point.tangent, scale) / scale**2)
        extras = xp.eye(2, len(z), len(z) - 2)
        matrix = dataclasses.replace(matrix, borders=xp.where(doubles, extras, matrix.borders))
        twist = xp.where(doubles, -1.0, 1.0)
        way = scale * matrix.scaled(xp.ones_like(z), scale).null_vector(twist)

        u, widths = mesh.doubled(self.nodes(z), context.widths, 1)
        change = mesh.doubled(self.nodes(way), context.widths, -1)[0]
        twice = _joined(u, 2 * z[-2], z[-1]), _joined(change, *xp.zeros(2)), widths
        z, way, widths = select(doubles, twice, (z, way, context.widths))
        context = Mesh(widths, context.signs)
        return BranchStart(z, way, context, self.place(z, context), NO, YES)

    # Starts

    def from_hopf(self, y: Vector, p: Scalar, frequency: Scalar) -> BranchStart:
        """The way from a Hopf point onto its cycles."""
        n = len(y)
        system = self.system.at(p)
        context = Mesh(xp.full(self.intervals, 1 / self.intervals), xp.zeros(n))
        # A guess that is 1 in only one patch picks standing waves from among repeated modes.
        guess = xp.asarray(np.eye(n)[0] + cycles.STANDING_WAVE * irregular(n), float)
        J = system.in_units(system.linearise(y, p).by_state)
        mode = spectrum.eigenvectors(J, 1j * frequency, guess)[1]
        wave = (xp.exp(2j * np.pi * mesh.times(context.widths))[..., None] * mode).real
        z = _joined(xp.broadcast_to(y / system.sizes, wave.shape), 2 * np.pi / frequency, p)
        way = _joined(wave, *xp.zeros(2))
        return BranchStart(z, way, context, self.place(z, context), NO, YES)

    def from_samples(
        self, ts: Vector, ys: Float[Array, "sample n"], period: Scalar, p: Scalar
    ) -> BranchStart:
        """Both ways from a cycle that is known at these times, once a mesh has been fitted."""
        y = ys / self.system.sizes
        signs = orbit_field.suitable_signs(self.system, y, p, xp.zeros(self.system.size))
        samples = orbit_field.unknowns(xp.concatenate([y, y[:1]]), signs)
        ends = xp.append((ts - ts[0]) / period, xp.ones(1))
        distances = abs(xp.diff(samples, axis=0) / _units(samples[None])[0, 1:]).max(axis=1)
        widths = mesh.divided(ends, distances + distances.sum() * xp.diff(ends), self.intervals)
        index = xp.clip(xp.searchsorted(ends, mesh.times(widths)) - 1, 0, len(ts) - 1)
        share = (mesh.times(widths) - ends[index]) / (ends[index + 1] - ends[index])
        u = samples[index] + share[..., None] * (samples[index + 1] - samples[index])
        way = _joined(0 * u, 0 * p, self.interval.last - self.interval.first)

        def fitted(last: tuple[Vector, Mesh], _: Array) -> tuple[tuple[Vector, Mesh], tuple]:
            z, context = last
            z = correct(self.linearise, z, way, self.scale(z), context).z
            better = self._better_mesh(z, context, self.errors(z, context))[0]
            return (self._moved(z, way, context, better)[0], better), (z, context)

        first = _joined(u, period, p), Mesh(widths, signs)
        zs, contexts = scan(fitted, first, xp.arange(cycles.FITTING_ROUNDS))[1]
        context = Mesh(contexts.widths[-1], contexts.signs[-1])
        return BranchStart(zs[-1], way, context, self.place(zs[-1], context), YES, YES).both_ways()


def _joined(nodes: Array, period: Scalar, p: Scalar) -> Vector:
    return xp.concatenate([nodes.ravel(), period[None], p[None]])


def _blocks(z: Vector, context: Mesh, field: Velocities) -> condensation.Blocks:
    return -z[-2] * context.widths[:, None, None, None] * field.by_state
