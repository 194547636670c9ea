"""Written indices that lie outside their array.

JAX reads the nearest entry instead, and drops a write. So a model whose author counted from 1
would run, and give numbers.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax.extend.core import JaxprEqn, Literal

# All that JAX does to a written index before it uses it.
_STEPS: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "select_n": lambda which, *cases, **_: np.choose(which, cases),
    "convert_element_type": lambda x, **_: x,
    "broadcast_in_dim": lambda x, shape, **_: np.resize(x, shape),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
}


def require_within(equations: Sequence[JaxprEqn]) -> None:
    """Raise for an index that is written in the program and is past the end of its axis."""
    known: dict[Any, Any] = {}
    for equation in equations:
        name = equation.primitive.name
        atoms = equation.invars
        values = [x.val if isinstance(x, Literal) else known.get(x) for x in atoms]
        if name == "jit":
            require_within(equation.params["jaxpr"].eqns)
        elif name in _STEPS and _is_index(equation) and all(x is not None for x in values):
            known[equation.outvars[0]] = _STEPS[name](*map(np.asarray, values), **equation.params)
        for axis, index in _uses(equation, values):
            shape = getattr(atoms[0].aval, "shape", ())
            if index is not None and not 0 <= index < max(shape[axis], 1):
                raise IndexError(
                    f"The index {index - shape[axis] * (index < 0)} is outside axis {axis} of an "
                    f"array of shape {shape}. Indices run from 0 to {shape[axis] - 1}."
                )


def _is_index(equation: JaxprEqn) -> bool:
    result: Any = equation.outvars[0].aval
    return result.ndim <= 1 and result.size <= 8 and getattr(result.dtype, "kind", "") in ("b", "i")


def _uses(equation: JaxprEqn, values: list[Any]) -> Iterator[tuple[int, Any]]:
    """Each axis of the first operand that is read or written at one place, and that place."""
    if equation.primitive.name == "dynamic_slice":
        yield from enumerate(values[1:])
    elif equation.primitive.name.startswith("scatter") and values[1] is not None:
        axes = equation.params["dimension_numbers"].scatter_dims_to_operand_dims
        yield from zip(axes, values[1], strict=False)
