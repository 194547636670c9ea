"""A search that a batch runs for each of its members in turn."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxmeta.numerics.backend import on_numpy

T = TypeVar("T")


def one_by_one(search: Callable[[], T]) -> T:
    """`search()`, with no derivative. Under `vmap` on a CPU, it is a loop over the batch.

    Each member then takes only its own steps and branches, and its matrices stay in cache.
    """
    if on_numpy() or jax.default_backend() != "cpu":
        return search()
    arrays, rest = eqx.partition(eqx.filter_closure_convert(search), eqx.is_array)

    @jax.custom_batching.sequential_vmap
    def member(arrays: Any) -> T:
        return eqx.combine(arrays, rest)()

    return member(jax.lax.stop_gradient(arrays))
