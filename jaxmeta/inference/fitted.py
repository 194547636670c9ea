"""The result of a fit: estimates, their uncertainty, and predictions."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta import display
from jaxmeta.analysis import simulate
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.inference.likelihood import Curvature, Likelihood, Optimum
from jaxmeta.inference.observations import Observations
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import checks
from jaxmeta.numerics.tolerances.stepping import FINISHED_DEVIANCE, VAGUE_ERROR

if TYPE_CHECKING:
    import matplotlib.axes
    import pandas
    import xarray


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

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.status.matches("ok")

    def table(self, confidence: float = 0.95) -> "pandas.DataFrame":
        """Each estimate with its standard error and interval, which keeps within its range."""
        import pandas
        from scipy.stats import t

        checks.as_scalar("confidence", confidence, checks.FRACTION)
        unknowns = self._likelihood.problem.simulator.unknowns
        x = self._optimum.x[: len(unknowns.start)] + 0 * self.log_likelihood
        curvature = self._curvature
        reach = t.ppf((1 + confidence) / 2, curvature.freedom) * curvature.errors[: len(x)]
        estimate, low, high = (unknowns.values(x + shift) for shift in (0, -reach, reach))
        errors = np.concatenate([x[:0], *map(np.ravel, self.standard_errors.values())])
        columns = {"estimate": estimate, "standard_error": errors, "low": low, "high": high}
        return pandas.DataFrame(columns, pandas.Index(unknowns.entries, name="parameter"))

    def predict(self, ts: Any = None, replicate: int = 0) -> "pandas.DataFrame":
        """The observed quantities without error, at the replicate's own times or at later `ts`."""
        import pandas

        own = self.observations.replicates[replicate].ts
        ts = own if ts is None else np.asarray(ts, float)
        times = np.r_[own[0], ts]
        checks.require_increasing("The replicate's first time, followed by ts,", times)
        simulate.check_steps(self.model, times)
        scenario = dataclasses.replace(
            self._likelihood.problem.simulator.scenario, model=self.model
        )
        settings = simulate.Settings.checked(times, None, None, None, simulate.MAX_STEPS)
        ys = simulate.run(simulate.as_it_is_now(scenario), settings, self.y0[replicate]).ys[1:]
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

        unknowns = self._likelihood.problem.simulator.unknowns
        best = self._optimum
        checks.require_known("fitted parameter", parameter, unknowns.entries)
        index = unknowns.entries.index(parameter)
        sizes = np.cumsum([x.unit.size for x in unknowns.transforms])
        which = int(np.searchsorted(sizes, index, "right"))
        transform = unknowns.transforms[which]
        transform = transform._replace(unit=transform.unit.ravel()[index - sizes[which]])
        if values is None:
            error = self._curvature.errors[index]
            values = transform(best.x[index] + min(3 * error, VAGUE_ERROR) * np.linspace(-1, 1, 13))
        values = np.sort(np.ravel(checks.as_floats("values", values)))
        targets = transform.inverse(values)
        lost = np.full(len(values), np.nan)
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

    def plot(
        self, *, ax: "matplotlib.axes.Axes | None" = None, **options: Any
    ) -> "matplotlib.axes.Axes":
        """Draw the data and the fitted model. `replicate` chooses one of several series."""
        return display.picture(self, ax, options)

    def _repr_html_(self) -> str:
        title = f"Fit with log likelihood {self.log_likelihood:.6g}. {self.status}"
        columns = [(name, x, self.r_squared[name]) for name, x in self.sigma.items()]
        errors = display.table("", columns, ["column", "sigma", "R²"])
        return display.first_rows(title, self.table().reset_index()) + errors

    def __repr__(self) -> str:
        columns = [
            f"{name}: sigma {x:.4g}, R² {self.r_squared[name]:.3f}"
            for name, x in self.sigma.items()
        ]
        table = self.table().to_string(float_format="{:.5g}".format)
        return "\n".join(
            [f"Fit with log likelihood {self.log_likelihood:.6g}. {self.status}", table, *columns]
        )


def summarised(likelihood: Likelihood, optimum: Optimum, seen: Observations) -> Fit:
    """The result for the best optimum. If the model failed there too, its numbers are NaN."""
    problem = likelihood.problem
    simulator = problem.simulator
    unknowns = simulator.unknowns
    curvature = likelihood.curvature(optimum)
    found = bool(np.isfinite(optimum.deviance))
    blank = 0 if found else np.nan
    x, starts = problem.parts(optimum.x + blank)
    values = unknowns.values(x)
    errors = curvature.errors[: len(x)]
    pairs = zip(unknowns.entries, errors, strict=True)
    vague = [name for name, error in pairs if error > VAGUE_ERROR]
    if curvature.hidden[len(x) :].any():
        vague.append("the initial state")
    scaled = problem.scaled(seen.stacked)
    constant = likelihood.counts.sum() * np.log(2 * np.pi)
    if problem.logarithmic:
        constant += 2 * np.nansum(scaled)
    squares = likelihood._replace(known=None).at(optimum.x).sigma ** 2 + blank
    variances = np.nanvar(scaled, axis=0)
    explained = 1 - squares / np.where(variances > 0, variances, np.nan)
    finished = curvature.gain < FINISHED_DEVIANCE
    y0 = problem.states(starts).reshape(-1, *simulator.scenario.shape)
    return Fit(
        model=unknowns.apply(simulator.model, values) if found else simulator.model,
        estimates=unknowns.split(values),
        standard_errors=unknowns.split(errors * unknowns.slopes(x)),
        y0=checks.owned(y0, jnp.result_type(float)),
        sigma=dict(zip(seen.columns, (optimum.sigma + blank).tolist(), strict=True)),
        r_squared=dict(zip(seen.columns, explained.tolist(), strict=True)),
        log_likelihood=-(optimum.deviance + constant) / 2 if found else np.nan,
        unidentified=tuple(vague) if found else (),
        status=Status.of("no_fit" if not found else "ok" if finished else "unfinished"),
        observations=seen,
        _likelihood=likelihood,
        _optimum=optimum,
        _curvature=curvature,
    )
