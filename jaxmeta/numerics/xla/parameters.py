"""The parameters of primitives that the rewriting rules were written for.

A later JAX may add one that changes what a primitive means. Its equations then take the plain path.
"""

from typing import Any

from jax.extend.core import JaxprEqn

_KNOWN = {
    "broadcast_in_dim": {"shape", "broadcast_dimensions"},
    "concatenate": {"dimension"},
    "dot_general": {"dimension_numbers", "precision", "preferred_element_type"},
    "reduce_max": {"axes"},
    "reduce_min": {"axes"},
    "reduce_prod": {"axes"},
    "reduce_sum": {"axes"},
    "reshape": {"new_sizes", "dimensions"},
    "rev": {"dimensions"},
    "slice": {"start_indices", "limit_indices", "strides"},
    "split": {"sizes", "axis"},
    "squeeze": {"dimensions"},
    "stack": {"axis"},
    "transpose": {"permutation"},
    "unstack": {"axis"},
}
# These say on which devices an array lies, and change none of its numbers.
_PLACEMENTS = {"sharding", "out_sharding"}


def understood(equation: JaxprEqn) -> dict[str, Any] | None:
    """The parameters to give a rule, or None if they are not those that it knows."""
    known = _KNOWN.get(equation.primitive.name, set())
    given = {name: x for name, x in equation.params.items() if name in known or x is not None}
    given = {name: x for name, x in given.items() if name not in _PLACEMENTS}
    return given if given.keys() == known else None
