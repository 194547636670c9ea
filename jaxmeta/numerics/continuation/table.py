"""A list of pytrees with a fixed capacity, which a traced loop can add to."""

from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array, Bool

from jaxmeta.numerics import memory
from jaxmeta.numerics.backend import Count, Flag, in_turn, on_numpy, put, take, xp

Entry = TypeVar("Entry")

# A table on NumPy is handed on at one of a few sizes, so that its derivatives seldom recompile.
_SMALLEST = 8


class Table(NamedTuple, Generic[Entry]):
    """`entries` is a pytree with a first axis, of which the first `filled` places are in use."""

    entries: Entry
    filled: Count

    @classmethod
    def empty(cls, example: Entry, size: int) -> "Table[Entry]":
        each = sum(x.size * x.dtype.itemsize for x in jax.tree.leaves(example))
        memory.require(f"table of {size:,} points", size * each, "Lower max_points.")
        blank = jax.tree.map(lambda x: xp.zeros((size, *x.shape), x.dtype), example)
        return cls(blank, xp.int32(0))

    @classmethod
    def of(cls, stacked: Entry, size: int) -> "Table[Entry]":
        count = len(jax.tree.leaves(stacked)[0])
        blank = cls.empty(take(stacked, 0), size).entries
        return cls(
            jax.tree.map(lambda x, y: put(x, slice(count), y), blank, stacked), xp.int32(count)
        )

    @property
    def size(self) -> int:
        return len(jax.tree.leaves(self.entries)[0])

    @property
    def used(self) -> Bool[Array, " entry"]:
        return xp.arange(self.size) < self.filled

    def add(self, entry: Entry, wanted: Flag) -> "Table[Entry]":
        """With the entry if it is wanted and there is room. On NumPy it is written in place."""
        size = self.size
        index = xp.where(wanted, self.filled, size)

        def written(column: Array, value: Array) -> Array:
            if not on_numpy():
                return column.at[index].set(value, mode="drop")
            if index < size:
                np.asarray(column)[index] = value
            return column

        return Table(jax.tree.map(written, self.entries, entry), self.filled + (index < size))

    def cut(self, count: Count | int) -> "Table[Entry]":
        """With at most this many in use."""
        return Table(self.entries, xp.minimum(self.filled, count).astype("int32"))

    def mapped(self, function: Callable[[Entry], Entry]) -> "Table[Entry]":
        """With the function of each entry in its place. This needs NumPy."""
        entries = in_turn(function, take(self.entries, slice(max(self.filled, 1))))
        return Table.of(entries, self.size).cut(self.filled)

    def compact(self) -> "Table[Entry]":
        """Without most of the unused places, where it is known how many there are."""
        if not on_numpy():
            return self
        size = max(1 << int(self.filled).bit_length(), _SMALLEST)
        return Table(take(self.entries, slice(size)), self.filled)
