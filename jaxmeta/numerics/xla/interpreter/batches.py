"""A function under a `vmap` that is not compiled, so that the batch's numbers are known."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.xla.interpreter.chunks import Waits, gathered, in_chunks
from jaxmeta.numerics.xla.interpreter.translation import interpreted
from jaxmeta.numerics.xla.staging import Program, outside_any_trace, run


def is_known_batch(tree: Any) -> bool:
    """Whether all that is traced in it is a batch of concrete arrays."""
    tracers: list[Any] = [x for x in jax.tree.leaves(tree) if is_traced(x)]
    return all(type(x).__name__ == "BatchTracer" and not is_traced(x.val) for x in tracers)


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

    @jax.custom_batching.custom_vmap
    def one(*values: Array) -> list[Array]:
        return run(program, [*closed.consts, *values])

    @one.def_vmap
    def _(size: int, mapped: list[bool], *columns: Array) -> tuple[list[Any], list[bool]]:
        results = None
        if size and all(mapped) and not is_traced(columns):
            results = waits.attempt(lambda: _on_numpy(program, closed.consts, columns, budget))
        if results is None:
            axes = [0 if flag else None for flag in mapped]
            results = jax.vmap(one.fun, axes, axis_size=size)(*columns)
        return results, [True] * len(results)

    return eqx.combine(jax.tree.structure(shapes).unflatten(one(*leaves)), rest)


def _on_numpy(
    program: Program, constants: Sequence[Any], columns: Sequence[Array], budget: float
) -> list[Array] | None:
    with outside_any_trace():
        if (code := interpreted(program, constants)) is None:
            return None
        known = [np.asarray(x) for x in columns]
        chunks = in_chunks(code, lambda i: [x[i] for x in known], len(known[0]), budget)
        return jax.device_put(gathered(chunks))
