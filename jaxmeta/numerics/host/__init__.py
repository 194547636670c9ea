"""Sparse linear algebra by SciPy, called from JAX. It always runs on the CPU, in float64."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

T = TypeVar("T")


def on_host(function: Callable[..., Any], like: T, *arguments: Any) -> T:
    """`function` of NumPy arrays. Its results take the shapes and dtypes of `like`."""
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), like)

    def call(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            results = function(*jax.tree.map(np.asarray, arguments))
            return jax.tree.map(lambda shape, x: np.asarray(x, shape.dtype), shapes, results)

    return jax.pure_callback(call, shapes, *arguments, vmap_method="sequential")
