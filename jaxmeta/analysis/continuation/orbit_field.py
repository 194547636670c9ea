"""A model's equations on a cycle's mesh, with states that fall deep taken in their logarithms."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmeta.numerics.backend import NO, Mask, Scalar, Vector, compiled, known, when, xp
from jaxmeta.numerics.collocation.condensation import Blocks
from jaxmeta.numerics.collocation.mesh import Nodes
from jaxmeta.numerics.tolerances import cycles, epsilon, equilibria
from jaxmeta.system.system import System
from jaxmeta.system.variation import ModelFunction

Signs = Float[Array, " n"]
"""How each state is written. A state in units of its size is u where this is 0, and otherwise this
sign times exp(u). So a trough keeps its relative accuracy, however deep it is."""


def states(u: Float[Array, "*time n"], signs: Signs) -> Float[Array, "*time n"]:
    """In units of their sizes."""
    return xp.where(signs == 0, u, signs * xp.exp(abs(signs) * u))


def unknowns(y: Float[Array, "*time n"], signs: Signs) -> Float[Array, "*time n"]:
    """The inverse of `states`. A trough that rounding has hidden is only a first guess."""
    hidden = cycles.lowest_trough() * abs(y).reshape(-1, len(signs)).max(axis=0)
    return xp.where(signs == 0, y, xp.log(xp.where(signs * y > 0, signs * y, hidden)))


def velocity(system: System, signs: Signs, u: Vector, p: Scalar) -> Vector:
    """The rate of change of u. A total is pinned through its states in proportion to them."""
    y = system.sizes * states(u, signs)
    change = system.field(y, p) * jnp.where(signs == 0, 1, signs * jnp.exp(-abs(signs) * u))
    if system.conservation is not None:
        share = jnp.where(signs == 0, u if system.nonnegative else 1, signs)
        pull = when(known(system.conserved > 0), lambda: system.pull(y, p), jnp.zeros_like(y))
        change -= cycles.PULL * share * pull
    return change / system.sizes


def image(system: System, next_state: ModelFunction, signs: Signs, u: Vector, p: Scalar) -> Vector:
    """What a map makes of u. Each step restores a total, through its states in proportion to them.

    The system's own field, a difference, would lose a trough to rounding.
    """
    y = next_state(p, system.sizes * states(u, signs)) / system.sizes
    if (totals := system.conservation) is not None:
        P = totals.projector_at(p)
        share = jnp.where((signs == 0) & (not system.nonnegative), 1, abs(y))
        matrix = P * (share + epsilon()) @ P + jnp.eye(len(y)) - P
        y -= share * jnp.linalg.solve(matrix, P @ (y - system.origin(p) / system.sizes))
    return jnp.where(signs == 0, y, jnp.log(jnp.where(signs == 0, 1, signs * y)))


class RightSides(NamedTuple):
    """A flow's velocity or a map's image at each node, with its derivatives."""

    value: Nodes
    by_state: Blocks
    by_parameter: Nodes


def _at_nodes(function: Callable[[Vector, Scalar], Vector], u: Nodes, p: Scalar) -> RightSides:
    def at(u: Vector) -> RightSides:
        value, slope = jax.jvp(lambda p: function(u, p), (p,), (jnp.ones_like(p),))
        return RightSides(value, jax.jacfwd(function)(u, p), slope)

    flat = jax.vmap(at)(u.reshape(-1, u.shape[-1]))
    return jax.tree.map(lambda x: x.reshape(*u.shape[:-1], *x.shape[1:]), flat)


@compiled
def velocities(system: System, signs: Signs, u: Nodes, p: Scalar) -> RightSides:
    return _at_nodes(functools.partial(velocity, system, signs), u, p)


@compiled
def images(
    system: System, next_state: ModelFunction, signs: Signs, u: Nodes, p: Scalar
) -> RightSides:
    return _at_nodes(functools.partial(image, system, next_state, signs), u, p)


@compiled
def _at_zero(system: System, y: Float[Array, "time n"], p: Scalar) -> Float[Array, "time n"]:
    """Each state's rate of change, if it alone were zero."""

    def one(y: Vector, which: Mask) -> Scalar:
        return jnp.where(which, system.field(jnp.where(which, 0, y), p), 0).sum()

    each = jnp.eye(system.size, dtype=bool)
    return jax.vmap(jax.vmap(one, (None, 0)), (0, None))(system.sizes * y, each)


def species_peaks(system: System, y: Float[Array, "time n"], p: Scalar) -> Vector:
    """Each state's greatest size. The patches of a compartment share one, if they are supplied.

    A patch that nothing supplies, as one upstream, can lose a species that lives on elsewhere.
    """
    own = abs(y).max(axis=0)
    if not (system.nonnegative and len(system.shape) == 2):
        return own
    shared = xp.repeat(own.reshape(system.shape).max(axis=1), system.shape[1])
    faint = own <= cycles.RETURNED
    doubtful = (faint & (own < shared)).any()
    cut_off = when(doubtful, lambda: system.absent(system.sizes * own, p, faint), faint & NO)
    return xp.where(cut_off, own, shared)


def suitable_signs(system: System, y: Nodes, p: Scalar, signs: Signs) -> Signs:
    """Logarithms for the states that fall deep but cannot pass zero, given the present `signs`."""
    y = y.reshape(-1, len(signs))
    side = xp.sign(y.sum(axis=0))
    peak = abs(y).max(axis=0)
    trough = (side * y).min(axis=0)
    deep = trough < xp.where(signs == 0, cycles.DEEP, cycles.SHALLOW) * peak
    deep &= trough > -cycles.multiplier_rounding() * peak
    peaks = species_peaks(system, y, p)
    deep &= peaks > xp.where(signs == 0, cycles.RETURNED, cycles.LEAVING)

    def keeps_sign() -> Bool[Array, " n"]:
        # Rounding in a state that is absent may be negative, and would seem to drain another.
        present = xp.where(peaks > equilibria.unfelt(), y, 0)
        return ~(side * _at_zero(system, present, p) < 0).any(axis=0)

    return xp.where(deep & when(deep.any(), keeps_sign, deep), side, 0)
