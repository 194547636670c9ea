"""Users' functions, and the words that stand for built-in ones, as parts of a model."""

import contextlib
import inspect
import traceback
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import equinox as eqx
import jax

_NUMBERS = "Use jax.numpy in place of numpy and math, and do not call float or int."
# What to write instead of that which calls each of these methods of a JAX array.
_REMEDIES = {
    "__bool__": "Use jnp.where in place of if, jnp.minimum and jnp.maximum in place of min and "
    "max, and & and | in place of and and or.",
    "__array__": _NUMBERS,
    "__float__": _NUMBERS,
    "__int__": _NUMBERS,
    "__index__": "Index a jax.numpy array, and annotate a parameter that is a count as int.",
}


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


@contextlib.contextmanager
def explaining_slips(source: str) -> Iterator[None]:
    """Around the user's function `source`: name the cause if JAX cannot follow its Python."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if (remedy := _remedy(error)) is None:
            raise
        raise TypeError(
            f"{source} must be written with jax.numpy, since JAX calls it with stand-ins for the "
            f"state and the parameters. {remedy}"
        ) from error


def _remedy(error: BaseException) -> str | None:
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_code.co_name in _REMEDIES and isinstance(frame.f_locals.get("self"), jax.Array):
            return _REMEDIES[frame.f_code.co_name]
    # NumPy raises an error of its own for an entry that it could not convert.
    hidden = isinstance(error, ValueError) and error.__cause__
    return _remedy(hidden) if hidden else None
