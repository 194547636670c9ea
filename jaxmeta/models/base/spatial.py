"""What models on a landscape share, whether their time is continuous or not."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxmeta.landscape import Landscape, labels
from jaxmeta.landscape.landscape import require_landscape
from jaxmeta.landscape.movement import RULES
from jaxmeta.models.base.compartments import by_compartment
from jaxmeta.models.base.forcing import Forcing, with_columns
from jaxmeta.models.base.functions import call, explaining_slips, held
from jaxmeta.models.base.model import (
    Axes,
    Model,
    Parameter,
    Requirement,
    declaration,
    parameter,
    state_axes,
)
from jaxmeta.models.base.patch_order import in_patch_order
from jaxmeta.numerics import checks
from jaxmeta.numerics.patterns import irregular

Densities = Float[Array, "compartment patch"]

_BY_COMPARTMENT = ("dispersal_loss", "responsiveness")
# The axes of a declared parameter whose labels, if it has any, are the compartments' names.
_NAMED_AXES = {"compartment", "species"}


def _optional(domain: str) -> Any:
    declared = parameter(None, domain, ["", "compartment", "compartment patch"])
    return eqx.field(default=None, kw_only=True, metadata=declared.metadata)


class Spatial(Model):
    """Compartments in the patches of a landscape, with the options of their dispersal."""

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

    def dispersal(self) -> Any:
        """The dispersal rate of each compartment: a scalar, or one value per patch left.

        Written as `dispersal(self, t, y)`, the rates may depend on the time and the state. Only
        a model of one patch may leave this out.
        """
        if self.landscape.patches > 1:
            raise TypeError(
                f"{type(self).__name__} has no dispersal(self) to give each compartment's rate of "
                f"leaving a patch. If nothing moves among the {self.landscape.patches} patches, "
                "let it return 0."
            )
        return 0.0

    def initial_state(self) -> Densities:
        """Densities near 1, slightly uneven so that they can reveal a spatial instability."""
        compartments, patches = state_shape(self)
        uneven = irregular(compartments * patches).reshape(compartments, patches)
        return checks.as_floats("initial_state()", 1 + uneven / 20)

    def sizes(self) -> dict[str, int]:
        """The length of each axis that a declared `parameter` may have."""
        return {"patch": self.landscape.patches}

    def requirements(self) -> Iterator[Requirement]:
        for landscape in (self.landscape, *(self.landscapes or {}).values()):
            yield "Every link weight", landscape.links.weights, checks.NONNEGATIVE
        t, y = _time_and_state(tuple(state_shape(self)), jnp.result_type(float))
        symbols = {id(value): f"{name} " for name, value in self.parameters.items()}
        for name, rates in zip(self.compartments, basic_rates(self, t, y), strict=True):
            symbol = symbols.get(id(rates), "")
            yield f"The dispersal rate {symbol}of {name}", rates, checks.NONNEGATIVE

    def _settle(self, changed: dict[str, Any]) -> None:
        require_landscape(self.landscape)
        if isinstance(self.compartments, str):
            raise TypeError(
                f'compartments must be a tuple of names, such as ("{self.compartments}",).'
            )
        if self.movement is None:
            object.__setattr__(self, "movement", type(self).movement or "diffusion")
        checks.require_known("movement rule", self.movement, RULES)

        # The compartments may follow from other parameters, so what needs them comes last.
        def needs_compartments(name: str) -> bool:
            return name in _BY_COMPARTMENT or bool(labels.labels_of(changed[name]))

        super()._settle({name: changed[name] for name in sorted(changed, key=needs_compartments)})

    def _aligned(self, name: str, value: Any) -> Any:
        patches = self.landscape.labels
        if isinstance(value, Forcing):
            return with_columns(value, lambda x: labels.by_patch_name(name, x, patches, -1))
        if name == "landscapes" and value is not None:
            return in_patch_order(value, self.landscape)
        if name in _BY_COMPARTMENT and not (value is None or callable(value)):
            return by_compartment(name, value, state_axes(self))
        if name == "responds_to":
            return value
        shapes = declaration(type(self), name).get("axes", ())
        own = labels.labels_of(value)
        if own and (joined := self._by_species_name(name, value, shapes)) is not None:
            return joined
        if shapes and len(own) == 1:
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

    def _by_species_name(self, name: str, table: Any, shapes: Sequence[Sequence[str]]) -> Any:
        """A table that runs over species alone, in the compartments' order. Otherwise None."""
        axes = range(len(labels.labels_of(table)))
        if not any(len(shape) == len(axes) and set(shape) <= _NAMED_AXES for shape in shapes):
            return None
        try:
            for axis in axes:
                table = labels.by_patch_name(name, table, self.compartments, axis)
        except ValueError as error:
            message = str(error).replace("patches", "species").replace("patch", "species")
            raise ValueError(message) from None
        return table if list(self.compartments) in labels.labels_of(table) else None

    def _check_structure(self) -> None:
        _check_options(self)
        _check_declared_shapes(self)
        # An undeclared parameter may have any shape that the model's own equations accept.
        if misfits := _misfits(self):
            t = jax.ShapeDtypeStruct((), jnp.result_type(float))
            y = jax.ShapeDtypeStruct(state_shape(self), t.dtype)
            try:
                jax.eval_shape(lambda t, y: self.vector_field(t, y), t, y)
            except (TypeError, ValueError) as error:
                detail = str(error).removesuffix(misfits)
                raise ValueError(
                    f"{type(self).__name__} cannot be evaluated.{misfits} ({detail})"
                ) from error


@state_axes.register
def _(model: Spatial) -> Axes:
    return ("compartment", tuple(model.compartments)), ("patch", model.landscape.labels)


@functools.singledispatch
def local_reaction(model: Spatial, t: Any, y: Densities) -> Densities:
    """The change within the patches, as one array. Each kind of model registers its own."""
    raise NotImplementedError(f"{type(model).__name__} has registered no local_reaction.")


def state_shape(model: Spatial) -> tuple[int, int]:
    """The numbers of compartments and of patches."""
    return len(model.compartments), model.landscape.patches


def as_state(model: Spatial, y: ArrayLike) -> Densities:
    """`y` as a float array, if it has the shape of the state."""
    y = jnp.asarray(y, dtype=float)
    if y.shape != state_shape(model):
        raise ValueError(
            f"y must have shape (compartment, patch) = {state_shape(model)}, "
            f"but got shape {y.shape}."
        )
    return y


def basic_rates(model: Spatial, t: Any, y: Densities) -> list[ArrayLike]:
    """The model's `dispersal`, as a number or a row for each compartment."""
    names = model.compartments
    with explaining_slips("dispersal()"):
        rates = call(model.dispersal, t, y)
    listed = isinstance(rates, list | tuple)
    if isinstance(rates, Mapping):
        for name in rates:
            checks.require_known("compartment in dispersal()", name, names)
        rates = [rates.get(name, 0.0) for name in names]
    elif any(rate is None for rate in (rates if listed else [rates])):
        raise TypeError("dispersal() returned None. A compartment that stays put has rate 0.")
    elif not listed and np.ndim(rates) <= (len(names) == 1):
        rates = [rates] * len(names)
    return checked_rows(model, "dispersal()", rates)


def as_densities(model: Spatial, source: str, values: Any) -> Densities:
    """What the user's method `source` has returned, as one array in the shape of the state."""
    shape = state_shape(model)
    if isinstance(values, Mapping):
        values = [values[name] for name in model.compartments]
    if isinstance(values, list | tuple):
        return stacked(checked_rows(model, source, values), model.landscape.patches)
    if np.shape(values) == shape:
        return jnp.asarray(values)
    if (1, *np.shape(values)) == shape:
        return jnp.asarray(values)[None]
    raise ValueError(
        f"{source} must return shape (compartment, patch) = {shape}, "
        f"but returned shape {np.shape(values)}."
    )


def as_start(model: Model, values: Any) -> Float[Array, "*state"]:
    """A start as the model has written it: an array, or a number or a row for each compartment."""
    listed = isinstance(values, list | tuple | Mapping)
    if listed and isinstance(model, Spatial) and len(values) == len(model.compartments):
        values = as_densities(model, "initial_state()", values)
    return jnp.asarray(values, float)


def checked_rows(model: Spatial, source: str, rows: Any) -> list[ArrayLike]:
    """The rows that `source` has returned, if each compartment has one that fits the patches."""
    compartments, patches = state_shape(model)
    rows = [row if eqx.is_array(row) else _as_array(row) for row in rows]
    shapes = [row.shape for row in rows]
    if len(shapes) != compartments or set(shapes) - {(), (1,), (patches,)}:
        raise ValueError(
            f"{source} must return, for each of the compartments {tuple(model.compartments)}, a "
            f"scalar or shape ({patches},), but returned shapes {shapes}.{_misfits(model)}"
        )
    return list(rows)


def _as_array(row: Any) -> Array | np.ndarray:
    return jnp.asarray(row) if checks.is_traced(row) else np.asarray(row)


@functools.partial(jax.jit, static_argnames="patches", inline=True)
def stacked(rows: list[ArrayLike], patches: int) -> Densities:
    """Checked rows as one array. JAX keeps the trace, so a model is quick to trace again."""
    return jnp.stack([jnp.broadcast_to(jnp.asarray(row, float), patches) for row in rows])


def _misfits(model: Spatial) -> str:
    """A sentence on undeclared parameters that are neither scalars nor one value per patch."""
    patches = model.landscape.patches
    odd = [
        f"{name} has shape {value.shape}"
        for name, value in model.parameters.items()
        if value.shape not in ((), (patches,)) and "axes" not in declaration(type(model), name)
    ]
    return f" There are {patches} patches, but {' and '.join(odd)}." if odd else ""


def _check_declared_shapes(model: Spatial) -> None:
    compartments, patches = state_shape(model)
    sizes = {"compartment": compartments, "patch": patches, **model.sizes()}
    for field in dataclasses.fields(model):
        value = getattr(model, field.name)
        options = declaration(type(model), field.name).get("axes")
        if value is None or not options:
            continue
        if unknown := [axis for option in options for axis in option if axis not in sizes]:
            raise ValueError(
                f"{field.name} has an axis {unknown[0]!r} of unknown length. Define sizes(self) "
                f"to return it, as in {{{unknown[0]!r}: 3}}."
            )
        shapes = {option: tuple(sizes[axis] for axis in option) for option in options}
        if (shape := getattr(value, "shape", ())) not in shapes.values():
            allowed = [f"({', '.join(axes)}) = {x}" if axes else "()" for axes, x in shapes.items()]
            raise ValueError(
                f"{field.name} must have shape {' or '.join(allowed)}, but got shape {shape}."
            )


def _check_options(model: Spatial) -> None:
    """Raise for options of dispersal that name what the model does not have."""
    for name in in_patch_order(model.landscapes or {}, model.landscape):
        checks.require_known("compartment in landscapes", name, model.compartments)
    cues = model.responds_to or {}
    if not isinstance(cues, Mapping):
        raise TypeError(
            f'responds_to must give compartments a cue each, as {{"{model.compartments[0]}": '
            f'"density"}} does, but got {cues!r}.'
        )
    for name, cue in cues.items():
        checks.require_known("compartment in responds_to", name, model.compartments)
        if not callable(cue):
            checks.require_known("cue", cue, ["density", "fitness", *model.compartments])
    if model.responsiveness is not None and not cues:
        raise ValueError("responsiveness has no effect unless responds_to names a cue.")


@functools.lru_cache(maxsize=8)
def _time_and_state(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Array, Array]:
    """A time and a state at which to try a model's rates."""
    return checks.owned(0.0, dtype), checks.owned(np.ones(shape), dtype)
