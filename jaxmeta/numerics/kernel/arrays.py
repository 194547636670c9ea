"""Arrays of the generated code. An array is anything that gives the number at an index.

A small one is a set of `Registers`, and operations on it are written out entry by entry. A large
one is `Stored` in memory and visited by loops. In between operations it may be `Lazy`, so that a
chain of them becomes one loop. A rule only says how to get an entry, and so serves all three.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from jaxmeta.numerics.kernel.code import UntranslatableError, current
from jaxmeta.numerics.kernel.flow import Cell, Index, Position, indices
from jaxmeta.numerics.kernel.scalars import (
    BOOL,
    INDEX,
    Number,
    Scalar,
    constant,
    joined,
    real_type,
    type_name,
    where,
)
from jaxmeta.numerics.kernel.workspace import Buffer

SMALL = 24
"""The most entries of an array that is kept in registers."""

# The most instructions that one operation is written out to, and the most terms of one sum.
_LONGEST_OPERATION = 160
_LONGEST_SUM = 12
# A table is part of the code, whose text is parsed and hashed.
_LARGEST_TABLE = 2**20
_BYTE = np.dtype(np.uint8)

Shape = tuple[int, ...]
Entry = Callable[[Index], Number]


class Type(NamedTuple):
    shape: Shape
    dtype: np.dtype

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@functools.cache
def every_index(shape: Shape) -> list[Index]:
    return list(itertools.product(*map(range, shape)))


class Array:
    """`cost` is about the number of instructions for one entry, and `buffers` are what it reads."""

    lanes: int = 1
    cost: float = 0
    buffers: tuple[Buffer, ...] = ()

    def __init__(self, kind: Type) -> None:
        self.type = kind
        self.shape, self.dtype = kind
        self.size = kind.size

    def __getitem__(self, index: Index) -> Number:
        raise NotImplementedError

    def copy(self, lanes: int | None = None) -> "Stored":
        copied = empty(self.type, lanes or self.lanes)
        copied.assign(self)
        return copied

    def stored(self) -> "Stored":
        """In memory, row after row with no gaps. This may be the array itself."""
        return self.copy()

    def computed(self) -> "Array":
        """In a form whose entries can be read repeatedly at no cost."""
        return self.copy() if self.cost >= 1 else self

    def at(self, *leading: Position) -> "Array":
        """The part with these first indices."""
        kind = Type(self.shape[len(leading) :], self.dtype)
        return Lazy(kind, lambda i: self[(*leading, *i)], [self], 0)


class Lazy(Array):
    """Each entry is computed from the `sources` wherever it is read."""

    def __init__(self, kind: Type, entry: Entry, sources: Sequence[Array], cost: float) -> None:
        super().__init__(kind)
        self._entry = entry
        self.lanes = max((x.lanes for x in sources), default=1)
        # Even a rearrangement counts a little, so that no chain of them is endless.
        self.cost = max(cost, 0.05) + sum(x.cost for x in sources)
        self.buffers = tuple({buffer: None for x in sources for buffer in x.buffers})

    def __getitem__(self, index: Index) -> Number:
        return self._entry(index)


class Registers(Array):
    """It is also put in memory, where it was made, if an index is not known until run time."""

    def __init__(self, kind: Type, entries: Sequence[Number]) -> None:
        super().__init__(kind)
        self.entries = entries
        self.lanes = max([x.lanes for x in entries], default=1)
        self._places = _places(kind.shape)
        self._origin = current().bookmark()
        self._memory: Stored | None = None

    def __getitem__(self, index: Index) -> Number:
        if (place := self._places.get(index)) is not None:
            return self.entries[place]
        if all(x is self.entries[0] for x in self.entries):
            return self.entries[0]
        return self.stored()[index]

    @property
    def values(self) -> np.ndarray | None:
        """The numbers, if all are known."""
        known = [part.known for x in self.entries for part in x.parts]
        if any(x is None for x in known):
            return None
        return np.array(known, real_type(self.dtype)).view(self.dtype).reshape(self.shape)

    def stored(self) -> "Stored":
        if self._memory is None:
            if (values := self.values) is not None:
                self._memory = table(values)
            else:
                self._memory = empty(self.type, self.lanes)
                with current().inserted(self._origin):
                    self._memory.assign(self)
        return self._memory


@functools.cache
def _places(shape: Shape) -> dict[Index, int]:
    return {index: i for i, index in enumerate(every_index(shape))}


class Stored(Array):
    """Numbers in memory. An entry's parts, and within those its lanes, lie side by side.

    `strides` and `gap`, the distance between a complex number's parts, count real numbers.
    """

    def __init__(
        self, kind: Type, pointer: str, lanes: int = 1, buffers: tuple[Buffer, ...] = ()
    ) -> None:
        super().__init__(kind)
        self.pointer = pointer
        self.lanes = self.gap = lanes
        self.buffers = buffers
        self._unit = _BYTE if kind.dtype == BOOL else real_type(kind.dtype)
        self._parts = range(1 + (kind.dtype.kind == "c"))
        width = lanes * len(self._parts)
        self.strides = tuple(width * math.prod(self.shape[i + 1 :]) for i in range(len(self.shape)))
        self.is_dense = True

    def _address(self, index: Index, shift: Position = 0) -> str:
        """The part that is known comes last, so that neighbours share the rest."""
        pointer = self.pointer
        known = 0
        for i, stride in (*zip(index, self.strides, strict=False), (shift, 1)):
            if not isinstance(i, Scalar):
                known += i * stride
            else:
                row = f"[{stride} x {type_name(self._unit)}]"
                pointer = current().pure(f"getelementptr {row}, ptr {pointer}, {i}")
        if not known:
            return pointer
        return current().pure(f"getelementptr {type_name(self._unit)}, ptr {pointer}, i64 {known}")

    def __getitem__(self, index: Index | Position) -> Number:
        index = index if isinstance(index, tuple) else (index,)
        kind = type_name(self._unit, self.lanes)
        parts = []
        for part in self._parts:
            address = self._address(index, part * self.gap)
            name = current().let(f"load {kind}, ptr {address}, align {self._unit.itemsize}")
            parts.append(Scalar(name, self._unit, self.lanes).astype(real_type(self.dtype)))
        return joined(parts)

    def __setitem__(self, index: Index | Position, value: Any) -> None:
        index = index if isinstance(index, tuple) else (index,)
        number = constant(0, self.dtype).like(value).astype(self.dtype)
        for place, part in enumerate(number.parts):
            address = self._address(index, place * self.gap)
            unit = part.astype(self._unit).spread(self.lanes)
            current().do(f"store {unit}, ptr {address}, align {self._unit.itemsize}")

    def assign(self, source: Array, mask: Scalar | None = None, start: Index = ()) -> None:
        """Write the source into the window from `start` on, in the lanes that the mask flags."""
        window = self._view(source.shape, self.strides, self._address(start))
        written_out = isinstance(source, Registers)
        for i in (
            every_index(source.shape) if written_out else indices(source.shape, 3 + source.cost)
        ):
            window[i] = source[i] if mask is None else where(mask, source[i], window[i])

    def _view(self, shape: Shape, strides: tuple[int, ...], pointer: str) -> "Stored":
        view = Stored(Type(shape, self.dtype), pointer, self.lanes, self.buffers)
        view.is_dense = self.is_dense and strides == view.strides
        view.strides = strides
        view.gap = self.gap
        return view

    def stored(self) -> "Stored":
        return self if self.is_dense else self.copy()

    def at(self, *leading: Position) -> "Stored":
        rest = slice(len(leading), None)
        return self._view(self.shape[rest], self.strides[rest], self._address(leading))

    def along(self, axis: int, others: Index) -> "Stored":
        """The vector along one axis, at these indices of the other axes."""
        first = self._address((*others[:axis], 0, *others[axis:]))
        return self._view((self.shape[axis],), (self.strides[axis],), first)

    def reshaped(self, shape: Shape) -> "Stored":
        assert self.is_dense
        return Stored(Type(shape, self.dtype), self.pointer, self.lanes, self.buffers)

    def is_same(self, other: Array) -> bool:
        """Whether both are the same memory, read in the same way."""
        if not isinstance(other, Stored):
            return False
        return (self.pointer, self.buffers, self.strides) == (
            other.pointer,
            other.buffers,
            other.strides,
        )

    @property
    def T(self) -> "Stored":
        return self._view(self.shape[::-1], self.strides[::-1], self.pointer)

    def lane(self, number: Scalar) -> "Stored":
        """The numbers of one point."""
        if self.lanes == 1:
            return self
        view = self._view(self.shape, self.strides, self._address((), number))
        view.lanes = 1
        view.is_dense = False
        return view


def empty(kind: Type, lanes: int = 1) -> Stored:
    """Memory for an array: on the stack if it is small, and else in the workspace."""
    code = current()
    size = kind.size * kind.dtype.itemsize * lanes
    if kind.size <= SMALL:
        return Stored(kind, code.at_entry(f"alloca [{size} x i8], align 16"), lanes)
    buffer = code.workspace.allocate(size)
    return Stored(kind, code.place(buffer.offset), lanes, (buffer,))


def table(values: np.ndarray) -> Stored:
    """Constants in memory."""
    if values.nbytes > _LARGEST_TABLE:
        raise UntranslatableError(f"a table of {values.nbytes:,} bytes")
    text = "\\" + values.tobytes().hex("\\") if values.size else ""
    content = f' = private constant [{values.nbytes} x i8] c"{text}", align 16'
    return Stored(Type(values.shape, values.dtype), current().module.define("", content))


def known_array(values: np.ndarray) -> Array:
    kind = Type(values.shape, values.dtype)
    if values.size > SMALL:
        return table(values)
    return Registers(kind, [constant(x, values.dtype) for x in values.flat])


def generated(kind: Type, entry: Entry, sources: Sequence[Array] = (), cost: float = 0) -> Array:
    """The array with these entries, each of which takes about `cost` instructions."""
    if kind.size > SMALL:
        return Lazy(kind, entry, sources, cost)
    if kind.size > 1 and kind.size * (cost + sum(x.cost for x in sources)) > _LONGEST_OPERATION:
        return settled(Lazy(kind, entry, sources, cost).copy())
    return Registers(kind, [entry(i) for i in every_index(kind.shape)])


def settled(x: Array) -> Array:
    """In registers if it is small, so that it no longer depends on any memory."""
    if x.size > SMALL or isinstance(x, Registers):
        return x
    return Registers(x.type, [x[i] for i in every_index(x.shape)])


def folded(
    shape: Shape, combine: Callable[[Any, Any], Any], first: Number, term: Entry, lanes: int
) -> Number:
    """The terms at all indices of a shape, combined in turn. `first` must change nothing."""
    if 0 < math.prod(shape) <= _LONGEST_SUM:
        return functools.reduce(combine, map(term, every_index(shape)))
    # In single precision, a long sum would drift.
    wide = np.result_type(first.dtype, np.float64) if first.dtype.kind in "fc" else first.dtype
    total = Cell(wide, lanes)
    total.value = first.astype(wide)
    for i in indices(shape, 3):
        total.value = combine(total.value, term(i).astype(wide))
    return total.value.astype(first.dtype)


def folding_cost(shape: Shape, cost: float) -> float:
    """The instructions that `folded` writes, if each term takes `cost`."""
    return min(math.prod(shape), _LONGEST_SUM) * cost


def as_number(position: Position, dtype: np.dtype) -> Number:
    return constant(0, INDEX).like(position).astype(dtype)


def is_overwritable(x: Array, others: Sequence[Array]) -> TypeGuard[Stored]:
    """Whether x has memory of its own, which neither the `others` nor any later code reads."""
    code = current()
    if not (isinstance(x, Stored) and x.buffers and x.is_dense and x.lanes == code.lanes):
        return False
    shared = any(x.buffers[0] in other.buffers for other in others)
    return not (shared or code.workspace.is_read(x.buffers[0]))


def overwritable(x: Array, others: Sequence[Array]) -> Stored:
    """Memory with the values of x: its own if that may be overwritten, and else a copy."""
    return x if is_overwritable(x, others) else x.copy(current().lanes)
