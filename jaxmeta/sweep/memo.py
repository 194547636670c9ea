"""Kernels kept on disk under a name that stands for all that they compute.

JAX's own cache saves compiling, but is looked up by the traced program. This saves tracing too.
"""

import contextlib
import functools
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import serialize_executable

from jaxmeta.numerics.storage import atomic, versions
from jaxmeta.sweep import compilation
from jaxmeta.sweep.compilation import Kernel, digest
from jaxmeta.sweep.points import Points


def builder(identity: str) -> Callable[..., Kernel]:
    """`compilation.build`, for a function that is the same whenever `identity` is."""

    def build(
        function: Callable[..., Any], points: Points, workers: int, size: int | None
    ) -> Kernel:
        kinds = [(x.values.shape[1:], x.values.dtype) for x in points.columns.values()]
        share = min(-(-points.total // workers), 2**14)
        key = f"{identity}{kinds}{size or -(share - 1).bit_length()}"
        return _remembered(key, lambda: compilation.build(function, points, workers, size))

    return build


def once(identity: str, function: Callable[[], Any]) -> Any:
    """The value of a function of no arguments, by a remembered kernel."""
    kernel = _remembered(identity, lambda: compilation.traced(function, [], False, 1, 1))
    return kernel.restored([x[0] for x in jax.device_get(kernel.function(kernel.constants, []))])


def _remembered(identity: str, build: Callable[[], Kernel]) -> Kernel:
    folder = jax.config.jax_compilation_cache_dir
    if not folder or not Path(folder).is_dir() or jax.local_device_count() > 1:
        return build()
    path = Path(folder) / f"jaxmeta-{digest(identity, _setting())}-cache"
    # A missing or damaged entry is made again.
    with contextlib.suppress(Exception):
        code, kernel = pickle.loads(path.read_bytes())
        # Lowering any factorisation is what loads the LAPACK routines that the code calls.
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))
        return kernel._replace(function=serialize_executable.deserialize_and_load(*code))
    kernel = build()
    if "callback" in kernel.lowered().as_text():
        return kernel
    kernel = kernel._replace(
        function=kernel.lowered().compile(), code=kernel.digests()["computation"]
    )
    with contextlib.suppress(Exception), atomic(path, True) as partial:
        code = serialize_executable.serialize(kernel.function)
        partial.write_bytes(pickle.dumps((code, kernel._replace(function=None))))
    return kernel


@functools.cache
def _setting() -> str:
    """All else that compiled code depends on."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    device = jax.local_devices()[0]
    machine = platform.node(), platform.machine(), device.device_kind
    return digest(
        str(machine),
        str(jnp.result_type(float)),
        str(versions()),
        *(x.read_text("utf-8") for x in sources),
    )
