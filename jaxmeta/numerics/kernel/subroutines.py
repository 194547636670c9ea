"""Code that is written once as a function and called from many places, or once for each lane."""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

from jaxmeta.numerics.kernel.arrays import Array, Registers, Stored, Type, empty
from jaxmeta.numerics.kernel.code import Function, current, writing
from jaxmeta.numerics.kernel.flow import active_lanes
from jaxmeta.numerics.kernel.scalars import BOOL, Scalar, joined, real_type, type_name

Body = Callable[..., Sequence[Array]]


class _Subroutine(NamedTuple):
    name: str
    workspace_bytes: int
    results: list[tuple[Type, int]]


def called(key: Hashable, body: Body, operands: Sequence[Array]) -> list[Stored]:
    """`body(*operands)`, as a call. The `key` must determine what the body does."""
    code = current()
    key = key, code.lanes, tuple((x.type, x.lanes) for x in operands)
    if key not in code.module.functions:
        code.module.functions[key] = _written(body, operands)
    subroutine = code.module.functions[key]
    arguments = [] if code.mask is None else [str(code.mask.spread(code.lanes))]
    for x in operands:
        if x.shape:
            arguments.append(f"ptr {x.stored().pointer}")
        else:
            arguments += [str(part.spread(x.lanes)) for part in x[()].parts]
    results = [empty(*result) for result in subroutine.results]
    arguments += [f"ptr {x.pointer}" for x in results]
    code.call(subroutine.name, subroutine.workspace_bytes, arguments)
    return results


def _written(body: Body, operands: Sequence[Array]) -> _Subroutine:
    caller = current()
    with writing(Function(caller.module, caller.lanes)) as code:
        if caller.mask is not None:
            code.mask = Scalar(code.parameter(type_name(BOOL, code.lanes)), BOOL, code.lanes)
        results = body(*map(_parameter, operands))
        for x in results:
            Stored(x.type, code.parameter("ptr noalias"), x.lanes).assign(x)
        return _Subroutine(
            code.defined(), code.workspace.size, [(x.type, x.lanes) for x in results]
        )


def _parameter(like: Array) -> Array:
    code = current()
    if like.shape:
        return Stored(like.type, code.parameter("ptr noalias readonly"), like.lanes)
    dtype = real_type(like.dtype)
    names = [code.parameter(type_name(dtype, like.lanes)) for _ in range(1 + (dtype != like.dtype))]
    return Registers(like.type, [joined([Scalar(name, dtype, like.lanes) for name in names])])


def in_each_lane(body: Body, operands: Sequence[Array], types: Sequence[Type]) -> list[Array]:
    """`body(*operands)` for code that cannot use vectors, since its indices or branches differ."""
    code = current()
    if all(x.lanes == 1 for x in operands):
        with code.masked(None):
            return list(body(*operands))
    stored = [x.stored() for x in operands]
    results = [empty(kind, code.lanes) for kind in types]
    for lane in active_lanes():
        for target, x in zip(results, body(*(x.lane(lane) for x in stored)), strict=True):
            target.lane(lane).assign(x)
    return list(results)
