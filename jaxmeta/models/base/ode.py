"""Any system of ordinary differential equations, given as a function."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.models.base.forcing import Forcing
from jaxmeta.models.base.model import Axes, Model, describe, like, state_axes, with_float_arrays
from jaxmeta.numerics import checks


class _Parameters(SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        given = ", ".join(vars(self)) or "none"
        raise AttributeError(f"f reads p.{name}, but the ODE's parameters are: {given}.")


class ODE(Model):
    """dy/dt = f(t, y, p), where each further keyword is an attribute of `p`.

    `y` has the shape of `y0`, and may be negative.

    >>> def brusselator(t, y, p):
    ...     u, v = y
    ...     return [p.A - (p.B + 1) * u + u**2 * v, p.B * u - u**2 * v]
    >>> model = jm.ODE(brusselator, [2, 0.5], A=2, B=1)
    >>> print(f"{jm.threshold(model, 'B', (1, 10)).value:.6f}")
    5.000000
    """

    f: Callable[..., Any]
    y0: Float[Array, "*state"]
    _values: dict[str, Any]

    def __init__(self, f: Callable[..., Any], y0: Any, **parameters: Any) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function f(t, y, p), but got {f!r}.")
        self.f = f
        self.y0 = checks.as_floats("y0", y0)
        self._values = {name: with_float_arrays(name, x) for name, x in parameters.items()}

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_values"][name]
        except KeyError:
            raise AttributeError(f"This ODE has no parameter {name!r}.") from None

    @property
    def parameters(self) -> dict[str, Array]:
        return {name: x for name, x in self._values.items() if eqx.is_array(x)}

    @property
    def forcings(self) -> dict[str, Forcing]:
        return {name: x for name, x in self._values.items() if isinstance(x, Forcing)}

    def replace(self, **changes: Any) -> Self:
        current = {**self._values, "f": self.f, "y0": self.y0}
        for name in changes:
            checks.require_known("parameter of this ODE", name, current)
        return type(self)(**current | {name: like(current[name], x) for name, x in changes.items()})

    def vector_field(self, t: Any, y: Float[Array, "*state"]) -> Float[Array, "*state"]:
        y = jnp.asarray(y, dtype=float)
        try:
            change = jnp.asarray(self.f(t, y, _Parameters(**self.at_time(t)._values)), dtype=float)
        except TypeError as error:
            for name in (name for name, x in self.at_time(t)._values.items() if callable(x)):
                error.add_note(f"If p.{name} is a number that varies, give {name}=jm.Forcing(...).")
            raise
        if change.shape != y.shape and not change.size == y.size == 1:
            raise ValueError(
                f"f must return the shape of y, {y.shape}, but returned shape {change.shape}."
            )
        return change.reshape(y.shape)

    def initial_state(self) -> Float[Array, "*state"]:
        return self.y0

    def __repr__(self) -> str:
        return describe("ODE", {"f": self.f, "y0": self.y0, **self._values})


@state_axes.register
def _(model: ODE) -> Axes:
    names = ["state"] if model.y0.ndim == 1 else [f"state_{i}" for i in range(model.y0.ndim)]
    return tuple((name, None) for name in names)
