"""Whether a call of a numerical method steps on NumPy or is compiled.

With concrete arguments it steps on NumPy, and only the model is compiled. With traced ones the same
lines become part of an XLA program. They are written in the operations of `numerics/backend.py`.
"""

import contextlib
import functools
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxmeta.numerics.backend import Resident, on_numpy, using_numpy
from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.progress import Stopwatch
from jaxmeta.numerics.tolerances import interpreting as limits
from jaxmeta.numerics.xla.interpreter.batches import is_known_batch, over_known_batch
from jaxmeta.numerics.xla.interpreter.chunks import Waits, batch_budget
from jaxmeta.numerics.xla.staging import Staged, outside_any_trace

T = TypeVar("T")
P = ParamSpec("P")


class _Wishes(threading.local):
    """What the caller has asked of any method that it reaches."""

    scouting: bool = False
    counting: bool = True
    fixed_shapes: bool = False


_wishes = _Wishes()


def method(
    title: str, compile_seconds: float, *, ragged: bool = False
) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Run a function on NumPy if its arguments are concrete, and otherwise as traced code.

    Once Python has cost as much as compiling would, about `compile_seconds`, the function is
    compiled for arguments of those shapes. Under `vmap` alone its traced program runs on NumPy, in
    the same way. Whatever is not an array is static. The `title` is shown during a long call. The
    shapes of a `ragged` method's direct result depend on its values. Pass any result through
    `as_jax` before a user sees it.
    """

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        jitted = eqx.filter_jit(function)
        passes: Counter[Hashable] = Counter()
        traced = sparing_known_batches(jitted, compile_seconds)

        def direct(*arguments: P.args, **options: P.kwargs) -> T:
            if ragged and _wishes.fixed_shapes:
                raise RaggedError
            signature = _signature((arguments, options))
            if passes[signature] * limits.SECONDS_PER_PASS > compile_seconds:
                return jitted(*arguments, **options)
            with Stopwatch(title) as stopwatch, using_numpy(stopwatch), np.errstate(all="ignore"):
                result = function(*_as_numpy(arguments), **_as_numpy(options))
            passes[signature] += stopwatch.ticks * _wishes.counting
            return result

        @functools.wraps(function)
        def call(*arguments: P.args, **options: P.kwargs) -> T:
            if on_numpy():
                return function(*arguments, **options)
            if is_traced((arguments, options)):
                if _wishes.scouting:
                    raise _MethodReachedError(compile_seconds)
                return traced(*arguments, **options)
            with outside_any_trace():
                return direct(*arguments, **options)

        return call

    return decorate


def sparing_known_batches(jitted: Callable[P, T], compile_seconds: float) -> Callable[P, T]:
    """A jitted function which, under `vmap` alone, runs on NumPy until compiling is worthwhile."""
    waits: defaultdict[Hashable, Waits] = defaultdict(Waits)

    def call(*arguments: P.args, **options: P.kwargs) -> T:
        if options or not is_known_batch(arguments) or jax.default_backend() != "cpu":
            return jitted(*arguments, **options)
        budget = batch_budget(compile_seconds)
        return over_known_batch(jitted, arguments, budget, waits[_signature(arguments)])

    return call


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
def _wishing(name: str, value: bool) -> Iterator[None]:
    before = getattr(_wishes, name)
    setattr(_wishes, name, value)
    try:
        yield
    finally:
        setattr(_wishes, name, before)


class _MethodReachedError(BaseException):
    """Ends a trace early. No `except Exception` in a user's function can catch it."""


def first_compile_seconds(function: Callable[..., Any], *arguments: Any) -> float:
    """Those of the first `method` that compiling this function would include, or zero."""
    try:
        with _wishing("scouting", True):
            eqx.filter_eval_shape(lambda *given: function(*given), *arguments)
    except _MethodReachedError as reached:
        return reached.args[0]
    return 0


class RaggedError(BaseException):
    """A `ragged` method was called directly, where results must have fixed shapes.

    Padding would not do instead: a trace pads only the curves that depend on its arguments.
    """


def with_fixed_shapes() -> contextlib.AbstractContextManager[None]:
    """Within this, a direct call whose shapes would not be a traced one's raises `RaggedError`."""
    return _wishing("fixed_shapes", True)


def without_compiling() -> contextlib.AbstractContextManager[None]:
    """Calls within this bring no `method` nearer to being compiled, so that none of them stalls."""
    return _wishing("counting", False)
