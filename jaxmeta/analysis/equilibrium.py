"""Where does the model rest, and does it return there?"""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result
from jaxmeta.analysis.steady import flat
from jaxmeta.analysis.steady.family import LEADING, Family, Gauge, Pinned, admission
from jaxmeta.analysis.steady.network import LARGEST_DENSE, Network, family_of
from jaxmeta.analysis.steady.search import search
from jaxmeta.models.base.metacommunity import Metacommunity
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import linear
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless
from jaxmeta.numerics.newton import Vector, implicit
from jaxmeta.numerics.sparse import SparseEquations


class Equilibrium(Result):
    """A steady state `y`, and whether it is `stable`: whether no small disturbance grows.

    The `eigenvalues` are sorted by falling real part, except that the zeros which conserved totals
    cause come last. A large network gives only the first six, and none of those zeros.
    """

    y: Float[Array, "*state"]
    eigenvalues: Complex[Array, " mode"]
    stable: Bool[Array, ""]

    _dims: ClassVar = {"y": (STATE,), "eigenvalues": ("mode",)}


def equilibrium(model: Model, y0: Any = None) -> Equilibrium:
    """The non-negative equilibrium that no absent species can invade, stable or not.

    Where there are several, it is the one reached from the model's initial state. With `y0`, it is
    the equilibrium close to `y0`, or else the one reached from it, and species absent from `y0`
    stay absent. For an `ODE` it is the root found from its `y0`. Conserved totals keep the values
    that they have at the start.

    >>> rest = jm.equilibrium(jm.models.PredatorPrey(jm.Landscape.complete(2)))
    >>> print(rest.y[:, 0].round(4), rest.stable)
    [2.2222 1.9524] True
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    if isinstance(model, Metacommunity):
        large = len(model.compartments) * model.landscape.patches > LARGEST_DENSE
        if (
            large
            and (one := flat.reduction(model, None, y0)) is not None
            and len(one.modes) >= LEADING
        ):
            found = _equilibrium(one, None)
            return eqx.tree_at(lambda found: found.y, found, one.spread(found.y))
    return _equilibrium(model, y0)


@eqx.filter_jit
def _equilibrium(model: Model, y0: Array | None) -> Equilibrium:
    family, p = family_of(model, None, y0), jnp.zeros((), float)
    admitted = admission(model, y0)
    fixed = jax.lax.stop_gradient(family)
    gauge = Gauge.of(fixed, p)
    found = search(Pinned.of(fixed, gauge, p), fixed.origin(p), y0 is not None, admitted == "ok")

    guarded = stop_gradient_unless(family, found.ok)
    y = differentiable(guarded, gauge, found.y)
    values, stable = stability(Pinned.of(guarded, gauge, p), y)
    y, values = nan_unless((y, values), found.ok, family)
    status = Status.first(
        (admitted != "ok", admitted),
        (~found.ok, "no_equilibrium"),
        (jnp.isnan(values[0]), "unconverged"),
        otherwise="ok",
    )
    return Equilibrium(
        y.reshape(family.shape), values, stable & found.ok, status=status, axes=state_axes(model)
    )


def differentiable(family: Family, gauge: Gauge, y: Vector) -> Vector:
    """An equilibrium that has been found, as a function of the model's parameters."""
    return implicit((family, gauge), y, family.magnitudes(y, gauge.scale), build=_steady)


def _steady(_: Vector, given: tuple[Family, Gauge]) -> Callable[[Vector, Any], Vector]:
    def steady(parameters: tuple[Family, Gauge]) -> Any:
        return Pinned.of(*parameters, jnp.zeros((), float)).steady

    def equations(y: Vector, parameters: tuple[Family, Gauge]) -> Vector:
        return steady(parameters)(y)

    if isinstance(given[0], Network):
        return SparseEquations(equations, lambda y, parameters: steady(parameters).derivative(y))
    return equations


def stability(pinned: Pinned, y: Vector) -> tuple[Complex[Array, " mode"], Bool[Array, ""]]:
    """The eigenvalues at an equilibrium, and whether none of its modes grows."""
    values, largest = pinned.spectrum(y)
    return values, values.real.max() <= linear.noise() * largest
