"""Metrics that are growth rates: of a disturbance, of an invader, and of a metapopulation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm
from jaxtyping import Array, Bool

from jaxmeta.analysis.attractor import attractor
from jaxmeta.analysis.disturbances.scenario import Scenario
from jaxmeta.analysis.equilibrium import equilibrium
from jaxmeta.analysis.long_run import periodic
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.persistence import persistence
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.simulate import scenario_of
from jaxmeta.landscape.labels import along
from jaxmeta.landscape.landscape import Landscape, require_landscape
from jaxmeta.models.base.discrete import is_discrete, right_side
from jaxmeta.models.base.forcing import Forcing
from jaxmeta.models.base.model import Axes, Model, has_valid_parameters, state_axes
from jaxmeta.models.base.spatial import Densities, Spatial
from jaxmeta.models.stage_structured import StageStructured
from jaxmeta.numerics import checks, linear, memory, spectrum
from jaxmeta.numerics.backend import Scalar, stop_gradient
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless
from jaxmeta.numerics.tolerances.attractors import NO_SUPPLY
from jaxmeta.system.building import dense_system


def _require(result: Any) -> None:
    """A bare number has no status, so a model that cannot have the answer raises if it can."""
    if not checks.is_traced(result.status) and result.status in ("forced", "aperiodic"):
        raise ValueError(str(result.status))


def resilience(model: Model, y0: Any = None) -> Scalar:
    """How fast the slowest disturbance of `equilibrium(model, y0)` decays; negative if it grows."""
    _require(rest := equilibrium(model, y0))
    leading = rest.eigenvalues[0]
    return -jnp.log(jnp.abs(leading)) if is_discrete(model) else -leading.real


def reactivity(model: Model, y0: Any = None) -> Scalar:
    """How fast a disturbance of the equilibrium can grow at first (Neubert & Caswell 1997).

    It is the largest eigenvalue of the Jacobian's symmetric part, and depends on the states' units.
    For a map it is the logarithm of the largest singular value (Caswell & Neubert 2005).
    """
    inputs.check_start(model, y0)
    # The Jacobian, its symmetric part and LAPACK's copy.
    memory.require_dense(jax.eval_shape(lambda: inputs.default_start(model)).size, 3)
    _require(rest := equilibrium(model, y0))
    return _reactivity(model, rest.y, rest.ok)


@eqx.filter_jit
def _reactivity(model: Model, y: Array, ok: Bool[Array, ""]) -> Scalar:
    guarded, point = stop_gradient_unless((model, y.ravel()), ok)
    J = linear.finite(jax.jacfwd(Scenario(guarded, y.shape).field(), 1)(jnp.zeros(()), point))
    if is_discrete(model):
        fastest = jnp.log(jnp.linalg.eigvalsh(J.T @ J)[-1]) / 2
    else:
        fastest = jnp.linalg.eigvalsh((J + J.T) / 2)[-1]
    return nan_unless(fastest, ok, eqx.filter(model, eqx.is_array))


class _Residents(Model):
    """A metacommunity that does not feel the `absent` compartments, which fade."""

    model: Spatial
    absent: tuple[bool, ...] = eqx.field(static=True)

    nonnegative: ClassVar[bool] = True

    @property
    def forcings(self) -> dict[str, Forcing]:
        return self.model.forcings

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, model=self.model.replace(**changes))

    def vector_field(self, t: Any, y: Densities) -> Densities:
        absent = np.array(self.absent)[:, None]
        return jnp.where(absent, -y, self.model.vector_field(t, jnp.where(absent, 0, y)))

    def next_state(self, t: Any, y: Densities) -> Densities:
        absent = np.array(self.absent)[:, None]
        return jnp.where(absent, 0, right_side(self.model, t, jnp.where(absent, 0, y)))

    def initial_state(self) -> Densities:
        """The model's own, with the absent ones' part of any conserved total given to the rest."""
        system = dense_system(self.model, start=inputs.default_start)
        zero = jnp.zeros(())
        y = system.origin(zero)
        calibration = stop_gradient(system).calibrated(zero).calibration
        totals = system.with_calibration(calibration).differentiable(zero).totals()
        kept = jnp.where(np.repeat(self.absent, system.shape[1]), 0, y)
        spread = linear.solve(
            (totals * kept) @ totals + jnp.eye(len(y)) - totals, totals @ (y - kept)
        )
        return (kept * (1 + totals @ spread)).reshape(system.shape)

    def _settle(self, changed: dict[str, Any]) -> None:
        """Nothing here is a parameter."""


@state_axes.register
def _(wrapper: _Residents) -> Axes:
    return state_axes(wrapper.model)


@is_discrete.register
def _(wrapper: _Residents) -> bool:
    return is_discrete(wrapper.model)


@has_valid_parameters.register
def _(wrapper: _Residents) -> Bool[Array, ""]:
    return has_valid_parameters(wrapper.model)


def invasion_rate(
    model: Spatial, invader: str | Sequence[str], y0: Any = None, *, period: Any = None
) -> Scalar:
    """The long-run growth rate of a rare `invader` among the rest, on their own `attractor`.

    Name several compartments for the stages of one species. The rate is NaN if the residents do not
    settle, or if the invader cannot be absent because something supplies it. On a map it is the
    logarithm of the factor by which the invader multiplies in a step.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2), K0=10)
    >>> print(f"{jm.metrics.invasion_rate(model, 'P'):.6f}")
    2.333333
    """
    if not isinstance(model, Spatial) or not model.nonnegative:
        raise TypeError(f"model must be a jm.Metacommunity of densities, but got {model!r}.")
    names = [invader] if isinstance(invader, str) else list(invader)
    for name in names or [""]:
        checks.require_known("invader", name, model.compartments)
    absent = tuple(name in names for name in model.compartments)
    if (y0 := inputs.check_start(model, y0)) is not None:
        y0 = jnp.where(np.array(absent)[:, None], 0, y0)
    _require(residents := attractor(_Residents(model, absent), y0, period=period))
    repeat = periodic.period_of(scenario_of(model), period) if is_discrete(model) else None
    return _growth_along(model, absent, residents, repeat)


@eqx.filter_jit
def _growth_along(
    model: Spatial, absent: tuple[bool, ...], residents: Attractor, repeat: Scalar | None
) -> Scalar:
    """The leading exponent of the invader's linear equations. Only a map's `repeat` is given."""
    shape = residents.mean.shape
    given = eqx.filter(model, eqx.is_array)
    rows = np.flatnonzero(np.repeat(absent, shape[1]))
    model, residents = stop_gradient_unless((model, residents), residents.ok)
    field = Scenario(model, shape).field()
    ts = linear.finite(residents.ts)

    def linearised(t: Scalar, y: Array) -> tuple[Array, Array]:
        def invading(x: Array) -> tuple[Array, Array]:
            change = field(t, y.ravel().at[rows].set(x))[rows]
            return change, change

        return jax.jacfwd(invading, has_aux=True)(jnp.zeros(len(rows)))

    times = ts if repeat is None else ts[0] + jnp.arange(len(ts))
    blocks, supply = jax.vmap(linearised)(times, linear.finite(residents.ys))
    if repeat is None:
        rate = _exponent_of_flow(blocks, ts, residents)
    else:
        rate = _exponent_of_map(blocks, residents, repeat)
    closed = (jnp.abs(supply) <= jnp.finfo(supply.dtype).tiny ** NO_SUPPLY).all()
    return nan_unless(rate, residents.ok & closed, given)


def _exponent_of_flow(blocks: Array, ts: Array, residents: Attractor) -> Scalar:
    """With each block held still around its sample."""
    rests = residents.kind.matches("equilibrium")
    span = jnp.where(residents.kind == "cycle", linear.finite(residents.period), ts[-1] - ts[0])
    steps = span * linear.finite(residents.weights())
    moves = (span > 0) & ~(rests & (blocks == blocks[0]).all())
    held = jnp.where(moves, steps, 1 / spectrum.bound(blocks[0]) / len(ts))
    growth = _log_radius(lambda block, step: expm(block * step, max_squarings=40), blocks, held)
    return jnp.where(moves, growth / held.sum(), spectrum.eigenvalues(blocks[0])[0].real)


def _exponent_of_map(blocks: Array, residents: Attractor, repeat: Scalar) -> Scalar:
    """Over one turn of a cycle or of the forcing, or else over as many turns as were sampled."""
    steps = jnp.where(residents.kind == "irregular", len(blocks) // repeat * repeat, repeat)
    steps = stop_gradient(jnp.where(residents.kind == "cycle", residents.period, steps))
    identity = jnp.eye(blocks.shape[-1])
    counted = jnp.arange(len(blocks)) < steps
    growth = _log_radius(lambda block, used: jnp.where(used, block, identity), blocks, counted)
    return growth / jnp.where(steps <= len(blocks), steps, jnp.nan)


def _log_radius(factor: Callable[[Array, Array], Array], blocks: Array, extents: Array) -> Scalar:
    """The logarithm of the leading eigenvalue of a product of non-negative matrices."""

    def advance(product: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        product = factor(*sample) @ product
        size = jax.lax.stop_gradient(jnp.abs(product).max())
        size = jnp.where(size == 0, 1, size)
        return product / size, jnp.log(size)

    product, logs = jax.lax.scan(advance, jnp.eye(blocks.shape[-1]), (blocks, extents))
    return logs.sum() + jnp.log(spectrum.eigenvalues(product)[0].real)


def metapopulation_capacity(landscape: Landscape, areas: Any = 1.0, exponent: Any = 2.0) -> Scalar:
    """The leading eigenvalue of C[i, j] areas[j]^exponent, without C's diagonal.

    With an exponential kernel this is the capacity of Hanski & Ovaskainen (2000), and a species
    persists if it exceeds its ratio of extinction to colonisation.

    >>> print(f"{jm.metrics.metapopulation_capacity(jm.Landscape.complete(2), [2, 3]):.6f}")
    6.000000
    """
    require_landscape(landscape)
    areas = along("areas", areas, [("patch", landscape.labels)])
    areas = checks.as_floats("areas", areas, checks.NONNEGATIVE)
    if areas.shape not in ((), (landscape.patches,)):
        raise ValueError(
            f"areas must be one number or have shape ({landscape.patches},), but got shape "
            f"{areas.shape}."
        )
    output = jnp.where(areas >= 0, areas ** checks.as_scalar("exponent", exponent), jnp.nan)
    between = eqx.tree_at(lambda x: x.links.weights, landscape, landscape.links.between())
    return persistence(StageStructured(between, S=[[0.0]], F=output[..., None, None])).chi
