"""A checked study computed, and its results written."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray

from jaxmeta.analysis.labels import Status
from jaxmeta.analysis.result import Result
from jaxmeta.io import netcdf, output
from jaxmeta.study.file import Study
from jaxmeta.sweep import sweep

# Results take their coordinates from these.
_LABELS = ("ts", "along", "link_weight")


class _Slim(Result):
    """A result without the arrays that are not wanted, so that a sweep does not store them."""

    rest: Result
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)

    @classmethod
    def of(cls, result: Result, unwanted: Sequence[str]) -> "_Slim":
        fields = {name: getattr(result, name) for name in unwanted if name not in _LABELS}
        shapes = {name: x.shape for name, x in fields.items() if eqx.is_inexact_array(x)}
        rest = dataclasses.replace(result, **dict.fromkeys(shapes))
        return cls(rest, tuple(shapes.items()), status=result.status, axes=result.axes)

    def to_xarray(self, batch: Sequence[str] | None = None) -> xarray.Dataset:
        leading = self.status.code.shape[: len(batch or ())]
        blanks = {name: np.broadcast_to(np.nan, leading + shape) for name, shape in self.shapes}
        return dataclasses.replace(self.rest, **blanks).to_xarray(batch).drop_vars(blanks)


def compute(study: Study, progress: bool | None = None) -> xarray.Dataset:
    """The results, with the grid's axes as their first dimensions."""
    unwanted = [name for name in study.analysis.variables if name not in study.variables]

    def point(*values: Any) -> Result:
        return _Slim.of(study.analysis.function(study.model_at(values), **study.options), unwanted)

    if study.grid:
        axes = {name: axis.values for name, axis in study.grid.items()}
        data = _without_padding(sweep(point, axes, progress=progress))
    else:
        data = point().to_xarray()
    data = output.with_named_links(data)
    if "special_points" in unwanted:
        unwanted += [str(name) for name in data.data_vars if str(name).startswith("special_")]
    data = data.drop_vars(unwanted, errors="ignore")
    used = {name for values in data.data_vars.values() for name in values.dims}
    listed = {f"{name}_dim_{i}" for name, x in study.grid.items() for i in range(x.values.ndim)}
    return data.drop_dims([name for name in data.dims if name not in used | listed])


def rehearse(study: Study) -> None:
    """Make the analysis's own checks of its options, without compiling it."""
    point = [np.asarray(axis.values[0]) for axis in study.grid.values()]
    eqx.filter_eval_shape(
        lambda x: study.analysis.function(study.model_at(x), **study.options), point
    )


def _without_padding(data: xarray.Dataset) -> xarray.Dataset:
    """Curves cut to the length of the longest."""
    for name, dimension in (("status", "point"), ("special_status", "special_point")):
        if name in data and dimension in data[name].dims:
            used = (data[name] != Status.vocabulary["unused"]).transpose(..., dimension).values
            last = np.flatnonzero(used.any(axis=tuple(range(used.ndim - 1)))).max(initial=-1)
            data = data.isel({dimension: slice(last + 1)})
    return data


def main_variable(study: Study, data: xarray.Dataset) -> str:
    """The variable that leads the tables."""
    choices = (study.analysis.main, *study.variables)
    return next(name for name in choices if name in data.data_vars)


def save(study: Study, data: xarray.Dataset, paths: Sequence[Path], force: bool) -> list[Path]:
    """Write the results with what is needed to repeat them. Returns the files."""
    defaults = {name: x.default for name, x in study.analysis.arguments.items()}
    options = {name: _brief(value) for name, value in (defaults | study.options).items()}
    data = data.assign_attrs(
        model=study.model_name,
        analysis=study.analysis_name,
        options=netcdf.as_attribute(options),
        study=study.text,
    )
    return output.save(
        data,
        paths,
        main_variable(study, data),
        force=force,
        parameters=_parameters(study, data),
        tolerances={name: x for name, x in study.options.items() if name in ("rtol", "atol")},
    )


def _brief(value: Any) -> Any:
    return "see the study" if np.size(value) > 1000 else value


def _parameters(study: Study, data: xarray.Dataset) -> dict[str, Any]:
    """The value of each parameter, defaults included, or else what varies it."""
    # Under vmap no value is refused, so a grid may begin or end at a point that has failed.
    ends = [axis.values[[0, -1]] for axis in study.grid.values()]
    model = eqx.filter_vmap(study.model_at, axis_size=2)(ends)
    known: dict[str, Any] = {k: x for k, x in vars(model).items() if isinstance(x, str | int)}
    for name, (first, last) in jax.device_get(model.parameters).items():
        # A user's function may derive any of its model's parameters from the grid.
        known[name] = first if np.array_equal(first, last) else {"varied_by": "grid"}
    known = study.parameters | known
    for name, value in known.items():
        if name in study.tables and np.shape(value) == (data.sizes.get("patch"),):
            known[name] = xarray.Variable("patch", np.asarray(value))
    for name, axis in study.grid.items():
        known |= {parameter: {"axis": name} for parameter in axis.parameters}
    return known | {name: {"varied_by": study.analysis_name} for name in study.varied}
