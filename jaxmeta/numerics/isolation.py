"""Keeping one failed member of a batch out of the others' values and derivatives.

A computation that may fail takes its inputs through `stop_gradient_unless` and returns through
`nan_unless`. A failed result is then NaN and so is its derivative, yet a sum over the results that
did not fail has a finite gradient, even by parameters that all of them share.
"""

import functools
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, PyTree

from jaxmeta.numerics.backend import on_numpy
from jaxmeta.numerics.xla.linear_map import linear_map

T = TypeVar("T")


def stop_gradient_unless(inputs: T, ok: Bool[Array, ""] | bool) -> T:
    """The same inputs, through which no derivative passes unless `ok`."""

    def guard(x: Any) -> Any:
        return jnp.where(ok, x, jax.lax.stop_gradient(x)) if eqx.is_inexact_array(x) else x

    return inputs if on_numpy() or ok is True else jax.tree.map(guard, inputs)


def nan_unless(outputs: T, ok: Bool[Array, ""] | bool, inputs: PyTree[Array]) -> T:
    """The outputs if `ok`; otherwise NaN, with a derivative of NaN by the `inputs`."""
    if on_numpy() or ok is True:
        return outputs if ok else jax.tree.map(lambda x: np.full_like(x, np.nan), outputs)
    blank = jnp.where(ok, 0.0, jnp.nan)
    kept = without_derivative(jax.tree.map(lambda x: jnp.where(ok, x, 0), outputs), ok, inputs)
    return jax.tree.map(lambda x: x + blank.astype(x.dtype), kept)


def without_derivative(outputs: T, ok: Bool[Array, ""] | bool, inputs: PyTree[Array]) -> T:
    """The same outputs, but with a derivative of NaN by the `inputs` unless `ok`."""
    if on_numpy() or ok is True:
        return outputs
    mark = _zero(jnp.asarray(ok), jax.tree.leaves(inputs))
    return jax.tree.map(lambda x: x + mark.astype(x.dtype), outputs)


def _zero_or_nan(ok: Bool[Array, ""]) -> Array:
    return jnp.where(ok, 0.0, jnp.nan).astype(float)


@jax.custom_jvp
def _zero(ok: Bool[Array, ""], inputs: list[Array]) -> Array:
    # Made from all the arguments, so that under `vmap` it is batched as its derivative is.
    flags = [ok, *(jnp.isnan(x).any() for x in inputs if eqx.is_inexact_array(x))]
    return (0 * jnp.stack(flags).sum()).astype(float)


@functools.partial(_zero.defjvp, symbolic_zeros=True)
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    ok = primals[0]
    mark = _zero(*primals)
    # A tangent may be the Python number that the user gave to `jvp`.
    given = [x for x in tangents[1] if not isinstance(x, SymbolicZero)]
    moving = [x for x in given if jax.typeof(x).dtype != jax.dtypes.float0]
    if not moving:
        return mark, jnp.zeros_like(mark)
    total = jnp.stack([jnp.sum(x).real.astype(mark.dtype) for x in moving]).sum()
    # A cotangent of zero means that the result was not used, and must not turn into 0 * NaN.
    return mark, linear_map(
        lambda ok, _: _zero_or_nan(ok),
        lambda ok, cotangent: [_zero_or_nan(ok | (cotangent == 0))],
        ok,
        [total],
        mark,
    )
