"""A study's results written with what is needed to repeat them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import xarray

from jaxmeta.io.writing import netcdf, output
from jaxmeta.models.base.forcing import Forcing
from jaxmeta.study import maps
from jaxmeta.study.disturbances import READERS
from jaxmeta.study.file import Study
from jaxmeta.study.run import main_variable
from jaxmeta.study.text import parse


class Record(NamedTuple):
    """It is made before the results are, so that no work is lost if that fails."""

    study: Study
    attributes: dict[str, str]
    parameters: dict[str, Any]

    @classmethod
    def of(cls, study: Study) -> "Record":
        options = {name: x.default for name, x in study.analysis.arguments.items()} | study.options
        options |= {key: x for key, x in parse(study.text)["analysis"].items() if key in READERS}
        attributes = {
            "model": study.model_name,
            "analysis": study.analysis_name,
            "options": netcdf.as_attribute(options),
            "study": study.text,
        }
        return cls(study, attributes, _parameters(study))

    def save(self, data: xarray.Dataset, paths: Sequence[Path], force: bool) -> list[Path]:
        """Write the results, and return the files."""
        study = self.study
        if study.tables and study.landscape:
            data = data.assign_coords(patch=list(study.landscape.labels))
        main = main_variable(study, data)
        written = output.save(
            data.assign_attrs(self.attributes),
            paths,
            main,
            force=force,
            parameters=self.parameters,
            tolerances={name: x for name, x in study.options.items() if name in ("rtol", "atol")},
        )
        return written + maps.save(data, paths, main, study.landscape, force=force)


def _parameters(study: Study) -> dict[str, Any]:
    """The value of each parameter, defaults included, or else what varies it."""
    known = {name: x.default for name, x in study.recipe.arguments.items()} | study.parameters
    known |= {name: x for name, x in vars(study.outline()).items() if isinstance(x, str | int)}
    # Under vmap no value is refused, so a grid may begin or end at a point that fails.
    ends = [axis.values[[0, -1]] for axis in study.parameter_axes.values()]
    values = eqx.filter_vmap(lambda point: study.model_at(point).parameters, axis_size=2)(ends)
    for name, (first, last) in jax.device_get(values).items():
        # A user's function may derive any of its model's parameters from the grid.
        known[name] = first if np.array_equal(first, last) else {"varied_by": "grid"}
    known |= {
        key: x
        for key, x in parse(study.text)["model"].items()
        if isinstance(study.parameters.get(key), Forcing)
    }
    for name in study.tables:
        table = study.parameters[name]
        others = [f"parameter_{name}_dim_{i}" for i in range(table.ndim - 1)]
        dimensions = ["patch", *others] if study.recipe.staged else [*others, "patch"]
        known[name] = xarray.Variable(dimensions, table)
    for name, axis in study.grid.items():
        known |= {parameter: {"axis": name} for parameter in axis.parameters}
    return known | {name: {"varied_by": study.analysis_name} for name in study.varied}
