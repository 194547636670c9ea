"""Which parameters and initial states explain a time series best?"""

import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxmeta.analysis.disturbances.pulse import Pulse
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.simulate import course_of, simulate
from jaxmeta.inference import observations, shooting
from jaxmeta.inference.fitted import Fit
from jaxmeta.inference.likelihood import Likelihood
from jaxmeta.inference.observations import Observations, Sums
from jaxmeta.inference.shooting import Shooting, Stretches
from jaxmeta.inference.unknowns import Transform, Unknowns
from jaxmeta.models.base.model import Model
from jaxmeta.numerics import checks, linear

# How hard the ends of stretches are pulled together, in turn.
_STIFFNESSES = (1.0, 6.0, 40.0)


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
    course = course_of(model, pulses)
    checks.require_known("errors", errors, ("normal", "lognormal"))
    stretches, restarts = (
        checks.as_count("stretches", stretches),
        checks.as_count("restarts", restarts),
    )
    seen, unknowns = (
        observations.gather(model, data, observe),
        Unknowns.of(model, parameters, signed),
    )
    spread = _spread(seen, errors == "lognormal")
    if sigma is not None:
        sigma = np.asarray(checks.as_floats("sigma", sigma, checks.POSITIVE)) * np.ones(len(spread))
    longest = max(len(series.ts) for series in seen.replicates) - 1
    cut, whole = (
        Stretches.of(seen.replicates, n)
        for n in (min(longest, max(2, -(-longest // stretches))), longest)
    )
    first = inputs.default_start(model) if y0 is None else y0
    guesses, states = _guesses(model, seen, cut, np.ravel(first), errors == "lognormal")
    if y0 is not None or not fit_y0:
        guesses[cut.firsts] = np.ravel(first)
    if fit_y0 and states.kind == "positive":
        guesses = np.maximum(guesses, 1e-3 * np.asarray(states.unit))

    def posed(stretches: Stretches, rtol: float) -> tuple[Shooting, np.ndarray]:
        free = np.ones((len(stretches.ts), first.size), bool)
        free[stretches.firsts] = fit_y0
        problem = Shooting(
            course.model,
            unknowns,
            states,
            seen.observe,
            stretches,
            jnp.asarray(rtol, float),
            errors == "lognormal",
            course.pulses,
        )
        return problem, np.r_[np.ones(len(unknowns.start), bool), free.ravel()]

    likelihood = Likelihood(*posed(whole, linear.epsilon() ** 0.5), spread, sigma)
    if not 0 < (wanted := likelihood.free.sum()) <= likelihood.counts.sum():
        raise ValueError(
            f"There are {wanted} unknowns, and {likelihood.counts.sum()} observations."
        )
    # A state that is known to be zero has no logarithm; the smallest number stands for it.
    logs = np.maximum(
        states.inverse(guesses),
        np.log(np.finfo(guesses.dtype).tiny) if states.kind == "positive" else -np.inf,
    )
    starts = np.tile(np.r_[unknowns.start, logs.ravel()], (restarts, 1))
    starts[1:, : len(unknowns.start)] += np.random.default_rng(seed).normal(
        0, 0.6, (restarts - 1, len(unknowns.start))
    )
    candidates = _joined(*posed(cut, linear.epsilon() ** 0.33), starts, spread)
    # Where the model cannot keep the data's phase, stretches may lead it to worse than its start.
    candidates.append(np.r_[unknowns.start, logs[cut.firsts].ravel()])
    best = min((likelihood.maximise(x) for x in candidates), key=lambda x: x.deviance)
    result = Fit._of(likelihood, best, seen)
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
    spread = np.maximum(
        np.nanstd(values, axis=0), (1 if logarithmic else np.nanmax(np.abs(values), axis=0)) / 100
    )
    return np.where(spread > 0, spread, 1)


def _guesses(
    model: Model, seen: Observations, cut: Stretches, first: np.ndarray, logarithmic: bool
) -> tuple[np.ndarray, Transform]:
    """A start for each stretch: the model's typical state, brought into line with the data."""
    run = simulate(
        model,
        seen.replicates[0].ts,
        first.reshape(inputs.default_start(model).shape),
        max_steps=20_000,
    )
    typical = np.nanmedian(np.asarray(run.ys).reshape(len(run.ts), -1), axis=0)
    guesses = np.tile(
        np.where(np.abs(typical) > np.abs(first) / 1e3, typical, first), (len(cut.ts), 1)
    )
    if isinstance(seen.observe, Sums):
        ends = [*cut.firsts, len(cut.ts)]
        for series, a, b in zip(seen.replicates, ends, ends[1:], strict=False):
            for marks, column in zip(
                np.asarray(seen.observe.weights) > 0, series.values.T, strict=True
            ):
                if (known := np.isfinite(column)).any():
                    wanted = np.interp(cut.ts[a:b, 0], series.ts[known], column[known])
                    guesses[a:b, marks] = wanted[:, None] / marks.sum()
    sizes = np.abs(guesses).mean(axis=0)
    positive = model.nonnegative or (logarithmic and (guesses > 0).all())
    states = Transform(
        "positive" if positive else "real", jnp.asarray(np.where(sizes > 0, sizes, 1), float)
    )
    return (np.maximum(guesses, 1e-3 * np.asarray(states.unit)) if positive else guesses), states


def _joined(
    problem: Shooting, free: np.ndarray, starts: np.ndarray, spread: np.ndarray
) -> list[np.ndarray]:
    """The distinct parameters and first states that multiple shooting leads the starts to."""
    xs, sigmas = jnp.asarray(starts, float), jnp.asarray(np.tile(spread, (len(starts), 1)), float)
    for stiffness in _STIFFNESSES:
        xs = shooting.descend(
            problem,
            xs,
            jnp.asarray(free),
            sigmas,
            jnp.asarray(stiffness, float),
            jnp.asarray(1e-3, float),
        )
    distinct: list[np.ndarray] = []
    for parameters, states in map(problem.parts, np.asarray(xs)):
        x = np.r_[parameters, states[problem.stretches.firsts].ravel()]
        if all(np.abs(x - other).max() > 0.02 for other in distinct):
            distinct.append(x)
    return distinct
