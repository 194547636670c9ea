"""A function under a `vmap` that is not compiled, so that the batch's numbers are known."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.xla.interpreter.chunks import Waits, gathered, in_chunks
from jaxmeta.numerics.xla.interpreter.translation import interpreted
from jaxmeta.numerics.xla.staging import Program, outside_any_trace, run

_Flat = Callable[..., list[Array]]


def is_known_batch(tree: Any) -> bool:
    """Whether all that is traced in it is a batch of concrete arrays, or of such batches."""
    tracers: list[Any] = [x for x in jax.tree.leaves(tree) if is_traced(x)]
    return all(type(x).__name__ == "BatchTracer" and is_known_batch(x.val) for x in tracers)


def over_known_batch(
    function: Callable[..., Any], arguments: Any, budget: float, waits: Waits
) -> Any:
    """`function(*arguments)`, on NumPy until that has cost as much as compiling, the `budget`."""
    if waits.repay(budget):
        return function(*arguments)
    batched, fixed = eqx.partition(arguments, is_traced)
    leaves, structure = jax.tree.flatten(batched)

    def of_leaves(*values: Array) -> Any:
        return function(*eqx.combine(structure.unflatten(values), fixed))

    closed, shapes, rest = eqx.filter_make_jaxpr(of_leaves)(*leaves)
    program = Program.of(closed)

    def at_point(*values: Array) -> list[Array]:
        return run(program, [*closed.consts, *values])

    def at_points(*columns: Any) -> list[Array]:
        results = waits.attempt(lambda: _on_numpy(program, closed.consts, columns, budget))
        return jax.vmap(at_point)(*columns) if results is None else results

    results = _flattening(at_point, at_points, ())(*leaves)
    return eqx.combine(jax.tree.structure(shapes).unflatten(results), rest)


def _flattening(function: _Flat, at_points: _Flat, sizes: tuple[int, ...]) -> _Flat:
    """`function`, of arrays whose first axes have these `sizes`, for one more `vmap`.

    Under the outermost, the axes of all are joined into one, which `at_points` takes.
    """
    batched = jax.custom_batching.custom_vmap(function)

    @batched.def_vmap
    def _(size: int, mapped: list[bool], *given: Array) -> tuple[list[Array], list[bool]]:
        pairs = zip(given, mapped, strict=True)
        arrays = [x if flag else jnp.broadcast_to(x, (size, *x.shape)) for x, flag in pairs]
        grid = (size, *sizes)
        if is_traced(arrays):
            # A loop says the same as `vmap` would, and is much quicker to trace.
            outer = _flattening(
                lambda *xs: jax.lax.map(lambda x: function(*x), xs), at_points, grid
            )
            results = outer(*arrays)
        elif count := math.prod(grid):
            columns = [np.asarray(x).reshape(count, *x.shape[len(grid) :]) for x in arrays]
            results = [x.reshape(*grid, *x.shape[1:]) for x in at_points(*columns)]
        else:
            results = jax.vmap(function)(*arrays)
        return results, [True] * len(results)

    return batched


def _on_numpy(
    program: Program, constants: Sequence[Any], columns: Sequence[np.ndarray], budget: float
) -> list[Array] | None:
    with outside_any_trace():
        if (code := interpreted(program, constants)) is None:
            return None
        chunks = in_chunks(code, lambda i: [x[i] for x in columns], len(columns[0]), budget)
        return jax.device_put(gathered(chunks))
