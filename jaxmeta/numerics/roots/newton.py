"""Newton's method."""

from typing import Any, NamedTuple

from jaxtyping import ArrayLike

from jaxmeta.numerics import linear
from jaxmeta.numerics.backend import NO, Flag, Scalar, Vector, select, xp
from jaxmeta.numerics.roots.solver import Function, RootFinder, lineariser
from jaxmeta.numerics.tolerances import epsilon, noise, roots


class NewtonState(NamedTuple):
    """`response` solves J x = `Newton.forcing`, for the last Jacobian J.

    `close` says that the last step was short enough to end with.
    """

    start: Vector
    last_step: Vector
    last_size: Scalar
    response: Vector | None
    close: Flag
    converged: Flag
    failed: Flag


class Newton(RootFinder):
    """Newton's method for unknowns of the sizes in `scale`, halving a step that went too far.

    Unlike `optimistix.Newton` it accepts a residual at the level of its own rounding, which fast
    dispersal makes large, and takes the shortest step where the Jacobian is singular. It fails on
    straying from the start by more than `reach`, relative, and also ends after a step below
    `tolerance` times the scale. To `polish` is to take the last Jacobian at the root itself.
    Equations that state their `Trust` have their steps cut to its radius, and none is halved.
    """

    scale: Vector
    reach: ArrayLike | None = None
    tolerance: ArrayLike = 0.0
    forcing: Vector | None = None
    polish: Flag = NO

    def init(
        self,
        fn: Function,
        y: Vector,
        args: Any,
        options: dict,
        f_struct: Any,
        aux_struct: Any,
        tags: frozenset,
    ) -> NewtonState:
        response = None if self.forcing is None else xp.zeros_like(y)
        return NewtonState(y, xp.zeros_like(y), xp.asarray(xp.inf, float), response, NO, NO, NO)

    def step(
        self, fn: Function, y: Vector, args: Any, options: dict, state: NewtonState, tags: frozenset
    ) -> tuple[Vector, NewtonState, Any]:
        f, J, aux, trust = lineariser(fn, args, options)(y)
        sides = xp.asarray([-f] if self.forcing is None else [-f, self.forcing])
        matrix = linear.scaled(J, xp.ones_like(y), self.scale)
        solutions = self.scale * linear.shortest_solutions(matrix, sides)
        step = solutions[0]
        size = abs(step / self.scale).max()

        magnitude = abs(y) + roots.least_size() * self.scale
        rounding = epsilon() * (abs(J) @ magnitude)
        relative = abs(step / magnitude).max()
        solvable = (abs(f + J @ step) <= roots.SOLVED_RESIDUAL * rounding).all()
        short = (relative <= roots.converged_step()) | (size <= self.tolerance)
        at_rounding = ((abs(f) <= roots.ROUNDED_RESIDUAL * rounding) & xp.isfinite(rounding)).all()
        if trust is not None:
            at_rounding = (abs(f) <= trust.error).all()
        close = at_rounding | (solvable & short)
        converged = close & (~self.polish | state.close | (size <= noise()))
        step = xp.where(at_rounding & ~(relative <= roots.trusted_step()), 0, step)

        overshot = ~close & ~(size <= roots.OVERSHOOT * state.last_size)
        if trust is not None:
            step = step / xp.maximum(abs(step / trust.radius).max(), 1)
            overshot = NO
        half = state.last_step / 2
        y = xp.where(overshot, y - half, y + step)
        failed = overshot & (half == 0).all()
        if trust is not None:
            failed = ~(trust.radius > 0).all() | ~xp.isfinite(step).all()
        if self.reach is not None:
            allowed = self.reach * (abs(state.start) + self.scale / 10)
            failed |= (abs(y - state.start) > allowed).any()
        step, size = select(overshot, (half, state.last_size), (step, size))
        response = None if self.forcing is None else solutions[1]
        return y, NewtonState(state.start, step, size, response, close, converged, failed), aux
