"""Local biology, repeated in every patch of a landscape and coupled by dispersal."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.landscape import Landscape, labels
from jaxmeta.landscape.landscape import require_landscape
from jaxmeta.landscape.movement import RULES
from jaxmeta.models.base import dispersal
from jaxmeta.models.base.compartments import by_compartment
from jaxmeta.models.base.forcing import Forcing, with_columns
from jaxmeta.models.base.functions import call, held
from jaxmeta.models.base.model import Axes, Model, Parameter, Requirement, parameter
from jaxmeta.numerics import checks
from jaxmeta.numerics.patterns import irregular

Densities = Float[Array, "compartment patch"]


_BY_COMPARTMENT = ("dispersal_loss", "responsiveness")


def _optional(domain: str) -> Any:
    declared = parameter(None, domain, ["", "compartment", "compartment patch"])
    return eqx.field(default=None, kw_only=True, metadata=declared.metadata)


class Metacommunity(Model):
    """The base class of spatial models: dy/dt = reaction(t, y) + movement.

    A subclass declares its parameters as fields and its `compartments` by name, and defines
    `reaction` and `dispersal`. It may set `movement` to a default rule other than "diffusion".

    Any such model takes `landscapes`, a landscape of their own for some compartments, and
    `dispersal_loss`, the fraction of emigrants that never arrive. `responds_to` gives a cue for
    some compartments, which multiplies their rates by exp(`responsiveness` cue): "density", another
    compartment, or "fitness" for minus the per-capita growth. A function of `y` is the factor.

    >>> class Logistic(jm.Metacommunity):
    ...     r: float = 1.0
    ...     K: float = 10.0
    ...     d: float = 0.1
    ...     compartments = ("N",)
    ...
    ...     def reaction(self, t, y):
    ...         return self.r * y * (1 - y / self.K)
    ...
    ...     def dispersal(self):
    ...         return [self.d]
    >>> print(jm.equilibrium(Logistic(jm.Landscape.chain(2), K=[5, 10])).y.round(3))
    [[5.388 9.563]]
    """

    landscape: Landscape
    movement: str | None = eqx.field(default=None, static=True, kw_only=True)
    landscapes: dict[str, Landscape] | None = eqx.field(default=None, kw_only=True)
    dispersal_loss: Parameter = _optional("fraction")
    responds_to: dict[str, Any] | None = eqx.field(default=None, kw_only=True, converter=held)
    responsiveness: Parameter = _optional("real")

    if TYPE_CHECKING:
        compartments: ClassVar[Sequence[str]]
    else:
        compartments: eqx.AbstractVar[Sequence[str]]
    nonnegative: ClassVar[bool] = True

    @abc.abstractmethod
    def reaction(self, t: Any, y: Densities) -> Densities | Sequence[Array]:
        """The local rates of change: an array shaped like `y`, or one row per compartment."""

    @abc.abstractmethod
    def dispersal(self) -> Any:
        """The dispersal rate of each compartment: a scalar, or one value per patch left.

        Written as `dispersal(self, t, y)`, the rates may depend on the time and the state.
        """

    def vector_field(self, t: Any, y: Densities) -> Densities:
        y = jnp.asarray(y, dtype=float)
        if y.shape != self._shape:
            raise ValueError(
                f"y must have shape (compartment, patch) = {self._shape}, but got shape {y.shape}."
            )
        now = self.at_time(t)
        return dispersal.local_change(now, t, y) + dispersal.movement(now, t, y)

    def initial_state(self) -> Densities:
        """Densities near 1, slightly uneven so that they can reveal a spatial instability."""
        compartments, patches = self._shape
        return jnp.asarray(1 + irregular(compartments * patches).reshape(self._shape) / 20, float)

    def _state_axes(self) -> Axes:
        return ("compartment", tuple(self.compartments)), ("patch", self.landscape.labels)

    def _stiffness(self, y: Densities) -> Float[Array, ""]:
        """The fastest movement, relative to the fastest local change."""
        uneven = y * irregular(y.size).reshape(y.shape).astype(y.dtype)
        t = jnp.zeros(())
        local = jax.jvp(lambda y: dispersal.local_change(self, t, y), (y,), (y + uneven,))[1] / y
        moving = jax.jvp(lambda y: dispersal.movement(self, t, y), (y,), (uneven,))[1] / y
        fastest = jnp.abs(local).max()
        return jnp.where(fastest > 0, jnp.abs(moving).max() / fastest, 0)

    def sizes(self) -> dict[str, int]:
        """The length of each axis that a declared `parameter` may have."""
        return {"patch": self.landscape.patches}

    def requirements(self) -> Iterator[Requirement]:
        for landscape in (self.landscape, *(self.landscapes or {}).values()):
            yield "Every link weight", landscape.links.weights, checks.NONNEGATIVE
        rows = self._rate_rows(jnp.zeros(()), jnp.ones(self._shape))
        for name, rates in zip(self.compartments, rows, strict=True):
            label = [key for key, value in self.parameters.items() if value is rates]
            yield (
                f"The dispersal rate {label[0] + ' ' if label else ''}of {name}",
                rates,
                checks.NONNEGATIVE,
            )

    @property
    def _shape(self) -> tuple[int, int]:
        return len(self.compartments), self.landscape.patches

    def _rate_rows(self, t: Any, y: Densities) -> list[Any]:
        rates = call(self.dispersal, t, y)
        if isinstance(rates, Mapping):
            for name in rates:
                checks.require_known("compartment in dispersal()", name, self.compartments)
            rates = [rates.get(name, 0.0) for name in self.compartments]
        elif any(rate is None for rate in (rates if isinstance(rates, list | tuple) else [rates])):
            raise TypeError("dispersal() returned None. A compartment that stays put has rate 0.")
        elif not isinstance(rates, list | tuple) and jnp.ndim(rates) <= (
            len(self.compartments) == 1
        ):
            rates = [rates] * len(self.compartments)
        return self._rows("dispersal()", rates)

    def _rates(self, t: Any, y: Densities) -> Densities:
        """`dispersal`, as one array."""
        return self._stack(self._rate_rows(t, y))

    def _reaction(self, t: Any, y: Densities) -> Densities:
        """`reaction`, as one array."""
        try:
            change: Any = self.reaction(t, y)
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
            error.add_note("Write reaction with jax.numpy for numpy or math, and jnp.where for if.")
            raise
        if isinstance(change, Mapping):
            change = [change[name] for name in self.compartments]
        if isinstance(change, list | tuple):
            return self._stack(self._rows("reaction()", change))
        if jnp.shape(change) == y.shape or (len(y) == 1 and jnp.shape(change) == y.shape[1:]):
            return jnp.asarray(change)
        raise ValueError(
            f"reaction() must return shape (compartment, patch) = {y.shape}, "
            f"but returned shape {jnp.shape(change)}."
        )

    def _rows(self, source: str, rows: Any) -> list[Any]:
        compartments, patches = self._shape
        shapes = [jnp.shape(jnp.asarray(row)) for row in rows]
        if len(shapes) != compartments or set(shapes) - {(), (1,), (patches,)}:
            raise ValueError(
                f"{source} must return, for each of the compartments {tuple(self.compartments)}, a "
                f"scalar or shape ({patches},), but returned shapes {shapes}.{self._misfits()}"
            )
        return list(rows)

    def _stack(self, rows: list[Any]) -> Densities:
        return jnp.stack(
            [jnp.broadcast_to(jnp.asarray(row, float), self._shape[1:]) for row in rows]
        )

    def _misfits(self) -> str:
        """A sentence on the parameters that are neither scalars nor one value per patch."""
        usual = (), (self.landscape.patches,)
        declared = [
            field.name
            for field in dataclasses.fields(self)
            if "axes" in self._declaration(field.name)
        ]
        odd = [
            f"{k} has shape {v.shape}"
            for k, v in self.parameters.items()
            if v.shape not in usual and k not in declared
        ]
        return f" There are {usual[1][0]} patches, but {' and '.join(odd)}." if odd else ""

    def _aligned(self, name: str, value: Any) -> Any:
        patches, shapes = self.landscape.labels, self._declaration(name).get("axes", ())
        if isinstance(value, Forcing):
            return with_columns(value, lambda x: labels.by_patch_name(name, x, patches, -1))
        if name == "landscapes" and value is not None:
            return dispersal.in_patch_order(value, self.landscape)
        if name in _BY_COMPARTMENT and not (value is None or callable(value)):
            return by_compartment(name, value, self._state_axes())
        if name == "responds_to":
            return value
        if shapes and len(own := labels.labels_of(value)) == 1:
            if ("patch",) in shapes:
                return labels.along(name, value, [("patch", patches)])
            if labels.are_names(own[0]) and {*(own[0] or ())} == {*self.landscape.names}:
                raise ValueError(
                    f"{name} is labelled by patch, but a vector {name} does not run over the "
                    "patches. Give it a row of patches for each species."
                )
            return value
        last = any(len(shape) > 1 and shape[-1] == "patch" for shape in shapes)
        return labels.wherever_named(name, value, patches, last=last)

    def _settle(self, changed: dict[str, Any]) -> None:
        require_landscape(self.landscape)
        if isinstance(self.compartments, str):
            raise TypeError(
                f'compartments must be a tuple of names, such as ("{self.compartments}",).'
            )
        if self.movement is None:
            object.__setattr__(self, "movement", type(self).movement or "diffusion")
        checks.require_known("movement rule", self.movement, RULES)
        # These are given by compartment, and the compartments may follow from other parameters.
        later = {name: changed[name] for name in _BY_COMPARTMENT if name in changed}
        self._convert({name: x for name, x in changed.items() if name not in later})
        self._convert(later)
        self._check()

    def _check_structure(self) -> None:
        dispersal.check(self)
        sizes = {"compartment": len(self.compartments), **self.sizes()}
        for field in dataclasses.fields(self):
            shape, axes = (
                getattr(getattr(self, field.name), "shape", ()),
                self._declaration(field.name).get("axes"),
            )
            given = getattr(self, field.name) is not None
            if (
                given
                and axes
                and shape not in [tuple(sizes[axis] for axis in option) for option in axes]
            ):
                options = [
                    f"({', '.join(option)}) = {tuple(sizes[a] for a in option)}" if option else "()"
                    for option in axes
                ]
                raise ValueError(
                    f"{field.name} must have shape {' or '.join(options)}, but got shape {shape}."
                )
        # An undeclared parameter may have any shape that the model's own equations accept.
        if misfits := self._misfits():
            try:
                jax.eval_shape(lambda: self.vector_field(jnp.zeros(()), jnp.ones(self._shape)))
            except (TypeError, ValueError) as error:
                detail = str(error).removesuffix(misfits)
                raise ValueError(
                    f"{type(self).__name__} cannot be evaluated.{misfits} ({detail})"
                ) from error
