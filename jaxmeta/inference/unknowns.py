"""Parameters and states as unbounded numbers, so that what must be positive stays so."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float
from scipy.special import expit, logit

from jaxmeta.models.base.model import Model, declaration
from jaxmeta.models.base.selection import label, with_value
from jaxmeta.numerics import checks

Vector = Float[np.ndarray, " unknown"]
Values = TypeVar("Values", np.ndarray, Array)


class Transform(NamedTuple):
    """From an unbounded x to a "real" `unit * x`, a "positive" exp(x), or a "fraction"."""

    kind: str
    unit: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self.kind == "real":
            return self.unit * x
        with np.errstate(over="ignore"):
            return np.exp(x) if self.kind == "positive" else expit(x)

    def slope(self, x: np.ndarray) -> np.ndarray:
        if self.kind == "real":
            return self.unit * np.ones_like(x)
        return self(x) if self.kind == "positive" else expit(x) * expit(-x)

    def inverse(self, value: np.ndarray) -> np.ndarray:
        """Infinite on the edge of the range, and NaN outside it."""
        if self.kind == "real":
            return value / self.unit
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(value) if self.kind == "positive" else logit(value)


class Unknowns(NamedTuple):
    """The fitted parameters, one after the other in a vector."""

    selectors: tuple[tuple[str, ...], ...]
    transforms: tuple[Transform, ...]
    start: Vector

    @classmethod
    def of(
        cls, model: Model, parameters: str | Sequence[str | Sequence[str]], signed: Sequence[str]
    ) -> "Unknowns":
        selectors = [parameters] if isinstance(parameters, str) else list(parameters)
        groups = [(x,) if isinstance(x, str) else tuple(x) for x in selectors]
        names = [name for group in groups for name in group]
        for name in names:
            checks.require_known("parameter to fit", name, model.parameters)
        for name in signed:
            checks.require_known("name in signed", name, names)
        if len(set(names)) < len(names):
            raise ValueError(f"Each parameter can be fitted once, but got {names}.")
        transforms = []
        starts = [np.zeros(0)]
        for name, *_ in groups:
            value = np.asarray(model.parameters[name], float)
            domain = declaration(type(model), name).get("domain")
            real = name in signed or domain is checks.REAL or (domain is None and (value < 0).any())
            kind = "real" if real else "fraction" if domain is checks.FRACTION else "positive"
            transforms.append(Transform(kind, np.where(value == 0, 1, np.abs(value))))
            starts.append(transforms[-1].inverse(value).ravel())
            if not np.isfinite(starts[-1]).all():
                raise ValueError(
                    f"{name} starts at {value}, on the edge of its range, from where a fit cannot "
                    "move it. Start it inside, or list it in signed= if it may be negative."
                )
        return cls(tuple(groups), tuple(transforms), np.concatenate(starts))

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

    def split(self, x: Values) -> dict[str, Values]:
        """A vector's parts, by name and in the parameters' shapes."""
        ends = np.cumsum([0, *(transform.unit.size for transform in self.transforms)])
        return {
            name: x[ends[i] : ends[i + 1]].reshape(self.transforms[i].unit.shape)
            for i, name in enumerate(self.names)
        }

    def values(self, x: Vector) -> Vector:
        return self._each(Transform.__call__, x)

    def slopes(self, x: Vector) -> Vector:
        return self._each(Transform.slope, x)

    def _each(self, function: Callable[[Transform, np.ndarray], np.ndarray], x: Vector) -> Vector:
        parts = map(function, self.transforms, self.split(x).values())
        return np.concatenate([np.zeros(0), *map(np.ravel, parts)])

    def apply(self, model: Model, values: Values) -> Model:
        """The model with these values, which are not transformed."""
        for selector, value in zip(self.selectors, self.split(values).values(), strict=True):
            model = with_value(model, selector, value)
        return model
