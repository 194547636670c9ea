"""A user's function compiled for a chunk of points, and reused while its code stays the same.

The function is traced at every sweep, which is cheap, and the arrays that it closes over are
arguments of the compiled code. So a changed model is never met with a stale result, nor with a
new compilation.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, jaxprs_in_params
from jaxtyping import Array

from jaxmeta.numerics.fingerprint import fingerprint
from jaxmeta.numerics.lanes import compiler_options
from jaxmeta.numerics.staging import Program, run

_MEMORY_PER_CHUNK = 256 * 2**20
_LARGE_MATRIX = 64
_PROGRAMS_KEPT = 32


class _Compiled(NamedTuple):
    function: Callable[..., list[Array]]
    size: int
    largest_size: int


_cache: OrderedDict[Hashable, _Compiled] = OrderedDict()


class Kernel(NamedTuple):
    """`evaluate` maps `size` values of each argument to the leaves of `size` results."""

    evaluate: Callable[[Sequence[np.ndarray]], list[Array]]
    size: int
    result: Any


def build(
    function: Callable[..., Any], examples: Sequence[Any], points: int, chunk_size: int | None
) -> Kernel:
    """The kernel of a function of `examples`, for a sweep of this many points."""
    closed, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    program, constants = Program.of(closed), list(closed.consts)
    if any(isinstance(x, jax.core.Tracer) for x in constants):
        raise TypeError(
            "sweep returns an xarray Dataset, so it cannot run under jit, grad or vmap. "
            "Take the gradient inside the swept function, or use jax.vmap instead of sweep."
        )
    key = (fingerprint(program), chunk_size, jax.default_backend())
    known = _cache.get(key)
    largest = known.largest_size if known else chunk_size or _largest_chunk(closed.jaxpr)
    size = chunk_size or min(largest, 1 << (points - 1).bit_length())
    # A smaller chunk that is already compiled serves until there is enough work to repay another.
    if known is None or (known.size < size and points > 32 * known.size):

        def chunk(constants: list[Array], columns: Sequence[Array]) -> list[Array]:
            if size == 1:
                return [
                    jnp.asarray(x)[None]
                    for x in run(program, [*constants, *(x[0] for x in columns)])
                ]
            return jax.vmap(lambda *point: run(program, [*constants, *point]))(*columns)

        _cache[key] = _Compiled(jax.jit(chunk, compiler_options=compiler_options()), size, largest)
    _cache.move_to_end(key)
    if len(_cache) > _PROGRAMS_KEPT:
        _cache.popitem(last=False)
    compiled, constants = _cache[key], jax.device_put(constants)
    return Kernel(lambda columns: compiled.function(constants, columns), compiled.size, result)


def _largest_chunk(jaxpr: Jaxpr) -> int:
    """A power of two: enough to keep the device busy, and no more than memory allows."""
    equations, on_cpu = list(_equations(jaxpr, set())), jax.default_backend() == "cpu"
    shapes: list[Any] = [(e.primitive.name, var.aval) for e in equations for var in e.outvars]
    # LAPACK takes a batch's matrices in turn, so large ones gain nothing and wait for the slowest.
    if on_cpu and any(name == "lu" and x.shape[-1] >= _LARGE_MATRIX for name, x in shapes):
        return 1
    # Some tens of arrays as large as the largest are alive at once.
    largest = max((8 * getattr(x, "size", 0) for _, x in shapes), default=8)
    affordable = _MEMORY_PER_CHUNK // (24 * largest + 1)
    return min(512 if on_cpu else 16384, 1 << max(affordable.bit_length() - 1, 0))


def _equations(jaxpr: Jaxpr, seen: set[int]) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in _inner(equation.params):
            if id(inner) not in seen:
                seen.add(id(inner))
                yield from _equations(inner, seen)


def _inner(params: dict[str, Any]) -> Iterator[Jaxpr]:
    return (getattr(inner, "jaxpr", inner) for inner in jaxprs_in_params(params))
