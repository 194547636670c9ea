"""A compiled function as bytes, for the disk or another process that has the same JAX."""

import pickle
import re
from typing import Any

import jax
import numpy as np

from jaxmeta.numerics.kernel import cpu

_CUSTOM_CALL = re.compile(r'custom_call @"?([\w.$-]+)')


def calls_back(text: str) -> bool:
    """Whether a lowered program runs Python."""
    return any("callback" in target for target in _CUSTOM_CALL.findall(text))


def exported(function: Any, arguments: tuple[Any, ...], platform: str) -> bytes | None:
    """A jitted function and its kernels for "cpu", "cuda" or "rocm"; None if it cannot travel."""
    try:
        text = function.trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    except ValueError:
        # A callback is lowered only for a device that this process has.
        return None
    if calls_back(text):
        return None
    # JAX refuses kernels, such as a GPU's eigenvalues, that a later version of it might not have.
    # What is exported here is read only by the same version.
    allowed = [jax.export.DisabledSafetyCheck.custom_call(x) for x in {*_CUSTOM_CALL.findall(text)}]
    export = jax.export.export(function, platforms=[platform], disabled_checks=allowed)
    return pickle.dumps((export(*arguments).serialize(), cpu.needed_by(text)))


def imported(code: bytes) -> Any:
    """The function that was `exported`."""
    serialised, kernels = pickle.loads(code)
    cpu.install(kernels)
    program = jax.export.deserialize(serialised)
    if program.platforms != ("cpu",):
        # A GPU's eigenvalue kernel finds LAPACK only once this process has lowered such a call.
        # With left eigenvectors it is that kernel even where cuSOLVER could serve.
        square = jax.ShapeDtypeStruct((2, 2), np.float32)
        jax.jit(jax.lax.linalg.eig).trace(square).lower(lowering_platforms=program.platforms)
    return jax.jit(program.call)
