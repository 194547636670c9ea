"""The [grid] section, and the lists and ranges of numbers that other sections take too."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.numerics import checks
from jaxmeta.study.settings import Settings, check_keys, typed, within
from jaxmeta.sweep.points import count_points

_SPACINGS: dict[str, Callable[..., np.ndarray]] = {"linear": np.linspace, "log": np.geomspace}
_KEYS = ("values", *_SPACINGS, "points")


LANDSCAPE = "landscape"


class Axis(NamedTuple):
    """Each of the `values` goes to all of the `parameters`, which may be keys "landscape.<key>".

    The values of an axis of whole landscapes are names, each for one of the `sections`.
    """

    parameters: tuple[str, ...]
    values: np.ndarray
    sections: tuple[Settings, ...] = ()

    @property
    def varies_landscape(self) -> bool:
        return any(map(_is_of_landscape, self.parameters))


def _is_of_landscape(parameter: str) -> bool:
    return parameter.partition(".")[0] == LANDSCAPE


def _named_landscapes(given: Any) -> Axis:
    if not (isinstance(given, dict) and given and all(isinstance(x, dict) for x in given.values())):
        raise TypeError(
            'Give each landscape a name, as in landscape.ring = { shape = "ring", patches = 6 }, '
            f"not {given!r}."
        )
    return Axis((LANDSCAPE,), np.array(list(given), object), tuple(given.values()))


def read_grid(section: Settings) -> dict[str, Axis]:
    """The axes, by name."""
    lengths = []
    axes = {}
    setters = {}
    for name, given in section.items():
        with within(name):
            if name == LANDSCAPE:
                lengths.append(len(_named_landscapes(given).values))
            else:
                lengths.append(_length(given, ("sets", *_KEYS)))
    count_points(lengths)
    for name, given in section.items():
        if name == LANDSCAPE:
            axes[name] = _named_landscapes(given)
            continue
        with within(name):
            if not name.isidentifier():
                raise ValueError("An axis's name must be one word of letters, digits and _.")
            given = dict(given) if isinstance(given, dict) else {"values": given}
            axes[name] = Axis(names("sets", given.pop("sets", name)), numbers(given))
            if LANDSCAPE in axes[name].parameters:
                raise ValueError('Name a key of the landscape, as in sets = "landscape.scale".')
            if len({*map(_is_of_landscape, axes[name].parameters)}) > 1:
                raise ValueError("An axis sets parameters or keys of the landscape, but not both.")
        for parameter in axes[name].parameters:
            if setters.setdefault(parameter, name) != name:
                raise ValueError(f"The axes {setters[parameter]} and {name} both set {parameter}.")
    return axes


def names(key: str, given: Any) -> tuple[str, ...]:
    """One name, or a list of them."""
    listed = given if isinstance(given, list) else [given]
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(f"{key} must be a name in quotes or a list of them, but got {given!r}.")
    return tuple(listed)


def numbers(given: Any) -> np.ndarray:
    """A list, or a range such as { log = [0.1, 10], points = 21 }."""
    length = count_points([_length(given, _KEYS)])
    given = given if isinstance(given, dict) else {"values": given}
    if "values" in given:
        return as_numbers("Each value", given["values"])
    (spacing,) = given.keys() & _SPACINGS
    ends = as_numbers(spacing, given[spacing])
    if ends.shape != (2,):
        raise ValueError(f"{spacing} must be [first, last], but got {given[spacing]!r}.")
    if spacing == "log" and not (ends > 0).all():
        raise ValueError(
            "log takes the first and last values themselves, not their exponents, so both must be "
            f"positive, but got {given[spacing]!r}."
        )
    return _SPACINGS[spacing](*ends, length)


def as_numbers(key: str, given: Any) -> np.ndarray:
    """A finite number, or nested lists of them."""
    for entry in np.array(given, dtype=object).ravel():
        if isinstance(entry, list):
            raise ValueError(f"{key} must have rows of equal length.")
        typed(key, entry, float)
    checks.require(key, values := np.array(given, float), checks.REAL)
    return values


def _length(given: Any, keys: tuple[str, ...]) -> int:
    if isinstance(given, dict):
        check_keys(given, keys)
        if given.keys() - {"sets"} in ({spacing, "points"} for spacing in _SPACINGS):
            return checks.as_count("points", typed("points", given["points"], int), least=2)
        if given.keys() - {"sets"} != {"values"}:
            raise ValueError("Give either values, or linear and points, or log and points.")
        given = given["values"]
    if not (isinstance(given, list) and given):
        raise TypeError(
            "Give a list such as [1, 2] or a range such as { linear = [0, 1], points = 11 }, "
            f"not {given!r}."
        )
    return len(given)
