"""Compiler options, each used only if this XLA knows it: an unknown one would be fatal."""

import functools
from collections.abc import Mapping

import jax

Option = bool | int | str


def known(options: Mapping[str, Option]) -> dict[str, Option]:
    """Those of the options that XLA accepts."""
    if _accepts(*options.items()):
        return dict(options)
    return {name: value for name, value in options.items() if _accepts((name, value))}


@functools.cache
def _accepts(*options: tuple[str, Option]) -> bool:
    try:
        if options:
            jax.jit(lambda: None, compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
