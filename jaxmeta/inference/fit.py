"""Which parameters and initial states explain a time series best?"""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxmeta.analysis.disturbances.pulse import Pulse
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.simulate import check_steps, scenario_of
from jaxmeta.inference import observations
from jaxmeta.inference.fitted import Fit, summarised
from jaxmeta.inference.likelihood import Likelihood
from jaxmeta.inference.observations import Observations, Sums
from jaxmeta.inference.shooting import Shooting, Vector
from jaxmeta.inference.stretches import Simulator, Stretches
from jaxmeta.inference.unknowns import Transform, Unknowns
from jaxmeta.models.base.model import Model
from jaxmeta.numerics import checks
from jaxmeta.numerics.progress import Stopwatch
from jaxmeta.numerics.tolerances import stepping as limits


def fit(
    model: Model,
    data: Any,
    parameters: Any,
    y0: Any = None,
    *,
    observe: Any = None,
    pulses: Sequence[Pulse] = (),
    errors: str = "normal",
    sigma: Any = None,
    fit_y0: bool = True,
    signed: Sequence[str] = (),
    stretches: int = 20,
    restarts: int = 4,
    seed: int = 0,
) -> Fit:
    """Estimate the named `parameters` and each series' first state by maximum likelihood.

    `data` is a DataFrame indexed by time, a pair (ts, values), or a list of such replicates; NaN
    is a missing cell. `observe` says what each column shows: a compartment's total, a pair
    (compartment, patch) or an index, in a list or by column name; or it is a function (model, y).
    `errors` is "normal" or "lognormal", of a size `sigma` for each column that is estimated unless
    given. The model's own values are the first guess. A series is first cut into up to `stretches`.
    `pulses` act on every replicate, as they do in `simulate`.

    >>> decay = jm.ODE(lambda t, y, p: -p.rate * y, [1.0], rate=2)
    >>> found = jm.fit(decay, ([0, 1, 2, 4], [8.1, 3.9, 2.0, 0.5]), "rate", errors="lognormal")
    >>> print(f"{found.estimates['rate']:.3f} +- {found.standard_errors['rate']:.3f}")
    0.693 +- 0.007
    """
    if checks.is_traced((model, y0)):
        raise TypeError("fit cannot run under jit, grad or vmap. Differentiate simulate instead.")
    y0 = inputs.check_start(model, y0)
    scenario = scenario_of(model, pulses)
    checks.require_known("errors", errors, ("normal", "lognormal"))
    logarithmic = errors == "lognormal"
    stretches = checks.as_count("stretches", stretches)
    restarts = checks.as_count("restarts", restarts)
    seen = observations.gather(model, data, observe)
    check_steps(model, np.concatenate([series.ts for series in seen.replicates]))
    unknowns = Unknowns.of(model, parameters, signed)
    spread = _spread(seen, logarithmic)
    if sigma is not None:
        sigma = np.asarray(checks.as_floats("sigma", sigma, checks.POSITIVE)) * np.ones(len(spread))
    longest = max(len(series.ts) for series in seen.replicates) - 1
    cut = Stretches.of(seen.replicates, min(longest, max(2, math.ceil(longest / stretches))))
    first = np.ravel(inputs.default_start(model) if y0 is None else y0).astype(float)
    is_free = np.ones((len(cut.ts), len(first)), bool)
    is_free[cut.firsts] = fit_y0
    free = np.r_[np.ones(len(unknowns.start), bool), is_free.ravel()]
    free_when_whole = np.r_[free[: len(unknowns.start)], is_free[cut.firsts].ravel()]
    count = np.isfinite(cut.values).sum()
    if not 0 < free_when_whole.sum() <= count:
        raise ValueError(f"There are {free_when_whole.sum()} unknowns, and {count} observations.")

    simulator = Simulator(scenario, model, unknowns, seen.observe, cut)
    guesses, states = _guesses(simulator, seen, first, logarithmic)
    if y0 is not None or not fit_y0:
        guesses[cut.firsts] = first
    if states.kind == "positive":
        guesses = np.where(
            is_free, np.maximum(guesses, limits.SMALLEST_GUESS * states.unit), guesses
        )
    guesses = states.inverse(guesses)
    starts = np.tile(np.r_[unknowns.start, guesses.ravel()], (restarts, 1))
    starts[1:, : len(unknowns.start)] += np.random.default_rng(seed).normal(
        0, limits.RESTART_SPREAD, (restarts - 1, len(unknowns.start))
    )
    apart = Shooting(simulator, states, logarithmic, chained=False, rtol=limits.shooting_rtol())
    whole = apart._replace(chained=True, rtol=limits.fit_rtol())
    likelihood = Likelihood(whole, free_when_whole, spread, sigma)
    with Stopwatch("Fitting") as stopwatch:
        candidates = _joined(apart, free, starts, spread, stopwatch)
        # Where the model cannot keep the data's phase, stretches may lead it to worse than this.
        candidates.append(np.r_[unknowns.start, guesses[cut.firsts].ravel()])
        optima = [likelihood.maximise(x, stopwatch) for x in candidates]
    result = summarised(likelihood, min(optima, key=lambda x: x.deviance), seen)
    if result.unidentified:
        warnings.warn(
            f"The data cannot tell apart, or hardly constrain: {', '.join(result.unidentified)}. "
            "Fix some of them, or observe more of the system.",
            stacklevel=2,
        )
    return result


def _spread(seen: Observations, logarithmic: bool) -> np.ndarray:
    """How much each column varies, on the scale of its errors."""
    values = seen.stacked
    for name, column in zip(seen.columns, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"The column {name!r} has no observation. Leave it out of observe=.")
        if logarithmic and (bad := (column <= 0).sum()):
            raise ValueError(
                f"Log-normal errors need positive data, but the column {name!r} has {bad} values "
                'of zero or less. Mark them as missing with NaN, or use errors="normal".'
            )
    values = np.log(values) if logarithmic else values
    size = 1 if logarithmic else np.nanmax(np.abs(values), axis=0)
    spread = np.maximum(np.nanstd(values, axis=0), limits.SMALLEST_SPREAD * size)
    return np.where(spread > 0, spread, 1)


def _guesses(
    simulator: Simulator, seen: Observations, first: np.ndarray, logarithmic: bool
) -> tuple[np.ndarray, Transform]:
    """A start for each stretch: the model's typical state, brought into line with the data."""
    cut = simulator.stretches
    bounds = [*cut.firsts, len(cut.ts)]
    values = simulator.unknowns.values(simulator.unknowns.start)
    runs = simulator(values, np.tile(first, (len(cut.ts), 1)), True, limits.shooting_rtol())
    visited = runs.ys[: bounds[1], 1:].reshape(-1, len(first))
    typical = np.nanmedian(np.vstack([first, visited]), axis=0)
    present = np.abs(typical) > limits.SMALLEST_GUESS * np.abs(first)
    guesses = np.tile(np.where(present, typical, first), (len(cut.ts), 1))
    if isinstance(seen.observe, Sums):
        summed = np.asarray(seen.observe.weights) > 0
        for series, a, b in zip(seen.replicates, bounds, bounds[1:], strict=False):
            for marks, column in zip(summed, series.values.T, strict=True):
                if (known := np.isfinite(column)).any():
                    wanted = np.interp(cut.ts[a:b, 0], series.ts[known], column[known])
                    guesses[a:b, marks] = wanted[:, None] / marks.sum()
    sizes = np.abs(guesses).mean(axis=0)
    positive = simulator.model.nonnegative or (logarithmic and (guesses > 0).all())
    return guesses, Transform("positive" if positive else "real", np.where(sizes > 0, sizes, 1))


def _joined(
    problem: Shooting,
    free: np.ndarray,
    starts: np.ndarray,
    spread: np.ndarray,
    stopwatch: Stopwatch,
) -> list[Vector]:
    """The distinct parameters and first states that multiple shooting leads the starts to."""
    distinct: list[Vector] = []
    for x in starts:
        for tension in limits.TENSIONS:
            x = problem.descend(x, free, spread, stopwatch, tension)
        parameters, states = problem.parts(x)
        outcome = np.r_[parameters, states[problem.simulator.stretches.firsts].ravel()]
        if not any(np.allclose(outcome, other, 0, limits.SAME_OUTCOME) for other in distinct):
            distinct.append(outcome)
    return distinct
