"""Sizes for states that start at zero, and a typical rate, which do not depend on the units."""

from jaxtyping import Array, Float

from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.backend import Scalar, Vector, xp
from jaxmeta.numerics.tolerances import equilibria, noise


def feedback_rate(J: Float[Array, "n n"]) -> Scalar:
    """The strength of the loops through one state or two, which no change of units alters."""
    return xp.sqrt(abs(J * J.T).sum())


def implied_sizes(sizes: Vector, change: Vector, J: Float[Array, "n n"]) -> Vector:
    """The `sizes`, except where the equations at such a state show one to be no more than rounding.

    A state that others feed is as large as what they give it in the model's typical time. Any other
    is as large as it must be to weigh in another's equation. Zero is left where neither is so.
    """
    J = abs(linear.finite(J))
    coupling = J * (1 - xp.eye(len(J)))
    fed = linear.finite((abs(change) + coupling @ sizes) / feedback_rate(J))
    terms = (abs(change) + J @ sizes)[:, None]
    felt = xp.where((coupling > 0) & (terms > 0), terms / coupling, xp.inf).min(axis=0)
    implied = xp.where(sizes >= noise() * fed, linear.finite(felt), fed)
    return xp.where(sizes > noise() * implied, sizes, implied)


def typical_rate(J: Float[Array, "n n"]) -> Scalar:
    """A bound on the eigenvalues of J, which one state of a misjudged size does not inflate."""
    J = abs(linear.finite(J))
    loops = feedback_rate(J)
    ceiling = xp.where(loops > 0, equilibria.LOOSEST_BOUND * loops, xp.inf)
    return xp.minimum(spectrum.bound(J), ceiling)
