"""Step-size control: one attempt at a step, for one system or a batch-last one."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta.numerics import linear
from jaxmeta.numerics.ode import explicit, rosenbrock, switching
from jaxmeta.numerics.ode.events import Events, crossing
from jaxmeta.numerics.ode.rosenbrock import State, System, Time
from jaxmeta.numerics.ode.stage_matrix import LARGEST_DENSE
from jaxmeta.numerics.ode.switching import Flags, Method

# Aiming well below the tolerance avoids rejections, and costs fewer attempts at a given error.
_SAFETY = 0.7
_SHRINK, _GROW = 0.2, 5.0


class Control(eqx.Module):
    """The settings of one integration. Unless it `switches`, all steps are implicit.

    If the state is `paired`, its second half is a derivative of its first.
    """

    rtol: Time
    atol: Time
    end: Time
    smallest_step: Time
    largest_step: Time
    max_steps: int = eqx.field(static=True)
    nonnegative: bool = eqx.field(static=True)
    interpolates: bool = eqx.field(static=True)
    switches: bool = eqx.field(static=True, default=False)
    paired: bool = eqx.field(static=True, default=False)
    events: Events = eqx.field(default_factory=Events)

    @classmethod
    def over(
        cls,
        ts: Float[Array, " time"],
        rtol: Array,
        atol: Array,
        *,
        forced: bool,
        max_steps: int,
        nonnegative: bool,
        switches: bool = False,
        events: Events | None = None,
    ) -> "Control":
        """The settings for output at `ts`. `atol` is one number, or one for each state."""
        precision, events = jnp.finfo(ts.dtype), events or Events()
        ts, rtol, atol = jax.lax.stop_gradient((ts, rtol, atol))
        span = ts[-1] - ts[0]
        # The state after a kick is the start of the next step, so there must be one.
        beyond = 0 if events.kick is None else 1e-5 * span + 4 * events.margin(ts[-1]) * (span > 0)
        return cls(
            rtol=rtol,
            atol=jnp.maximum(atol, precision.tiny / precision.eps),
            end=ts[-1] + beyond,
            smallest_step=precision.eps**2 * span,
            # A forcing can only be noticed if a step does not pass over it.
            largest_step=jnp.diff(ts).max(initial=0) if forced else jnp.asarray(precision.max),
            max_steps=max_steps,
            nonnegative=nonnegative,
            interpolates=len(ts) > 2 or events.floor is not None,
            switches=switches,
            events=events,
        )

    def tolerance(self, size: State) -> State:
        if self.paired:
            size = size + jnp.roll(jnp.where(self._own(size), size, 0), len(size) // 2, axis=0)
        return self.atol + self.rtol * size

    def below_zero(self, y: State) -> State:
        """What is negative and must not be."""
        if not self.nonnegative:
            return jnp.zeros_like(y)
        return jnp.where(self._own(y) & (y < 0), y, 0)

    def _own(self, y: State) -> Any:
        return not self.paired or (np.arange(len(y)) < len(y) // 2).reshape(-1, *[1] * (y.ndim - 1))


class Progress(NamedTuple):
    """Where an integration stands, and the step that it tries next."""

    t: Time
    y: State
    h: Time
    attempts: Int[Array, "*lanes"]
    method: Method | None


class Curve(NamedTuple):
    """The states within a step of either method."""

    start: State
    end: State
    bulge: Sequence[State]

    def at(self, fraction: Time) -> State:
        return rosenbrock.interpolated(self.start, self.end, self.bulge, fraction)


class Attempt(NamedTuple):
    """A step with its estimates of error, and its length times the fastest rate if explicit."""

    curve: Curve
    errors: tuple[State, ...]
    reach: Time


def begin(system: System, control: Control, t: Time, y: State) -> Progress:
    """The starting point. Its step is NaN where the state or the vector field is not finite."""
    size = (control.atol / control.rtol + jnp.abs(y)).max(axis=0)
    speed = jnp.abs(system.field(t, y)).max(axis=0)
    h = jnp.minimum(1e-3 * size / speed, 1e-3 * (control.end - t))
    h = jnp.maximum(jnp.minimum(h, control.largest_step), 16 * _resolution(control, t))
    h = jnp.where(jnp.isfinite(size + speed), h, jnp.nan)
    method = Method.first(t) if control.switches else None
    return Progress(t, y, h, jnp.zeros(t.shape, jnp.int32), method)


def _resolution(control: Control, t: Time) -> Time:
    return jnp.maximum(control.smallest_step, 2 * jnp.finfo(t.dtype).eps * jnp.abs(t))


def stalled(control: Control, progress: Progress) -> Flags:
    """Whether the step has become too short to advance the time, or NaN."""
    return ~(progress.h > _resolution(control, progress.t))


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
    return y - 2 * control.below_zero(y) if control.nonnegative else y


def output(control: Control, curve: Curve, fraction: Time) -> State:
    """What is reported at this fraction of a step."""
    at_ends = not control.interpolates and control.events.kick is None
    y = curve.end if at_ends else curve.at(fraction)
    return control.events.visible(curve.start, y)


def mean_square(error: State, scale: State) -> Time:
    """The squared norm of an error, in units of its tolerance."""
    squares = (error / scale) ** 2
    # XLA fuses and vectorises a written-out sum, but not a reduction over the first axis.
    total = sum(squares[1:], squares[0]) if len(squares) <= 32 else squares.sum(axis=0)
    # In a large network, an error in a few patches must not hide among the rest.
    if len(squares) > LARGEST_DENSE:
        return jnp.maximum(total / len(squares), squares.max(axis=0) / LARGEST_DENSE)
    return total / len(squares)


def attempt(
    system: System,
    control: Control,
    t: Time,
    y: State,
    h: Time,
    implicit: bool | Flags,
    within: Flags | None = None,
) -> Attempt:
    """Try a step. If `implicit` is an array, only the methods that it names are run.

    If `within` says that no state inside the step is wanted, its curve may be the chord.
    """
    if not isinstance(implicit, bool):
        return _by_either(system, control, t, y, h, implicit)
    system = control.events.during(system, t, h, y)
    if implicit:
        step, solve = rosenbrock.take_step(system, t, y, h)
        error = step.error
        if control.interpolates:
            inner = rosenbrock.dense_error(system, t, h, step, solve)
            error = jnp.where(jnp.abs(inner) <= jnp.abs(error), error, inner)
        return Attempt(Curve(y, step.end, step.bulge), (error,), jnp.zeros_like(h))
    step = explicit.take_step(system, t, y, h)
    scale = control.tolerance(jnp.abs(y))
    slopes, states = (mean_square(*jax.lax.stop_gradient((x, scale))) for x in step.contrast)
    bulge = functools.partial(explicit.bulge, system, t, h, step)
    if within is None or control.events.floor is not None:
        curve = Curve(y, step.end, bulge())
    else:
        curve = Curve(y, step.end, jax.lax.cond(within.any(), bulge, lambda: [0 * y] * 6))
    return Attempt(curve, step.errors, jnp.sqrt(slopes / states))


def _by_either(
    system: System, control: Control, t: Time, y: State, h: Time, implicit: Flags
) -> Attempt:
    def padded(implicit: bool) -> Attempt:
        curve, errors, reach = attempt(system, control, t, y, h, implicit)
        bulge = [*curve.bulge, *[jnp.zeros_like(y)] * 3][:6]
        return Attempt(curve._replace(bulge=bulge), (*errors, jnp.zeros_like(y))[:2], reach)

    blank = Attempt(Curve(y, y, [y] * 6), (y, y), h)
    either = linear.when(~implicit, lambda: padded(False), blank)
    return linear.when(implicit, lambda: padded(True), either)


def estimate(errors: Sequence[State], scale: State) -> Time:
    """The squared norm of a step's error: at most 1 for the step to be accepted."""
    first, *rough = (mean_square(error, scale) for error in errors)
    return first * jnp.where(first > 0, first / (first + rough[0] / 100), 1) if rough else first


def error_norm(control: Control, tried: Attempt) -> Time:
    start, end, _ = tried.curve
    scale = control.tolerance(jnp.maximum(jnp.abs(start), jnp.abs(end)))
    # An infinite end has an infinite tolerance; adding end - end makes its error NaN.
    astray = (end - end) + control.below_zero(end)
    if len(tried.errors) == 1:
        return mean_square(jnp.abs(tried.errors[0]) - astray, scale)
    return estimate(tried.errors, scale) + mean_square(astray, scale)


def advance(
    control: Control,
    progress: Progress,
    tried: Attempt,
    end: State,
    norm: Time,
    implicit: bool | None = None,
) -> tuple[Progress, Flags]:
    """Accept or reject an attempt that led to `end`. What is not `running` stays as it is."""
    t, y, h, attempts, method = progress
    active, reached = running(control, progress, implicit), target(control, progress)
    accepted, events, least = active & (norm <= 1), control.events, 16 * _resolution(control, t)
    # The exponent -1/4 rather than -1/5 needs only square roots, which vectorise.
    root = jnp.sqrt(jnp.sqrt(jnp.sqrt(norm)))
    if method is not None and implicit is not True:
        root = jnp.where(method.implicit, root, jnp.sqrt(root) * (_SAFETY / 0.8))
    factor = _SAFETY / root
    factor = jnp.where(factor > _SHRINK, jnp.minimum(factor, _GROW), _SHRINK)
    proposal = jnp.minimum((reached - t) * factor, control.largest_step)
    if events.next_stop is not None:
        proposal = jnp.where(accepted & (reached < t + h), jnp.maximum(proposal, h), proposal)
    if events.floor is not None:
        allowed = jnp.maximum(control.rtol, 1e3 * jnp.finfo(y.dtype).eps) * events.floor
        fraction = crossing(*jax.lax.stop_gradient((events.floor, y)), tried.curve.at, allowed)
        early = accepted & (fraction < 1) & (reached - t > 2 * least)
        proposal = jnp.where(early, jnp.maximum(fraction * (reached - t), least), proposal)
        accepted &= ~early
    if method is not None:
        shortest = jnp.maximum(64 * least, 2 * (control.end - t) / (control.max_steps - attempts))
        limited = jnp.where(tried.reach > 1, shortest, 64 * least)
        shortest = jnp.where(method.implicit, shortest, limited)
        changed = switching.reconsidered(
            method, len(y), reached - t, tried.reach, accepted, control.end - t, shortest
        )
        method = linear.select(active, changed, method)
    after = Progress(
        jnp.where(accepted, reached, t),
        jnp.where(accepted, confine(control, end), y),
        jnp.where(active, proposal, h),
        attempts + active,
        method,
    )
    return after, accepted
