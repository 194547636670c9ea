"""The parameters of primitives that the rewriting rules were written for.

A later JAX may add one that changes what a primitive means. Its equations then take the plain path.
"""

from typing import Any

from jax.extend.core import JaxprEqn

_KNOWN = {
    "argmax": {"axes", "index_dtype"},
    "argmin": {"axes", "index_dtype"},
    "bitcast_convert_type": {"new_dtype"},
    "broadcast_in_dim": {"shape", "broadcast_dimensions"},
    "concatenate": {"dimension"},
    "conj": {"input_dtype"},
    "convert_element_type": {"new_dtype", "weak_type"},
    "cumsum": {"axis", "reverse"},
    "dot_general": {"dimension_numbers", "precision", "preferred_element_type"},
    "fft": {"fft_type", "fft_lengths"},
    "integer_pow": {"y"},
    "iota": {"dtype", "shape", "dimension"},
    "pad": {"padding_config"},
    "reduce_and": {"axes"},
    "reduce_max": {"axes"},
    "reduce_min": {"axes"},
    "reduce_or": {"axes"},
    "reduce_prod": {"axes"},
    "reduce_sum": {"axes"},
    "reshape": {"new_sizes", "dimensions"},
    "rev": {"dimensions"},
    "slice": {"start_indices", "limit_indices", "strides"},
    "sort": {"dimension", "is_stable", "num_keys"},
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
