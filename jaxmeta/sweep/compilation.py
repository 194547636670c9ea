"""A user's function compiled for a chunk of points, and reused while its code stays the same.

The function is traced at every sweep, which is cheap, and the arrays that it closes over are
arguments of the compiled code. So a changed model is never met with a stale result, nor with a
new compilation.
"""

import functools
import hashlib
import re
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.numerics import memory, route
from jaxmeta.numerics.storage import versions
from jaxmeta.numerics.xla.fingerprint import fingerprint, own_constants
from jaxmeta.numerics.xla.liveness import peak_bytes
from jaxmeta.numerics.xla.staging import Program, closed_over, equations_of, run
from jaxmeta.sweep import exporting
from jaxmeta.sweep.points import Points

_MEMORY_PER_CHUNK = 256 * 2**20
# A CPU's chunk takes about a tenth of a second, and a GPU's has a few points for each thread.
_MOST_POINTS = {"cpu": 2**11, "other": 2**20}
# A point that solves for so many unknowns takes long enough to be a chunk by itself.
_LARGE_MATRIX = 64
_PROGRAMS_KEPT = 32


class _Compiled(NamedTuple):
    function: Any
    size: int
    largest_size: int


_cache: OrderedDict[Hashable, _Compiled] = OrderedDict()


class Evaluator(NamedTuple):
    """`function(constants, columns)` maps `size` values of each argument to `size` results' leaves.

    `result` has the shapes of one result's arrays, and `rest` its other parts. Unless `whole`, all
    arguments are floats. `known` are the `digests` of an evaluator that was read from the disk,
    and any other has the `program` for one point.
    """

    function: Any
    constants: list[Any]
    columns: list[jax.ShapeDtypeStruct]
    size: int
    whole: bool
    result: Any
    rest: Any
    known: dict[str, str] | None = None
    program: Program | None = None

    @property
    def leaves(self) -> list[jax.ShapeDtypeStruct]:
        return jax.tree.leaves(self.result)

    @property
    def bytes_each(self) -> int:
        return max(sum(leaf.size * leaf.dtype.itemsize for leaf in self.leaves), 1)

    def restored(self, leaves: Sequence[Any]) -> Any:
        """The result that has these arrays."""
        return eqx.combine(jax.tree.structure(self.result).unflatten(leaves), self.rest)

    def lowered(self) -> Any:
        return self.function.lower(self.constants, self.columns)

    def exported(self, platform: str) -> bytes | None:
        """The program for `exporting.imported`; None if it calls back to Python."""
        plain = jax.jit(self.function.__wrapped__)
        platform = "cuda" if platform == "gpu" else platform
        return exporting.exported(plain, (self.constants, self.columns), platform)

    def calls_back(self) -> bool:
        """Whether it runs Python, which no digest covers."""
        return self.known is None and exporting.calls_back(self.lowered().as_text())

    def digests(self) -> dict[str, str]:
        """Of what is computed and of all that it reads: the same within one `environment`."""
        if self.known is not None:
            return self.known
        layout = re.sub(r" at 0x\w+", "", str(jax.tree.structure(self.result)))
        inner = closed_over(self.function.trace(self.constants, self.columns).jaxpr)
        return {
            "computation": digest(self.lowered().as_text(), layout),
            "values": digest(*self.constants, *sorted(set(map(digest, inner)))),
        }


def environment() -> str:
    """A digest of all else that a program depends on: our code, the libraries and the device."""
    return digest(_software(), route.platform())


@functools.cache
def _software() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(str(versions()), *(path.read_text("utf-8") for path in sources))


def digest(*parts: Any) -> str:
    """A hash of texts and arrays."""
    total = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        if not isinstance(part, str) and (array := np.asarray(part)).dtype != object:
            total.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
        else:
            total.update(repr(part if isinstance(part, str) else list(part)).encode())
    return total.hexdigest()


def in_chunks(
    call: Callable[..., Sequence[Array]], size: int, columns: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """The leaves for any number of points. The last chunk is filled up with its last point."""
    count = len(columns[0])
    indices = (np.minimum(start + np.arange(size), count - 1) for start in range(0, count, size))
    chunks = [jax.device_get(call([column[i] for column in columns])) for i in indices]
    return [np.concatenate(parts)[:count] for parts in zip(*chunks, strict=True)]


def build(
    function: Callable[..., Any], points: Points, workers: int, size: int | None
) -> Evaluator:
    """The evaluator for a sweep that this many workers share. A `size` fixes its chunks."""
    share = -(-points.total // workers)
    try:
        return traced(function, points.arguments([0], False), False, share, size)
    except (TypeError, IndexError):
        # Whole numbers are floats, so that grad works, unless they serve as seeds or indices.
        if not points.has_whole_numbers:
            raise
        return traced(function, points.arguments([0], True), True, share, size)


def traced(
    function: Callable[..., Any], first: list[np.ndarray], whole: bool, share: int, wish: int | None
) -> Evaluator:
    """That of a function, from its first point, for workers that each get `share` points."""
    others = []

    def arrays_only(*point: Any) -> Any:
        arrays, rest = eqx.partition(function(*point), eqx.is_array_like)
        others.append(rest)
        return arrays

    closed, result = jax.make_jaxpr(arrays_only, return_shape=True)(*(x[0] for x in first))
    program = Program.of(closed)
    constants = list(own_constants(closed.consts))
    if any(isinstance(x, jax.core.Tracer) for x in constants):
        raise TypeError(
            "sweep returns an xarray Dataset, so it cannot run under jit, grad or vmap. "
            "Take the gradient inside the swept function, or use jax.vmap instead of sweep."
        )
    if not program.outputs:
        raise TypeError(
            f"The swept function must return arrays or a result, but returned {others[0]!r}."
        )
    key = (fingerprint(program, rules=False), wish, route.platform())
    if (known := _cache.get(key)) is None:
        _require_whole_seeds(closed)
    largest = known.largest_size if known else wish or _largest_chunk(closed)
    size = wish or min(largest, 1 << (share - 1).bit_length())
    point_bytes = sum(x.size * x.dtype.itemsize for x in [*first, *jax.tree.leaves(result)])
    memory.require(
        f"chunk of {size:,} points", size * point_bytes, "Lower chunk_size, or return less."
    )
    # A smaller chunk that is already compiled serves until there is enough work to repay another.
    if known is None or (known.size < size and share > 32 * known.size):

        def chunk(constants: list[Array], columns: Sequence[Array]) -> list[Array]:
            if size == 1:
                point = (x[0] for x in columns)
                return [jnp.asarray(x)[None] for x in run(program, [*constants, *point])]
            return jax.vmap(lambda *point: run(program, [*constants, *point]))(*columns)

        jitted = jax.jit(chunk)
        _cache[key] = _Compiled(jitted, size, largest)
    _cache.move_to_end(key)
    compiled = _cache[key]
    if len(_cache) > _PROGRAMS_KEPT:
        _cache.popitem(last=False)
    columns = [
        jax.ShapeDtypeStruct((compiled.size, *x.shape[1:]), jax.dtypes.canonicalize_dtype(x.dtype))
        for x in first
    ]
    constants = jax.device_put(constants)
    evaluator = Evaluator(
        compiled.function, constants, columns, compiled.size, whole, result, others[0]
    )
    return evaluator._replace(program=program)


def _require_whole_seeds(jaxpr: Any) -> None:
    """JAX itself objects only when it compiles, which is too late to try whole numbers."""
    seeds: list[Any] = [x.invars[0].aval for x in equations_of("random_seed", jaxpr)]
    for seed in seeds:
        if not jnp.issubdtype(seed.dtype, jnp.integer):
            raise TypeError(f"A seed must be a whole number, but got one of type {seed.dtype}.")


def _largest_chunk(jaxpr: Any) -> int:
    """A power of two: enough to keep the device busy, and no more than memory allows."""
    on_cpu = route.platform() == "cpu"
    factors: list[Any] = [var.aval for x in equations_of("lu", jaxpr) for var in x.outvars]
    if on_cpu and any(x.shape[-1] >= _LARGE_MATRIX for x in factors):
        return 1
    # Two chunks may be on a device at once, beside whatever else the user keeps there.
    own = 0 if on_cpu else (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", 0) // 8
    affordable = max(own, _MEMORY_PER_CHUNK) // (peak_bytes(jaxpr) + 1)
    return min(_MOST_POINTS["cpu" if on_cpu else "other"], 1 << max(affordable.bit_length() - 1, 0))


def suitable_device(function: Callable[..., Any], points: Points) -> AbstractContextManager[None]:
    """Within this, a short sweep of a small system runs on the CPU even where there is a GPU."""
    if route.stays_on_the_cpu(1, points.total):
        with route.on_the_cpu():
            program = build(function, points, 1, 1).program
        assert program is not None
        inner = [x for equation in program.equations for x in equation.params.values()]
        states = max((x.params["states"] for x in equations_of("kernel", inner)), default=0)
        if states and route.stays_on_the_cpu(states, points.total):
            return route.on_the_cpu()
    return nullcontext()
