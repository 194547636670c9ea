"""Series cut into stretches, and the compiled program of a fit, which runs the model on them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis import simulate
from jaxmeta.analysis.disturbances.scenario import Scenario
from jaxmeta.analysis.disturbances.snapshot import Snapshot
from jaxmeta.inference.observations import Series
from jaxmeta.inference.unknowns import Unknowns
from jaxmeta.models.base.model import Model
from jaxmeta.numerics.ode.problem import EITHER, EXPLICIT
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.fingerprint import snapshot
from jaxmeta.numerics.xla.staging import Staged, outside_any_trace


class Stretches(NamedTuple):
    """`joined` marks a stretch that the next continues. Padding has the last time, and no data."""

    ts: Float[np.ndarray, "stretch time"]
    values: Float[np.ndarray, "stretch time column"]
    joined: Bool[np.ndarray, " stretch"]

    @classmethod
    def of(cls, replicates: list[Series], gaps: int) -> "Stretches":
        """With this many gaps between times in each."""
        rows = []
        for series in replicates:
            last = len(series.ts) - 1
            for first in range(0, last, gaps):
                index = first + np.arange(gaps + 1)
                joined = first + gaps < last
                own = index <= (first + gaps - 1 if joined else last)
                index = np.minimum(index, last)
                values = np.where(own[:, None], series.values[index], np.nan)
                rows.append((series.ts[index], values, joined))
        return cls(*map(np.array, zip(*rows, strict=True)))

    @property
    def resumes(self) -> Bool[np.ndarray, " stretch"]:
        """Which continue the one before."""
        return np.roll(self.joined, 1)

    @property
    def firsts(self) -> np.ndarray:
        """The stretches with which replicates begin."""
        return np.flatnonzero(~self.resumes)


class Runs(NamedTuple):
    """Each stretch's run. Slopes are by the parameters, and then by that stretch's first state."""

    ys: Float[np.ndarray, "stretch time n"]
    seen: Float[np.ndarray, "stretch time column"]
    seen_slopes: Float[np.ndarray, "stretch time column own"]
    end_slopes: Float[np.ndarray, "stretch n own"]
    out_of_steps: Bool[np.ndarray, " stretch"]


@dataclasses.dataclass
class Simulator:
    """Runs take explicit steps until one runs out of them. Only then is the stiff code compiled."""

    scenario: Scenario
    model: Model
    unknowns: Unknowns
    observe: Callable[[Model, Array], Array]
    stretches: Stretches
    stiff: bool = False

    def __call__(self, values: np.ndarray, starts: np.ndarray, chained: bool, rtol: float) -> Runs:
        """If `chained`, a stretch that continues another starts from that one's end."""
        ts = self.stretches.ts
        pulses = 0 if self.scenario.pulses is None else len(self.scenario.pulses.choices)
        steps = limits.FIT_STEPS + limits.FIT_STEPS_PER_STOP * (ts.shape[1] + pulses)
        if not self.stiff:
            steps //= limits.EXPLICIT_SHARE
        methods = EITHER if self.stiff else EXPLICIT
        settings = simulate.Settings(ts, np.asarray(rtol), None, None, steps, methods)  # pyright: ignore[reportArgumentType]
        resumes = self.stretches.resumes
        with outside_any_trace():
            runs = _run(*self._programs, settings, values, starts, resumes, resumes & chained)
        runs = Runs(*(np.asarray(x) for x in runs))
        if self.stiff or not runs.out_of_steps.any():
            return runs
        self.stiff = True
        return self(values, starts, chained, rtol)

    @functools.cached_property
    def _programs(self) -> tuple[Scenario, Staged]:
        """The scenario and what is observed of it, as functions of the parameters' values."""
        dtype = jnp.result_type(float)
        values = jax.ShapeDtypeStruct(self.unknowns.start.shape, dtype)
        vary = self.unknowns.apply

        def observed(values: Array, y: Array) -> Array:
            return jnp.asarray(self.observe(vary(self.model, values), y), float).ravel()

        model = Snapshot.of(self.model, self.scenario.shape, vary=vary, unknowns=(values,))
        observe = snapshot(observed, values, jax.ShapeDtypeStruct(self.scenario.shape, dtype))
        return dataclasses.replace(self.scenario, model=model), observe

    def __getstate__(self) -> dict[str, object]:
        """Programs cannot be pickled, and are made again."""
        return {name: x for name, x in vars(self).items() if name != "_programs"}


@eqx.filter_jit
def _run(
    scenario: Scenario,
    observe: Staged,
    settings: simulate.Settings,
    values: Float[Array | np.ndarray, " parameter"],
    starts: Float[Array | np.ndarray, "stretch n"],
    resumes: Bool[Array | np.ndarray, " stretch"],
    chained: Bool[Array | np.ndarray, " stretch"],
) -> tuple[Array, ...]:
    model = scenario.model
    assert isinstance(model, Snapshot)

    def stretch(last_end: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        ts, start, resumes, chained = row

        def outcome(own: Array) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
            parameters, y0 = jnp.split(own, [len(values)])
            varied = dataclasses.replace(scenario, model=model.at(parameters), resumes=resumes)
            run = simulate.run(varied, settings._replace(ts=ts), y0.reshape(scenario.shape))
            seen = jax.vmap(functools.partial(observe, parameters))(run.ys)
            ys = run.ys.reshape(len(ts), -1)
            return (seen, ys[-1]), (ys, seen, run.status.matches("max_steps"))

        own = jnp.concatenate([values, jnp.where(chained, last_end, start)])
        slopes, (ys, seen, out_of_steps) = jax.jacfwd(outcome, has_aux=True)(own)
        return ys[-1], (ys, seen, *slopes, out_of_steps)

    rows = jax.tree.map(jnp.asarray, (settings.ts, starts, resumes, chained))
    return jax.lax.scan(stretch, jnp.asarray(starts[0]), rows)[1]
