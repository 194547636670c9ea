"""An initial value problem, its settings and its solution."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxmeta.numerics.ode.colouring import Colouring
from jaxmeta.numerics.ode.events import Events
from jaxmeta.numerics.ode.system import Columns, Time
from jaxmeta.numerics.route import Dynamics
from jaxmeta.numerics.tolerances import stepping as limits
from jaxmeta.numerics.xla.staging import Staged

Times = Float[Array, " time"]
Outputs = Float[Array, "time n"]

EXPLICIT = (False,)
IMPLICIT = (True,)
EITHER = (False, True)


class Control(eqx.Module):
    """The settings of one integration. `methods` say for each kind of step whether it is implicit.

    If it `switches`, it starts explicit, and takes whichever kind is the faster from then on.
    Unless it `reviews` deep troughs, it halts at the first step that needs that. If it is
    `discrete`, the field is a map, which is iterated in steps of length 1.
    """

    rtol: Time
    atol: Float[Array, "*own"]
    end: Time
    smallest_step: Time
    largest_step: Time
    max_steps: int = eqx.field(static=True)
    nonnegative: bool = eqx.field(static=True)
    interpolates: bool = eqx.field(static=True)
    methods: tuple[bool, ...] = eqx.field(static=True, default=IMPLICIT)
    columns: Columns = eqx.field(static=True, default=Columns())
    events: Events = eqx.field(default_factory=Events)
    reviews: bool = eqx.field(static=True, default=True)
    colouring: Colouring | None = None
    discrete: bool = eqx.field(static=True, default=False)

    @classmethod
    def over(
        cls,
        ts: Times,
        rtol: ArrayLike,
        atol: ArrayLike | None,
        *,
        forced: bool,
        max_steps: int,
        nonnegative: bool,
        switches: bool = False,
        events: Events | None = None,
    ) -> "Control":
        """The settings for output at `ts`. `atol` is one number or one for each state.

        If it is None, each state that keeps its sign is held to `rtol` however small it gets.
        """
        floats = jnp.finfo(ts.dtype)
        events = events or Events()
        atol = limits.default_atol() if atol is None else atol
        ts, rtol, atol = jax.lax.stop_gradient((ts, rtol, atol))
        span = ts[-1] - ts[0]
        end = ts[-1]
        if events.kick is not None:
            # The state after a kick is the start of the next step, so there must be one.
            end += limits.OVERRUN * span + 4 * events.margin(end) * (span > 0)
        # A forcing can only be noticed if a step does not pass over it.
        largest = jnp.diff(ts).max(initial=0) if forced else floats.max
        return cls(
            rtol=jnp.asarray(rtol, ts.dtype),
            atol=jnp.maximum(jnp.asarray(atol, ts.dtype), limits.default_atol()),
            end=end,
            smallest_step=limits.shortest_step() * span,
            largest_step=jnp.asarray(largest),
            max_steps=max_steps,
            nonnegative=nonnegative,
            interpolates=len(ts) > 2 or events.floor is not None,
            methods=EITHER if switches else IMPLICIT,
            events=events,
        )

    @classmethod
    def iterating(cls, ts: Times, *, max_steps: int, nonnegative: bool) -> "Control":
        """The settings for a map. The `ts` must be whole numbers, and have no derivative."""
        one = jnp.ones((), ts.dtype)
        return cls(
            rtol=one,
            atol=one,
            end=ts[-1],
            smallest_step=one,
            largest_step=one,
            max_steps=max_steps,
            nonnegative=nonnegative,
            interpolates=False,
            methods=EXPLICIT,
            discrete=True,
        )

    @property
    def switches(self) -> bool:
        return self.methods == EITHER

    @property
    def coarse_atol(self) -> Float[Array, "*own"]:
        """What `atol` may be raised to. One that asks for more than relative accuracy stays."""
        relative = self.atol < limits.least_return()
        return jnp.where(relative, limits.coarse_atol(self.nonnegative), self.atol)


class Problem(eqx.Module, Dynamics):
    """Solve y' = field(t, y) from y0 at ts[0], and report y at ts.

    For a `discrete` control it is y(t + 1) = field(t, y).
    """

    field: Staged
    y0: Float[Array, " n"]
    ts: Times
    control: Control

    @property
    def size(self) -> int:
        """The number of the model's own states, without their derivatives."""
        return self.y0.shape[-1] // self.control.columns.blocks

    def hoisted(self) -> "Problem":
        """With all that does not depend on the time and the state computed now."""
        return jax.tree.map(
            lambda x: x.hoisted() if isinstance(x, Staged) else x,
            self,
            is_leaf=lambda x: isinstance(x, Staged),
        )


class Solution(NamedTuple):
    """The states, NaN where they were not reached, and how the integration ended.

    If it `stalled`, that may be because a state came back from a `hidden` trough.
    """

    ys: Outputs
    finished: Bool[Array, ""]
    stalled: Bool[Array, ""]
    attempts: Int[Array, ""]
    hidden: Bool[Array, ""]
