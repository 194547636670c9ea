"""The first Lyapunov coefficient of a Hopf point, by Kuznetsov's invariant formula.

The same formula gives the cubic coefficient c where a map's fixed point starts to oscillate: the
critical mode's amplitude r then becomes r (1 + c r^2) in each step.
"""

import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import Scalar, Vector, at_once, compiled, xp
from jaxmeta.numerics.linear import Dense
from jaxmeta.numerics.spectrum import Eigenvector
from jaxmeta.system.field import FIELD
from jaxmeta.system.system import System
from jaxmeta.system.variation import ModelFunction

Directions = Complex[Array, "3 n"]

# Each way to take the real or the imaginary part of three directions.
_PARTS = np.array(list(itertools.product((0, 1), repeat=3)))


def _along(function: Callable[[Vector], Array], direction: Vector) -> Callable[[Vector], Array]:
    return lambda y: jax.jvp(function, (y,), (direction,))[1]


@compiled
def _real_forms(terms: ModelFunction, y: Vector, p: Scalar, directions: Array) -> Array:
    def forms(a: Vector, b: Vector, c: Vector) -> Array:
        second = _along(_along(lambda y: terms(p, jnp.zeros(()), y)[FIELD], a), b)
        return jnp.stack(jax.jvp(second, (y,), (c,)))

    return jax.vmap(forms)(*directions)


def multilinear_forms(
    system: System, y: Vector, p: Scalar, directions: Directions
) -> tuple[Eigenvector, Eigenvector]:
    """In the sizes, the field's derivatives along the first two directions and all three."""
    raw = directions * system.sizes
    parts = xp.stack([raw.real, raw.imag])[_PARTS.T, np.arange(3)[:, None]]
    forms = _real_forms(system.terms, y, p, parts) / system.sizes
    second = (1j ** _PARTS[::2, :2].sum(axis=1)) @ forms[::2, 0]
    third = (1j ** _PARTS.sum(axis=1)) @ forms[:, 1]
    return xp.asarray(second), xp.asarray(third)


def lyapunov_coefficient(
    system: System,
    y: Vector,
    p: Scalar,
    J: Dense,
    frequency: Scalar,
    left: Eigenvector,
    right: Eigenvector,
) -> Scalar:
    """Negative if stable cycles grow out of the point. It scales with the square of `right`.

    `J` is pinned and in units of the sizes. `right` is its eigenvector for this frequency,
    and `left @ right` is 1.
    """

    def forms(*triples: list[Eigenvector]) -> tuple[Array, Array]:
        directions = xp.stack([xp.stack(triple) for triple in triples])
        return at_once(lambda x: multilinear_forms(system, y, p, x), directions)

    q = right
    forcing, cubic = forms([q, q.conj(), q], [q, q, q.conj()])
    shifts = system.region.edge(xp.stack([0 * frequency, 2 * frequency]))
    shifts = shifts[:, None, None] * xp.eye(len(y))
    mean, harmonic = at_once(lambda x: linear.solve(*x), (shifts - J, forcing))
    quadratic = forms([2 * q, mean, q], [q.conj(), harmonic, q])[0].sum(axis=0)
    resonant = left @ (cubic[0] + quadratic)
    if not system.discrete:
        return resonant.real / (2 * frequency)
    # A real mode is its own conjugate, so its cube is resonant once and not three times.
    return (xp.exp(-1j * frequency) * resonant).real / xp.where(xp.cos(frequency) > -1, 2, 6)
