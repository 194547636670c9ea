"""`kernel`: a function of one point, as a single step of a JAX program.

Any number of `vmap`s round it become one batch. When the program is compiled, `route.py` decides
whether that batch goes to a kernel of ours or stays with XLA.
"""

import contextlib
import functools
import gc
import logging
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.extend.core
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from jaxmeta.numerics import route
from jaxmeta.numerics.kernel import cpu, cuda
from jaxmeta.numerics.kernel.batch import COUNT, Source, translate
from jaxmeta.numerics.kernel.code import UntranslatableError
from jaxmeta.numerics.kernel.translation import is_key
from jaxmeta.numerics.route import Route, Work
from jaxmeta.numerics.xla.staging import Program, run

P = ParamSpec("P")
T = TypeVar("T")

_log = logging.getLogger("jaxmeta")

# Its parameters are the `jaxpr` for one point, which operands are `mapped` along a first axis, the
# `work` and the number of `states`. If any operand is mapped, so is every result.
_primitive = jax.extend.core.Primitive("kernel")
_primitive.multiple_results = True
# JAX need not rewrite its own high-level primitives within the jaxpr, since lowering does that.
_primitive.is_high = lambda *_, **__: False


def kernel(function: Callable[P, T], work: Work = Work.ANY) -> Callable[P, T]:
    """`jit` for a function of one point. Whatever is not an array is static.

    A derivative through it is left to XLA. So a method takes its derivatives from its defining
    equations, and makes them a kernel of their own.
    """
    return route.placed(eqx.filter_jit(as_one_step(function, work)))


def as_one_step(function: Callable[P, T], work: Work = Work.ANY) -> Callable[P, T]:
    """`kernel` without its `jit`, so that it is traced at every call."""

    @functools.wraps(function)
    def call(*arguments: P.args, **options: P.kwargs) -> T:
        arrays, static = eqx.partition((arguments, options), eqx.is_array)
        others = []

        def of_arrays(arrays: Any) -> Any:
            given, named = eqx.combine(arrays, static)
            result = functools.partial(function, *given, **named)()
            results, rest = eqx.partition(result, eqx.is_array)
            others.append(rest)
            return results

        with _without_collecting():
            jaxpr, shapes = jax.make_jaxpr(of_arrays, return_shape=True)(arrays)
        operands = jax.tree.leaves(arrays)
        if _must_stay_open(jaxpr):
            results = _at_point(jaxpr, *operands)
        else:
            mapped = (False,) * len(operands)
            states = route.states_in(arguments)
            results = _primitive.bind(
                *operands, jaxpr=jaxpr, mapped=mapped, states=states, work=work
            )
        return eqx.combine(jax.tree.structure(shapes).unflatten(results), others[0])

    return call


def _must_stay_open(jaxpr: Any) -> bool:
    """Whether JAX needs to see each step: to print, to debug, or to type it within `shard_map`."""
    debugs = jax.config.jax_disable_jit or jax.config.jax_debug_nans or jax.config.jax_debug_infs
    closes_over_tracers = any(isinstance(x, jax.core.Tracer) for x in jaxpr.consts)
    varies = any(x.manual_axis_type.varying for x in jaxpr.in_avals)
    return bool(debugs or jaxpr.effects or closes_over_tracers or varies or not jaxpr.eqns)


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Python's collector would take a fifth of the time, over objects that all stay alive."""
    if was_enabled := gc.isenabled():
        gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _at_point(jaxpr: Any, *operands: Array) -> list[Array]:
    return [jnp.asarray(x) for x in run(Program.of(jaxpr), [*jaxpr.consts, *operands])]


def _points(operands: Sequence[Any], mapped: Sequence[bool]) -> tuple[int, ...]:
    """The shape of the batch, which is () if there is none."""
    return next((x.shape[:1] for x, flag in zip(operands, mapped, strict=True) if flag), ())


@_primitive.def_abstract_eval
def _(*operands: Any, jaxpr: Any, mapped: Sequence[bool], **_: Any) -> list[Any]:
    batch = _points(operands, mapped)
    return [jax.core.ShapedArray(batch + x.shape, x.dtype, x.weak_type) for x in jaxpr.out_avals]


@_primitive.def_impl
@functools.partial(jax.jit, static_argnames=("jaxpr", "mapped", "states", "work"))
def _(*operands: Array, **parameters: Any) -> list[Array]:
    return _primitive.bind(*operands, **parameters)


def _batched(axis: Any, operands: Any, axes: Any, *, mapped: Any, **parameters: Any) -> Any:
    if all(x is None for x in axes):
        results = _primitive.bind(*operands, mapped=mapped, **parameters)
        return results, [None] * len(results)
    operands = [
        x if i is None else jnp.moveaxis(x, i, 0) for x, i in zip(operands, axes, strict=True)
    ]
    gains = [i is not None for i in axes]
    inner = next(
        (x.shape[new:][:1] for x, new, old in zip(operands, gains, mapped, strict=True) if old), ()
    )
    grid = (axis.size, *inner)

    def joined(x: Array, new: bool, old: bool) -> Array:
        """With one axis for both batches, if it has either."""
        if not (inner and (new or old)):
            return x
        x = x if new else x[None]
        x = x if old else x[:, None]
        return jax.lax.collapse(jnp.broadcast_to(x, (*grid, *x.shape[2:])), 0, 2)

    flags = tuple(new or old for new, old in zip(gains, mapped, strict=True))
    results = _primitive.bind(*map(joined, operands, gains, mapped), mapped=flags, **parameters)
    return [x.reshape(*grid, *x.shape[1:]) for x in results], [0] * len(results)


def _at_once(*operands: Array, jaxpr: Any, mapped: Sequence[bool], **_: Any) -> list[Array]:
    point = functools.partial(_at_point, jaxpr)
    axes = tuple(0 if flag else None for flag in mapped)
    return (jax.vmap(point, axes) if any(mapped) else point)(*operands)


def _in_turn(*operands: Array, jaxpr: Any, mapped: Sequence[bool]) -> list[Array]:
    def point(own: list[Array | None]) -> list[Array]:
        pairs = zip(own, operands, strict=True)
        return _at_point(jaxpr, *(shared if x is None else x for x, shared in pairs))

    return jax.lax.map(
        point, [x if flag else None for x, flag in zip(operands, mapped, strict=True)]
    )


def _differentiated(primals: Any, tangents: Any, **parameters: Any) -> Any:
    moving = {i: x for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)}

    def function(changed: dict[int, Array]) -> list[Array]:
        return _at_once(*(dict(enumerate(primals)) | changed).values(), **parameters)

    results, changes = jax.jvp(function, ({i: primals[i] for i in moving},), (moving,))
    still = [ad.Zero(jax.typeof(x)) if x.dtype == jax.dtypes.float0 else x for x in changes]
    return results, still


def _only(flags: Sequence[bool], items: Sequence[Any]) -> list[Any]:
    return [x for x, flag in zip(items, flags, strict=True) if flag]


_pruned: weakref.WeakKeyDictionary[Any, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _without_unused(used: list[bool], *arguments: Any) -> tuple[list[bool], Any]:
    """Equal jaxprs stay the same object, by which a shared function is recognised."""
    # Versions of JAX differ in what they pass before the equation.
    equation = arguments[-1]
    if not any(used):
        return [False] * len(equation.invars), None
    jaxpr = equation.params["jaxpr"]
    mapped = equation.params["mapped"]
    # One mapped operand stays, to give the size of the batch.
    kept = tuple(flag and not any(mapped[:i]) for i, flag in enumerate(mapped))
    known = _pruned.setdefault(jaxpr, {})
    if (key := (*used, kept)) not in known:
        keep = [False] * len(jaxpr.consts) + list(kept)
        shorter, constants, needed = partial_eval.dce_jaxpr_consts(jaxpr.jaxpr, used, keep)
        known[key] = type(jaxpr)(shorter, _only(constants, jaxpr.consts)), needed
    shorter, needed = known[key]
    return needed, equation.replace(
        invars=_only(needed, equation.invars),
        outvars=_only(used, equation.outvars),
        params=equation.params | {"jaxpr": shorter, "mapped": tuple(_only(needed, mapped))},
    )


_translations: weakref.WeakKeyDictionary[Any, dict[Any, Source]] = weakref.WeakKeyDictionary()


def _by_kernel(
    platform: str,
    lanes: int,
    refills: bool,
    operands: Sequence[Array],
    jaxpr: Any,
    mapped: tuple[bool, ...],
) -> list[Array]:
    known = _translations.setdefault(jaxpr, {})
    if (key := (mapped, lanes, refills, cuda.LIBRARY if platform == "cuda" else "")) not in known:
        with _without_collecting():
            known[key] = translate(jaxpr, *key)
    batch = _points(operands, mapped)
    count = batch[0] if batch else 1

    def in_memory(aval: Any) -> jax.ShapeDtypeStruct:
        if is_key(aval.dtype):
            return jax.ShapeDtypeStruct((count, *aval.shape, 2), np.uint32)
        return jax.ShapeDtypeStruct((count, *aval.shape), aval.dtype)

    def restored(x: Array, aval: Any) -> Array:
        x = x if batch else x.reshape(x.shape[1:])
        return jax.random.wrap_key_data(x, impl="threefry2x32") if is_key(aval.dtype) else x

    plain = [jax.random.key_data(x) if is_key(x.dtype) else x for x in operands]
    results = (cuda if platform == "cuda" else cpu).launch(
        known[key], [jnp.asarray(count, COUNT), *plain], list(map(in_memory, jaxpr.out_avals))
    )
    return list(map(restored, results, jaxpr.out_avals))


def _lowered(
    platform: str, *operands: Array, jaxpr: Any, mapped: tuple[bool, ...], states: int, work: Work
) -> list[Array]:
    (points,) = _points(operands, mapped) or (1,)
    chosen = route.compiled_route(platform, states, points, work)
    if chosen in (Route.KERNEL, Route.KERNEL_IN_LANES):
        lanes = route.LANES if chosen is Route.KERNEL_IN_LANES else 1
        try:
            return _by_kernel(
                platform, lanes, lanes > 1 and work is Work.STEPS, operands, jaxpr, mapped
            )
        except UntranslatableError as reason:
            _log.info("XLA compiles this, since a kernel cannot have %s.", reason)
            chosen = route.xla_route(platform)
    by_xla = _in_turn if chosen is Route.XLA_IN_TURN and any(mapped) else _at_once
    return by_xla(*operands, jaxpr=jaxpr, mapped=mapped)


batching.fancy_primitive_batchers[_primitive] = _batched
ad.primitive_jvps[_primitive] = _differentiated
partial_eval.dce_rules[_primitive] = _without_unused
for _platform in ("cpu", "cuda", None):
    _rule = mlir.lower_fun(functools.partial(_lowered, _platform or "other"))
    mlir.register_lowering(_primitive, _rule, _platform)
