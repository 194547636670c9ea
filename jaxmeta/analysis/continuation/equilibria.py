"""Equilibria in one parameter as a whole diagram: its special points, and the ways off them."""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.steady.defining import CriticalPoint
from jaxmeta.analysis.steady.equilibrium_curve import EquilibriumCurve, state_place
from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import NO, Count, Flag, Scalar, Vector, first_of, put, when, xp
from jaxmeta.numerics.continuation.bracket import Event
from jaxmeta.numerics.continuation.curve import CurvePoint, unit
from jaxmeta.numerics.continuation.diagram import (
    BranchStart,
    Classification,
    DiagramCurve,
    Fate,
    Place,
)
from jaxmeta.numerics.continuation.step import Outcome
from jaxmeta.numerics.linear import Dense
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.spectrum import Eigenvalue
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.conservation import Conservation


class Bifurcation(NamedTuple):
    point: CriticalPoint
    multiplicity: Count


def going_unless(unbounded: Flag, z: Vector) -> Fate:
    outcome = first_of((unbounded, Outcome.UNBOUNDED), otherwise=Outcome.GOING)
    return Fate(outcome, xp.asarray(xp.inf, float), z)


def is_critical(y: Vector, value: Vector, J: Dense, eigenvalue: Eigenvalue, rate: Scalar) -> Flag:
    """Whether the field's `value` is zero and its Jacobian has this eigenvalue, by backward error.

    All are in units of the states' sizes.
    """
    singular = xp.linalg.svd(linear.finite(J - eigenvalue * xp.eye(len(J))), compute_uv=False)
    error = xp.maximum(singular[-1], abs(value).max() / (1 + abs(y).max()))
    return xp.isfinite(J).all() & (
        error <= equilibria.exact_start() * xp.maximum(singular[0], rate)
    )


class EquilibriumDiagram(EquilibriumCurve, DiagramCurve):
    """The totals can be found again at any point, so the tables keep no context."""

    must_move: ClassVar[bool] = True

    def recorded(self, context: Conservation | None) -> None:
        return None

    def resumed(self, recorded: None) -> Conservation | None:
        return self.system.conservation

    def begun_at(self, z: Vector) -> Self:
        return dataclasses.replace(self, origin=z)

    def place(self, z: Vector, context: object) -> Place:
        return xp.append(state_place(z[:-1], self.sizes), self.interval.place(z[-1]))

    def fate(self, point: CurvePoint, context: object) -> Fate:
        return going_unless(self.runs_off(point), point.z)

    def classify(self, event: Event, context: Conservation | None) -> Classification:
        z = event.point.z
        crossing = self.crossing(event)
        branches = crossing.kind.matches("branch")
        way = self._across(event.point, context, crossing.multiplicity + event.neutral)
        # A second mode of an absent species leads to negative densities both ways, and is left out.
        rare = xp.where(self._rare(z), way, 0) / abs(way).max()
        mixed = xp.minimum(-rare.min(), rare.max()) > equilibria.mixed_signs()
        kind = Kind.first((branches & ~event.on_boundary & mixed, "none"), otherwise=crossing.kind)
        system = self.system_in(context)
        point = CriticalPoint.at(system, event, crossing, self.fine_scale(z))

        # Where one resident is lost, the branch without it is known, even if the two are tangent.
        ends = (point.absent & self.residents).any() & (crossing.multiplicity + event.neutral == 1)
        ends &= event.genuine & (branches | event.on_boundary)
        z = xp.where(ends, point.z, z)
        direction = when(ends, lambda: point.without_invader(system)[1], self.scale(z) * way)
        start = BranchStart(z, direction, None, self.place(z, None), NO, branches | ends)
        kind = Kind.first((ends, "branch"), otherwise=kind)
        detail = Bifurcation(point, crossing.multiplicity)
        return Classification(kind.code, detail, start.both_ways(), ends)

    def _across(self, point: CurvePoint, context: Conservation | None, zeros: Count) -> Vector:
        """The way onto another branch, in the scale: across this one, in the null space."""
        scale = self.scale(point.z)
        along = unit(point.tangent, scale) / scale
        across = self._null_space(point.z, context, lambda _: zeros + 1) - xp.outer(along, along)
        # Of several ways, that of the invaders together, or else one with a patch's symmetry.
        invasion = across @ self._rare(point.z).astype(float)
        weights = across.diagonal()
        single = across[xp.argmax(weights > (1 - equilibria.SOME_SHARE) * weights.max())]
        return xp.where(xp.linalg.norm(invasion) > equilibria.SOME_SHARE, invasion, single)

    def start(self, z: Vector, through: Flag, pending: Flag) -> tuple[BranchStart, Flag]:
        """The way from a first point towards the last bound, and whether that point is singular."""

        def dimension(values: Vector) -> Count:
            return 1 + (values <= equilibria.SINGULAR_START * values[0]).sum(dtype="int32")

        null = self._null_space(z, self.system.conservation, dimension)
        # At a fold the curve has no part along the parameter, and any way will do.
        wish = xp.asarray(equilibria.ANY_WAY * irregular(len(z)), float)
        way = null @ put(wish, -1, xp.sign(self.interval.last - self.interval.first))
        singular = (null.trace() > 1.5) | (null[-1, -1] <= equilibria.SINGULAR_START)
        start = BranchStart(z, self.scale(z) * way, None, self.place(z, None), through, pending)
        return start, singular

    def _rare(self, z: Vector) -> Bool[Array, " n+1"]:
        small = z[:-1] <= equilibria.unfelt() * self.sizes
        return xp.append(self.system.nonnegative & small, False)

    def _null_space(
        self, z: Vector, context: Conservation | None, dimension: Callable[[Vector], Count]
    ) -> Float[Array, "n+1 n+1"]:
        """The projector, in units of the scale, on as many directions as `dimension` chooses."""
        scale = self.scale(z)
        _, J, by_parameter, _ = self.linearise(z, context)
        slopes = xp.concatenate([J, by_parameter[:, None]], axis=1) * scale / scale[:-1, None]
        _, values, directions = xp.linalg.svd(linear.finite(slopes))
        return (
            xp.where(np.arange(len(z)) >= len(z) - dimension(values), directions.T, 0) @ directions
        )
