"""A study file read and checked, so that nothing is computed for one that has a mistake."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxmeta.analysis.persistence import warn_if_none_settle
from jaxmeta.landscape import Landscape
from jaxmeta.models.base.model import Model, Parameterised, declaration, is_numeric
from jaxmeta.models.base.ode import FromFunction, arguments
from jaxmeta.models.stage_structured import StageStructured
from jaxmeta.numerics import checks
from jaxmeta.study import disturbances, models, settings, sources
from jaxmeta.study.analyses import ANALYSES, Analysis, read_analysis
from jaxmeta.study.grid import Axis, as_numbers, names, read_grid
from jaxmeta.study.landscapes import read_landscapes
from jaxmeta.study.settings import Settings, within
from jaxmeta.study.text import parse, read_text
from jaxmeta.sweep.compilation import digest

_BY_COMPARTMENT = ("dispersal_loss", "responds_to", "responsiveness")


@dataclasses.dataclass(frozen=True)
class Study:
    """`tables` names the parameters that were read from files, and `inputs` lists all files.

    There are several `landscapes` if the grid varies them, and none if the model takes none.
    """

    text: str
    landscapes: list[Landscape]
    model_name: str
    recipe: models.Recipe
    parameters: Settings
    tables: list[str]
    analysis_name: str
    options: Settings
    grid: dict[str, Axis]
    inputs: list[Path]
    outputs: list[Path]
    variables: tuple[str, ...]
    store: Path | None

    @property
    def landscape(self) -> Landscape | None:
        """The first."""
        return self.landscapes[0] if self.landscapes else None

    @property
    def parameter_axes(self) -> dict[str, Axis]:
        """The axes of the grid that leave the landscape alone."""
        return {name: axis for name, axis in self.grid.items() if not axis.varies_landscape}

    @property
    def one_of_each_size(self) -> list[Landscape | None]:
        return [*{x.labels: x for x in self.landscapes}.values()] or [None]

    @property
    def moves_patches(self) -> bool:
        """Whether the grid varies more of the landscape than the weights of its links."""
        axes = [axis for axis in self.grid.values() if axis.varies_landscape]
        varied = {key for axis in axes for key in axis.parameters}
        return bool(varied - {"landscape.scale", "landscape.cutoff"})

    @property
    def analysis(self) -> Analysis:
        return ANALYSES[self.analysis_name]

    @property
    def points(self) -> int:
        """The number of points of the grid: 1 if there is none."""
        return math.prod(len(axis.values) for axis in self.grid.values())

    @property
    def varied(self) -> list[str]:
        """The parameters that the analysis itself varies."""
        return [name for key in self.analysis.varies for name in self.options[key]]

    def identity(self) -> str | None:
        """A name for the computation at one point; None if a user's code could change it."""
        if self.model_name not in models.BUILT_IN:
            return None
        sections = parse(self.text)
        axes = {name: axis.parameters for name, axis in self.grid.items()}
        # A food web or a life cycle may have come from a file.
        lists = [value for value in self.parameters.values() if isinstance(value, list)]
        described = sections["model"], sections["analysis"], axes, self.variables, lists
        arrays, structure = jax.tree.flatten(self.landscapes)
        tables = (self.parameters[name] for name in self.tables)
        return digest(repr(described), str(structure), *arrays, *tables)

    def model_at(self, point: Sequence[Any], landscape: Landscape | None = None) -> Any:
        """The model at one value of each of the `parameter_axes`, on any of the landscapes."""
        parameters = dict(self.parameters)
        for axis, value in zip(self.parameter_axes.values(), point, strict=True):
            parameters |= dict.fromkeys(axis.parameters, value)
        if self.recipe.staged:
            parameters |= {
                name: _one_stage(parameters[name]) for name in "SF" if name in parameters
            }
        if self.recipe.spatial:
            parameters["landscape"] = landscape or self.landscape
        return self.recipe.build(**parameters)

    def outline(self, landscape: Landscape | None = None) -> Any:
        """The model's structure, after every check that does not depend on the grid's values."""

        def build(point: Sequence[Any]) -> Any:
            with jax.ensure_compile_time_eval():
                model = self.model_at(point, landscape)
            if not isinstance(model, Parameterised):
                raise TypeError(f"{self.model_name} must give a model, but gave {model!r}.")
            return model

        return eqx.filter_eval_shape(build, self.first_point)

    @property
    def first_point(self) -> list[np.ndarray]:
        return [np.asarray(axis.values[0]) for axis in self.parameter_axes.values()]


def _one_stage(rates: Any) -> Any:
    """A number, or one for each patch, as a 1 x 1 matrix."""
    rates = rates if checks.is_traced(rates) else np.asarray(rates)
    return rates[..., None, None] if rates.ndim < 2 else rates


def read_study(path: Path) -> Study:
    """Read a study with the files that it names, and check it."""
    text = read_text(path)
    with within(str(path)):
        study = _assemble(text, parse(text), path)
        with within("[model]"):
            model, *_ = map(study.outline, study.one_of_each_size)
        with within("[grid]"):
            _check_grid(study, model)
        with within("[analysis]"):
            _check_analysis(study, model)
    if isinstance(model, Model):
        study.options.update(study.analysis.tolerances(model) | study.options)
    return study


def _assemble(text: str, sections: dict[str, Settings], path: Path) -> Study:
    folder = path.parent
    inputs = [path]
    landscapes = []
    with within("[analysis]"):
        analysis, options = read_analysis(sections["analysis"])
    with within("[grid]"):
        grid = read_grid(sections.get("grid", {}))
    with within("[output]"):
        outputs, variables, store = _read_output(
            sections.get("output", {}), ANALYSES[analysis], path
        )
        if store and not grid:
            raise ValueError("A store holds the points of a [grid], but this study has none.")
    with within("[model]"):
        given, files = sources.with_published(sections["model"], folder)
        inputs += files
        if "name" not in given:
            everything = {key for x in models.BUILT_IN.values() for key in x.arguments}
            settings.check_keys(given, ["name", *sorted(everything)], ["name"])
        name = settings.typed("name", given.pop("name"), str)
        recipe = models.find(name, folder)
    swept = [
        parameter
        for axis in grid.values()
        if not axis.varies_landscape
        for parameter in axis.parameters
    ]
    with within("[grid]"):
        for parameter in swept:
            checks.require_known(f"parameter of {name}", parameter, recipe.arguments)
    with within("[model]"):
        needed = [key for key in settings.required(recipe.arguments) if key not in swept]
        settings.check_keys(given, recipe.arguments, needed)
    if recipe.spatial:
        landscapes, files = read_landscapes(sections.get("landscape", {}), grid, folder)
        inputs += files
    elif "landscape" in sections or any(axis.varies_landscape for axis in grid.values()):
        with within("[landscape]" if "landscape" in sections else "[grid]"):
            raise ValueError(f"{name} takes no landscape, so this section would have no effect.")
    parameters = {}
    tables = []
    for key, value in given.items():
        with within("[model]"):
            if isinstance(value, dict) and "ts" in value:
                with within(key):
                    parameters[key] = disturbances.read_forcing(value)
            elif isinstance(value, dict) and key in _BY_COMPARTMENT:
                parameters[key] = value
            elif isinstance(value, dict) and landscapes:
                with within(key):
                    if len({x.labels for x in landscapes}) > 1:
                        raise ValueError("A table needs the same patches in every landscape.")
                    value, file = sources.read_parameter(key, value, landscapes[0], folder)
                parameters[key] = np.moveaxis(value, -1, 0) if recipe.staged else value
                tables.append(key)
                inputs.append(file)
            else:
                parameters[key] = _parameter(key, value, recipe)
    inputs += [recipe.file] if recipe.file else []
    return Study(
        *(text, landscapes, name, recipe, parameters, tables),
        *(analysis, options, grid, inputs, outputs, variables, store),
    )


def _parameter(key: str, value: Any, recipe: models.Recipe) -> Any:
    argument = recipe.arguments[key]
    if argument.annotation in (bool, int, str) or isinstance(argument.default, bool):
        kind = bool if isinstance(argument.default, bool) else argument.annotation
        return settings.typed(key, value, kind)
    declared = recipe.kind is not None and "domain" in declaration(recipe.kind, key)
    if declared or argument.annotation is float or is_numeric(argument.default):
        as_numbers(key, value)
    return value


def _read_output(
    section: Settings, analysis: Analysis, path: Path
) -> tuple[list[Path], tuple[str, ...], Path | None]:
    settings.check_keys(section, ["files", "variables", "store"])
    store = (
        settings.path_from(path.parent, "store", section["store"]) if "store" in section else None
    )
    files = names("files", section.get("files", path.with_suffix(".nc").name))
    files = () if store and "files" not in section else files
    variables = names("variables", section.get("variables", analysis.variables))
    for name in variables:
        checks.require_known("variable", name, [*analysis.variables, "ok"])
    return (
        [settings.path_from(path.parent, "files", x) for x in files],
        (*variables, "status"),
        store,
    )


def _check_grid(study: Study, model: Parameterised) -> None:
    for name, axis in study.parameter_axes.items():
        for parameter in axis.parameters:
            if parameter in study.varied:
                raise ValueError(
                    f"{study.analysis_name} itself varies {parameter}, so the axis {name} would "
                    "have no effect."
                )
            if parameter in study.tables:
                raise ValueError(f"The axis {name} would replace the table of {parameter}.")
            if domain := declaration(type(model), parameter).get("domain"):
                checks.require(parameter, axis.values, domain)


def _check_analysis(study: Study, model: Parameterised) -> None:
    if study.analysis_name == "persistence" and not isinstance(model, StageStructured):
        raise TypeError(
            f"persistence does not apply to {study.model_name}: it is an analysis of "
            "StageStructured."
        )
    if isinstance(model, StageStructured) and study.landscape is not None:
        warn_if_none_settle(study.landscape, stacklevel=2)
    built_in = study.model_name in models.BUILT_IN
    for name in study.varied:
        known = study.recipe.arguments if built_in else _fields(model)
        checks.require_known(f"parameter of {study.model_name}", name, known)
        if name in study.tables:
            raise ValueError(
                f"Varying {name} would replace its table by one value for all patches."
            )
        if study.varied.count(name) > 1:
            raise ValueError(f"{name} is varied twice.")


def _fields(model: Parameterised) -> list[str]:
    return list(arguments(model) if isinstance(model, FromFunction) else vars(model))
