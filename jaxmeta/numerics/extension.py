"""Functions of non-negative states, continued to where solvers probe.

A fractional power is NaN below zero and has no finite slope at zero, although y ** 1.5 is a
perfectly good rate there.
"""

from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array

from jaxmeta.numerics.staging import Staged, stage

_PARTIAL = {"pow", "sqrt", "rsqrt", "log"}


def _has_partial(equations: Iterable[JaxprEqn]) -> bool:
    return any(
        equation.primitive.name in _PARTIAL
        or any(_has_partial(inner.eqns) for inner in jaxprs_in_params(equation.params))
        for equation in equations
    )


def extended(function: Staged, position: int) -> Staged:
    """`function`, continued along its tangent where the state at `position` is zero or less."""
    if not _has_partial(function.split(position)[1]):
        return function

    def continued(*arguments: Array) -> Array:
        def of_state(y: Array) -> Array:
            return function.inline(*arguments[:position], y, *arguments[position + 1 :])

        y = arguments[position]
        least = 1e6 * jnp.finfo(y.dtype).tiny
        inside, beyond = jnp.where(y > least, y, least), jnp.where(y > least, 0, y - least)
        # The curvature next to zero may overflow, and must stay out of the Jacobian.
        return of_state(inside) + jax.jvp(of_state, (jax.lax.stop_gradient(inside),), (beyond,))[1]

    return stage(continued, *function.examples())
