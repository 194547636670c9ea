"""Which parameters, patches and links does a result depend on most?"""

import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmeta import display
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import Result
from jaxmeta.landscape import Landscape
from jaxmeta.models.base.model import Parameterised, state_axes
from jaxmeta.models.base.spatial import Spatial
from jaxmeta.numerics import checks
from jaxmeta.numerics.kinks import kinked
from jaxmeta.numerics.tolerances import epsilon

if TYPE_CHECKING:
    import pandas
    import xarray

LINKS = "links"


class Sensitivity(Result):
    """A result's `value`, and its `derivative` and `elasticity` by each of the `parameters`.

    Each is a dictionary by name, with the result's axes first. "links" holds the landscape's
    weights and "links of P" those of P's own, each with its (sources, targets) in `links`. An
    elasticity is the relative change of the result per relative change of the parameter.
    """

    value: Float[Array, "*output"]
    parameters: dict[str, Array]
    derivative: dict[str, Array]
    elasticity: dict[str, Array]
    links: dict[str, Int[Array, "2 link"]]
    _layout: tuple[tuple[str, tuple[int, ...], bool], ...] = eqx.field(static=True)
    """Each parameter's name and shape, and whether its last axis is the patches."""

    def _places(self) -> list[tuple[str, str]]:
        """The parameter, and the patch, link or index, of every entry."""
        patches = [str(name) for name in dict(self.axes).get("patch") or ()]
        places = []
        for name, shape, by_patch in self._layout:
            if name in self.links:
                ends = np.asarray(self.links[name])[(0,) * (self.links[name].ndim - 2)]
                places += [
                    (name, f"{patches[a]} → {patches[b]}") for a, b in zip(*ends, strict=True)
                ]
                continue
            for index in np.ndindex(shape):
                words = [*map(str, index[:-1]), patches[index[-1]]] if by_patch else map(str, index)
                places.append((name, ", ".join(words)))
        return places

    def to_xarray(self, batch: Sequence[str] | None = None) -> "xarray.Dataset":
        """With one dimension "entry" for all parameters, labelled by `parameter` and `place`."""
        import xarray

        batch = [f"batch_{i}" for i in range(self.ok.ndim)] if batch is None else list(batch)
        outer = [*batch, *(f"output_{i}" for i in range(self.value.ndim - len(batch)))]

        def joined(arrays: dict[str, Array], dims: list[str]) -> tuple[list[str], np.ndarray]:
            parts = [np.asarray(arrays[name]) for name, *_ in self._layout]
            return [*dims, "entry"], np.concatenate(
                [x.reshape(*x.shape[: len(dims)], -1) for x in parts], -1
            )

        names, places = zip(*self._places(), strict=True)
        variables = {
            "value": (outer, np.asarray(self.value)),
            "parameter_value": joined(self.parameters, batch),
            "derivative": joined(self.derivative, outer),
            "elasticity": joined(self.elasticity, outer),
            "ok": (batch, np.asarray(self.ok)),
            "status": (batch, np.asarray(self.status)),
        }
        return xarray.Dataset(
            variables, {"parameter": ("entry", list(names)), "place": ("entry", list(places))}
        )

    def table(self) -> "pandas.DataFrame":
        """A row for each parameter, patch and existing link, by falling size of the elasticity."""
        data = self.to_xarray()
        table = data[["parameter_value", "derivative", "elasticity"]].to_dataframe().reset_index()
        table = table[~table["parameter"].isin(list(self.links)) | (table["parameter_value"] != 0)]
        columns = [
            *map(str, data["value"].dims),
            "parameter",
            "place",
            "parameter_value",
        ]
        table = table.loc[:, [*columns, "derivative", "elasticity"]]
        order = np.lexsort(
            [-np.abs(np.asarray(table[name])) for name in ("derivative", "elasticity")]
        )
        return table.iloc[order].reset_index(drop=True)

    def _summary(self) -> "pandas.DataFrame":
        """The table, with zero for what is rounding."""
        table = self.table()
        sizes = table["elasticity"].abs()
        table.loc[(sizes > 0) & (sizes < epsilon() * sizes.max()), ["derivative", "elasticity"]] = 0
        return table

    def __repr__(self) -> str:
        if checks.is_traced(self) or self.ok.ndim:
            return super().__repr__()
        rows = self._summary().head(15).to_string(index=False, float_format="{:.5g}".format)
        return f"Sensitivity of {np.asarray(self.value)}. {self.status}\n{rows}"

    def _repr_html_(self) -> str:
        if self.ok.ndim:
            return super()._repr_html_()
        title = f"Sensitivity of {display.summary(self.value)}. {self.status}"
        return display.first_rows(title, self._summary())


def sensitivity(
    function: Callable[[Any], Any], model: Parameterised, *, per_patch: str | Sequence[str] = ()
) -> Sensitivity:
    """The derivatives of `function(model)`, a number or an array, by all that the model holds.

    A parameter with one value per patch has a derivative for each. `per_patch` names scalar ones
    that are to be taken patch by patch too. Where patches tie for a threshold, a change to one of
    them has no derivative. A direct call then warns, and those entries are NaN.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> found = jm.sensitivity(lambda m: jm.threshold(m, "E", (0, 30)).value, model)
    >>> print(f"{found.derivative['K0']:.4f} {found.elasticity['K0']:.4f}")
    -2.6430 -3.4450
    """
    if not isinstance(model, Parameterised):
        raise TypeError(f"sensitivity takes a function and then a model, but got {model!r}.")
    given = _independent(model)
    landscape = getattr(model, "landscape", None)
    for name in [per_patch] if isinstance(per_patch, str) else per_patch:
        checks.require_known("parameter in per_patch", name, given)
        if not isinstance(model, Spatial):
            raise TypeError("per_patch needs a jm.Metacommunity; give other models arrays instead.")
        given[name] = given[name] * jnp.ones(model.landscape.patches)
    own = getattr(model, "landscapes", None) or {}
    ends = {}
    landscapes = {LINKS: landscape} if isinstance(landscape, Landscape) else {}
    landscapes |= {f"{LINKS} of {name}": x for name, x in own.items()}
    for name, links in ((name, x.links.listed()) for name, x in landscapes.items()):
        given[name] = links.weights
        ends[name] = jnp.stack([links.sources, links.targets])
    if not given:
        raise ValueError("The model has no numerical parameter.")

    def evaluate(values: dict[str, Array]) -> Array:
        changes: dict[str, Any] = dict(values)
        weighted = [
            eqx.tree_at(
                lambda x: x.links.weights, x, changes.pop(name).reshape(x.links.weights.shape)
            )
            for name, x in landscapes.items()
        ]
        if weighted:
            changes["landscape"] = weighted[0]
        if own:
            changes["landscapes"] = dict(zip(own, weighted[1:], strict=True))
        return _checked(function(model.replace(**changes)))

    value, derivative = _with_jacobian(evaluate, given)
    shape = value.shape
    finite = jnp.stack([jnp.isfinite(x).all() for x in (value, *derivative.values())]).all()
    if tied := kinked(evaluate, given, value, derivative):
        derivative |= {name: jnp.full_like(derivative[name], jnp.nan) for name in tied}
        warnings.warn(
            f"The result has no derivative by single entries of {', '.join(tied)}, so those are "
            "NaN: a rise and a fall act differently, as where identical patches or patterns tie. "
            "Let the patches differ, or use a parameter that they share.",
            stacklevel=2,
        )
    elasticity = {
        name: x * given[name] / value.reshape(shape + (1,) * given[name].ndim)
        for name, x in derivative.items()
    }
    axes = state_axes(model)
    patches = (len(dict(axes).get("patch") or ()),) if isinstance(model, Spatial) else None
    layout = tuple((name, x.shape, x.shape[-1:] == patches) for name, x in given.items())
    status = Status.first((finite, "ok"), otherwise="undefined")
    return Sensitivity(value, given, derivative, elasticity, ends, layout, status=status, axes=axes)


def _with_jacobian(
    function: Callable[[dict[str, Array]], Array], given: dict[str, Array]
) -> tuple[Array, dict[str, Array]]:
    """By reverse mode, unless there are more outputs than inputs."""
    value, pull_back = jax.vjp(function, given)
    if value.size > sum(x.size for x in given.values()):
        return value, jax.jacfwd(function)(given)
    if not value.ndim:
        return value, pull_back(np.ones((), value.dtype))[0]
    (rows,) = jax.vmap(pull_back)(np.eye(value.size, dtype=value.dtype).reshape(-1, *value.shape))
    return value, {name: x.reshape(value.shape + x.shape[1:]) for name, x in rows.items()}


def _independent(model: Parameterised) -> dict[str, Array]:
    """The parameters, without those that a constructor derives from the others."""
    arguments = inspect.signature(type(model).__init__).parameters
    anything = any(x.kind is x.VAR_KEYWORD for x in arguments.values())
    return {
        name: x
        for name, x in model.parameters.items()
        if (anything or name in arguments) and eqx.is_inexact_array(x)
    }


def _checked(value: Any) -> Array:
    if isinstance(value, Result) or not eqx.is_inexact_array(value := jnp.asarray(value)):
        given = type(value).__name__ if isinstance(value, Result) else value.dtype
        raise TypeError(
            "The function must return real numbers, such as a result's .value or .chi, but "
            f"returned {given}."
        )
    return value
