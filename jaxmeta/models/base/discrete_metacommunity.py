"""A season of local growth in every patch of a landscape, and then dispersal."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmeta.landscape.movement import RULES
from jaxmeta.models.base import dispersal
from jaxmeta.models.base.discrete import Discrete
from jaxmeta.models.base.functions import arity, explaining_slips
from jaxmeta.models.base.model import Requirement
from jaxmeta.models.base.spatial import (
    Densities,
    Spatial,
    as_densities,
    as_state,
    basic_rates,
    local_reaction,
    state_shape,
)
from jaxmeta.numerics import checks, sampling
from jaxmeta.numerics.tolerances import noise

_SHARE = (
    "at most 1, since no more can leave a patch than it holds",
    lambda x: x <= 1 + noise(),
)


class DiscreteMetacommunity(Spatial, Discrete):
    """The base class of spatial models in discrete time: growth, and then dispersal.

    A subclass is written as a `Metacommunity` is and takes the same options, but defines `growth`
    in place of `reaction`. Under the default rule of movement, "emigration", `dispersal` gives the
    fraction that leaves each patch. What it or a cue sees are the densities after growth.

    >>> class Ricker(jm.DiscreteMetacommunity):
    ...     r: float = 1.0
    ...     K: float = 1.0
    ...     d: float = 0.1
    ...     compartments = ("N",)
    ...
    ...     def growth(self, t, y):
    ...         return y * jnp.exp(self.r * (1 - y / self.K))
    ...
    ...     def dispersal(self):
    ...         return [self.d]
    >>> onset = jm.threshold(Ricker(jm.Landscape.chain(2), K=[1, 3], d=0.2), "r", (0.5, 4))
    >>> print(f"{onset.kind} at r = {onset.value:.6f}")
    period_doubling at r = 2.056583
    """

    movement = "emigration"

    @abc.abstractmethod
    def growth(self, t: Any, y: Densities) -> Densities | Sequence[Array]:
        """The densities after one season: an array shaped like `y`, or one row per compartment."""

    def next_state(self, t: Any, y: Densities) -> Densities:
        now = self.at_time(t)
        after = grown(now, t, as_state(self, y))
        # Nothing is subtracted here, so that a rare population keeps all of its digits.
        arrivals = dispersal.arrivals(now, dispersal.travellers(now, t, after))
        return staying(now, t, after) * after + arrivals

    def next_counts(self, key: Array, t: Any, y: Densities, weather: Densities) -> Densities:
        """Poisson births, each of which then stays, takes a link or dies on the way by chance."""
        now = self.at_time(t)
        expected = weather * grown(now, t, y)
        if not dispersal.varies(now):
            # Poisson counts that are split and merged at fixed chances are independent and Poisson.
            arrivals = dispersal.arrivals(now, dispersal.travellers(now, t, expected))
            return sampling.poisson(key, staying(now, t, expected) * expected + arrivals)
        birth_key, dispersal_key = jax.random.split(key)
        return _scattered(now, dispersal_key, t, sampling.poisson(birth_key, expected))

    def requirements(self) -> Iterator[Requirement]:
        yield from super().requirements()
        if arity(self.dispersal) > 0:
            return
        t = checks.as_floats("t", 0.0)
        y = checks.as_floats("y", np.ones(state_shape(self)))
        rates = basic_rates(self, t, y)
        for landscape, rows in dispersal.routes(self):
            exits = dispersal.exit_weights(landscape.links, str(self.movement))
            for row in map(int, rows):
                name = self.compartments[row]
                if not dispersal.varies(self, name):
                    yield f"The fraction of {name} that disperses", rates[row] * exits, _SHARE


def grown(model: DiscreteMetacommunity, t: Any, y: Densities) -> Densities:
    """The model's `growth`, as one array."""
    with explaining_slips("growth()"):
        after = model.growth(t, y)
    return as_densities(model, "growth()", after)


@local_reaction.register
def _(model: DiscreteMetacommunity, t: Any, y: Densities) -> Densities:
    return grown(model, t, y) - y


def local_next_state(model: DiscreteMetacommunity, t: Any, y: Densities) -> Densities:
    """The next state, if each patch were to get back as many as it sends."""
    now = model.at_time(t)
    after = grown(now, t, y)
    return after if now.dispersal_loss is None else after - dispersal.lost(now, t, after)


def staying(model: DiscreteMetacommunity, t: Any, after: Densities) -> Densities:
    """The fraction that does not leave. It is NaN where more than all would."""
    share = 1 - dispersal.leaving(model, t, after)
    rounding = jax.lax.stop_gradient(jnp.minimum(share, 0))
    return share - jnp.where(rounding < -noise(), jnp.nan, rounding)


def _scattered(model: DiscreteMetacommunity, key: Array, t: Any, born: Densities) -> Densities:
    rates = dispersal.rates(model, t, born)
    after = 0 * staying(model, t, born)
    route_keys = jax.random.split(key, (len(model.compartments), 2))
    for (landscape, rows), keys in zip(dispersal.routes(model), route_keys, strict=False):
        links = landscape.links.listed()
        weights = links.between() * RULES[str(model.movement)](links)[links.sources]
        chances = rates[rows][:, links.sources] * weights
        moving, settled = sampling.scattered(keys[0], born[rows], links.sources, chances)
        if model.dispersal_loss is not None:
            survival = 1 - dispersal.spread(model, model.dispersal_loss)[rows][:, links.sources]
            moving = jax.random.binomial(keys[1], moving, survival, dtype=moving.dtype)
        after = after.at[rows].add(settled.at[:, links.targets].add(moving))
    return after
