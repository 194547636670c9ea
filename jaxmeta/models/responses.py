"""What one predator eats, and its death rate, in `PredatorPrey`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmeta.models.base.functions import call
from jaxmeta.numerics.checks import require_known


def _ivlev(N: Array, P: Array, p: Any) -> Array:
    """(1 - exp(-a t_h N)) / t_h, which has type II's first slope and its plateau."""
    x = p.a * p.t_h * N
    small = jnp.abs(x) < 1e-3
    safe = jnp.where(small, 1, x)
    series = 1 - x / 2 * (1 - x / 3 * (1 - x / 4 * (1 - x / 5)))
    return p.a * N * jnp.where(small, series, -jnp.expm1(-safe) / safe)


_RESPONSES: dict[str, Callable[[Array, Array, Any], Array]] = {
    "holling1": lambda N, P, p: p.a * N,
    "holling2": lambda N, P, p: p.a * N / (1 + p.a * p.t_h * N),
    "holling3": lambda N, P, p: p.a * N**2 / (1 + p.a * p.t_h * N**2),
    "ivlev": _ivlev,
    "beddington_deangelis": lambda N, P, p: p.a * N / (1 + p.a * p.t_h * N + p.interference * P),
}


def intake(model: Any, N: Array, P: Array) -> Array:
    """The functional response."""
    return call(
        model.response if callable(model.response) else _RESPONSES[model.response], N, P, model
    )


def death_rate(model: Any, P: Array) -> Array:
    """The predator's per-capita mortality."""
    rate = model.m if model.mortality is None else call(model.mortality, P, model)
    return rate if model.crowding is None else rate + model.crowding * P


def check(model: Any) -> None:
    if not callable(model.response):
        require_known("response", model.response, _RESPONSES)
    interferes = model.response == "beddington_deangelis"
    if interferes and model.interference is None:
        raise ValueError('response="beddington_deangelis" needs a value of interference.')
    if model.interference is not None and not (interferes or callable(model.response)):
        raise ValueError(
            f'interference has no effect on {model.response}. Use response="beddington_deangelis".'
        )
    if not (model.mortality is None or callable(model.mortality)):
        raise TypeError(
            f"mortality must be a function of P, but got {model.mortality!r}. A constant one is m."
        )
