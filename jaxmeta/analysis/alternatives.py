"""Does the outcome depend on the start?"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.attractor import attractor
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.shared import inputs
from jaxmeta.models.base.model import Model
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import method, scan, xp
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
        system = dense_system(model, start=inputs.default_start)
        shape = checks.as_count("starts", starts), system.size
        starts = _around_the_origin(system, jax.random.normal(jax.random.key(seed), shape))
    starts = jnp.stack([jnp.asarray(inputs.check_start(model, start)) for start in starts])
    groups: list[list[Attractor]] = []
    for start in starts:
        one = attractor(model, start, **options)
        group = next((group for group in groups if _same(group[0], one, starts)), None)
        if group is None:
            groups.append([one])
        else:
            group.append(one)
    return [group[0] for group in sorted(groups, key=len, reverse=True)]


@method("drawing starts", compile_seconds=2)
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


def _same(a: Attractor, b: Attractor, starts: Array) -> bool:
    if a.status != b.status or a.kind != b.kind:
        return False
    if not a.ok:
        return True
    extremes = np.array([[a.minimum, a.maximum], [b.minimum, b.maximum]])
    # The extremes of an irregular attractor are only those of a sample.
    share = 0.25 if a.kind == "irregular" else 1e-4
    usual = np.abs(starts).mean(axis=0)
    usual = np.where(usual > 0, usual, usual.max())
    allowed = share * np.abs(extremes).max(axis=(0, 1)) + 1e-7 * usual
    return bool((np.abs(extremes[0] - extremes[1]) <= allowed).all())
