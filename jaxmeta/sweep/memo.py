"""Kernels kept on disk under a name that stands for all that they compute.

JAX's own cache saves compiling, but is looked up by the traced program. This saves tracing too. It
keeps the program and not the executable, since one that JAX has loaded cannot be saved again.
"""

import contextlib
import functools
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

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
    if not folder or not Path(folder).is_dir():
        return build()
    path = Path(folder) / f"jaxmeta-{digest(identity, _setting())}-cache"
    # A missing or damaged entry is made again.
    with contextlib.suppress(Exception):
        kernel = pickle.loads(path.read_bytes())
        return kernel._replace(function=compilation.imported(kernel.function))
    kernel = build()
    if (code := kernel.exported(jax.default_backend())) is None:
        return kernel
    kernel = kernel._replace(function=code, code=kernel.digests()["computation"])
    with contextlib.suppress(Exception), atomic(path, True) as partial:
        partial.write_bytes(pickle.dumps(kernel))
    # This is the form that later runs will look for in JAX's cache.
    return kernel._replace(function=compilation.imported(code))


@functools.cache
def _setting() -> str:
    """All else that compiled code depends on."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(
        jax.default_backend(),
        str(jnp.result_type(float)),
        str(versions()),
        *(x.read_text("utf-8") for x in sources),
    )
