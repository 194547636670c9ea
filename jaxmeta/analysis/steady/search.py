"""The search for an equilibrium, in up to three attempts.

Damped Newton steps serve only if the start is close to a root. Otherwise pseudo-transient
continuation follows the flow by linearly implicit Euler steps. The last resort is a homotopy.
"""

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
    on_numpy,
    select,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.roots.homotopy import Homotopy
from jaxmeta.numerics.roots.newton import Newton
from jaxmeta.numerics.roots.pseudo_transient import PseudoTransient
from jaxmeta.numerics.roots.solver import Equations, find_root
from jaxmeta.numerics.tolerances import equilibria, noise, roots
from jaxmeta.numerics.xla.products import run_fused
from jaxmeta.numerics.xla.staging import stage
from jaxmeta.system.system import System

_FLOW = 1
_HOMOTOPY = 2
# Seeding what the flow has all but lost disturbs the totals, and the path may then turn negative.
_HOMOTOPY_FROM_THE_START = 3


class Rest(NamedTuple):
    """An equilibrium `y` if `ok`, and which of its densities are `absent`."""

    y: Vector
    absent: Mask
    ok: Flag


class _Attempt(NamedTuple):
    """`rest` is the best so far, and `final` says that no later attempt could be better."""

    number: Count
    start: Vector
    rest: Rest
    final: Flag


def living(system: System, p: Scalar, start: Vector, keeps_absent: ArrayLike) -> Mask | None:
    """The densities that may be present: all, unless a start `keeps_absent` what it lacks."""
    if not system.nonnegative:
        return None
    if keeps_absent is False:
        return xp.ones(len(start), bool)
    return ~system.absent(start, p, (start == 0) & keeps_absent)


def find_equilibrium(
    system: System, p: Scalar, start: Vector, reach: ArrayLike, keeps_absent: ArrayLike
) -> Rest:
    """An equilibrium at `p`. Nothing is tried from a start that is NaN.

    Densities end up non-negative, and cannot be invaded except by what is absent from a start that
    `keeps_absent`. One within the relative `reach` of the start is taken whatever its stability.
    States that are no densities have no `reach`, and `_is_close` decides instead.
    """
    alive = living(system, p, start, keeps_absent)
    seed = xp.where(keeps_absent, equilibria.IMMIGRANT, equilibria.INVADER)

    def attempt(last: _Attempt) -> _Attempt:
        first = last.number == 0
        flows = ~last.final & (last.number == _FLOW)
        deforms = ~last.final & (last.number >= _HOMOTOPY)
        y = xp.where(last.number == _HOMOTOPY_FROM_THE_START, start, last.start)
        y, arrived = when(flows, lambda: _relax(system, p, y, alive, seed, flows), (y, NO))
        y = when(deforms, lambda: _deform(system, p, y, alive), y)
        limit = xp.where(first, reach, xp.inf) if system.nonnegative else None
        newton = Newton(system.magnitudes(y, system.sizes), limit)
        root = find_root(newton, system.equations(p), y, equilibria.NEWTON_STEPS)
        rest = when(root.converged, lambda: verified(system, p, root.x, alive), nothing)
        final = rest.ok
        if alive is None:
            # Newton's method leaps between basins. A distant root serves if the flow finds none.
            final = xp.where(
                first, when(rest.ok, lambda: _is_close(system, p, rest.y, y), NO), final
            )
            final |= ~first & last.rest.ok
            rest = select(last.rest.ok & ~(rest.ok & arrived), last.rest, rest)
        return _Attempt(last.number + 1, y, rest, final)

    def unfinished(last: _Attempt) -> Flag:
        finite = xp.isfinite(last.start).all()
        return (last.number <= _HOMOTOPY_FROM_THE_START) & ~last.final & finite

    nothing = Rest(start, xp.zeros(len(start), bool), NO)
    return while_loop(unfinished, attempt, _Attempt(xp.int32(0), start, nothing, NO)).rest


def _is_close(system: System, p: Scalar, root: Vector, start: Vector) -> Flag:
    """Whether the equations are nearly linear from the root as far as the start.

    A stable root must be closer, since the flow can tell whether it is the one that is reached. An
    unstable one must also be near in each state that is not zero there, since movement is linear
    however far it takes a state.
    """
    J = system.derivatives(root, p).by_state
    gap = start - root
    defect = abs(system.field(start, p) - J @ gap) - abs(J) @ (equilibria.AT_START * abs(root))
    terms = abs(J) @ abs(gap)
    linear = (defect <= equilibria.ALL_BUT_LINEAR * terms).all()
    fairly = (defect <= equilibria.NEARLY_LINEAR * terms).all()
    zero = abs(root) <= equilibria.trace() * system.sizes
    near = (zero | (abs(gap) <= equilibria.NEAR_GIVEN_START * abs(root))).all()

    def by_stability() -> Flag:
        unstable = system.region.excess(system.modes(J, root, p)).max() > 0
        return xp.where(unstable, near, linear)

    return when(fairly & (near != linear), by_stability, linear)


def _seeded(system: System, y: Vector, alive: Mask, least: float, seed: ArrayLike) -> Vector:
    """With a `seed` in place of each density that is at most the `least`, as shares of its size."""
    return xp.where(alive & (y <= least * system.sizes), seed * system.sizes, y)


def _relax(
    system: System, p: Scalar, y: Vector, alive: Mask | None, seed: ArrayLike, wanted: Flag
) -> tuple[Vector, Flag]:
    """Where the flow leads, and whether it came to rest there.

    Near the edge of a basin the flow amplifies errors, and is then followed again more closely.
    """
    if alive is None:
        densities = system.keeps_signs(y, p)
        absent = system.absent(y, p, (y == 0) & densities)
        alive = densities & ~absent
        seed = equilibria.IMMIGRANT
    else:
        absent = ~alive
    y = xp.where(wanted, _seeded(system, y, alive, 0, seed), xp.nan)
    if system.discrete:
        y = _seeded(system, _iterated(system, p, y), alive, 0, equilibria.IMMIGRANT)

    def followed(y: Vector, flow: Equations, arrow: Arrow | None = None) -> tuple[Vector, Flag]:
        def again(last: _Flow) -> _Flow:
            solver = PseudoTransient(system.sizes, alive, absent, last.next_error, arrow)
            steps = equilibria.FLOW_STEPS * xp.sqrt(roots.FLOW_ERROR / last.next_error)
            root = find_root(solver, flow, y, steps)
            enough = equilibria.DRIFT_ALLOWED / root.state.amplification
            doubtful = root.converged & (last.next_error > xp.maximum(enough, finest))
            doubtful &= when(doubtful, lambda: ~_spirals_out(system, root.x, p), NO)
            next_error = xp.maximum(xp.minimum(enough / 2, last.next_error / 10), finest)
            end = xp.where(last.arrived & ~root.converged, last.end, root.x)
            return _Flow(end, last.arrived | root.converged, next_error, doubtful)

        finest = equilibria.FINEST_FLOW_ERROR
        start = _Flow(y, NO, xp.asarray(roots.FLOW_ERROR, float), xp.isfinite(y).all())
        return while_loop(lambda last: last.doubtful, again, start)[:2]

    pinned = system.flow(p, alive | absent)
    # LAPACK's dense factors take less time than Python's steps, so only traced code seeks blocks.
    if on_numpy():
        return followed(y, pinned)
    field = stage(system.field, y, p)
    if (arrow := Arrow.of(field)) is None:
        return followed(y, pinned)
    # Pinned totals tie all the blocks together.
    free = system.conserved == 0
    fused = Equations.by_autodiff(lambda y: run_fused(field.program, *field.constants, y, p))
    by_blocks = followed(xp.where(free, y, xp.nan), fused, arrow)
    return when(~free, lambda: followed(y, pinned), by_blocks)


def _iterated(system: System, p: Scalar, start: Vector) -> Vector:
    """Where a map itself leads, if it settles. It can leap out of a basin of the flow."""

    def unfinished(state: tuple[Vector, Flag, Count]) -> Flag:
        return state[1] & (state[2] < equilibria.MAP_STEPS)

    def step(state: tuple[Vector, Flag, Count]) -> tuple[Vector, Flag, Count]:
        y, _, count = state
        change = system.field(y, p)
        moves = abs(change) > equilibria.MAP_SETTLED * (abs(y) + equilibria.trace() * system.sizes)
        return y + change, moves.any(), count + 1

    end, moving, _ = while_loop(unfinished, step, (start, ~NO, xp.int32(0)))
    return xp.where(xp.isfinite(end).all() & ~moving, end, start)


def _spirals_out(system: System, y: Vector, p: Scalar) -> Flag:
    """Whether this is the centre of a cycle, which a closer look at the flow would never reach."""
    modes = system.modes(system.derivatives(y, p).by_state, y, p)
    return ((system.region.excess(modes) > 0) & (modes.imag != 0)).any()


class _Flow(NamedTuple):
    end: Vector
    arrived: Flag
    next_error: Scalar
    doubtful: Flag


def _deform(system: System, p: Scalar, y: Vector, alive: Mask | None) -> Vector:
    if alive is not None:
        y = _seeded(system, y, alive, equilibria.INVADER, equilibria.INVADER)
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

    def emptied(level: Vector) -> Rest:
        below, margin = level
        if alive is None:
            gone = absent
            cleaned = xp.where(abs(y) <= below * sizes, 0, y)
        else:
            gone = system.absent(y, p, ~alive | (y <= below * sizes))
            cleaned = xp.where(gone, 0, xp.maximum(y, 0))
        value, J, _ = system.derivatives(cleaned, p)
        allowed = abs(J) @ (equilibria.residual() * abs(cleaned) + noise() * sizes)
        holds = (abs(value) <= allowed).all()
        if alive is not None:
            holds &= system.invasion_growth(J, gone & alive, margin * system.rate) < 0
        return Rest(cleaned, gone, holds)

    # A trace of a species is rounding, unless the species is on the verge of invading.
    levels = [[equilibria.trace(), equilibria.on_the_verge()], [equilibria.absent(), 0]]
    if alive is None:
        # Other states are put at zero only if they are still moving, as beside a double root.
        levels = [[0, 0], [equilibria.trace(), 0]]
    _, rest = while_loop(
        lambda last: (last[0] < len(levels)) & ~last[1].ok,
        lambda last: (last[0] + 1, emptied(xp.asarray(levels, float)[last[0]])),
        (xp.int32(0), Rest(y, absent, NO)),
    )
    ok &= rest.ok & system.keeps_totals(y, p)
    if alive is not None:
        ok &= (y >= -equilibria.trace() * sizes).all()
    return rest._replace(ok=ok)
