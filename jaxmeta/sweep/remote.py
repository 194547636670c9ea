"""An evaluator sent to another process.

It travels as StableHLO, so a worker needs none of the user's modules and
does no tracing. A large network's code calls back to SciPy, so there the function itself travels.
"""

import functools
import pickle
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmeta.numerics.checks import required
from jaxmeta.sweep import compilation, exporting
from jaxmeta.sweep.compilation import Evaluator

Call = Callable[[list[np.ndarray]], Any]

_KEPT = 4
_calls: dict[str, tuple[Call, int, bool]] = {}
_lock = threading.Lock()


class _Parcel(NamedTuple):
    """`content` stays packed until the precision is set, or its arrays would be rounded."""

    version: str
    double: bool
    size: int
    unpack: Callable[..., Call]
    content: bytes


def pack(evaluator: Evaluator, function: Callable[..., Any], platform: str) -> bytes:
    cloudpickle = required("cloudpickle", "cluster")
    if (code := evaluator.exported(platform)) is None:
        unpack = _retraced
        content = function, evaluator.whole, evaluator.digests()
    else:
        unpack = _imported
        content = code, evaluator.constants, evaluator.columns
    double = bool(jax.config.jax_enable_x64)
    return pickle.dumps(
        _Parcel(jax.__version__, double, evaluator.size, unpack, cloudpickle.dumps(content))
    )


def _imported(content: Any, size: int, columns: list[np.ndarray]) -> Call:
    code, constants, shapes = content
    function = exporting.imported(code).lower(constants, shapes).compile()
    return functools.partial(function, constants)


def _retraced(content: Any, size: int, columns: list[np.ndarray]) -> Call:
    function, whole, digests = content
    evaluator = compilation.traced(function, [x[:1] for x in columns], whole, size, size)
    if evaluator.digests() != digests:
        raise ValueError(
            "On a worker the swept function is not the same. Define its model in a module that "
            "the workers can import, and change none of that module's variables."
        )
    return functools.partial(evaluator.lowered().compile(), evaluator.constants)


def evaluate(
    packed: bytes, key: str, number: int, columns: list[np.ndarray]
) -> tuple[int, list[np.ndarray]]:
    """One task, in the sender's precision."""
    with _lock:
        if key not in _calls:
            parcel: _Parcel = pickle.loads(packed)
            if parcel.version != jax.__version__:
                raise ValueError(
                    f"A worker has jax {jax.__version__}, but this process has {parcel.version}."
                )
            with jax.enable_x64(parcel.double):
                call = parcel.unpack(pickle.loads(parcel.content), parcel.size, columns)
            _calls[key] = call, parcel.size, parcel.double
            for old in list(_calls)[:-_KEPT]:
                del _calls[old]
        call, size, double = _calls[key]
    with jax.enable_x64(double):
        return number, compilation.in_chunks(call, size, columns)
