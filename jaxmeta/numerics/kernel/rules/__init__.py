"""What each of JAX's primitives does, as code for one point. Importing this registers the rules."""

from jaxmeta.numerics.kernel.rules import (
    control,
    elementwise,
    indexing,
    matrices,
    random,
    reductions,
    shapes,
)

__all__ = ["control", "elementwise", "indexing", "matrices", "random", "reductions", "shapes"]
