"""What the cycles of flows and of maps share, as curves for the continuation."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.continuation import orbit_field
from jaxmeta.analysis.continuation.equilibria import is_critical
from jaxmeta.analysis.continuation.orbit_field import RightSides, Signs
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.backend import (
    STATIC,
    Flag,
    Scalar,
    Vector,
    first_of,
    pytree,
    xp,
)
from jaxmeta.numerics.collocation.condensation import Monodromy
from jaxmeta.numerics.collocation.mesh import Nodes, Widths
from jaxmeta.numerics.continuation.bracket import Event
from jaxmeta.numerics.continuation.curve import CurveLinearisation, CurvePoint, Reading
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
from jaxmeta.numerics.spectrum import Eigenvalues, Eigenvector
from jaxmeta.numerics.tolerances import cycles, equilibria, noise
from jaxmeta.system.system import System
from jaxmeta.system.variation import ModelFunction


class Mesh(NamedTuple):
    widths: Widths
    signs: Signs


def units(u: Nodes) -> Nodes:
    """A state that swings about zero is measured by its peak, and a logarithm by its own depth."""
    return xp.maximum(abs(u), u.max(axis=(0, 1))) + 1 / 5


def joined(nodes: Array, period: Scalar, p: Scalar) -> Vector:
    return xp.concatenate([nodes.ravel(), period[None], p[None]])


@pytree
class PeriodicCurve(DiagramCurve):
    """z is the states at the nodes, the period and p. The context is the `Mesh`.

    The test functions are the multipliers' distances from the unit circle, and the boundaries are
    where a density's mean would turn negative. Only a map has a `next_state`.
    """

    system: System
    next_state: ModelFunction | None
    interval: Interval
    max_period: Scalar
    intervals: int = dataclasses.field(metadata=STATIC)
    most_intervals: int = dataclasses.field(metadata=STATIC)

    degree: ClassVar[int]
    """The number of nodes in an interval."""

    # The orbit between its nodes

    @abc.abstractmethod
    def mean(self, u: Nodes, context: Mesh) -> Vector: ...

    @abc.abstractmethod
    def maximum(self, u: Nodes) -> Vector: ...

    @abc.abstractmethod
    def half_a_period_later(self, u: Nodes, context: Mesh) -> Nodes: ...

    @abc.abstractmethod
    def collapsed(self, u: Nodes, context: Mesh) -> Nodes:
        """What the cycle would be if the swings with which it was born had vanished."""

    # The equations

    @abc.abstractmethod
    def right_sides(self, z: Vector, context: Mesh) -> RightSides: ...

    @abc.abstractmethod
    def defects(self, z: Vector, context: Mesh, sides: Nodes) -> Nodes: ...

    @abc.abstractmethod
    def linearised(self, z: Vector, context: Mesh, field: RightSides) -> CurveLinearisation: ...

    @abc.abstractmethod
    def monodromy(self, z: Vector, context: Mesh, field: RightSides) -> Monodromy: ...

    @abc.abstractmethod
    def closes(self, z: Vector, context: Mesh, field: RightSides) -> Flag:
        """Whether this is a periodic solution, however it was come by."""

    # Starts

    @abc.abstractmethod
    def from_equilibrium(self, y: Vector, p: Scalar, frequency: Scalar) -> BranchStart:
        """The way onto the cycles that are born there."""

    @abc.abstractmethod
    def from_samples(
        self, ts: Vector, ys: Float[Array, "sample n"], period: Scalar, p: Scalar
    ) -> BranchStart:
        """Both ways from a cycle that is known at these times."""

    @abc.abstractmethod
    def across(self, point: CurvePoint, context: Mesh, doubles: Flag) -> BranchStart:
        """The way along a change that returns to itself after one period, or after two."""

    # What they share

    def nodes(self, z: Vector) -> Nodes:
        return z[:-2].reshape(-1, self.degree, self.system.size)

    def states(self, z: Vector, context: Mesh) -> Nodes:
        """In units of their sizes."""
        return orbit_field.states(self.nodes(z), context.signs)

    def _scale_with(self, z: Vector, parameter: Scalar) -> Vector:
        nodes = 3 * (len(z) - 2) ** 0.5 * units(self.nodes(z))
        return joined(nodes, 3 * z[-2], parameter)

    def scale(self, z: Vector) -> Vector:
        return self._scale_with(z, self.interval.scale(z[-1]))

    def fine_scale(self, z: Vector) -> Vector:
        return self._scale_with(z, self.interval.fine_scale(z[-1]))

    def limits(self) -> tuple[Vector, Vector]:
        lower, upper = self.interval.limits
        free = xp.full(self.intervals * self.degree * self.system.size, xp.inf)
        return joined(-free, -free[0], lower), joined(free, self.max_period, upper)

    def place(self, z: Vector, context: Mesh) -> Place:
        """Means and deviations over time, which depend on neither phase nor mesh.

        Those hardly change as a doubled cycle leaves its origin, but its two halves come apart.
        """
        y = self.states(z, context)
        later = self.half_a_period_later(self.nodes(z), context)
        apart = (orbit_field.states(later, context.signs) - y) / 2
        mean = self.mean(y, context)
        squares = self.mean(xp.concatenate([y - mean, apart], axis=-1) ** 2, context)
        moments = xp.concatenate([mean, xp.sqrt(squares)])
        moments = xp.arcsinh(5 * moments) / (3 * len(moments) ** 0.5)
        return joined(moments, xp.log(z[-2]) / 3, self.interval.place(z[-1]))

    def at(self, p: Scalar) -> Self:
        """With the weights of its totals brought up to `p`."""
        return dataclasses.replace(self, system=self.system.at(p))

    def jacobian(self, z: Vector, context: Mesh, field: RightSides, last: Vector) -> Any:
        """By all the unknowns, with one more row."""
        _, matrix, by_parameter, _ = self.linearised(z, context, field)
        return linear.bordered(matrix, by_parameter, last)

    def linearise(self, z: Vector, context: Mesh) -> CurveLinearisation:
        """States in logarithms do not feel those that are absent.

        In a deep trough, the rounding of an absent source would outweigh the state itself.
        """
        absent = (self.peaks(z, context) < equilibria.negligible_size()) & (context.signs == 0)
        traces = xp.where(absent, self.nodes(z), 0)
        cleaned = joined(self.nodes(z) - traces, *z[-2:])
        value, by_state, by_parameter = self.at(z[-1]).right_sides(cleaned, context)
        by_state = xp.where((context.signs != 0)[:, None] & absent, 0, by_state)
        value = value + (by_state * traces[..., None, :]).sum(axis=-1)
        return self.linearised(z, context, RightSides(value, by_state, by_parameter))

    def multipliers(
        self, z: Vector, context: Mesh, field: RightSides
    ) -> tuple[Eigenvalues, Scalar]:
        """By falling modulus, and how far rounding may move them."""
        matrix, growth = self.monodromy(z, context, field)
        values = spectrum.eigenvalues(matrix)
        rounding = noise() * growth + cycles.multiplier_rounding()
        return values[xp.argsort(-abs(values), stable=True)], rounding

    def read(self, z: Vector, context: Mesh) -> Reading:
        here = self.at(z[-1])
        multipliers, rounding = here.multipliers(z, context, here.right_sides(z, context))
        moduli = abs(multipliers)
        y = self.states(z, context)
        sound = here.system.keeps_totals(self.system.sizes * y[0, 0], z[-1])
        boundaries = z[:0]
        if self.system.nonnegative:
            boundaries = -self.mean(y, context)
            sound &= ~((y.min(axis=(0, 1)) < -cycles.resolved()) & (boundaries < 0)).any()
        # Rounding is relative to the largest multiplier, which is itself never in doubt by it.
        tests = (moduli - 1) / (moduli + 1)
        return Reading(tests, rounding / (1 + moduli), multipliers, boundaries, sound)

    def fate(self, point: CurvePoint, context: Mesh) -> Fate:
        """A shrinking cycle ends where it was born, which all but its size nears quadratically."""
        z = point.z
        u = self.nodes(z)
        scale = self.nodes(self.scale(z))
        change = self.nodes(point.tangent)
        swings = (u - self.collapsed(u, context)) / scale
        growth = (swings * (change - self.collapsed(change, context)) / scale).sum()
        remaining = xp.where(growth < 0, -(swings**2).sum() / growth, xp.inf)
        centre = z + remaining / 2 * point.tangent
        last = joined(self.collapsed(self.nodes(centre), context), *centre[-2:])
        floor = cycles.FLOAT_RANGE * np.log(np.finfo(z.dtype).tiny)
        outcome = first_of(
            (remaining < self.first_step(z), Outcome.ARRIVED),
            ((abs(context.signs) * u).min() < floor, Outcome.LOST),
            otherwise=Outcome.GOING,
        )
        return Fate(outcome, cycles.TOWARDS_HOPF * remaining, last)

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
        starts = self.across(point, context, doubles).both_ways()._replace(pending=pending)
        multiplier = xp.where(crossing.any(), values[xp.argmax(crossing)], 1)
        return Classification(kind.code, multiplier, starts)

    def peaks(self, z: Vector, context: Mesh) -> Vector:
        y = self.states(z, context).reshape(-1, self.system.size)
        return orbit_field.species_peaks(self.system, y, z[-1])

    def absent(self, z: Vector, context: Mesh) -> Array:
        return self.peaks(z, context) < equilibria.unfelt()

    def rewritten(self, u: Nodes, change: Nodes, old: Signs, new: Signs) -> tuple[Nodes, Nodes]:
        """The nodes and a change of them, with other states in logarithms."""
        y = orbit_field.states(u, old)
        same = old == new
        u = xp.where(same, u, orbit_field.unknowns(y, new))
        converted = xp.where(new == 0, change * y, change / orbit_field.states(u, new))
        return u, xp.where(same, change, converted)

    def is_birth(self, y: Vector, p: Scalar, frequency: Scalar) -> Flag:
        """Whether this is an equilibrium at which cycles of this frequency are born."""
        system = self.system.at(p)
        value, J, _ = system.linearise(y, p)
        sizes = system.sizes
        eigenvalue = system.region.edge(frequency)
        return is_critical(y / sizes, value / sizes, system.in_units(J), eigenvalue, system.rate)

    def critical_mode(self, y: Vector, p: Scalar, frequency: Scalar) -> Eigenvector:
        """That of an equilibrium, in units of the sizes."""
        system = self.system.at(p)
        # A guess that is 1 in only one patch picks standing waves from among repeated modes.
        guess = xp.asarray(np.eye(len(y))[0] + cycles.STANDING_WAVE * irregular(len(y)), float)
        J = system.in_units(system.linearise(y, p).by_state)
        return spectrum.eigenvectors(J, system.region.edge(frequency), guess)[1]
