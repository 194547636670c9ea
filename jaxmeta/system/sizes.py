"""Sizes for states that may be zero where a curve begins, and grow along it."""

import numpy as np
from jaxtyping import Array, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import Scalar, Vector, in_turn, xp
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.tolerances import equilibria, least_size
from jaxmeta.system.scales import feedback_rate
from jaxmeta.system.system import System


def natural_sizes(system: System, y: Vector, p: Scalar) -> Vector:
    """A size for each state about `y`. One that is zero is sized by its effect on the dynamics."""
    n = len(y)
    groups = system.shape[0] if system.nonnegative and len(system.shape) == 2 else n
    members = xp.asarray(np.repeat(np.eye(groups), n // groups, axis=1), float)
    trials = xp.asarray(10.0 ** np.arange(-equilibria.DECADES, equilibria.DECADES + 1), float)
    J = system.derivatives(y, p).by_state
    rate = feedback_rate(J)

    def invariants(J: Float[Array, "n n"]) -> Float[Array, " 2"]:
        return xp.stack([J.trace(), (J * J.T).sum()])

    def felt_size(member: Vector) -> Scalar:
        """The least size at which these states change the Jacobian's eigenvalues, or 0."""
        moved = in_turn(
            lambda s: invariants(system.derivatives(y + s * member, p).by_state), trials
        )
        same = abs(moved - invariants(J)) <= equilibria.FELT * xp.stack([rate, rate**2])
        felt = ~same.all(axis=1)
        return xp.where(felt.any() & ~felt[0], trials[xp.argmax(felt)], 0)

    own = (members * abs(y)).max(axis=1) @ members
    felt = in_turn(felt_size, members) @ members
    known = xp.where(own > equilibria.unfelt() * felt + least_size(), own, felt)
    # What enters only linearly is as large as its response to the others.
    driven = linear.finite(abs(J) @ (known * xp.asarray(1 + irregular(n) / 9, float)) / rate)
    known = xp.where(known > equilibria.negligible_size() * driven, known, driven)
    return xp.where(known > 0, known, system.magnitudes(known))
