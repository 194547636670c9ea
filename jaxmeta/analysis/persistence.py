"""Does a stage-structured population persist, and what does that depend on?"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.analysis.labels import Status
from jaxmeta.analysis.result import STATE, Result
from jaxmeta.analysis.simulate import Trajectory
from jaxmeta.models.stage_structured import StageStructured, lifetimes
from jaxmeta.numerics import checks, perron
from jaxmeta.numerics.isolation import discard, shield


class Persistence(Result):
    """The population `persists` exactly when `chi`, its offspring per generation, exceeds 1.

    `lower_bound` and `upper_bound` are chi if every patch had the worst, or the best, of each vital
    rate. `stable_distribution` and `reproductive_value` belong to the `growth_rate` per step, and
    each sums to 1. Link tables are [to, from]. A `lonely` link is on no cycle, and so has no effect
    on chi; patches that share a cycle have one `component` number. The elasticities of chi by the
    links sum to 1, and a patch's is that of the links that leave it.
    """

    chi: Float[Array, ""]
    persists: Bool[Array, ""]
    growth_rate: Float[Array, ""]
    lower_bound: Float[Array, ""]
    upper_bound: Float[Array, ""]
    stable_distribution: Float[Array, "stage patch"]
    reproductive_value: Float[Array, "stage patch"]
    link_elasticity: Float[Array, "to from"]
    patch_elasticity: Float[Array, " patch"]
    lonely: Bool[Array, "to from"]
    on_cycle: Bool[Array, " patch"]
    component: Int[Array, " patch"]

    dimensions: ClassVar = {
        **dict.fromkeys(("stable_distribution", "reproductive_value"), (STATE,)),
        **dict.fromkeys(("link_elasticity", "lonely"), ("target", "source")),
        **dict.fromkeys(("patch_elasticity", "on_cycle", "component"), ("patch",)),
    }

    def _coordinates(self) -> dict[str, Any]:
        return {name: list(dict(self.axes)["patch"] or ()) for name in ("target", "source")}


def persistence(model: StageStructured) -> Persistence:
    """Analyse the linear dynamics of a `StageStructured` population.

    >>> pair = jm.Landscape.from_matrix([[0.25, 0.25], [0.25, 0.25]], "column")
    >>> model = jm.models.StageStructured(pair, S=[[0]], F=[[[2.47]], [[1.96]]])
    >>> print(f"{jm.persistence(model).chi:.4f}")
    1.1075
    """
    _check(model)
    return _persistence(model)


def _check(model: Any) -> None:
    if not isinstance(model, StageStructured):
        raise TypeError(f"model must be a StageStructured, but got {type(model).__name__}.")


def _spread(links: Float[Array, "to from"], blocks: Float[Array, "patch stage stage"]) -> Array:
    """The matrix, on states ordered by stage and then patch, that acts locally and then moves."""
    size = blocks.shape[0] * blocks.shape[1]
    return jnp.einsum("ij,jab->aibj", links, blocks).reshape(size, size)


@eqx.filter_jit
def _persistence(given: StageStructured) -> Persistence:
    valid = given.is_valid()
    model = shield(given, valid)
    (S, F), C = model.rates(), model.landscape.matrix
    offspring = F @ lifetimes(S)
    chi, slopes = jax.value_and_grad(lambda C: perron.radius(_spread(C, offspring)))(C)
    together = perron.same_component(C)
    elasticity = jnp.where(together, C * slopes, 0) / jnp.where(chi > 0, chi, 1)

    step = _spread(jnp.eye(len(C)), S) + _spread(C, F)
    growth = perron.radius(step)
    left, right = (x.reshape(-1, len(C)) for x in perron.vectors(step, growth))
    left, right = discard((left, right), valid & (growth > 0), given)

    def copies_of(S: Array, F: Array) -> Array:
        # The best survivals of different patches can add up to a life without end.
        mortal = perron.radius(S) < 1
        return jnp.where(
            mortal,
            perron.radius(F @ lifetimes(jnp.where(mortal, S, 0))) * perron.radius(C),
            jnp.inf,
        )

    bounds = jax.vmap(copies_of)(*(jnp.stack([x.min(axis=0), x.max(axis=0)]) for x in (S, F)))
    chi, growth, bounds, elasticity = discard((chi, growth, bounds, elasticity), valid, given)
    return Persistence(
        chi=chi,
        persists=chi > 1,
        growth_rate=growth,
        lower_bound=bounds[0],
        upper_bound=bounds[1],
        stable_distribution=right,
        reproductive_value=left,
        link_elasticity=elasticity,
        patch_elasticity=elasticity.sum(axis=0),
        lonely=(C > 0) & ~together,
        on_cycle=((C > 0) & together).any(axis=0),
        component=jnp.argmax(together, axis=0),
        status=Status.first((valid, "ok"), otherwise="invalid"),
        axes=model.state_axes(),
    )


def project(model: StageStructured, steps: int, y0: Any = None) -> Trajectory:
    """The population at steps 0 to `steps`, from `y0` or from one individual of each kind."""
    _check(model)
    shape = model.S.shape[-1], model.landscape.patches
    y0 = checks.as_floats("y0", jnp.ones(shape) if y0 is None else y0, checks.NONNEGATIVE)
    if y0.shape != shape:
        raise ValueError(f"y0 must have shape (stage, patch) = {shape}, but got shape {y0.shape}.")
    return _project(model, checks.as_count("steps", steps), y0)


@eqx.filter_jit
def _project(given: StageStructured, steps: int, start: Array) -> Trajectory:
    valid = given.is_valid() & checks.NONNEGATIVE.contains(start).all()
    model, y0 = shield((given, start), valid)
    ys = jax.lax.scan(lambda y, _: (model.step(y), y), y0, length=steps + 1)[1]
    status = Status.first((valid, "ok"), otherwise="invalid")
    return Trajectory(
        jnp.arange(steps + 1.0),
        discard(ys, valid, (given, start)),
        status=status,
        axes=model.state_axes(),
    )
