"""The attractor of a periodically forced model, from its states at the start of each period."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxmeta.analysis.disturbances.course import Course
from jaxmeta.analysis.long_run.measures import SAMPLES_PER_LOOP, Attractor, Flag, Found, is_resolved
from jaxmeta.analysis.old_steady.family import Family, Scalar
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.models.base.model import state_axes
from jaxmeta.numerics import checks, linear, spectrum
from jaxmeta.numerics.isolation import frozen, stop_gradient_unless, without_derivative
from jaxmeta.numerics.newton import Newton, Vector, implicit
from jaxmeta.numerics.ode.events import margin
from jaxmeta.numerics.ode.integrate import integrate
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.shooting import attracts, fine_tolerance, mean_growth, nudged
from jaxmeta.numerics.tolerances.stepping import FEW_STATES

# The most periods of the forcing that a cycle may last.
_LONGEST = 8


def period_of(course: Course, period: Any) -> Scalar | None:
    """The period that was given, or else the longest that is stated; None if nothing is forced."""
    pulses, stated = course.pulses, [x.period for x in course.model.forcings.values()]
    if pulses is not None:
        stated += pulses.stated_periods()
    if period is not None:
        period = checks.as_scalar("period", period, checks.POSITIVE)
        return period if pulses is not None or course.field().reads(0) else None
    if pulses is not None and not all(pulses.repeats):
        raise ValueError(
            "A pulse must repeat to shape an attractor. Give it, or attractor, a period=."
        )
    stated = [x for x in stated if x is not None]
    return jnp.stack(stated).max() if stated else None


class _Map(eqx.Module):
    """The flow over whole periods, with conserved totals pinned to the origin's."""

    course: Course
    period: Scalar
    origin: Vector
    scale: Vector
    atol: Vector

    def states(self, y: Vector, ts: Array, rtol: float) -> Float[Array, "time n"]:
        problem = self.course.problem(
            ts, y, rtol, self.atol, 10**6, period=self.period, switches=len(y) > FEW_STATES
        )
        return integrate(problem).ys

    def after(self, y: Vector, turns: Any, rtol: float) -> Vector:
        return self.states(y, self.period * jnp.array([0, turns]), rtol)[1]

    def totals(self) -> Float[Array, "n n"]:
        """The projector on what neither the field at any time nor a pulse changes."""
        n, field = len(self.origin), self.course.field()
        times = jax.lax.stop_gradient(self.course.sample_times(0 * self.period, self.period))
        times = jnp.resize(times, (max(len(times), 2 * n),))
        patterns = np.random.default_rng(0).uniform(0.1, 1, (len(times), n))
        ys = jax.lax.stop_gradient(self.origin) + self.scale * patterns.astype(self.scale.dtype)
        changes = [jax.vmap(field)(times, ys) * self.period]
        if self.course.pulses is not None:
            changes += [jax.vmap(effect)(ys) - ys for effect in self.course.pulses.effects]
        directions = (jnp.concatenate(changes) / self.scale).T
        projector = linear.null_projector(directions, linear.nullity(directions))
        return projector * self.scale[:, None] / self.scale

    def defect(self, y: Vector, turns: Any, totals: Array) -> Vector:
        return self.after(y, turns, fine_tolerance()) - y - totals @ (y - self.origin)


class _Search(NamedTuple):
    y: Vector
    periods: Scalar
    turns: Scalar
    multipliers: Complex[Array, " n"]
    solved: Int[Array, ""]
    lingers: Flag


def _window(flow: _Map, family: Family, totals: Array, state: _Search) -> _Search:
    """Run on, then solve for the cycle that the last periods come closest to.

    A cycle is solved for twice, since the first may be a shorter one that was run several times.
    """
    lead = jnp.where(state.solved > 0, 0, jnp.clip(state.periods, 8, 256))
    ts = flow.period * jnp.append(0, lead + jnp.arange(_LONGEST + 1))
    ys = flow.states(state.y, ts, fine_tolerance() ** 0.8)[1:]
    y, scale = ys[-1], family.magnitudes(jnp.abs(ys).max(axis=0), flow.scale)
    misses = jnp.abs((ys[-2::-1] - y) / scale).max(axis=1)
    best = jnp.argmax(misses <= 2 * misses.min() + fine_tolerance() ** 0.55)
    near, turns = misses[best] < 0.03, best + 1.0

    def defect(y: Vector) -> Vector:
        return flow.defect(y, jnp.where(near, turns, 0), totals)

    newton = Newton(scale, 0.3, fine_tolerance() ** 0.8)
    root, converged = newton.run(defect, jnp.where(state.solved > 0, state.y, y), max_steps=12)
    root = jnp.abs(root) if family.nonnegative else root
    values = spectrum.eigenvalues(jax.jacfwd(defect)(root) * scale / scale[:, None]) + 1
    multipliers, closes = values[jnp.argsort(-jnp.abs(values))], near & converged
    stable = attracts(multipliers)

    trapped = closes & ~stable & (jnp.abs(root - y) <= 1e-5 * scale).all()
    y = jnp.where(closes & stable, root, jnp.where(trapped, nudged(y, scale, totals), y))
    return _Search(
        jnp.abs(y) if family.nonnegative else y,
        state.periods + lead + _LONGEST,
        turns,
        multipliers,
        jnp.where(closes & stable, state.solved + 1, 0),
        closes & (misses[best] < 1e-3),
    )


@eqx.filter_jit
def attractor(
    course: Course, y0: Array | None, period: Scalar, atol: Array, samples: int, patience: int
) -> Attractor:
    """`jm.attractor` for a model that repeats with this `period`."""
    model, given = course.model, eqx.filter((course, y0, period), eqx.is_array)
    start = inputs.default_start(model) if y0 is None else y0
    valid = course.is_valid(period * jnp.arange(2)) & inputs.is_state(model, start) & (period > 0)
    if (pulses := course.pulses) is not None:
        periods = jnp.where(np.array(pulses.repeats), pulses.periods, period)
        pulses = dataclasses.replace(
            pulses, times=pulses.times % periods, periods=periods, repeats=(True,) * len(periods)
        )
        course = dataclasses.replace(course, pulses=pulses)
    crowded = valid & course.is_crowded(period * jnp.arange(2), None)
    valid &= ~crowded
    family = jax.lax.stop_gradient(Family.of(model, None, y0, inputs.default_start))
    scale = family.magnitudes(start.ravel())
    origin = course.begun(0 * period, start.ravel())
    flow = _Map(course, period, origin, scale, jax.lax.stop_gradient(atol) * scale)
    fixed = frozen(flow)
    repeats, totals = _repeats(fixed), fixed.totals()

    def searching(state: _Search) -> Flag:
        going = (state.solved == 1) | ((state.solved == 0) & (state.periods < patience))
        return going & valid & repeats & jnp.isfinite(state.y).all()

    zero, none = jnp.zeros(()), jnp.zeros(len(scale), complex)
    end = _Search(fixed.origin, zero, zero, none, jnp.int32(0), jnp.array(False))
    end = jax.lax.while_loop(searching, lambda state: _window(fixed, family, totals, state), end)
    closes, failed = end.solved == 2, ~jnp.isfinite(end.y).all()
    wanders = valid & repeats & ~closes & ~failed & ~end.lingers
    scale = family.magnitudes(end.y, scale)
    exponent = linear.when(
        wanders, lambda: _lyapunov(fixed, end.y, scale, totals, wanders, patience // 2 + 10), zero
    )
    wanders &= exponent * period > -10 / patience

    flow, turns = stop_gradient_unless(flow, closes), jnp.where(closes, end.turns, 0)
    y = implicit((flow, turns), end.y, scale, build=_closing)
    span = flow.period * jnp.where(wanders, samples // SAMPLES_PER_LOOP, turns)
    even = course.pulses is None and not course.schedules(sudden=True)
    ts, apart = span * jnp.arange(1, samples + 1) / samples, jnp.array(True)
    if not even:
        ts, apart = _on_both_sides(flow.course, ts)
    ys = flow.states(y, jnp.append(0, ts), fine_tolerance())[1:]
    # A cycle's last sample is also its first.
    ts, ys = (
        jnp.roll(ts.at[-1].add(-span), 1),
        jnp.roll(ys, 1, axis=0).at[0].set(jnp.where(wanders, y, ys[-1])),
    )

    rests = closes & (jnp.ptp(ys, axis=0) <= 100 * fine_tolerance() * scale).all()
    cycles = closes & ~rests
    status = Status.first(
        (crowded, "crowded"),
        (~valid, "invalid"),
        (~repeats, "aperiodic"),
        (failed, "stalled"),
        (cycles & ~(apart & is_resolved(ys, flow.atol, model.nonnegative, even)), "unresolved"),
        (closes | wanders, "ok"),
        otherwise="unsettled",
    )
    kind = Kind.first(
        (rests, "equilibrium"), (cycles, "cycle"), (wanders, "irregular"), otherwise="none"
    )
    decay = jnp.log(jnp.abs(end.multipliers[0])) / (end.turns * fixed.period)
    lyapunov = without_derivative(jnp.where(closes, decay, exponent), jnp.array(False), given)
    ys = jnp.where(rests, y, ys).reshape(samples, *course.shape)
    found = Found(kind, span, lyapunov, end.multipliers, ts, ys, even)
    return found.measured(status, state_axes(model), given)


def _closing(_: Vector, given: tuple[_Map, Scalar]) -> Callable[[Vector, Any], Vector]:
    return lambda y, given: given[0].defect(y, given[1], given[0].totals())


def _repeats(flow: _Map) -> Flag:
    """Whether the vector field and the pulses are the same in other periods as in the first."""
    field, y = flow.course.field(), flow.origin + flow.scale / 5
    phases = flow.period * jnp.asarray((1 + irregular(64)) / 2, float)
    jumps = [x.jumps + flow.period / 997 for x in flow.course.model.forcings.values()]
    times = jnp.concatenate([phases + flow.period, phases + 100 * flow.period, *jumps])
    now, later = (jax.vmap(lambda t: field(t, y))(x) for x in (times % flow.period, times))
    same = jnp.abs(later - now) <= linear.epsilon() ** 0.4 * jnp.abs(now).max(axis=0)
    if flow.course.pulses is None:
        return same.all()
    ratios = flow.period / flow.course.pulses.periods
    return same.all() & (jnp.abs(ratios - ratios.round()) <= 10 * linear.epsilon() * ratios).all()


def _lyapunov(
    flow: _Map, y: Vector, scale: Vector, totals: Array, wanted: Flag, count: int
) -> Scalar:
    def carry(y: Vector, v: Vector) -> tuple[Vector, Vector]:
        return jax.jvp(lambda y: flow.after(y, 1.0 * wanted, fine_tolerance() ** 0.6), (y,), (v,))

    v = scale * irregular(len(y)).astype(y.dtype)
    return mean_growth(carry, y, v - totals @ v, scale, count) / flow.period


def _on_both_sides(course: Course, ts: Float[Array, " sample"]) -> tuple[Array, Flag]:
    """Even times, with the two around each jump moved up to it; and whether each jump had two."""
    sources = [*course.schedules(sudden=True), course.pulses]

    def next_jump(t: Scalar) -> Scalar:
        return jnp.stack([x.after(t) for x in sources if x is not None]).min()

    edges = jnp.r_[0, ts, ts[-1] + ts[0]] + ts[0] / 1e3
    jumps = jax.vmap(next_jump)(jax.lax.stop_gradient(edges[:-1]))
    inside = jumps <= edges[1:]
    just = 4 * margin(jax.lax.stop_gradient(jumps), 2 * jax.lax.stop_gradient(ts[-1]))
    moved = jnp.where(inside[:-1], jumps[:-1], jnp.where(inside[1:], (jumps - just)[1:], ts))
    crowded = (jax.vmap(next_jump)(jumps + just) <= edges[1:]).any() | (
        inside[:-1] & inside[1:]
    ).any()
    return moved, ~crowded
