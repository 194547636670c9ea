"""A stage-structured population whose newborn disperse."""

from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmeta.landscape import Landscape, labels
from jaxmeta.landscape.landscape import require_landscape
from jaxmeta.models.base.model import (
    Axes,
    Parameter,
    Parameterised,
    Requirement,
    parameter,
    state_axes,
)
from jaxmeta.numerics.checks import NONNEGATIVE, Domain

Rates = Float[Array, "patch stage stage"]
_MORTAL = Domain("finite, so S must let individuals die", lambda x: (x > 0) & (x < 1e15))


def lifetimes(S: Float[Array, "*patch stage stage"]) -> Float[Array, "*patch stage stage"]:
    """(I - S)^-1: the steps that one who starts in each stage (column) spends in each (row)."""
    return jnp.linalg.inv(jnp.eye(S.shape[-1]) - S)


class StageStructured(Parameterised):
    """The linear map of Artzy-Randrup & Stone (2010), Text S3.

        N_i(t + 1) = S_i N_i(t) + sum_j C[i, j] F_j N_j(t)

    S holds survival and growth and F reproduction, each as [to stage, from stage] or
    [patch, to stage, from stage]. The landscape's matrix C moves the newborn, and its diagonal
    counts: it is self-recruitment.
    """

    landscape: Landscape
    S: Parameter = parameter()
    F: Parameter = parameter()

    def rates(self) -> tuple[Rates, Rates]:
        """S and F for each patch."""
        shape = self.landscape.patches, *self.S.shape[-2:]
        return jnp.broadcast_to(self.S, shape), jnp.broadcast_to(self.F, shape)

    def step(self, y: Float[Array, "stage patch"]) -> Float[Array, "stage patch"]:
        """The population one step later."""
        S, F = self.rates()
        newborn = jnp.einsum("jab,bj->aj", F, y)
        return jnp.einsum("iab,bi->ai", S, y) + self.landscape.links.carry(newborn)

    def requirements(self) -> Iterator[Requirement]:
        yield "Every link weight", self.landscape.links.weights, NONNEGATIVE
        yield "The expected lifetime", lifetimes(self.S).sum(axis=-2), _MORTAL

    def _aligned(self, name: str, value: Any) -> Any:
        if not (isinstance(value, Mapping) or len(labels.labels_of(value)) == 3):
            return value
        require_landscape(self.landscape)
        if isinstance(value, Mapping):
            return labels.wherever_named(name, value, self.landscape.labels)
        stage = "stage", None
        return labels.along(name, value, [("patch", self.landscape.labels), stage, stage])

    def _check_structure(self) -> None:
        require_landscape(self.landscape)
        patches, stages = self.landscape.patches, (self.S.shape or (1,))[-1]
        for name, rates in self.parameters.items():
            if rates.shape not in ((stages, stages), (patches, stages, stages)):
                raise ValueError(
                    f"{name} must have shape (stage, stage) or (patch, stage, stage) = "
                    f"{(patches, stages, stages)}, but got shape {rates.shape}."
                )


@state_axes.register
def _(model: StageStructured) -> Axes:
    return ("stage", range(model.S.shape[-1])), ("patch", model.landscape.labels)
