"""The models that a study can name: the built-in ones, and a user's own."""

import contextlib
import importlib
import importlib.util
import inspect
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from jaxmeta import models
from jaxmeta.models.base.model import Parameterised
from jaxmeta.models.nutrient_chain import StockedNutrientChain
from jaxmeta.numerics.checks import require_known
from jaxmeta.study.settings import Arguments, StudyError, arguments_of, path_from

_LANDSCAPES = ("landscape", "landscapes")


class Recipe(NamedTuple):
    """`build` takes the `arguments`, and a landscape if it is `spatial`, and gives a `kind`."""

    build: Callable[..., Any]
    arguments: Arguments
    kind: type[Parameterised] | None = None
    spatial: bool = True
    file: Path | None = None

    @property
    def staged(self) -> bool:
        """Whether the parameters are matrices of stages, with any axis of patches first."""
        return self.kind is not None and issubclass(self.kind, models.StageStructured)

    @classmethod
    def of(cls, source: Any) -> "Recipe":
        """From a model's class, a function that returns a model, or a model."""
        if isinstance(source, Parameterised):
            keyword = inspect.Parameter.KEYWORD_ONLY
            arguments = {
                name: inspect.Parameter(name, keyword, default=value)
                for name, value in source.parameters.items()
            }
            return cls(source.replace, arguments, spatial=False)
        if not callable(source):
            raise TypeError(
                f"Name a model's class, a model, or a function that returns one, not {source!r}."
            )
        function = source.__init__ if inspect.isclass(source) else source
        arguments = arguments_of(function, without=["self"])
        rest = {name: argument for name, argument in arguments.items() if name not in _LANDSCAPES}
        kind = source if inspect.isclass(source) and issubclass(source, Parameterised) else None
        return cls(source, rest, kind, spatial="landscape" in arguments)


def _stocked(build: Callable[..., Any], *fixed: str) -> Recipe:
    arguments = arguments_of(StockedNutrientChain.__init__, ("self", *_LANDSCAPES, *fixed))
    return Recipe(build, arguments, StockedNutrientChain)


BUILT_IN = {
    "PredatorPrey": Recipe.of(models.PredatorPrey),
    "NutrientChain": Recipe.of(models.NutrientChain),
    "NutrientChain.closed": _stocked(models.NutrientChain.closed, "E_N", "eps_A", "eps_C"),
    "NutrientChain.with_stock": _stocked(models.NutrientChain.with_stock),
    "ConsumerResource": Recipe.of(models.ConsumerResource),
    "Competition": Recipe.of(models.Competition),
    "FoodWeb": Recipe.of(models.FoodWeb),
    "FoodWeb.from_niche": Recipe(
        models.FoodWeb.from_niche,
        {
            **arguments_of(models.FoodWeb.from_niche, ["landscape"]),
            **arguments_of(models.FoodWeb.__init__, ("self", *_LANDSCAPES, "feeding", "consumers")),
        },
        models.FoodWeb,
    ),
    "HostParasitoid": Recipe.of(models.HostParasitoid),
    "BevertonHolt": Recipe.of(models.BevertonHolt),
    "StageStructured": Recipe.of(models.StageStructured),
}


def find(name: str, folder: Path) -> Recipe:
    """A built-in model, or "file.py:Name" or "package.module:Name" as seen from `folder`."""
    place, colon, attribute = name.rpartition(":")
    if not colon:
        try:
            require_known("model", name, BUILT_IN)
        except ValueError as error:
            raise ValueError(f'{error} Name your own as "file.py:Class".') from None
        return BUILT_IN[name]
    found = module = _load(place, folder)
    for part in attribute.split("."):
        require_known(f"name in {place}", part, [x for x in dir(found) if not x.startswith("__")])
        found = getattr(found, part)
    return Recipe.of(found)._replace(file=Path(module.__file__) if module.__file__ else None)


def _load(place: str, folder: Path) -> ModuleType:
    path = path_from(folder, "name", place).resolve() if place.endswith(".py") else None
    if path and not path.is_file():
        raise ValueError(f"There is no file {path}.")
    # Last, so that a file called random.py hides nothing from the libraries.
    if (home := str(path.parent if path else folder.resolve())) not in sys.path:
        sys.path.append(home)
    try:
        with _without_bytecode():
            if not path:
                return importlib.import_module(place)
            spec: Any = importlib.util.spec_from_file_location(f"jaxmeta_model_{path.stem}", path)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        raise StudyError(f"Cannot load {place}: {type(error).__name__}: {error}") from error
    return module


@contextlib.contextmanager
def _without_bytecode() -> Iterator[None]:
    """Python's bytecode cache misses an edit within one second that keeps a file's length."""
    before = sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    try:
        yield
    finally:
        sys.dont_write_bytecode = before
