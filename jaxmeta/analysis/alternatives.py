"""Does the outcome depend on the start?"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.attractor import attractor
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.long_run.settling import totals_projector
from jaxmeta.analysis.old_steady.family import Family, Gauge, Pinned
from jaxmeta.analysis.shared import inputs
from jaxmeta.models.base.model import Model
from jaxmeta.numerics import checks


def attractors(model: Model, starts: Any = 16, *, seed: int = 0, **options: Any) -> list[Attractor]:
    """The different attractors reached from several starts, the most often reached first.

    `starts` is a list of states, or how many to draw around the initial state with its conserved
    totals. A start that fails is listed too, with its status. `options` go to `attractor`. The
    list's length depends on the answer, so this does not run under `jit`.
    """
    inputs.check_start(model, None)
    if not isinstance(starts, list | tuple) and np.ndim(starts) == 0:
        starts = _draw(model, jax.random.key(seed), checks.as_count("starts", starts))
    starts = jnp.stack([jnp.asarray(inputs.check_start(model, start)) for start in starts])
    batch = jax.device_get(jax.vmap(lambda y0: attractor(model, y0, **options))(starts))
    groups: list[list[Attractor]] = []
    for i in range(len(starts)):
        one = jax.tree.map(lambda x, i=i: jnp.asarray(x[i]), batch)
        group = next((group for group in groups if _same(group[0], one, starts)), None)
        if group is None:
            groups.append([one])
        else:
            group.append(one)
    return [group[0] for group in sorted(groups, key=len, reverse=True)]


@eqx.filter_jit
def _draw(model: Model, key: Array, count: int) -> Float[Array, "count *state"]:
    family, zero = Family.of(model, None, None, inputs.default_start), jnp.zeros((), float)
    gauge, origin = Gauge.of(family, zero), family.origin(zero)
    noise = jax.random.normal(key, (count, len(origin)))
    ys = (
        gauge.scale * jnp.exp(1.5 * noise)
        if model.nonnegative
        else origin + 2 * gauge.scale * noise
    )
    projector = totals_projector(Pinned.of(family, gauge, zero))

    def restore(_: int, ys: Array) -> Array:
        ys = ys - (ys - origin) @ projector.T
        return jnp.abs(ys) if model.nonnegative else ys

    return jax.lax.fori_loop(0, 200, restore, ys).reshape(count, *family.shape)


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
