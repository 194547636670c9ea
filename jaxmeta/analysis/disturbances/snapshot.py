"""A model as programs, so that compiled code is found by what the model computes now.

Code that was keyed on the model's class would miss a changed global or a reloaded method, and would
be compiled again for each new lambda.
"""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.analysis.disturbances.noise import Fluctuations
from jaxmeta.analysis.shared import inputs
from jaxmeta.models.base.discrete import Discrete, is_discrete, right_side
from jaxmeta.models.base.forcing import Forcing
from jaxmeta.models.base.model import Axes, Model, has_valid_parameters, state_axes
from jaxmeta.numerics.ode.stage_matrix import Sparsity
from jaxmeta.numerics.ode.system import Time
from jaxmeta.numerics.xla.fingerprint import snapshot
from jaxmeta.numerics.xla.sparsity import sparsity_of
from jaxmeta.numerics.xla.staging import Staged


class Snapshot(eqx.Module):
    """`change(t, y)` is the vector field or the map, `start(t)` the initial state, and `allowed(t)`
    whether the parameters are. `stiffness(t, y)` is taken only for a flow with noise, and a map's
    `counts(key, t, y, weather)` only for whole individuals.
    """

    change: Staged
    start: Staged
    allowed: Staged
    stiffness: Staged | None
    counts: Staged | None
    discrete: bool = eqx.field(static=True)
    forcings: dict[str, Forcing]
    nonnegative: bool = eqx.field(static=True)
    axes: Axes = eqx.field(static=True)
    sparsity: Sparsity = eqx.field(default_factory=Sparsity)

    @classmethod
    def of(
        cls,
        model: Model,
        shape: tuple[int, ...],
        *,
        noise: Fluctuations | None = None,
        vary: Callable[..., Model] = lambda model: model,
        unknowns: tuple[jax.ShapeDtypeStruct, ...] = (),
    ) -> "Snapshot":
        """That of `vary(model, *unknowns)`. If there are unknowns, `at` must give their values."""
        t = jax.ShapeDtypeStruct((), jnp.result_type(float))
        y = jax.ShapeDtypeStruct(shape, t.dtype)

        def taken(function: Callable[..., Array], *examples: jax.ShapeDtypeStruct) -> Staged:
            def varied(*arguments: Array) -> Array:
                count = len(unknowns)
                return function(vary(model, *arguments[:count]), *arguments[count:])

            return snapshot(varied, *unknowns, *examples)

        def counts(model: Discrete, key: Array, t: Time, y: Array, weather: Array) -> Array:
            return model.next_counts(jax.random.wrap_key_data(key), t, y, weather)

        discrete = is_discrete(model)
        noisy = noise is not None and not discrete
        counted = None
        if noise is not None and noise.individuals:
            key = jax.ShapeDtypeStruct(noise.key.shape, noise.key.dtype)
            counted = taken(counts, key, t, y, y)
        return cls(
            change=taken(right_side, t, y),
            start=taken(inputs.default_start, t),
            allowed=taken(lambda model, t: has_valid_parameters(model.at_time(t)), t),
            stiffness=taken(lambda m, t, y: m.at_time(t)._stiffness(y), t, y) if noisy else None,
            counts=counted,
            discrete=discrete,
            forcings=model.forcings,
            nonnegative=model.nonnegative,
            axes=state_axes(model),
        )

    def patterned(self) -> "Snapshot":
        """With its Jacobian's zeros, which traced code must know beforehand."""
        return dataclasses.replace(self, sparsity=sparsity_of(self.change))

    def at(self, unknowns: Array) -> "Snapshot":
        return dataclasses.replace(
            self,
            change=with_first(self.change, unknowns),
            start=with_first(self.start, unknowns),
            allowed=with_first(self.allowed, unknowns),
        )

    def vector_field(self, t: Time, y: Float[Array, "*state"]) -> Float[Array, "*state"]:
        return self.change.inline(t, y) - y if self.discrete else self.change.inline(t, y)

    def next_state(self, t: Time, y: Float[Array, "*state"]) -> Float[Array, "*state"]:
        return self.change.inline(t, y)


@is_discrete.register
def _(model: Snapshot) -> bool:
    return model.discrete


def with_first(function: Staged, argument: Array) -> Staged:
    """The function of its other arguments."""
    return Staged(function.program, (*function.constants, argument))
