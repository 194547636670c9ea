"""Newton's method as an optimistix solver, and derivatives of its roots."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix as optx
from jaxtyping import Array, Bool, Float

from jaxmeta.numerics import linear
from jaxmeta.numerics.sparse import SparseEquations

Vector = Float[Array, " n"]
Equations = Callable[[Vector], Vector]


def linearise(equations: Equations, x: Vector) -> tuple[Vector, Any]:
    """The value and the Jacobian, which is an `Operator` if the equations bring a `derivative`."""
    if (derivative := getattr(equations, "derivative", None)) is not None:
        return equations(x), derivative(x)
    jacobian, value = jax.jacfwd(lambda x: (equations(x),) * 2, has_aux=True)(x)
    return value, jacobian


class RootFinder(optx.AbstractRootFinder):
    """An optimistix solver that judges its own convergence, by the flags in its state."""

    rtol: ClassVar[float] = 0.0  # pyright: ignore[reportIncompatibleVariableOverride]
    atol: ClassVar[float] = 0.0  # pyright: ignore[reportIncompatibleVariableOverride]
    norm: ClassVar[Any] = staticmethod(optx.max_norm)  # pyright: ignore[reportIncompatibleVariableOverride]

    derivative: Any = eqx.field(default=None, kw_only=True)

    def equations(self, fn: Any, args: Any) -> Equations:
        """Those that `run` was given, from what optimistix has made of them."""

        def function(y: Vector) -> Vector:
            return fn(y, args)[0]

        return function if self.derivative is None else SparseEquations(function, self.derivative)

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        result = optx.RESULTS.where(
            state.failed, optx.RESULTS.nonlinear_divergence, optx.RESULTS.successful
        )
        return state.converged | state.failed, result

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> Any:
        return y, aux, {}

    def run(
        self, equations: Equations, start: Vector, max_steps: int
    ) -> tuple[Vector, Bool[Array, ""]]:
        """The last iterate, and whether it is a root. Use `implicit` for its derivatives."""
        solver = self
        if (derivative := getattr(equations, "derivative", None)) is not None:
            solver = dataclasses.replace(
                self, derivative=eqx.filter_closure_convert(derivative, start)
            )
        solution = optx.root_find(
            lambda x, _: equations(x), solver, start, max_steps=max_steps, throw=False
        )
        return solution.value, solution.result == optx.RESULTS.successful


class _State(NamedTuple):
    start: Vector
    last_step: Vector
    last_size: Float[Array, ""]
    converged: Bool[Array, ""]
    failed: Bool[Array, ""]


class Newton(RootFinder):
    """Newton's method for unknowns of the sizes in `scale`, within `reach` of the start.

    Unlike `optimistix.Newton` it accepts a residual at the level of its own rounding, which fast
    dispersal makes large, and takes the shortest step where the Jacobian is singular. It also
    stops after a step below `tolerance` times the scale.
    """

    scale: Vector
    reach: Float[Array, ""] | float = jnp.inf
    tolerance: float = 0.0

    def init(
        self, fn: Any, y: Vector, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        return _State(
            y, jnp.zeros_like(y), jnp.array(jnp.inf, y.dtype), jnp.array(False), jnp.array(False)
        )

    def step(
        self, fn: Any, y: Vector, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Vector, _State, None]:
        f, J = linearise(self.equations(fn, args), y)
        step = -self.scale * linear.fixed_solve(J * self.scale, f)
        size = jnp.abs(step / self.scale).max()

        eps = linear.epsilon()
        magnitude = jnp.abs(y) + eps**0.25 * self.scale
        rounding = eps * (abs(J) @ magnitude)
        relative = jnp.abs(step / magnitude).max()
        solvable = (jnp.abs(f + J @ step) <= 1e3 * rounding).all()
        at_rounding = (jnp.abs(f) <= 8 * rounding).all() & jnp.isfinite(rounding).all()
        converged = at_rounding | (solvable & ((relative <= eps**0.6) | (size <= self.tolerance)))
        # Next to a singular point, a step computed from rounding errors alone can be long.
        step = jnp.where(at_rounding & ~(relative <= eps**0.25), 0, step)

        overshot = ~converged & ~(size <= 2 * state.last_size)
        half = state.last_step / 2
        y = jnp.where(overshot, y - half, y + step)
        strayed = jnp.abs(y - state.start) > self.reach * (jnp.abs(state.start) + self.scale / 10)
        failed = strayed.any() | (overshot & (half == 0).all())
        step, size = linear.select(overshot, (half, state.last_size), (step, size))
        return y, _State(state.start, step, size, converged, failed), None


Build = Callable[[Vector, Any], Callable[[Vector, Any], Vector]]


@eqx.filter_custom_jvp
def implicit(parameters: Any, root: Vector, scale: Vector, *, build: Build) -> Vector:
    """`root`, with the derivatives by `parameters` that the implicit function theorem gives.

    `build(root, parameters)` returns equations(x, parameters), which vanish at the root and need
    be right only to first order around it. Derivatives of every order follow.
    """
    return root


@implicit.def_jvp
def _(primals: Any, tangents: Any, *, build: Build) -> tuple[Vector, Vector]:
    parameters, _, scale = primals
    root = implicit(*primals, build=build)
    if not jax.tree.leaves(tangents[0]):
        return root, jnp.zeros_like(root)
    equations = build(root, parameters)
    jacobian = (getattr(equations, "derivative", None) or jax.jacfwd(equations))(root, parameters)
    _, push = eqx.filter_jvp(
        lambda parameters: equations(root, parameters), (parameters,), (tangents[0],)
    )
    if push is None:
        return root, jnp.zeros_like(root)
    return root, -scale * linear.solve(jacobian * scale, push)
