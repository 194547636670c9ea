"""A family on a random directed graph, from a start with zeros, in arbitrary units."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxmeta as jm
from tests.differential.families import Family


class Case(NamedTuple):
    """`links[i, j]` leads from j to i. One of the family's units is `units` or `tempo` of ours."""

    family: Family
    values: dict
    links: np.ndarray
    dispersal: np.ndarray
    start: np.ndarray
    units: np.ndarray
    tempo: float

    @classmethod
    def drawn(cls, family, seed):
        rng = np.random.default_rng([seed, *family.name.encode()])
        patches = family.patches
        kinds = len(family.starts)

        def between(low, high, size=None):
            return np.exp(rng.uniform(np.log(low), np.log(high), size))

        uneven = family.unevenness * (patches > 1)
        values = {
            name: between(*limits) * np.exp(uneven * rng.normal(size=patches))
            for name, limits in family.parameters.items()
        }
        links = rng.uniform(0.3, 1, (patches, patches)) * (rng.random((patches, patches)) < 0.65)
        np.fill_diagonal(links, 0)
        start = np.array([between(*limits, patches) for limits in family.starts])
        start *= (rng.random(start.shape) < 0.75) | (start == start.max(axis=1, keepdims=True))
        if rng.random() < 0.15 and kinds > 2:
            start[-1] = 0
        rescaled = seed % 2
        units = between(1e-9, 1e9, kinds) ** rescaled
        tempo = between(1e-9, 1e9) ** rescaled
        dispersal = between(0.05, 1, kinds)
        if family.discrete:
            tempo = 1
            dispersal /= patches
        return cls(family, values, links, dispersal, start, units[:, None], tempo)

    def scaled(self, factor, name=None):
        """With a parameter, by default the first, multiplied by this factor."""
        name = name or next(iter(self.values))
        return self._replace(values=self.values | {name: factor * self.values[name]})

    @property
    def movement(self):
        return self.links - np.diag(self.links.sum(axis=0))

    def next_state(self, y):
        """That of a map."""
        after = np.array(self.family.rates(self.values, y.reshape(self.start.shape)))
        return (after + self.dispersal[:, None] * (after @ self.movement.T)).ravel()

    def field(self):
        """In the family's own units, on flat states."""
        if self.family.discrete:
            return lambda y: self.next_state(y) - y
        movement = self.movement.T
        rates = self.dispersal[:, None]

        def change(y):
            y = y.reshape(self.start.shape)
            return (np.array(self.family.rates(self.values, y)) + rates * (y @ movement)).ravel()

        return change

    def model(self):
        """In our units."""
        if self.family.declared:
            scales = {f"unit_{i}": x for i, x in enumerate(self.units[:, 0])}
            scales |= {f"d_{i}": x / self.tempo for i, x in enumerate(self.dispersal)}
            landscape = jm.Landscape.from_matrix(self.links, source="column")
            family = self.family
            kind = _metacommunity(family.reaction, family.discrete, len(self.start), *self.values)
            return kind(landscape, tempo=self.tempo, movement="diffusion", **scales, **self.values)

        def change(t, y, p):
            y = y.reshape(self.start.shape) / p.units
            local = jnp.stack(self.family.reaction(p, *y))
            return ((local + p.rates * (y @ p.movement)) * p.units / p.tempo).ravel()

        fixed = {"units": self.units, "tempo": self.tempo, "rates": self.dispersal[:, None]}
        return jm.ODE(change, self.y0(), movement=self.movement.T, **fixed, **self.values)

    def y0(self):
        start = self.start * self.units
        return start if self.family.declared else start.ravel()

    def unscaled(self, y):
        """Our states, flat and in the family's units."""
        shape = y.shape[: y.ndim - self.y0().ndim]
        return (y.reshape(*shape, *self.start.shape) / self.units).reshape(*shape, -1)


@functools.cache
def _metacommunity(local, discrete, kinds, *parameters):
    def reaction(self, t, y):
        units = jnp.stack([getattr(self, f"unit_{i}") for i in range(kinds)])[:, None]
        return jnp.stack(local(self, *(y / units))) * units / self.tempo

    def dispersal(self):
        return [getattr(self, f"d_{i}") for i in range(kinds)]

    fields = [*parameters, "tempo", *(f"{x}_{i}" for x in ("unit", "d") for i in range(kinds))]
    members = {"compartments": tuple(f"y{i}" for i in range(kinds))}
    members |= {"growth" if discrete else "reaction": reaction, "dispersal": dispersal}
    members["__annotations__"] = dict.fromkeys(fields, float)
    base = jm.DiscreteMetacommunity if discrete else jm.Metacommunity
    return type(base)(local.__name__, (base,), members)
