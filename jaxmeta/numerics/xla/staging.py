"""Python functions turned into a fixed program and the arrays that it reads.

Custom derivative and batching rules only see explicit arguments. Staging makes every array that a
user's function closes over explicit, so those rules hold for any model however it was written.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.core
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var
from jaxtyping import Array

from jaxmeta.numerics.xla import indices

Apply = Callable[[JaxprEqn, list[Any]], Sequence[Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Program:
    """Straight-line code, hashed by identity."""

    inputs: Sequence[Var]
    equations: Sequence[JaxprEqn]
    outputs: Sequence[Var | Literal]

    @classmethod
    def of(cls, closed_jaxpr: Any) -> "Program":
        """The program of a jaxpr. Its inputs are the jaxpr's constants, then its arguments."""
        # Before jax 0.12, one with constants was a wrapper of another class.
        jaxpr = closed_jaxpr if isinstance(closed_jaxpr, Jaxpr) else closed_jaxpr.jaxpr
        return cls([*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns, jaxpr.outvars)


def is_jaxpr(value: object) -> bool:
    """Whether a primitive's parameter is a jaxpr, with or without constants."""
    return hasattr(type(value), "eqns")


def jaxprs_within(jaxpr: Any) -> list[Any]:
    """A jaxpr and each that its equations hold, at any depth, once."""
    # Not by recursive closures: their reference cycle would keep the constants alive, and JAX
    # answers with its old conversion of a user's table for as long as that conversion lives.
    found = {}
    waiting = [jaxpr]
    while waiting:
        value = waiting.pop()
        if isinstance(value, list | tuple):
            waiting += value
        elif is_jaxpr(value) and id(value) not in found:
            found[id(value)] = value
            waiting += [x for equation in value.eqns for x in equation.params.values()]
    return list(found.values())


def equations_of(primitive: str, jaxpr: Any) -> list[JaxprEqn]:
    """Each use of the primitive with this name in a jaxpr, or in a list of them, at any depth."""
    equations = (equation for inner in jaxprs_within(jaxpr) for equation in inner.eqns)
    return [equation for equation in equations if equation.primitive.name == primitive]


def closed_over(jaxpr: Any) -> list[Any]:
    """Each array that is fixed within a jaxpr. Its lowered text leaves out the larger ones."""
    arrays = []
    for inner in jaxprs_within(jaxpr):
        atoms = [
            *(atom for equation in inner.eqns for atom in equation.invars),
            *Program.of(inner).outputs,
        ]
        arrays += [x.val for x in atoms if isinstance(x, Literal) and getattr(x.val, "ndim", 0)]
        arrays += getattr(inner, "consts", ())
    return arrays


def outside_any_trace() -> contextlib.AbstractContextManager[None]:
    """Within this, JAX computes with concrete arrays at once, even under a user's `jit`."""
    return jax.core.eval_context()


def bind(equation: JaxprEqn, values: list[Any]) -> Sequence[Any]:
    """Evaluate one equation in the usual way."""
    primitive = equation.primitive
    with equation.ctx.manager:
        out = primitive.bind(*values, **primitive.get_bind_params(equation.params))
    return out if primitive.multiple_results else [out]


def run(program: Program, values: Sequence[Any], apply: Apply = bind) -> list[Any]:
    """Evaluate a program, handing each equation to `apply`."""
    known = dict(zip(program.inputs, values, strict=True))

    def read(atom: Var | Literal) -> Any:
        return atom.val if isinstance(atom, Literal) else known[atom]

    for equation in program.equations:
        results = apply(equation, [read(atom) for atom in equation.invars])
        known.update(zip(equation.outvars, results, strict=True))
    return [read(atom) for atom in program.outputs]


@functools.partial(jax.jit, static_argnums=0)
def _call(program: Program, *values: Array) -> Array:
    return run(program, values)[0]


class Staged(eqx.Module):
    """A function from arrays to one array, as a pytree whose leaves are all that it closes over."""

    program: Program = eqx.field(static=True)
    constants: tuple[Array, ...]

    def __call__(self, *arguments: Array) -> Array:
        return _call(self.program, *self.constants, *arguments)

    def inline(self, *arguments: Array) -> Array:
        """The same as a call, but open to `hoisted` when it is staged again."""
        return run(self.program, [*self.constants, *arguments])[0]

    @property
    def _arguments(self) -> Sequence[Var]:
        return self.program.inputs[len(self.constants) :]

    def reads(self, position: int) -> bool:
        """Whether the program uses the argument at this position at all."""
        atoms = [atom for equation in self.program.equations for atom in equation.invars]
        return any(atom is self._arguments[position] for atom in [*atoms, *self.program.outputs])

    def split(self, *positions: int) -> tuple[list[JaxprEqn], list[JaxprEqn]]:
        """The equations that do not depend on these arguments, and those that do."""
        varying = {self._arguments[position] for position in positions}
        fixed = []
        dependent = []
        for equation in self.program.equations:
            if equation.effects or varying.intersection(_variables(equation.invars)):
                varying.update(equation.outvars)
                dependent.append(equation)
            else:
                fixed.append(equation)
        return fixed, dependent

    def examples(self) -> list[jax.ShapeDtypeStruct]:
        """The arguments' shapes and dtypes, for staging a variant of this function."""
        avals: list[Any] = [argument.aval for argument in self._arguments]
        return [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals]

    def hoisted(self) -> "Staged":
        """The same function, with all that does not depend on its arguments computed now."""
        opened = stage(
            lambda *x: run(self.program, [*self.constants, *x], _opened)[0], *self.examples()
        )
        return opened._hoisted()

    def _hoisted(self) -> "Staged":
        now, later = self.split(*range(len(self._arguments)))
        varying = {*self._arguments, *(var for equation in later for var in equation.outvars)}
        used = [atom for equation in later for atom in equation.invars]
        shared = [v for v in _variables([*used, *self.program.outputs]) if v not in varying]
        first = Program(self.program.inputs[: len(self.constants)], now, shared)
        rest = Program([*shared, *self._arguments], later, self.program.outputs)
        return Staged(rest, tuple(run(first, self.constants)))


def _opened(equation: JaxprEqn, values: list[Any]) -> Sequence[Any]:
    """`bind`, but the equations of a `jit` that may be inlined are laid open."""
    # Older JAX has inlined these already. The newer leaves that until the program is lowered.
    inline = equation.params.get("inline")
    if equation.primitive.name != "jit" or getattr(inline, "name", None) != "JAX_LATE":
        return bind(equation, values)
    inner = equation.params["jaxpr"]
    return run(Program.of(inner), [*inner.consts, *values], _opened)


def _variables(atoms: Sequence[Var | Literal]) -> list[Var]:
    return list(dict.fromkeys(atom for atom in atoms if not isinstance(atom, Literal)))


def stage(function: Callable[..., Array], *examples: Any) -> Staged:
    """Trace `function` for arguments with the shapes and dtypes of `examples`."""
    closed = jax.make_jaxpr(function)(*examples)
    indices.require_within(closed.eqns)
    return Staged(Program.of(closed), tuple(closed.consts))
