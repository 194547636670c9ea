"""Rodas5P: a stiffly accurate Rosenbrock method of order 5, with dense output of order 4.

The coefficients are those of G. Steinebach (2023), BIT Numerical Mathematics 63:27. With
W = I - h gamma J, the stages solve

    W k_i = gamma (h f(t + c_i h, y + sum_j a_ij k_j) + h^2 d_i df/dt + sum_j C_ij k_j).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from jaxmeta.numerics.ode import stage_matrix
from jaxmeta.numerics.ode.colouring import Colouring
from jaxmeta.numerics.ode.stage_matrix import Solve
from jaxmeta.numerics.ode.stages import Curve, Stages, combine, padded, row, with_stage
from jaxmeta.numerics.ode.system import SingleSystem, State, System, Time

__all__ = ["SingleSystem", "Step", "largest_error", "take_step"]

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
_STAGES = len(_NODES)
_WEIGHTS = padded([*_A, *((*_A[-1], *[1] * ones) for ones in (1, 2, 3))], _STAGES)
_COUPLINGS = _GAMMA * padded(_C, _STAGES)


class Step(NamedTuple):
    """One step's ends and stages, from which any point within it follows.

    `euler` is the change by an explicit Euler step, and the first stage that by an implicit one.
    """

    start: State
    end: State
    stages: Stages
    euler: State

    @property
    def error(self) -> State:
        return self.stages[-1]

    @property
    def curve(self) -> Curve:
        a, b, c = np.array(_DENSE)
        return Curve(self.start, self.end, [combine(x, self.stages) for x in (a, b + c, -c)])

    def at(self, fraction: Time) -> State:
        """The dense output, at this fraction of the step."""
        return self.curve.at(fraction)


def take_step(
    system: System, t: Time, y: State, h: Time, colouring: Colouring | None = None
) -> tuple[Step, Solve]:
    """Step from `t` to `t + h`. Also returns the map from b to W^-1 b."""
    h_gamma = h * _GAMMA
    first = h_gamma * system.field(t, y)
    solve = stage_matrix.solver(system, t, y, h_gamma, jnp.abs(y) + jnp.abs(first), colouring)
    drift = system.time_derivative(t, y)

    def stage(right: State, d: ArrayLike) -> State:
        if drift is not None:
            right += d * h * h_gamma * drift
        return system.fence(solve(system.fence(right)))

    if system.unrolled:
        stages = [stage(first, _D[0])]
        argument = y
        for i in range(1, _STAGES):
            argument = y + combine(_A[i], stages) if i < len(_A) else argument + stages[-1]
            argument = system.fence(argument)
            change = h_gamma * system.field(t + _NODES[i] * h, argument)
            stages.append(stage(change + combine(_COUPLINGS[i], stages), _D[i]))
        return Step(y, argument + stages[-1], stages, first), solve

    def add_stage(i: Int[Array, ""], stages: Array) -> Array:
        argument = y + combine(row(_WEIGHTS, i, y), stages)
        change = h_gamma * system.field(t + row(np.array(_NODES), i, y) * h, argument)
        right = change + combine(row(_COUPLINGS, i, y), stages)
        return with_stage(stages, i, stage(right, row(np.array(_D), i, y)))

    stacked = jax.lax.fori_loop(0, _STAGES, add_stage, jnp.zeros((_STAGES, *y.shape), y.dtype))
    return Step(y, y + combine(_WEIGHTS[-1], stacked), stacked, first), solve


def largest_error(system: System, t: Time, h: Time, step: Step, solve: Solve) -> State:
    """The error at the step's end, or that of its dense output, estimated from the defect midway.

    A stiff variable that follows a smooth forcing is right at the end of a step of any length, so
    the step's own error estimate says nothing about the points in between.
    """
    half = jnp.full_like(h, 0.5)
    middle, slope = jax.jvp(step.curve.at, (half,), (jnp.ones_like(half),))
    defect = slope - h * system.field(t + h / 2, system.fence(middle))
    inner = solve(system.fence(_GAMMA * defect))
    return jnp.where(jnp.abs(inner) <= jnp.abs(step.error), step.error, inner)
