"""How each spatial mode grows about the attractor on which all patches move together.

This is the master stability function (Pecora & Carroll 1998; Jansen & Lloyd 2000). A mode whose
eigenvalue of movement is m changes as one patch would, plus m times the change of its travellers.
"""

import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.analysis.attractor import attractor
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.long_run.periodic import period_of
from jaxmeta.analysis.simulate import scenario_of, simulate
from jaxmeta.models.base.discrete import is_discrete
from jaxmeta.models.base.discrete_metacommunity import DiscreteMetacommunity, local_next_state
from jaxmeta.models.base.forcing import Forcing
from jaxmeta.models.base.model import Axes, Model, has_valid_parameters, state_axes
from jaxmeta.models.base.spatial import Spatial, as_start, state_shape
from jaxmeta.numerics import checks, linear, spectrum
from jaxmeta.numerics.backend import Scalar, Vector, stop_gradient
from jaxmeta.numerics.isolation import nan_unless, stop_gradient_unless, without_derivative
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.spectrum import Eigenvalue, Eigenvalues
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.building import terms_of
from jaxmeta.system.field import LOCAL, TRAVELLERS

Square = Complex[Array, "n n"]


class _OnePatch(Model):
    """Any one of a model's identical patches, while all are in the same state."""

    model: Spatial

    nonnegative: ClassVar[bool] = True

    @property
    def forcings(self) -> dict[str, Forcing]:
        return self.model.forcings

    def replace(self, **changes: Any) -> Self:
        return dataclasses.replace(self, model=self.model.replace(**changes))

    def terms(self, t: Scalar, y: Vector) -> Float[Array, "2 n"]:
        """The local change, and the travellers."""
        flat = jnp.broadcast_to(y[:, None], state_shape(self.model))
        terms = terms_of(self.model, t, flat).reshape(-1, *flat.shape)
        return jnp.stack([terms[LOCAL, :, 0], terms[TRAVELLERS, :, 0]])

    def vector_field(self, t: Scalar, y: Vector) -> Vector:
        return self.terms(t, y)[0]

    def next_state(self, t: Scalar, y: Vector) -> Vector:
        assert isinstance(self.model, DiscreteMetacommunity)
        # Taken whole, so that a rare population keeps all of its digits.
        flat = jnp.broadcast_to(y[:, None], state_shape(self.model))
        return local_next_state(self.model, t, flat)[:, 0]

    def initial_state(self) -> Vector:
        return as_start(self.model, self.model.initial_state()).mean(axis=1)

    def _settle(self, changed: dict[str, Any]) -> None:
        """Nothing here is a parameter."""


class _WithMode(_OnePatch):
    """One patch, then a mode's fundamental matrix over its norm, and the logarithm of that norm.

    The matrix is for relative changes of the `present` densities, so that no trough spoils it. The
    others are measured in their `sizes`.
    """

    movement: Eigenvalue | Scalar
    present: Bool[Array, " n"]
    sizes: Vector

    nonnegative: ClassVar[bool] = False

    def packed(self, y: Vector, matrix: Square, logarithm: Scalar) -> Vector:
        parts = [matrix.real, matrix.imag] if jnp.iscomplexobj(self.movement) else [matrix]
        return jnp.concatenate([y, *(x.ravel() for x in parts), logarithm[None]])

    def unpacked(self, x: Vector) -> tuple[Vector, Square, Scalar]:
        n = len(self.sizes)
        parts = x[n:-1].reshape(-1, n, n)
        return x[:n], parts[0] if len(parts) == 1 else parts[0] + 1j * parts[1], x[-1]

    def jacobian(self, t: Scalar, y: Vector) -> Square:
        local, travellers = jax.jacfwd(self.terms, 1)(t, y)
        return local + self.movement * travellers

    def _units(self, y: Vector) -> Vector:
        return jnp.where(self.present, y, self.sizes)

    def vector_field(self, t: Scalar, y: Vector) -> Vector:
        if is_discrete(self):
            return self.next_state(t, y) - y
        densities, matrix, _ = self.unpacked(y)
        change = self.terms(t, densities)[0]
        units = self._units(densities)
        relative = linear.scaled(self.jacobian(t, densities), 1 / units, units)
        relative -= jnp.diag(jnp.where(self.present, change / units, 0))
        slope = (relative[:, :, None] * matrix).sum(axis=1)
        rate = (matrix.conj() * slope).real.sum() / (matrix.conj() * matrix).real.sum()
        return self.packed(change, slope - rate * matrix, rate)

    def next_state(self, t: Scalar, y: Vector) -> Vector:
        densities, matrix, logarithm = self.unpacked(y)
        after = super().next_state(t, densities)
        step = self.jacobian(t, densities) + jnp.eye(len(after))
        matrix = linear.scaled(step, 1 / self._units(after), self._units(densities)) @ matrix
        # A mode that one step wipes out is left with the least size that a float can have.
        norm = jnp.maximum(stop_gradient(jnp.abs(matrix).max()), jnp.finfo(y.dtype).tiny)
        return self.packed(after, matrix / norm, logarithm + jnp.log(norm))

    def initial_state(self) -> Vector:
        identity = jnp.eye(len(self.sizes), dtype=self.movement.dtype)
        return self.packed(self.sizes, identity, jnp.zeros(()))


@is_discrete.register
def _(wrapper: _OnePatch) -> bool:
    return is_discrete(wrapper.model)


@state_axes.register
def _(wrapper: _OnePatch) -> Axes:
    return (("state", None),)


@has_valid_parameters.register
def _(wrapper: _OnePatch) -> Bool[Array, ""]:
    return has_valid_parameters(wrapper.model)


class Exponents(NamedTuple):
    """Each mode's `growth` rate and `frequency` about the synchronous `attractor`."""

    growth: Float[Array, " mode"]
    frequency: Float[Array, " mode"]
    attractor: Attractor


def mode_exponents(model: Spatial, movement: Eigenvalues) -> Exponents:
    """Floquet exponents about a cycle, and Lyapunov exponents about anything irregular."""
    patch = _OnePatch(model)
    found = attractor(patch)
    forcing_period = period_of(scenario_of(patch), None)
    distinct, places = _distinct(movement)
    ts, y, present, sizes = _setting(patch, found, forcing_period)
    regular = found.ok & (found.kind != "irregular")
    guarded = stop_gradient_unless(model, regular) if checks.is_traced(model) else model

    def one(value: Eigenvalue) -> Float[Array, " 2"]:
        joined = _WithMode(guarded, value, present, sizes)
        rtol = None if is_discrete(model) else limits.fine_rtol()
        run = simulate(joined, ts, _start(joined, y), rtol=rtol)
        return _exponent(joined, found, run.ys, ts, forcing_period is None)

    if len(distinct) > limits.FEW_MODES or checks.is_traced((model, movement)):
        numbers = jax.vmap(one)(distinct)
    else:
        numbers = jnp.stack([one(value) for value in distinct])
    given = eqx.filter(model, eqx.is_array)
    growth, frequency = numbers[places].T
    growth = jnp.where(movement == 0, found.lyapunov, growth)
    frequency = jnp.where(regular, jnp.where(movement == 0, 0, frequency), jnp.nan)
    numbers = without_derivative(nan_unless((growth, frequency), found.ok, given), regular, given)
    return Exponents(*numbers, found)


def _distinct(movement: Eigenvalues) -> tuple[Eigenvalues, np.ndarray]:
    """The modes that must be followed, as real numbers if all are, and which each mode is like."""
    if checks.is_traced(movement):
        return movement, np.arange(len(movement))
    values = np.asarray(movement)
    values = np.real(values) + 1j * abs(np.imag(values))
    # The uniform mode's exponent is the attractor's own.
    values = np.where(values == 0, values[np.argmax(abs(values))], values)
    _, first, places = np.unique(values.round(11), return_index=True, return_inverse=True)
    chosen = values[first] if np.imag(values).any() else np.real(values[first])
    return jnp.asarray(chosen), places


@eqx.filter_jit
def _setting(
    patch: _OnePatch, found: Attractor, forcing_period: Scalar | None
) -> tuple[Float[Array, " 3"], Vector, Bool[Array, " n"], Vector]:
    """The times from which and up to which growth is measured, the start, and the states' units."""
    found = stop_gradient_unless(found, found.ok & (found.kind != "irregular"))
    start = stop_gradient(patch.at_time(0.0).initial_state())
    sizes = jnp.where(start > 0, start, start.max())
    wanders = found.kind == "irregular"
    sampled = stop_gradient(found.ts[1] * len(found.ts))
    length = limits.SYNCHRONY_SAMPLES * jnp.where(wanders, sampled, 0)
    rest = 0 if forcing_period is None else forcing_period
    period = jnp.where(found.kind == "cycle", found.period, rest)
    ts = jnp.where(wanders, length * jnp.array([0, 1, 11]), period * jnp.array([0, 0, 1]))
    y = jnp.where(found.ok, found.ys[0], sizes)
    return jnp.where(found.ok, ts, 0), y, found.maximum > equilibria.trace() * sizes, sizes


@eqx.filter_jit
def _start(joined: _WithMode, y: Vector) -> Vector:
    return joined.initial_state().at[: len(y)].set(y)


@eqx.filter_jit
def _exponent(
    joined: _WithMode, found: Attractor, xs: Array, ts: Array, autonomous: bool
) -> Float[Array, " 2"]:
    """The growth rate and the frequency."""
    y, _, earlier = joined.unpacked(xs[1])
    _, matrix, later = joined.unpacked(xs[2])
    rests = autonomous & found.kind.matches("equilibrium")
    time = jnp.where(ts[2] > ts[1], ts[2] - ts[1], 1)
    # What stands in for an unused matrix has distinct eigenvalues, whose derivatives are finite.
    unused = jnp.diag(jnp.asarray(2 + irregular(len(y)), float))
    multipliers = spectrum.eigenvalues(jnp.where(rests, unused, matrix))
    leading = multipliers[jnp.argmax(jnp.abs(stop_gradient(multipliers)))]
    turned = jnp.where(found.kind == "irregular", 0, jnp.log(leading))
    exponent = (later - earlier + turned) / time
    resting = spectrum.eigenvalues(jnp.where(rests, joined.jacobian(ts[0], y), unused))[0]
    exponent = jnp.where(rests, resting, exponent)
    return jnp.stack([exponent.real, jnp.where(exponent.imag < 0, -exponent.imag, exponent.imag)])
