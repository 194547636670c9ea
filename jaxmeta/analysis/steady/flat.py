"""Identical patches under balanced movement, as one patch and the eigenvalues of movement.

The flat equilibrium is that of one patch, and a disturbance in the spatial mode with eigenvalue mu
follows J + mu D, for the local Jacobian J and that of emigration D (Jansen & Lloyd 2000).
"""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.landscape import spectra
from jaxmeta.models.base import dispersal
from jaxmeta.models.base.metacommunity import Densities, Metacommunity
from jaxmeta.models.base.model import Axes, Model, has_valid_parameters, state_axes
from jaxmeta.models.base.selection import Selector, with_value
from jaxmeta.numerics import checks, linear
from jaxmeta.numerics.isolation import stop_gradient_unless
from jaxmeta.numerics.patterns import irregular

# Up to this many states, the whole Jacobian is no trouble.
_FEW_STATES = 150


class Flat(Model):
    """One of the `whole` model's patches. `modes` are movement's eigenvalues other than 0."""

    whole: Metacommunity
    modes: Complex[Array, " mode"]

    nonnegative: ClassVar[bool] = True

    def spread(self, y: Float[Array, "compartment 1"]) -> Densities:
        return jnp.broadcast_to(y, (len(y), self.whole.landscape.patches))

    def vector_field(self, t: Any, y: Array) -> Array:
        return dispersal.local_change(self.whole, t, self.spread(y))[:, :1]

    def initial_state(self) -> Array:
        return jnp.asarray(self.whole.equilibrium_guess(), float).mean(axis=1, keepdims=True)

    def _mode_coupling(self, y: Array) -> tuple[Array, Array]:
        return self.modes, dispersal.travellers(self.whole, jnp.zeros(()), self.spread(y))[:, 0]

    def _stiffness(self, y: Array) -> Float[Array, ""]:
        return self.whole._stiffness(self.spread(y))

    def _settle(self, changed: dict[str, Any]) -> None:
        """Nothing here is a parameter."""


@state_axes.register
def _(wrapper: Flat) -> Axes:
    return state_axes(wrapper.whole)


@has_valid_parameters.register
def _(wrapper: Flat) -> Bool[Array, ""]:
    return has_valid_parameters(wrapper.whole) & is_even(wrapper.whole)


class Within(eqx.Module):
    """A selector of the whole model's parameter, for its `Flat`."""

    selector: Selector

    def __call__(self, flat: Flat, value: Any) -> Flat:
        whole: Any = with_value(flat.whole, self.selector, value)
        return Flat(whole, flat.modes)


@eqx.filter_jit
def is_even(model: Metacommunity) -> Bool[Array, ""]:
    """Whether movement is balanced, and every patch follows the same equations on its own."""
    guess = jnp.asarray(model.equilibrium_guess(), float)
    pattern = jnp.asarray(irregular(guess.size).reshape(guess.shape), float)
    flat = (jnp.abs(guess).mean(axis=1) + 0.1)[:, None] * (1 + pattern[:, :1] / 3) + 0 * guess

    def own(y: Densities) -> Array:
        parts = dispersal.local_change, dispersal.travellers
        return jnp.concatenate([part(model, jnp.zeros(()), y) for part in parts])

    change, slope = jax.linearize(own, flat)
    # A wave of one mixture of the compartments must give the same wave back.
    uniform, wave = slope(flat), 2 + pattern[:1]
    scaled = slope(flat * wave) / wave
    tolerance = 100 * linear.noise()

    def level(x: Array, reference: Array) -> Array:
        sizes = jnp.abs(x).max(axis=1, keepdims=True)
        return (jnp.abs(x - reference[:, :1]) <= tolerance * sizes).all()

    moved = model.landscape.move(wave, str(model.movement))
    balanced = dispersal.imbalance(model) <= tolerance * jnp.abs(moved).max()
    alike = level(change, change) & level(uniform, uniform) & level(scaled, uniform)
    return balanced & alike & (not model.landscapes)


def movement_eigenvalues(model: Metacommunity) -> Complex[Array, " mode"] | None:
    """By falling real part, so that the uniform mode is first. None if they would take long."""
    landscape, rule = model.landscape, str(model.movement)
    if checks.is_traced(landscape):
        if landscape.patches > 2500:
            return None
        values = jnp.linalg.eigvals(landscape.move(jnp.eye(landscape.patches), rule))
        return values[jnp.argsort(-values.real)].at[0].set(0)
    values = spectra.eigenvalues(landscape._operator(rule))
    if values is None:
        return None
    noise = 100 * np.finfo(float).eps * np.abs(values).max()
    real, imaginary = (
        np.where(np.abs(x) > noise, x, 0) for x in (np.real(values), np.imag(values))
    )
    with jax.core.eval_context():
        return jnp.asarray((real + 1j * imaginary)[np.lexsort((-imaginary, -real))], complex)


def reduction(model: Model, selector: Selector | None, y0: Array | None) -> Flat | None:
    """The model as one patch, if it is large and stays even whatever the selected value.

    Traced parameters are replaced by arbitrary numbers for the test. So the reduction is not used
    where a derivative, or a member of a batch, could make the patches differ.
    """
    if not isinstance(model, Metacommunity) or not model.nonnegative or y0 is not None:
        return None
    if len(model.compartments) * model.landscape.patches <= _FEW_STATES or model.forcings:
        return None
    varied = []

    def vary(value: Array) -> None:
        changed: Any = model if selector is None else with_value(model, selector, value)
        numbers = eqx.filter(changed, eqx.is_array)
        if not (checks.is_traced(numbers.landscape) or changed.forcings):
            varied.append(jax.tree.map(stand_in, changed))

    jax.eval_shape(vary, jnp.zeros((), float))
    with jax.core.eval_context():
        if not (varied and is_even(varied[0])):
            return None
        # From a start that is far from flat, the patches may settle in different states.
        start = np.asarray(varied[0].equilibrium_guess())
        if (np.ptp(start, axis=1) > start.mean(axis=1) / 4).any():
            return None
        if (modes := movement_eigenvalues(varied[0])) is None:
            return None
        modes = np.asarray(modes)
        if selector is None:
            return Flat(model, jnp.asarray(modes[modes != 0]))
        # To a threshold, a conjugate or repeated mode adds nothing.
        modes = modes[(modes != 0) & (np.imag(modes) >= 0)]
        rounded = np.round(np.log(-modes), 11)
        return Flat(model, jnp.asarray(modes[np.unique(rounded, return_index=True)[1]]))


def stand_in(x: Any) -> Any:
    """Arbitrary numbers in place of traced ones."""
    if not checks.is_traced(x):
        return x
    if not eqx.is_inexact_array(x):
        return (irregular(x.size).reshape(x.shape) > 0).astype(x.dtype)
    return (0.6 + irregular(x.size, offset=3).reshape(x.shape) / 4).astype(x.dtype)


def unevening(model: Metacommunity) -> list[Array]:
    """The parameters, each passing a derivative only if a change of it makes the patches differ."""
    leaves, structure = jax.tree.flatten(model)
    fixed = [jax.lax.stop_gradient(x) if eqx.is_array(x) else x for x in leaves]

    def keeps_even(i: int) -> Array:
        x = fixed[i]
        moved = x + (jnp.abs(x) + 1) * stand_in(x).astype(x.dtype) / 100
        return is_even(structure.unflatten([*fixed[:i], moved, *fixed[i + 1 :]]))

    return [
        stop_gradient_unless(x, ~keeps_even(i) if x.size == 1 else jnp.array(True))
        for i, x in enumerate(leaves)
        if eqx.is_inexact_array(x)
    ]
