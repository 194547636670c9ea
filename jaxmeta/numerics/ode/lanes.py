"""A batch of systems held along the last axis, where the CPU can vectorise over it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.numerics.ode import stage_matrix
from jaxmeta.numerics.ode.rosenbrock import FEW, State, Time
from jaxmeta.numerics.xla.lanewise import run_in_lanes
from jaxmeta.numerics.xla.scalarise import operation_count, run_on_scalars
from jaxmeta.numerics.xla.staging import Staged

# Beyond this, a program of scalars takes too long to compile.
_MOST_OPERATIONS = 400


def lane_count(size: int, batch: int) -> int:
    """How many systems of this size to step at once. On a CPU they should stay in cache."""
    if size > stage_matrix.LARGEST_DENSE:
        return 1
    if jax.default_backend() != "cpu":
        return batch
    # Older XLA pays more for each small loop, which only a wider batch makes up for.
    if jax.__version_info__ < (0, 11) and size <= 8:
        return min(batch, 32)
    return min(batch, 16 if size <= 8 else 8 if size <= FEW else 4 if size <= 100 else 1)


def compiler_options() -> dict[str, Any]:
    """XLA settings for batch-last code. Only an outermost `jit` accepts them."""
    if jax.default_backend() != "cpu":
        return {}
    # Older XLA removes optimisation barriers before it fuses, and then recomputes every stage.
    return {"xla_cpu_prefer_vector_width": 512, "xla_disable_hlo_passes": "cse_barrier_expander"}


class InLanes(NamedTuple):
    """A function for each lane. Constants flagged in `varies` have a last axis of lanes."""

    function: Staged
    varies: Sequence[bool]

    def __call__(self, *arguments: Array) -> Array:
        return self.map(self.single, *arguments)

    def single(self, constants: Sequence[Array], *arguments: Array) -> Array:
        """The function for one lane's constants."""
        return Staged(self.function.program, tuple(constants))(*arguments)

    def map(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """`function(constants, *arguments)` in every lane."""
        axes = tuple(-1 if varies else None for varies in self.varies)
        batched = jax.vmap(function, (axes, *[-1] * len(arguments)), -1)
        return batched(self.function.constants, *arguments)


class LaneSystem(InLanes):
    """The systems y' = function(t, y)."""

    def field(self, t: Time, y: State) -> State:
        if self._small:
            return jnp.stack(self.map(self._on_scalars, t, list(y)))
        if len(y) > stage_matrix.LARGEST_DENSE:
            # There is one lane, and its axis would halve the speed of movement's scatters.
            constants = [
                x[..., 0] if v else x
                for x, v in zip(self.function.constants, self.varies, strict=True)
            ]
            return self.single(constants, t[0], y[:, 0])[:, None]
        if y.shape[-1] == 1:
            return self(t, y)
        values = *self.function.constants, t, y
        return run_in_lanes(self.function.program, (*self.varies, True, True), values)

    def jacobian(self, t: Time, y: State) -> Float[Array, "n n lanes"]:
        if not self._small and y.shape[-1] > 1:
            directions = jnp.broadcast_to(
                jnp.eye(len(y), dtype=y.dtype)[..., None], (len(y), *y.shape)
            )
            return jax.vmap(jax.linearize(lambda y: self.field(t, y), y)[1], 0, 1)(directions)
        if not self._small:
            return self.map(jax.jacfwd(self.single, argnums=2), t, y)

        def entries(constants: Sequence[Array], t: Array, y: list[Array]) -> list[Array]:
            def column(j: int) -> list[Array]:
                def vary(x: Array) -> list[Array]:
                    return self._on_scalars(constants, t, [*y[:j], x, *y[j + 1 :]])

                return jax.jvp(vary, (y[j],), (jnp.ones_like(y[j]),))[1]

            return [entry for row in zip(*map(column, range(len(y))), strict=True) for entry in row]

        flat = self.fence(jnp.stack(self.map(entries, t, list(y))))
        return flat.reshape(len(y), *y.shape)

    def time_derivative(self, t: Time, y: State) -> State | None:
        if not self.function.reads(0):
            return None
        return self.fence(jax.jvp(lambda t: self.field(t, y), (t,), (jnp.ones_like(t),))[1])

    def fence(self, x: Array) -> Array:
        # One small system runs in a tiny loop, in which the XLA of jax 0.10 aborts at a barrier.
        return jax.lax.optimization_barrier(x) if x.size > FEW or x.shape[-1] > 1 else x

    @property
    def _small(self) -> bool:
        state: Any = self.function.program.inputs[-1].aval
        return state.size <= 20 and operation_count(self.function.program) <= _MOST_OPERATIONS

    def _on_scalars(self, constants: Sequence[Array], t: Array, y: list[Array]) -> list[Array]:
        return run_on_scalars(self.function.program, [*constants, t], y)
