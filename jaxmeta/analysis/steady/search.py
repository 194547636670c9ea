"""The search for an equilibrium: by Newton's method, then along the flow, then by homotopy."""

from typing import NamedTuple

from jaxtyping import ArrayLike

from jaxmeta.numerics import spectrum
from jaxmeta.numerics.arrow import Arrow
from jaxmeta.numerics.backend import (
    NO,
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    at_once,
    on_numpy,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.roots.homotopy import Homotopy
from jaxmeta.numerics.roots.newton import Newton
from jaxmeta.numerics.roots.pseudo_transient import PseudoTransient
from jaxmeta.numerics.roots.solver import find_root
from jaxmeta.numerics.tolerances import epsilon, equilibria
from jaxmeta.numerics.xla.staging import stage
from jaxmeta.system.system import System

_FLOW = 1
_HOMOTOPY = 2


class Rest(NamedTuple):
    """An equilibrium `y` if `ok`, and which of its densities are `absent`."""

    y: Vector
    absent: Mask
    ok: Flag


class _Attempt(NamedTuple):
    number: Count
    start: Vector
    rest: Rest


def find_equilibrium(
    system: System, p: Scalar, start: Vector, reach: ArrayLike, keeps_absent: ArrayLike
) -> Rest:
    """An equilibrium at `p`. Nothing is tried from a start that is NaN.

    Densities end up non-negative, and cannot be invaded except by what is absent from a start that
    `keeps_absent`. One within the relative `reach` of the start is taken whatever its stability.
    """
    alive = None
    if system.nonnegative:
        alive = xp.ones(len(start), bool)
        if keeps_absent is not False:
            alive = ~system.absent(start, p, (start == 0) & keeps_absent)

    def attempt(last: _Attempt) -> _Attempt:
        y = last.start
        wanted = ~last.rest.ok
        y = when(wanted & (last.number == _FLOW), lambda: _relax(system, p, y, alive), y)
        y = when(wanted & (last.number == _HOMOTOPY), lambda: _deform(system, p, y, alive), y)
        limit = xp.where(last.number == 0, reach, xp.inf) if system.nonnegative else None
        newton = Newton(system.magnitudes(y, system.sizes), limit)
        root = find_root(newton, system.equations(p), y, equilibria.NEWTON_STEPS)
        rest = (
            last.rest if on_numpy() and not root.converged else verified(system, p, root.x, alive)
        )
        return _Attempt(last.number + 1, y, rest._replace(ok=rest.ok & root.converged))

    def unfinished(last: _Attempt) -> Flag:
        return (last.number <= _HOMOTOPY) & ~last.rest.ok & xp.isfinite(last.start).all()

    nothing = Rest(start, xp.zeros(len(start), bool), NO)
    return while_loop(unfinished, attempt, _Attempt(xp.int32(0), start, nothing)).rest


def _seeded(system: System, y: Vector, alive: Mask | None, least: float) -> Vector:
    """With a few invaders in place of each density that is at most this share of its size."""
    if alive is None:
        return y
    return xp.where(alive & (y <= least * system.sizes), equilibria.INVADER * system.sizes, y)


def _relax(system: System, p: Scalar, y: Vector, alive: Mask | None) -> Vector:
    y = _seeded(system, y, alive, 0)

    def followed(y: Vector, arrow: Arrow | None) -> Vector:
        solver = PseudoTransient(system.sizes, alive, arrow)
        return find_root(solver, system.equations(p), y, equilibria.FLOW_STEPS).x

    # LAPACK's dense factors take less time than Python's steps, so only traced code seeks blocks.
    arrow = None if on_numpy() else Arrow.of(stage(system.field, y, p))
    if arrow is None:
        return followed(y, None)
    # Pinned totals tie all the blocks together.
    free = system.conserved == 0
    return when(~free, lambda: followed(y, None), followed(xp.where(free, y, xp.nan), arrow))


def _deform(system: System, p: Scalar, y: Vector, alive: Mask | None) -> Vector:
    y = _seeded(system, y, alive, equilibria.INVADER)
    value, J, _ = system.linearise(y, p)
    rate = xp.maximum(spectrum.bound(system.in_units(J)), abs(value / system.sizes).max())
    solver = Homotopy(system.sizes, rate, system.nonnegative)
    return find_root(solver, system.equations(p), y, equilibria.HOMOTOPY_STEPS).x


def verified(system: System, p: Scalar, y: Vector, alive: Mask | None) -> Rest:
    """Put absent species at exactly zero, and test a root against the model's own equations.

    Those that are `alive` must not be able to invade.
    """
    sizes = system.sizes
    absent = xp.zeros(len(y), bool)
    ok = xp.isfinite(y).all()

    def emptied(level: Vector) -> tuple[Vector, Mask, Flag]:
        below, margin = level
        if alive is None:
            cleaned, gone = y, absent
        else:
            gone = system.absent(y, p, ~alive | (y <= below * sizes))
            cleaned = xp.where(gone, 0, xp.maximum(y, 0))
        value, J, _ = system.derivatives(cleaned, p)
        terms = abs(J) @ (abs(cleaned) + sizes)
        allowed = equilibria.residual() * terms + epsilon() * system.rate * sizes
        holds = (abs(value) <= allowed).all()
        if alive is not None:
            holds &= system.invasion_growth(J, gone & alive, margin * system.rate) < 0
        return cleaned, gone, holds

    # A trace of a species is rounding, unless the species is on the verge of invading.
    levels = [[equilibria.trace(), equilibria.on_the_verge()], [equilibria.absent(), 0]]
    ys, absences, holds = at_once(emptied, xp.asarray(levels[: 1 if alive is None else 2], float))
    chosen = xp.argmax(holds)
    ok &= holds.any() & system.keeps_totals(y, p)
    if alive is not None:
        ok &= (y >= -equilibria.trace() * sizes).all()
    return Rest(ys[chosen], absences[chosen], ok)
