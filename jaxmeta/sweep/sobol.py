"""Which parameters does a result depend on most, over whole ranges of them?"""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import Result
from jaxmeta.numerics import checks, memory
from jaxmeta.sweep.designs import distributions
from jaxmeta.sweep.driver import sweep
from jaxmeta.sweep.points import by_position, count_points

if TYPE_CHECKING:
    import xarray

# Each value is held as a quantile, a point, a coordinate and a slope, and once in passing.
_BYTES_PER_ENTRY = 5 * 8


def global_sensitivity(
    function: Callable[..., Any],
    ranges: Mapping[str, Any],
    samples: int = 1024,
    *,
    missing: float | None = None,
    derivatives: bool = True,
    confidence: float = 0.95,
    seed: int = 0,
) -> "xarray.Dataset":
    """Sobol indices and derivative-based measures of a number, or of a threshold's value.

    Each range is (low, high) or a frozen SciPy distribution, and goes to the function as an axis of
    `sweep` does. It takes `samples * (len(ranges) + 2)` evaluations. Those that give no number are
    counted by status in `failures`. They take the value `missing` if that is given; otherwise
    they are left out, with a warning, and the measures describe only the rest.

    >>> found = jm.global_sensitivity(lambda a, b: a + 2 * b, {"a": (0, 1), "b": (0, 1)})
    >>> print(found["first_order"].values.round(2))
    [0.2 0.8]
    """
    import xarray
    from scipy.stats import qmc

    laws = distributions(ranges)
    count = len(ranges)
    if checks.as_count("samples", samples, 8) & (samples - 1):
        raise ValueError(f"samples must be a power of 2, such as 1024, but got {samples}.")
    checks.as_scalar("confidence", confidence, checks.FRACTION)
    evaluations = samples * (count + 2)
    size = evaluations * (count + 1) * _BYTES_PER_ENTRY
    memory.require(f"{evaluations:,} evaluations of {samples:,} samples", size, "Lower samples.")
    count_points([evaluations])
    A, B = np.split(qmc.Sobol(2 * count, rng=seed).random(samples) + 2.0**-31, 2, axis=1)
    design = np.stack([A, B, *(np.where(np.arange(count) == i, B, A) for i in range(count))])
    points = np.stack([law.ppf(design[..., i]) for i, law in enumerate(laws)], axis=-1)

    data = sweep(
        _evaluator(function, list(ranges), derivatives), {"point": points.reshape(-1, count)}
    )
    values = data["number"].values.reshape(-1, samples)
    failed = ~np.isfinite(data["number"].values)
    failures = Counter(data["why"].values[failed])
    if missing is not None:
        values = np.where(np.isfinite(values), values, checks.as_number("missing", missing))
    complete = np.isfinite(values).all(axis=0)
    if not complete.all():
        reasons = "".join(f"\n  {number} x {why}" for why, number in failures.items())
        warnings.warn(
            f"{failed.sum()} of {failed.size} points gave no number, so only {complete.sum()} of "
            f"{samples} samples count and the indices are biased. Narrow the ranges, or say with "
            f"missing= what such a point is worth.{reasons}",
            stacklevel=2,
        )
    variables = _indices(values[:, complete], confidence, seed)
    if derivatives:
        slopes = data["slopes"].values.reshape(points.shape)[:2].reshape(-1, count)
        densities = np.stack(
            [_density(law, points[:2, :, i].ravel()) for i, law in enumerate(laws)], axis=1
        )
        variables |= _derivative_measures(values[:2].ravel(), slopes, densities)
    variables |= {
        "failures": ("reason", np.array(list(failures.values()), int)),
        "evaluations": failed.size,
        "samples_used": complete.sum(),
    }
    labels = {
        "parameter": list(ranges),
        "bound": ["low", "high"],
        "reason": np.array(list(failures), str),
    }
    return xarray.Dataset(variables, labels, {"confidence": confidence})


def _density(law: Any, x: np.ndarray) -> np.ndarray:
    """A discrete distribution has none, so slopes bound nothing for it."""
    return law.pdf(x) if hasattr(law, "pdf") else np.full(x.shape, np.nan)


def _evaluator(function: Callable[..., Any], names: list[str], derivatives: bool) -> Callable:
    call = by_position(function, names)

    def number(point: Array) -> tuple[Array, Status]:
        found = call(*point)
        value = getattr(found, "value", None) if isinstance(found, Result) else found
        if not isinstance(value, jax.Array) or value.size != 1:
            raise TypeError(
                f"The function must return one number or a threshold, but returned {found!r}."
            )
        status = found.status if isinstance(found, Result) else "ok"
        known = Status.first(otherwise=status)
        return value.astype(float).reshape(()), Status.first(
            (known != "ok", known), otherwise="undefined"
        )

    def evaluate(point: Array) -> dict[str, Any]:
        if not derivatives:
            return dict(zip(("number", "why"), number(point), strict=True))
        (value, why), slopes = jax.value_and_grad(number, has_aux=True)(point)
        return {"number": value, "why": why, "slopes": jnp.asarray(slopes)}

    return evaluate


def _indices(
    values: Float[np.ndarray, "matrix sample"], confidence: float, seed: int
) -> dict[str, Any]:
    """By SciPy's estimators of Saltelli et al. (2010), with percentile bootstrap intervals."""
    from scipy.stats import sobol_indices

    def estimate(values: np.ndarray) -> np.ndarray:
        count, size = len(values) - 2, values.shape[1]
        if size < 2 or not values[:2].var() > 0:
            return np.full((2, count), np.nan)
        # SciPy takes a power of 2 of samples, and some may have failed. Samples that equal the
        # mean add nothing to the sums whose ratios are the indices, so they fill the gap.
        filled = np.full((count + 2, 2 ** (size - 1).bit_length()), values[:2].mean())
        filled[:, :size] = values
        # SciPy 1.15 to 1.18 fail for one output of one parameter, so the output is given twice.
        A, B, *AB = np.stack([filled, filled], axis=1)
        found = sobol_indices(func={"f_A": A, "f_B": B, "f_AB": np.array(AB)}, n=A.shape[1])
        return np.reshape([found.first_order[0], found.total_order[0]], (2, count))

    rng = np.random.default_rng(seed)
    size = values.shape[1]
    # SciPy's own bootstrap takes no seed, and its memory grows with the square of the samples.
    draws = [estimate(values[:, rng.integers(max(size, 1), size=size)]) for _ in range(500)]
    intervals = np.quantile(draws, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)
    variables: dict[str, Any] = {}
    for i, (name, index) in enumerate(zip(("first_order", "total"), estimate(values), strict=True)):
        variables[name] = "parameter", index
        variables[f"{name}_interval"] = ("parameter", "bound"), intervals[:, i].T
    return variables


def _derivative_measures(
    values: np.ndarray, slopes: np.ndarray, densities: np.ndarray
) -> dict[str, Any]:
    """Means over the points with a derivative. The bound is Sobol and Kucherenko's (2009)."""
    used = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
    slopes = slopes[used]
    count = used.sum() or np.nan
    # By quantile, every parameter is uniform on the unit interval. A gap in the function voids it.
    squares = ((slopes / densities[used]) ** 2).sum(axis=0) / count
    bound = (
        squares / (np.pi**2 * values.var()) if used.all() and values.var() > 0 else np.nan * squares
    )
    return {
        "mean_derivative": ("parameter", slopes.sum(axis=0) / count),
        "mean_absolute_derivative": ("parameter", np.abs(slopes).sum(axis=0) / count),
        "mean_square_derivative": ("parameter", (slopes**2).sum(axis=0) / count),
        "total_upper_bound": ("parameter", bound),
        "derivatives_used": used.sum(),
    }
