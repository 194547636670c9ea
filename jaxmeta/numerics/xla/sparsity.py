"""Which rates can depend on which states, read from a program.

The answer may have entries too many, but never too few. The zeros of concrete matrices count, such
as the missing links of a landscape. Those of other values do not, so that they may change freely.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any

import jax
import jax.core
import numpy as np
from jax.extend.core import JaxprEqn, Literal
from jaxtyping import Bool

from jaxmeta.numerics.ode.colouring import Colouring
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.parameters import understood
from jaxmeta.numerics.xla.staging import Program, Staged, run
from jaxmeta.numerics.xla.symbolic import (
    ELEMENTWISE,
    REARRANGEMENTS,
    REDUCTIONS,
    product,
    reduced,
)

_SUMS = {"add", "add_any", "sub", "neg", "convert_element_type"}


class _Reach(int):
    """What is known of a number: bit 0 if it may not be zero, bit i + 1 if it reads state i."""

    def __add__(self, other: int) -> "_Reach":
        return _Reach(self | other)

    def __mul__(self, other: int) -> "_Reach":
        return _Reach(self | other if self and other else 0)


_as_reach = np.frompyfunc(_Reach, 1, 1)


def _reaches(x: Any) -> np.ndarray:
    if isinstance(x, np.ndarray) and x.dtype == object:
        return x
    is_matrix = np.ndim(x) == 2 and min(np.shape(x)) > 1 and not isinstance(x, jax.core.Tracer)
    return _filled(np.asarray(x) != 0 if is_matrix else np.ones(np.shape(x), bool))


def _filled(bits: Any) -> np.ndarray:
    out = np.empty(np.shape(bits), object)
    out[...] = _as_reach(bits)
    return out


def _apply(equation: JaxprEqn, values: list[Any]) -> Sequence[Any]:
    name = equation.primitive.name
    values = [
        _filled(np.asarray(x) != 0) if isinstance(atom, Literal) else x
        for atom, x in zip(equation.invars, values, strict=True)
    ]
    params = equation.params
    shapes = [getattr(var.aval, "shape", ()) for var in equation.outvars]
    if name == "jit" and params["name"] != "safe_power":
        return run(Program.of(params["jaxpr"]), [*params["jaxpr"].consts, *values], _apply)
    inputs = [_reaches(x) for x in values]
    if name == "select_n":
        # The choice itself has no derivative.
        inputs = inputs[1:]
    if name == "mul":
        return [_filled(inputs[0] * inputs[1])]
    if name == "div":
        return [_filled(inputs[0] * _filled(inputs[1] | 1))]
    if name in ELEMENTWISE or name == "jit":
        start = np.full(shapes[0], int(name not in _SUMS and name != "select_n"), object)
        return [_filled(functools.reduce(operator.or_, inputs, start))]
    known = understood(equation)
    if known is not None and all(x.size for x in inputs):
        if name in REARRANGEMENTS:
            out = REARRANGEMENTS[name](*inputs, **known)
            return out if equation.primitive.multiple_results else [out]
        if name in REDUCTIONS:
            return [reduced(operator.add, inputs[0], params["axes"])]
        if name == "dot_general":
            return [product(*inputs, **known)]
    everything = functools.reduce(operator.or_, (bits for x in inputs for bits in x.flat), 1)
    return [_filled(np.full(shape, everything, object)) for shape in shapes]


def dependencies(function: Staged) -> Bool[np.ndarray, "rate state"]:
    """The pattern of the Jacobian of `function(t, y)`, with the rates and states flat."""
    t, y = function.examples()
    states = np.array([1 | 2 << i for i in range(y.size)], object).reshape(y.shape)
    arguments = [*function.constants, np.ones(t.shape), _filled(states)]
    (rates,) = run(function.program, arguments, _apply)
    return np.array([[bits >> i & 2 for i in range(y.size)] for bits in _reaches(rates).flat], bool)


def colouring_of(field: Staged) -> Colouring | None:
    """That of its Jacobian, if it speeds up the implicit steps."""
    n = field.examples()[-1].size
    if n not in limits.COLOURED_STATES:
        return None
    # Rounded, the count of colours serves many models of a size with one compilation.
    colouring = Colouring.of(dependencies(field), -(-n // limits.COLOUR_COUNTS))
    return colouring if 2 * len(colouring.seeds) <= n else None
