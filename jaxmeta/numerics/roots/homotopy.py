"""The fixed-point homotopy, for roots that the flow does not reach."""

import math
from typing import Any, NamedTuple

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import NO, YES, Flag, Scalar, Vector, select, xp
from jaxmeta.numerics.continuation.curve import CurveLinearisation, unit
from jaxmeta.numerics.continuation.step import correct
from jaxmeta.numerics.roots.solver import Function, RootFinder, lineariser
from jaxmeta.numerics.tolerances import continuation, roots


class HomotopyState(NamedTuple):
    """The pull is `exp(-progress)` times the first."""

    start: Vector
    progress: Scalar
    tangent: Vector
    h: Scalar
    opening: Flag
    converged: Flag
    failed: Flag


class Homotopy(RootFinder):
    """Follows the solution of f(y) + pull (start - y) = 0, as the pull falls to nothing.

    This is slower than `PseudoTransient`, and surer: for almost every start the path is smooth
    (Chow, Mallet-Paret & Yorke 1978). The added term is immigration, so for densities the path
    stays positive and ends where no absent species can invade. `rate` is the fastest of f.
    """

    scale: Vector
    rate: Scalar
    nonnegative: bool = False

    def init(
        self,
        fn: Function,
        y: Vector,
        args: Any,
        options: dict,
        f_struct: Any,
        aux_struct: Any,
        tags: frozenset,
    ) -> HomotopyState:
        tangent = xp.append(xp.zeros_like(y), 1)
        h = xp.asarray(roots.LONGEST_HOMOTOPY_STEP / 5, float)
        return HomotopyState(y, xp.zeros(()), tangent, h, YES, NO, ~xp.isfinite(y).all())

    def step(
        self,
        fn: Function,
        y: Vector,
        args: Any,
        options: dict,
        state: HomotopyState,
        tags: frozenset,
    ) -> tuple[Vector, HomotopyState, None]:
        def path(z: Vector, _: None) -> CurveLinearisation:
            f, J = lineariser(fn, args, options)(z[:-1])[:2]
            pull = roots.HOMOTOPY_START * self.rate * xp.exp(-z[-1])
            inflow = pull * (state.start - z[:-1])
            J = linear.plus_diagonal(J, -pull * xp.ones_like(f))
            return CurveLinearisation(f + inflow, J, -inflow, None)

        floor = self.scale * (roots.homotopy_floor() if self.nonnegative else roots.FLOW_FLOOR)
        # Lengths are sums over the unknowns, which would make a large system's steps tiny.
        spread = max(len(y) / 25, 1) ** 0.5
        scale = xp.append(spread * (abs(y) + floor), 4)
        z = xp.append(y, state.progress)
        tangent = unit(state.tangent, scale)
        guess = z + state.h * tangent
        new = correct(path, guess, tangent, scale, None)

        accepted = new.follows(guess, tangent, state.h, scale) | (new.converged & state.opening)
        if self.nonnegative:
            accepted &= (new.z[:-1] >= -roots.HOMOTOPY_UNDERSHOOT * floor).all()
        z, tangent = select(accepted, (new.z, new.tangent), (z, tangent))
        longer = xp.minimum(roots.HOMOTOPY_GROWTH * state.h, roots.LONGEST_HOMOTOPY_STEP)
        h = xp.where(accepted, longer, state.h / continuation.STEP_FACTOR)
        ended = z[-1] >= -math.log(roots.homotopy_end())
        lost = ~(h > roots.shortest_homotopy_step())
        return z[:-1], HomotopyState(state.start, z[-1], tangent, h, NO, ended, lost), None
