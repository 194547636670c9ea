"""1 - exp(x) and log(1 + x), rewritten so that they keep their digits where x is tiny.

As it is written, Ivlev's response 1 - exp(-a N) is zero below N = 1e-16, where prey would stop
falling in a trough.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import Array

from jaxmeta.numerics.xla.staging import Staged, bind, run, stage

_Rewrite = tuple[Callable[[Array], Array], Var | Literal]


def _is_one(atom: Var | Literal) -> bool:
    return isinstance(atom, Literal) and np.ndim(atom.val) == 0 and bool(atom.val == 1)


def _rewrite(equation: JaxprEqn, makers: dict[Var, JaxprEqn]) -> _Rewrite | None:
    """The function that takes the equation's place, and its argument."""

    def operands(atom: Var | Literal, name: str) -> Sequence[Var | Literal]:
        maker = None if isinstance(atom, Literal) else makers.get(atom)
        return maker.invars if maker is not None and maker.primitive.name == name else []

    match equation.primitive.name, equation.invars:
        case "sub", [a, b] if _is_one(a) and (inner := operands(b, "exp")):
            return lambda x: -jnp.expm1(x), inner[0]
        case "sub", [a, b] if _is_one(b) and (inner := operands(a, "exp")):
            return jnp.expm1, inner[0]
        case "log", [a] if any(map(_is_one, inner := operands(a, "add"))):
            return jnp.log1p, inner[_is_one(inner[0])]
    return None


def without_cancellation(function: Staged) -> Staged:
    """The same function, more accurately."""
    equations = function.program.equations
    makers = {var: equation for equation in equations for var in equation.outvars}
    rewrites = {id(equation): _rewrite(equation, makers) for equation in equations}
    if not any(rewrites.values()):
        return function

    def rewritten(*arguments: Array) -> Array:
        seen: dict[int, Any] = {}

        def apply(equation: JaxprEqn, values: list[Any]) -> Sequence[Any]:
            seen.update(zip(map(id, equation.invars), values, strict=True))
            if (rewrite := rewrites[id(equation)]) is None:
                return bind(equation, values)
            return [rewrite[0](seen[id(rewrite[1])])]

        return run(function.program, [*function.constants, *arguments], apply)[0]

    return stage(rewritten, *function.examples())
