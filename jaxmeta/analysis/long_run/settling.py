"""Running a model in windows, and trying after each to solve for where it is heading."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxmeta.analysis.old_steady.equilibrium import stability
from jaxmeta.analysis.old_steady.family import Pinned, Scalar
from jaxmeta.analysis.old_steady.search import vetted
from jaxmeta.numerics import linear, series, shooting
from jaxmeta.numerics.newton import Newton, Vector
from jaxmeta.numerics.shooting import Flag, Flow, Orbit

RUNNING, EQUILIBRIUM, CYCLE, WANDERING, UNSETTLED, FAILED = range(6)
LOOPS_PER_WINDOW = 12
_SAMPLES = 768
# Misses of a return, as fractions of the amplitude: worth solving from, and as good as exact.
_NEAR, _EXACT = 0.1, 3e-3


class Settling(NamedTuple):
    """The trajectory's latest state, the length of its next window, and what has been found."""

    y: Vector
    window: Scalar
    windows: Int[Array, ""]
    swings: Int[Array, ""]
    loops: Scalar
    on_cycle: Flag
    period: Scalar
    multipliers: Complex[Array, " mode"]
    outcome: Int[Array, ""]


def totals_projector(pinned: Pinned) -> Float[Array, "n n"]:
    """The projector on conserved totals, for unscaled states."""
    return pinned.projector * pinned.gauge.scale[:, None] / pinned.gauge.scale


def settle(flow: Flow, pinned: Pinned, patience: int, allowed: Flag) -> Settling:
    """Run from the origin to a stable equilibrium or cycle, or for `patience` oscillations."""
    y, zero = pinned.family.origin(pinned.near), jnp.zeros((), float)
    outcome = jnp.where(allowed, RUNNING, FAILED).astype(jnp.int32)
    multipliers, none = jnp.zeros(len(y) - 1, complex), jnp.int32(0)
    start = Settling(
        y, 100 / pinned.gauge.rate, none, none, zero, jnp.array(False), zero, multipliers, outcome
    )
    return jax.lax.while_loop(
        lambda s: s.outcome == RUNNING, lambda s: _window(flow, pinned, patience, s), start
    )


def _window(flow: Flow, pinned: Pinned, patience: int, state: Settling) -> Settling:
    family, running = pinned.family, state.outcome == RUNNING
    # Unwatched stretches grow, so that a long transient costs few attempts.
    lead = jnp.where(state.on_cycle, 0, jnp.minimum(2.0**state.swings - 1, 16))
    ts = state.window * jnp.append(0, lead + jnp.linspace(0, 1, _SAMPLES))
    ys = flow.states(state.y, jnp.where(running, ts, 0), shooting.fine_tolerance() ** 0.6)[1:]
    y, scale = ys[-1], family.magnitudes(jnp.abs(ys).max(axis=0), pinned.gauge.scale)

    passes = series.returns(ys / scale, flow.velocity(y) / scale)
    swinging = (passes.total >= 2) & (passes.amplitude > shooting.fine_tolerance() ** 0.45)
    watched = swinging & (passes.total <= 3 * LOOPS_PER_WINDOW)
    # A cycle may close only after several loops. The first near return and the best take turns.
    first = jnp.argmax(passes.misses < _NEAR)
    best = jnp.argmax(passes.misses <= 2 * passes.misses.min() + _EXACT)
    chosen = jnp.where(state.on_cycle | (state.swings % 2 == 1), best, first)
    period = passes.lags[chosen] * state.window / (_SAMPLES - 1)
    guess = Orbit(y, period, state.multipliers, jnp.array(False), jnp.array(False))
    wanted = running & watched & (passes.misses[chosen] < _NEAR)
    origin = family.origin(pinned.near)
    orbit = shooting.shoot(
        flow, guess, passes.amplitude, scale, totals_projector(pinned), origin, wanted
    )
    cycles = orbit.converged & orbit.stable
    # What closes after several loops may be a shorter cycle run twice, which one more window shows.
    shortest = state.on_cycle | (chosen == first)

    rest, rests, stable = _equilibrium_near(pinned, jnp.where(orbit.collapsed, orbit.y, y), scale)
    trapped = rests & ~stable & _close(rest, y, scale, 1e-6)
    trapped |= orbit.converged & ~orbit.stable & _close(orbit.y, y, scale, 1e-5)
    pushed = shooting.nudged(y, scale, totals_projector(pinned))
    pushed = jnp.abs(pushed) if family.nonnegative else pushed
    y = jnp.where(cycles, orbit.y, jnp.where(trapped, pushed, y))
    rests &= stable & ~cycles

    loops = state.loops + jnp.where(watched, (lead + 1) * passes.total, 0)
    outcomes = {
        FAILED: ~jnp.isfinite(ys).all(),
        CYCLE: cycles & shortest,
        EQUILIBRIUM: rests,
        WANDERING: (loops >= patience) & ~cycles,
        UNSETTLED: state.windows >= 50 + patience // 50,
    }
    return Settling(
        y=jnp.where(rests, rest, y),
        window=state.window
        * jnp.where(swinging, LOOPS_PER_WINDOW / passes.total, jnp.where(trapped, 1, 4)),
        windows=state.windows + 1,
        swings=jnp.where(watched, state.swings + 1, 0),
        loops=loops,
        on_cycle=cycles,
        period=orbit.period,
        multipliers=orbit.multipliers,
        outcome=jnp.select(list(outcomes.values()), list(outcomes), RUNNING).astype(jnp.int32),
    )


def _close(a: Vector, b: Vector, scale: Vector, distance: float) -> Flag:
    return (jnp.abs(a - b) <= max(distance, 100 * linear.epsilon()) * scale).all()


def _equilibrium_near(pinned: Pinned, y: Vector, scale: Vector) -> tuple[Vector, Flag, Flag]:
    """The equilibrium that `y` has all but reached, whether there is one, and if it is stable."""
    root, converged = Newton(scale, 0.1).run(lambda y: pinned.at(y, pinned.near), y, max_steps=30)
    found = vetted(pinned, root, jnp.ones(len(y), bool) if pinned.family.nonnegative else None)
    near = converged & _close(root, y, scale, 3 * shooting.fine_tolerance() ** 0.4)
    return found.y, near, found.ok & stability(pinned, found.y)[1]
