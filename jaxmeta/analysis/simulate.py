"""Where does the model go from here?"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmeta.analysis.disturbances import by_diffrax, generations
from jaxmeta.analysis.disturbances.noise import Cells, Fluctuations, Noise, default_cell
from jaxmeta.analysis.disturbances.pulse import Pulse, Pulses
from jaxmeta.analysis.disturbances.scenario import Scenario
from jaxmeta.analysis.disturbances.snapshot import Snapshot
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result, shared_axis
from jaxmeta.models.base.compartments import like_state
from jaxmeta.models.base.discrete import is_discrete
from jaxmeta.models.base.forcing import as_they_are_now
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import checks, memory, route
from jaxmeta.numerics.backend import NO, stop_gradient
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless, without_derivative
from jaxmeta.numerics.method import as_jax
from jaxmeta.numerics.ode.integrate import integrate
from jaxmeta.numerics.ode.problem import EITHER, EXPLICIT, Outputs, Problem, Solution, Times
from jaxmeta.numerics.ode.solvers import DOP853, Rodas5P
from jaxmeta.numerics.tolerances import stepping as limits

MAX_STEPS = 1_000_000
# The solver's states, and those of the result.
_COPIES = 2


class Trajectory(Result):
    """The states `ys` at the times `ts`. States that were not reached are NaN."""

    ts: Float[Array, " time"]
    ys: Float[Array, "time *state"]

    _dims: ClassVar = {"ts": ("time",), "ys": ("time", STATE)}

    def _coordinates(self) -> dict[str, Any]:
        times = shared_axis(self.ts)
        return {} if times is None else {"time": times}


class Settings(NamedTuple):
    """The times and tolerances of a run. `dt` is a fixed step, or that of the noise."""

    ts: Times
    rtol: Array
    atol: Array | None
    dt: Array | None
    max_steps: int
    methods: tuple[bool, ...] = EITHER

    @classmethod
    def checked(cls, ts: ArrayLike, rtol: Any, atol: Any, dt: Any, max_steps: int) -> "Settings":
        times = checks.as_floats("ts", ts)
        if times.ndim != 1 or not len(times):
            raise ValueError(
                f"ts must list the output times, the start first, but got shape {times.shape}."
            )
        checks.require_increasing("ts", ts)
        rtol = limits.default_rtol() if rtol is None else rtol
        return cls(
            times,
            checks.as_scalar("rtol", rtol, checks.POSITIVE),
            None if atol is None else checks.as_scalar("atol", atol, checks.NONNEGATIVE),
            None if dt is None else checks.as_scalar("dt", dt, checks.POSITIVE),
            checks.as_count("max_steps", max_steps),
        )

    def is_valid(self) -> Bool[Array, ""]:
        valid = jnp.isfinite(self.ts).all() & (jnp.diff(self.ts) >= 0).all() & (self.rtol > 0)
        valid &= self.atol is None or self.atol >= 0
        return valid & (self.dt is None or self.dt > 0)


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
    max_steps: int = MAX_STEPS,
) -> Trajectory:
    """Integrate the model from `y0` at `ts[0]`, and return its states at `ts`.

    Steps are explicit or implicit as the problem needs, and have forward and reverse derivatives.
    `solver=jm.DOP853()` keeps them explicit, which compiles sooner under `jit` and `sweep`.
    Any other diffrax `solver`, an `adjoint` or a fixed step `dt` hands the problem to
    `diffrax.diffeqsolve`. Unless you set `atol`, a state that keeps its sign is held to `rtol`
    however small it gets. If one grows back from where it was not resolved, the status says so.

    `noise` needs a `key`, and acts every `dt`. A density that falls to `extinct_below` is zero
    until as much has arrived again. That is one number, or a list or dictionary by compartment.

    A map is iterated. Its times are whole numbers, and it takes none of the solver's options.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> jm.simulate(model, jnp.linspace(0, 100, 11)).ys.shape
    (11, 2, 2)
    """
    y0 = inputs.check_start(model, y0)
    settings = Settings.checked(ts, rtol, atol, dt, max_steps)
    check_steps(model, settings.ts, rtol=rtol, atol=atol, dt=dt, solver=solver, adjoint=adjoint)
    scenario = scenario_of(model, pulses, noise, key, extinct_below)
    count = len(settings.ts)
    memory.require_floats(
        f"states at {count:,} times", _COPIES * count * math.prod(scenario.shape), "Give fewer ts."
    )
    if isinstance(solver, DOP853) and adjoint is None and dt is None and noise is None:
        settings = settings._replace(methods=EXPLICIT)
        solver = None
    if solver is None and (adjoint is not None or (dt is not None and noise is None)):
        solver = Rodas5P() if noise is None else diffrax.Heun()
    if solver is None:
        return run(as_it_is_now(scenario, checks.is_traced((scenario, settings, y0))), settings, y0)
    by_diffrax.check(solver, dt, noise is not None)
    if extinct_below is not None:
        raise ValueError("extinct_below needs the default solver, which locates each crossing.")
    choice = by_diffrax.Choice(solver, adjoint, _most_stops(scenario, ts))
    return _run_by_diffrax(as_it_is_now(scenario), settings, y0, choice)


def check_steps(model: Model, ts: ArrayLike, **solver_options: Any) -> None:
    """Raise if the model is a map, and the times or the options are those of a flow."""
    if is_discrete(model):
        generations.refuse_solver_options(**solver_options)
        checks.require("Each time", ts, generations.WHOLE)


def scenario_of(
    model: Model, pulses: Any = (), noise: Any = None, key: Any = None, extinct_below: Any = None
) -> Scenario:
    """The model with what happens to it, checked."""
    shape = jax.eval_shape(lambda: inputs.default_start(model)).shape
    if key is not None and noise is None:
        raise ValueError("key has no effect without noise=.")
    if noise is not None:
        noise = Fluctuations.of(noise, key, model, shape)
    if (floor := extinct_below) is not None:
        floor = like_state("extinct_below", floor, state_axes(model), shape).ravel()
        checks.require("extinct_below", floor, checks.NONNEGATIVE)
    pulses = Pulses.of(pulses, shape)
    if is_discrete(model):
        generations.require_whole_pulses(pulses)
    return Scenario(as_they_are_now(model), shape, pulses, noise, floor)


def as_it_is_now(scenario: Scenario, batched: bool = False) -> Scenario:
    """The scenario with a `Snapshot` of its model, which is what `run` takes.

    If it may be `batched`, the zeros of its Jacobian are found now.
    """
    model = scenario.model
    if isinstance(model, Snapshot):
        return scenario
    taken = Snapshot.of(model, scenario.shape, noise=scenario.noise)
    return dataclasses.replace(
        scenario, model=taken.coloured() if batched and not scenario.discrete else taken
    )


def _most_stops(scenario: Scenario, ts: Any) -> int:
    series = [(x.times.size, x.period) for x in scenario.schedules()]
    if (pulses := scenario.pulses) is not None:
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
    if is_discrete(model):
        return {}
    return {"rtol": limits.default_rtol(), "atol": limits.default_atol()}


class _Verdict(NamedTuple):
    """Whether a run's inputs are `valid`, and if not, whether it is because they are `crowded`."""

    valid: Bool[Array, ""]
    crowded: Bool[Array, ""]


@route.placed
def run(scenario: Scenario, settings: Settings, y0: Array | None) -> Trajectory:
    """`simulate` for checked arguments, by the default solver."""
    problem, verdict, _ = _posed(scenario, settings, y0, splits_noise=True)
    return as_jax(_concluded(scenario, settings.ts, y0, verdict, integrate(problem)))


@eqx.filter_jit
def _run_by_diffrax(
    scenario: Scenario, settings: Settings, y0: Array | None, choice: by_diffrax.Choice
) -> Trajectory:
    problem, verdict, dt = _posed(scenario, settings, y0, splits_noise=False)
    ys, status = by_diffrax.solve(problem, scenario.noise, choice, dt, verdict.valid)
    return _trajectory(scenario, settings.ts, y0, verdict, ys, status)


def _snapshot(scenario: Scenario) -> Snapshot:
    assert isinstance(scenario.model, Snapshot)
    return scenario.model


@eqx.filter_jit
def _posed(
    scenario: Scenario, settings: Settings, y0: Array | None, splits_noise: bool
) -> tuple[Problem, _Verdict, Array | None]:
    """The problem for the solver, and its step `dt`."""
    model = _snapshot(scenario)
    ts = settings.ts
    dt = settings.dt
    start = model.start(ts[0]) if y0 is None else y0
    domain = checks.NONNEGATIVE if model.nonnegative else checks.REAL
    valid = settings.is_valid() & scenario.is_valid(ts) & domain.contains(start).all()
    cells = None
    if scenario.noise is not None and model.stiffness is not None:
        if dt is None:
            dt = default_cell(scenario.noise, scenario.field(), model.stiffness, ts, start)
        cells = Cells(*jax.lax.stop_gradient((ts, dt)))
        valid &= dt > 0
    crowded = valid & scenario.is_crowded(ts, cells)
    valid &= ~crowded
    if y0 is None:
        start = stop_gradient_unless(model.start, valid)(ts[0])

    # An invalid problem is given no time to run in, so that it holds up no other in its batch.
    times = jnp.where(valid, ts, 0)
    problem = scenario.problem(
        times,
        scenario.begun(times[0], start.ravel()),
        settings.rtol,
        settings.atol,
        settings.max_steps,
        cells if splits_noise else None,
    )
    if not scenario.discrete:
        control = dataclasses.replace(problem.control, methods=settings.methods)
        problem = dataclasses.replace(problem, control=control)
    if scenario.in_individuals:
        problem = stop_gradient(problem)
    return problem, _Verdict(valid, crowded), None if dt is None else jnp.where(valid, dt, 1)


@eqx.filter_jit
def _concluded(
    scenario: Scenario, ts: Times, y0: Array | None, verdict: _Verdict, solution: Solution
) -> Trajectory:
    failure = "escaped" if scenario.discrete else "stalled"
    status = Status.first(
        (solution.finished, "ok"),
        (solution.hidden, "hidden_trough"),
        (solution.stalled, failure),
        otherwise="max_steps",
    )
    underflowed = jnp.abs(solution.ys) < limits.RETURN * limits.default_atol()
    ys = solution.ys - jax.lax.stop_gradient(jnp.where(underflowed, solution.ys, 0))
    return _trajectory(scenario, ts, y0, verdict, ys, status)


def _trajectory(
    scenario: Scenario, ts: Times, y0: Array | None, verdict: _Verdict, ys: Outputs, status: Status
) -> Trajectory:
    given = eqx.filter((scenario, ts, y0), eqx.is_array)
    if scenario.in_individuals:
        ys = without_derivative(ys, NO, given)
    return Trajectory(
        ts,
        nan_unless(scenario.shown(ys), verdict.valid, given).reshape(len(ts), *scenario.shape),
        status=Status.first(
            (verdict.crowded, "crowded"), (~verdict.valid, "invalid"), otherwise=status
        ),
        axes=_snapshot(scenario).axes,
    )
