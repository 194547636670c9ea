"""Where a function keeps its large arrays, and which of them it may overwrite.

All is planned while the code is written. At run time there is one block of memory, and each array
has a fixed offset in it.
"""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from typing import Protocol

_CACHE_LINE = 64


@dataclasses.dataclass(frozen=True, eq=False)
class Buffer:
    offset: int
    size: int


class Reader(Protocol):
    """An array whose entries are read from these buffers."""

    @property
    def buffers(self) -> tuple[Buffer, ...]: ...


class Workspace:
    """A buffer's place is taken for as long as something is `reading` or `holding` it."""

    def __init__(self) -> None:
        self.size = 0
        self._readers: list[Iterable[Reader]] = []
        self._held: list[list[Buffer]] = [[]]

    @contextlib.contextmanager
    def reading(self, arrays: Iterable[Reader]) -> Iterator[None]:
        """These arrays are needed later, so they must not be overwritten. The set may change."""
        self._readers.append(arrays)
        yield
        self._readers.pop()

    @contextlib.contextmanager
    def holding(self, arrays: Iterable[Reader] = ()) -> Iterator[None]:
        """These arrays, and all that is allocated meanwhile, keep their places but may change."""
        self._held.append([])
        self.hold(arrays)
        yield
        self._held.pop()

    def hold(self, arrays: Iterable[Reader]) -> None:
        """Add to the innermost `holding`."""
        self._held[-1] += [buffer for x in arrays for buffer in x.buffers]

    def _read(self) -> list[Buffer]:
        return [buffer for arrays in self._readers for x in arrays for buffer in x.buffers]

    def is_read(self, buffer: Buffer) -> bool:
        return buffer in self._read()

    def allocate(self, size: int) -> Buffer:
        """The first gap of this many bytes."""
        size += -size % _CACHE_LINE
        taken = [*self._read(), *(buffer for held in self._held for buffer in held)]
        offset = 0
        for start, length in sorted({(buffer.offset, buffer.size) for buffer in taken}):
            if start - offset >= size:
                break
            offset = max(offset, start + length)
        self.size = max(self.size, offset + size)
        self._held[-1].append(Buffer(offset, size))
        return self._held[-1][-1]
