"""Where does the model go from here?"""

from collections.abc import Sequence
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.disturbances import by_diffrax
from jaxmeta.analysis.disturbances.course import Course
from jaxmeta.analysis.disturbances.noise import Cells, Fluctuations, Noise
from jaxmeta.analysis.disturbances.pulse import Pulse, Pulses
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result, shared_axis
from jaxmeta.models.base.compartments import like_state
from jaxmeta.models.base.forcing import as_they_are_now
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import checks
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless
from jaxmeta.numerics.ode.integrate import integrate
from jaxmeta.numerics.ode.rosenbrock import Rodas5P
from jaxmeta.numerics.patterns import irregular


class Trajectory(Result):
    """The states `ys` at the times `ts`. States that were not reached are NaN."""

    ts: Float[Array, " time"]
    ys: Float[Array, "time *state"]

    _dims: ClassVar = {"ts": ("time",), "ys": ("time", STATE)}

    def _coordinates(self) -> dict[str, Any]:
        times = shared_axis(self.ts)
        return {} if times is None else {"time": times}


def simulate(
    model: Model,
    ts: Any,
    y0: Any = None,
    *,
    pulses: Sequence[Pulse] = (),
    noise: Noise | None = None,
    key: Any = None,
    extinct_below: Any = None,
    rtol: Any = None,
    atol: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    dt: Any = None,
    max_steps: int = 1_000_000,
) -> Trajectory:
    """Integrate the model from `y0` at `ts[0]`, and return its states at `ts`.

    Steps are explicit or implicit as the problem needs, and have forward and reverse derivatives.
    Passing a diffrax `solver`, an `adjoint` or a fixed step `dt` hands the problem to
    `diffrax.diffeqsolve`. Densities below `atol` are not resolved.

    `noise` needs a `key`, and acts every `dt`. A density that falls to `extinct_below` is zero
    until as much has arrived again. That is one number, or a list or dictionary by compartment.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> jm.simulate(model, jnp.linspace(0, 100, 11)).ys.shape
    (11, 2, 2)
    """
    y0 = inputs.check_start(model, y0)
    given, (ts, rtol, atol, dt) = ts, check_settings(model, ts, rtol, atol, dt)
    course = course_of(model, pulses, noise, key, extinct_below)
    if solver is None and (adjoint is not None or (dt is not None and noise is None)):
        solver = Rodas5P() if noise is None else diffrax.Heun()
    choice = None
    if solver is not None:
        by_diffrax.check(solver, dt, noise is not None)
        if extinct_below is not None:
            raise ValueError("extinct_below needs the default solver, which locates each crossing.")
        choice = by_diffrax.Choice(solver, adjoint, _most_stops(course, given))
    return run(course, ts, y0, rtol, atol, choice, dt, checks.as_count("max_steps", max_steps))


def check_settings(model: Model, ts: Any, rtol: Any, atol: Any, dt: Any) -> tuple[Any, ...]:
    """The same settings as arrays, with the defaults filled in."""
    given, ts = ts, checks.as_floats("ts", ts)
    if ts.ndim != 1 or not len(ts):
        raise ValueError(
            f"ts must list the output times, the start first, but got shape {ts.shape}."
        )
    checks.require_increasing("ts", given)
    defaults = default_tolerances(model)
    rtol, atol = (
        defaults["rtol"] if rtol is None else rtol,
        defaults["atol"] if atol is None else atol,
    )
    rtol, atol = (
        checks.as_scalar("rtol", rtol, checks.POSITIVE),
        checks.as_scalar("atol", atol, checks.NONNEGATIVE),
    )
    dt = None if dt is None else checks.as_scalar("dt", dt, checks.POSITIVE)
    return ts, rtol, atol, dt


def course_of(
    model: Model, pulses: Any = (), noise: Any = None, key: Any = None, extinct_below: Any = None
) -> Course:
    """The model with what happens to it, checked."""
    shape = jax.eval_shape(lambda: inputs.default_start(model)).shape
    if key is not None and noise is None:
        raise ValueError("key has no effect without noise=.")
    if noise is not None:
        noise = Fluctuations.of(noise, key, model, shape)
    if (floor := extinct_below) is not None:
        floor = like_state("extinct_below", floor, state_axes(model), shape).ravel()
        checks.require("extinct_below", floor, checks.NONNEGATIVE)
    return Course(as_they_are_now(model), shape, Pulses.of(pulses, shape), noise, floor)


def _most_stops(course: Course, ts: Any) -> int:
    series = [(x.times.size, x.period) for x in course.schedules()]
    if (pulses := course.pulses) is not None:
        series += [(1, period) for period in pulses.stated_periods()]
    periods = [period for _, period in series if period is not None]
    if periods and checks.is_traced((periods, ts)):
        raise ValueError(
            "Under jit or sweep, pulses and jumps that repeat need the default solver. With "
            "another, list their times."
        )
    turns = [1 if x is None else int(np.ptp(ts) / float(x)) + 1 for _, x in series]
    return sum(count * n for (count, _), n in zip(series, turns, strict=True))


def default_tolerances(model: Model) -> dict[str, float]:
    if jnp.result_type(float) != jnp.float64:
        return {"rtol": 1e-4, "atol": 1e-7}
    return {"rtol": 1e-8, "atol": 1e-14 if model.nonnegative else 1e-11}


@eqx.filter_jit
def run(
    course: Course,
    ts: Array,
    y0: Array | None,
    rtol: Array,
    atol: Array,
    choice: by_diffrax.Choice | None,
    dt: Array | None,
    max_steps: int,
) -> Trajectory:
    """`simulate` for checked arguments."""
    start = inputs.default_start(course.model, ts[0]) if y0 is None else y0
    valid = (
        course.is_valid(ts)
        & inputs.is_state(course.model, start)
        & jnp.isfinite(ts).all()
        & (jnp.diff(ts) >= 0).all()
        & (rtol > 0)
        & (atol >= 0)
    )
    given = eqx.filter((course, ts, y0), eqx.is_array)
    cells = None
    if course.noise is not None:
        dt = _noise_step(course, ts, start) if dt is None else dt
        cells = Cells(*jax.lax.stop_gradient((ts, dt)))
        valid &= dt > 0
    crowded = valid & course.is_crowded(ts, cells)
    valid &= ~crowded
    if y0 is None:
        start = inputs.default_start(stop_gradient_unless(course.model, valid), ts[0])

    # An invalid problem is given no time to run in, so that it holds up no other in its batch.
    times = jnp.where(valid, ts, 0)
    start = course.begun(times[0], start.ravel())
    problem = course.problem(times, start, rtol, atol, max_steps, None if choice else cells)
    if choice is None:
        ys, finished, stalled, _ = integrate(problem)
        status = Status.first((finished, "ok"), (stalled, "stalled"), otherwise="max_steps")
    else:
        ys, status = by_diffrax.solve(problem, course.noise, choice, dt, valid)
    return Trajectory(
        ts,
        nan_unless(course.shown(ys), valid, given).reshape(len(ts), *course.shape),
        status=Status.first((crowded, "crowded"), (~valid, "invalid"), otherwise=status),
        axes=state_axes(course.model),
    )


def _noise_step(course: Course, ts: Array, start: Array) -> Array:
    """A power of two near a tenth of the fastest time scale at the start.

    Dispersal counts up to ten times the local rates. What is faster only evens patches out.
    """
    field = jax.lax.stop_gradient(course.field())
    t, y = jax.lax.stop_gradient((ts[0], start.ravel()))
    y = jnp.where(y == 0, 1e-3 * jnp.abs(y).max() + 1e-9, y)
    change, slope = jax.linearize(lambda y: field(t, y), y)

    def power(v: Array, _: None) -> tuple[Array, Array]:
        growth = jnp.linalg.norm(v := slope(v)) + jnp.finfo(y.dtype).tiny
        return v / growth, jnp.log(growth)

    growths = jax.lax.scan(power, jnp.asarray(irregular(len(y)), float), length=24)[1]
    fastest = jnp.maximum(jnp.exp(growths[4:].mean()), jnp.median(jnp.abs(change / y)))
    stiffness = jax.lax.stop_gradient(course.model.at_time(t)._stiffness(y.reshape(course.shape)))
    rates = [fastest / jnp.maximum(stiffness / 10, 1), 10 / jnp.where(ts[-1] > t, ts[-1] - t, 1)]
    if course.noise is not None and course.noise.environmental is not None:
        rates.append(course.noise.environmental.max() ** 2)
    return jax.lax.stop_gradient(2 ** jnp.floor(jnp.log2(0.1 / jnp.nanmax(jnp.stack(rates)))))
