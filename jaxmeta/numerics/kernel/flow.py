"""Branches, loops and variables of the generated code, written as Python's `with` and `for`."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxmeta.numerics.kernel.code import current
from jaxmeta.numerics.kernel.scalars import (
    INDEX,
    Number,
    Scalar,
    constant,
    joined,
    real_type,
    type_name,
)

Position = Any
"""An `int`, or a `Scalar` that is the same in all lanes."""

Index = tuple[Position, ...]

# A loop's own instructions cost about as much to compile and to run as this many others.
_LOOP_COST = 8


class Cell:
    """A variable that holds one number. LLVM keeps it in a register."""

    def __init__(self, dtype: np.dtype, lanes: int = 1) -> None:
        self.dtype = dtype
        self.lanes = lanes
        self._type = type_name(real_type(dtype), lanes)
        count = 1 + (dtype.kind == "c")
        self._pointers = [current().at_entry(f"alloca {self._type}") for _ in range(count)]

    @classmethod
    def of(cls, first: Any) -> "Cell":
        """With this value, which is an index if it is a Python number."""
        cell = cls(INDEX) if isinstance(first, int) else cls(first.dtype, first.lanes)
        cell.value = first
        return cell

    @property
    def value(self) -> Number:
        names = [current().let(f"load {self._type}, ptr {x}") for x in self._pointers]
        return joined([Scalar(name, real_type(self.dtype), self.lanes) for name in names])

    @value.setter
    def value(self, new: Any) -> None:
        new = constant(new, self.dtype) if isinstance(new, int | float) else new
        assert new.dtype == self.dtype
        for pointer, part in zip(self._pointers, new.parts, strict=True):
            current().do(f"store {part.spread(self.lanes)}, ptr {pointer}")


@contextlib.contextmanager
def when(flag: Scalar) -> Iterator[None]:
    """Code that runs if the flag is set in any lane."""
    code = current()
    end = code.new_label()
    code.continue_if(flag.any().name, end)
    with code.scope():
        yield
    code.jump(end)
    code.begin(end)


@contextlib.contextmanager
def loop() -> Iterator[Callable[[Scalar], None]]:
    """An endless loop. It gives a function that leaves it unless a flag is set in some lane."""
    code = current()
    top = code.new_label()
    end = code.new_label()
    code.jump(top)
    code.begin(top)
    with code.scope():
        yield lambda flag: code.continue_if(flag.any().name, end)
    code.jump(top)
    code.begin(end)


def count(start: Position, stop: Position, step: Position = 1) -> Iterator[Scalar]:
    """A loop over `range(start, stop, step)`. A step that is not known must be positive."""
    code = current()
    first, last, stride = map(constant(0, INDEX).like, (start, stop, step))
    before = code.block
    latch = code.new_label()
    following = code.new_name()
    falls = isinstance(step, int) and step < 0
    with loop() as leave_unless:
        phi = f"phi i64 [{first.name}, %{before}], [{following}, %{latch}]"
        i = Scalar(code.let(phi), INDEX)
        leave_unless(i > last if falls else i < last)
        yield i
        code.jump(latch)
        code.begin(latch)
        code.do(f"{following} = add nsw {i}, {stride.name}")


def indices(shape: Sequence[int], cost: float = 1) -> Iterator[Index]:
    """Loops over an array, for a body of `cost` instructions. Short ones are written out."""
    if math.prod(shape) * cost <= _LOOP_COST or math.prod(shape) == 1:
        yield from np.ndindex(*shape)
        return
    for i in count(0, shape[0]) if shape[0] > 1 else [0]:
        for rest in indices(shape[1:], cost):
            yield (i, *rest)


def active_lanes() -> Iterator[Scalar]:
    """A loop over the lanes that the mask flags, whose body is code for a single point."""
    code = current()
    mask = code.mask
    assert mask is not None
    # Taking one flag from a vector would go through memory each time.
    bits = code.pure(f"bitcast {mask.spread(code.lanes)} to i{code.lanes}")
    flags = Scalar(code.pure(f"zext i{code.lanes} {bits} to i64"), INDEX)
    for lane in count(0, code.lanes):
        with when((flags >> lane & 1).differs(0)), code.masked(None):
            yield lane
