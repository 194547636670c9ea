"""The outermost function of a kernel, which runs a program for each point of a batch.

It is `run(work, first, step, count, *operands, *results)`, and takes the points `first`,
`first + step` and so on. The other arguments point to memory. A `mapped` operand and each result
has a row for each point.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.numerics.kernel.arrays import Array, Lazy, Stored, Type, empty, settled
from jaxmeta.numerics.kernel.code import Function, Module, current, writing
from jaxmeta.numerics.kernel.flow import Cell, active_lanes, count, loop
from jaxmeta.numerics.kernel.rules.control import Variables, repeat
from jaxmeta.numerics.kernel.scalars import BOOL, INDEX, Scalar, constant, minimum, where
from jaxmeta.numerics.kernel.translation import RULES, evaluate, kept_apart, type_of

COUNT = np.dtype(np.int32)


class Source(NamedTuple):
    """LLVM's code, the name of its function `run`, and what that needs."""

    text: str
    run: str
    pointers: int
    workspace_bytes: int

    def calling(self, pointers: Sequence[str], work: str, first: str, step: str) -> str:
        arguments = [f"ptr {work}", f"i64 {first}", f"i64 {step}", *(f"ptr {x}" for x in pointers)]
        return f"call void {self.run}({', '.join(arguments)})"


def translate(
    jaxpr: Any, mapped: Sequence[bool], lanes: int = 1, refills: bool = False, library: str = ""
) -> Source:
    """The kernel of a program for one point. Raises `UntranslatableError` if there is none."""
    module = Module(library)
    module.apart = kept_apart(jaxpr, splits=not refills)

    def memory(kind: Type, has_rows: bool) -> Stored:
        shape = (1, *kind.shape) if has_rows else kind.shape
        return Stored(Type(shape, kind.dtype), code.parameter("ptr noalias"))

    with writing(Function(module, lanes)) as code, np.errstate(all="ignore"):
        first, step = (Scalar(code.parameter("i64"), INDEX) for _ in range(2))
        total = memory(Type((), COUNT), False)[()].astype(INDEX)
        operands = [
            memory(type_of(x), flag) for x, flag in zip(jaxpr.in_avals, mapped, strict=True)
        ]
        results = [memory(type_of(x), True) for x in jaxpr.out_avals]
        batch = _Batch(jaxpr, list(zip(operands, mapped, strict=True)), results, refills)
        (batch.in_turn if lanes == 1 else batch.in_lanes)(first, total, step)
        name = code.defined()
    return Source(module.text(), name, 1 + len(operands) + len(results), code.workspace.size)


class _Batch(NamedTuple):
    jaxpr: Any
    operands: list[tuple[Stored, bool]]
    results: list[Stored]
    refills: bool

    def in_turn(self, first: Scalar, total: Scalar, step: Scalar) -> None:
        for point in count(first, total, step):
            given = [x.at(point) if mapped else x for x, mapped in self.operands]
            for target, x in zip(self.results, evaluate(self.jaxpr, given), strict=True):
                target.at(point).assign(x)

    def in_lanes(self, first: Scalar, total: Scalar, step: Scalar) -> None:
        """Several points at once, in the lanes of vectors.

        If it `refills`, a lane whose point has left the program's one outermost loop takes the next
        point at once. Trajectories differ severalfold in their steps, so most lanes would idle.
        """
        code = current()
        given = [empty(x.at(0).type, code.lanes) if mapped else x for x, mapped in self.operands]
        points = empty(Type((), INDEX), code.lanes)
        following = Cell.of(first)
        idle = Cell.of(constant(True, BOOL).spread(code.lanes))
        shared_loop = _SharedLoop.of(self.jaxpr, idle) if self.refills else None
        with code.workspace.reading(given), loop() as leave_unless:
            with code.masked(idle.value):
                for lane in active_lanes():
                    point = following.value
                    following.value = point + step
                    points.lane(lane)[()] = where(point < total, point, -1)
                    for target, (x, mapped) in zip(given, self.operands, strict=True):
                        if mapped:
                            target.lane(lane).assign(x.at(minimum(point, total - 1)))
            busy = points[()] >= 0
            leave_unless(busy)
            with code.masked(busy):
                own = RULES if shared_loop is None else RULES | {"while": shared_loop.resume}
                outputs = [x.stored() for x in evaluate(self.jaxpr, given, own)]
            idle.value &= busy
            with code.masked(idle.value):
                for lane in active_lanes():
                    for target, x in zip(self.results, outputs, strict=True):
                        target.at(points.lane(lane)[()]).assign(x.lane(lane))


class _SharedLoop(NamedTuple):
    """A loop whose `state` lasts while lanes come and go. The `idle` ones start it afresh."""

    state: Variables
    idle: Cell

    @classmethod
    def of(cls, jaxpr: Any, idle: Cell) -> "_SharedLoop | None":
        loops = [x for x in jaxpr.eqns if x.primitive.name == "while"]
        if len(loops) != 1:
            return None
        return cls(Variables([type_of(x.aval) for x in loops[0].outvars]), idle)

    def resume(self, types: list[Type], *operands: Array, **parameters: Any) -> list[Array]:
        """The rule for the loop. What comes before and after it is computed again at each turn."""
        constants = [x.computed() for x in operands[: -len(types)]]
        code = current()
        with code.masked(self.idle.value):
            self.state.assign(operands[-len(types) :], self.idle.value)
        self.idle.value = ~repeat(constants, self.state, until_one_ends=True, **parameters)
        code.mask = self.idle.value & code.mask
        # As mere views, these cannot be overwritten by what follows, while other lanes need them.
        return [Lazy(x.type, x.__getitem__, [x], 0) for x in map(settled, self.state.read())]
