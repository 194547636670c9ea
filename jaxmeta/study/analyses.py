"""The [analysis] section. An analysis is one row of `ANALYSES`; its keys are its arguments."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jaxmeta as jm
from jaxmeta.analysis.shared.result import Result
from jaxmeta.analysis.simulate import default_tolerances
from jaxmeta.numerics.checks import require_known
from jaxmeta.study import disturbances, settings
from jaxmeta.study.grid import as_numbers, names, numbers
from jaxmeta.study.settings import Arguments, Settings, within


class Analysis(NamedTuple):
    """`main` is the variable that leads the output, and `varies` the keys that select a parameter.

    `python_only` are the arguments that a file cannot express. `tolerances` gives a model's
    default ones, which are always passed, so that the output records those that were used.
    An analysis that `searches` takes far longer to compile than to run at a few points.
    """

    function: Callable[..., Result]
    main: str
    varies: tuple[str, ...] = ()
    python_only: tuple[str, ...] = ()
    tolerances: Callable[[Any], dict[str, float]] = lambda model: {}
    searches: bool = True

    @property
    def arguments(self) -> Arguments:
        return settings.arguments_of(self.function, without=("model", *self.python_only))

    @property
    def variables(self) -> list[str]:
        """The fields of the result."""
        fields = dataclasses.fields(inspect.signature(self.function).return_annotation)
        return [field.name for field in fields if not field.metadata.get("static")]


ANALYSES = {
    "simulate": Analysis(
        jm.simulate,
        "ys",
        python_only=("solver", "adjoint"),
        tolerances=default_tolerances,
        searches=False,
    ),
    "extinction": Analysis(
        jm.extinction, "probability", tolerances=default_tolerances, searches=False
    ),
    "equilibrium": Analysis(jm.equilibrium, "y"),
    "threshold": Analysis(jm.threshold, "value", ("parameter",)),
    "track": Analysis(jm.track, "value", ("parameter", "along")),
    "attractor": Analysis(jm.attractor, "kind"),
    "branch": Analysis(jm.branch, "y", ("parameter",)),
    "cycles": Analysis(jm.cycles, "maximum", ("parameter",), python_only=("start", "value")),
    "locus": Analysis(jm.locus, "value", ("parameter", "along"), python_only=("start",)),
    "spatial_modes": Analysis(jm.spatial_modes, "growth", searches=False),
    "persistence": Analysis(jm.persistence, "chi", searches=False),
}


def read_analysis(section: Settings) -> tuple[str, Settings]:
    """The analysis's name and its keywords."""
    if "name" not in section:
        everything = {key: None for analysis in ANALYSES.values() for key in analysis.arguments}
        settings.check_keys(section, ["name", *everything], ["name"])
    require_known("analysis", section["name"], ANALYSES)
    analysis = ANALYSES[section["name"]]
    options = settings.checked(section, analysis.arguments, own=["name"])
    for key, value in options.items():
        if key in analysis.varies:
            options[key] = names(key, value)
        elif key in ("ts", "values"):
            with within(key):
                options[key] = numbers(value)
        elif key in disturbances.READERS:
            with within(key):
                options[key] = disturbances.READERS[key](value)
        elif analysis.arguments[key].annotation is Any:
            options[key] = as_numbers(key, value)
    return section["name"], options
