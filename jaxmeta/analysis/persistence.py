"""Does a stage-structured population persist, and what does that depend on?"""

import warnings
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result
from jaxmeta.analysis.simulate import Trajectory
from jaxmeta.landscape import Landscape
from jaxmeta.models.base.compartments import in_state_order
from jaxmeta.models.base.model import has_valid_parameters, state_axes
from jaxmeta.models.stage_structured import StageStructured, is_mortal, lifetimes
from jaxmeta.numerics import checks, memory, perron
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless
from jaxmeta.numerics.perron import Root
from jaxmeta.numerics.sparse import Entries

if TYPE_CHECKING:
    import pandas


class Persistence(Result):
    """The population `persists` exactly when `chi`, its offspring per generation, exceeds 1.

    `lower_bound` and `upper_bound` are chi if every patch had the worst, or the best, of each vital
    rate. `stable_distribution` and `reproductive_value` belong to the `growth_rate` per step, and
    each sums to 1. A `lonely` link is on no cycle, and so has no effect on chi; patches that share
    a cycle have one `component` number. The elasticities of chi by the links sum to 1, and a
    patch's is that of the links that leave it. `link_table()` lists the links by name. Where some
    individuals never die there is no chi, but the growth rate and its vectors are given.
    """

    chi: Float[Array, ""]
    persists: Bool[Array, ""]
    growth_rate: Float[Array, ""]
    lower_bound: Float[Array, ""]
    upper_bound: Float[Array, ""]
    stable_distribution: Float[Array, "stage patch"]
    reproductive_value: Float[Array, "stage patch"]
    link_source: Int[Array, " link"]
    link_target: Int[Array, " link"]
    link_weight: Float[Array, " link"]
    link_elasticity: Float[Array, " link"]
    lonely: Bool[Array, " link"]
    patch_elasticity: Float[Array, " patch"]
    on_cycle: Bool[Array, " patch"]
    component: Int[Array, " patch"]

    _dims: ClassVar = {
        **dict.fromkeys(("stable_distribution", "reproductive_value"), (STATE,)),
        **dict.fromkeys(
            ("link_source", "link_target", "link_weight", "link_elasticity", "lonely"), ("link",)
        ),
        **dict.fromkeys(("patch_elasticity", "on_cycle", "component"), ("patch",)),
    }

    def link_table(self) -> "pandas.DataFrame":
        """The links that have any weight, by falling elasticity."""
        import pandas

        names = np.array([str(name) for name in dict(self.axes)["patch"] or ()], object)
        kept = np.flatnonzero(np.asarray(self.link_weight))
        kept = kept[np.argsort(-np.asarray(self.link_elasticity)[kept], kind="stable")]
        columns = {
            "source": names[np.asarray(self.link_source)],
            "target": names[np.asarray(self.link_target)],
            "weight": self.link_weight,
            "elasticity": self.link_elasticity,
            "lonely": self.lonely,
        }
        return pandas.DataFrame({name: np.asarray(x)[kept] for name, x in columns.items()})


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
    if model.forcings:
        raise ValueError(
            f"{', '.join(model.forcings)} varies in time, so there is no one growth rate. Use "
            "simulate, or hold the model at one time with model.at_time(t)."
        )
    warn_if_none_settle(model.landscape, stacklevel=4)


def warn_if_none_settle(landscape: Landscape, stacklevel: int) -> None:
    """One patch with no link to itself is a natural slip, and loses all of its newborn."""
    weights = landscape.links.weights
    if landscape.patches == 1 and not checks.is_traced(weights) and not np.asarray(weights).any():
        warnings.warn(
            "No newborn can settle, since the patch has no link to itself. So reproduction adds "
            "nothing to the growth rate, and chi is 0. For one closed population, use "
            'jm.Landscape.from_matrix([[1]], "row").',
            stacklevel=stacklevel,
        )


def _roots(
    model: StageStructured, C: Entries, network: Root, mortal: Bool[Array, ""]
) -> tuple[Array, Array, Root]:
    """Chi and its derivative by each link, and the root of one step. `network` is that of C."""
    patches = C.size
    stages = model.S.shape[-1]
    if model.S.ndim == model.F.ndim == 2:
        # On identical patches, stages and network separate.
        R = perron.radius(model.F @ lifetimes(jnp.where(mortal, model.S, 0)))
        step = model.S + network.value * model.F
        growth = perron.radius(step)
        # With no cycle, the last patches that anyone reaches hold all, in no fixed proportion.
        left, right = (
            jnp.outer(local, regional).ravel()
            for local, regional in zip(perron.vectors(step, growth), network[2:], strict=True)
        )
        return R * network.value, R * network.slopes, Root(growth, network.slopes, left, right)

    def moved(blocks: Float[Array, "patch stage stage"]) -> Entries:
        """The matrix that acts locally and then moves."""
        return Entries.of_blocks(
            C.rows, C.columns, C.values[:, None, None] * blocks[C.columns], patches
        )

    S, F = model.rates()
    each = jnp.arange(patches, dtype=jnp.int32)
    offspring = F @ lifetimes(jnp.where(mortal, S, 0))
    generation = perron.root(moved(offspring))
    slopes = (generation.slopes.reshape(-1, stages, stages) * offspring[C.columns]).sum(axis=(1, 2))
    return (
        generation.value,
        slopes,
        perron.root(Entries.of_blocks(each, each, S, patches) + moved(F)),
    )


@eqx.filter_jit
def _persistence(given: StageStructured) -> Persistence:
    valid = has_valid_parameters(given)
    model = stop_gradient_unless(given, valid)
    links = model.landscape.links.listed()
    C = Entries(links.targets, links.sources, links.weights, links.patches)
    component = perron.components(C)
    together = component[C.rows] == component[C.columns]
    logs = perron.potential(C, component)
    C = perron.rescaled(C, logs)
    network = perron.root(C)
    mortal = is_mortal(model.S)
    chi, slopes, step = _roots(model, C, network, mortal)
    elasticity = jnp.where(together, C.values * slopes, 0) / jnp.where(chi > 0, chi, 1)

    def distribution(x: Array, logs: Array) -> Array:
        x = x.reshape(-1, C.size)
        top = jnp.where(
            x.any(axis=0), logs + jnp.log(jax.lax.stop_gradient(x).max(axis=0)), -jnp.inf
        ).max()
        x = x * jnp.exp(jnp.minimum(logs - top, -jnp.log(jnp.finfo(x.dtype).tiny)))
        return x / x.sum()

    vectors = distribution(step.left, -logs), distribution(step.right, logs)
    left, right = nan_unless(vectors, valid & (step.value > 0), given)

    def copies_of(S: Array, F: Array) -> Array:
        # The best survivals of different patches can add up to a life without end.
        mortal = perron.radius(S) < 1
        return jnp.where(
            mortal,
            perron.radius(F @ lifetimes(jnp.where(mortal, S, 0))) * network.value,
            jnp.inf,
        )

    extremes = (jnp.stack([x.min(axis=0), x.max(axis=0)]) for x in model.rates())
    by_generation = chi, jax.vmap(copies_of)(*extremes), elasticity
    chi, bounds, elasticity = nan_unless(by_generation, valid & mortal, given)
    growth = nan_unless(step.value, valid, given)
    immortal = ~mortal & jnp.isfinite(growth)
    cyclic = together & (links.weights > 0)
    found = jnp.isfinite(chi + growth + elasticity.sum())
    return Persistence(
        chi=chi,
        persists=(chi > 1) | immortal,
        growth_rate=growth,
        lower_bound=bounds[0],
        upper_bound=bounds[1],
        stable_distribution=right,
        reproductive_value=left,
        link_source=links.sources,
        link_target=links.targets,
        link_weight=links.weights,
        link_elasticity=elasticity,
        lonely=(links.weights > 0) & ~together,
        patch_elasticity=jax.ops.segment_sum(elasticity, links.sources, C.size),
        on_cycle=jnp.zeros(C.size, bool).at[links.sources].max(cyclic),
        component=component,
        status=Status.first(
            (~valid, "invalid"), (immortal, "immortal"), (found, "ok"), otherwise="unconverged"
        ),
        axes=state_axes(model),
    )


def project(model: StageStructured, steps: int, y0: Any = None) -> Trajectory:
    """The population at steps 0 to `steps`, from `y0` or from one individual of each kind."""
    _check(model)
    shape = model.S.shape[-1], model.landscape.patches
    y0 = jnp.ones(shape) if y0 is None else in_state_order("y0", y0, state_axes(model))
    y0 = checks.as_floats("y0", y0, checks.NONNEGATIVE)
    if y0.shape != shape:
        raise ValueError(f"y0 must have shape (stage, patch) = {shape}, but got shape {y0.shape}.")
    steps = checks.as_count("steps", steps)
    memory.require_floats(f"states at {steps:,} steps", steps * y0.size, "Lower steps.")
    return _project(model, steps, y0)


@eqx.filter_jit
def _project(given: StageStructured, steps: int, start: Array) -> Trajectory:
    valid = has_valid_parameters(given) & checks.NONNEGATIVE.contains(start).all()
    model, y0 = stop_gradient_unless((given, start), valid)
    ys = jax.lax.scan(lambda y, _: (model.step(y), y), y0, length=steps + 1)[1]
    status = Status.first((valid, "ok"), otherwise="invalid")
    return Trajectory(
        jnp.arange(steps + 1.0),
        nan_unless(ys, valid, (given, start)),
        status=status,
        axes=state_axes(model),
    )
