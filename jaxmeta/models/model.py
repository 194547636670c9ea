"""What every model has: checked parameters that can be replaced, and a vector field."""

import abc
import dataclasses
import inspect
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.numerics import checks
from jaxmeta.numerics.checks import Domain

_DOMAINS = {
    "real": checks.REAL,
    "nonnegative": checks.NONNEGATIVE,
    "positive": checks.POSITIVE,
    "fraction": checks.FRACTION,
}

Axes = tuple[tuple[str, Sequence[Any] | None], ...]
Requirement = tuple[str, Any, Domain]


def parameter(default: Any = dataclasses.MISSING, domain: str = "nonnegative") -> Any:
    """Declare a checked parameter: a scalar, or one value per patch.

    `domain` is "nonnegative", "positive", "fraction" or "real".
    """
    checks.require_known("domain", domain, _DOMAINS)
    return eqx.field(default=default, metadata={"domain": _DOMAINS[domain]})


def is_numeric(value: Any) -> bool:
    """Whether `value` is a number, an array or a list of numbers, and not a switch or a module."""
    if isinstance(value, list | tuple):
        return bool(value) and all(map(is_numeric, value))
    dtype = getattr(value, "dtype", None)
    if dtype is not None:
        return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
    return isinstance(value, int | float | range) and not isinstance(value, bool)


class Model(eqx.Module):
    """An immutable system of ordinary differential equations."""

    nonnegative: ClassVar[bool] = False
    """Whether the states are densities, which are never negative and may be absent."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        accepted = inspect.signature(cls.__init__).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
            for name in kwargs:
                checks.require_known(f"parameter of {cls.__name__}", name, list(accepted)[1:])
        return super().__new__(cls)

    def __check_init__(self) -> None:
        self._settle({field.name: getattr(self, field.name) for field in dataclasses.fields(self)})

    @abc.abstractmethod
    def vector_field(self, t: Any, y: Float[Array, "*state"]) -> Float[Array, "*state"]:
        """The rate of change of `y` at time `t`."""

    @abc.abstractmethod
    def initial_state(self) -> Float[Array, "*state"]:
        """Where a simulation starts by default."""

    @abc.abstractmethod
    def state_axes(self) -> Axes:
        """The name of each axis of the state, with its labels if it has any."""

    def equilibrium_guess(self) -> Float[Array, "*state"]:
        """Where the search for an equilibrium starts. It also fixes any conserved totals."""
        return self.initial_state()

    def stiffness(self, y: Float[Array, "*state"]) -> Float[Array, ""]:
        """By what factor terms that cancel at equilibrium outweigh the rest, if that is known."""
        return jnp.zeros(())

    @property
    def parameters(self) -> dict[str, Array]:
        """The numerical parameters, by name."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: value for name, value in values.items() if eqx.is_array(value)}

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed, checked as a new model is."""
        fields = {field.name: field for field in dataclasses.fields(self)}
        for name in changes:
            checks.require_known(f"parameter of {type(self).__name__}", name, fields)
        model = object.__new__(type(self))
        for name, field in fields.items():
            convert = field.metadata.get("converter") or (lambda value: value)
            value = convert(changes[name]) if name in changes else getattr(self, name)
            object.__setattr__(model, name, value)
        model._settle({name: getattr(model, name) for name in changes})
        for cls in type(self).__mro__:
            if cls is not Model and "__check_init__" in vars(cls):
                vars(cls)["__check_init__"](model)
        return model

    def requirements(self) -> Iterator[Requirement]:
        """Conditions on quantities derived from the parameters, as (name, value, domain)."""
        return iter(())

    def is_valid(self) -> Bool[Array, ""]:
        """Whether every parameter is allowed: the check that a traced model could not raise for."""
        valid = jnp.array(True)
        for field in dataclasses.fields(self):
            domain = field.metadata.get("domain", checks.NUMBER)
            for leaf in jax.tree.leaves(
                eqx.filter(getattr(self, field.name), eqx.is_inexact_array)
            ):
                valid &= jnp.all(domain.contains(leaf))
        for _, value, domain in self.requirements():
            valid &= jnp.all(domain.contains(value))
        return valid

    def _settle(self, changed: dict[str, Any]) -> None:
        """Turn new values into float arrays, and raise for any that is not allowed."""
        for field in dataclasses.fields(self):
            value, domain = changed.get(field.name), field.metadata.get("domain")
            if field.name not in changed or field.metadata.get("static"):
                continue
            if is_numeric(value) or (domain and not (value is None and field.default is None)):
                value = checks.as_floats(field.name, value, domain or checks.NUMBER)
                object.__setattr__(self, field.name, value)
        self._check_structure()
        for requirement in self.requirements():
            checks.require(*requirement)

    def _check_structure(self) -> None:
        """Raise for parts that do not fit together, whatever their values."""

    def __repr__(self) -> str:
        shown = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return describe(type(self).__name__, shown)


def describe(title: str, values: dict[str, Any]) -> str:
    """A constructor call that shows the values of short arrays."""

    def show(value: Any) -> str:
        if not eqx.is_array(value) or checks.is_traced(value):
            return getattr(value, "__name__", None) or repr(value)
        formatter: Any = {"float_kind": "{:g}".format}
        return np.array2string(np.asarray(value), separator=", ", threshold=8, formatter=formatter)

    return f"{title}({', '.join(f'{name}={show(value)}' for name, value in values.items())})"
