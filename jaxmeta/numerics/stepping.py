"""Step-size control for Rodas5P: one attempt at a step, for one system or a batch-last one."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.numerics import large_step
from jaxmeta.numerics.rosenbrock import State, Step, System, Time, dense_error, take_step
from jaxmeta.numerics.stage_matrix import LARGEST_DENSE

# Aiming well below the tolerance avoids rejections, and costs fewer attempts at a given error.
_SAFETY = 0.7
_SHRINK, _GROW = 0.2, 5.0


class Control(eqx.Module):
    """The settings of one integration."""

    rtol: Time
    atol: Time
    end: Time
    smallest_step: Time
    largest_step: Time
    max_steps: int = eqx.field(static=True)
    nonnegative: bool = eqx.field(static=True)
    interpolates: bool = eqx.field(static=True)
    mild: Bool[Array, "*lanes"] | None = None
    """For a large system, whether explicit steps will do."""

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
        mild: Bool[Array, ""] | None = None,
    ) -> "Control":
        """The settings for output at `ts`. `atol` is one number, or one for each state."""
        precision = jnp.finfo(ts.dtype)
        control = cls(
            rtol=rtol,
            atol=jnp.maximum(atol, precision.tiny / precision.eps),
            end=ts[-1],
            smallest_step=precision.eps**2 * (ts[-1] - ts[0]),
            # A forcing can only be noticed if a step does not pass over it.
            largest_step=jnp.diff(ts).max(initial=0) if forced else jnp.asarray(precision.max),
            max_steps=max_steps,
            nonnegative=nonnegative,
            interpolates=len(ts) > 2,
            mild=mild,
        )
        return jax.lax.stop_gradient(control)


class Progress(NamedTuple):
    """Where an integration stands, and the step that it tries next."""

    t: Time
    y: State
    h: Time
    attempts: Int[Array, "*lanes"]


def begin(system: System, control: Control, t: Time, y: State) -> Progress:
    """The starting point. Its step is NaN where the state or the vector field is not finite."""
    size = (control.atol / control.rtol + jnp.abs(y)).max(axis=0)
    speed = jnp.abs(system.field(t, y)).max(axis=0)
    h = jnp.minimum(1e-3 * size / speed, 1e-3 * (control.end - t))
    h = jnp.maximum(h, 16 * _resolution(control, t))
    h = jnp.where(jnp.isfinite(size + speed), h, jnp.nan)
    return Progress(t, y, h, jnp.zeros(t.shape, jnp.int32))


def _resolution(control: Control, t: Time) -> Time:
    return jnp.maximum(control.smallest_step, 2 * jnp.finfo(t.dtype).eps * jnp.abs(t))


def stalled(control: Control, progress: Progress) -> Bool[Array, "*lanes"]:
    """Whether the step has become too short to advance the time, or NaN."""
    return ~(progress.h > _resolution(control, progress.t))


def running(control: Control, progress: Progress) -> Bool[Array, "*lanes"]:
    """Whether the integration has neither ended nor failed."""
    within = (progress.t < control.end) & (progress.attempts < control.max_steps)
    return within & ~stalled(control, progress)


def target(control: Control, progress: Progress) -> Time:
    """The time at which the next step ends."""
    return jnp.minimum(progress.t + progress.h, control.end)


def confine(control: Control, y: State) -> State:
    """Reflect, rather than clip, what must not be negative: zero would be extinction for good."""
    return jnp.where(y < 0, -y, y) if control.nonnegative else y


def mean_square(error: State, scale: State) -> Time:
    """The squared norm of an error, in units of its tolerance."""
    squares = (error / scale) ** 2
    # XLA fuses and vectorises a written-out sum, but not a reduction over the first axis.
    total = sum(squares[1:], squares[0]) if len(squares) <= 32 else squares.sum(axis=0)
    # In a large network, an error in a few patches must not hide among the rest.
    if len(squares) > LARGEST_DENSE:
        return jnp.maximum(total / len(squares), squares.max(axis=0) / LARGEST_DENSE)
    return total / len(squares)


def replay(system: System, control: Control, t: Time, y: State, h: Time) -> Any:
    """A step that is known to be accurate."""
    if control.mild is None:
        return take_step(system, t, y, h)[0]
    return large_step.take_step(system, t, y, h, control.mild, interpolates=False)


def attempt(system: System, control: Control, t: Time, y: State, h: Time) -> tuple[Any, State]:
    """Try a step. Returns it, and the estimate of its error that counts."""
    if control.mild is None:
        step, solve = take_step(system, t, y, h)
        error = jnp.abs(step.error)
        if control.interpolates:
            error = jnp.maximum(error, jnp.abs(dense_error(system, t, h, step, solve)))
    else:
        step = large_step.take_step(system, t, y, h, control.mild, control.interpolates)
        error = jnp.abs(step.error)
    if control.nonnegative:
        error = jnp.maximum(error, -step.end)
    return step, error


def error_norm(control: Control, step: Step, error: State) -> Time:
    """The squared norm of a step's error: at most 1 for a step to be accepted."""
    size = jnp.maximum(jnp.abs(step.start), jnp.abs(step.end))
    # An infinite end has an infinite tolerance; adding end - end makes its error NaN.
    return mean_square(error + (step.end - step.end), control.atol + control.rtol * size)


def advance(
    control: Control, progress: Progress, end: State, norm: Float[Array, "*lanes"]
) -> tuple[Progress, Bool[Array, "*lanes"]]:
    """Accept or reject the step that reached `end`. What is not running stays as it is."""
    t, y, h, attempts = progress
    active, reached = running(control, progress), target(control, progress)
    accepted = active & (norm <= 1)
    # The exponent -1/4 rather than -1/5 needs only square roots, which vectorise.
    factor = _SAFETY / jnp.sqrt(jnp.sqrt(jnp.sqrt(norm)))
    factor = jnp.where(factor > _SHRINK, jnp.minimum(factor, _GROW), _SHRINK)
    proposal = jnp.minimum((reached - t) * factor, control.largest_step)
    after = Progress(
        jnp.where(accepted, reached, t),
        jnp.where(accepted, confine(control, end), y),
        jnp.where(active, proposal, h),
        attempts + active,
    )
    return after, accepted
