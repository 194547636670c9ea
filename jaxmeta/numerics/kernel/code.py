"""LLVM's assembly language, written as text: a module, its functions, and their blocks.

`current()` is the function that is being written. Arithmetic on the `Scalar`s of `scalars.py`
appends to it, so that generating code looks like computing.
"""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from jaxmeta.numerics.kernel.workspace import Workspace

if TYPE_CHECKING:
    from jaxmeta.numerics.kernel.scalars import Scalar


class UntranslatableError(Exception):
    """The program has a primitive, a type or a size that only XLA can compile."""


class Module:
    """The functions and tables of one kernel.

    `library` is the prefix of `exp`, `log` and the like: none in C, and "__nv_" in CUDA's
    libdevice. The jaxprs that are kept `apart`, by identity, are called and not inlined.
    """

    def __init__(self, library: str = "") -> None:
        self.library = library
        self.apart: dict[int, int] = {}
        self.functions: dict[Hashable, Any] = {}
        self._declarations: dict[str, None] = {}
        self._definitions: dict[tuple[str, str], str] = {}

    def declare(self, signature: str) -> None:
        self._declarations[f"declare {signature}"] = None

    def define(self, before: str, after: str) -> str:
        """The name to put between two parts of a definition. Equal ones are made once."""
        return self._definitions.setdefault((before, after), f"@g{len(self._definitions)}")

    def text(self) -> str:
        definitions = (before + name + after for (before, after), name in self._definitions.items())
        return "\n".join([*self._declarations, *definitions, ""])


class Function:
    """The instructions of one function, whose first parameter `%work` is its workspace.

    It computes for `lanes` points at once, in vectors. If that is more than one, `mask` flags the
    points that have taken the branch being written. The others compute too, but change nothing.
    """

    def __init__(self, module: Module, lanes: int = 1) -> None:
        self.module = module
        self.lanes = lanes
        self.mask: Scalar | None = None
        self.workspace = Workspace()
        self.parameters = ["ptr noalias %work"]
        self.block = "entry"
        self._head: list[str] = []
        self._parts: list[list[str]] = [[]]
        self._computed: dict[str, str] = {}
        self._count = 0

    def new_name(self) -> str:
        self._count += 1
        return f"%v{self._count}"

    def parameter(self, kind: str) -> str:
        name = self.new_name()
        self.parameters.append(f"{kind} {name}")
        return name

    def do(self, instruction: str) -> None:
        self._parts[-1].append(instruction)

    def let(self, instruction: str) -> str:
        """The name of an instruction's result."""
        name = self.new_name()
        self._parts[-1].append(f"{name} = {instruction}")
        return name

    def pure(self, instruction: str) -> str:
        """`let` for a result that depends on the operands alone, and so is computed once."""
        if (name := self._computed.get(instruction)) is None:
            name = self._computed[instruction] = self.let(instruction)
        return name

    def at_entry(self, instruction: str) -> str:
        """`let` at the function's start, where LLVM wants its variables."""
        name = self.new_name()
        self._head.append(f"{name} = {instruction}")
        return name

    def bookmark(self) -> list[str]:
        """This place, for instructions that are `inserted` later."""
        if self._parts[-1]:
            self._parts.append([])
        return self._parts[-2] if len(self._parts) > 1 else self._head

    @contextlib.contextmanager
    def inserted(self, bookmark: list[str]) -> Iterator[None]:
        before = self._parts, self._computed
        self._parts = [bookmark]
        self._computed = {}
        yield
        self._parts, self._computed = before

    def new_label(self) -> str:
        return self.new_name()[1:]

    def begin(self, label: str) -> None:
        self.do(f"{label}:")
        self.block = label

    def jump(self, label: str) -> None:
        self.do(f"br label %{label}")

    def continue_if(self, flag: str, otherwise: str) -> None:
        """Go on in a new block if the flag is set, and else jump to the label."""
        label = self.new_label()
        self.do(f"br i1 {flag}, label %{label}, label %{otherwise}")
        self.begin(label)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Code that may not run, and whose results are therefore not reused after it."""
        count = len(self._computed)
        yield
        while len(self._computed) > count:
            self._computed.popitem()

    @contextlib.contextmanager
    def masked(self, mask: "Scalar | None") -> Iterator[None]:
        """Code for the flagged lanes, or with None for a single point."""
        before = self.mask, self.lanes
        self.mask = mask
        self.lanes = 1 if mask is None else self.lanes
        yield
        self.mask, self.lanes = before

    def body(self) -> str:
        lines = [line for part in (self._head, *self._parts) for line in part]
        return "\n".join(["{", "entry:", *lines, "}"])

    def defined(self) -> str:
        """End the function, add it to the module, and return its name."""
        self.do("ret void")
        signature = f"({', '.join(self.parameters)}) noinline nounwind "
        return self.module.define("define internal void ", signature + self.body())

    def call(self, name: str, workspace_bytes: int, arguments: Sequence[str]) -> None:
        with self.workspace.holding():
            work = self.place(self.workspace.allocate(workspace_bytes).offset)
        self.do(f"call void {name}({', '.join([f'ptr {work}', *arguments])})")

    def place(self, offset: int) -> str:
        """A pointer into the workspace."""
        return self.pure(f"getelementptr i8, ptr %work, i64 {offset}")


_current: ContextVar[Function] = ContextVar("function")
current = _current.get


@contextlib.contextmanager
def writing(function: Function) -> Iterator[Function]:
    token = _current.set(function)
    try:
        yield function
    finally:
        _current.reset(token)
