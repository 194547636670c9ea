"""Where does a trajectory end up?"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmeta.analysis.disturbances.pulse import Pulse
from jaxmeta.analysis.long_run import settling, stroboscope
from jaxmeta.analysis.long_run.measures import SAMPLES_PER_LOOP, Attractor, Found, is_resolved
from jaxmeta.analysis.old_steady import equilibrium
from jaxmeta.analysis.old_steady.family import Family, Gauge, Pinned, admission
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.simulate import course_of
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import checks, linear, shooting
from jaxmeta.numerics.isolation import stop_gradient_unless
from jaxmeta.numerics.newton import Vector, implicit
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.shooting import Flow
from jaxmeta.numerics.xla.staging import stage


def attractor(
    model: Model,
    y0: Any = None,
    *,
    period: Any = None,
    pulses: Sequence[Pulse] = (),
    samples: int = 1024,
    patience: int = 2000,
    atol: Any = None,
) -> Attractor:
    """Where the trajectory from `y0` ends up.

    It is never an unstable state: a start that sits on one is nudged off, which also brings in an
    absent species that can invade. Equilibria and cycles are solved for, and all their measures
    but the multipliers have derivatives. What has become neither after `patience` oscillations is
    irregular. Densities below `atol` times their initial size are not resolved.

    A model that is forced, or has `pulses`, needs the `period` with which all of that repeats,
    unless its `Forcing` or `Pulse` states it. Its cycles last a whole number of such periods.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2), E=21.7)
    >>> end = jm.attractor(model)
    >>> print(f"{end.kind} of period {end.period:.6f}")
    cycle of period 2.468417
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    if atol is None:
        atol = default_atol(model)
    atol = checks.as_scalar("atol", atol, checks.POSITIVE)
    if checks.as_count("samples", samples) < 32 or samples % 2:
        raise ValueError(f"samples must be even and at least 32, but got {samples}.")
    course, patience = course_of(model, pulses), checks.as_count("patience", patience)
    if (period := stroboscope.period_of(course, period)) is not None:
        return stroboscope.attractor(course, y0, period, atol, samples, patience)
    return _attractor(course.model, y0, atol, samples, patience)


def default_atol(model: Model) -> float:
    return linear.epsilon() ** (1 if model.nonnegative else 0.8)


def _flow(family: Family, atol: Vector) -> Flow:
    zero = jnp.zeros((), float)
    return Flow(
        stage(lambda t, y: family.field.inline(y, zero), zero, atol), atol, family.nonnegative
    )


@eqx.filter_jit
def _attractor(
    model: Model, y0: Array | None, atol: Array, samples: int, patience: int
) -> Attractor:
    family, zero = Family.of(model, None, y0, inputs.default_start), jnp.zeros((), float)
    admitted = admission(model, y0)
    fixed = jax.lax.stop_gradient(family)
    gauge = Gauge.of(fixed, zero)
    atol, pinned = jax.lax.stop_gradient(atol) * gauge.scale, Pinned.of(fixed, gauge, zero)
    flow = _flow(fixed, atol)
    end = settling.settle(flow, pinned, patience, admitted.matches("ok"))
    rests, cycles, wanders = (
        end.outcome == x for x in (settling.EQUILIBRIUM, settling.CYCLE, settling.WANDERING)
    )

    scale, loop = fixed.magnitudes(end.y, gauge.scale), end.window / settling.LOOPS_PER_WINDOW
    push = scale * irregular(len(scale)).astype(scale.dtype)
    push -= settling.totals_projector(pinned) @ push
    stretch = jnp.where(wanders, 2 * loop, 0)
    exponent = linear.when(
        wanders,
        lambda: shooting.lyapunov(flow, end.y, push, scale, stretch, patience // 2 + 10),
        zero,
    )
    # A trajectory on which neighbours converge is still on its way to something regular.
    wanders &= exponent * loop > -10 / patience

    resting, cycling = stop_gradient_unless(family, rests), stop_gradient_unless(family, cycles)
    rest = equilibrium.differentiable(resting, gauge, end.y)
    period = jnp.where(cycles, end.period, 0)
    point = implicit(
        (cycling, gauge, atol), jnp.append(end.y, period), jnp.append(scale, loop), build=_periodic
    )
    span = jnp.where(cycles, point[-1], jnp.where(wanders, loop * samples / SAMPLES_PER_LOOP, 0))
    ts = span * jnp.arange(samples) / samples
    ys = _flow(cycling, atol).states(point[:-1], ts, shooting.fine_tolerance())
    ys = jnp.where(rests, rest, ys)
    growth = equilibrium.stability(Pinned.of(resting, gauge, zero), rest)[0][0].real

    found = rests | cycles | wanders
    status = Status.first(
        (admitted != "ok", admitted),
        (end.outcome == settling.FAILED, "stalled"),
        (cycles & ~is_resolved(ys, atol, model.nonnegative, True), "unresolved"),
        (found, "ok"),
        otherwise="unsettled",
    )
    kind = Kind.first(
        (rests, "equilibrium"), (cycles, "cycle"), (wanders, "irregular"), otherwise="none"
    )
    lyapunov = jnp.where(rests, growth, jnp.where(cycles, 0, exponent))
    ys = ys.reshape(samples, *family.shape)
    outcome = Found(kind, point[-1], lyapunov, end.multipliers, ts, ys, True)
    return outcome.measured(status, state_axes(model), family)


def _periodic(
    root: Vector, parameters: tuple[Family, Gauge, Vector]
) -> Callable[[Vector, Any], Vector]:
    """Equations in (y, period): y returns to itself, and moves only across the orbit."""
    family, gauge, atol = parameters
    scale = family.magnitudes(root[:-1], gauge.scale)
    heading = _flow(family, atol).velocity(root[:-1]) / scale**2

    def equations(x: Vector, parameters: tuple[Family, Gauge, Vector]) -> Vector:
        family, y, zero = parameters[0], x[:-1], jnp.zeros((), float)
        end = _flow(family, atol).states(y, jnp.stack([zero, x[-1]]), shooting.fine_tolerance())[-1]
        excess = settling.totals_projector(Pinned.of(family, gauge, zero)) @ (
            y - family.origin(zero)
        )
        return jnp.append(end - y - excess, heading @ (y - root[:-1]))

    return equations
