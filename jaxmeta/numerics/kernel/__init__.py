"""A traced program for one point, compiled by LLVM into a single function.

XLA makes a small branching program into a thousand kernels, which compile slowly and keep a GPU
idle. This package translates the same program instead. Read it from the top down:

- `primitive` is what the rest of jaxmeta uses, and `cpu` and `cuda` call a kernel from XLA.
- `batch` writes the loop over the points, and `translation` walks a jaxpr.
- `rules` has a function for each of JAX's primitives, and `algebra` the routines that they call.
- `arrays`, `scalars`, `flow` and `subroutines` are the language in which those are written.
- `code` and `workspace` hold the text and the memory plan, and `llvm` compiles.
"""

from jaxmeta.numerics.kernel.primitive import as_one_step, kernel

__all__ = ["as_one_step", "kernel"]
