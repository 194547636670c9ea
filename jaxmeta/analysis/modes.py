"""On identical patches, which spatial pattern grows fastest?"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmeta.analysis.equilibrium import Equilibrium, equilibrium_of
from jaxmeta.analysis.long_run.synchrony import mode_exponents
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result
from jaxmeta.analysis.steady.admission import Credentials
from jaxmeta.models.base.model import state_axes
from jaxmeta.models.base.spatial import Densities, Spatial
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import NO, Flag, Scalar, constant, known, stop_gradient, xp
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless, without_derivative
from jaxmeta.numerics.method import as_jax, method
from jaxmeta.numerics.spectrum import Eigenvalues
from jaxmeta.numerics.tolerances import attractors, equilibria, noise
from jaxmeta.system.building import dense_system
from jaxmeta.system.modal import ModalSystem, is_even, movement_eigenvalues
from jaxmeta.system.system import System
from jaxmeta.system.variation import stand_in


class SpatialModes(Result):
    """Each spatial mode's `growth` rate and angular `frequency` about the flat equilibrium `y`.

    `movement_eigenvalue` is 0 for the first, uniform mode, and falls as patterns get finer.
    `critical` is the number of the mode that grows fastest. For a map, `growth` is the logarithm of
    the leading multiplier's modulus, and `frequency` its angle.
    """

    movement_eigenvalue: Complex[Array, " mode"]
    growth: Float[Array, " mode"]
    frequency: Float[Array, " mode"]
    critical: Int[Array, ""]
    stable: Bool[Array, ""]
    y: Float[Array, "compartment patch"]

    _dims: ClassVar = {
        **dict.fromkeys(("movement_eigenvalue", "growth", "frequency"), ("mode",)),
        "y": (STATE,),
    }


def spatial_modes(model: Spatial, *, about: str = "equilibrium") -> SpatialModes:
    """Jansen and Lloyd's decomposition, for identical patches under balanced movement.

    The zeros that conserved totals give the uniform mode are left out.

    With `about="attractor"`, each mode's `growth` is its Floquet or Lyapunov exponent about the
    cycle or chaos that the patches follow together. `y` is then the mean over time, and `stable`
    and `critical` leave out the uniform mode: they say whether synchrony lasts.

    >>> model = jm.models.NutrientChain.closed(jm.Landscape.ring(4), d_N=1.5)
    >>> modes = jm.spatial_modes(model)
    >>> print(modes.stable, modes.movement_eigenvalue[modes.critical].real)
    False -4.0
    """
    if not isinstance(model, Spatial) or not model.nonnegative:
        raise TypeError(f"model must be a jm.Metacommunity of densities, but got {model!r}.")
    inputs.warn_of_single_precision()
    checks.require_known("value of about", about, inputs.ABOUT)
    if model.forcings and about == "equilibrium":
        raise ValueError(str(Status.of("forced")))
    whole = dense_system(model)
    p = constant(0)
    even = is_even(stop_gradient(whole), p) & (not model.landscapes)
    if not (checks.is_traced(even) or even):
        raise ValueError(str(Status.of("uneven")))
    if (values := movement_eigenvalues(model.landscape, str(model.movement))) is None:
        raise ValueError(
            f"Beyond {equilibria.MOST_MODAL_PATCHES:,} patches, all modes are known only for "
            "rings, chains and lattices built outside jit, but this landscape has "
            f"{model.landscape.patches}. Use equilibrium."
        )

    if about == "attractor":
        return _about_attractor(model, whole, values, even)
    guarded = stop_gradient_unless(whole, even) if checks.is_traced(whole) else whole
    one = ModalSystem.of(guarded, values[:0])
    rest, calibration = equilibrium_of(one, Credentials.of(model), False, state_axes(model))
    one = dataclasses.replace(one, movement_modes=values, calibration=calibration)
    status, critical, stable, numbers = as_jax(_by_mode(one, rest, even))
    if checks.is_traced(whole):
        numbers = without_derivative(numbers, NO, _unevening(whole, p))
    growth, frequency, y = numbers
    fields = as_jax(values), growth, frequency, critical, stable, y
    return SpatialModes(*fields, status=status, axes=rest.axes)


def _about_attractor(
    model: Spatial, whole: System, values: Eigenvalues, even: Flag
) -> SpatialModes:
    growth, frequency, found = mode_exponents(model, values)
    y = jnp.broadcast_to(found.mean[:, None], whole.shape)
    numbers = nan_unless((growth, frequency, y), known(even), whole)
    if checks.is_traced(whole):
        numbers = without_derivative(numbers, NO, _unevening(whole, constant(0)))
    growth, frequency, y = numbers
    status = Status.first(
        (~even, "uneven"),
        (found.ok & jnp.isnan(growth).any(), "stalled"),
        otherwise=found.status,
    )
    patterns = growth.at[0].set(-jnp.inf)
    error = attractors.unstable_multiplier() * abs(growth).max()
    stable = status.matches("ok") & (patterns.max() <= error)
    fields = as_jax(values), growth, frequency, jnp.argmax(patterns), stable, y
    return SpatialModes(*fields, status=status, axes=state_axes(model))


@method("spatial_modes")
def _by_mode(
    one: ModalSystem, rest: Equilibrium, even: Flag
) -> tuple[Status, Int[Array, ""], Flag, tuple[Array, Array, Densities]]:
    ok = even & rest.ok
    p = xp.zeros(())
    system, y = stop_gradient_unless((one, rest.y[:, 0]), ok)
    roots = system.mode_eigenvalues(system.derivatives(y, p).by_state, y, p)
    region = system.region
    leading = roots[xp.arange(len(roots)), xp.argmax(region.excess(roots), axis=1)]
    uniform = rest.eigenvalues[0] - region.shown(xp.zeros(()))
    leading = xp.where(system.movement_modes == 0, uniform, leading)
    stable = ok & (region.excess(leading).max() <= noise() * region.size(abs(roots).max()))
    frequency = region.frequency(leading)
    frequency = xp.where(frequency < 0, -frequency, frequency)
    numbers = nan_unless((region.growth(leading), frequency, rest.y), ok, one)
    status = Status.first((~even, "uneven"), otherwise=rest.status)
    return status, xp.argmax(numbers[0]), stable, numbers


def _unevening(system: System, p: Scalar) -> list[Array]:
    """The traced inputs, each passing a derivative only if a change of it makes patches differ."""
    fixed = stop_gradient(system)
    inputs = system.terms.inputs

    def keeps_even(i: int) -> Flag:
        changed = list(fixed.terms.inputs)
        changed[i] += (abs(changed[i]) + 1) * stand_in(inputs[i]) / 100
        terms = dataclasses.replace(fixed.terms, inputs=tuple(changed))
        return is_even(dataclasses.replace(fixed, terms=terms), p)

    return [
        stop_gradient_unless(x, ~keeps_even(i)) if x.size == 1 else x
        for i, x in enumerate(inputs)
        if checks.is_traced(x) and eqx.is_inexact_array(x)
    ]
