"""An equilibrium that is one of a continuum, which only the trajectory itself can choose."""

import equinox as eqx
import jax.numpy as jnp

from jaxmeta.analysis.steady.search import Rest, verified
from jaxmeta.numerics.backend import (
    NO,
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    on_device,
    select,
    stop_gradient,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.ode.integrate import integrate
from jaxmeta.numerics.ode.problem import Control, Problem
from jaxmeta.numerics.roots.newton import Newton
from jaxmeta.numerics.roots.solver import find_root
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.numerics.xla.staging import stage
from jaxmeta.system.system import System


def follow_to_rest(
    system: System, p: Scalar, alive: Mask | None, wanted: Flag
) -> tuple[Rest, Scalar]:
    """Where the trajectory from the origin stops moving, and when. Ever longer spans are tried."""

    def unfinished(state: tuple[Vector, Scalar, Count, Flag]) -> Flag:
        y, _, count, still = state
        return wanted & ~still & xp.isfinite(y).all() & (count < limits.MOST_ROUNDS)

    def advance(state: tuple[Vector, Scalar, Count, Flag]) -> tuple[Vector, Scalar, Count, Flag]:
        y, elapsed, count, _ = state
        span = xp.maximum(limits.FIRST_WINDOW / system.rate, (limits.WINDOW_GROWTH - 1) * elapsed)
        end = _after(system, p, y, xp.where(unfinished(state), span, 0))
        change = abs(end - y)
        small = change <= equilibria.stopped() * system.magnitudes(end, system.sizes)
        # What is rare but growing, or has only begun to move, will not stay so small.
        growing = abs(end) > (1 + equilibria.stopped()) * abs(y)
        return end, elapsed + span, count + 1, (small & ~growing).all()

    start = system.origin(p), xp.zeros(()), xp.int32(0), NO
    y, elapsed, _, still = while_loop(unfinished, advance, start)
    newton = Newton(system.magnitudes(y, system.sizes), limits.near_rest())
    root = find_root(newton, system.equations(p), y, equilibria.NEWTON_STEPS)
    rest = verified(system, p, xp.where(root.converged, root.x, y), alive)
    return rest._replace(ok=rest.ok & still), elapsed


def chosen_by_the_start(
    system: System, p: Scalar, rest: Rest, alive: Mask | None
) -> tuple[Rest, Scalar]:
    """`rest`, or the trajectory's own if it is one of a continuum or was not found.

    The time that the trajectory took is zero unless the derivatives must follow it.
    """
    doubtful = when(rest.ok, lambda: system.is_singular(rest.y, p), xp.isfinite(rest.y).all())

    def followed() -> tuple[Rest, Scalar]:
        end, elapsed = follow_to_rest(system, p, alive, doubtful)
        singular = system.is_singular(end.y, p)
        # A fold is singular too, but the trajectory may leave it for an ordinary equilibrium.
        better = end.ok & (singular | ~rest.ok)
        return select(better, end, rest), xp.where(better & singular, elapsed, 0)

    return when(doubtful, followed, (rest, xp.zeros(())))


def equilibrium_of_the_start(system: System, y: Vector, p: Scalar, elapsed: Scalar) -> Vector:
    """`y`, with the derivatives of the trajectory that came to rest there after this time."""
    reached = _after(system, p, system.origin(p), elapsed)
    return y + (reached - stop_gradient(reached))


@on_device
def _after(system: System, p: Scalar, y: Vector, span: Scalar) -> Vector:
    return integrate(_problem(system, p, y, span)).ys[-1]


@eqx.filter_jit
def _problem(system: System, p: Scalar, y: Vector, span: Scalar) -> Problem:
    ts = jnp.stack([0 * span, span])
    if system.discrete:
        ts = jnp.ceil(stop_gradient(ts))
        most = equilibria.MOST_STEPS_TO_REST
        control = Control.iterating(ts, max_steps=most, nonnegative=False)
        return Problem(stage(lambda _, y: y + system.field(y, p), span, y), y, ts, control)
    control = Control.over(
        ts,
        limits.fine_rtol(),
        None,
        forced=False,
        max_steps=equilibria.MOST_STEPS_TO_REST,
        nonnegative=system.nonnegative,
    )
    return Problem(stage(lambda _, y: system.field(y, p), span, y), y, ts, control)
