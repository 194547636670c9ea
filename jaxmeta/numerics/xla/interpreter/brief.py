"""Functions that set a problem up or tidy its answer, and are too brief to be worth compiling."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

from jaxmeta.numerics.tolerances.interpreting import LARGEST_BRIEF_ARRAY
from jaxmeta.numerics.xla.interpreter.translation import Interpreted, interpreted
from jaxmeta.numerics.xla.staging import Program, is_tracing

P = ParamSpec("P")
T = TypeVar("T")

_translations: weakref.WeakKeyDictionary[Any, Interpreted | None] = weakref.WeakKeyDictionary()


def brief(function: Callable[P, T]) -> Callable[P, T]:
    """`jax.jit`, but outside any trace a program with no loop and no large array runs on NumPy.

    The choice rests on shapes alone, so a repeated call gives the same bits. Whatever is not an
    array is static. Pass any result through `as_jax` before a user sees it.
    """
    jitted = jax.jit(_of_arrays(function), static_argnums=0)

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        leaves, structure = jax.tree.flatten((arguments, options))
        arrays = [x if eqx.is_array(x) else None for x in leaves]
        static = structure, tuple(None if eqx.is_array(x) else x for x in leaves)
        if is_tracing() or jax.default_backend() != "cpu":
            return jitted(static, arrays)
        traced = jitted.trace(static, arrays)
        if (program := _translated(traced.jaxpr)) is None:
            return jitted(static, arrays)
        results = program.at_one_point([x for x in arrays if x is not None])
        return traced.out_tree.unflatten(results)

    return call


def _of_arrays(function: Callable[..., T]) -> Callable[..., T]:
    """The function, of a tree's structure with its other leaves, and of its arrays."""

    def call(static: tuple[Any, tuple[Any, ...]], arrays: list[Any]) -> T:
        structure, others = static
        pairs = zip(arrays, others, strict=True)
        arguments, options = structure.unflatten([b if a is None else a for a, b in pairs])
        return function(*arguments, **options)

    call.__name__ = function.__name__
    return call


def _translated(jaxpr: Any) -> Interpreted | None:
    if jaxpr not in _translations:
        program = interpreted(Program.of(jaxpr), jaxpr.consts)
        suited = program and program.straight and program.largest <= LARGEST_BRIEF_ARRAY
        _translations[jaxpr] = program if suited else None
    return _translations[jaxpr]
