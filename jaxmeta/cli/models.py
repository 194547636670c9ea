"""`jaxmeta models`"""

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxmeta.cli.terminal import say, show_table
from jaxmeta.models.base.model import declaration

if TYPE_CHECKING:
    from jaxmeta.study.models import Recipe


def models(
    name: Annotated[
        str | None, typer.Argument(help="One model, to see its equations and allowed values.")
    ] = None,
) -> None:
    """List the models, with their parameters and defaults.

    \b
    Examples:
      jaxmeta models
      jaxmeta models PredatorPrey
      jaxmeta models my_model.py:MyModel
    """
    from jaxmeta.study.models import BUILT_IN, find

    if name is not None:
        recipe = find(name, Path())
        say(f"{name}: {_description(recipe)}")
        rows = [(key, _default(recipe, key), *_allowed(recipe, key)) for key in recipe.arguments]
        show_table(["parameter", "default", "values", "shape"], rows)
        return
    for title, recipe in BUILT_IN.items():
        say(f"{title}: {_description(recipe).splitlines()[0]}")
        show = [f"{key} = {_default(recipe, key)}" for key in recipe.arguments]
        for start in range(0, len(show), 5):
            say("    " + ", ".join(show[start : start + 5]))
        say("")
    say("For a model's equations: jaxmeta models NAME")


def _description(recipe: "Recipe") -> str:
    return inspect.cleandoc(recipe.build.__doc__ or "no description").split(">>>")[0].strip()


def _default(recipe: "Recipe", key: str) -> str:
    value: Any = recipe.arguments[key].default
    if value is inspect.Parameter.empty:
        return "(required)"
    if key == "movement" and value is None and recipe.kind:
        value = getattr(recipe.kind, "movement", None) or "diffusion"
    if isinstance(value, str):
        return f'"{value}"'
    return "(optional)" if value is None else f"{value:g}" if type(value) is float else str(value)


def _allowed(recipe: "Recipe", key: str) -> tuple[str, str]:
    declared = declaration(recipe.kind, key) if recipe.kind else {}
    if "domain" not in declared:
        return "", ""
    matrices = recipe.staged and key in ("S", "F")
    axes = [("stage", "stage"), ("patch", "stage", "stage")] if matrices else declared["axes"]
    shapes = (f"({', '.join(shape)})" if shape else "number" for shape in axes)
    return declared["domain"].description, " or ".join(shapes)
