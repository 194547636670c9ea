"""Sparse linear algebra by SciPy, called from JAX. It always runs on the CPU, in float64."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np

from jaxmeta.numerics.backend import on_numpy

T = TypeVar("T")

# XLA calls back from any of its threads, and SuperLU frees memory only on the one that took it.
_THREAD = ThreadPoolExecutor(1, "jaxmeta-sparse")


def on_host(function: Callable[..., Any], like: T, *arguments: Any) -> T:
    """`function` of NumPy arrays. Its results take the shapes and dtypes of `like`."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)

    def compute(arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            results = function(*arguments)
            return jax.tree.map(lambda shape, x: np.asarray(x, shape.dtype), shapes, results)

    def call(*arguments: Any) -> Any:
        return _THREAD.submit(compute, jax.tree.map(np.asarray, arguments)).result()

    if on_numpy():
        return jax.tree.map(lambda x: x[()], call(*arguments))
    return jax.pure_callback(call, shapes, *arguments, vmap_method="sequential")
