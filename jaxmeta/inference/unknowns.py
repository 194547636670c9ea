"""Parameters and states as unbounded numbers, so that what must be positive stays so."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.models.base.model import Model, declaration
from jaxmeta.models.base.selection import label, with_value
from jaxmeta.numerics import checks


class Transform(eqx.Module):
    """From an unbounded x to `unit * x`, exp(x), or a fraction."""

    kind: str = eqx.field(static=True)
    unit: Array

    def __call__(self, x: Any) -> Array:
        return {"real": lambda x: self.unit * x, "positive": jnp.exp, "fraction": jax.nn.sigmoid}[
            self.kind
        ](x)

    def inverse(self, value: Any) -> Array:
        if self.kind == "real":
            return value / self.unit
        return jnp.log(value if self.kind == "positive" else value / (1 - value))


class Unknowns(eqx.Module):
    """The fitted parameters, one after the other in a vector."""

    selectors: tuple[Any, ...] = eqx.field(static=True)
    transforms: tuple[Transform, ...]
    start: Float[Array, " unknown"]

    @classmethod
    def of(cls, model: Model, parameters: Any, signed: Sequence[str]) -> "Unknowns":
        selectors = [parameters] if isinstance(parameters, str) else list(parameters)
        groups = [(x,) if isinstance(x, str) else tuple(x) for x in selectors]
        names = [name for group in groups for name in group]
        for name in names:
            checks.require_known("parameter to fit", name, model.parameters)
        for name in signed:
            checks.require_known("name in signed", name, names)
        if len(set(names)) < len(names):
            raise ValueError(f"Each parameter can be fitted once, but got {names}.")
        transforms, starts = [], [jnp.zeros(0)]
        for name, *_ in groups:
            value, domain = model.parameters[name], declaration(type(model), name).get("domain")
            real = name in signed or domain is checks.REAL or (domain is None and (value < 0).any())
            kind = "real" if real else "fraction" if domain is checks.FRACTION else "positive"
            transforms.append(Transform(kind, jnp.where(value == 0, 1, jnp.abs(value))))
            starts.append(transforms[-1].inverse(value).ravel())
            if not jnp.isfinite(starts[-1]).all():
                raise ValueError(
                    f"{name} starts at {value}, on the edge of its range, from where a fit cannot "
                    "move it. Start it inside, or list it in signed= if it may be negative."
                )
        return cls(tuple(groups), tuple(transforms), jnp.concatenate(starts))

    @property
    def names(self) -> list[str]:
        return [label(selector, "") for selector in self.selectors]

    @property
    def entries(self) -> list[str]:
        """A name for each number: K0, or K0[1] in an array."""
        return [
            name + (str(list(index)) if index else "")
            for name, transform in zip(self.names, self.transforms, strict=True)
            for index in np.ndindex(transform.unit.shape)
        ]

    def split(self, x: Any) -> dict[str, Any]:
        """A vector's parts, by name and in the parameters' shapes."""
        ends = np.cumsum([0, *(transform.unit.size for transform in self.transforms)])
        return {
            name: x[ends[i] : ends[i + 1]].reshape(self.transforms[i].unit.shape)
            for i, name in enumerate(self.names)
        }

    def values(self, x: Any) -> Float[Array, " unknown"]:
        parts = zip(self.transforms, self.split(x).values(), strict=True)
        return jnp.concatenate(
            [jnp.zeros(0), *(transform(part).ravel() for transform, part in parts)]
        )

    def apply(self, model: Model, x: Any) -> Model:
        for selector, value in zip(
            self.selectors, self.split(self.values(x)).values(), strict=True
        ):
            model = with_value(model, selector, value)
        return model
