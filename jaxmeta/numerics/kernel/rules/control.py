"""Primitives that hold other programs: calls, branches and loops.

Where a kernel has several lanes, a branch or a pass of a loop runs if any lane wants it, and a mask
keeps it from changing the others.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxmeta.numerics.kernel.arrays import (
    SMALL,
    Array,
    Registers,
    Stored,
    Type,
    empty,
    generated,
    is_overwritable,
    known_array,
    overwritable,
    settled,
)
from jaxmeta.numerics.kernel.code import current
from jaxmeta.numerics.kernel.flow import Cell, count, loop, when
from jaxmeta.numerics.kernel.rules.reductions import reduced
from jaxmeta.numerics.kernel.scalars import BOOL, Scalar, maximum, minimum, where
from jaxmeta.numerics.kernel.translation import expanded, invoke, rule
from jaxmeta.numerics.xla.staging import Program


class Variables:
    """Arrays that a branch or a loop sets: small ones in cells, and large ones in memory."""

    def __init__(self, types: Sequence[Type], memory: dict[int, Stored] | None = None) -> None:
        """Some may be given the `memory` that they are to use, by their numbers."""
        lanes = current().lanes
        self.types = types
        self._memory = memory or {}
        self._cells = {}
        for i, kind in enumerate(types):
            if kind.size <= SMALL:
                self._cells[i] = [Cell(kind.dtype, lanes) for _ in range(kind.size)]
            elif i not in self._memory:
                self._memory[i] = empty(kind, lanes)

    @classmethod
    def holding(cls, values: Sequence[Array], others: Sequence[Array]) -> "Variables":
        """With these first values, in their own memory unless it is among the `others`."""
        memory = {
            i: overwritable(x, [*others, *values[:i], *values[i + 1 :]])
            for i, x in enumerate(values)
            if x.size > SMALL
        }
        variables = cls([x.type for x in values], memory)
        variables.assign([memory.get(i, x) for i, x in enumerate(values)])
        return variables

    def read(self) -> list[Array]:
        return [
            self._memory.get(i) or Registers(kind, [cell.value for cell in self._cells[i]])
            for i, kind in enumerate(self.types)
        ]

    def assign(self, values: Sequence[Array], mask: Scalar | None = None) -> None:
        """Set all at once, in the flagged lanes. The new values may be made from the old."""
        for i, cells in self._cells.items():
            for cell, new in zip(cells, settled(values[i]).entries, strict=True):  # pyright: ignore[reportAttributeAccessIssue]
                cell.value = new if mask is None else where(mask, new, cell.value)
        changed = {i: x for i, x in self._memory.items() if not x.is_same(values[i])}
        overwritten = {x.buffers[0] for x in changed.values()}
        safe = {
            i: values[i].copy() if overwritten.intersection(values[i].buffers) else values[i]
            for i in changed
        }
        for i, target in changed.items():
            # Memory may be that of an outer loop, whose other lanes are waiting.
            target.assign(safe[i], current().mask)


@rule("jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call")
@rule("custom_vmap_call", "eval_jaxpr")
def _call(types: list[Type], *operands: Array, **parameters: Any) -> Sequence[Array]:
    (jaxpr,) = (parameters[name] for name in ("jaxpr", "call_jaxpr", "call") if name in parameters)
    return invoke(jaxpr, operands)


@rule("custom_linear_solve")
def _linear_solve(
    types: list[Type], *operands: Array, const_lengths: Any, jaxprs: Any
) -> Sequence[Array]:
    first = const_lengths.matvec + const_lengths.vecmat
    constants = operands[first : first + const_lengths.solve]
    return invoke(jaxprs.solve, [*constants, *operands[sum(const_lengths) :]])


@rule("linear_map")
def _linear_map(types: list[Type], *operands: Array, **parameters: Any) -> list[Array]:
    fixed = parameters["count"]
    return expanded(lambda *xs: parameters["forward"](xs[:fixed], xs[fixed:]), operands)


@rule("call_hi_primitive")
def _high_level(types: list[Type], *operands: Array, _prim: Any) -> list[Array]:
    """One that JAX itself writes in terms of others, such as `searchsorted`."""
    return expanded(lambda *xs: _prim.expand(*jax.tree.unflatten(_prim.in_tree, xs)), operands)


@rule("platform_index")
def _platform_index(kind: Type, *, platforms: Sequence[Any]) -> Array:
    """The branch for any platform if there is one, and else that for a CPU."""
    plain = [i for i, names in enumerate(platforms) if names is None or "cpu" in names]
    return known_array(np.array(plain[-1], kind.dtype))


@rule("cond")
def _branch(
    types: list[Type], index: Array, *operands: Array, branches: Any, branches_platforms: Any = ()
) -> Sequence[Array]:
    code = current()
    which = minimum(maximum(index[()], 0), len(branches) - 1)
    if which.known is not None:
        return invoke(branches[int(which.known)], operands)
    results = Variables(types, _handed_through(branches, operands))
    for number, jaxpr in enumerate(branches):
        taken = which.equals(number) if code.mask is None else which.equals(number) & code.mask
        mask = None if code.mask is None else taken
        with when(taken), code.masked(mask), code.workspace.holding():
            results.assign(invoke(jaxpr, operands), mask if number else None)
    return results.read()


def _handed_through(branches: Sequence[Any], operands: Sequence[Array]) -> dict[int, Stored]:
    """For each large result that some branch takes from an operand, that operand's own memory."""
    memory: dict[int, Stored] = {}
    for program in map(Program.of, branches):
        inputs = program.inputs[len(program.inputs) - len(operands) :]
        given = {id(var): x for var, x in zip(inputs, operands, strict=True)}
        for i, atom in enumerate(program.outputs):
            x = given.get(id(atom))
            if i not in memory and x is not None and is_overwritable(x, list(memory.values())):
                memory[i] = x
    return memory


def repeat(
    constants: Sequence[Array],
    state: Variables,
    *,
    cond_jaxpr: Any,
    body_jaxpr: Any,
    cond_nconsts: int,
    body_nconsts: int,
    until_one_ends: bool = False,
) -> Scalar:
    """A `while` loop, with the constants of its condition and then those of its body.

    It ends when all lanes have, or else `until_one_ends`. Returns the lanes that would go on.
    """
    code = current()
    workspace = code.workspace
    going = Cell(BOOL, code.lanes)
    with workspace.reading(constants), loop() as leave_unless:
        old = state.read()
        with workspace.reading(old):
            (flags,) = invoke(cond_jaxpr, [*constants[:cond_nconsts], *old])
        flags = flags.computed()
        wanted = reduced(Type((), BOOL), flags, range(len(flags.shape)), "or")[()]
        going.value = wanted
        mask = None if code.mask is None else wanted & code.mask
        if until_one_ends and code.mask is not None:
            leave_unless(~(code.mask & ~wanted).any())
        else:
            leave_unless(wanted if mask is None else mask)
        with code.masked(mask):
            # Under an inner `vmap` each member has a flag, and keeps its state once it has ended.
            with workspace.reading(old if flags.shape else []):
                new = invoke(body_jaxpr, [*constants[cond_nconsts:], *old])
            if flags.shape:
                new = list(map(functools.partial(_by_member, flags), new, old))
            state.assign(new, None if until_one_ends else mask)
    return going.value


def _by_member(flags: Array, new: Array, old: Array) -> Array:
    rank = len(flags.shape)
    sources = [flags, new, old]
    return generated(new.type, lambda i: where(flags[i[:rank]], new[i], old[i]), sources, 1)


@rule("while")
def _while(types: list[Type], *operands: Array, **parameters: Any) -> list[Array]:
    constants = [x.computed() for x in operands[: -len(types)]]
    state = Variables.holding(operands[-len(types) :], constants)
    repeat(constants, state, **parameters)
    return state.read()


@rule("scan")
def _scan(
    types: list[Type], *operands: Array, jaxpr: Any, length: int, reverse: bool, **_: Any
) -> list[Array]:
    # Each version of JAX counts the kinds of operand in its own way, but their shapes tell.
    carried = sum(x.shape == kind.shape for x, kind in zip(jaxpr.out_avals, types, strict=True))
    whole = sum(a.shape == x.shape for a, x in zip(jaxpr.in_avals, operands, strict=True))
    constants = [x.computed() for x in operands[: whole - carried]]
    items = operands[whole:]
    if not length:
        return [*operands[whole - carried : whole], *map(empty, types[carried:])]
    code = current()
    state = Variables.holding(operands[whole - carried : whole], [*constants, *items])
    stacks = [empty(kind, code.lanes) for kind in types[carried:]]
    with code.workspace.reading([*constants, *items]):
        for i in count(length - 1, -1, -1) if reverse else count(0, length):
            results = invoke(jaxpr, [*constants, *state.read(), *(x.at(i) for x in items)])
            for stack, x in zip(stacks, results[carried:], strict=True):
                stack.at(i).assign(x)
            state.assign(results[:carried])
    return [*state.read(), *stacks]


@rule("kernel")
def _inner_kernel(
    types: list[Type], *operands: Array, jaxpr: Any, mapped: Sequence[bool], **_: Any
) -> Sequence[Array]:
    """A method within a method. Its batch, if it has one, is a loop."""
    if not any(mapped):
        return invoke(jaxpr, operands)
    code = current()
    arrays = [x.computed() for x in operands]
    results = [empty(kind, code.lanes) for kind in types]
    with code.workspace.reading(arrays):
        for i in count(0, types[0].shape[0]):
            member = [x.at(i) if flag else x for x, flag in zip(arrays, mapped, strict=True)]
            for target, x in zip(results, invoke(jaxpr, member), strict=True):
                target.at(i).assign(x)
    return results
