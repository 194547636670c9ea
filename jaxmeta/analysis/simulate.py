"""Where does the model go from here?"""

from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis import inputs
from jaxmeta.analysis.labels import Status
from jaxmeta.analysis.result import STATE, Result, shared_axis
from jaxmeta.models.model import Model
from jaxmeta.numerics import checks
from jaxmeta.numerics.ensemble import Problem
from jaxmeta.numerics.extension import extended
from jaxmeta.numerics.integrate import integrate
from jaxmeta.numerics.isolation import discard, shield
from jaxmeta.numerics.rosenbrock import Rodas5P
from jaxmeta.numerics.staging import stage
from jaxmeta.numerics.stepping import Control


class Trajectory(Result):
    """The states `ys` at the times `ts`. States that were not reached are NaN."""

    ts: Float[Array, " time"]
    ys: Float[Array, "time *state"]

    dimensions: ClassVar = {"ts": ("time",), "ys": ("time", STATE)}

    def _coordinates(self) -> dict[str, Any]:
        times = shared_axis(self.ts)
        return {} if times is None else {"time": times}


def simulate(
    model: Model,
    ts: Any,
    y0: Any = None,
    *,
    rtol: Any = None,
    atol: Any = None,
    solver: diffrax.AbstractSolver | None = None,
    adjoint: diffrax.AbstractAdjoint | None = None,
    dt: Any = None,
    max_steps: int = 1_000_000,
) -> Trajectory:
    """Integrate the model from `y0` at `ts[0]`, and return its states at `ts`.

    The default method is Rodas5P, which suits stiff problems and has forward and reverse
    derivatives. Passing a diffrax `solver`, an `adjoint` or a fixed step `dt` hands the problem to
    `diffrax.diffeqsolve`. Densities below `atol` are not resolved, and a forcing that is briefer
    than the largest gap in `ts` can be missed.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> jm.simulate(model, jnp.linspace(0, 100, 11)).ys.shape
    (11, 2, 2)
    """
    y0 = inputs.check_start(model, y0)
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
    if solver is None and (adjoint is not None or dt is not None):
        solver = Rodas5P()
    if solver is not None and not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be a diffrax solver, such as diffrax.Tsit5(), but got {solver!r}."
        )
    if solver is not None and dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
        raise ValueError(f"{type(solver).__name__} has no error estimate, so it needs a step dt=.")
    return _simulate(
        model, ts, y0, rtol, atol, solver, adjoint, dt, checks.as_count("max_steps", max_steps)
    )


def default_tolerances(model: Model) -> dict[str, float]:
    if jnp.result_type(float) != jnp.float64:
        return {"rtol": 1e-4, "atol": 1e-7}
    return {"rtol": 1e-8, "atol": 1e-14 if model.nonnegative else 1e-11}


@eqx.filter_jit
def _simulate(
    model: Model,
    ts: Array,
    y0: Array | None,
    rtol: Array,
    atol: Array,
    solver: diffrax.AbstractSolver | None,
    adjoint: diffrax.AbstractAdjoint | None,
    dt: Array | None,
    max_steps: int,
) -> Trajectory:
    start = inputs.default_start(model) if y0 is None else y0
    gaps = jnp.diff(ts)
    valid = (
        inputs.is_valid(model, start)
        & jnp.isfinite(ts).all()
        & (gaps >= 0).all()
        & (rtol > 0)
        & (atol >= 0)
    )
    given = eqx.filter((model, ts, y0), eqx.is_array)
    if y0 is None:
        start = inputs.default_start(shield(model, valid))

    field = stage(
        lambda t, y: model.vector_field(t, y.reshape(start.shape)).ravel(), ts[0], start.ravel()
    )
    field = extended(field, 1) if model.nonnegative else field
    # An invalid problem is given no time to run in, so that it holds up no other in its batch.
    times = jnp.where(valid, ts, 0)
    control = Control.over(
        times,
        rtol,
        atol,
        forced=field.reads(0),
        max_steps=max_steps,
        nonnegative=model.nonnegative,
        switches=True,
    )
    problem = Problem(field, start.ravel(), times, control)
    if solver is None:
        ys, finished, stalled, _ = integrate(problem)
        status = Status.first((finished, "ok"), (stalled, "stalled"), otherwise="max_steps")
    else:
        ys, status = _by_diffrax(problem, solver, adjoint, dt, valid)
    return Trajectory(
        ts,
        discard(ys, valid, given).reshape(len(ts), *start.shape),
        status=Status.first((~valid, "invalid"), otherwise=status),
        axes=model.state_axes(),
    )


def _by_diffrax(
    problem: Problem,
    solver: diffrax.AbstractSolver,
    adjoint: diffrax.AbstractAdjoint | None,
    dt: Array | None,
    valid: Bool[Array, ""],
) -> tuple[Float[Array, "time n"], Status]:
    control = problem.control
    # lineax raises for a whole batch when it differentiates a solve in which one member is NaN.
    field, y0 = jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.ones_like(x)), (problem.field, problem.y0)
    )
    steps = diffrax.ConstantStepSize()
    if dt is None:
        shortest = jnp.maximum(control.smallest_step, jnp.finfo(y0.dtype).tiny)
        steps = diffrax.PIDController(
            control.rtol,
            control.atol,
            dtmin=shortest,
            dtmax=jnp.maximum(control.largest_step, shortest),
            force_dtmin=False,
        )
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, field: field(jnp.asarray(t, y.dtype), y)),
        solver,
        problem.ts[0],
        problem.ts[-1],
        dt,
        y0,
        field,
        saveat=diffrax.SaveAt(ts=problem.ts),
        stepsize_controller=steps,
        adjoint=adjoint or diffrax.RecursiveCheckpointAdjoint(),
        max_steps=control.max_steps,
        throw=False,
    )
    ys: Any = solution.ys
    reached = jnp.isfinite(ys).all(axis=1, keepdims=True)
    status = Status.first(
        (solution.result == diffrax.RESULTS.max_steps_reached, "max_steps"),
        (solution.result == diffrax.RESULTS.dt_min_reached, "stalled"),
        ((solution.result == diffrax.RESULTS.successful) & reached.all(), "ok"),
        otherwise="solver_failed",
    )
    return jnp.where(reached, ys, jnp.nan), status
