"""Values that are given compartment by compartment."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.landscape.labels import along, labels_of
from jaxmeta.models.base.model import Axes
from jaxmeta.numerics import checks


def by_compartment(name: str, value: Any, axes: Axes) -> Array:
    """A number for all, or a list or dictionary with a number or a row of patches for each.

    What a dictionary leaves out is 0. The shape is (), (compartment,) or (compartment, patch).
    """
    names, patches = (list(labels or ()) for _, labels in axes)
    if len(own := labels_of(value)) == 1 and own[0] is not None:
        value = dict(zip(own[0], np.asarray(value), strict=True))
    if isinstance(value, Mapping):
        for key in value:
            checks.require_known(f"compartment in {name}", key, names)
        value = [value.get(key, 0.0) for key in names]
    if isinstance(value, list | tuple) and any(map(callable, value)):
        raise TypeError(
            f"{name} takes numbers here. To vary in time, let one function return them all."
        )
    if isinstance(value, list | tuple) and len(value) == len(names):
        value = [checks.as_floats(name, along(name, x, axes[1:])) for x in value]
        if {row.shape for row in value} - {(), (len(patches),)}:
            raise ValueError(
                f"{name} must have a number or shape ({len(patches)},) for each compartment, but "
                f"got shapes {[row.shape for row in value]}."
            )
        return jnp.stack(jnp.broadcast_arrays(*value))
    value = checks.as_floats(name, along(name, value, axes))
    value = value[None] if len(names) == 1 and value.shape == (len(patches),) else value
    if value.shape not in ((), (len(names),), (len(names), len(patches))):
        raise ValueError(
            f"{name} must be one number, or a list or dictionary for the compartments "
            f"{tuple(names)}, but got shape {value.shape}."
        )
    return value


def like_state(name: str, value: Any, axes: Axes, shape: tuple[int, ...]) -> Array:
    """`by_compartment` in the shape of the state; for a model without compartments, any array."""
    if [axis for axis, _ in axes] == ["compartment", "patch"]:
        value = by_compartment(name, value, axes)
        return jnp.broadcast_to(value[:, None] if value.ndim == 1 else value, shape)
    if isinstance(value, Mapping) or (value := checks.as_floats(name, value)).shape not in (
        (),
        shape,
    ):
        raise ValueError(f"{name} must be one number or have the state's shape, {shape}.")
    return jnp.broadcast_to(value, shape)


def in_state_order(name: str, state: Any, axes: Axes) -> Any:
    """A whole state, with whatever labels it has joined to those of the axes."""
    if [axis for axis, _ in axes][1:] != ["patch"]:
        return state
    if isinstance(state, Mapping) and axes[0][0] == "compartment":
        if missing := [key for key in axes[0][1] or () if key not in state]:
            raise ValueError(f"{name} must give every compartment, but lacks {missing}.")
        return like_state(name, state, axes, tuple(len(labels or ()) for _, labels in axes))
    if type(state) in (list, tuple):
        return [along(name, row, axes[1:]) for row in state]
    return along(name, state, axes)
