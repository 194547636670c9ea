"""Any metacommunity in the limit where some compartments disperse infinitely fast."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.models.base import dispersal
from jaxmeta.models.base.forcing import Forcing
from jaxmeta.models.base.metacommunity import Densities, Metacommunity
from jaxmeta.models.base.model import Axes, Model, Requirement, has_valid_parameters, state_axes
from jaxmeta.models.base.spatial import as_start
from jaxmeta.numerics import checks, perron

_ONE = checks.Domain("1, since mixing must lead to one distribution", lambda count: count == 1)

_NONE = checks.Domain("0, or none would survive", lambda x: x == 0)


class WellMixed(Model):
    """A reduced model. Its state is each fast compartment's mean, then the rest by patch.

    A fast compartment is spread by movement's stationary distribution, which is even only if the
    movement is balanced. `replace` changes the parameters of the full `model`.
    """

    model: Metacommunity
    fast: tuple[str, ...] = eqx.field(static=True)

    nonnegative: ClassVar[bool] = True

    @property
    def parameters(self) -> dict[str, Array]:
        return self.model.parameters

    @property
    def forcings(self) -> dict[str, Forcing]:
        return self.model.forcings

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, model=self.model.replace(**changes))

    def expand(self, y: Float[Array, " state"]) -> Densities:
        """The (compartment, patch) state of the full model."""
        fast = self._is_fast
        count = len(self.fast)
        mixed = y[:count, None] * self._distributions() * self.model.landscape.patches
        rows = jnp.vstack([mixed, y[count:].reshape(-1, self.model.landscape.patches)])
        return rows[np.argsort(np.argsort(~fast, stable=True))]

    def reduce(self, y: Densities) -> Float[Array, " state"]:
        """The reduced state for a state of the full model."""
        return jnp.r_[y[self._is_fast].mean(axis=1), y[~self._is_fast].ravel()]

    def vector_field(self, t: Any, y: Float[Array, " state"]) -> Float[Array, " state"]:
        now = self.at_time(t)
        full = now.expand(jnp.asarray(y, float))
        slow = jnp.where(self._is_fast[:, None], 0, dispersal.movement(now.model, t, full))
        return self.reduce(dispersal.local_change(now.model, t, full) + slow)

    def initial_state(self) -> Float[Array, " state"]:
        return self.reduce(as_start(self.model, self.model.initial_state()))

    def equilibrium_guess(self) -> Float[Array, " state"]:
        return self.reduce(as_start(self.model, self.model.equilibrium_guess()))

    def requirements(self) -> Iterator[Requirement]:
        model = self.model
        fast = self._is_fast
        if model.dispersal_loss is not None:
            lost = dispersal.spread(model, model.dispersal_loss)[fast]
            yield "The dispersal_loss of a compartment that is well mixed", lost, _NONE
        for landscape, rows in dispersal.routes(model):
            if fast[rows].any():
                yield self._one_sink(landscape.matrix)

    def _one_sink(self, links: Float[Array, "to from"]) -> Requirement:
        together = perron.same_component(links)
        leaks = ((links > 0) & ~together).any(axis=0)
        closed = ~(together & leaks).any(axis=1)
        return (
            "The number of sets of patches with no way out",
            (closed / together.sum(axis=1)).sum().round(),
            _ONE,
        )

    @property
    def _is_fast(self) -> Bool[np.ndarray, " compartment"]:
        return np.isin(self.model.compartments, self.fast)

    def _distributions(self) -> Float[Array, "fast patch"]:
        landscape = self.model.landscape
        ones = jnp.ones(landscape.patches)

        def settled(name: str) -> Array:
            own = (self.model.landscapes or {}).get(name, landscape)
            operator = own.move(jnp.eye(landscape.patches), str(self.model.movement)).T
            return jnp.maximum(jnp.linalg.solve(operator + ones, ones), 0)

        stationary = jnp.stack([settled(x) for x in self.model.compartments if x in self.fast])
        # Only the ratios of a compartment's rates in different patches matter in the limit.
        everywhere = jnp.ones((len(self._is_fast), landscape.patches))
        rates = dispersal.rates(self.model.at_time(0.0), 0.0, everywhere)[self._is_fast]
        stay = stationary / jnp.where((rates == 0).all(axis=1, keepdims=True), 1, rates)
        return stay / stay.sum(axis=1, keepdims=True)


@state_axes.register
def _(wrapper: WellMixed) -> Axes:
    names = wrapper.model.compartments
    labels = wrapper.model.landscape.labels
    slow = [f"{name} in {patch}" for name in names if name not in wrapper.fast for patch in labels]
    return (("state", (*(name for name in names if name in wrapper.fast), *slow)),)


@has_valid_parameters.register
def _(wrapper: WellMixed) -> Bool[Array, ""]:
    return has_valid_parameters(wrapper.model) & has_valid_parameters.dispatch(Model)(wrapper)


def well_mixed(model: Metacommunity, compartments: str | Sequence[str] | None = None) -> WellMixed:
    """The reduction of `model` when these compartments, or all of them, disperse infinitely fast.

    >>> mixed = jm.limits.well_mixed(jm.models.PredatorPrey(jm.Landscape.complete(2)), "P")
    >>> print(mixed.expand(jnp.array([5.0, 1, 2])))
    [[1. 2.]
     [5. 5.]]
    """
    if not isinstance(model, Metacommunity):
        raise TypeError(f"model must be a Metacommunity, but got {type(model).__name__}.")
    names = model.compartments if compartments is None else compartments
    names = (names,) if isinstance(names, str) else tuple(dict.fromkeys(names))
    for name in names:
        checks.require_known("compartment", name, model.compartments)
    if varying := [name for name in names if dispersal.varies(model, name)]:
        raise ValueError(
            f"The dispersal of {varying[0]} depends on the state, so it has no one distribution "
            "when it is fast. Give it a large rate instead."
        )
    return WellMixed(model, names)
