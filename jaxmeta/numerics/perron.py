"""The spectral radius of a non-negative matrix, its eigenvectors, and the cycles of its graph.

Matrices are lists of entries. Small ones are solved in JAX, and large ones by SciPy on the host.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.host import graphs, on_host
from jaxmeta.numerics.host import perron as host
from jaxmeta.numerics.isolation import without_derivative
from jaxmeta.numerics.sparse import Entries
from jaxmeta.numerics.tolerances import networks as limits

Matrix = Float[Array, "n n"]
Vector = Float[Array, " n"]


class Root(NamedTuple):
    """The spectral radius, its derivative by each entry, and its eigenvectors with sums of 1."""

    value: Float[Array, ""]
    slopes: Float[Array, " entry"]
    left: Vector
    right: Vector


def root(A: Entries) -> Root:
    """Of a large matrix, only the value has a derivative, and only the first."""
    if A.size <= limits.LARGEST_DENSE_PERRON:
        value, slopes = jax.value_and_grad(lambda x: radius(A.holding(x).dense()))(A.values)
        return Root(value, slopes, *vectors(A.dense(), value))
    vector = jnp.zeros(A.size)
    fixed = jax.lax.stop_gradient(A)
    value, left, right, *parts = on_host(
        host.root, (vector[0], vector, vector, vector, vector), fixed
    )
    slopes = jnp.where(value > 0, parts[0][A.rows] * parts[1][A.columns] / (parts[0] @ parts[1]), 0)
    slopes, left, right = without_derivative((slopes, left, right), jnp.array(False), A.values)
    return Root(_sloped(A.values, value, slopes), slopes, left, right)


@jax.custom_jvp
def _sloped(entries: Array, value: Array, slopes: Array) -> Array:
    return value


@_sloped.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    return _sloped(*primals), primals[2] @ tangents[0]


def components(A: Entries) -> Int[Array, " n"]:
    """For each node, the first of those that it can both reach and be reached from."""
    if A.size <= limits.LARGEST_DENSE_PERRON:
        return jnp.argmax(same_component(A.dense()), axis=0).astype(jnp.int32)
    return on_host(graphs.components, jnp.zeros(A.size, jnp.int32), jax.lax.stop_gradient(A))


def potential(A: Entries, component: Int[Array, " n"]) -> Vector:
    """The logarithms of units in which opposite links are about equal, or zeros if none help.

    With a drift, as in a river, eigenvectors span so many decades that eigensolvers fail.
    """
    A = jax.lax.stop_gradient(A)
    if A.size > limits.LARGEST_DENSE_PERRON:
        logs = on_host(graphs.potential, jnp.zeros(A.size), A)
    else:
        C = A.dense()
        paired = (C > 0) & (C.T > 0)
        weights = jnp.where(paired, 1, jnp.where(C + C.T > 0, limits.ONE_WAY_WEIGHT, 0))
        drift = jnp.log(jnp.where(paired, C / C.T, 1)).sum(axis=1) / 2
        laplacian = jnp.diag(weights.sum(axis=1) + 100 * linear.noise()) - weights
        logs = jnp.linalg.solve(laplacian, drift)
        joined = same_component(weights)
        # The equations leave each separate network's mean to rounding.
        logs -= jnp.where(joined, logs, 0).sum(axis=1) / joined.sum(axis=1)
    inside = component[A.rows] == component[A.columns]
    before, after = (jnp.where(inside, x.values, 0).sum() for x in (A, rescaled(A, logs)))
    return jnp.where(after < before * (1 - limits.LEAST_BALANCING), logs, 0)


def rescaled(A: Entries, logs: Vector) -> Entries:
    """The similar matrix for these logarithms of units."""
    most = jnp.log(jnp.finfo(logs.dtype).max) / 4
    return A.holding(A.values * jnp.exp(jnp.minimum(logs[A.columns] - logs[A.rows], most)))


def same_component(A: Matrix) -> Bool[Array, "n n"]:
    """Whether each of two nodes can be reached from the other. A node shares its own component."""

    def square(_: int, reach: Array) -> Array:
        return (reach @ reach > 0).astype(reach.dtype)

    start = ((A > 0) | jnp.eye(len(A), dtype=bool)).astype(jnp.float32)
    reach = jax.lax.fori_loop(0, (len(A) - 1).bit_length(), square, start) > 0
    return reach & reach.T


def _cyclic(A: Matrix) -> tuple[Matrix, Complex[Array, " n"]]:
    """A without its entries on no cycle, and its eigenvalues.

    Those entries change no eigenvalue, but they make some defective, which turns 0 into noise.
    """
    part = jnp.where(same_component(A) | jnp.isnan(A), A, 0)
    return part, spectrum.eigenvalues(jax.lax.stop_gradient(part))


@jax.custom_jvp
def radius(A: Matrix) -> Float[Array, ""]:
    """The spectral radius: exactly 0 if the graph has no cycle."""
    return _cyclic(A)[1][0].real


@radius.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (A,) = primals
    part, values = _cyclic(*primals)
    # Between components that tie, the whole matrix is defective and has no pair of eigenvectors.
    tied = (jnp.abs(values - values[0]) <= linear.epsilon() ** 0.5 * values[0].real).sum() > 1
    value = radius(A)
    left, right = vectors(jnp.where(tied, part, A), value)
    slopes = jnp.outer(left, right) / (left @ right)
    slopes = jnp.where(tied & ~same_component(A) | (value == 0), 0, slopes)
    return value, (slopes * tangents[0]).sum()


def vectors(A: Matrix, value: Float[Array, ""]) -> tuple[Float[Array, " n"], Float[Array, " n"]]:
    """The left and right eigenvectors for the spectral radius `value`, each with a sum of 1."""
    pair = spectrum.eigenvectors(A, jax.lax.stop_gradient(value).astype(complex), jnp.ones(len(A)))
    left, right = ((x / x.sum()).real for x in pair)
    return jnp.maximum(left, 0), jnp.maximum(right, 0)
