"""A simulation handed to `diffrax.diffeqsolve`, with a solver of the user's choice."""

from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis.disturbances.noise import Fluctuations, root
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.numerics.ode.events import Events
from jaxmeta.numerics.ode.problem import Control, Problem
from jaxmeta.numerics.ode.system import State, Time
from jaxmeta.numerics.xla.staging import Staged


class Choice(NamedTuple):
    """`stops` is the most pulses and jumps that the run can meet."""

    solver: diffrax.AbstractSolver
    adjoint: diffrax.AbstractAdjoint | None
    stops: int


def check(solver: Any, dt: Any, noisy: bool) -> None:
    """Raise unless the solver suits the problem."""
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(
            f"solver must be a diffrax solver, such as diffrax.Tsit5(), but got {solver!r}."
        )
    name = type(solver).__name__
    if not noisy:
        if dt is None and not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(f"{name} has no error estimate, so it needs a step dt=.")
    elif not isinstance(solver, diffrax.AbstractItoSolver | diffrax.AbstractStratonovichSolver):
        raise TypeError(f"With noise, solver must be one for SDEs, such as Heun, but got {name}.")
    elif isinstance(solver, diffrax.SEA | diffrax.SRA1 | diffrax.ShARK):
        raise TypeError(f"{name} is for additive noise alone. Use GeneralShARK or SPaRK.")


def solve(
    problem: Problem, noise: Fluctuations | None, choice: Choice, dt: Time | None, valid: Array
) -> tuple[Float[Array, "time n"], Status]:
    """The states at the problem's times. Between its stops, and for noise its outputs, in turn."""
    # lineax raises for a whole batch when it differentiates a solve in which one member is NaN.
    field, y0 = jax.tree.map(
        lambda x: jnp.where(valid, x, jnp.ones_like(x)), (problem.field, problem.y0)
    )
    events = problem.control.events
    ts = problem.ts
    if events.next_stop is None and noise is None:
        term = diffrax.ODETerm(lambda t, y, field: field(jnp.asarray(t, y.dtype), y))
        return _solved(problem, choice, dt, term, field, y0, ts)

    def interval(carry: tuple[State, Status], ends: Array) -> tuple[tuple[State, Status], State]:
        y, status = carry
        a, b = jax.lax.stop_gradient(ends)
        inset = jnp.minimum(2 * jnp.maximum(events.margin(a), events.margin(b)), (b - a) / 2)
        terms = _terms(problem, noise, choice.solver, dt, a + inset, b - inset)
        going = status.matches("ok")
        ys, ending = _solved(problem, choice, dt, terms, field, y, jnp.where(going, ends, a))
        y = jnp.where(going, ys[-1], jnp.nan)
        if events.kick is not None:
            kicked = events.kick(a + events.margin(a), b + events.margin(b), y)
            y = jnp.where(events.stop_after(a) <= b + events.margin(b), kicked, y)
        return (y, Status.first((going, ending), otherwise=status)), y

    times = jnp.concatenate([ts, _stops(events, ts, choice.stops)])
    order = jnp.argsort(times, stable=True)
    ends = jnp.c_[times[order][:-1], times[order][1:]]
    (_, status), ys = jax.lax.scan(interval, (y0, Status.of("ok")), ends)
    ys = jnp.concatenate([y0[None], ys])[jnp.argsort(order)[: len(ts)]]
    return jnp.where(problem.control.nonnegative & (ys < 0), 0, ys), status


def _stops(events: Events, ts: Array, count: int) -> Array:
    def following(t: Time, _: None) -> tuple[Time, Time]:
        stop = jnp.minimum(events.stop_after(t), last)
        return stop, stop

    first, last = jax.lax.stop_gradient((ts[0], ts[-1]))
    return jax.lax.scan(following, first, length=count)[1]


def _terms(
    problem: Problem, noise: Fluctuations | None, solver: Any, dt: Any, first: Time, last: Time
) -> diffrax.AbstractTerm:
    """With noise, a density that has strayed below zero counts as zero (Lord et al. 2010)."""
    clipped = noise is not None and problem.control.nonnegative

    def seen(y: State) -> State:
        return jnp.where(y < 0, 0, y) if clipped else y

    def drift(t: Any, y: State, field: Staged) -> State:
        t = jnp.asarray(t, y.dtype)
        change = field(t + jax.lax.stop_gradient(jnp.clip(t, first, last) - t), seen(y))
        if noise is None or isinstance(solver, diffrax.AbstractItoSolver):
            return change
        # What makes Stratonovich's integral equal Ito's.
        variances = jax.jvp(lambda y: sum(x**2 for x in strengths(y)), (y,), (jnp.ones_like(y),))
        return change - variances[1] / 4

    def strengths(y: State) -> tuple[State, State]:
        given: Any = noise
        shared, own, added = (
            0 * y if x is None else x
            for x in (given.environmental, given.demographic, given.additive)
        )
        return shared * seen(y) + added, own * root(y)

    if noise is None:
        return diffrax.ODETerm(drift)

    def diffusion(t: Any, y: State, field: Staged) -> Array:
        shared, own = strengths(y)
        factor = jax.vmap(noise.correlated, 1, 1)(jnp.eye(len(y)))
        return jnp.c_[shared[:, None] * factor, jnp.diag(own)]

    ts = jax.lax.stop_gradient(problem.ts)
    path = diffrax.VirtualBrownianTree(
        ts[0],
        jnp.maximum(ts[-1], ts[0] + dt),
        dt / 4,
        jax.ShapeDtypeStruct((2 * len(problem.y0),), ts.dtype),
        jax.random.wrap_key_data(noise.key),
        diffrax.SpaceTimeLevyArea
        if hasattr(solver, "minimal_levy_area")
        else diffrax.BrownianIncrement,
    )
    return diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, path))


def _atol(control: Control, choice: Choice, y0: State) -> Array:
    """diffrax cannot raise it on the way, so it is coarse wherever that may be needed."""
    iterates = isinstance(choice.solver, diffrax.AbstractImplicitSolver)
    if iterates or isinstance(choice.adjoint, diffrax.BacksolveAdjoint) or not control.nonnegative:
        return control.coarse_atol
    return jnp.where(y0 > 0, control.atol, control.coarse_atol)


def _solved(
    problem: Problem, choice: Choice, dt: Any, terms: Any, field: Staged, y0: State, ts: Array
) -> tuple[Float[Array, "time n"], Status]:
    control = problem.control
    steps = diffrax.ConstantStepSize()
    if dt is None:
        shortest = jnp.maximum(control.smallest_step, jnp.finfo(y0.dtype).tiny)
        steps = diffrax.PIDController(
            control.rtol,
            _atol(control, choice, y0),
            dtmin=shortest,
            dtmax=jnp.maximum(control.largest_step, shortest),
            force_dtmin=False,
        )
    solution = diffrax.diffeqsolve(
        terms,
        choice.solver,
        ts[0],
        ts[-1],
        dt,
        y0,
        field,
        saveat=diffrax.SaveAt(ts=ts),
        stepsize_controller=steps,
        adjoint=choice.adjoint or diffrax.RecursiveCheckpointAdjoint(),
        max_steps=control.max_steps,
        throw=False,
    )
    ys: Any = solution.ys
    reached: Bool[Array, "time 1"] = jnp.isfinite(ys).all(axis=1, keepdims=True)
    status = Status.first(
        (solution.result == diffrax.RESULTS.max_steps_reached, "max_steps"),
        (solution.result == diffrax.RESULTS.dt_min_reached, "stalled"),
        ((solution.result == diffrax.RESULTS.successful) & reached.all(), "ok"),
        otherwise="solver_failed",
    )
    return jnp.where(reached, ys, jnp.nan), status
