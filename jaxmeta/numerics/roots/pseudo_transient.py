"""Pseudo-transient continuation (Kelley & Keyes 1998): implicit Euler steps that grow."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxmeta.numerics import linear
from jaxmeta.numerics.arrow import Arrow
from jaxmeta.numerics.backend import NO, Count, Flag, Mask, Scalar, Vector, xp
from jaxmeta.numerics.roots.solver import Function, RootFinder, lineariser
from jaxmeta.numerics.tolerances import epsilon, roots


class PseudoTransientState(NamedTuple):
    h: Scalar
    settled_steps: Count
    converged: Flag
    failed: Flag


class PseudoTransient(RootFinder):
    """Follows the flow y' = f(y) loosely, until Newton's method can finish.

    Long implicit steps damp oscillations, so this also reaches the centre of a limit cycle.
    With `alive`, the unknowns are densities: those flagged stay positive and the rest stay zero.
    Densities step in their logarithms, in which a slow invasion or decline is a straight line.
    """

    scale: Vector
    alive: Mask | None = None
    arrow: Arrow | None = None

    def init(
        self,
        fn: Function,
        y: Vector,
        args: Any,
        options: dict,
        f_struct: Any,
        aux_struct: Any,
        tags: frozenset,
    ) -> PseudoTransientState:
        speed = abs(fn(y, args)[0] / self._sizes(y)).max()
        h = roots.FLOW_ERROR / speed
        return PseudoTransientState(h, xp.int32(0), speed == 0, ~xp.isfinite(speed))

    def step(
        self,
        fn: Function,
        y: Vector,
        args: Any,
        options: dict,
        state: PseudoTransientState,
        tags: frozenset,
    ) -> tuple[Vector, PseudoTransientState, None]:
        sizes = self._sizes(y)
        positive = xp.zeros(y.shape, bool) if self.alive is None else self.alive
        units = xp.where(positive, y, sizes)

        def shift(f: Vector) -> Vector:
            return 1 / state.h + xp.where(positive, f / units, 0)

        f, solve, positive_determinant = self._factorised(fn, y, args, options, shift, units)
        step = solve(f)
        new = y + units * step
        if self.alive is not None:
            new = xp.where(positive, xp.maximum(y * xp.exp(step), epsilon() * self.scale), 0)

        weights = xp.where(positive, xp.maximum(y / sizes, new / self._sizes(new)), 1)
        change = fn(new, args)[0] * xp.where(positive, y / new, 1) - f
        error = abs(weights * solve(change)).max() / (2 * roots.FLOW_ERROR)
        # A step longer than the time scale of a real growing mode runs against it, into a saddle.
        accepted = (error <= 2) & positive_determinant
        factor = xp.where(accepted, xp.clip(0.9 / xp.sqrt(error), 0.5, 5), 0.3)

        # What is left of a step after a second one is small once every active mode is fast.
        remainder = abs(weights * solve(units * step / state.h)).max()
        newtonian = remainder <= abs(weights * step).max() / roots.NEWTONIAN + roots.lost_density()
        still = abs((new - y) / sizes).max() < roots.still()
        invading = positive & (step > roots.GROWING) & (new > roots.lost_density() * self.scale)
        settled = accepted & (newtonian | still) & ~invading.any()
        count = xp.where(settled, state.settled_steps + 1, 0)
        state = PseudoTransientState(state.h * factor, count, count >= roots.SETTLED_STEPS, NO)
        return xp.where(accepted, new, y), state, None

    def _factorised(
        self,
        fn: Function,
        y: Vector,
        args: Any,
        options: dict,
        shift: Callable[[Vector], Vector],
        units: Vector,
    ) -> tuple[Vector, Callable[[Vector], Vector], Flag]:
        """f, the solve with diag(shift(f)) - J in `units`, and if its determinant is positive."""
        if self.arrow is not None:
            f = fn(y, args)[0]
            blocks = self.arrow.factorise(lambda y: fn(y, args)[0], y, shift(f))
            return f, lambda b: blocks.solve(b) / units, blocks.positive_determinant
        f, J, *_ = lineariser(fn, args, options)(y)
        matrix = linear.scaled(linear.plus_diagonal(J, -shift(f)), -xp.ones_like(y), units)
        factors = linear.factorised(matrix)
        return f, factors.solve, factors.positive_determinant

    def _sizes(self, y: Vector) -> Vector:
        return abs(y) + roots.FLOW_FLOOR * self.scale
