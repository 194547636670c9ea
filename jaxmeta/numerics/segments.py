"""A closed orbit as segments, each crossed in equal Rodas5P steps: multiple shooting on a mesh.

With no step control, the equations are smooth to within rounding. The mesh, which is each segment's
share of the period, is adapted between solves instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.numerics.newton import Equations, Vector
from jaxmeta.numerics.ode.rosenbrock import SingleSystem, Step, take_step

SEGMENTS = 32
Nodes = Float[Array, "segment n"]
Mesh = Float[Array, " segment"]
Blocks = Float[Array, "segment n n"]


def cross(field: Equations, y: Vector, time: Float[Array, ""], steps: int) -> tuple[Vector, Step]:
    """Where `y` is after this time, and the steps on the way, stacked."""
    system = SingleSystem(lambda _, y: field(y), forced=False)

    def advance(y: Vector, _: None) -> tuple[Vector, Step]:
        step = take_step(system, jnp.zeros_like(time), y, time / steps)[0]
        return step.end, step

    return jax.lax.scan(advance, y, length=steps)


def tangent_plane(function: Callable[[Array, Array], Array], at: Array, mesh: Mesh) -> Callable:
    """The first-order Taylor series of `function(row, share)` about each row of `at`."""
    both = jax.jacfwd(lambda x, share: (function(x, share),) * 2, has_aux=True)
    slopes, values = jax.vmap(both)(at, mesh)
    return lambda x: values + jnp.einsum("k...j,kj->k...", slopes, x - at)


class Transverse(NamedTuple):
    """The segments' derivatives across the flow. Their product lacks the trivial multiplier."""

    blocks: Float[Array, "segment n-1 n-1"]

    @classmethod
    def of(cls, blocks: Blocks, velocities: Nodes) -> "Transverse":
        # Reflections that take each velocity to the first axis. Removing the flow's direction
        # segment by segment stays accurate near a saddle, where the whole product does not.
        unit = velocities / jnp.abs(velocities).max(axis=1, keepdims=True)
        unit /= jnp.linalg.norm(unit, axis=1, keepdims=True)
        mirror = unit.at[:, 0].add(jnp.where(unit[:, 0] < 0, -1, 1))
        outer = mirror[:, :, None] * mirror[:, None, 1:] / (mirror**2).sum(axis=1)[:, None, None]
        frames = jnp.eye(unit.shape[1])[:, 1:] - 2 * outer
        return cls(jnp.roll(frames, -1, axis=0).swapaxes(1, 2) @ blocks @ frames)

    def monodromy(self) -> Float[Array, "n-1 n-1"]:
        blocks = self.blocks
        while len(blocks) > 1:
            blocks = blocks[1::2] @ blocks[::2]
        return blocks[0]


def equidistributed(mesh: Mesh, errors: Mesh) -> Mesh:
    """The mesh on which each segment would have about the same error."""
    density = errors**0.2 / mesh
    density = (jnp.roll(density, 1) + 4 * density + jnp.roll(density, -1)) / 6
    weights = (density + 0.1 * density @ mesh) * mesh
    levels = jnp.linspace(0, weights.sum(), len(mesh) + 1)
    return jnp.diff(jnp.interp(levels, edges(weights), edges(mesh)))


def edges(mesh: Mesh) -> Float[Array, " segment+1"]:
    return jnp.append(0, jnp.cumsum(mesh))


def resampled(values: Float[Array, "sample n"], widths: Array, times: Array) -> Array:
    """Periodic `values`, each at the start of an interval of these widths, at other times."""
    closed = jnp.r_[values, values[:1]]
    return jax.vmap(lambda x: jnp.interp(times, edges(widths), x), 1, 1)(closed)
