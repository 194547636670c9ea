"""The result of a fit: estimates, their uncertainty, and predictions."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.simulate import default_tolerances
from jaxmeta.inference.likelihood import Curvature, Likelihood, Optimum
from jaxmeta.inference.observations import Observations
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import checks

if TYPE_CHECKING:
    import pandas
    import xarray

# A standard error above this, in logarithms, leaves even the order of magnitude open.
_VAGUE = 2.0


@dataclasses.dataclass(frozen=True, repr=False)
class Fit:
    """The fitted `model`, with `estimates` and `standard_errors` by name.

    `y0` has a state for each replicate. `sigma` and `r_squared` are by column, on the scale of the
    errors. `unidentified` names what the data cannot tell apart or hardly constrain.
    """

    model: Model
    estimates: dict[str, np.ndarray]
    standard_errors: dict[str, np.ndarray]
    y0: Float[Array, "replicate *state"]
    sigma: dict[str, float]
    r_squared: dict[str, float]
    log_likelihood: float
    unidentified: tuple[str, ...]
    status: Status
    observations: Observations
    _likelihood: Likelihood
    _optimum: Optimum
    _curvature: Curvature

    @classmethod
    def _of(cls, likelihood: Likelihood, optimum: Optimum, seen: Observations) -> "Fit":
        problem, curvature = likelihood.problem, likelihood.curvature(optimum)
        unknowns, found = problem.unknowns, bool(np.isfinite(optimum.deviance))
        x, starts = problem.parts(optimum.x + (0 if found else np.nan))
        errors = np.where(curvature.hidden, np.inf, np.sqrt(np.diag(curvature.covariance)))[
            : len(x)
        ]
        values, slopes = map(
            np.asarray, jax.jvp(unknowns.values, (jnp.asarray(x),), (jnp.ones(len(x)),))
        )
        vague = [
            name for name, error in zip(unknowns.entries, errors, strict=True) if error > _VAGUE
        ]
        vague += ["the initial state"] * bool(curvature.hidden[len(x) :].any())
        scaled, sigma = (
            np.asarray(problem.scaled(seen.stacked)),
            optimum.sigma + (0 if found else np.nan),
        )
        constant = likelihood.counts.sum() * np.log(
            2 * np.pi
        ) + 2 * problem.logarithmic * np.nansum(scaled)
        squares = likelihood._replace(known=None).at(optimum.x).sigma ** 2 + 0 * sigma
        variances = np.nanvar(scaled, axis=0)
        explained = 1 - squares / np.where(variances > 0, variances, np.nan)
        return cls(
            model=unknowns.apply(problem.model, jnp.asarray(x)) if found else problem.model,
            estimates=unknowns.split(values),
            standard_errors=unknowns.split(errors * slopes),
            y0=problem.states(starts).reshape(-1, *inputs.default_start(problem.model).shape),
            sigma=dict(zip(seen.columns, sigma.tolist(), strict=True)),
            r_squared=dict(zip(seen.columns, explained.tolist(), strict=True)),
            log_likelihood=-(optimum.deviance + constant) / 2 if found else np.nan,
            unidentified=tuple(vague) if found else (),
            status=Status.first(
                (not found, "no_fit"), (curvature.gain < 0.05, "ok"), otherwise="unfinished"
            ),
            observations=seen,
            _likelihood=likelihood,
            _optimum=optimum,
            _curvature=curvature,
        )

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status.matches("ok")

    def table(self, confidence: float = 0.95) -> "pandas.DataFrame":
        """Each estimate with its standard error and interval, which keeps within its range."""
        import pandas
        from scipy.stats import t

        checks.as_scalar("confidence", confidence, checks.FRACTION)
        unknowns, curvature = self._likelihood.problem.unknowns, self._curvature
        x = self._optimum.x[: len(unknowns.start)] + 0 * self.log_likelihood
        errors = np.where(curvature.hidden, np.inf, np.sqrt(np.diag(curvature.covariance)))[
            : len(x)
        ]
        reach = t.ppf((1 + confidence) / 2, curvature.freedom) * errors
        estimate, low, high = (
            np.asarray(unknowns.values(x + shift)) for shift in (0, -reach, reach)
        )
        errors = np.concatenate([x[:0], *map(np.ravel, self.standard_errors.values())])
        columns = {"estimate": estimate, "standard_error": errors, "low": low, "high": high}
        return pandas.DataFrame(columns, pandas.Index(unknowns.entries, name="parameter"))

    def predict(self, ts: Any = None, replicate: int = 0) -> "pandas.DataFrame":
        """The observed quantities without error, at the replicate's own times or at later `ts`."""
        import pandas

        own = self.observations.replicates[replicate].ts
        ts = own if ts is None else np.asarray(ts, float)
        times, tolerances = np.r_[own[0], ts], default_tolerances(self.model)
        checks.require_increasing("The replicate's first time, followed by ts,", times)
        ys = self._likelihood.problem.states_from(
            self.model, jnp.asarray(times, float), self.y0[replicate], **tolerances, max_steps=10**6
        )[1:]
        seen = jax.vmap(lambda y: jnp.asarray(self.observations.observe(self.model, y)).ravel())(ys)
        return pandas.DataFrame(
            np.asarray(seen), pandas.Index(ts, name="time"), list(self.observations.columns)
        )

    def profile(self, parameter: str, values: Any = None) -> "xarray.DataArray":
        """Twice the log likelihood that is lost at each value, with all else fitted again.

        The 95% interval is where this is below 3.84. By default the values span three standard
        errors on either side. One to which the best fit cannot be followed is NaN.
        """
        import xarray

        unknowns, best = self._likelihood.problem.unknowns, self._optimum
        checks.require_known("fitted parameter", parameter, unknowns.entries)
        index = unknowns.entries.index(parameter)
        sizes = np.cumsum([x.unit.size for x in unknowns.transforms])
        transform = unknowns.transforms[which := int(np.searchsorted(sizes, index, "right"))]
        transform = dataclasses.replace(
            transform, unit=transform.unit.ravel()[index - sizes[which]]
        )
        if values is None:
            error = (
                np.inf
                if self._curvature.hidden[index]
                else self._curvature.covariance[index, index] ** 0.5
            )
            values = transform(best.x[index] + min(3 * error, _VAGUE) * np.linspace(-1, 1, 13))
        values = np.sort(np.ravel(checks.as_floats("values", values)))
        targets, lost = np.asarray(transform.inverse(values)), np.full(len(values), np.nan)
        if not np.isfinite(targets).all():
            raise ValueError(f"values must lie inside the range of {parameter}, but got {values}.")
        below = np.flatnonzero(targets < best.x[index])[::-1]
        for side in (np.flatnonzero(targets >= best.x[index]), below):
            lost[side] = self._likelihood.profile(best, index, targets[side]) - best.deviance
        return xarray.DataArray(lost, {parameter: values}, [parameter], "deviance")

    def to_xarray(self) -> "xarray.Dataset":
        data = self.table().to_xarray().assign_coords(column=list(self.sigma))
        axes = ["replicate", *(name for name, _ in state_axes(self.model))]
        return data.assign(
            y0=(axes, np.asarray(self.y0)),
            sigma=("column", list(self.sigma.values())),
            r_squared=("column", list(self.r_squared.values())),
            log_likelihood=self.log_likelihood,
            ok=bool(self.ok),
            status=str(self.status),
        )

    def __repr__(self) -> str:
        columns = [
            f"{name}: sigma {x:.4g}, R² {self.r_squared[name]:.3f}"
            for name, x in self.sigma.items()
        ]
        table = self.table().to_string(float_format="{:.5g}".format)
        return "\n".join(
            [f"Fit with log likelihood {self.log_likelihood:.6g}. {self.status}", table, *columns]
        )
