"""Functions of non-negative states, continued to where solvers probe.

A fractional power is NaN below zero and has no finite slope at zero, although y ** 1.5 is a
perfectly good rate there.
"""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, jaxprs_in_params
from jaxtyping import Array

from jaxmeta.numerics.backend import when
from jaxmeta.numerics.tolerances import least_positive, underflow
from jaxmeta.numerics.tolerances.stepping import BESIDE_ZERO
from jaxmeta.numerics.xla.staging import Staged, stage

_PARTIAL = {"pow", "sqrt", "rsqrt", "log"}


def has_partial(equations: Iterable[JaxprEqn]) -> bool:
    """Whether they use a function that is undefined below zero."""
    return any(
        equation.primitive.name in _PARTIAL
        or any(has_partial(inner.eqns) for inner in jaxprs_in_params(equation.params))
        for equation in equations
        if equation.params.get("name") != "safe_power"
    )


@jax.jit
def safe_power(x: Array, exponent: Array) -> Array:
    """x ** exponent for an exponent of 1 or more, which needs no extension. Whole ones are fast."""
    return _power(x, exponent)


@jax.custom_jvp
def _power(x: Array, exponent: Array) -> Array:
    def general() -> Array:
        size = jnp.maximum(jnp.abs(x), jnp.finfo(x.dtype).tiny)
        return x * jnp.exp((exponent - 1) * jnp.log(size))

    whole = x * jnp.where(exponent == 2, jnp.abs(x), 1)
    return when(((exponent != 1) & (exponent != 2)).any(), general, whole)


@_power.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    x, exponent = primals
    d_x, d_exponent = tangents
    size = jnp.where(x == 0, jnp.finfo(x.dtype).tiny ** BESIDE_ZERO, jnp.abs(x))
    value = _power(x, exponent)
    logarithm = jnp.log(size)
    slope = exponent * jnp.exp((exponent - 1) * logarithm)
    return value, slope * d_x + value * logarithm * d_exponent


def extended(function: Staged, position: int) -> Staged:
    """`function`, continued along its tangent where the state at `position` is zero or less."""
    if not has_partial(function.split(position)[1]):
        return function

    def continued(*arguments: Array) -> Array:
        def of_state(y: Array) -> Array:
            return function.inline(*arguments[:position], y, *arguments[position + 1 :])

        y = arguments[position]
        least = least_positive()
        inside = jnp.where(y > least, y, least)
        beyond = jnp.where(y > least, 0, y - least)
        # The tangent has derivatives too, and any nearer to zero its curvature could overflow.
        touching = jnp.where(y > least**0.5, y, least**0.5)
        tangent = jax.jvp(of_state, (touching,), (beyond,))[1]
        value = of_state(inside) + tangent
        # At zero the two cancel only up to rounding, which would bring an absent species back.
        rounding = jnp.where((y == 0) & (jnp.abs(value) < underflow()), value, 0)
        return value - jax.lax.stop_gradient(rounding)

    return stage(continued, *function.examples())
