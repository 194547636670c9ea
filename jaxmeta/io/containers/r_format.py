"""R's serialisation, as section 1.8 of "R Internals" and R's serialize.c describe it.

The format gives no lengths of objects, so a reader must know every type in order to step over one.
rdata stops at raw vectors, weak references and others, and then a whole workspace is lost.
"""

import codecs
import io
from collections.abc import Generator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

SYMBOL, PAIRS, ENVIRONMENT, LOGICAL, INTEGER, REAL, TEXT, LIST, S4 = 1, 2, 4, 10, 13, 14, 16, 19, 25
_COMPLEX, _EXPRESSION, _BYTECODE, _POINTER, _WEAK, _RAW, _COMPACT = 15, 20, 21, 22, 23, 24, 238
_REFERENCE, _SHARED_CALL, _SHARED_CALL_AGAIN = 255, 244, 243
_CLOSURE, _PROMISE, _CALL, _SPECIAL, _BUILT_IN, _CHARACTERS, _DOTS = 3, 5, 6, 7, 8, 9, 17
_CALLS_WITH_ATTRIBUTES = (239, 240)
_NAMESPACES = (247, 248, 249)
_CONSTANTS = (241, 242, 250, 251, 252, 253, 254)
_HAS_ATTRIBUTES, _HAS_TAG, _LATIN_1 = 1 << 9, 1 << 10, 1 << 14
NA_INTEGER = -(2**31)
# Not one of R's types: numbers that are to be written as text, with R's option scipen.
DEFERRED_TEXT = -1

Steps = Generator["Steps", Any, Any]
"""Yields the steps of each part and is sent that part, since R nests deeper than Python may."""


@dataclass
class Node:
    """One of R's objects. A pairlist's value is its first name, first entry and the rest."""

    kind: int
    value: Any = None
    attributes: "dict[str, Node]" = field(default_factory=dict)

    def pairs(self) -> "dict[str, Node]":
        """A pairlist's entries, which is how R keeps attributes and a workspace."""
        found, rest = {}, self
        while rest.kind == PAIRS:
            name, entry, rest = rest.value
            found[name] = entry
        return found


def parse(data: bytes) -> dict[str, Node]:
    """The objects of a workspace by name, or the only object of an .rds file under ""."""
    pending, found = [_Reader(data).item()], None
    while pending:
        try:
            pending.append(pending[-1].send(found))
            found = None
        except StopIteration as done:
            pending.pop()
            found = done.value
    assert isinstance(found, Node)
    return found.pairs() if data.startswith(b"RD") else {"": found}


class _Reader:
    def __init__(self, data: bytes) -> None:
        self.stream, self.known = io.BytesIO(data), []
        if data.startswith(b"RD"):
            self.stream.readline()
        self.order = {b"X": ">", b"B": "<", b"A": None}[self.stream.readline().strip()]
        self.native = "cp1252"
        if self.numbers("i4", 3)[0] == 3:
            self.native = self.bytes(self.integer()).decode()

    def bytes(self, count: int) -> bytes:
        data = self.stream.read(count) if self.order else self.stream.readline().rstrip(b"\r\n")
        if not self.order:
            data = codecs.decode(data.replace(rb"\?", b"?"), "unicode_escape").encode("latin-1")
        if len(data) != count:
            raise EOFError("it ends too soon")
        return data

    def numbers(self, kind: str, count: int) -> np.ndarray:
        if self.order:
            return np.frombuffer(self.bytes(count * int(kind[1])), self.order + kind).astype(kind)
        words = (self.stream.readline().strip().decode() for _ in range(count))
        gap = NA_INTEGER if kind == "i4" else np.nan
        parse = {False: float, True: float.fromhex}
        return np.fromiter((gap if x == "NA" else parse["x" in x](x) for x in words), kind)

    def integer(self) -> int:
        return int(self.numbers("i4", 1)[0])

    def string(self) -> str | None:
        flags, count = self.numbers("i4", 2).tolist()
        data = None if count == -1 else self.bytes(count)
        try:
            return None if data is None else data.decode("cp1252" if flags & _LATIN_1 else "utf-8")
        except UnicodeDecodeError:
            return (data or b"").decode(self.native, "replace")

    def items(self, count: int) -> Steps:
        found = []
        for _ in range(count):
            found.append((yield self.item()))
        return found

    def item(self) -> Steps:
        flags = self.integer()
        node = Node(kind := flags & 255)
        if kind == _REFERENCE:
            return self.known[(flags >> 8 or self.integer()) - 1]
        if kind in (SYMBOL, ENVIRONMENT, _POINTER, _WEAK, *_NAMESPACES):
            self.known.append(node)
        if kind in (PAIRS, _CLOSURE, _PROMISE, _CALL, _DOTS):
            yield self.items(bool(flags & _HAS_ATTRIBUTES))
            name = (yield self.item()).value if flags & _HAS_TAG else None
            return Node(kind, (name if isinstance(name, str) else "", *(yield self.items(2))))
        if kind == _COMPACT:
            form, state, attributes = yield self.items(3)
            return Node(*_expanded(form.value[1].value, state), attributes.pairs())
        if kind == SYMBOL:
            node.value = self.string()
        elif kind in (LOGICAL, INTEGER, REAL, _COMPLEX):
            count = self.integer() * (1 + (kind == _COMPLEX))
            node.value = self.numbers("f8" if kind >= REAL else "i4", count)
        elif kind in (TEXT, *_NAMESPACES):
            count = self.numbers("i4", 1 + (kind != TEXT))[-1]
            node.value = np.array([self.string() for _ in range(count)], object)
        elif kind in (LIST, _EXPRESSION):
            node.value = yield self.items(self.integer())
        elif kind in (ENVIRONMENT, _POINTER):
            self.numbers("i4", kind == ENVIRONMENT)
            yield self.items(4 if kind == ENVIRONMENT else 2)
        elif kind == _RAW and not self.order:
            for _ in range(self.integer()):
                self.stream.readline()
        elif kind in (_RAW, _SPECIAL, _BUILT_IN, _CHARACTERS):
            self.bytes(self.integer())
        elif kind == _BYTECODE:
            self.integer()
            yield self.bytecode(kind)
        elif kind not in (S4, _WEAK, *_CONSTANTS):
            raise ValueError(f"R has no type {kind}")
        if flags & _HAS_ATTRIBUTES:
            node.attributes = (yield self.item()).pairs()
        return node

    def bytecode(self, kind: int) -> Steps:
        """Step over a compiled function, or over one of its constants."""
        if kind in (_SHARED_CALL, _SHARED_CALL_AGAIN):
            self.integer()
            if kind == _SHARED_CALL:
                yield self.bytecode(self.integer())
            return
        yield self.items(1 + (kind in _CALLS_WITH_ATTRIBUTES))
        if kind in (_BYTECODE, PAIRS, _CALL, *_CALLS_WITH_ATTRIBUTES):
            for _ in range(self.integer() if kind == _BYTECODE else 2):
                yield self.bytecode(self.integer())


def _expanded(form: str, state: Node) -> tuple[int, Any]:
    """The type and value of a vector that R saved in a compact form, which it calls ALTREP."""
    if form in ("compact_intseq", "compact_realseq"):
        count, start, step = map(int, state.value)
        return INTEGER if "int" in form else REAL, range(start, start + count * step, step)
    if form.startswith("wrap_"):
        inner = state.value[state.kind == PAIRS]
        return inner.kind, inner.value
    if form == "deferred_string":
        return DEFERRED_TEXT, (state.value[1], int(state.value[2].value[0]))
    return _COMPACT, form
