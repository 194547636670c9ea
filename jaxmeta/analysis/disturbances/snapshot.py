"""A model as programs, so that compiled code is found by what the model computes now.

Code that was keyed on the model's class would miss a changed global or a reloaded method, and would
be compiled again for each new lambda.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis.disturbances.noise import Fluctuations
from jaxmeta.analysis.shared import inputs
from jaxmeta.models.base.discrete import Discrete, is_discrete, right_side
from jaxmeta.models.base.forcing import Forcing
from jaxmeta.models.base.metacommunity import stiffness
from jaxmeta.models.base.model import Axes, Model, has_valid_parameters, state_axes
from jaxmeta.numerics import checks
from jaxmeta.numerics.ode.colouring import Colouring
from jaxmeta.numerics.ode.system import Time
from jaxmeta.numerics.xla.fingerprint import snapshot
from jaxmeta.numerics.xla.sparsity import colouring_of
from jaxmeta.numerics.xla.staging import Program, Staged, outside_any_trace, stage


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
    colouring: Colouring | None = None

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
        change = taken(right_side, t, y)
        if unknowns or model.forcings or checks.is_traced((model, change)):
            allowed = taken(_is_allowed, t)
        else:
            with outside_any_trace():
                verdict = jax.device_put(np.array([has_valid_parameters(model)]))
            allowed = Staged(_first_entry(t), (verdict,))
        return cls(
            change=change,
            start=taken(inputs.default_start, t),
            allowed=allowed,
            stiffness=taken(lambda m, t, y: stiffness(m.at_time(t), y), t, y) if noisy else None,
            counts=counted,
            discrete=discrete,
            forcings=model.forcings,
            nonnegative=model.nonnegative,
            axes=state_axes(model),
        )

    def coloured(self) -> "Snapshot":
        """With its Jacobian's zeros, which traced code must know beforehand."""
        return dataclasses.replace(self, colouring=colouring_of(self.change))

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


def _is_allowed(model: Model, t: Time) -> Bool[Array, ""]:
    # Checked on NumPy, a value could be written into the program, which the next would not match.
    numbers, rest = eqx.partition(model, eqx.is_inexact_array)
    leaves, structure = jax.tree.flatten(numbers)
    traced = eqx.combine(structure.unflatten(_as_tracers(leaves)), rest)
    return has_valid_parameters(traced.at_time(t))


_as_tracers = jax.jit(lambda leaves: [jnp.copy(x) for x in leaves])


@functools.cache
def _first_entry(t: jax.ShapeDtypeStruct) -> Program:
    """The program of a verdict that is the same at all times."""
    return stage(lambda verdict, t: verdict[0], np.array([True]), t).program


def with_first(function: Staged, argument: Array) -> Staged:
    """The function of its other arguments."""
    return Staged(function.program, (*function.constants, argument))
