"""The one or two states that a phase portrait shows, and the model's equations along them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxmeta.analysis.equilibrium import Equilibrium, equilibrium
from jaxmeta.analysis.shared import inputs
from jaxmeta.models.base.discrete import is_discrete
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics.tolerances import pictures
from jaxmeta.plot import states, style

Points = Float[np.ndarray, "*point axis"]
States = Float[np.ndarray, "*point n"]


@dataclasses.dataclass(frozen=True)
class Plane:
    """Each axis sets the entries of the flat state in its `masks`. The others are as in `held`."""

    model: Model
    masks: Bool[np.ndarray, "axis n"]
    names: list[str]
    held: Float[np.ndarray, "*state"]
    rest: Equilibrium

    @classmethod
    def of(cls, model: Model, chosen: list[Any]) -> "Plane":
        """A compartment stands for all its patches if they are alike, and else for the first."""
        rest = equilibrium(model)
        held = np.asarray(rest.y if rest.ok else inputs.default_start(model))
        alike = _alike(model, held)
        masks, names = zip(*(_axis(model, held.shape, x, alike) for x in chosen), strict=True)
        if (np.sum(masks, axis=0) > 1).any():
            raise ValueError(f"The axes must be different states, but got {chosen}.")
        return cls(model, np.array(masks), list(names), held, rest)

    @property
    def is_slice(self) -> bool:
        """Whether some states are on no axis."""
        return not self.masks.any(axis=0).all()

    def lifted(self, points: Points) -> States:
        return np.where(self.masks.any(axis=0), points @ self.masks, self.held.ravel())

    def state(self, point: Any) -> Float[np.ndarray, "*state"]:
        return self.lifted(np.asarray(point, float)).reshape(self.held.shape)

    def projected(self, ys: Any) -> Points:
        """From states in the model's shape, with any leading axes."""
        leading = np.shape(ys)[: np.ndim(ys) - self.held.ndim]
        return np.reshape(np.asarray(ys), (*leading, -1))[..., self.masks.argmax(axis=1)]

    def change(self, points: Points) -> Points:
        """The rate of change along each axis, or a map's change over one step."""
        ys = self.lifted(points).reshape(-1, *self.held.shape)
        return self.projected(_change(self.model, ys)).reshape(points.shape)

    def capacities(self) -> Points:
        """On each axis, about the greatest density at which growth turns to decline, or else 0."""
        start = self.projected(inputs.default_start(self.model))
        points = pictures.CAPACITY_FACTORS[:, None, None] * np.diag(start)
        rates = np.diagonal(self.change(points), axis1=1, axis2=2)
        turns = (rates[:-1] > 0) & (rates[1:] <= 0)
        return np.where(turns[..., None], points[1:], 0).max(axis=0)

    def is_saddle(self, point: Points, widths: Points) -> bool:
        """Whether, within the plane, an equilibrium attracts one way and repels another."""
        steps = pictures.slope_step() * widths
        change = self.change(point + np.vstack([0 * steps, np.diag(steps)]))
        slopes = (change[1:] - change[0]) / steps[:, None]
        if self.is_slice or not np.isfinite(slopes).all():
            return False
        values = np.linalg.eigvals(slopes)
        growth = abs(1 + values) - 1 if is_discrete(self.model) else np.real(values)
        return bool(growth.min() < 0 < growth.max())

    def equilibria(self, grid: Points, change: Points) -> list[Equilibrium]:
        """The model's own, found from each cell of the grid in which all nullclines meet."""
        found = [self.rest] if self.rest.ok else []
        flat = grid.reshape(-1, grid.shape[-1])
        reach = pictures.SAME_MARK * np.ptp(flat, axis=0)

        def is_new(point: Points, reach: Any) -> bool:
            return not any((abs(self.projected(x.y) - point) <= reach).all() for x in found)

        cell = np.ptp(flat, axis=0) / (len(grid) - 1)
        for seed in _crossings(grid, change)[: pictures.MOST_SEEDS]:
            if is_new(seed, cell):
                rest = equilibrium(self.model, self.state(seed))
                found += [rest] if rest.ok and is_new(self.projected(rest.y), reach) else []
        return found


def _change(model: Model, ys: Any) -> np.ndarray:
    return np.asarray(jax.vmap(lambda y: model.vector_field(0.0, y))(jnp.asarray(ys, float)))


def _crossings(grid: Points, change: Points) -> Points:
    """For each cell in which every rate changes sign or vanishes, its most nearly still corner."""
    axes = grid.shape[-1]
    shifts = [tuple(slice(i, len(grid) - 1 + i) for i in x) for x in np.ndindex((2,) * axes)]
    rates = np.array([change[shift] for shift in shifts])
    crossed = ((rates.min(axis=0) <= 0) & (rates.max(axis=0) >= 0)).all(axis=-1)
    rates = abs(rates[:, crossed])
    largest = rates.max(axis=0)
    best = (rates / np.where(largest > 0, largest, 1)).sum(axis=-1).argmin(axis=0)
    corners = np.array([grid[shift][crossed] for shift in shifts])
    return corners[best, np.arange(len(best))]


def _alike(model: Model, y: np.ndarray) -> bool:
    """Whether equal patches stay equal."""
    if [axis for axis, _ in state_axes(model)][-1:] != ["patch"]:
        return False
    # Away from the equilibrium, where every rate would be zero.
    even = np.broadcast_to(1.3 * y.mean(axis=-1, keepdims=True) + 0.1 * y.mean(), y.shape)
    change = _change(model, even[None])[0]
    return bool((np.ptp(change, axis=-1) <= pictures.alike() * abs(change).max()).all())


def _axis(model: Model, shape: tuple[int, ...], state: Any, alike: bool) -> tuple[np.ndarray, str]:
    axes = state_axes(model)
    entries = list(state) if isinstance(state, tuple) else [state]
    if len(entries) > max(1, len(shape)):
        raise ValueError(f"The state has shape {shape}, so {state!r} is none of its entries.")
    if not alike:
        entries += [0] * (len(shape) - len(entries))
    index = []
    words = []
    for entry, size, (axis, labels) in zip(entries, shape, axes, strict=False):
        if labels is None and isinstance(entry, str):
            raise ValueError(
                f"This model's states have numbers and no names, but got {entry!r}. To name the "
                'axes, give labels=("prey", "predator").'
            )
        labels = range(size) if labels is None else labels
        index.append(i := states.position(axis, labels, entry))
        if axis == "compartment" or size > 1:
            words.append(str(labels[i]) if axis == "compartment" else f"{axis} {labels[i]}")
    mask = np.zeros(shape, bool)
    mask[tuple(index)] = True
    return mask.ravel(), style.plain(" in ".join(words) or "state")
