"""Linear algebra for many small matrices at once, held along the last axis.

LAPACK takes a batch's matrices in turn, and for small ones the calls cost more than the work.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

# A batch of no more than this does not repay the longer compilation.
FEW_MATRICES = 1024


_seldom = ContextVar("seldom", default=False)


@contextlib.contextmanager
def seldom_run() -> Iterator[None]:
    """What is traced within this is left to LAPACK, since it would not repay its compilation."""
    token = _seldom.set(True)
    try:
        yield
    finally:
        _seldom.reset(token)


def total(terms: Iterable[Array]) -> Array:
    """A sum over the first axis, written out so that XLA vectorises it."""
    return functools.reduce(operator.add, terms)


def batched(alone: Callable[..., Any], in_lanes: Callable[..., Any]) -> Callable[..., Any]:
    """`alone`, except that `in_lanes` takes over under `vmap`s that make a large batch on a CPU.

    No derivative passes through it.
    """
    if _seldom.get():
        return lambda *arguments: alone(*jax.lax.stop_gradient(arguments))

    @jax.custom_batching.custom_vmap
    def many(*arguments: Array) -> Any:
        if len(arguments[0]) <= FEW_MATRICES or jax.default_backend() != "cpu":
            return jax.vmap(alone)(*arguments)
        results = in_lanes(
            *(jnp.moveaxis(x, 0, -1) for x in jax.lax.optimization_barrier(arguments))
        )
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), results)

    @many.def_vmap
    def _(outer: int, mapped: list[bool], *arguments: Array) -> tuple[Any, Any]:
        full = [
            x if flag else jnp.broadcast_to(x, (outer, *x.shape))
            for x, flag in zip(arguments, mapped, strict=True)
        ]
        results = many(*(jax.lax.collapse(x, 0, 2) for x in full))
        results = jax.tree.map(lambda x: x.reshape(*full[0].shape[:2], *x.shape[1:]), results)
        return results, jax.tree.map(lambda _: True, results)

    def one(*arguments: Array) -> Any:
        results = many(*(jax.lax.stop_gradient(x)[None] for x in arguments))
        return jax.tree.map(lambda x: x[0], results)

    return one
