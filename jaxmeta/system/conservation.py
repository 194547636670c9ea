"""Linear totals that a model conserves, found from its equations so that it declares nothing.

A conserved total makes the Jacobian singular and the equilibrium one of a continuum. With P the
projector on the conserved combinations, f(y) - rate P (y - origin) vanishes only at equilibria with
the origin's totals. Its Jacobian has the eigenvalues of f's, except -rate for each of those zeros.
This is called pinning the totals.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import Count, Flag, Scalar, never, scan, xp
from jaxmeta.numerics.tolerances import equilibria

Projector = Float[Array, "*part n n"]
Changes = Float[Array, "*part n direction"]
"""Directions in which the state can change, in units of its sizes. A total is blind to them all."""


class Drift(NamedTuple):
    """If a total's weights follow the parameter: the projector's `slope` at the value `near`.

    `least` is the parameter's size where it is itself zero.
    """

    active: Flag
    slope: Projector
    near: Scalar
    least: Scalar


class Conservation(NamedTuple):
    """The orthogonal projector on `count` totals, for states in units of their sizes."""

    count: Count  # pyright: ignore[reportIncompatibleMethodOverride]
    projector: Projector
    drift: Drift | None = None

    def projector_at(self, p: Scalar) -> Projector:
        if self.drift is None:
            return self.projector
        return self.projector + (p - self.drift.near) * self.drift.slope

    def held_at(self, p: Scalar) -> "Conservation":
        drift = None if self.drift is None else self.drift._replace(near=p)
        return Conservation(self.count, self.projector_at(p), drift)

    def lean(self) -> "Conservation | None":
        """Without the parts that are known to be idle, so that they are not compiled."""
        if never(self.count):
            return None
        return self._replace(drift=None) if self.drift is None or never(self.drift.active) else self


def in_unit_columns(changes: Changes) -> Changes:
    """With a largest entry of 1 in each direction, so that slow and fast processes weigh alike."""
    return changes / _largest(changes, axis=-2)


def _largest(A: Array, axis: int) -> Array:
    sizes = abs(A).max(axis=axis, keepdims=True)
    return xp.where(sizes > 0, sizes, 1)


def find_totals(changes: Float[Array, "n direction"]) -> tuple[Count, Float[Array, "n n"]]:
    """How many combinations of the states no direction changes, and the projector on them.

    Rows and columns are first brought to one size, so that the rank does not depend on the units
    of the states or of time, and a slow mode is not taken for a total.
    """
    A = linear.finite(changes)

    def sweep(rows: Array, _: Array) -> tuple[Array, None]:
        return rows * _largest(in_unit_columns(A / rows), axis=-1), None

    rows = scan(sweep, xp.ones((len(A), 1)), xp.arange(equilibria.EQUILIBRATION_SWEEPS))[0]
    vectors, values, _ = xp.linalg.svd(in_unit_columns(A / rows), full_matrices=False)
    count = (values <= equilibria.conserved() * values[0]).sum(dtype="int32")
    basis = xp.linalg.qr(vectors[:, ::-1] / rows)[0]
    return count, xp.where(np.arange(len(A)) < count, basis, 0) @ basis.T
