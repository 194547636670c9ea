"""A checked study computed."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import xarray

from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import Result
from jaxmeta.io.writing import output
from jaxmeta.landscape import Landscape
from jaxmeta.study.file import Study
from jaxmeta.sweep import compilation, driver, landscapes, memo
from jaxmeta.sweep.points import Points

# Results take their coordinates from these.
_LABELS = ("ts", "along", "link_weight")
_NUMBER = "landscape_number"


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


def compute(
    study: Study,
    progress: bool | None = None,
    store: Path | None = None,
    client: Any = None,
    to_files: bool = False,
    must_store: bool = True,
) -> xarray.Dataset:
    """The results, with the grid's axes as their first dimensions.

    If they go `to_files` they must fit in memory, and otherwise are refused before any work.
    Unless it `must_store` them, a short grid that needs no compiling makes no store.
    """
    unwanted = _unwanted(study)

    def point(*values: Any, landscape: Landscape | None = None) -> Result:
        model = study.model_at(values, landscape)
        return _Slim.of(study.analysis.function(model, **study.options), unwanted)

    identity = None if client else study.identity()
    searches = study.analysis.searches

    def evaluate(call: Callable[..., Any], points: Points, store: Path | None) -> xarray.Dataset:
        # Each group of landscapes has an evaluator of its own.
        own = identity and identity + compilation.digest(*points.labels.values())

        def build(*arguments: Any) -> compilation.Evaluator:
            evaluator = (memo.builder(own) if own else compilation.build)(*arguments)
            if to_files:
                _require_memory(study, evaluator.bytes_each)
            return evaluator

        data = driver.evaluate(call, points, store, client, None, progress, build)
        return data.drop_attrs().drop_encoding()

    axes = {name: axis.values for name, axis in study.parameter_axes.items()}
    varies_landscape = len(axes) < len(study.grid)
    if varies_landscape:
        data = _over_landscapes(study, point, store, evaluate)
    elif study.grid:
        data = evaluate(point, Points.of(axes), store)
    else:
        data = (memo.once(identity, point) if identity and not searches else point()).to_xarray()
    data = output.with_named_links(_without_padding(data), varies_landscape)
    if "special_points" in unwanted:
        unwanted += [str(name) for name in data.data_vars if str(name).startswith("special_")]
    data = data.drop_vars(unwanted, errors="ignore")
    used = {name for values in data.data_vars.values() for name in values.dims}
    listed = {f"{name}_dim_{i}" for name, x in study.grid.items() for i in range(x.values.ndim)}
    return data.drop_dims([name for name in data.dims if name not in used | listed])


def _over_landscapes(
    study: Study, point: Callable[..., Result], store: Path | None, evaluate: landscapes.Evaluate
) -> xarray.Dataset:
    """All the landscapes are swept as one axis, which is then folded into those of the grid."""
    own = {name: axis.values for name, axis in study.grid.items() if axis.varies_landscape}
    axes = {name: axis.values for name, axis in study.parameter_axes.items()}
    data = landscapes.over_landscapes(
        lambda *values: point(*values[1:], landscape=values[0]),
        {_NUMBER: study.landscapes, **axes},
        store,
        evaluate,
    )
    places = np.arange(len(study.landscapes)).reshape([len(x) for x in own.values()])
    data = data.drop_vars(_NUMBER).isel({_NUMBER: xarray.Variable(list(own), places)})
    data = data.assign_coords(own).transpose(*study.grid, ...)
    sizes = f"{_NUMBER}_patches"
    if len({x.patches for x in study.landscapes}) == 1 or "landscape_patches" in data.variables:
        return data.drop_vars(sizes)
    return data.rename({sizes: "landscape_patches"})


def rehearse(study: Study, to_files: bool = False) -> None:
    """Make the analysis's own checks of its options and of its size, without compiling it."""

    def analyse(landscape: Landscape | None, point: Sequence[Any]) -> Result:
        with jax.ensure_compile_time_eval():
            model = study.model_at(point, landscape)
        return _Slim.of(study.analysis.function(model, **study.options), _unwanted(study))

    for landscape in study.one_of_each_size:
        result = eqx.filter_eval_shape(functools.partial(analyse, landscape), study.first_point)
        if to_files:
            shapes = [x for x in jax.tree.leaves(result) if isinstance(x, jax.ShapeDtypeStruct)]
            _require_memory(study, sum(x.size * x.dtype.itemsize for x in shapes))


def _unwanted(study: Study) -> list[str]:
    return [name for name in study.analysis.variables if name not in study.variables]


def _require_memory(study: Study, bytes_each: int) -> None:
    or_store = ", or give a store and no files" if study.grid else ""
    driver.require_memory(study.points, bytes_each, f"In [output], list fewer variables{or_store}.")


def first_refusal(study: Study, data: xarray.Dataset) -> str | None:
    """Why the model is not allowed at the first "invalid" point, which a sweep cannot say."""
    for index in np.argwhere(data["status"].values == Status.vocabulary["invalid"])[:1]:
        point = {name: x.values[i] for (name, x), i in zip(study.grid.items(), index, strict=False)}
        number = 0
        for axis, i in zip(study.grid.values(), index, strict=False):
            number = number * len(axis.values) + i if axis.varies_landscape else number
        landscape = study.landscapes[number] if study.landscapes else None
        try:
            study.model_at([point[name] for name in study.parameter_axes], landscape)
        except ValueError as error:
            return f"At {', '.join(f'{name} = {x}' for name, x in point.items())}: {error}"
    return None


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
