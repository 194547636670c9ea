"""The variational equations: a solution and its derivatives along some directions, as one problem.

The derivatives take part in the error test. At an equilibrium the solution alone would allow steps
of any length, while its derivatives still change.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.numerics.ode.problem import Problem
from jaxmeta.numerics.ode.system import Columns, State, joined
from jaxmeta.numerics.xla.staging import Staged, stage

Directions = Sequence[Float[Array, "direction ..."]]


class Inputs(NamedTuple):
    """All that a solution has derivatives by, apart from the times."""

    y0: State
    field: Staged
    kick: Staged | None
    floor: State | None

    @classmethod
    def of(cls, problem: Problem) -> "Inputs":
        events = problem.control.events
        return cls(problem.y0, problem.field, events.kick, events.floor)


class Varied(eqx.Module):
    """A problem, and which leaves of its `Inputs` are being differentiated."""

    problem: Problem
    moving: tuple[int, ...] = eqx.field(static=True)

    def values(self) -> list[Array]:
        leaves = jax.tree.leaves(Inputs.of(self.problem))
        return [jnp.asarray(leaves[i]) for i in self.moving]

    def inputs(self, values: Sequence[Array]) -> Inputs:
        leaves, structure = jax.tree.flatten(Inputs.of(self.problem))
        for i, value in zip(self.moving, values, strict=True):
            leaves[i] = value
        return structure.unflatten(leaves)

    def at(self, values: Sequence[Array]) -> Problem:
        """The problem with other values of what is moving."""
        return _with_inputs(self.problem, self.inputs(values), self.problem.control.columns)

    def along(self, directions: Directions) -> Problem:
        """The variational problem. A direction should be of about the size of what it changes."""
        values = self.values()
        problem = self.problem
        columns = Columns((*problem.control.columns.counts, len(directions[0])))

        def array(name: str) -> State:
            def tangent(direction: Sequence[Array]) -> State:
                return jax.jvp(lambda x: getattr(self.inputs(x), name), (values,), (direction,))[1]

            return joined(getattr(Inputs.of(problem), name), jax.vmap(tangent)(list(directions)))

        def function(name: str, times: int) -> Staged:
            def carried(*arguments: Array) -> State:
                def plain(values: Sequence[Array], y: State) -> State:
                    return getattr(self.inputs(values), name).inline(*arguments[:-1], y)

                y, changes = columns.split(arguments[-1])
                each = jax.vmap(lambda *x: jax.jvp(plain, (values, y), x), out_axes=(None, 0))
                return joined(*each(list(directions), changes))

            return stage(carried, *[problem.ts[0]] * times, y0)

        events = problem.control.events
        y0 = array("y0")
        kick = None if events.kick is None else function("kick", 2)
        floor = None if events.floor is None else array("floor")
        return _with_inputs(problem, Inputs(y0, function("field", 1), kick, floor), columns)


def _with_inputs(problem: Problem, inputs: Inputs, columns: Columns) -> Problem:
    control = problem.control
    events = dataclasses.replace(
        control.events, kick=inputs.kick, floor=inputs.floor, columns=columns
    )
    control = dataclasses.replace(control, events=events, columns=columns)
    return Problem(inputs.field, inputs.y0, problem.ts, control)


def unit(x: Array) -> Array:
    """The size of a natural change in each entry of an input."""
    return jax.lax.stop_gradient(jnp.where(jnp.isfinite(x) & (x != 0), jnp.abs(x), 1))
