"""What the root finders share, and the loop that steps them.

They are optimistix solvers, and work in `optimistix.root_find`. That function always compiles, so
`find_root` steps them itself, on NumPy or traced.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

import jax
import optimistix as optx
from jaxtyping import Array

from jaxmeta.numerics.backend import Count, Flag, Scalar, Vector, select, while_loop, xp
from jaxmeta.numerics.linear import Matrix

Function = Callable[[Vector, Any], tuple[Vector, Any]]
"""optimistix's form of the equations: (x, args) -> (residual, aux)."""


class Trust(NamedTuple):
    """For equations that are solved only approximately: the `error` of their residual, and the
    longest step of each unknown. A `radius` of zero gives up."""

    error: Scalar
    radius: Vector


class Linearisation(NamedTuple):
    """A residual and its Jacobian. `aux` is whatever else was computed on the way."""

    residual: Vector
    jacobian: Matrix
    aux: Any = None
    trust: Trust | None = None


class Equations(NamedTuple):
    """n equations in n unknowns. A solver that needs no `residual` alone may be given None."""

    linearise: Callable[[Vector], Linearisation]
    residual: Callable[[Vector], Vector] | None = None

    @classmethod
    def by_autodiff(cls, function: Callable[[Vector], Vector]) -> "Equations":
        def linearise(x: Vector) -> Linearisation:
            jacobian, residual = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
            return Linearisation(residual, jacobian)

        return cls(linearise, function)


class SolverState(Protocol):
    @property
    def converged(self) -> Flag: ...

    @property
    def failed(self) -> Flag: ...


class RootFinder(optx.AbstractRootFinder):
    """A solver that judges its own convergence, by the flags in its state.

    The option "linearise" gives the Jacobian, which otherwise comes from autodiff.
    """

    rtol: ClassVar[float] = 0.0  # pyright: ignore[reportIncompatibleVariableOverride]
    atol: ClassVar[float] = 0.0  # pyright: ignore[reportIncompatibleVariableOverride]
    if TYPE_CHECKING:
        norm: Any = dataclasses.field(init=False)
    else:
        norm: ClassVar = staticmethod(optx.max_norm)

    # equinox would make a pytree of each method that is looked up, which is a fifth of a step.
    __getattribute__ = object.__getattribute__

    def terminate(
        self, fn: Function, y: Vector, args: Any, options: dict, state: SolverState, tags: frozenset
    ) -> tuple[Flag, optx.RESULTS]:
        failure = optx.RESULTS.nonlinear_divergence
        result = optx.RESULTS.where(state.failed, failure, optx.RESULTS.successful)
        return state.converged | state.failed, result

    def postprocess(
        self,
        fn: Function,
        y: Vector,
        aux: Any,
        args: Any,
        options: dict,
        state: SolverState,
        tags: frozenset,
        result: optx.RESULTS,
    ) -> tuple[Vector, Any, dict]:
        return y, aux, {}


def lineariser(fn: Function, args: Any, options: dict) -> Callable[[Vector], Linearisation]:
    """How a solver gets its Jacobians."""
    return options.get("linearise") or Equations.by_autodiff(lambda x: fn(x, args)[0]).linearise


class Root(NamedTuple):
    """The last iterate and the solver's state there. `aux` is that of the last linearisation."""

    x: Vector
    state: Any
    aux: Any
    steps: Count

    @property
    def converged(self) -> Flag:
        return self.state.converged & ~self.state.failed


def find_root(
    solver: RootFinder, equations: Equations, start: Vector, max_steps: int | Array, aux: Any = None
) -> Root:
    """Step the solver until it ends. `aux` shows the form of what the equations pass out."""
    options = {"linearise": equations.linearise}
    residual: Any = equations.residual
    tags = frozenset()
    step = solver.step

    def fn(x: Vector, _: None) -> tuple[Vector, None]:
        return residual(x), None

    def unfinished(root: Root) -> Flag:
        return ~(root.state.converged | root.state.failed) & (root.steps < max_steps)

    def advance(root: Root) -> Root:
        # Under `vmap`, one that has ended steps on until all have. From NaN, that costs least.
        x = select(unfinished(root), root.x, xp.nan * root.x)
        return Root(*step(fn, x, None, options, root.state, tags), root.steps + 1)

    state = solver.init(fn, start, None, options, None, None, tags)
    return while_loop(unfinished, advance, Root(start, state, aux, xp.int32(0)))
