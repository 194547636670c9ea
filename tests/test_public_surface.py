"""What released programs may rely on. Run this file as a module to print the present surface."""

import dataclasses
import inspect
from pathlib import Path

import typer.main

import jaxmeta as jm
from jaxmeta.analysis.continuation.branch import Bifurcations
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.cli import app
from jaxmeta.study import sources
from jaxmeta.study.analyses import ANALYSES
from jaxmeta.study.models import BUILT_IN


def arguments(name, function):
    """A line for each argument, with its position unless it must be named."""
    listed = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    yield f"{name}()"
    for i, x in enumerate(listed):
        place = f"{i}: " * (x.kind is x.POSITIONAL_OR_KEYWORD)
        plain = isinstance(x.default, int | float | str | tuple | None)
        default = "" if x.default is x.empty else f" = {x.default!r}" if plain else " = ..."
        yield f"{name}({place}{x.name}{default})"


def members(name, cls):
    fields = [x.name for x in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for member in sorted({*fields, *dir(cls)} - {*dir(tuple)}):
        value = getattr(cls, member, None)
        if not member.startswith("_") and cls not in (jm.DOP853, jm.Rodas5P):
            routine = inspect.isroutine(value) and member not in fields
            yield from arguments(f"{name}.{member}", value) if routine else [f"{name}.{member}"]


def python():
    results = {Bifurcations}
    for module in (jm, jm.models, jm.metrics, jm.limits, jm.plot):
        for short in module.__all__:
            name, value = (
                f"{module.__name__.replace('.analysis', '')}.{short}",
                getattr(module, short),
            )
            if inspect.isclass(value) and not issubclass(value, Exception):
                yield from arguments(name, value.__init__)
                yield from members(name, value)
            elif inspect.isfunction(value):
                yield from arguments(name, value)
                results.add(inspect.signature(value).return_annotation)
            else:
                yield name
    for cls in results:
        if inspect.isclass(cls) and cls.__module__.startswith(("jaxmeta.analysis", "jaxmeta.inf")):
            yield from members(f"result {cls.__name__}", cls)
    yield from (f"word {word}" for label in (Kind, Status) for word in label.vocabulary)


def commands():
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        yield f"command {name}".strip()
        for option in command.params:
            yield from (f"command {name} {flag}" for flag in (*option.opts, *option.secondary_opts))


def studies():
    for name, recipe in BUILT_IN.items():
        yield from (f"study model {name}: {key}" for key in recipe.arguments)
    for name, analysis in ANALYSES.items():
        yield from (f"study analysis {name}: {key}" for key in ("name", *analysis.arguments))
    yield from (f"study landscape {shape}" for shape in sources.SHAPES)


def surface():
    return {*python(), *commands(), *studies()}


def test_nothing_public_has_gone_and_nothing_has_become_public_unlisted():
    pinned = set(Path(__file__).with_name("public_surface.txt").read_text().splitlines())
    assert not pinned - surface(), "Released programs may use these."
    assert not surface() - pinned, "Make these private, or add them to public_surface.txt."


if __name__ == "__main__":
    print(*sorted(surface()), sep="\n")
