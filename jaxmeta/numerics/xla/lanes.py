"""A batch of systems held along the last axis, where the CPU can vectorise over it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxmeta.numerics.ode.system import Columns, Jacobian, State, Time, own_field
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.lanewise import run_in_lanes
from jaxmeta.numerics.xla.scalarise import is_small, run_on_scalars
from jaxmeta.numerics.xla.staging import Staged

T = TypeVar("T")


def lane_count(size: int, batch: int, sparse: bool) -> int:
    """How many systems of this size to step at once."""
    if size > limits.LARGEST_FACTORISED:
        return 1
    if jax.default_backend() != "cpu":
        return batch
    if batch <= limits.LARGEST_BATCH_IN_TURN:
        return 1
    if sparse:
        return min(batch, limits.SPARSE_LANES)
    lanes = next((lanes for largest, lanes in limits.LANES if size <= largest), 1)
    # Older XLA pays more for each small loop, which only a wider batch makes up for.
    if jax.__version_info__ < (0, 11) and size <= limits.LANES[0][0]:
        lanes *= 2
    return min(batch, lanes)


def compiler_options() -> dict[str, int | str]:
    """XLA settings for batch-last code. Only an outermost `jit` accepts them."""
    if jax.default_backend() != "cpu":
        return {}
    return {
        "xla_cpu_prefer_vector_width": 512,
        # Older XLA removes optimisation barriers before it fuses, and then recomputes every stage.
        "xla_disable_hlo_passes": "cse_barrier_expander",
        # A call of the YNNPACK library costs more than a short sum or product does.
        "xla_cpu_experimental_ynn_fusion_type": "",
    }


class InLanes(NamedTuple):
    """A function for each lane. Constants flagged in `varies` have a last axis of lanes."""

    function: Staged
    varies: Sequence[bool]

    def __call__(self, *arguments: Array) -> Array:
        return self.map(self.single, *arguments)

    def single(self, constants: Sequence[Array], *arguments: Array) -> Array:
        """The function for one lane's constants."""
        return Staged(self.function.program, tuple(constants))(*arguments)

    def map(self, function: Callable[..., T], *arguments: Array | list[Array]) -> T:
        """`function(constants, *arguments)` in every lane."""
        axes = tuple(-1 if varies else None for varies in self.varies)
        batched = jax.vmap(function, (axes, *[-1] * len(arguments)), -1)
        return batched(self.function.constants, *arguments)


class LaneSystem(NamedTuple):
    """The systems y' = function(t, y)."""

    function: InLanes
    columns: Columns = Columns()
    unrolled: bool = True

    def field(self, t: Time, y: State) -> State:
        staged, varies = self.function
        if is_small(staged.program):
            return jnp.stack(self.function.map(self._on_scalars, t, list(y)))
        return run_in_lanes(staged.program, (*varies, True, True), (*staged.constants, t, y))

    def jacobian(self, t: Time, y: State) -> Jacobian:
        own = self.columns.own(y)
        n = len(own)
        if not is_small(self.function.function.program):
            directions = jnp.broadcast_to(jnp.eye(n, dtype=y.dtype)[..., None], (n, *own.shape))
            return jax.vmap(jax.linearize(own_field(self, t, y), own)[1], 0, 1)(directions)

        def entries(constants: Sequence[Array], t: Array, y: list[Array]) -> list[Array]:
            def column(j: int) -> list[Array]:
                def vary(x: Array) -> list[Array]:
                    return self._on_scalars(constants, t, [*y[:j], x, *y[j + 1 :]])[:n]

                return jax.jvp(vary, (y[j],), (jnp.ones_like(y[j]),))[1]

            return [entry for row in zip(*map(column, range(n)), strict=True) for entry in row]

        return self.fence(jnp.stack(self.function.map(entries, t, list(y)))).reshape(n, *own.shape)

    def time_derivative(self, t: Time, y: State) -> State | None:
        if not self.function.function.reads(0):
            return None
        return self.fence(jax.jvp(lambda t: self.field(t, y), (t,), (jnp.ones_like(t),))[1])

    def fence(self, x: Array) -> Array:
        return jax.lax.optimization_barrier(x)

    def _on_scalars(self, constants: Sequence[Array], t: Array, y: list[Array]) -> list[Array]:
        return run_on_scalars(self.function.function.program, [*constants, t], y)
