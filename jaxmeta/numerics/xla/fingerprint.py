"""Programs compared by what they compute, so that equal code is compiled once and no other is.

A fingerprint covers each operation and written number, the arrays that inner `jit`s close over, and
custom derivative rules. What it cannot read, such as a callback, it compares as an object. So an
unknown primitive or parameter can cost a compilation, but cannot give a stale answer.
"""

import dataclasses
import hashlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Array

from jaxmeta.numerics.checks import without_numpy_batch
from jaxmeta.numerics.xla.staging import Program, Staged, bind, is_jaxpr, stage

# A first Lyapunov coefficient takes three derivatives of a model, and its gradient a fourth.
_HIGHEST_ORDER = 4
_CALLS_WITH_RULES = {"custom_jvp_call", "custom_vjp_call"}
_SIMPLE = {int, bool, str, type(None)}


class _Code:
    """A program's text, hashed once. `tables` are the NumPy arrays in it, which may yet change."""

    def __init__(self, lines: Hashable, tables: Sequence[np.ndarray]) -> None:
        self.lines = lines
        self.tables = tables
        self._hash = hash(lines)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Code) and self.lines == other.lines


class Fingerprint:
    """Equal for two programs only if they compute the same thing."""

    def __init__(self, code: _Code) -> None:
        self._code = code
        self._contents = _contents(code.tables)

    def __hash__(self) -> int:
        return hash((self._code, self._contents))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Fingerprint) or self._contents != other._contents:
            return False
        # A program shares its tables with the user. Once one is changed, it stands for no other.
        unchanged = all(_contents(x._code.tables) == self._contents for x in (self, other))
        return unchanged and self._code == other._code


def fingerprint(program: Program, *, rules: bool = True) -> Fingerprint:
    """That of a program. One that will never be differentiated needs no derivative `rules`."""
    return Fingerprint(_Reader(_HIGHEST_ORDER if rules else 0).code(program))


def _contents(tables: Sequence[np.ndarray]) -> tuple[bytes, ...]:
    return tuple(hashlib.sha256(table.tobytes()).digest() for table in tables)


# JAX keeps the jaxprs of jitted functions, so most are read only once.
_already_read: weakref.WeakKeyDictionary[Any, dict["_Reader", _Code]] = weakref.WeakKeyDictionary()


class _Reader(NamedTuple):
    """It follows rules to this `order`, except those of the calls that it is already `within`."""

    order: int
    within: frozenset[_Code] = frozenset()

    def code(self, program: Program, constants: Sequence[Any] = ()) -> _Code:
        tables: list[np.ndarray] = []
        numbers: dict[Any, int] = {var: i for i, var in enumerate(program.inputs)}

        def names(atoms: Sequence[Any]) -> Hashable:
            return tuple(
                (x.aval, self.value(x.val, tables)) if isinstance(x, Literal) else numbers[x]
                for x in atoms
            )

        lines: list[Hashable] = [tuple(var.aval for var in program.inputs)]
        lines.append(self.value(constants, tables))
        count = len(program.inputs)
        for equation in program.equations:
            parameters = self.parameters(equation, tables)
            lines.append((equation.primitive, names(equation.invars), parameters))
            for var in equation.outvars:
                numbers[var] = count
                count += 1
        return _Code((*lines, names(program.outputs)), tables)

    def parameters(self, equation: JaxprEqn, tables: list[np.ndarray]) -> Hashable:
        parameters = equation.params
        if equation.primitive.name not in _CALLS_WITH_RULES or "call_jaxpr" not in parameters:
            return self.value(parameters, tables) if parameters else None
        # The rules are closures that are made anew at each trace, so what they do is compared.
        call = self.inner(parameters["call_jaxpr"], tables)
        if not self.order or call in self.within:
            return call
        try:
            derivative = _derivative(equation)
        except Exception as error:
            # This is the user's error only if the call is ever differentiated.
            return call, type(error)
        return call, _Reader(self.order - 1, self.within | {call}).inner(derivative, tables)

    def inner(self, jaxpr: Any, tables: list[np.ndarray]) -> _Code:
        known = _already_read.setdefault(jaxpr, {})
        if (code := known.get(self)) is None:
            constants = getattr(jaxpr, "consts", [])
            _release_conversions(constants)
            code = known[self] = self.code(Program.of(jaxpr), constants)
        tables += code.tables
        return code

    def value(self, x: Any, tables: list[np.ndarray]) -> Hashable:
        if type(x) in _SIMPLE:
            return x
        if isinstance(x, list | tuple):
            return tuple([self.value(item, tables) for item in x])
        if isinstance(x, dict):
            return tuple(x), self.value(list(x.values()), tables)
        if is_jaxpr(x):
            return self.inner(x, tables)
        if isinstance(x, np.ndarray) and x.ndim:
            tables.append(x)
            return x.dtype, x.shape
        if isinstance(x, jax.core.Tracer):
            return object()
        if isinstance(x, float | complex | np.generic | np.ndarray | jax.Array):
            return _bytes(x)
        try:
            hash(x)
        except TypeError:
            return object()
        return x


def _release_conversions(constants: Sequence[Any]) -> None:
    """Put another view of the same memory in the place of each table that JAX has converted.

    JAX answers with its float32 copy of a float64 table for as long as that object lives, whatever
    has been written to the table since. A program that we keep must not keep it alive.
    """
    if isinstance(constants, list):
        for i, x in enumerate(constants):
            if isinstance(x, np.ndarray) and _is_whole_view(x) and not jax.typeof(x).weak_type:
                constants[i] = np.asarray(x.base).view(type(x))


def _is_whole_view(x: np.ndarray) -> bool:
    return getattr(x.base, "__array_interface__", None) == x.__array_interface__


def _bytes(x: Any) -> Hashable:
    if isinstance(x, jax.Array) and jnp.issubdtype(x.dtype, jax.dtypes.prng_key):
        with jax.core.eval_context():
            return x.dtype, _bytes(jax.random.key_data(x))
    array = np.asarray(x)
    return array.dtype, array.shape, _contents([array]) if array.ndim else array.tobytes()


def _derivative(equation: JaxprEqn) -> Any:
    """The jaxpr of what a call's custom rule does."""
    avals: list[Any] = [atom.aval for atom in equation.invars]
    first = equation.params.get("num_consts", 0)
    varied = [i for i in range(first, len(avals)) if jnp.issubdtype(avals[i].dtype, jnp.inexact)]

    def differentiate(values: list[Array], directions: list[Array]) -> Any:
        def call(*changed: Array) -> list[Array]:
            arguments = dict(enumerate(values)) | dict(zip(varied, changed, strict=True))
            results = bind(equation, list(arguments.values()))
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.inexact)]

        point = [values[i] for i in varied]
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, point, directions)
        results, pull_back = jax.vjp(call, *point)
        return results, pull_back(results)

    examples = [jax.ShapeDtypeStruct(x.shape, x.dtype, weak_type=x.weak_type) for x in avals]
    return jax.make_jaxpr(differentiate)(examples, [examples[i] for i in varied])


@dataclasses.dataclass(frozen=True, eq=False)
class _Comparable(Program):
    key: Fingerprint

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Comparable) and self.key == other.key


def own_constants(constants: Sequence[Any]) -> tuple[Any, ...]:
    """A trace's constants, with a copy of each NumPy array: those are the user's own."""
    return tuple(
        x.copy() if isinstance(x, np.ndarray) else without_numpy_batch(x) for x in constants
    )


def snapshot(function: Callable[..., Array], *examples: Any) -> Staged:
    """A user's function as it is now. A new lambda with the same code needs no new compilation."""
    # JAX would answer from its cache for a function that it has traced before.
    staged = stage(lambda *arguments: function(*arguments), *examples)
    program = staged.program
    comparable = _Comparable(
        program.inputs, program.equations, program.outputs, fingerprint(program)
    )
    return Staged(comparable, own_constants(staged.constants))
