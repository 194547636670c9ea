"""Does the outcome depend on the start?"""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.attractor import attractor
from jaxmeta.analysis.long_run.catalogue import Catalogue
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.shared import inputs
from jaxmeta.models.base.discrete import is_discrete
from jaxmeta.models.base.model import Model
from jaxmeta.numerics import checks, memory
from jaxmeta.numerics.backend import scan, xp
from jaxmeta.numerics.method import method
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.system.building import dense_system
from jaxmeta.system.system import System


def attractors(model: Model, starts: Any = 16, *, seed: int = 0, **options: Any) -> list[Attractor]:
    """The different attractors reached from several starts, the most often reached first.

    `starts` is a list of states, or how many to draw around the initial state with its conserved
    totals. A start that fails is listed too, with its status. `options` go to `attractor`. The
    list's length depends on the answer, so this does not run under `jit`.
    """
    inputs.check_start(model, None)
    if not isinstance(starts, list | tuple) and np.ndim(starts) == 0:
        starts = drawn_starts(model, starts, seed)
    starts = np.stack([np.asarray(inputs.check_start(model, start)) for start in starts])
    ends = [attractor(model, start, **options) for start in starts]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *ends)
    labels = Catalogue(starts, is_discrete(model)).labels(batch)
    groups: dict[tuple[int, str], list[Attractor]] = {}
    for label, end in zip(labels, ends, strict=True):
        groups.setdefault((label, f"{end.kind} {end.status}"), []).append(end)
    return [group[0] for group in sorted(groups.values(), key=len, reverse=True)]


def drawn_starts(model: Model, count: Any, seed: int) -> Float[Array, "count *state"]:
    """Random states around the model's initial one, with its conserved totals."""
    system = dense_system(model, start=inputs.default_start)
    shape = checks.as_count("starts", count), system.size
    memory.require_floats(f"{count:,} starts", 4 * math.prod(shape), "Give fewer.")
    return _around_the_origin(system, jax.random.normal(jax.random.key(seed), shape))


@method("drawing starts")
def _around_the_origin(
    system: System, noise: Float[Array, "count n"]
) -> Float[Array, "count *state"]:
    """States that have the origin's conserved totals, from standard normal `noise`."""
    system = system.calibrated(xp.zeros(()))
    origin = system.origin(xp.zeros(()))
    if system.nonnegative:
        ys = system.sizes * xp.exp(limits.DENSITY_SPREAD * noise)
    else:
        ys = origin + limits.SIGNED_SPREAD * system.sizes * noise
    totals = system.totals()

    def restore(ys: Array, _: Array) -> tuple[Array, None]:
        ys = ys - (ys - origin) @ totals.T
        return abs(ys) if system.nonnegative else ys, None

    return system.shaped(scan(restore, ys, xp.arange(limits.REFLECTIONS))[0])
