"""Series cut into stretches that each have a start of their own, as a least-squares problem."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optimistix as optx
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis.disturbances.course import Course
from jaxmeta.analysis.disturbances.pulse import Pulses
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.simulate import run
from jaxmeta.inference.observations import Series
from jaxmeta.inference.unknowns import Transform, Unknowns
from jaxmeta.models.base.model import Model
from jaxmeta.numerics import linear

Vector = Float[Array, " unknown"]
Columns = Float[Array, " column"]
# What a prediction that failed costs, in standard deviations.
_FAILURE = 1e4


class Stretches(eqx.Module):
    """`joined` marks a stretch that the next continues. Padding has the last time, and no data."""

    ts: Float[Array, "stretch time"]
    values: Float[Array, "stretch time column"]
    joined: Bool[Array, " stretch"]

    @classmethod
    def of(cls, replicates: list[Series], gaps: int) -> "Stretches":
        """With this many gaps between times in each."""
        ts, values, joined = [], [], []
        for series in replicates:
            for first in range(0, (last := len(series.ts) - 1), gaps):
                index, more = first + np.arange(gaps + 1), first + gaps < last
                own = index <= (first + gaps - 1 if more else last)
                ts.append(series.ts[np.minimum(index, last)])
                values.append(
                    np.where(own[:, None], series.values[np.minimum(index, last)], np.nan)
                )
                joined.append(more)
        return cls(
            jnp.asarray(np.array(ts), float),
            jnp.asarray(np.array(values), float),
            jnp.asarray(joined),
        )

    @property
    def firsts(self) -> np.ndarray:
        """The stretches with which replicates begin."""
        return np.flatnonzero(~np.roll(self.joined, 1))


class Shooting(eqx.Module):
    """The unknowns x are the parameters, then each stretch's start, all transformed."""

    model: Model
    unknowns: Unknowns
    states: Transform
    observe: Callable[[Any, Array], Any]
    stretches: Stretches
    rtol: Array
    logarithmic: bool = eqx.field(static=True)
    pulses: Pulses | None = None

    def parts(self, x: Any) -> tuple[Any, Any]:
        count = len(self.unknowns.start)
        return x[:count], x[count:].reshape(len(self.stretches.ts), -1)

    def scaled(self, values: Any) -> Array:
        """Observed values on the scale on which errors are normal."""
        return jnp.log(values) if self.logarithmic else jnp.asarray(values)

    def states_from(
        self,
        model: Model,
        ts: Array,
        y0: Array,
        rtol: Any,
        atol: Any,
        max_steps: int,
        resumes: Any = None,
    ) -> Float[Array, "time *state"]:
        """A trajectory. If it `resumes` another, the pulses at its first time have acted."""
        course = Course(model, y0.shape, self.pulses, resumes=resumes)
        max_steps += 0 if self.pulses is None else 100 * len(self.pulses.choices)
        return run(course, ts, y0, jnp.asarray(rtol), jnp.asarray(atol), None, None, max_steps).ys

    def _run(self, own: Vector, ts: Array, resumes: Array) -> Array:
        """One stretch's predictions and its end, from the parameters and its start."""
        count = len(self.unknowns.start)
        model, shape = (
            self.unknowns.apply(self.model, own[:count]),
            inputs.default_start(self.model).shape,
        )
        y0, size = self.states(own[count:]).reshape(shape), self.states.unit.min()
        atol = self.rtol * size * (1e-6 if self.states.kind == "positive" else 1e-2)
        ys = self.states_from(model, ts, y0, self.rtol, atol, 5000 + 100 * len(ts), resumes)
        seen = jax.vmap(lambda y: jnp.asarray(self.observe(model, y)).ravel())(ys)
        return jnp.r_[self.scaled(seen).ravel(), self.states.inverse(ys[-1].ravel())]

    def misfits(self, x: Vector) -> tuple[Float[Array, "stretch time column"], Array]:
        """Predictions less data, and the gaps between stretches. They have first derivatives."""
        (parameters, starts), stretches = self.parts(x), self.stretches
        own = jnp.c_[jnp.tile(parameters, (len(starts), 1)), starts]
        # Stretch by stretch, the Jacobian takes only the directions that each depends on.
        fixed = jax.lax.stop_gradient(own)
        both = jax.jacfwd(lambda *given: (self._run(*given),) * 2, has_aux=True)
        slopes, values = jax.vmap(both)(fixed, stretches.ts, jnp.roll(stretches.joined, 1))
        values = jnp.where(jnp.isfinite(slopes).all(axis=2), values, jnp.nan)
        values += jnp.einsum("kij,kj->ki", linear.finite(slopes), own - fixed)
        seen, ends = jnp.split(values, [stretches.values[0].size], axis=1)
        errors = seen.reshape(stretches.values.shape) - self.scaled(stretches.values)
        gaps = jnp.where(stretches.joined[:, None], ends - jnp.roll(starts, -1, axis=0), 0)
        return jnp.where(jnp.isnan(stretches.values), 0, errors), gaps

    def residuals(self, x: Vector, sigma: Columns, stiffness: Any) -> Vector:
        errors, gaps = self.misfits(x)
        scaled = jnp.r_[(errors * (1 / sigma)).ravel(), stiffness * gaps.ravel()]
        return jnp.where(jnp.isfinite(scaled), scaled, _FAILURE * (1 + 1 / sigma.min()))


@eqx.filter_jit
def descend(
    problem: Shooting,
    starts: Float[Array, "start unknown"],
    free: Bool[Array, " unknown"],
    sigmas: Float[Array, "start column"],
    stiffness: Array,
    tolerance: Array,
) -> Float[Array, "start unknown"]:
    """Levenberg and Marquardt's method from each start, in the `free` unknowns."""

    def one(start: Vector, sigma: Columns) -> Vector:
        def residuals(move: Vector, _: None) -> Vector:
            return problem.residuals(start + jnp.where(free, move, 0), sigma, stiffness)

        solver = optx.LevenbergMarquardt(tolerance, tolerance)  # pyright: ignore[reportArgumentType]
        move = optx.least_squares(residuals, solver, 0 * start, max_steps=60, throw=False).value
        return start + jnp.where(free & jnp.isfinite(move).all(), move, 0)

    # One after the other, none waits for the slowest; a GPU takes them all at once.
    batch = None if jax.default_backend() == "cpu" else len(starts)
    return jax.lax.map(lambda given: one(*given), (starts, sigmas), batch_size=batch)


@eqx.filter_jit
def linearised(problem: Shooting, x: Vector) -> tuple[Array, Array]:
    """The errors, by (observation, column), and their derivatives by the unknowns."""

    def errors(x: Vector) -> tuple[Array, Array]:
        flat = problem.misfits(x)[0].reshape(-1, problem.stretches.values.shape[-1])
        return flat, flat

    return jax.jacfwd(errors, has_aux=True)(x)[::-1]
