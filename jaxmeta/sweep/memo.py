"""Evaluators kept on disk under a name that stands for all that they compute.

JAX's own cache saves compiling, but is looked up by the traced program. This saves tracing too. It
keeps the program and not the executable, since one that JAX has loaded cannot be saved again.
"""

import contextlib
import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp

from jaxmeta.numerics import route, storage
from jaxmeta.sweep import compilation, exporting
from jaxmeta.sweep.compilation import Evaluator, digest
from jaxmeta.sweep.points import Points


def builder(identity: str) -> Callable[..., Evaluator]:
    """`compilation.build`, for a function that is the same whenever `identity` is."""

    def build(
        function: Callable[..., Any], points: Points, workers: int, size: int | None
    ) -> Evaluator:
        kinds = [(x.values.shape[1:], x.values.dtype) for x in points.columns.values()]
        share = min(-(-points.total // workers), 2**20)
        key = f"{identity}{kinds}{size or -(share - 1).bit_length()}"
        return _remembered(key, lambda: compilation.build(function, points, workers, size))

    return build


def once(identity: str, function: Callable[[], Any]) -> Any:
    """The value of a function of no arguments, by a remembered evaluator."""
    evaluator = _remembered(identity, lambda: compilation.traced(function, [], False, 1, 1))
    return evaluator.restored(
        [x[0] for x in jax.device_get(evaluator.function(evaluator.constants, []))]
    )


def _remembered(identity: str, build: Callable[[], Evaluator]) -> Evaluator:
    folder = jax.config.jax_compilation_cache_dir
    if not folder or not Path(folder).is_dir():
        return build()
    setting = digest(identity, compilation.environment(), str(jnp.result_type(float)))
    path = Path(folder) / f"jaxmeta-{setting}-cache"
    # A missing or damaged entry is made again.
    with contextlib.suppress(OSError):
        if (content := storage.checked(path.read_bytes())) is not None:
            evaluator = pickle.loads(content)
            return evaluator._replace(function=exporting.imported(evaluator.function))
    evaluator = build()
    if (code := evaluator.exported(route.platform())) is None:
        return evaluator
    evaluator = evaluator._replace(function=code, known=evaluator.digests(), program=None)
    # A full disk, or a result that cannot be pickled, only makes the next run slower.
    with contextlib.suppress(Exception), storage.atomic(path, force=True) as partial:
        partial.write_bytes(storage.with_checksum(pickle.dumps(evaluator)))
    # This is the form that later runs will look for in JAX's cache.
    return evaluator._replace(function=exporting.imported(code))
