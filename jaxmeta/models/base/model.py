"""What every model has: checked parameters that can be replaced, and a vector field."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import MethodType
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxmeta import display
from jaxmeta.models.base.forcing import Forcing, as_forcing
from jaxmeta.numerics import checks
from jaxmeta.numerics.checks import Domain

_DOMAINS = {
    "real": checks.REAL,
    "nonnegative": checks.NONNEGATIVE,
    "positive": checks.POSITIVE,
    "fraction": checks.FRACTION,
}
_ANY = Domain("anything", lambda x: np.ones_like(x, bool))

Parameter = Any
"""A number, list or array as it is given, and a float array once it is in a model."""
Axes = tuple[tuple[str, Sequence[Any] | None], ...]
Requirement = tuple[str, ArrayLike, str | tuple[str, Callable[[Any], Any]]]
"""A name, a value, and the domain of its entries: a word of `parameter`, or (description, test)."""
T = TypeVar("T")


def parameter(
    default: Any = dataclasses.MISSING,
    domain: str = "nonnegative",
    shapes: Sequence[str] = ("", "patch"),
) -> Any:
    """Declare a checked parameter: by default a scalar, or one value per patch.

    `domain` is "nonnegative", "positive", "fraction" or "real". Each of the `shapes` names its
    axes, as "species patch" does; the model's `sizes` gives their lengths.
    """
    checks.require_known("domain", domain, _DOMAINS)
    axes = tuple(tuple(shape.split()) for shape in shapes)
    return eqx.field(default=default, metadata={"domain": _DOMAINS[domain], "axes": axes})


def is_numeric(value: Any) -> bool:
    """Whether `value` is a number, an array or a list of numbers, and not a switch or a module."""
    if type(value) in (list, tuple):
        return bool(value) and all(map(is_numeric, value))
    dtype = getattr(value, "dtype", None)
    if dtype is not None:
        return jnp.issubdtype(dtype, jnp.floating) or jnp.issubdtype(dtype, jnp.integer)
    return isinstance(value, int | float | range) and not isinstance(value, bool)


def with_float_arrays(name: str, value: Any) -> Any:
    """`value` with its numbers as float arrays, also within dictionaries and named tuples."""

    def convert(x: Any) -> Any:
        if is_numeric(x):
            return checks.as_floats(name, x, checks.NUMBER)
        return _own_copies(x)

    return jax.tree.map(
        convert, value, is_leaf=lambda x: is_numeric(x) or isinstance(x, eqx.Module)
    )


def _own_copies(tree: T) -> T:
    """With a copy of each NumPy array, such as a mask or a module's table."""

    def copy(x: Any) -> Any:
        return x.copy() if isinstance(x, np.ndarray) else x

    shared = any(isinstance(x, np.ndarray) for x in jax.tree.leaves(tree))
    return jax.tree.map(copy, tree) if shared else tree


@functools.lru_cache(maxsize=1024)
def declaration(kind: type, name: str) -> Mapping[str, Any]:
    """What `parameter` said of a field, in this class or in one that it overrides."""
    fields = (getattr(base, "__dataclass_fields__", {}).get(name) for base in kind.__mro__)
    return next((field.metadata for field in fields if field and field.metadata), {})


def like(old: Any, new: Any) -> Any:
    """A new value for a parameter. A function in the place of a number is a function of time."""
    was_number = eqx.is_array(old) or isinstance(old, Forcing)
    return Forcing(new) if was_number and callable(new) and not isinstance(new, Forcing) else new


def _declared_floats(name: str, value: Any, domain: Domain) -> Array:
    try:
        return checks.as_floats(name, value, domain)
    except ValueError as error:
        # This domain is the default, so the model's author may not have meant it.
        if domain is checks.NONNEGATIVE and np.any(
            np.array(checks.as_floats(name, value, _ANY)) < 0
        ):
            raise ValueError(
                f"{error} A parameter may be negative only if its model declares it so, with "
                'jm.parameter(domain="real").'
            ) from None
        raise


def _is_forcing(value: Any, field: dataclasses.Field[Any], domain: Domain | None) -> bool:
    number = domain or field.type in (float, "float", jax.Array) or is_numeric(field.default)
    return isinstance(value, Forcing) or bool(number and callable(value))


@functools.lru_cache(maxsize=256)
def _arguments_of(function: Callable[..., None]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


class Parameterised(eqx.Module):
    """An immutable set of checked parameters."""

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        accepted = _arguments_of(cls.__init__)
        if not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
            for name in kwargs:
                if name not in accepted and is_numeric(getattr(cls, name, None)):
                    raise TypeError(
                        f"To make {name} a parameter of {cls.__name__}, annotate it: "
                        f"{name}: float = {getattr(cls, name)}."
                    )
                checks.require_known(f"parameter of {cls.__name__}", name, list(accepted)[1:])
        return super().__new__(cls)

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        inherited = getattr(cls, "__dataclass_fields__", {})
        for name, value in vars(cls).items():
            if name in inherited and name not in inspect.get_annotations(cls) and is_numeric(value):
                raise TypeError(
                    f"To change the default of {name}, annotate it: {name}: float = {value}."
                )

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # equinox makes a pytree of each method that is looked up, which is half the cost of
            # `replace`. Only a public one can be handed to a transformation.
            value = object.__getattribute__(self, name)
            public_method = type(value) is MethodType and not name.startswith("_")
            return super().__getattribute__(name) if public_method else value

    def __check_init__(self) -> None:
        self._settle({field.name: getattr(self, field.name) for field in dataclasses.fields(self)})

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
        changes = {name: like(getattr(self, name), value) for name, value in changes.items()}
        changes |= self._rederived(changes)
        model = object.__new__(type(self))
        for name, field in fields.items():
            convert = field.metadata.get("converter") or (lambda value: value)
            value = convert(changes[name]) if name in changes else getattr(self, name)
            object.__setattr__(model, name, value)
        model._settle({name: getattr(model, name) for name in changes})
        for cls in type(self).__mro__:
            if cls is not Parameterised and "__check_init__" in vars(cls):
                vars(cls)["__check_init__"](model)
        return model

    def requirements(self) -> Iterator[Requirement]:
        """Conditions on quantities derived from the parameters, as (name, value, domain).

        A domain is one of `parameter`'s words, or a pair such as ("above 1", lambda x: x > 1).
        """
        return iter(())

    def _settle(self, changed: dict[str, Any]) -> None:
        """Turn new values into float arrays, and raise for any that is not allowed."""
        self._convert(changed)
        # Traced values can break no requirement now. `has_valid_parameters` tests them later.
        self._check(values=not all(map(checks.is_traced, changed.values())))

    def _convert(self, changed: dict[str, Any]) -> None:
        fields = self.__dataclass_fields__
        for name, given in changed.items():
            if not fields[name].metadata.get("static"):
                value = self._converted(fields[name], self._aligned(name, given))
                object.__setattr__(self, name, value)

    def _converted(self, field: dataclasses.Field[Any], value: Any) -> Any:
        domain = declaration(type(self), field.name).get("domain")
        if domain and not (value is None and field.default is None):
            return _declared_floats(field.name, value, domain)
        if field.type in (int, "int") and isinstance(value, int):
            return value
        return with_float_arrays(field.name, value)

    def _check(self, values: bool) -> None:
        self._check_structure()
        if values:
            _enforce_requirements(self)

    def _aligned(self, name: str, value: Any) -> Any:
        """A labelled value, put in the order that the model uses."""
        return value

    def _rederived(self, changes: dict[str, Any]) -> dict[str, Any]:
        """The arrays that a subclass's own constructor computes from the parameters, if any."""
        names = [field.name for field in dataclasses.fields(self)]
        arguments = list(_arguments_of(type(self).__init__))[1:]
        derives = hasattr(self, "__post_init__") or set(arguments) < set(names)
        if not (derives and set(arguments) <= set(names)):
            return {}
        values = {name: getattr(self, name) for name in names} | changes
        fresh = type(self)(**{name: values[name] for name in arguments})
        return {name: x for name, x in fresh.parameters.items() if name not in changes}

    def _check_structure(self) -> None:
        """Raise for parts that do not fit together, whatever their values."""

    def _shown(self) -> dict[str, Any]:
        """What a summary lists."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return {name: x for name, x in values.items() if x is not None}

    def __repr__(self) -> str:
        arguments = [f"{name}={_brief(x)}" for name, x in self._shown().items()]
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _repr_html_(self) -> str:
        rows = [(name, _brief(x)) for name, x in self._shown().items()]
        for axis, labels in state_axes(self)[:1]:
            rows += [(f"{axis}s", ", ".join(map(str, labels)))] if labels else []
        return display.table(type(self).__name__, rows)


class Model(Parameterised):
    """An immutable dynamical system: differential equations, unless it is `Discrete`."""

    nonnegative: ClassVar[bool] = False
    """Whether the states are densities, which are never negative and may be absent."""

    @abc.abstractmethod
    def vector_field(self, t: Any, y: Float[Array, "*state"]) -> Float[Array, "*state"]:
        """The rate of change of `y` at time `t`."""

    @abc.abstractmethod
    def initial_state(self) -> Float[Array, "*state"]:
        """Where a simulation starts by default."""

    def equilibrium_guess(self) -> Float[Array, "*state"]:
        """Where the search for an equilibrium starts. It also fixes any conserved totals."""
        return self.initial_state()

    @property
    def forcings(self) -> dict[str, Forcing]:
        """The parameters that are functions of time, by name."""
        return {name: x for name, x in vars(self).items() if isinstance(x, Forcing)}

    def at_time(self, t: Any) -> Self:
        """The model with each of its `forcings` held at the value that it has at time `t`."""
        values = {name: forcing(t) for name, forcing in self.forcings.items()}
        return self.replace(**values) if values else self

    def _converted(self, field: dataclasses.Field[Any], value: Any) -> Any:
        domain = declaration(type(self), field.name).get("domain")
        if _is_forcing(value, field, domain):
            return as_forcing(field.name, value, domain or checks.NUMBER)
        return super()._converted(field, value)

    def _check(self, values: bool) -> None:
        if not self.forcings:
            return super()._check(values)

        def check_at(t: Array) -> None:
            with jax.ensure_compile_time_eval():
                _enforce_requirements(self.at_time(t))

        jax.eval_shape(check_at, jax.ShapeDtypeStruct((), jnp.result_type(float)))


@functools.singledispatch
def state_axes(model: Parameterised) -> Axes:
    """The name of each axis of the state, with its labels if it has any.

    Each kind of model registers its own.
    """
    return ()


@functools.singledispatch
def has_valid_parameters(model: Parameterised) -> Bool[Array, ""]:
    """Whether every parameter is allowed: the check that a traced model could not raise for.

    What is concrete is tested on NumPy, so a concrete model gives a NumPy boolean. A model that
    wraps another registers its own.
    """
    if isinstance(model, Model) and model.forcings:
        return has_valid_parameters(model.at_time(0.0))
    tests = [(value, domain) for _, value, domain in _evaluated_requirements(model)]
    for field in dataclasses.fields(model):
        domain = declaration(type(model), field.name).get("domain", checks.NUMBER)
        leaves = jax.tree.leaves(getattr(model, field.name))
        tests += [(leaf, domain) for leaf in leaves if eqx.is_inexact_array(leaf)]
    return checks.all_within(tests)


def _enforce_requirements(model: Parameterised) -> None:
    for name, value, domain in _evaluated_requirements(model):
        checks.require(name, value, domain)


def _evaluated_requirements(model: Parameterised) -> list[tuple[str, ArrayLike, Domain]]:
    """The model's requirements, by NumPy where possible: JAX would compile each operation."""

    def on_host(x: Any) -> Any:
        return np.asarray(x) if eqx.is_inexact_array(x) and not checks.is_traced(x) else x

    try:
        with np.errstate(all="ignore"):
            found = list(jax.tree.map(on_host, model).requirements())
    except Exception:
        # The model's code needs JAX's arrays, as `.at` does. A true error is raised again here.
        found = list(model.requirements())
    return [(name, value, _as_domain(domain)) for name, value, domain in found]


def _as_domain(domain: str | tuple[str, Callable[[Any], Any]]) -> Domain:
    if isinstance(domain, str):
        checks.require_known("domain", domain, _DOMAINS)
        return _DOMAINS[domain]
    return Domain(*domain)


def _brief(value: Any) -> str:
    """A parameter as it would be typed, with a long array cut short."""
    if not eqx.is_array(value) or checks.is_traced(value):
        return getattr(value, "__name__", None) or repr(value)
    formatter: Any = {"float_kind": "{:g}".format}
    return np.array2string(np.asarray(value), separator=", ", threshold=8, formatter=formatter)
