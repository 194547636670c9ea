"""Pseudo-transient continuation (Kelley & Keyes 1998): implicit Euler steps that grow."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxmeta.numerics import linear
from jaxmeta.numerics.arrow import Arrow
from jaxmeta.numerics.backend import Count, Flag, Mask, Scalar, Vector, at_once, select, xp
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.roots.solver import Function, RootFinder, lineariser
from jaxmeta.numerics.tolerances import epsilon, roots


class PseudoTransientState(NamedTuple):
    """`tangent` is a small change, carried along, which has grown by the factor `rise`.

    Each time that has doubled, a long trial step shows by its determinant whether a saddle is the
    cause. `amplification` is the most that one has been, and `next_trial` is the rise that is due.
    """

    h: Scalar
    elapsed: Scalar
    steps: Count
    settled_steps: Count
    tangent: Vector
    rise: Scalar
    next_trial: Scalar
    amplification: Scalar
    converged: Flag
    failed: Flag


class PseudoTransient(RootFinder):
    """Follows the flow y' = f(y) to this relative `tolerance`, until Newton's method can finish.

    Long implicit steps damp oscillations, so this also reaches the centre of a limit cycle. The
    unknowns that are `positive` step in their logarithms, in which a slow invasion or decline is a
    straight line. Those that are `absent` stay at zero.
    """

    scale: Vector
    positive: Mask
    absent: Mask
    tolerance: Scalar | float = roots.FLOW_ERROR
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
        one = xp.ones(())
        return PseudoTransientState(
            h=self.tolerance / speed,
            elapsed=0 * one,
            steps=xp.int32(0),
            settled_steps=xp.int32(0),
            tangent=0 * y,
            rise=one,
            next_trial=2 * one,
            amplification=one,
            converged=speed == 0,
            failed=~xp.isfinite(speed),
        )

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
        positive = self.positive
        trial = state.rise >= state.next_trial
        h = state.h * xp.where(trial, roots.TRIAL_STEP, 1)
        units = xp.where(positive, y, sizes)

        def shift(f: Vector) -> Vector:
            return 1 / h + xp.where(positive, f / units, 0)

        def moved(step: Vector) -> Vector:
            density = xp.maximum(y * xp.exp(step), epsilon() * self.scale)
            return xp.where(positive, density, xp.where(self.absent, 0, y + units * step))

        f, solve, positive_determinant = self._factorised(fn, y, args, options, shift, units)
        step = solve(f)
        new = moved(step)
        # A rare density that others feed rises far faster than its logarithm's step allows.
        level = xp.maximum(new, y + h * xp.maximum(f, 0))
        weights = xp.where(positive, xp.maximum(y / sizes, level / self._sizes(level)), 1)
        defect = solve(fn(new, args)[0] * xp.where(positive, y / new, 1) - f) / 2
        error = abs(weights * defect).max() / self.tolerance
        # A step longer than the time scale of a real growing mode runs against it, into a saddle.
        accepted = (error <= roots.FLOW_SLACK) & positive_determinant
        allowed = xp.clip(roots.FLOW_SAFETY / xp.sqrt(error), *roots.FLOW_STEP_CHANGE)
        factor = xp.where(accepted, allowed, roots.FLOW_RETREAT)

        counted = ~self.absent & (~positive | (y > roots.counted_density() * self.scale))
        fresh = roots.FRESH_SHARE * irregular(len(y)) / np.sqrt(len(y))
        tangent = xp.where(counted, state.tangent + fresh.astype(y.dtype), 0)
        damped = at_once(solve, units * xp.stack([step, defect, tangent]) / state.h)
        # Taking off the defect gives second order. Damped once more, it leaves long steps Newton's.
        # Later on the basin is chosen, and first order is wanted, since it damps oscillations.
        early = (state.steps < roots.SECOND_ORDER_STEPS) | (self.tolerance < roots.FLOW_ERROR)
        new = moved(step - xp.where(early, xp.clip(damped[1], -1, 1), 0))

        # What is left of a step after a second one is small once every active mode is fast.
        remainder = abs(weights * damped[0]).max()
        newtonian = remainder <= abs(weights * step).max() / roots.NEWTONIAN + roots.lost_density()
        still = abs((new - y) / sizes).max() < roots.still()
        invading = positive & (step > roots.GROWING) & (new > roots.lost_density() * self.scale)
        settled = accepted & (newtonian | still) & ~invading.any()
        count = xp.where(settled, state.settled_steps + 1, 0)
        stepped = state._replace(
            h=state.h * factor,
            elapsed=state.elapsed + xp.where(accepted, state.h, 0),
            steps=state.steps + 1,
            settled_steps=count,
            converged=count >= roots.SETTLED_STEPS,
            # The flow runs into a pole.
            failed=state.h < epsilon() * state.elapsed,
        )
        carried = _with_tangent(stepped, tangent, xp.where(counted, damped[2], 0))
        tried = _after_trial(state, ~positive_determinant)
        state = select(trial, tried, select(accepted, carried, stepped))
        return xp.where(accepted & ~trial, new, y), state, None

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


def _with_tangent(
    state: PseudoTransientState, before: Vector, after: Vector
) -> PseudoTransientState:
    length = xp.linalg.norm(after)
    rise = xp.maximum(linear.finite(state.rise * length / xp.linalg.norm(before)), 1)
    return state._replace(tangent=linear.finite(after / length), rise=rise)


def _after_trial(state: PseudoTransientState, saddle: Flag) -> PseudoTransientState:
    rise = xp.where(saddle, state.rise, 1)
    # It may yet double once more, unseen.
    amplification = xp.maximum(state.amplification, xp.where(saddle, 2 * rise, 1))
    return state._replace(rise=rise, next_trial=2 * rise, amplification=amplification)
