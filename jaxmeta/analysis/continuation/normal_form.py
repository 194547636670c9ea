"""The first Lyapunov coefficient of a Hopf point, by Kuznetsov's invariant formula."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.newton import Equations, Vector

Direction = Complex[Array, " n"]


def derivative(field: Equations, y: Vector, *directions: Vector) -> Vector:
    """The field's derivative along each of the directions in turn."""
    if not directions:
        return field(y)
    return jax.jvp(lambda y: derivative(field, y, *directions[1:]), (y,), (directions[0],))[1]


def _complex_derivative(field: Equations, y: Vector, *directions: Direction) -> Direction:
    parts = np.array(list(itertools.product((0, 1), repeat=len(directions))))
    reals = [jnp.stack([x.real, x.imag])[parts[:, k]] for k, x in enumerate(directions)]
    terms = jax.vmap(lambda *reals: derivative(field, y, *reals))(*reals)
    return jnp.asarray(1j ** parts.sum(axis=1), directions[0].dtype) @ terms


def lyapunov_coefficient(
    field: Equations, y: Vector, frequency: Float[Array, ""], left: Direction, right: Direction
) -> Float[Array, ""]:
    """Negative if stable cycles grow out of the point. It scales with the square of `right`.

    `right` is the eigenvector for i frequency, and `left @ right` is 1.
    """
    J, q = jax.jacfwd(field)(y), right
    second = jax.vmap(lambda a, b: _complex_derivative(field, y, a, b))
    shifts = jnp.stack([0 * frequency, 2j * frequency])[:, None, None] * jnp.eye(len(y))
    forcing = second(jnp.stack([q, q]), jnp.stack([q.conj(), q]))
    responses = jax.vmap(linear.solve)(shifts - J, forcing)
    quadratic = second(jnp.stack([2 * q, q.conj()]), responses).sum(axis=0)
    return (left @ (_complex_derivative(field, y, q, q, q.conj()) + quadratic)).real / (
        2 * frequency
    )
