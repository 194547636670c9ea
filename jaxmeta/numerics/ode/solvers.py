"""The two methods as solvers for `diffrax.diffeqsolve`. They take the very steps of our loops."""

import abc
from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Float, PyTree

from jaxmeta.numerics.ode import dormand_prince, rosenbrock
from jaxmeta.numerics.ode.stages import Curve
from jaxmeta.numerics.ode.system import SingleSystem, State, Time

Tree = PyTree[Array]
Terms = diffrax.AbstractTerm


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Time  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Time  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: Tree
    y1: Float[Array, " n"]
    bulge: Float[Array, "term n"]

    def evaluate(self, t0: ArrayLike, t1: ArrayLike | None = None, left: bool = True) -> Tree:
        start, unravel = ravel_pytree(self.y0)
        curve = Curve(start, self.y1, list(self.bulge))
        span = jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)

        def at(t: ArrayLike) -> State:
            return curve.at(jnp.asarray((t - self.t0) / span, start.dtype))

        return unravel(at(t0) if t1 is None else at(t1) - at(t0))


class _Solver(diffrax.AbstractAdaptiveSolver):
    # The term of `BacksolveAdjoint` is an ODE's, but no `ODETerm`.
    term_structure: ClassVar = diffrax.AbstractTerm[PyTree, Float[ArrayLike, ""]]
    interpolation_cls: ClassVar[Callable[..., _Interpolation]] = _Interpolation  # pyright: ignore[reportIncompatibleVariableOverride]

    @abc.abstractmethod
    def _attempt(self, system: SingleSystem, t: Time, y: State, h: Time) -> tuple[Curve, State]:
        """A step and its error."""

    def init(self, terms: Terms, t0: ArrayLike, t1: ArrayLike, y0: Tree, args: PyTree) -> None:
        return None

    def func(self, terms: Terms, t0: Time, y0: Tree, args: PyTree) -> Tree:  # pyright: ignore[reportIncompatibleMethodOverride]
        return terms.vf(t0, y0, args)

    def step(  # pyright: ignore[reportIncompatibleMethodOverride]
        self,
        terms: Terms,
        t0: Time,
        t1: Time,
        y0: Tree,
        args: PyTree,
        solver_state: None,
        made_jump: ArrayLike,
    ) -> tuple[Tree, Tree, dict[str, Tree], None, diffrax.RESULTS]:
        y, unravel = ravel_pytree(y0)
        # diffrax integrates backwards by a control whose sign is negative.
        direction = terms.contr(0.0, 1.0)

        def field(t: Time, y: State) -> State:
            change = terms.vf_prod(t, unravel(y), args, direction)
            return ravel_pytree(change)[0].astype(y.dtype)

        h = jnp.asarray(t1 - t0, y.dtype)
        curve, error = self._attempt(SingleSystem(field), jnp.asarray(t0), y, h)
        dense = {"y0": y0, "y1": curve.end, "bulge": jnp.stack(curve.bulge)}
        return unravel(curve.end), unravel(error), dense, None, diffrax.RESULTS.successful


class Rodas5P(_Solver):
    """Steinebach's Rosenbrock method for stiff ordinary differential equations, for diffrax.

    Each step takes one Jacobian and one factorisation, and has no inner iteration. Its estimate of
    the error covers the outputs between steps too.

    >>> term = diffrax.ODETerm(lambda t, y, args: -y)
    >>> control = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    >>> out = diffrax.diffeqsolve(term, jm.Rodas5P(), 0, 1, None, 1.0, stepsize_controller=control)
    >>> print(f"{out.ys[0]:.6f}")
    0.367879
    """

    def order(self, terms: Terms) -> int:
        return 5

    def _attempt(self, system: SingleSystem, t: Time, y: State, h: Time) -> tuple[Curve, State]:
        step, solve = rosenbrock.take_step(system, t, y, h)
        return step.curve, rosenbrock.largest_error(system, t, h, step, solve)


class DOP853(_Solver):
    """Dormand and Prince's explicit method of order 8, with dense output of order 7, for diffrax.

    >>> term = diffrax.ODETerm(lambda t, y, args: -y)
    >>> control = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    >>> out = diffrax.diffeqsolve(term, jm.DOP853(), 0, 1, None, 1.0, stepsize_controller=control)
    >>> print(f"{out.ys[0]:.6f}")
    0.367879
    """

    def order(self, terms: Terms) -> int:
        return 8

    def _attempt(self, system: SingleSystem, t: Time, y: State, h: Time) -> tuple[Curve, State]:
        step = dormand_prince.take_step(system, t, y, h)
        fifth, third = step.errors
        # The controller takes the norm, so each state's estimates are blended by themselves.
        size = jnp.abs(fifth) + jnp.abs(third) + jnp.finfo(y.dtype).tiny
        squares = dormand_prince.blended((fifth / size) ** 2, (third / size) ** 2)
        return step.curve, jax.lax.stop_gradient(size * jnp.sqrt(squares))
