"""Any system of ordinary differential equations, given as a function."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.models.base.forcing import Forcing
from jaxmeta.models.base.functions import explaining_slips
from jaxmeta.models.base.model import Axes, Model, like, state_axes, with_float_arrays
from jaxmeta.numerics import checks


class _Parameters(SimpleNamespace):
    def __getattr__(self, name: str) -> Any:
        given = ", ".join(vars(self)) or "none"
        raise AttributeError(
            f"f reads p.{name}, but the model's parameters are: {given}.", name=name
        )


class FromFunction(Model):
    """A model that is given as a function f(t, y, p), whether its time is continuous or not."""

    f: Callable[..., Any]
    y0: Float[Array, "*state"]
    _values: dict[str, Any]
    _densities: bool = eqx.field(default=False, static=True)

    def __init__(self, f: Callable[..., Any], y0: Any, **parameters: Any) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function f(t, y, p), but got {f!r}.")
        self.f = f
        self.y0 = checks.as_floats("y0", y0)
        self._values = {name: with_float_arrays(name, x) for name, x in parameters.items()}
        # The keyword is a parameter like any other if it is no switch, or if `f` reads it.
        switch = self._values.get("nonnegative")
        if isinstance(switch, bool | np.bool_) and not self._reads("nonnegative"):
            self._densities = bool(self._values.pop("nonnegative"))
        if self._densities:
            checks.require("y0", self.y0, checks.NONNEGATIVE)

    def _reads(self, name: str) -> bool:
        def call_without_it(t: Array) -> None:
            values = self._values | {key: forcing(t) for key, forcing in self.forcings.items()}
            del values[name]
            self.f(t, self.y0, _Parameters(**values))

        try:
            jax.eval_shape(call_without_it, jax.ShapeDtypeStruct((), self.y0.dtype))
        except AttributeError as error:
            return error.name == name
        except Exception:
            # Any other mistake in `f` is explained when the model is first used.
            return False
        return False

    @property
    def nonnegative(self) -> bool:  # pyright: ignore[reportIncompatibleVariableOverride]
        """Whether the states are densities."""
        return self._densities

    def __getattr__(self, name: str) -> Any:
        try:
            return vars(self)["_values"][name]
        except KeyError:
            raise AttributeError(f"This {type(self).__name__} has no parameter {name!r}.") from None

    @property
    def parameters(self) -> dict[str, Array]:
        return {name: x for name, x in self._values.items() if eqx.is_array(x)}

    @property
    def forcings(self) -> dict[str, Forcing]:
        return {name: x for name, x in self._values.items() if isinstance(x, Forcing)}

    def replace(self, **changes: Any) -> Self:
        current: dict[str, Any] = {**self._values, "f": self.f, "y0": self.y0}
        for name in changes.keys() - {"nonnegative"}:
            checks.require_known(f"parameter of this {type(self).__name__}", name, current)
        changes = {name: like(current.get(name), x) for name, x in changes.items()}
        own_constructor = type(self).__init__ is not FromFunction.__init__
        if own_constructor or changes.keys() & {"f", "y0", "nonnegative"}:
            options: dict[str, Any] = {"nonnegative": True} if self._densities else {}
            return type(self)(**current | options | changes)
        values = {name: with_float_arrays(name, x) for name, x in changes.items()}
        model = object.__new__(type(self))
        vars(model).update(vars(self), _values=self._values | values)
        return model

    def initial_state(self) -> Float[Array, "*state"]:
        return self.y0

    def _shown(self) -> dict[str, Any]:
        options = {"nonnegative": True} if self._densities else {}
        return {"f": self.f, "y0": self.y0, **self._values, **options}


class ODE(FromFunction):
    """dy/dt = f(t, y, p), where each further keyword is an attribute of `p`.

    `y` has the shape of `y0`, and may be negative. With `nonnegative=True` the states are
    densities, as those of a `Metacommunity` are.

    >>> def brusselator(t, y, p):
    ...     u, v = y
    ...     return [p.A - (p.B + 1) * u + u**2 * v, p.B * u - u**2 * v]
    >>> model = jm.ODE(brusselator, [2, 0.5], A=2, B=1)
    >>> print(f"{jm.threshold(model, 'B', (1, 10)).value:.6f}")
    5.000000
    """

    def vector_field(self, t: Any, y: Float[Array, "*state"]) -> Float[Array, "*state"]:
        return evaluated(self, t, y)


def evaluated(model: FromFunction, t: Any, y: Float[Array, "*state"]) -> Float[Array, "*state"]:
    """f(t, y, p), as an array in the shape of `y`."""
    y = jnp.asarray(y, dtype=float)
    values = arguments(model.at_time(t))
    try:
        with explaining_slips("f"):
            result = model.f(t, y, _Parameters(**values))
        result = jnp.asarray(result, dtype=float)
    except TypeError as error:
        for name in (name for name, x in values.items() if callable(x)):
            error.add_note(f"If p.{name} is a number that varies, give {name}=jm.Forcing(...).")
        raise
    if result.shape != y.shape and not result.size == y.size == 1:
        raise ValueError(
            f"f must return the shape of y, {y.shape}, but returned shape {result.shape}."
        )
    return result.reshape(y.shape)


def arguments(model: FromFunction) -> dict[str, Any]:
    """All that `f` can read from `p`, by name."""
    return vars(model)["_values"]


@state_axes.register
def _(model: FromFunction) -> Axes:
    names = ["state"] if model.y0.ndim == 1 else [f"state_{i}" for i in range(model.y0.ndim)]
    return tuple((name, None) for name in names)
