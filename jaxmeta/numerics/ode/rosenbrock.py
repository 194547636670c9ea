"""Rodas5P: a stiffly accurate Rosenbrock method of order 5, with dense output of order 4.

The coefficients are those of G. Steinebach (2023), BIT Numerical Mathematics 63:27. With
W = I - h gamma J, the stages solve

    W k_i = gamma (h f(t + c_i h, y + sum_j a_ij k_j) + h^2 d_i df/dt + sum_j C_ij k_j).

A state has shape (n, *lanes) and a time has shape (*lanes): the same code steps one system, or a
batch of them held along the last axis.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

from jaxmeta.numerics.ode import stage_matrix
from jaxmeta.numerics.ode.stage_matrix import Solve

State = Float[Array, "n *lanes"]
Time = Float[Array, "*lanes"]
Stages = list[State] | Float[Array, "stage n *lanes"]

# Up to this many states, the shortest program is also the fastest.
FEW = 20

# fmt: off
_GAMMA = 0.21193756319429014
_NODES = (0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664,
          1.0, 1.0, 1.0)
_D = (0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
      2.325825639765069, 0.0, 0.0, 0.0)
# Each later stage, and the solution, adds the stage before it to that stage's argument.
_A = (
    (),
    (3.0,),
    (2.849394379747939, 0.45842242204463923),
    (-6.954028509809101, 2.489845061869568, -10.358996098473584),
    (2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641),
    (-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256,
     0.030198172008377946),
)
_C = (
    (),
    (-14.155112264123755,),
    (-17.97296035885952, -2.859693295451294),
    (147.12150275711716, -1.41221402718213, 71.68940251302358),
    (165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306),
    (24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125,
     -0.6610691825249471),
    (30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783,
     -19.097331116725623, -28.087943162872662),
    (37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047,
     -40.06618937091002, -54.66780262877968, -9.48861652309627),
)
_DENSE = (
    (25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204,
     0.524948541321073, 1.1241088310450404, 0.4272876194431874, -0.17202221070155493),
    (-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796,
     20.176138334709044, 15.98066361424651, -6.789040303419874, -6.710236069923372),
    (11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643,
     -52.072871366152654, -59.78993625266729, -0.15582684282751913, 4.883087185713722),
)
# fmt: on


class System(Protocol):
    """What a step needs to know of y' = f(t, y)."""

    def field(self, t: Time, y: State) -> State: ...

    def jacobian(self, t: Time, y: State) -> Float[Array, "n n *lanes"]: ...

    def time_derivative(self, t: Time, y: State) -> State | None:
        """None where the system does not depend on time."""
        ...

    def fence(self, x: Array) -> Array:
        """Mark a value that is to be computed once and stored."""
        ...


class SingleSystem(NamedTuple):
    """One system, differentiated by JAX."""

    function: Callable[[Time, State], State]
    forced: bool = True

    def field(self, t: Time, y: State) -> State:
        return self.function(t, y)

    def jacobian(self, t: Time, y: State) -> Float[Array, "n n"]:
        return jax.jacfwd(self.function, argnums=1)(t, y)

    def time_derivative(self, t: Time, y: State) -> State | None:
        return jax.jacfwd(self.function)(t, y) if self.forced else None

    def fence(self, x: Array) -> Array:
        return x


class Step(NamedTuple):
    """One step's ends and stages, from which any point within it follows."""

    start: State
    end: State
    stages: Stages

    @property
    def error(self) -> State:
        return self.stages[-1]

    @property
    def bulge(self) -> list[State]:
        a, b, c = _DENSE
        return [combine(row, self.stages) for row in (a, np.add(b, c), np.negative(c))]

    def at(self, fraction: Time) -> State:
        """The dense output, at this fraction of the step."""
        return interpolated(self.start, self.end, self.bulge, fraction)


def interpolated(start: State, end: State, bulge: Sequence[State], fraction: Time) -> State:
    """The chord plus x (1 - x) (b0 + x (b1 + (1 - x) (b2 + x ...))), at the fraction x."""
    departure = 0
    for i in reversed(range(len(bulge))):
        departure = (fraction if i % 2 else 1 - fraction) * (bulge[i] + departure)
    return (1 - fraction) * start + fraction * (end + departure)


def combine(weights: Any, stages: Stages) -> State:
    """The weighted sum of the stages that there are."""
    if isinstance(stages, list):
        pairs = zip(weights, stages, strict=False)
        if isinstance(weights, jax.Array):
            terms = (w * stage for w, stage in pairs)
        else:
            terms = (float(w) * stage for w, stage in pairs if w)
        return functools.reduce(operator.add, terms)
    if stages[0].size > FEW:
        # XLA vectorises a written-out sum, but not a reduction over the first axis.
        return combine(weights, list(stages))
    return (_per_stage(weights, stages) * stages).sum(axis=0)


def with_stage(stages: Array, number: Array, new: State) -> Array:
    """The stages, with one that was zero filled in."""
    if new.size > FEW:
        return jax.lax.dynamic_update_index_in_dim(stages, new, number, 0)
    return stages + _per_stage(jnp.arange(len(stages)) == number, stages) * new


def _per_stage(weights: Any, stages: Array) -> Array:
    return jnp.asarray(weights, stages.dtype).reshape(-1, *[1] * (stages.ndim - 1))


def take_step(system: System, t: Time, y: State, h: Time) -> tuple[Step, Solve]:
    """Step from `t` to `t + h`. Also returns the map from b to W^-1 b."""
    h_gamma = h * _GAMMA
    first = h_gamma * system.field(t, y)
    sizes = jnp.abs(y) + jnp.abs(first)
    if len(y) > stage_matrix.LARGEST_DENSE:
        slope = jax.linearize(lambda y: system.field(t, y), y)[1]
        solve = stage_matrix.iterative(lambda v: h_gamma * slope(v), sizes)
    else:
        solve = stage_matrix.factorise(h_gamma * system.jacobian(t, y), sizes, system.fence)
    drift = system.time_derivative(t, y)

    def stage(right: State, d: Any) -> State:
        right = right if drift is None else right + d * h * h_gamma * drift
        return system.fence(solve(system.fence(right)))

    def coupled(argument: State, node: Any, couplings: Any, stages: Stages) -> State:
        return h_gamma * system.field(t + node * h, argument) + combine(couplings, stages)

    if y.size > len(y):
        # Written out, a batch's stages run twice as fast as in a loop.
        stages, argument = [stage(first, _D[0])], y
        for i in range(1, 8):
            argument = system.fence(y + combine(_A[i], stages) if i < 6 else argument + stages[-1])
            stages.append(
                stage(coupled(argument, _NODES[i], [_GAMMA * c for c in _C[i]], stages), _D[i])
            )
        return Step(y, argument + stages[-1], stages), solve

    # A loop compiles several times faster, above all when it is differentiated.
    def add_stage(stages: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        here, weights, couplings, node, d = row
        new = stage(coupled(y + combine(weights, stages), node, _GAMMA * couplings, stages), d)
        return with_stage(stages, here, new), None

    weights = [*_A, (*_A[5], 1), (*_A[5], 1, 1)]
    table = _square(weights), _square(_C), _NODES, _D
    stacked, _ = jax.lax.scan(
        add_stage,
        jnp.zeros((8, *y.shape), y.dtype),
        (jnp.arange(8), *(jnp.asarray(x, y.dtype) for x in table)),
    )
    return Step(y, y + combine((*weights[7], 1), stacked), stacked), solve


def _square(rows: Sequence[Sequence[float]]) -> Float[np.ndarray, "8 8"]:
    return np.array([[*row, *[0] * (8 - len(row))] for row in rows])


def dense_error(system: System, t: Time, h: Time, step: Step, solve: Solve) -> State:
    """The dense output's error in the middle of a step, estimated from its defect.

    A stiff variable that follows a smooth forcing is right at the end of a step of any length, so
    the step's own error estimate says nothing about the points in between.
    """
    half = jnp.full_like(h, 0.5)
    middle, slope = jax.jvp(step.at, (half,), (jnp.ones_like(half),))
    defect = slope - h * system.field(t + h / 2, system.fence(middle))
    return solve(system.fence(_GAMMA * defect))


class _Interpolation(diffrax.AbstractLocalInterpolation):
    t0: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    t1: Any  # pyright: ignore[reportIncompatibleVariableOverride]
    y0: PyTree[Array]
    y1: Float[Array, " n"]
    stages: Float[Array, "8 n"]

    def evaluate(self, t0: Any, t1: Any = None, left: bool = True) -> PyTree[Array]:
        start, unravel = ravel_pytree(self.y0)
        step = Step(start, self.y1, self.stages)
        span = jnp.where(self.t1 == self.t0, 1, self.t1 - self.t0)

        def at(t: Any) -> State:
            return step.at(((t - self.t0) / span).astype(start.dtype))

        return unravel(at(t0) if t1 is None else at(t1) - at(t0))


class Rodas5P(diffrax.AbstractAdaptiveSolver):
    """Steinebach's Rosenbrock method for stiff ordinary differential equations, for diffrax.

    Each step takes one Jacobian and one factorisation, and has no inner iteration.

    >>> term = diffrax.ODETerm(lambda t, y, args: -y)
    >>> control = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    >>> out = diffrax.diffeqsolve(term, jm.Rodas5P(), 0, 1, None, 1.0, stepsize_controller=control)
    >>> print(f"{out.ys[0]:.6f}")
    0.367879
    """

    term_structure: ClassVar = diffrax.ODETerm
    interpolation_cls: ClassVar[Callable[..., _Interpolation]] = _Interpolation  # pyright: ignore[reportIncompatibleVariableOverride]

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> None:
        return None

    def func(self, terms: Any, t0: Any, y0: Any, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: None, made_jump: Any
    ) -> tuple[Any, Any, dict[str, Any], None, diffrax.RESULTS]:
        y, unravel = ravel_pytree(y0)
        # diffrax integrates backwards by a control whose sign is negative.
        direction = terms.contr(0.0, 1.0)

        def field(t: Time, y: State) -> State:
            change = terms.vf_prod(t, unravel(y), args, direction)
            return ravel_pytree(change)[0].astype(y.dtype)

        step, _ = take_step(SingleSystem(field), jnp.asarray(t0), y, jnp.asarray(t1 - t0, y.dtype))
        dense = {"y0": y0, "y1": step.end, "stages": step.stages}
        return unravel(step.end), unravel(step.error), dense, None, diffrax.RESULTS.successful
