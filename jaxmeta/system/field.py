"""A model as flat equations in its state y and one parameter p, and the sizes of its states."""

import dataclasses
import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.numerics import linear, memory
from jaxmeta.numerics.backend import (
    NO,
    STATIC,
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    at_once,
    compiled,
    in_turn,
    pytree,
    scan,
    stop_gradient,
    when,
    while_loop,
    xp,
)
from jaxmeta.numerics.linear import Matrix
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.route import Dynamics
from jaxmeta.numerics.tolerances import equilibria, least_size, noise
from jaxmeta.system.conservation import (
    Conservation,
)
from jaxmeta.system.scales import implied_sizes
from jaxmeta.system.variation import ModelFunction

FIELD = 0
LOCAL = 1
MOVEMENT = 2
TRAVELLERS = 3
"""The rows of `VectorField.terms`. Only a metacommunity has more than the first."""

# About how many a dense analysis holds at once: in NumPy alone, 6 for an equilibrium and 18 for a
# threshold.
_MATRICES_HELD = 12


class Derivatives(NamedTuple):
    """A vector field's value, and its derivatives by the state and by the parameter."""

    value: Vector
    by_state: Matrix
    by_parameter: Vector


class Scaling(NamedTuple):
    """A positive size for each state, and a rate that is typical of the model.

    `turnover` is the rate at which its conserved totals change hands, where that is known.
    """

    sizes: Vector
    rate: Scalar
    turnover: Scalar | None = None


class Calibration(NamedTuple):
    """What a search has learnt of a system's units and totals. It has no derivatives."""

    scaling: Scaling
    conservation: Conservation | None

    def lean(self) -> "Calibration":
        return Calibration(self.scaling, self.conservation and self.conservation.lean())


@compiled
def evaluated(terms: ModelFunction, t: Scalar, y: Vector, p: Scalar) -> Float[Array, "term n"]:
    return terms(p, t, y)


@compiled
def _differentiated(terms: ModelFunction, y: Vector, p: Scalar) -> Derivatives:
    def field(y: Vector, p: Scalar) -> Vector:
        return terms(p, jnp.zeros(()), y)[FIELD]

    # Taken apart, an infinite slope by the parameter, as of a square root, spoils nothing else.
    value, by_parameter = jax.jvp(lambda p: field(y, p), (p,), (jnp.ones_like(p),))
    return Derivatives(value, jax.jacfwd(field)(y, p), by_parameter)


@compiled
def with_slope(function: ModelFunction, p: Scalar) -> tuple[Vector, Vector]:
    return jax.jvp(function, (p,), (jnp.ones_like(p),))


@pytree
class VectorField(Dynamics):
    """`terms(p, t, y)` holds the vector field, and `start(p)` is where a search starts.

    The field of a `discrete` system is the change over one step, F(y) - y. It has the same roots,
    totals and invaders as the map, and differs from a flow's only in its region of stability.
    """

    terms: ModelFunction
    start: ModelFunction
    shape: tuple[int, ...] = dataclasses.field(metadata=STATIC)
    nonnegative: bool = dataclasses.field(metadata=STATIC)
    calibration: Calibration | None
    discrete: bool = dataclasses.field(default=False, kw_only=True, metadata=STATIC)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def holding(self, value: Scalar) -> Self:
        """With the second of two selected parameters at this value."""
        parts = vars(self).items()
        held = {name: x.holding(value) for name, x in parts if isinstance(x, ModelFunction)}
        return dataclasses.replace(self, **held)

    def origin(self, p: Scalar) -> Vector:
        return with_slope(self.start, p)[0]

    def term_values(self, y: Vector, p: Scalar) -> Float[Array, "term n"]:
        return evaluated(self.terms, xp.zeros(()), y, p)

    def field(self, y: Vector, p: Scalar) -> Vector:
        return self.term_values(y, p)[FIELD]

    def derivatives(self, y: Vector, p: Scalar) -> Derivatives:
        memory.require_dense(self.size, _MATRICES_HELD)
        return _differentiated(self.terms, y, p)

    def stiffness(self, y: Vector, p: Scalar) -> Scalar:
        """By what factor movement outweighs the local rates at an uneven state."""
        terms = abs(self.term_values(y, p) / y).max(axis=1)
        if len(terms) <= MOVEMENT:
            return xp.zeros(())
        return xp.where(terms[LOCAL] > 0, terms[MOVEMENT] / terms[LOCAL], 0)

    def absent(self, y: Vector, p: Scalar, candidates: Mask) -> Mask:
        """The most candidates that nothing would bring back, if they were all put at zero."""
        present = xp.where(y > 0, y, equilibria.INVADER * self.sizes)

        def shrink(masks: tuple[Mask, Mask]) -> tuple[Mask, Mask]:
            mask = masks[1]
            return mask, mask & (self.field(xp.where(mask, 0, present), p) == 0)

        start = xp.zeros_like(candidates), candidates
        return while_loop(lambda masks: (masks[0] != masks[1]).any(), shrink, start)[1]

    def keeps_signs(self, y: Vector, p: Scalar) -> Flag:
        """Whether states that were not declared to be densities behave as such, from `y` on."""
        spread = equilibria.SIGN_PROBE_SPREAD * irregular(equilibria.SIGN_PROBES * self.size)
        probes = self.sizes * xp.asarray(np.exp(spread), float).reshape(-1, self.size)

        def stays(i: Count) -> Flag:
            emptied = xp.where(xp.arange(self.size) == i, 0, probes)
            return ~(at_once(lambda y: self.field(y, p)[i], emptied) < 0).any()

        return when((y >= 0).all(), lambda: in_turn(stays, xp.arange(self.size)).all(), NO)

    def shaped(self, y: Float[Array, "*batch n"]) -> Float[Array, "*batch_and_state"]:
        """States in the model's shape, with no density left below zero by rounding."""
        below = stop_gradient(xp.minimum(y, 0)) if self.nonnegative else 0
        return (y - below).reshape(y.shape[:-1] + self.shape)

    # Scales

    @property
    def scaling(self) -> Scaling:
        assert self.calibration is not None, "The system must be calibrated first."
        return self.calibration.scaling

    @property
    def sizes(self) -> Vector:
        return self.scaling.sizes

    @property
    def rate(self) -> Scalar:
        return self.scaling.rate

    def magnitudes(self, y: Vector, fallback: Vector | None = None) -> Vector:
        """A positive size for each entry of `y`. All patches of a compartment share one."""
        size = abs(stop_gradient(y))
        if self.nonnegative and len(self.shape) == 2:
            size = xp.repeat(size.reshape(self.shape).max(axis=1), self.shape[1])
        if fallback is not None:
            return xp.where(size > equilibria.negligible_size() * fallback, size, fallback)
        largest = xp.where(size.max() > 0, size.max(), 1)
        return xp.where(size > noise() * largest, size, largest)

    def initial_sizes(self, p: Scalar) -> Vector:
        """The origin's `magnitudes`. If they differ vastly, the equations say which are zeros."""
        y = stop_gradient(self.origin(p))
        y = xp.where(abs(y) < least_size(), 0, y)
        groups = self.shape[0] if self.nonnegative and len(self.shape) == 2 else self.size
        own = abs(y).reshape(groups, -1).max(axis=1)

        members = len(y) // groups

        def sweep(sizes: Vector, _: Array) -> tuple[Vector, None]:
            state = xp.where(xp.repeat(sizes == own, members), y, xp.repeat(sizes, members))
            # At an equilibrium, terms cancel.
            state *= xp.asarray(1.2 + irregular(len(y)) / 10, float)
            value, J, _ = self.derivatives(state, p)
            # Summed over the patches, movement cancels.
            slopes = at_once(lambda unit: J @ xp.repeat(unit, members), xp.eye(groups))
            local = slopes.reshape(groups, groups, members).mean(axis=2).T
            return implied_sizes(sizes, value.reshape(groups, members).mean(axis=1), local), None

        def implied() -> Vector:
            sizes = xp.repeat(scan(sweep, own, xp.arange(equilibria.SIZE_SWEEPS))[0], members)
            return xp.where(sizes > 0, sizes, self.magnitudes(y))

        return when(own.min() <= equilibria.trace() * own.max(), implied, self.magnitudes(y))

    def in_units(self, J: Matrix) -> Matrix:
        """A Jacobian, for states that are measured in their sizes."""
        return linear.scaled(J, 1 / self.sizes, self.sizes)

    def probes(self, p: Scalar, sizes: Vector) -> Float[Array, "2 n"]:
        """Two states near the origin that are special in no way."""
        offsets = xp.asarray(0.2 + irregular(2 * self.size).reshape(2, -1) / 10, float)
        return stop_gradient(self.origin(p)) + sizes * offsets

    def with_calibration(self, calibration: Calibration | None) -> Self:
        return dataclasses.replace(self, calibration=calibration)
