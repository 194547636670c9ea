"""Single and multiple shooting, as least-squares problems on NumPy."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmeta.inference.stretches import Runs, Simulator
from jaxmeta.inference.unknowns import Transform
from jaxmeta.numerics.progress import Stopwatch
from jaxmeta.numerics.tolerances import stepping as limits

Vector = Float[np.ndarray, " unknown"]
Columns = Float[np.ndarray, " column"]


class Misfits(NamedTuple):
    """Predictions less data, and the gaps between stretches, each with its slopes."""

    errors: Float[np.ndarray, "observation column"]
    error_slopes: Float[np.ndarray, "observation column unknown"]
    gaps: Float[np.ndarray, " gap"]
    gap_slopes: Float[np.ndarray, "gap unknown"]


class Shooting(NamedTuple):
    """The unknowns x are the parameters and then the starts, all transformed.

    If the stretches are `chained`, each replicate has one start. Otherwise each stretch has.
    """

    simulator: Simulator
    states: Transform
    logarithmic: bool
    chained: bool
    rtol: float

    def parts(self, x: Vector) -> tuple[Vector, Float[np.ndarray, "start n"]]:
        count = len(self.simulator.unknowns.start)
        return x[:count], x[count:].reshape(-1, self.states.unit.size)

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Observed values on the scale on which errors are normal."""
        return np.log(values) if self.logarithmic else values

    def misfits(self, x: Vector) -> Misfits:
        """Where the model failed, they are NaN and their slopes are zero."""
        with np.errstate(all="ignore"):
            return self._misfits(x)

    def _misfits(self, x: Vector) -> Misfits:
        stretches = self.simulator.stretches
        parameters, starts = self.parts(x)
        owners = np.cumsum(~stretches.resumes) - 1 if self.chained else np.arange(len(starts))
        values = self.simulator.unknowns.values(parameters)
        runs = self.simulator(values, self.states(starts)[owners], self.chained, self.rtol)
        places = self.parts(np.arange(len(x)))[1][owners]
        inputs = self._input_slopes(x, runs, places)

        errors = self.scaled(runs.seen) - self.scaled(stretches.values)
        slopes = runs.seen_slopes @ inputs[:, None]
        if self.logarithmic:
            slopes /= runs.seen[..., None]
        errors, slopes = _where_wanted(~np.isnan(stretches.values), errors, slopes)

        before = np.flatnonzero(stretches.joined & (not self.chained))
        ends = self.states.inverse(runs.ys[before, -1])
        gaps = (ends - x[places[before + 1]]).ravel()
        gap_slopes = (runs.end_slopes[before] @ inputs[before]) / self.states.slope(ends)[..., None]
        gap_slopes = gap_slopes.reshape(len(gaps), len(x))
        gap_slopes[np.arange(len(gaps)), places[before + 1].ravel()] -= 1
        columns = errors.shape[-1]
        return Misfits(
            errors.reshape(-1, columns),
            slopes.reshape(-1, columns, len(x)),
            *_where_wanted(np.ones(len(gaps), bool), gaps, gap_slopes),
        )

    def _input_slopes(
        self, x: Vector, runs: Runs, places: np.ndarray
    ) -> Float[np.ndarray, "stretch own unknown"]:
        """Those of each stretch's parameters and first state. `places` locates its start in x."""
        parameters, _ = self.parts(x)
        count = len(parameters)
        states = count + np.arange(places.shape[1])
        slopes = np.zeros((len(places), count + len(states), len(x)))
        slopes[:, :count, :count] = np.diag(self.simulator.unknowns.slopes(parameters))
        for i, resumes in enumerate(self.simulator.stretches.resumes):
            if resumes and self.chained:
                slopes[i, count:] = runs.end_slopes[i - 1] @ slopes[i - 1]
            else:
                slopes[i, states, places[i]] = self.states.slope(x[places[i]])
        return slopes

    def descend(
        self,
        start: Vector,
        free: Bool[np.ndarray, " unknown"],
        sigma: Columns,
        stopwatch: Stopwatch,
        tension: float = 0.0,
    ) -> Vector:
        """SciPy's trust-region Gauss-Newton method, in the `free` unknowns.

        `tension` weighs the gaps between stretches.
        """
        from scipy.optimize import least_squares

        def moved(move: Vector) -> Vector:
            x = start.copy()
            x[free] += move
            return x

        @functools.lru_cache(maxsize=1)
        def linearised(move: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
            stopwatch.tick()
            found = self.misfits(moved(np.array(move)))
            residuals = np.r_[(found.errors / sigma).ravel(), tension * found.gaps]
            slopes = (found.error_slopes / sigma[:, None]).reshape(-1, len(start))
            failure = limits.FAILURE_COST * (1 + 1 / sigma.min())
            residuals = np.where(np.isfinite(residuals), residuals, failure)
            return residuals, np.r_[slopes, tension * found.gap_slopes][:, free]

        if not free.any():
            return start
        tolerance = limits.FIT_NOISE * self.rtol
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda move: linearised(tuple(move))[0],
                np.zeros(free.sum()),
                lambda move: linearised(tuple(move))[1],  # pyright: ignore[reportArgumentType]
                ftol=tolerance / limits.COST_MARGIN,
                xtol=tolerance,
                max_nfev=limits.DESCENT_STEPS,
            )
        return moved(found.x)


def _where_wanted(
    wanted: np.ndarray, values: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Zero for what is not wanted. What is wanted but was not found is NaN, with no slope."""
    found = wanted & np.isfinite(values) & np.isfinite(slopes).all(axis=-1)
    values = np.where(found, values, np.where(wanted, np.nan, 0))
    return values, np.where(found[..., None], slopes, 0)
