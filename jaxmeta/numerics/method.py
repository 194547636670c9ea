"""A numerical method, which steps on NumPy if its arguments are concrete and else is traced.

Directly, only the model is compiled. Traced, the same lines become a kernel or a part of an XLA
program. They are written in the operations of `backend.py`, and `route.py` makes the choices.
"""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxmeta.numerics import route
from jaxmeta.numerics.backend import Resident, on_numpy, using_numpy
from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.kernel import kernel
from jaxmeta.numerics.progress import Stopwatch
from jaxmeta.numerics.xla.staging import Staged, outside_any_trace

T = TypeVar("T")
P = ParamSpec("P")


_counting = ContextVar("counting", default=True)


def method(title: str, *, repeats: bool = False) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Make a function a method. The `title` is shown during a long call.

    Whatever is not an array is static. If it `repeats`, it is called for many points, and both
    routes give the same shapes. So a direct call that is made often moves to the kernel, and a
    large batch runs in lanes. Pass any result through `as_jax` before a user sees it.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        compiled = kernel(function, route.Work.SEARCH if repeats else route.Work.ANY)
        calls: Counter[Hashable] = Counter()

        @route.placed
        def direct(*arguments: P.args, **options: P.kwargs) -> T:
            signature = _signature((arguments, options)) if repeats else None
            calls[signature] += repeats and _counting.get()
            if route.has_earned_a_kernel(route.states_in(arguments), calls[signature]):
                return compiled(*arguments, **options)
            with Stopwatch(title) as stopwatch, using_numpy(stopwatch), np.errstate(all="ignore"):
                return function(*_as_numpy(arguments), **_as_numpy(options))

        @functools.wraps(function)
        def call(*arguments: P.args, **options: P.kwargs) -> T:
            if on_numpy():
                return function(*arguments, **options)
            if is_traced((arguments, options)):
                return compiled(*arguments, **options)
            with outside_any_trace():
                return direct(*arguments, **options)

        return call

    return decorate


def _as_numpy(tree: T) -> T:
    """With NumPy's arrays and scalars, except that a model's constants stay on their device."""

    def convert(x: Any) -> Any:
        if isinstance(x, Resident):
            return x.shared()
        return np.asarray(x)[()] if isinstance(x, jax.Array | np.ndarray) else x

    return jax.tree.map(convert, tree, is_leaf=lambda x: isinstance(x, Staged | Resident))


def as_jax(tree: T) -> T:
    """What a method has returned, with JAX's arrays."""
    leaves, structure = jax.tree.flatten(tree)
    places = [i for i, x in enumerate(leaves) if isinstance(x, np.ndarray | np.generic)]
    with outside_any_trace():
        arrays = jax.device_put([leaves[i] for i in places])
    for i, array in zip(places, arrays, strict=True):
        leaves[i] = array
    return structure.unflatten(leaves)


def _signature(arguments: Any) -> Hashable:
    """A hash of all that compiled code would depend on. It keeps no model alive."""
    leaves, structure = jax.tree.flatten(arguments)
    return hash((structure, *(x.shape if eqx.is_array(x) else x for x in leaves)))


@contextlib.contextmanager
def without_compiling() -> Iterator[None]:
    """Calls within this bring no `method` nearer to being compiled, so that none of them stalls."""
    token = _counting.set(False)
    try:
        yield
    finally:
        _counting.reset(token)
