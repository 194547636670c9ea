"""Programs compared by what they compute, so that equal code is compiled once."""

import dataclasses
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from jax.extend.core import Jaxpr, Literal
from jaxtyping import Array

from jaxmeta.numerics.xla.staging import Program, Staged, stage

# These calls carry rules for transformations, made anew at each trace, beside their own code.
_CALLS_WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}


def fingerprint(program: Program) -> Hashable:
    """A value that is equal for two programs only if they compute the same thing."""
    numbers: dict[Any, Hashable] = {var: i for i, var in enumerate(program.inputs)}

    def name(atom: Any) -> Hashable:
        return (atom.aval, _value(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    lines: list[Hashable] = [tuple(var.aval for var in program.inputs)]
    for equation in program.equations:
        params = equation.params
        if equation.primitive.name in _CALLS_WITH_RULES:
            params = {"call_jaxpr": params["call_jaxpr"]}
        lines.append((equation.primitive, tuple(map(name, equation.invars)), _value(params)))
        numbers.update({var: (len(lines), i) for i, var in enumerate(equation.outvars)})
    return (*lines, tuple(map(name, program.outputs)))


def _value(x: Any) -> Hashable:
    if isinstance(x, dict):
        return tuple((key, _value(value)) for key, value in x.items())
    if isinstance(x, list | tuple):
        return tuple(map(_value, x))
    if isinstance(getattr(x, "jaxpr", x), Jaxpr):
        return _Code(x)
    if isinstance(x, float | complex) or (hasattr(x, "__array__") and not isinstance(x, type)):
        x = np.asarray(x)
        return x.dtype, x.shape, x.tobytes()
    return x if isinstance(x, Hashable) else object()


class _Code:
    """An inner jaxpr. JAX caches these, so most are recognised without being read."""

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and (
            self.jaxpr is other.jaxpr or self._read() == other._read()
        )

    def _read(self) -> Hashable:
        return fingerprint(Program.of(self.jaxpr)), _value(getattr(self.jaxpr, "consts", ()))


@dataclasses.dataclass(frozen=True, eq=False)
class _Comparable(Program):
    key: Hashable

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Comparable) and self.key == other.key


def snapshot(function: Callable[..., Array], *examples: Any) -> Staged:
    """A user's function as it is now. A new lambda with the same code needs no new compilation."""
    staged = stage(lambda *arguments: function(*arguments), *examples)
    program = staged.program
    parts = program.inputs, program.equations, program.outputs
    return Staged(_Comparable(*parts, fingerprint(program)), staged.constants)
