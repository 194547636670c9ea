"""Checks of arguments: an error at once for a concrete value, a flag for a traced one."""

import difflib
import functools
import importlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from jaxmeta.numerics import memory
from jaxmeta.numerics.nullable import as_array

# A float64 as it was converted, as it is owned, and the flags of its checks.
_BYTES_TO_CONVERT = 24


class Domain(NamedTuple):
    """A set of allowed values. `contains` works entrywise on NumPy and JAX arrays alike."""

    description: str
    contains: Callable[[Any], Any]


NUMBER = Domain("a number", lambda x: x == x)
REAL = Domain("finite", lambda x: abs(x) < np.inf)
NONNEGATIVE = Domain("finite and not negative", lambda x: (x >= 0) & (x < np.inf))
POSITIVE = Domain("finite and positive", lambda x: (x > 0) & (x < np.inf))
FRACTION = Domain("between 0 and 1", lambda x: (x >= 0) & (x <= 1))


class UnknownNameError(ValueError, TypeError):
    """A name that is not among the known ones. As a keyword it is also a `TypeError`."""


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is known only at run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def require(name: str, value: Any, domain: Domain) -> None:
    """Raise if a concrete `value` has an entry outside `domain`."""
    if is_traced(value):
        return
    value = np.asarray(value)
    inside = np.asarray(domain.contains(value))
    if not inside.all():
        index = tuple(int(i) for i in np.argwhere(~inside)[0])
        place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise ValueError(f"{name} must be {domain.description}, but got {value[index]:g}{place}.")


def all_within(tests: Sequence[tuple[Any, Domain]]) -> Any:
    """Whether each value is in its domain. What is concrete is tested on NumPy."""
    valid: Any = np.True_
    standard = []
    for value, domain in tests:
        if not is_traced(value):
            valid = valid & domain.contains(np.asarray(value)).all()
        elif domain in (NUMBER, REAL, NONNEGATIVE, POSITIVE, FRACTION):
            standard.append((value, domain))
        else:
            valid = valid & domain.contains(jnp.asarray(value)).all()
    return _all_within(valid, *zip(*standard, strict=True)) if standard else valid


# Our own domains never change, so their trace can be kept. That of a user's could be stale.
@functools.partial(jax.jit, static_argnums=2)
def _all_within(valid: Array, values: tuple[Any, ...], domains: tuple[Domain, ...]) -> Array:
    for value, domain in zip(values, domains, strict=True):
        valid &= domain.contains(jnp.asarray(value)).all()
    return valid


def as_floats(name: str, value: Any, domain: Domain = REAL) -> Array:
    """`value` as an `owned` array of the default float type, after `require`."""
    if is_traced(value):
        return without_numpy_batch(jnp.asarray(value, dtype=jnp.result_type(float)))
    # A range or a broadcast array takes no room until it is spelt out.
    count = len(value) if isinstance(value, range) else getattr(value, "size", 0)
    if isinstance(count, int):
        memory.require(f"{count:,} values of {name}", count * _BYTES_TO_CONVERT, "Give fewer.")
    try:
        numbers = as_array(value)
    except ValueError as error:
        raise ValueError(f"{name} must have rows of equal length, but got {value!r}.") from error
    if not (numbers.dtype.kind in "fbiu" or jnp.issubdtype(numbers.dtype, jnp.floating)):
        raise TypeError(f"{name} must be a real number or an array of them, but got {value!r}.")
    require(name, numbers, domain)
    return owned(numbers, jnp.result_type(float))


def without_numpy_batch(x: Array) -> Array:
    """The same array, but a copy if it is traced by a `vmap` over a NumPy array.

    `vmap` passes that on as it is, and under `jit` no custom derivative rule accepts one.
    """
    inner: Any = x
    while isinstance(inner, jax.core.Tracer):
        inner = getattr(inner, "primal", getattr(inner, "val", None))
    return jnp.copy(x) if inner is not x and type(inner) is np.ndarray else x


def owned(value: ArrayLike, dtype: DTypeLike | None = None) -> Array:
    """A concrete value as a JAX array that no later write to it can change. It compiles nothing.

    `jnp.asarray` may share memory with a NumPy array.
    """
    with jax.core.eval_context():
        return jax.device_put(np.array(value, dtype))


def as_scalar(name: str, value: Any, domain: Domain = REAL) -> Array:
    """`as_floats`, for one number."""
    value = as_floats(name, value, domain)
    if value.ndim:
        raise ValueError(f"{name} must be one number, but got shape {value.shape}.")
    return value


def as_number(name: str, value: Any, domain: Domain = REAL) -> float:
    """`as_scalar`, for a setting that shapes the computation and so must be known now."""
    if is_traced(value):
        raise TypeError(f"{name} must be a plain number: it cannot be swept or differentiated.")
    as_scalar(name, value, domain)
    return float(value)


def require_increasing(name: str, values: Any) -> None:
    """Raise if concrete `values` ever fall."""
    if not is_traced(values):
        values = np.asarray(values)
        for i in np.flatnonzero(values[1:] < values[:-1])[:1]:
            raise ValueError(
                f"{name} must be increasing, but {values[i + 1]:g} follows {values[i]:g}."
            )


def as_count(name: str, value: Any, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return int(value)


def required(module: str, extra: str) -> Any:
    """An optional module, or an error that says what to install."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {module}. Install jaxmeta again with its extra [{extra}]; in a clone, "
            f'run: pip install ".[{extra}]"'
        ) from error


def require_known(what: str, name: Any, known: Iterable[str]) -> None:
    """Raise unless `name` is known, suggesting the nearest name that is."""
    known = list(known)
    if isinstance(name, str) and name in known:
        return
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, n=1, cutoff=0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    choices = ", ".join(known[:30]) + (", ..." if len(known) > 30 else "")
    raise UnknownNameError(f"Unknown {what}: {name!r}.{hint} Choose from: {choices or 'none'}.")
