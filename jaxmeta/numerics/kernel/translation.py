"""A jaxpr turned into code, equation by equation. What each primitive does is in `rules`."""

import collections
import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxmeta.numerics.kernel.arrays import SMALL, Array, Registers, Type, known_array, settled
from jaxmeta.numerics.kernel.code import UntranslatableError, current
from jaxmeta.numerics.kernel.scalars import real_type
from jaxmeta.numerics.kernel.subroutines import called
from jaxmeta.numerics.xla.staging import Program, is_jaxpr, jaxprs_within, outside_any_trace

Rule = TypeVar("Rule", bound=Callable[..., Any])

RULES: dict[str, Callable[..., Any]] = {}
"""`rule(types, *operands, **parameters)` by a primitive's name. It gives arrays of these types, or
just one of one type, as the primitive does."""

KEY = np.dtype(np.uint64)
"""A random key is one number, with its first word in the lower half."""

# These say how XLA should compute a result or where it lies, and change none of its numbers.
_HINTS = {"sharding", "out_sharding", "precision", "weak_type", "memory_space"}
# The instructions that a function must take out of each of several callers, or out of its only one.
_SHORTEST_SHARED = 60
_SHORTEST_APART = 1000
# The most entries of an array that a function returns.
_LARGEST_RETURNED = 1000
_REARRANGEMENTS = {"broadcast_in_dim", "reshape", "slice", "squeeze", "stop_gradient", "transpose"}
# Each link of a lazy chain is a few frames of Python's stack.
_LONGEST_CHAIN = 40


def rule(*names: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def is_key(dtype: Any) -> bool:
    return not isinstance(dtype, np.dtype) and jnp.issubdtype(dtype, jax.dtypes.prng_key)


def type_of(aval: Any) -> Type:
    dtype = getattr(aval, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biufc":
        return Type(aval.shape, dtype)
    if dtype == jax.dtypes.float0:
        return Type(aval.shape, np.dtype(bool))
    if str(dtype) == "key<fry>":
        return Type(aval.shape, KEY)
    raise UntranslatableError(f"the type {aval}")


def _constant(value: Any, aval: Any) -> Array:
    kind = type_of(aval)
    if aval.dtype == jax.dtypes.float0:
        return known_array(np.zeros(*kind))
    if is_key(aval.dtype):
        with outside_any_trace():
            return known_array(np.array(jax.random.key_data(value)).view(KEY)[..., 0])
    return known_array(np.asarray(value, kind.dtype))


def evaluate(
    jaxpr: Any, operands: Sequence[Array], rules: Mapping[str, Callable[..., Any]] = RULES
) -> list[Array]:
    """Write the code of a jaxpr in line. It may overwrite operands that nothing else reads.

    Other `rules` apply to its own equations, and not to those within them.
    """
    program = Program.of(jaxpr)
    workspace = current().workspace
    atoms = [*(x for equation in program.equations for x in equation.invars), *program.outputs]
    uses = collections.Counter(x for x in atoms if not isinstance(x, Literal))
    values: dict[Any, Array] = {}

    def read(atom: Any) -> Array:
        """A value is forgotten at its last use, which frees its memory."""
        if isinstance(atom, Literal):
            return _constant(atom.val, atom.aval)
        uses[atom] -= 1
        return values[atom] if uses[atom] else values.pop(atom)

    def bind(variables: Sequence[Any], arrays: Sequence[Array]) -> None:
        for variable, x in zip(variables, arrays, strict=True):
            if uses[variable]:
                x = settled(x)
                values[variable] = (
                    x.computed() if uses[variable] > 1 or x.cost > _LONGEST_CHAIN else x
                )

    pairs = zip(getattr(jaxpr, "consts", ()), program.inputs, strict=False)
    with workspace.reading(values.values()):
        with workspace.holding(operands):
            bind(program.inputs, [*(_constant(x, var.aval) for x, var in pairs), *operands])
        for equation in program.equations:
            arrays = [read(atom) for atom in equation.invars]
            with workspace.holding(arrays):
                bind(equation.outvars, _applied(equation, arrays, rules))
    results = [read(atom) for atom in program.outputs]
    workspace.hold(results)
    return results


def _applied(
    equation: JaxprEqn, operands: list[Array], rules: Mapping[str, Callable[..., Any]]
) -> Sequence[Array]:
    name = equation.primitive.name
    given = {key: x for key, x in equation.params.items() if x is not None and key not in _HINTS}
    if not _is_understood(name, len(operands), tuple(given)):
        raise UntranslatableError(f"the primitive {name}, with the parameters {list(given)}")
    types = [type_of(var.aval) for var in equation.outvars]
    if not any(kind.size for kind in types):
        return [known_array(np.zeros(*kind)) for kind in types]
    if equation.primitive.multiple_results:
        return rules[name](types, *operands, **given)
    return [rules[name](*types, *operands, **given)]


@functools.cache
def _is_understood(name: str, operands: int, parameters: tuple[str, ...]) -> bool:
    """A later JAX may add a parameter that changes what a primitive means."""
    try:
        inspect.signature(RULES[name]).bind(*range(1 + operands), **dict.fromkeys(parameters))
    except (KeyError, TypeError):
        return False
    return True


def invoke(jaxpr: Any, operands: Sequence[Array]) -> Sequence[Array]:
    """`evaluate`, but as a call if the module keeps the jaxpr apart."""
    module = current().module
    if id(jaxpr) not in module.apart:
        return evaluate(jaxpr, operands)
    # A function that has one caller can fold that caller's constants.
    known = [
        x.values if isinstance(x, Registers) and module.apart[id(jaxpr)] == 1 else None
        for x in operands
    ]

    def body(*parameters: Array) -> list[Array]:
        given = iter(parameters)
        return evaluate(jaxpr, [next(given) if x is None else known_array(x) for x in known])

    key = jaxpr, *(x if x is None else x.tobytes() for x in known)
    return called(
        key, body, [x for x, values in zip(operands, known, strict=True) if values is None]
    )


def kept_apart(jaxpr: Any, splits: bool) -> dict[int, int]:
    """The jaxprs within a program that become functions, by identity, and each one's callers.

    Those are the ones that are used twice. If it `splits`, so are long ones, since LLVM's time to
    allocate registers grows much faster than a function's length.
    """

    def inner(equation: JaxprEqn) -> list[Any]:
        values = [x if isinstance(x, tuple) else (x,) for x in equation.params.values()]
        return [x for value in values for x in value if is_jaxpr(x)]

    held = [x for outer in jaxprs_within(jaxpr) for equation in outer.eqns for x in inner(equation)]
    callers = collections.Counter(map(id, held))
    apart: dict[int, int] = {}
    lengths: dict[int, int] = {}

    def length(jaxpr: Any) -> int:
        """About the number of instructions that it adds to its caller."""
        if id(jaxpr) not in lengths:
            own = sum(sum(map(length, inner(x))) or _instructions(x) for x in jaxpr.eqns)
            results = [getattr(x.aval, "size", 0) for x in Program.of(jaxpr).outputs]
            call = sum(min(size, SMALL) for size in results) + len(Program.of(jaxpr).inputs)
            # A call would copy a table that a loop otherwise fills in place.
            copies = max(results, default=0) > _LARGEST_RETURNED
            shortest = _SHORTEST_SHARED if callers[id(jaxpr)] > 1 else _SHORTEST_APART
            if own - call >= shortest and not copies and (splits or callers[id(jaxpr)] > 1):
                apart[id(jaxpr)] = callers[id(jaxpr)]
            lengths[id(jaxpr)] = call if id(jaxpr) in apart else own
        return lengths[id(jaxpr)]

    length(jaxpr)
    return apart


def _instructions(equation: JaxprEqn) -> int:
    if equation.primitive.name in _REARRANGEMENTS:
        return 0
    return min(max((getattr(x.aval, "size", 0) for x in equation.invars), default=0), SMALL)


def expanded(function: Callable[..., Any], operands: Sequence[Array]) -> list[Array]:
    """The code of a function that is written in JAX."""
    if any(x.dtype == KEY for x in operands):
        raise UntranslatableError("a key, or a number like one, in a function that JAX expands")
    examples = [jax.ShapeDtypeStruct(*x.type) for x in operands]
    is_wide = any(real_type(x.dtype).itemsize == 8 for x in operands)
    with jax.enable_x64(is_wide or bool(jax.config.jax_enable_x64)):
        return evaluate(jax.make_jaxpr(function)(*examples), operands)
