"""The array operations in which each method is written once, for NumPy and for XLA.

All that differs between the two is here: the array namespace `xp`, and the functions for loops,
branches and updates. `numerics/method.py` chooses which of them a call runs on.

On NumPy a flag must be a NumPy boolean, since `~True` is -2.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, ParamSpec, Self, TypeVar, cast, dataclass_transform

import equinox.internal as eqxi
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, DTypeLike, Float, Int

from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.kernel import as_one_step
from jaxmeta.numerics.progress import Stopwatch

Scalar = Float[Array, ""]
Vector = Float[Array, " n"]
Flag = Bool[Array, ""]
Mask = Bool[Array, " n"]
Count = Int[Array, ""]

YES = cast(Flag, np.True_)
NO = cast(Flag, np.False_)

T = TypeVar("T")
Item = TypeVar("Item")
P = ParamSpec("P")


class _Mode(threading.local):
    """`stopwatch` is that of the method which is running on NumPy, if any is."""

    stopwatch: Stopwatch | None = None
    arrays: Any = jnp


_mode = _Mode()


class _Namespace:
    def __getattribute__(self, name: str) -> Any:
        return getattr(_mode.arrays, name)


if TYPE_CHECKING:
    xp = jnp
else:
    xp = _Namespace()


def on_numpy() -> bool:
    """Whether `xp` is NumPy now."""
    return _mode.arrays is np


@contextlib.contextmanager
def _using(arrays: Any, stopwatch: Stopwatch | None) -> Iterator[None]:
    before = _mode.arrays, _mode.stopwatch
    _mode.arrays = arrays
    _mode.stopwatch = stopwatch
    try:
        yield
    finally:
        _mode.arrays, _mode.stopwatch = before


def using_numpy(stopwatch: Stopwatch) -> contextlib.AbstractContextManager[None]:
    """Within this, `xp` is NumPy, and the stopwatch counts each pass through a loop."""
    return _using(np, stopwatch)


def using_jax() -> contextlib.AbstractContextManager[None]:
    """Within this, `xp` is `jax.numpy`, as it is outside any method."""
    return _using(jnp, None)


@dataclass_transform(frozen_default=True, field_specifiers=(dataclasses.field,))
def pytree(cls: type[T]) -> type[T]:
    """A frozen dataclass that JAX can pass through loops. It is quicker to build than a Module."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))


STATIC = {"static": True}
"""The metadata of a `pytree`'s field that holds no arrays."""


class Resident:
    """A pytree whose arrays only `compiled` functions read, so that they stay on their device."""

    def shared(self) -> Self:
        """The form that a method on NumPy gets, and passes on to compiled functions."""
        return self


def while_loop(unfinished: Callable[[T], ArrayLike], advance: Callable[[T], T], state: T) -> T:
    """Advance the state for as long as it is unfinished."""
    if (stopwatch := _mode.stopwatch) is None:
        return jax.lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
        stopwatch.tick()
    return state


def while_any(unfinished: Callable[[T], ArrayLike], advance: Callable[[T], T], state: T) -> T:
    """A traced loop whose body leaves a finished state alone, so that `vmap` need not copy it."""
    return jax.lax.while_loop(lambda x: eqxi.unvmap_any(unfinished(x)), advance, state)


def scan(advance: Callable[[T, Item], tuple[T, Any]], state: T, items: Item) -> tuple[T, Any]:
    """`jax.lax.scan` over the first axis of at least one item."""
    if (stopwatch := _mode.stopwatch) is None:
        return jax.lax.scan(advance, state, items)
    leaves, structure = jax.tree.flatten(items)
    results = []
    for entries in zip(*leaves, strict=True):
        state, result = advance(state, structure.unflatten(entries))
        results.append(result)
        stopwatch.tick()
    return state, stack(results)


def in_turn(function: Callable[[Item], T], items: Item) -> T:
    """The function of each item along the first axis, stacked. When traced, this is a loop."""
    return scan(lambda _, item: (None, function(item)), None, items)[1]


def at_once(function: Callable[[Item], T], items: Item) -> T:
    """The same as `in_turn`, but a batch when traced."""
    return in_turn(function, items) if on_numpy() else jax.vmap(function)(items)


def when(needed: ArrayLike, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` where needed. Under `vmap` it runs only if some member of the batch needs it."""
    if on_numpy() or isinstance(needed, bool):
        return compute() if needed else otherwise
    computed = jax.lax.cond(eqxi.unvmap_any(needed), compute, lambda: otherwise)
    return select(_true_unless_batched(needed), computed, otherwise)


@jax.custom_batching.custom_vmap
def _true_unless_batched(flag: ArrayLike) -> ArrayLike:
    return YES


@_true_unless_batched.def_vmap
def _(size: int, batched: list[bool], flags: Mask) -> tuple[Mask, bool]:
    return flags, True


def select(condition: ArrayLike, new: T, old: T) -> T:
    """One of two pytrees, by one flag."""
    if on_numpy():
        return new if condition else old
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), new, old)


def first_of(*cases: tuple[ArrayLike, ArrayLike], otherwise: ArrayLike) -> Int[Array, ""]:
    """The code of the first (condition, code) whose condition holds."""
    if on_numpy():
        chosen: Any = next((code for condition, code in cases if condition), otherwise)
        return cast(Array, np.int32(chosen))
    result = jnp.asarray(otherwise, jnp.int32)
    for condition, code in reversed(cases):
        result = jnp.where(condition, jnp.asarray(code, jnp.int32), result)
    return result


def either(condition: ArrayLike, new: Callable[[], T], old: Callable[[], T]) -> T:
    """One of two cheap results. Only that one is computed, except under `vmap`."""
    if on_numpy():
        return new() if condition else old()
    return jax.lax.cond(condition, new, old)


def never(flags: ArrayLike) -> bool:
    """Whether all are known to be false, so that a program can omit what they call for."""
    return not (isinstance(flags, jax.core.Tracer) or np.asarray(flags).any())


def constant(value: ArrayLike, dtype: DTypeLike = float) -> Array:
    """A concrete number that a method can take. Unlike JAX's own, making it compiles nothing."""
    return cast(Array, np.asarray(value, jnp.result_type(dtype)))


def known(flag: Flag | bool) -> Flag | bool:
    """A Python boolean unless the flag is traced. `when` then compiles only what it calls for."""
    return flag if isinstance(flag, jax.core.Tracer) else bool(flag)


def segment_sum(values: Array, segments: Int[Array, " entry"], count: int) -> Array:
    """The sum of the values in each of `count` segments."""
    if not on_numpy():
        return jax.ops.segment_sum(values, segments, count)
    sums: Any = np.zeros(count, values.dtype)
    np.add.at(sums, segments, values)
    return sums


def put(array: Array, index: Any, value: ArrayLike) -> Array:
    """A copy of the array with `value` at `index`."""
    if not on_numpy():
        return jnp.asarray(array).at[index].set(value)
    copy: Any = np.array(array)
    copy[index] = value
    return copy


def stack(trees: list[T]) -> T:
    """Like pytrees as one, with a new first axis."""
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)


def take(tree: T, index: Any) -> T:
    """An entry along the first axis of each array."""
    return jax.tree.map(lambda x: x[index], tree)


def stop_gradient(tree: T) -> T:
    """The same pytree with no derivative. It may hold functions and text."""
    if on_numpy():
        return tree

    def stopped(x: Any) -> Any:
        value = jax.lax.stop_gradient(x) if is_traced(x) else x
        # Under `grad`, JAX may hand back the Python number that it was given.
        return np.asarray(value, x.dtype) if value is not x and np.isscalar(value) else value

    return jax.tree.map(stopped, tree)


def _for_the_caller(result: T) -> T:
    """What JAX has computed, in the kind of array that the calling method uses."""
    return jax.tree.map(lambda x: np.asarray(x)[()], result) if on_numpy() else result


def on_device(function: Callable[P, T]) -> Callable[P, T]:
    """A function that is written for JAX alone. A method on NumPy gets NumPy's arrays from it."""

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        with using_jax():
            result = function(*arguments, **options)
        return _for_the_caller(result)

    return call


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """A function that is always compiled, since it evaluates or differentiates the model.

    A method on NumPy can call it, and gets NumPy's arrays back. Each leaf of its arguments must be
    an array or a number.
    """

    @functools.wraps(function)
    def in_jax(*arguments: P.args, **options: P.kwargs) -> T:
        with using_jax():
            return function(*arguments, **options)

    traced = jax.jit(in_jax)
    alone = jax.jit(as_one_step(in_jax))

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        return _for_the_caller((alone if on_numpy() else traced)(*arguments, **options))

    return call
