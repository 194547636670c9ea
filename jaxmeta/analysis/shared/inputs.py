"""The checks that every analysis makes of its model and its start."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmeta.models.base.compartments import in_state_order
from jaxmeta.models.base.model import Model, has_valid_parameters, state_axes
from jaxmeta.models.base.spatial import as_start
from jaxmeta.numerics import checks

ABOUT = ("equilibrium", "attractor")
"""What an analysis of stability can be about."""

_warned_of_precision = False


def check_start(model: Model, y0: Any) -> Float[Array, "*state"] | None:
    """`y0` as an array with the shape of the model's state, or None if it was not given."""
    if not isinstance(model, Model):
        raise TypeError(
            "model must be an instance of jm.Metacommunity or jm.ODE, or in discrete time of "
            f"jm.DiscreteMetacommunity or jm.Map, but got {model!r}."
        )
    if y0 is None:
        return None
    y0 = checks.as_floats("y0", in_state_order("y0", y0, state_axes(model)), domain(model))
    shape = jax.eval_shape(lambda: default_start(model)).shape
    if y0.shape != shape:
        axes = ", ".join(name for name, _ in state_axes(model))
        raise ValueError(f"y0 must have shape ({axes}) = {shape}, but got shape {y0.shape}.")
    return y0


def state_size(model: Model, start: Any) -> int:
    """The number of states, after checking that an earlier result `start` is of such a model."""
    shape = jax.eval_shape(lambda: default_start(model)).shape
    state = start.mean if hasattr(start, "mean") else start.y
    if (given := state.shape[start.status.code.ndim :]) != shape:
        raise ValueError(f"start has a state of shape {given}, but the model's has shape {shape}.")
    return math.prod(shape)


def default_start(model: Model, t: Any = 0.0) -> Float[Array, "*state"]:
    """The model's initial state, however it was written, as a float array."""
    return as_start(model, model.at_time(t).initial_state())


def is_valid(model: Model, y0: Float[Array, "*state"]) -> Bool[Array, ""]:
    """Whether the model and the start are allowed, for values that were traced."""
    return has_valid_parameters(model) & is_state(model, y0)


def is_state(model: Model, y: Float[Array, "*state"]) -> Bool[Array, ""]:
    return jnp.all(domain(model).contains(y))


def domain(model: Model) -> checks.Domain:
    """The values that its states may have."""
    return checks.NONNEGATIVE if model.nonnegative else checks.REAL


def warn_of_single_precision() -> None:
    """Say once that eigenvalues near zero need float64."""
    global _warned_of_precision
    if jnp.result_type(float) != jnp.float64 and not _warned_of_precision:
        _warned_of_precision = True
        warnings.warn(
            "Stability is being computed in float32, which gives about three digits and fails at "
            'fast dispersal. For float64, call jax.config.update("jax_enable_x64", True) first.',
            stacklevel=3,
        )
