"""A model's motion: where a state goes in a given time, and what becomes of small changes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxmeta.analysis.disturbances.generations import refuse_solver_options
from jaxmeta.analysis.disturbances.pulse import Pulse
from jaxmeta.analysis.disturbances.scenario import Scenario
from jaxmeta.analysis.disturbances.snapshot import Snapshot
from jaxmeta.analysis.long_run.periodic import forced_admission, period_of, repeating
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.simulate import as_it_is_now, scenario_of
from jaxmeta.analysis.steady.admission import Credentials, admission
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector, with_value
from jaxmeta.numerics import checks, linear
from jaxmeta.numerics.backend import (
    Scalar,
    Vector,
    on_device,
    pytree,
    stop_gradient,
    xp,
)
from jaxmeta.numerics.ode.integrate import integrate, integrate_with_tangents
from jaxmeta.numerics.ode.problem import Problem, Solution, Times
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.system.building import dense_system
from jaxmeta.system.conservation import Changes, Conservation
from jaxmeta.system.field import Calibration, Scaling
from jaxmeta.system.system import System

Directions = Float[Array, "direction n"]


@pytree
class Motion:
    """The `scenario` steps through time, and the `system` knows the sizes, totals and equilibria.

    `period` is that with which all forcing repeats, or None if there is none. `atol` is the user's,
    relative to the sizes. Most methods need the motion to be `calibrated` first.
    """

    scenario: Scenario
    system: System
    period: Scalar | None
    atol: Scalar | None

    def at(self, value: Scalar) -> Self:
        """With its selected parameter at this value."""
        model = self.scenario.model
        assert isinstance(model, Snapshot)
        scenario = dataclasses.replace(self.scenario, model=model.at(value))
        return dataclasses.replace(self, scenario=scenario, system=self.system.holding(value))

    def calibrated(self) -> Self:
        zero = xp.zeros(())
        if self.period is None:
            return dataclasses.replace(self, system=self.system.calibrated(zero))
        sizes = self.system.initial_sizes(zero)
        totals = self.system.totals_in(self._changes(sizes))
        return self.with_calibration(Calibration(Scaling(sizes, 1 / self.period), totals))

    def with_calibration(self, calibration: Calibration) -> Self:
        return dataclasses.replace(self, system=self.system.with_calibration(calibration))

    def differentiable(self) -> Self:
        """With totals whose weights have their derivatives."""
        system = self.system
        if self.period is None or (totals := system.conservation) is None:
            return dataclasses.replace(self, system=system.differentiable(xp.zeros(())))
        projector = linear.following_null_space(totals.projector, self._changes(system.sizes))
        system = system.with_conservation(Conservation(totals.count, projector))
        return dataclasses.replace(self, system=system)

    def _changes(self, sizes: Vector) -> Changes:
        assert self.period is not None
        origin = stop_gradient(self.system.origin(xp.zeros(())))
        return _forced_changes(self.scenario, self.period, origin, sizes)

    def admission(self, credentials: Credentials) -> Status:
        """Whether the search may begin, and if not, why."""
        system = self.system
        p = xp.zeros(())
        if self.period is None:
            return admission(system, credentials, p[None])
        start = system.origin(p)
        probe = system.probes(p, system.magnitudes(start))[0]
        return forced_admission(self.scenario, self.period, start, probe)

    def origin(self) -> Vector:
        """The state at time zero, after any pulse."""
        start = self.system.origin(xp.zeros(()))
        return start if self.scenario.pulses is None else _begun(self.scenario, start)

    def excess(self, y: Vector) -> Vector:
        """The part of `y` by which its totals differ from those of the start."""
        if (totals := self.system.conservation) is None:
            return xp.zeros_like(y)
        return self.system.projected(totals.projector, y - self.system.origin(xp.zeros(())))

    def disturbance(self, scale: Vector) -> Vector:
        """A change of about this scale that keeps the totals, and is special in no other way."""
        change = scale * xp.asarray(irregular(len(scale)), float)
        return change - self.system.totals() @ change

    def velocity(self, y: Vector) -> Vector:
        return self.system.field(y, xp.zeros(()))

    def states(self, y: Vector, ts: Times, rtol: ArrayLike) -> Solution:
        """The trajectory from `y` at ts[0]. If no time passes, it costs nothing."""
        return _states(self.scenario, self._settings(rtol), y, ts)

    def after(self, y: Vector, time: Scalar, rtol: ArrayLike) -> Vector:
        return self.states(y, xp.stack([0 * time, time]), rtol).ys[-1]

    def carried(
        self, y: Vector, changes: Directions, time: Scalar, rtol: ArrayLike
    ) -> tuple[Vector, Directions]:
        """Where `y` is after this time, and what has become of small changes to it."""
        ts = xp.stack([0 * time, time])
        solution, slopes = _with_tangents(self.scenario, self._settings(rtol), y, ts, changes)
        return solution.ys[-1], slopes[-1]

    def _settings(self, rtol: ArrayLike) -> tuple[Scalar, Vector | None, Scalar | None]:
        atol = None if self.atol is None else self.atol * self.system.sizes
        return xp.asarray(rtol, float), atol, self.period


def motion_of(
    model: Model,
    y0: Any,
    period: Any = None,
    pulses: Sequence[Pulse] = (),
    atol: Any = None,
    parameter: Selector | None = None,
) -> Motion:
    """With `attractor`'s arguments checked. If a `parameter` is selected, `at` gives its value."""
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    scenario = scenario_of(model, pulses)
    if scenario.discrete:
        refuse_solver_options(atol=atol)
    if atol is not None:
        atol = checks.as_scalar("atol", atol, checks.POSITIVE)
    period = period_of(scenario, period)
    start = inputs.default_start if y0 is None else y0
    if parameter is None:
        return Motion(
            repeating(as_it_is_now(scenario), period),
            dense_system(model, start=start),
            period,
            atol,
        )

    def vary(model: Model, value: Scalar) -> Model:
        return with_value(model, parameter, value)

    value = jax.ShapeDtypeStruct((), jnp.result_type(float))
    snapshot = Snapshot.of(scenario.model, scenario.shape, vary=vary, unknowns=(value,))  # pyright: ignore[reportArgumentType]
    # A motion leaves the system's first parameter idle, and holds the second.
    system = dense_system(model, [lambda model, _: model, parameter], start)
    return Motion(dataclasses.replace(scenario, model=snapshot), system, period, atol)


@eqx.filter_jit
def _problem(scenario: Scenario, settings: tuple, y: Vector, ts: Times) -> Problem:
    rtol, atol, period = settings
    return scenario.problem(ts, y, rtol, atol, limits.MOST_STEPS, period=period)


@on_device
def _states(scenario: Scenario, settings: tuple, y: Vector, ts: Times) -> Solution:
    return integrate(_problem(scenario, settings, y, ts))


@on_device
def _with_tangents(
    scenario: Scenario, settings: tuple, y: Vector, ts: Times, changes: Directions
) -> tuple[Solution, Float[Array, "time direction n"]]:
    return integrate_with_tangents(_problem(scenario, settings, y, ts), changes)


@on_device
@eqx.filter_jit
def _begun(scenario: Scenario, y: Vector) -> Vector:
    return scenario.begun(jnp.zeros(()), y)


@on_device
@eqx.filter_jit
def _forced_changes(scenario: Scenario, period: Scalar, origin: Vector, sizes: Vector) -> Changes:
    """What the field at many times, and each pulse, do to many states."""
    times = jax.lax.stop_gradient(scenario.sample_times(0 * period, period))
    times = jnp.resize(times, (max(len(times), 2 * len(sizes)),))
    shares = 0.55 + 0.45 * irregular(len(times) * len(sizes)).reshape(len(times), -1)
    ys = origin + sizes * shares.astype(sizes.dtype)
    if scenario.discrete:
        changes = [jax.vmap(scenario.field())(jnp.floor(times), ys) - ys]
    else:
        changes = [jax.vmap(scenario.field())(times, ys) * period]
    if scenario.pulses is not None:
        changes += [jax.vmap(effect)(ys) - ys for effect in scenario.pulses.effects]
    return (jnp.concatenate(changes) / sizes).T
