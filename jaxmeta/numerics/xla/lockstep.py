"""A batch of maps, iterated in lockstep.

Every step of a map is accepted and costs the same, so the queue would only add its bookkeeping to
a step that is often cheaper than that.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.numerics.ode.problem import Solution
from jaxmeta.numerics.ode.stepping import lawful
from jaxmeta.numerics.ode.system import State, Time, any_state
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.queue import Batch, Jobs


def iterate_in_lanes(batch: Batch) -> Solution:
    """In as many equal blocks of lanes as stay in the cache."""
    most = max(limits.LOCKSTEP_STATES // batch.problem.y0.shape[-1], 1)
    blocks = -(-batch.size // most) if jax.default_backend() == "cpu" else 1
    lanes = -(-batch.size // blocks)
    jobs = jnp.minimum(jnp.arange(blocks * lanes, dtype=jnp.int32), batch.size - 1)
    solution = jax.lax.map(lambda jobs: _block(batch, jobs), jobs.reshape(blocks, lanes))
    return jax.tree.map(lambda x: x.reshape(len(jobs), *x.shape[2:])[: batch.size], solution)


def _block(batch: Batch, jobs: Jobs) -> Solution:
    system, control = batch.load(jobs)
    columns = control.columns
    ts = batch.ts[jobs].T
    last = ts[0] + control.max_steps

    def to_output(carry: tuple[Time, State], due: Time) -> tuple[tuple[Time, State], State]:
        t, y = carry
        steps = jnp.minimum(due, last) - t

        def step(i: Array, y: State) -> State:
            new = system.fence(system.field(t + i, y))
            own = columns.own(new)
            # A failure stays, as NaN, until the next output shows it.
            sound = lawful(control, own) & ~jnp.isnan(columns.own(y))
            return jnp.where(i < steps, columns.with_own(new, jnp.where(sound, own, jnp.nan)), y)

        y = jax.lax.fori_loop(jnp.int32(0), steps.max().astype(jnp.int32), step, y)
        y = jnp.where(any_state(jnp.isnan(columns.own(y))), jnp.nan, y)
        return (t + steps, y), jnp.where(due <= last, y, jnp.nan)

    y0: Float[Array, "n lanes"] = batch.spread(batch.batched.y0, batch.problem.y0)[jobs].T
    (t, y), ys = jax.lax.scan(to_output, (ts[0], y0), ts)
    failed = jnp.isnan(y[0])
    attempts = (t - ts[0]).astype(jnp.int32)
    finished = ~failed & (t >= control.end)
    return Solution(jnp.moveaxis(ys, -1, 0), finished, failed, attempts, jnp.zeros_like(failed))
