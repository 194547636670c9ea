"""A stage-structured population whose newborn disperse."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmeta.landscape import Landscape, labels
from jaxmeta.landscape.landscape import require_landscape
from jaxmeta.models.base.discrete import Discrete
from jaxmeta.models.base.model import (
    Axes,
    Parameter,
    Requirement,
    parameter,
    state_axes,
)
from jaxmeta.numerics import sampling
from jaxmeta.numerics.checks import NONNEGATIVE, Domain, as_floats
from jaxmeta.numerics.tolerances import noise

Population = Float[Array, "stage patch"]
Rates = Float[Array, "patch stage stage"]
_MORTAL = Domain("below 1, so S must let individuals die", lambda x: x < 1)
# Where a survival of 1 is the sum of rounded shares, a lifetime comes out at about 1 / epsilon.
_LONGEST_LIFE = 0.2


def lifetimes(S: Float[Array, "*patch stage stage"]) -> Float[Array, "*patch stage stage"]:
    """(I - S)^-1: the steps that one who starts in each stage (column) spends in each (row)."""
    return jnp.linalg.inv(jnp.eye(S.shape[-1]) - S)


def is_mortal(S: Float[Array, "*patch stage stage"]) -> Bool[Array, ""]:
    """Whether every life ends, so that the offspring in one can be counted."""
    steps = lifetimes(S).sum(axis=-2)
    return ((steps > 0) & (steps < _LONGEST_LIFE / jnp.finfo(steps.dtype).eps)).all()


def _as_names(names: Iterable[object] | None) -> tuple[str, ...] | None:
    return None if names is None else tuple(map(str, names))


class StageStructured(Discrete):
    """The map of Artzy-Randrup & Stone (2010), Text S3.

        N_i(t + 1) = S_i N_i(t) + sum_j C[i, j] F_j N_j(t)

    S holds survival and growth and F reproduction, each as [to stage, from stage] or
    [patch, to stage, from stage]. The landscape's matrix C moves the newborn, and its diagonal
    counts: it is self-recruitment. Labelled rates are joined by the names of their `stages`, which
    are by default those of S.

    With `crowding`, a number or one for each patch, only a fraction 1 / (1 + crowding A) of the A
    newborn who arrive in a patch settle there. That leaves a rare population as it is.
    """

    landscape: Landscape
    S: Parameter = parameter()
    F: Parameter = parameter()
    stages: Sequence[str] | None = eqx.field(default=None, static=True, converter=_as_names)
    crowding: Parameter = eqx.field(default=None, kw_only=True, metadata=parameter().metadata)

    nonnegative: ClassVar[bool] = True

    def rates(self) -> tuple[Rates, Rates]:
        """S and F for each patch."""
        shape = self.landscape.patches, *self.S.shape[-2:]
        return jnp.broadcast_to(self.S, shape), jnp.broadcast_to(self.F, shape)

    def step(self, y: Population) -> Population:
        """The population one step later."""
        return jnp.einsum("iab,bi->ai", self.rates()[0], y) + self._recruits(y)

    def next_state(self, t: Any, y: Population) -> Population:
        return self.at_time(t).step(y)

    def next_counts(self, key: Array, t: Any, y: Population, weather: Population) -> Population:
        """Each individual takes a stage or dies, by the chances in S. Recruits are Poisson."""
        now = self.at_time(t)
        stages = len(y)
        sources, targets = np.divmod(np.arange(stages**2), stages)
        S = now.rates()[0]
        survival_key, birth_key = jax.random.split(key)
        moves = sampling.scattered(survival_key, y.T, jnp.asarray(sources), S[:, targets, sources])
        survivors = moves[0].reshape(-1, stages, stages).sum(axis=1).T
        recruits = sampling.poisson(birth_key, now._recruits(y, weather))
        # A column of S that sums to over 1 holds births too, and so no chances.
        return jnp.where(S.sum(axis=1).max() <= 1 + noise(), survivors + recruits, jnp.nan)

    def initial_state(self) -> Population:
        """One individual of each stage in each patch."""
        return as_floats("y0", np.ones((self.S.shape[-1], self.landscape.patches)))

    def _recruits(self, y: Population, weather: Population | float = 1.0) -> Population:
        newborn = weather * jnp.einsum("jab,bj->aj", self.rates()[1], y)
        arriving = self.landscape.links.carry(newborn)
        if self.crowding is None:
            return arriving
        return arriving / (1 + self.crowding * arriving.sum(axis=0))

    def requirements(self) -> Iterator[Requirement]:
        yield "Every link weight", self.landscape.links.weights, NONNEGATIVE
        yield "The least survival of any stage", self.S.sum(axis=-2).min(axis=-1), _MORTAL

    def _settle(self, changed: dict[str, Any]) -> None:
        if self.stages is None:
            named = (_stages_of(x) for key in "SF" for x in _matrices(changed.get(key)))
            object.__setattr__(self, "stages", next(filter(None, named), None))
        super()._settle(changed)

    def _aligned(self, name: str, value: Any) -> Any:
        if name == "landscape" or value is None:
            return value
        require_landscape(self.landscape)
        if name == "crowding":
            return labels.along(name, value, [("patch", self.landscape.labels)])
        if isinstance(value, Mapping):
            value = labels.wherever_named(name, value, self.landscape.labels)
        if type(value) in (list, tuple):
            return [_in_stage_order(name, x, self.stages) for x in value]
        if len(labels.labels_of(value)) != 3:
            return _in_stage_order(name, value, self.stages)
        stage = "stage", None
        value = _in_stage_order(name, value, self.stages)
        return labels.along(name, value, [("patch", self.landscape.labels), stage, stage])

    def _check_structure(self) -> None:
        require_landscape(self.landscape)
        patches = self.landscape.patches
        stages = (self.S.shape or (1,))[-1]
        if self.crowding is not None and self.crowding.shape not in ((), (patches,)):
            raise ValueError(
                f"crowding must have shape () or (patch) = ({patches},), but got shape "
                f"{self.crowding.shape}."
            )
        for name, rates in (("S", self.S), ("F", self.F)):
            if rates.shape not in ((stages, stages), (patches, stages, stages)):
                raise ValueError(
                    f"{name} must have shape (stage, stage) or (patch, stage, stage) = "
                    f"{(patches, stages, stages)}, but got shape {rates.shape}."
                )
        if self.stages is not None and not len({*self.stages}) == len(self.stages) == stages:
            raise ValueError(f"stages must be {stages} different names, but got {self.stages}.")


def _matrices(rates: Any) -> list[Any]:
    """The one matrix, or that of each patch."""
    if isinstance(rates, Mapping):
        return list(rates.values())
    return list(rates) if type(rates) in (list, tuple) else [rates]


def _stages_of(matrix: Any) -> tuple[str, ...] | None:
    """The names of its rows, or else of its columns."""
    axes = labels.labels_of(matrix)
    named = (own for own in axes[-2:] if len(axes) > 1 and labels.are_names(own))
    return _as_names(next(named, None))


def _in_stage_order(name: str, matrix: Any, stages: Sequence[str] | None) -> Any:
    """With its last two axes in the order of `stages`. One that names none follows the other."""
    axes = labels.labels_of(matrix)
    if stages is None or len(axes) < 2:
        return matrix
    orders = []
    for own in axes[-2:]:
        own = labels.as_spelled_in(own or [], stages)
        own = own if labels.are_names(own) else []
        if {*own} & {*stages} and sorted(own) != sorted(stages):
            odd = sorted({*own} ^ {*stages})
            raise ValueError(f"{name} and the stages differ in the names {odd or own}.")
        orders.append([own.index(stage) for stage in stages] if {*own} & {*stages} else None)
    rows = orders[0] or orders[1]
    columns = orders[1] or orders[0]
    if rows is None or matrix.shape[-2:] != (len(stages),) * 2:
        if labels.are_names(axes[-2]) and sorted(axes[-2] or ()) == sorted(axes[-1] or ()):
            raise ValueError(f"{name} has the stages {axes[-2]}, but the model has {list(stages)}.")
        return matrix
    return matrix.iloc[rows, columns] if hasattr(matrix, "iloc") else matrix[..., rows, columns]


@state_axes.register
def _(model: StageStructured) -> Axes:
    stages = model.stages or range(model.S.shape[-1])
    return ("stage", stages), ("patch", model.landscape.labels)
