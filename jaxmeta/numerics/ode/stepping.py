"""Step-size control: one attempt at a step."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxmeta.numerics.backend import select, when
from jaxmeta.numerics.ode import dormand_prince, rosenbrock, switching, troughs
from jaxmeta.numerics.ode.events import crossing
from jaxmeta.numerics.ode.problem import Control
from jaxmeta.numerics.ode.stages import Curve
from jaxmeta.numerics.ode.switching import Method
from jaxmeta.numerics.ode.system import (
    Flags,
    State,
    System,
    Time,
    own_field,
)
from jaxmeta.numerics.ode.troughs import Depths, Move
from jaxmeta.numerics.tolerances import stepping as limits


class Progress(NamedTuple):
    """Where an integration stands, and the step that it tries next: negated, if it has halted."""

    t: Time
    y: State
    h: Time
    attempts: Int[Array, ""]
    method: Method | None
    depths: Depths


class Attempt(NamedTuple):
    """A step with its estimates of error, and its `contrast` if explicit or else its `euler`s."""

    curve: Curve
    errors: tuple[State, ...]
    contrast: tuple[State, ...] = ()
    euler: tuple[State, ...] = ()


def begin(system: System, control: Control, t: Time, y: State) -> Progress:
    """The starting point. Its step is NaN where the state or the vector field is not finite."""
    if control.discrete:
        depths = Depths.first(control, t, control.columns.own(y))
        return Progress(t, y, jnp.ones_like(t), jnp.zeros(t.shape, jnp.int32), None, depths)
    own = control.columns.own
    size = jnp.abs(own(y)).max(axis=0)
    size = jnp.where(size == 0, (control.coarse_atol / control.rtol + own(y)).max(axis=0), size)
    speed = jnp.abs(own(system.field(t, y))).max(axis=0)
    h = limits.FIRST_STEP * jnp.minimum(size / speed, control.end - t)
    h = jnp.maximum(jnp.minimum(h, control.largest_step), _short_step(control, t))
    h = jnp.where(jnp.isfinite(size + speed), h, jnp.nan)
    method = Method.first(t) if control.switches else None
    return Progress(
        t, y, h, jnp.zeros(t.shape, jnp.int32), method, Depths.first(control, t, own(y))
    )


def _resolution(control: Control, t: Time) -> Time:
    return jnp.maximum(control.smallest_step, limits.step_resolution() * jnp.abs(t))


def _short_step(control: Control, t: Time) -> Time:
    return limits.SHORT_STEP * _resolution(control, t)


def stalled(control: Control, progress: Progress) -> Flags:
    """Whether the step has become too short to advance the time, negative or NaN."""
    if control.discrete:
        return jnp.isnan(progress.h)
    return ~(progress.h > _resolution(control, progress.t))


def resumed(progress: Progress) -> Progress:
    """After a halt for want of a review."""
    depths = progress.depths._replace(hidden=jax.device_put(np.False_))
    return progress._replace(h=jax.device_put(-np.asarray(progress.h)), depths=depths)


def running(control: Control, progress: Progress, implicit: bool | None = None) -> Flags:
    """Whether the integration has neither ended nor failed, and wants this method, if any."""
    within = (progress.t < control.end) & (progress.attempts < control.max_steps)
    if implicit is not None and progress.method is not None:
        within &= progress.method.implicit == implicit
    return within & ~stalled(control, progress)


def target(control: Control, progress: Progress) -> Time:
    """The time at which the next step ends."""
    reached = jnp.minimum(progress.t + progress.h, control.end)
    if control.events.next_stop is None:
        return reached
    return jnp.minimum(reached, control.events.stop_after(progress.t))


def confine(control: Control, y: State) -> State:
    """Reflect, rather than clip, what must not be negative: zero would be extinction for good."""
    if not control.nonnegative:
        return y
    own = control.columns.own(y)
    return control.columns.with_own(y, jnp.where(own < 0, -own, own))


def output(control: Control, before: Progress, after: Progress, curve: Curve, t: Time) -> State:
    """What is reported at a time within a step."""
    if control.discrete:
        return curve.end
    y = curve.at((t - before.t) / (after.t - before.t)) if is_dense(control) else curve.end
    y = control.columns.with_own(y, troughs.reported(after.depths, control.columns.own(y)))
    return confine(control, control.events.visible(curve.start, y))


def is_dense(control: Control) -> bool:
    """Whether any state within a step is ever wanted."""
    return control.interpolates or control.events.kick is not None


def attempt(
    system: System,
    control: Control,
    t: Time,
    y: State,
    h: Time,
    implicit: bool,
    dense: bool | Flags = True,
) -> Attempt:
    """Try a step. Unless it is `dense`, only the ends of its curve need be right."""
    if control.discrete:
        return Attempt(Curve(y, system.field(t, y), ()), ())
    system = control.events.during(system, t, h, y)
    dense = control.events.floor is not None or (is_dense(control) and dense)
    if not implicit:
        return Attempt(*dormand_prince.take_step(system, t, y, h, dense))
    step, solve = rosenbrock.take_step(system, t, y, h, control.colouring)
    error = step.error
    if control.interpolates:
        within = when(dense, lambda: rosenbrock.largest_error(system, t, h, step, solve), error)
        error = jnp.where(dense, within, error)
    return Attempt(step.curve, (error,), euler=(step.euler, step.stages[0]))


def _mean_square(error: State, scale: State) -> Time:
    """The squared norm of an error, in units of its tolerance."""
    squares = (error / scale) ** 2
    if len(squares) > limits.RMS_STATES:
        return jnp.maximum(squares.mean(axis=0), squares.max(axis=0) / limits.RMS_STATES)
    return squares.mean(axis=0)


def _estimate(errors: Sequence[State], astray: State, scale: State) -> Time:
    if len(errors) == 1:
        return _mean_square(jnp.abs(errors[0]) - astray, scale)
    blended = dormand_prince.blended(*(_mean_square(error, scale) for error in errors))
    return blended + _mean_square(astray, scale)


def error_norm(
    control: Control, depths: Depths, tried: Attempt, interpolated: Flags | None = None
) -> Time:
    """The squared norm of a step's error: at most 1 for the step to be accepted.

    Each column of derivatives must pass by itself, beside the size of the solution and its own.
    If an explicit step is to be `interpolated`, its curve must be smooth as well.
    """
    columns = control.columns
    start, end, _ = tried.curve
    size = jnp.maximum(jnp.abs(start), jnp.abs(end))
    atol = troughs.absolute_tolerance(control, depths, columns.own(start), columns.own(end))
    scale = atol + control.rtol * columns.own(size)
    # An infinite end has an infinite tolerance; adding end - end makes its error NaN.
    astray = columns.own(end - end)
    if control.nonnegative:
        astray += jnp.minimum(columns.own(end), 0)
    norm = _estimate([columns.own(error) for error in tried.errors], astray, scale)
    if interpolated is not None:
        ripple = limits.RIPPLE_SHARE * columns.own(tried.curve.bulge[-1])
        norm = jnp.maximum(norm, jnp.where(interpolated, _mean_square(ripple, scale), 0))
    if not columns.counts:
        return norm
    newborn = troughs.is_newborn(start, end)
    size, newborn, *errors = (columns.by_block(x)[:, 1:] for x in (size, newborn, *tried.errors))
    coarse = jnp.maximum(scale, control.coarse_atol)
    scales = jnp.where(newborn, coarse[:, None], scale[:, None]) + control.rtol * size
    norms = _estimate(errors, jnp.zeros_like(size), scales)
    # A derivative that has overflowed, or does not exist, must not stop the solution.
    return jnp.maximum(norm, jnp.where(jnp.isfinite(norms), norms, 0).max(axis=0))


def _next_length(h: Time, norm: Time, implicit: bool) -> Time:
    # The exponent -1/4 rather than -1/5 needs only square roots. They vectorise, unless divided by.
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(1 / norm)))
    factor = limits.SAFETY * (root if implicit else jnp.sqrt(root))
    if not implicit:
        # This method's estimate often dips by chance, so it earns only half of its growth.
        factor = jnp.minimum(factor, jnp.sqrt(factor))
    # A norm of NaN fails this comparison.
    reasonable = factor > limits.MOST_SHRINKING
    return h * jnp.where(reasonable, jnp.minimum(factor, limits.MOST_GROWTH), limits.MOST_SHRINKING)


def _reconsidered(
    control: Control, progress: Progress, tried: Attempt, h: Time, accepted: Flags, implicit: bool
) -> Method | None:
    if progress.method is None:
        return None
    own = control.columns.own
    cost = limits.implicit_cost(len(own(progress.y)), control.colouring is not None)
    left = control.end - progress.t
    # Explicit steps must advance the time, and reach the end with half of the attempts to spare.
    resolved = limits.SHORTEST_EXPLICIT * _resolution(control, progress.t)
    shortest = jnp.maximum(resolved, 2 * left / (control.max_steps - progress.attempts))
    if implicit:
        return switching.after_implicit(progress.method, cost, h, accepted, shortest)
    scale = progress.depths.atol + control.rtol * jnp.abs(own(progress.y))
    scale = jnp.where(troughs.is_newborn(own(progress.y), own(tried.curve.end)), jnp.inf, scale)
    slopes, states = (_mean_square(own(x), scale) for x in tried.contrast)
    reach = jnp.sqrt(slopes / states)
    too_short = h < jnp.where(reach > 1, shortest, resolved)
    held = (reach > limits.STIFF_REACH) | (progress.depths.strain > limits.STRAIN)
    return switching.after_explicit(progress.method, cost, h, accepted, held, too_short, left)


def _lawful(control: Control, own: State) -> Bool[Array, " n"]:
    """Which of a map's states are finite, and if they are densities, not negative."""
    return (own >= 0) & (own < jnp.inf) if control.nonnegative else jnp.isfinite(own)


def _iterated(
    system: System, control: Control, progress: Progress, active: Flags | None
) -> tuple[Progress, Curve]:
    """One step of a map. It fails unless every state is `_lawful`."""
    curve = attempt(system, control, progress.t, progress.y, progress.h, False).curve
    own = control.columns.own(system.fence(curve.end))
    sound = _lawful(control, own).all()
    active = jnp.ones_like(sound) if active is None else active
    after = Progress(
        t=progress.t + (active & sound),
        y=jnp.where(active & sound, curve.end, progress.y),
        h=jnp.where(active & ~sound, jnp.nan, progress.h),
        attempts=progress.attempts + active,
        method=None,
        depths=progress.depths,
    )
    return after, curve


def step(
    system: System,
    control: Control,
    progress: Progress,
    implicit: bool,
    due: Time | None = None,
    active: Flags | None = None,
) -> tuple[Progress, Curve]:
    """Attempt the next step, and accept or reject it. What is not `active` stays as it is.

    `due` is the time of the next output. Without it, each implicit step is fit to be interpolated.
    """
    if control.discrete:
        return _iterated(system, control, progress, active)
    events = control.events
    t = progress.t
    reached = target(control, progress)
    h = system.fence(reached - t)
    dense = implicit if due is None else due <= reached
    tried = attempt(system, control, t, progress.y, h, implicit, dense)
    own = control.columns.own
    interpolated = None if due is None or implicit or not control.interpolates else due < reached
    norm = error_norm(control, progress.depths, tried, interpolated)
    damped = jnp.zeros_like(own(progress.y), bool)
    if implicit and control.reviews:
        damped = troughs.damps_growth(progress.depths, own(progress.y), *map(own, tried.euler))
        norm = jnp.where(damped.any(), jnp.inf, norm)
    norm = system.fence(norm)
    accepted = norm <= 1 if active is None else active & (norm <= 1)
    proposal = jnp.minimum(_next_length(h, norm, implicit), control.largest_step)
    if events.next_stop is not None:
        cut_short = accepted & (reached < t + progress.h)
        proposal = jnp.where(cut_short, jnp.maximum(proposal, progress.h), proposal)
    if events.floor is not None:
        least = _short_step(control, t)
        fraction = crossing(events, tried.curve, control.rtol)
        early = accepted & (fraction < 1) & (h > 2 * least)
        proposal = jnp.where(early, jnp.maximum(fraction * h, least), proposal)
        accepted &= ~early
    move = Move(
        start=own(progress.y),
        end=own(tried.curve.end),
        error=jnp.abs(own(tried.errors[0])),
        h=h,
        active=jnp.ones_like(accepted) if active is None else active,
        accepted=accepted,
        stuck=h < limits.SHORTEST_EXPLICIT * _resolution(control, t),
        damped=damped,
    )
    field = own_field(events.during(system, t, h, progress.y), reached, progress.y)
    depths = troughs.reviewed(control, progress.depths, move, field, implicit)
    accepted &= ~depths.hidden
    proposal = jnp.where(depths.hidden, -progress.h, proposal)
    end = control.columns.with_own(tried.curve.end, troughs.kept_alive(move))
    end = events.landed(system, t, h, progress.y, end)
    if events.kick is not None:
        depths = troughs.restocked(depths, move.end, jnp.where(accepted, own(end), 0))
    after = Progress(
        t=jnp.where(accepted, reached, t),
        y=jnp.where(accepted, confine(control, end), progress.y),
        h=proposal,
        attempts=progress.attempts + 1,
        method=_reconsidered(control, progress, tried, h, accepted, implicit),
        depths=depths,
    )
    if not control.reviews:
        method = select(depths.hidden, progress.method, after.method)
        after = after._replace(method=method, attempts=after.attempts - depths.hidden)
    if active is not None:
        after = select(active, after, progress._replace(t=after.t, y=after.y, depths=depths))
    return after, tried.curve
