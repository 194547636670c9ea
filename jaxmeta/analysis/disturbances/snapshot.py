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

from jaxmeta.analysis.shared import inputs
from jaxmeta.models.base.forcing import Forcing
from jaxmeta.models.base.model import Axes, Model, has_valid_parameters, state_axes
from jaxmeta.numerics.ode.sparse_lu import Pattern
from jaxmeta.numerics.ode.system import Time
from jaxmeta.numerics.xla.fingerprint import snapshot
from jaxmeta.numerics.xla.lanes import sparse_pattern
from jaxmeta.numerics.xla.staging import Staged


class Snapshot(eqx.Module):
    """`change(t, y)` is the vector field, `start(t)` the initial state, and `allowed(t)` whether
    the parameters are. `stiffness(t, y)` is the model's, and is taken only for a run with noise.
    """

    change: Staged
    start: Staged
    allowed: Staged
    stiffness: Staged | None
    forcings: dict[str, Forcing]
    nonnegative: bool = eqx.field(static=True)
    axes: Axes = eqx.field(static=True)
    pattern: Pattern | None = eqx.field(static=True, default=None)

    @classmethod
    def of(
        cls,
        model: Model,
        shape: tuple[int, ...],
        *,
        noisy: bool = False,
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

        return cls(
            change=taken(lambda model, t, y: model.vector_field(t, y), t, y),
            start=taken(inputs.default_start, t),
            allowed=taken(lambda model, t: has_valid_parameters(model.at_time(t)), t),
            stiffness=taken(lambda m, t, y: m.at_time(t)._stiffness(y), t, y) if noisy else None,
            forcings=model.forcings,
            nonnegative=model.nonnegative,
            axes=state_axes(model),
        )

    def patterned(self) -> "Snapshot":
        """With its Jacobian's pattern, where that would speed up a batch."""
        return dataclasses.replace(self, pattern=sparse_pattern(self.change))

    def at(self, unknowns: Array) -> "Snapshot":
        return dataclasses.replace(
            self,
            change=with_first(self.change, unknowns),
            start=with_first(self.start, unknowns),
            allowed=with_first(self.allowed, unknowns),
        )

    def vector_field(self, t: Time, y: Float[Array, "*state"]) -> Float[Array, "*state"]:
        return self.change.inline(t, y)


def with_first(function: Staged, argument: Array) -> Staged:
    """The function of its other arguments."""
    return Staged(function.program, (*function.constants, argument))
