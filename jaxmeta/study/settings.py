"""The keys of one section of a study, checked against the function that they go to."""

import inspect
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from types import NoneType, UnionType
from typing import Any

from jaxmeta.numerics.checks import require_known

Settings = dict[str, Any]
Arguments = Mapping[str, inspect.Parameter]

_KINDS = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes"}


class StudyError(ValueError):
    """A mistake in a study, with the place where it is."""


@contextmanager
def within(place: str) -> Iterator[None]:
    """Add `place` to the message of any mistake."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise StudyError(f"{place}: {error}") from error


def arguments_of(function: Callable[..., Any], without: Iterable[str] = ()) -> Arguments:
    """The arguments that can be given by name."""
    return {
        name: argument
        for name, argument in inspect.signature(function).parameters.items()
        if argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        and name not in without
    }


def check_keys(settings: Settings, known: Iterable[str], required: Iterable[str] = ()) -> None:
    """Raise for a key that is unknown or missing."""
    known = list(known)
    for key in settings:
        require_known("key", key, known)
    if missing := [key for key in required if key not in settings]:
        raise ValueError(f"Give a value for {', '.join(missing)}.")


def required(arguments: Arguments) -> list[str]:
    return [name for name, argument in arguments.items() if argument.default is argument.empty]


def checked(settings: Settings, arguments: Arguments, own: Iterable[str] = ()) -> Settings:
    """The settings as keywords for these arguments, less the section's `own` keys."""
    check_keys(settings, [*own, *arguments], required(arguments))
    return {
        key: typed(key, value, arguments[key].annotation)
        for key, value in settings.items()
        if key in arguments
    }


def typed(key: str, value: Any, annotation: Any) -> Any:
    """`value`, if it fits a simple annotation. Python would take the text "false" as true."""
    union = typing.get_origin(annotation) in (UnionType, typing.Union)
    kinds = [x for x in (typing.get_args(annotation) if union else [annotation]) if x != NoneType]
    if not all(kind in _KINDS for kind in kinds) or type(value) in kinds:
        return value
    if float in kinds and type(value) is int:
        return value
    if int in kinds and isinstance(value, float) and value.is_integer():
        return int(value)
    raise TypeError(f"{key} must be {' or '.join(_KINDS[x] for x in kinds)}, but got {value!r}.")


def path_from(folder: Path, key: str, value: Any) -> Path:
    """A path in a study, which starts at the study's folder and may be written as on Windows."""
    return folder / Path(typed(key, value, str).replace("\\", "/")).expanduser()
