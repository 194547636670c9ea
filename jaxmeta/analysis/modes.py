"""On identical patches, which spatial pattern grows fastest?"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmeta.analysis.equilibrium import equilibrium
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result
from jaxmeta.analysis.steady import flat
from jaxmeta.analysis.steady.family import Family
from jaxmeta.models.base.metacommunity import Metacommunity
from jaxmeta.numerics import checks, linear
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless, without_derivative


class SpatialModes(Result):
    """Each spatial mode's `growth` rate and angular `frequency` about the flat equilibrium `y`.

    `movement_eigenvalue` is 0 for the first, uniform mode, and falls as patterns get finer.
    `critical` is the number of the mode that grows fastest.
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


def spatial_modes(model: Metacommunity) -> SpatialModes:
    """Jansen and Lloyd's decomposition, for identical patches under balanced movement.

    The zeros that conserved totals give the uniform mode are left out.

    >>> model = jm.models.NutrientChain.closed(jm.Landscape.ring(4), d_N=1.5)
    >>> modes = jm.spatial_modes(model)
    >>> print(modes.stable, modes.movement_eigenvalue[modes.critical].real)
    False -4.0
    """
    if not isinstance(model, Metacommunity) or not model.nonnegative:
        raise TypeError(f"model must be a jm.Metacommunity of densities, but got {model!r}.")
    inputs.warn_of_single_precision()
    if model.forcings:
        raise ValueError(str(Status.of("forced")))
    even = flat.is_even(model)
    if not (checks.is_traced(even) or even):
        raise ValueError(str(Status.of("uneven")))
    if (values := flat.movement_eigenvalues(model)) is None:
        raise ValueError(
            f"Beyond 2,500 patches, all modes are known only for rings, chains and lattices built "
            f"outside jit, but this landscape has {model.landscape.patches}. Use equilibrium."
        )
    return _spatial_modes(model, values, even)


@eqx.filter_jit
def _spatial_modes(model: Metacommunity, values: Array, even: Array) -> SpatialModes:
    one, p = flat.Flat(stop_gradient_unless(model, even), values), jnp.zeros((), float)
    rest = equilibrium(flat.Flat(one.whole, values[:0]))
    ok = even & rest.ok
    family, y = stop_gradient_unless((Family.of(one, None, None), rest.y.ravel()), ok)
    roots = family.mode_eigenvalues(y, p, family.magnitudes(y))
    leading = roots[jnp.arange(len(roots)), jnp.argmax(roots.real, axis=1)]
    leading = jnp.where(values == 0, rest.eigenvalues[0], leading)
    stable = ok & (leading.real.max() <= linear.noise() * jnp.abs(roots).max())
    rates = leading.real, jnp.where(leading.imag < 0, -leading.imag, leading.imag)
    fields = nan_unless((*rates, one.spread(rest.y)), ok, eqx.filter(model, eqx.is_array))
    fields = without_derivative(fields, jnp.array(False), flat.unevening(model))
    status = Status.first((~even, "uneven"), otherwise=rest.status)
    growth, frequency, y = fields
    return SpatialModes(
        values, growth, frequency, jnp.argmax(growth), stable, y, status=status, axes=rest.axes
    )
