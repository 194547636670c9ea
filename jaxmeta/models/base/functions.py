"""Users' functions, and the words that stand for built-in ones, as parts of a model."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax


@jax.tree_util.register_static
class _Word(str):
    """Text that JAX's transformations pass over."""


def held(value: Any) -> Any:
    """A word or a function, or a dictionary of them, in a form that `jax.jit` accepts."""
    if isinstance(value, Mapping):
        return {key: held(x) for key, x in value.items()}
    if isinstance(value, str):
        return _Word(value)
    plain = callable(value) and not isinstance(value, eqx.Module | jax.tree_util.Partial)
    return jax.tree_util.Partial(value) if plain else value


def arity(function: Callable[..., Any]) -> int:
    """How many arguments a function needs."""
    arguments = inspect.signature(function).parameters.values()
    return sum(x.default is x.empty and x.kind <= x.VAR_POSITIONAL for x in arguments)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a function with as many of the arguments as it needs."""
    return function(*arguments[: arity(function)])
