"""A linear map with its own transpose, so that one function has forward and reverse derivatives.

`custom_jvp` needs a rule that JAX can transpose, which a `while_loop` is not, and `custom_vjp`
refuses forward mode. A `custom_jvp` rule that calls `linear_map` has neither limit.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.core
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, PyTree

_Flat = Callable[[Sequence[Array], Sequence[Any]], Sequence[Array]]

_primitive = Primitive("linear_map")
_primitive.multiple_results = True


def linear_map(
    forward: Callable[[Any, Sequence[Array]], Array],
    backward: Callable[[Any, Array], Sequence[Array]],
    fixed: PyTree[Array],
    vectors: Sequence[Array],
    like: Array,
) -> Array:
    """Apply `forward(fixed, vectors)`, whose transpose is `backward(fixed, cotangent)`.

    The result has the shape and dtype of `like`. Neither function may close over a tracer, and
    only the one that is needed is ever traced.
    """
    (out,) = linear_maps(
        lambda fixed, xs: [forward(fixed, xs)],
        lambda fixed, cotangents: backward(fixed, *cotangents),
        fixed,
        vectors,
        [like],
    )
    return out


def linear_maps(
    forward: Callable[[Any, Sequence[Array]], Sequence[Array]],
    backward: Callable[[Any, Sequence[Any]], Sequence[Array]],
    fixed: PyTree[Array],
    vectors: Sequence[Array],
    like: Sequence[Array],
) -> Sequence[Array]:
    """The same with several results. The cotangent of one that is not used is None."""
    leaves, structure = jax.tree.flatten(fixed)
    return _primitive.bind(
        *leaves,
        *vectors,
        forward=lambda leaves, xs: list(forward(structure.unflatten(leaves), list(xs))),
        backward=lambda leaves, ys: list(backward(structure.unflatten(leaves), list(ys))),
        count=len(leaves),
        results=tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in like),
    )


def _evaluate(*args: Array, forward: _Flat, count: int, **_: Any) -> Sequence[Array]:
    return forward(args[:count], args[count:])


def _transpose(cotangents: Any, *args: Any, backward: _Flat, count: int, **_: Any) -> list[Any]:
    used = [None if isinstance(x, ad.Zero) else x for x in cotangents]
    if all(x is None for x in used):
        return [None] * len(args)
    pulled = zip(args[count:], backward(args[:count], used), strict=True)
    return [None] * count + [x if ad.is_undefined_primal(arg) else None for arg, x in pulled]


def _jvp(primals: Any, tangents: Any, **params: Any) -> Any:
    tangents = tuple(map(ad.instantiate_zeros, tangents))
    return jax.jvp(lambda *args: _evaluate(*args, **params), tuple(primals), tangents)


def _batch(batch: Any, args: Any, axes: Any, **params: Any) -> Any:
    results = params["results"]
    if all(axis is None for axis in axes):
        return _primitive.bind(*args, **params), [None] * len(results)
    size = batch.size
    count = params["count"]
    vectors = [
        batching.bdim_at_front(*pair, size) for pair in zip(args[count:], axes[count:], strict=True)
    ]

    def mapped(function: _Flat) -> _Flat:
        batched = jax.vmap(function, (tuple(axes[:count]), 0), axis_size=size)
        return lambda leaves, xs: batched(tuple(leaves), xs)

    out = _primitive.bind(
        *args[:count],
        *vectors,
        forward=mapped(params["forward"]),
        backward=mapped(params["backward"]),
        count=count,
        results=tuple(jax.core.ShapedArray((size, *x.shape), x.dtype) for x in results),
    )
    return out, [0] * len(results)


_primitive.def_impl(_evaluate)
_primitive.def_abstract_eval(lambda *_, results, **__: list(results))
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate))
ad.primitive_jvps[_primitive] = _jvp
ad.primitive_transposes[_primitive] = _transpose
batching.fancy_primitive_batchers[_primitive] = _batch
