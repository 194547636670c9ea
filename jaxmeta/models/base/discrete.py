"""Models whose time goes in whole steps."""

import abc
import functools
from typing import Any

from jaxtyping import Array, Float

from jaxmeta.models.base.model import Model
from jaxmeta.models.base.ode import FromFunction, evaluated
from jaxmeta.numerics import sampling

State = Float[Array, "*state"]


class Discrete(Model):
    """y(t + 1) = next_state(t, y)."""

    @abc.abstractmethod
    def next_state(self, t: Any, y: State) -> State:
        """The state at time t + 1, from `y` at time `t`."""

    def vector_field(self, t: Any, y: State) -> State:
        """The change of `y` over the step that begins at time `t`."""
        return self.next_state(t, y) - y

    def next_counts(self, key: Array, t: Any, y: State, weather: State) -> State:
        """A random `next_state` in whole individuals, whose births `weather` has multiplied.

        By default none outlives a step, and each count is an independent Poisson draw.
        """
        return sampling.poisson(key, weather * self.next_state(t, y))


class Map(FromFunction, Discrete):  # pyright: ignore[reportIncompatibleVariableOverride]
    """y(t + 1) = f(t, y, p), where each further keyword is an attribute of `p`.

    `y` has the shape of `y0`, and may be negative. With `nonnegative=True` the states are
    densities, as those of a `DiscreteMetacommunity` are.

    >>> logistic = jm.Map(lambda t, y, p: p.r * y * (1 - y), [0.5], r=2.5)
    >>> onset = jm.threshold(logistic, "r", (2, 4))
    >>> print(f"{onset.kind} at r = {onset.value:.6f}")
    period_doubling at r = 3.000000
    """

    def next_state(self, t: Any, y: State) -> State:
        return evaluated(self, t, y)


@functools.singledispatch
def is_discrete(model: object) -> bool:
    """Whether the model is a map. One that wraps another registers its own."""
    return isinstance(model, Discrete)


def right_side(model: Any, t: Any, y: State) -> State:
    """What the model's equations give: the next state of a map, or else the rate of change."""
    return model.next_state(t, y) if is_discrete(model) else model.vector_field(t, y)
