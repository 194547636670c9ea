"""Sizes for states that start at zero, in a way that does not depend on their units."""

from jaxtyping import Array, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import Vector, scan, xp
from jaxmeta.numerics.tolerances import equilibria, noise


def implied_sizes(own: Vector, change: Vector, J: Float[Array, "n n"]) -> Vector:
    """The `own` sizes, except where the equations show one to be no more than rounding.

    A state that others feed is as large as what they give it in the model's typical time. Any other
    is as large as it must be to weigh in another's equation. Zero is left where neither is so.
    """
    J = abs(linear.finite(J))
    rate = xp.sqrt((J * J.T).sum())
    coupling = J * (1 - xp.eye(len(J)))

    def spread(sizes: Vector, _: Array) -> tuple[Vector, None]:
        fed = linear.finite((abs(change) + coupling @ sizes) / rate)
        terms = (abs(change) + J @ sizes)[:, None]
        felt = xp.where((coupling > 0) & (terms > 0), terms / coupling, xp.inf).min(axis=0)
        implied = xp.where(sizes > noise() * fed, linear.finite(felt), fed)
        return xp.where(sizes > noise() * implied, sizes, implied), None

    return scan(spread, own, xp.arange(equilibria.SIZE_SWEEPS))[0]
