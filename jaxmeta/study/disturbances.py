"""Forcings, pulses and noise, as a study file writes them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from jaxmeta.study import settings
from jaxmeta.study.grid import as_numbers
from jaxmeta.study.settings import Settings, arguments_of


def _table(given: Any, example: str) -> Settings:
    if not isinstance(given, dict):
        raise TypeError(f"Give a table such as {example}, not {given!r}.")
    return given


def read_forcing(given: Settings) -> jm.Forcing:
    return jm.Forcing.from_series(**settings.checked(given, arguments_of(jm.Forcing.from_series)))


def _read_noise(given: Any) -> jm.Noise:
    given = _table(given, "{ environmental = 0.1 }")
    return jm.Noise(**settings.checked(given, arguments_of(jm.Noise)))


def _read_pulse(given: Any) -> jm.Pulse:
    given = _table(given, "{ time = 5, multiply = 0.5 }")
    settings.check_keys(given, ["time", "period", "multiply", "add"], ["time"])
    if not given.keys() & {"multiply", "add"}:
        raise ValueError("Give multiply, add, or both.")
    if any(isinstance(value, dict) for value in given.values()):
        raise TypeError("Give multiply and add as lists, in the order of the compartments.")
    numbers = {key: as_numbers(key, value) for key, value in given.items()}

    def effect(y: Any) -> Any:
        for key in numbers.keys() & {"multiply", "add"}:
            if numbers[key].shape != y.shape[: numbers[key].ndim]:
                raise ValueError(
                    f"A pulse's {key} must be one number, a list with one for each of the {len(y)} "
                    f"compartments, or have shape {y.shape}, but got {given[key]!r}."
                )
        factor, amount = (
            x.reshape(x.shape + (1,) * (y.ndim - x.ndim))
            for x in (numbers.get("multiply", np.ones(())), numbers.get("add", np.zeros(())))
        )
        return jnp.asarray(factor) * y + amount

    return jm.Pulse(numbers["time"], effect, period=numbers.get("period"))


READERS: dict[str, Callable[[Any], Any]] = {
    "pulses": lambda given: [
        _read_pulse(x) for x in (given if isinstance(given, list) else [given])
    ],
    "noise": _read_noise,
    "key": lambda given: settings.typed("key", given, int),
    "extinct_below": lambda given: given,
}
