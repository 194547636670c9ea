"""DOP853: Dormand and Prince's explicit method of order 8, with dense output of order 7.

The method is that of Hairer, Norsett & Wanner (1993), section II.10, and SciPy supplies its
coefficients. As in `rosenbrock`, a state has shape (n, *lanes).
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.numerics.ode.rosenbrock import FEW, Stages, State, System, Time, combine, with_stage

# How far along the negative axis the method is stable, in units of 1 / step.
STABLE_REACH = 6.1
_STAGES = 13


class _Tableau(NamedTuple):
    """Twelve stages, one at the step's end, and three for the dense output."""

    nodes: Float[np.ndarray, " 16"]
    weights: Float[np.ndarray, "16 16"]
    errors: Float[np.ndarray, "2 13"]
    dense: Float[np.ndarray, "4 16"]


@functools.cache
def _tableau() -> _Tableau:
    from scipy.integrate import DOP853

    method: Any = DOP853
    weights = np.zeros((16, 16))
    weights[:12, :12], weights[12, :12], weights[13:] = method.A, method.B, method.A_EXTRA
    nodes = np.r_[method.C, 1, method.C_EXTRA]
    return _Tableau(nodes, weights, np.stack([method.E5, method.E3]), method.D)


class Step(NamedTuple):
    """One step's ends, and its stages, each multiplied by the step's length."""

    start: State
    end: State
    stages: Stages

    @property
    def errors(self) -> tuple[State, State]:
        """The estimates of orders 5 and 3."""
        fifth, third = (combine(row, self.stages) for row in _tableau().errors)
        return fifth, third

    @property
    def contrast(self) -> tuple[State, State]:
        """The difference of two stages at one time, and that of their arguments."""
        rows = _tableau().weights[11:13, :_STAGES]
        return self.stages[12] - self.stages[11], combine(rows[1] - rows[0], self.stages)


def take_step(system: System, t: Time, y: State, h: Time) -> Step:
    """Step from `t` to `t + h`."""
    # Written out, the stages run twice as fast as in a loop, which compiles faster.
    none = (
        [] if y.ndim > 1 and (y.shape[1] > 1 or len(y) > FEW) else jnp.zeros((0, *y.shape), y.dtype)
    )
    stages = _extended(system, t, y, h, none, _STAGES)
    return Step(y, y + combine(_tableau().weights[12, :_STAGES], stages), stages)


def bulge(system: System, t: Time, h: Time, step: Step) -> Sequence[State]:
    """The coefficients of the dense output, for `rosenbrock.interpolated`."""
    stages = _extended(system, t, step.start, h, step.stages, 16)
    change = combine(_tableau().weights[12], stages)
    ends = stages[0] - change, 2 * change - stages[0] - stages[12]
    return [*ends, *(combine(row, stages) for row in _tableau().dense)]


def _extended(system: System, t: Time, y: State, h: Time, stages: Stages, count: int) -> Stages:
    """The first `count` stages, given some of them."""
    new, table = slice(len(stages), count), _tableau()

    def stage(stages: Stages, node: Any, weights: Any) -> State:
        argument = system.fence(y + combine(weights, stages)) if len(stages) else y
        return system.fence(h * system.field(t + node * h, argument))

    if isinstance(stages, list):
        for node, weights in zip(table.nodes[new], table.weights[new], strict=True):
            stages = [*stages, stage(stages, float(node), weights)]
        return stages

    def add_stage(stages: Array, row: tuple[Array, ...]) -> tuple[Array, None]:
        return with_stage(stages, row[0], stage(stages, *row[1:])), None

    rows = (jnp.asarray(x, y.dtype) for x in (table.nodes[new], table.weights[new, :count]))
    stages = jnp.concatenate([stages, jnp.zeros((count - len(stages), *y.shape), y.dtype)])
    return jax.lax.scan(add_stage, stages, (jnp.arange(count)[new], *rows))[0]
