"""What a step needs to know of y' = f(t, y)."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

State = Float[Array, " n"]
Time = Float[Array, ""]
Flags = Bool[Array, ""]
Mask = Bool[Array, " n"]
Jacobian = Float[Array, "own own"]
Field = Callable[[Time, State], State]


@dataclasses.dataclass(frozen=True)
class Columns:
    """The layout of a state of the variational equations: the model's own, then its derivatives.

    There is a count of directions for each time that the equations were differentiated. Their
    Jacobian is block triangular, with the model's own in every diagonal block.
    """

    counts: tuple[int, ...] = ()

    @property
    def blocks(self) -> int:
        return math.prod(1 + count for count in self.counts)

    @property
    def inner(self) -> "Columns":
        """The layout before the last differentiation."""
        return Columns(self.counts[:-1])

    def own(self, x: Array) -> Array:
        """The first block."""
        return x[: len(x) // self.blocks] if self.counts else x

    def repeated(self, own: Array) -> Array:
        """One block's values, in every block."""
        return jnp.tile(own, self.blocks) if self.counts else own

    def with_own(self, x: State, own: State) -> State:
        return jnp.concatenate([own, x[len(own) :]]) if self.counts else own

    def by_block(self, x: State) -> Float[Array, "own block"]:
        return x.reshape(self.blocks, -1, *x.shape[1:]).swapaxes(0, 1)

    def split(self, x: State) -> tuple[State, Float[Array, "direction inner"]]:
        """What was last differentiated, and its derivatives."""
        parts = x.reshape(1 + self.counts[-1], -1, *x.shape[1:])
        return parts[0], parts[1:]

    def lifted(self, function: Callable[..., State]) -> Callable[..., State]:
        """A function of own states, extended to carry their derivatives."""
        if not self.counts:
            return function

        def carried(*states: State) -> State:
            values, tangents = zip(*map(self.split, states), strict=True)
            value, slope = jax.linearize(self.inner.lifted(function), *values)
            return joined(value, jax.vmap(slope)(*tangents))

        return carried


def joined(value: State, derivatives: Float[Array, "direction inner"]) -> State:
    """The inverse of `Columns.split`."""
    return jnp.concatenate([value, derivatives.reshape(-1, *value.shape[1:])])


class System(Protocol):
    @property
    def columns(self) -> Columns: ...

    @property
    def unrolled(self) -> bool:
        """Whether to write the stages out, which compiles slower and runs faster than a loop."""
        ...

    def field(self, t: Time, y: State) -> State: ...

    def jacobian(self, t: Time, y: State) -> Jacobian:
        """That of the model's own states."""
        ...

    def time_derivative(self, t: Time, y: State) -> State | None:
        """None where the system does not depend on time."""
        ...

    def fence(self, x: Array) -> Array:
        """Mark a value that is to be computed once and stored."""
        ...


def own_field(system: System, t: Time, y: State) -> Callable[[State], State]:
    """The model's own vector field at this time, for a system with states like `y`."""
    columns = system.columns
    return lambda own: columns.own(system.field(t, columns.with_own(y, own)))


class SingleSystem(NamedTuple):
    """One system, differentiated by JAX. If it is `fenced`, XLA may not fuse across its stages."""

    function: Field
    forced: bool = True
    columns: Columns = Columns()
    unrolled: bool = False
    fenced: bool = False

    def field(self, t: Time, y: State) -> State:
        return self.function(t, y)

    def jacobian(self, t: Time, y: State) -> Jacobian:
        return jax.jacfwd(own_field(self, t, y))(self.columns.own(y))

    def time_derivative(self, t: Time, y: State) -> State | None:
        return jax.jacfwd(self.function)(t, y) if self.forced else None

    def fence(self, x: Array) -> Array:
        return jax.lax.optimization_barrier(x) if self.fenced else x
