"""Values that are given compartment by compartment."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxmeta.landscape.edges import by_patch_name
from jaxmeta.numerics import checks

if TYPE_CHECKING:
    from jaxmeta.models.base.model import Axes


def by_compartment(name: str, value: Any, axes: "Axes") -> Array:
    """A number for all, or a list or dictionary with a number or a row of patches for each.

    What a dictionary leaves out is 0. The shape is (), (compartment,) or (compartment, patch).
    """
    names, patches = (list(labels or ()) for _, labels in axes)
    if isinstance(value, Mapping) or (hasattr(value, "iloc") and value.ndim == 1):
        for key in dict(value):
            checks.require_known(f"compartment in {name}", key, names)
        value = [value.get(key, 0.0) for key in names]
    if isinstance(value, list | tuple) and any(map(callable, value)):
        raise TypeError(
            f"{name} takes numbers here. To vary in time, let one function return them all."
        )
    if isinstance(value, list | tuple) and len(value) == len(names):
        value = [
            checks.as_floats(
                name, by_patch_name(name, x, patches, axis=-1) if hasattr(x, "iloc") else x
            )
            for x in value
        ]
        if {row.shape for row in value} - {(), (len(patches),)}:
            raise ValueError(
                f"{name} must have a number or shape ({len(patches)},) for each compartment, but "
                f"got shapes {[row.shape for row in value]}."
            )
        return jnp.stack(jnp.broadcast_arrays(*value))
    value = checks.as_floats(name, value)
    value = value[None] if len(names) == 1 and value.shape == (len(patches),) else value
    if value.shape not in ((), (len(names),), (len(names), len(patches))):
        raise ValueError(
            f"{name} must be one number, or a list or dictionary for the compartments "
            f"{tuple(names)}, but got shape {value.shape}."
        )
    return value


def like_state(name: str, value: Any, axes: "Axes", shape: tuple[int, ...]) -> Array:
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
