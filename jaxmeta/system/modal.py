"""Identical patches under balanced movement, as one patch and the eigenvalues of movement.

The flat equilibrium is that of one patch, and a disturbance in the spatial mode with eigenvalue mu
follows J + mu D, for the local Jacobian J and that of emigration D (Jansen & Lloyd 2000).
That holds for a map too, whose emigrants are a function of the state before growth.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmeta.landscape import Landscape, spectra
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.backend import (
    STATIC,
    Flag,
    Scalar,
    Vector,
    compiled,
    constant,
    pytree,
    when,
    xp,
)
from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.linear import Dense
from jaxmeta.numerics.method import method
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.spectrum import Eigenvalue, Eigenvalues
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.field import LOCAL, MOVEMENT, TRAVELLERS
from jaxmeta.system.system import System
from jaxmeta.system.variation import ModelFunction


@compiled
def slope_of_terms(terms: ModelFunction, y: Vector, p: Scalar, v: Vector) -> Float[Array, "term n"]:
    return jax.jvp(lambda y: terms(p, jnp.zeros(()), y), (y,), (v,))[1]


@compiled
def _mobility(terms: ModelFunction, y: Vector, p: Scalar) -> Dense:
    return jax.jacfwd(lambda y: terms(p, jnp.zeros(()), y)[TRAVELLERS])(y)


@pytree
class ModalSystem(System):
    """One of so many `patches`. `movement_modes` are eigenvalues of movement, other than 0."""

    movement_modes: Complex[Array, " mode"]
    patches: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, whole: System, modes: Complex[Array, " mode"]) -> "ModalSystem":
        compartments, patches = whole.shape
        time = jax.ShapeDtypeStruct((), jnp.result_type(float))
        state = jax.ShapeDtypeStruct((compartments,), time.dtype)
        terms, start = _reductions(compartments, patches)
        functions = whole.terms.wrapped(terms, time, state), whole.start.wrapped(start)
        return cls(
            *functions, (compartments, 1), True, None, modes, patches, discrete=whole.discrete
        )

    def shaped(self, y: Float[Array, "*batch n"]) -> Float[Array, "*batch compartment patch"]:
        one = super().shaped(y)
        return xp.broadcast_to(one, (*one.shape[:-1], self.patches))

    def stiffness(self, y: Vector, p: Scalar) -> Scalar:
        terms = abs(self.term_values(y, p) / y).max(axis=1)
        fastest = abs(self.movement_modes).max(initial=0) * terms[TRAVELLERS] / 10
        return xp.where(terms[LOCAL] > 0, fastest / terms[LOCAL], 0)

    def mobility(self, y: Vector, p: Scalar) -> Dense:
        """In units of the sizes: the dispersal rates on the diagonal, unless they respond."""
        return self.in_units(_mobility(self.terms, y, p))

    def mode_eigenvalues(self, J: Dense, y: Vector, p: Scalar) -> Complex[Array, "mode n"]:
        """Those of each spatial mode other than the uniform one, for the patch's own J."""
        matrices = self.in_units(J) + self.movement_modes[:, None, None] * self.mobility(y, p)
        return xp.linalg.eigvals(linear.finite(matrices))

    def modes(self, J: Dense, y: Vector, p: Scalar) -> Eigenvalues:
        own = super().modes(J, y, p)
        values = xp.concatenate([own, self.mode_eigenvalues(J, y, p).ravel()])
        return values[xp.argsort(-self.region.excess(values))] + 0 * own[0]

    def spectrum(self, y: Vector, p: Scalar) -> tuple[Eigenvalues, Scalar]:
        own, largest = super().spectrum(y, p)
        if not len(self.movement_modes):
            return own, largest
        others = self.mode_eigenvalues(self.derivatives(y, p).by_state, y, p).ravel()
        free = np.arange(self.size) < self.size - self.conserved
        both = xp.concatenate([xp.where(free, own, -1 if self.discrete else -xp.inf), others])
        leading = self.region.in_order(both)[: equilibria.LEADING_EIGENVALUES]
        return leading, xp.maximum(largest, abs(others).max())

    def spatial_mode(
        self, y: Vector, p: Scalar, value: Eigenvalue, tolerance: Scalar
    ) -> Eigenvalue:
        J = self.derivatives(y, p).by_state
        uniform = abs(spectrum.eigenvalues(self.pinned_in_units(J, p)) - value).min() <= tolerance
        gaps = abs(self.mode_eigenvalues(J, y, p) - value).min(axis=1)
        nearest = xp.argmin(xp.append(gaps, xp.inf))
        return xp.where(uniform, 0, xp.append(self.movement_modes, 0)[nearest])

    def mode_matrix(self, y: Vector, p: Scalar, mode: Eigenvalue, pinned: Flag) -> Dense:
        return super().mode_matrix(y, p, mode, pinned) + mode * self.mobility(y, p)


@functools.cache
def _reductions(compartments: int, patches: int) -> tuple[Callable, Callable]:
    """From the whole system's terms and start to those of one patch."""

    def terms(whole: Callable[..., Array], t: Scalar, y: Vector) -> Array:
        first = whole(t, jnp.repeat(y, patches)).reshape(-1, compartments, patches)[..., 0]
        return jnp.stack([first[LOCAL], first[LOCAL], jnp.zeros_like(y), first[TRAVELLERS]])

    def start(whole: Callable[[], Vector]) -> Vector:
        return whole().reshape(compartments, patches).mean(axis=1)

    return terms, start


@method("comparing the patches")
def is_even(system: System, p: Scalar) -> Flag:
    """Whether movement is balanced, and every patch follows the same equations on its own."""
    pattern = xp.asarray(irregular(system.size).reshape(system.shape), float)
    guess = system.origin(p).reshape(system.shape)
    sizes = (abs(guess).mean(axis=1, keepdims=True) + 0.1) * (1 + pattern[:, :1] / 3)
    flat = xp.broadcast_to(sizes, system.shape)
    own = np.array([LOCAL, TRAVELLERS])
    tolerance = equilibria.same_in_every_patch()

    def by_patch(terms: Float[Array, "term n"]) -> Float[Array, "term compartment patch"]:
        return terms.reshape(len(terms), *system.shape)

    def level(x: Array, reference: Array) -> Flag:
        allowed = tolerance * abs(x[own]).max(axis=-1, keepdims=True)
        return (abs(x[own] - reference[own, :, :1]) <= allowed).all()

    def respond_alike() -> Flag:
        # A wave of one mixture of the compartments must give the same wave back.
        wave = 2 + pattern[:1]
        uniform, waved = (
            by_patch(slope_of_terms(system.terms, flat.ravel(), p, v.ravel()))
            for v in (flat, flat * wave)
        )
        stirred = abs(waved[MOVEMENT]).max(axis=-1, keepdims=True)
        balanced = (abs(uniform[MOVEMENT]) <= tolerance * stirred + rounding).all()
        return balanced & level(uniform, uniform) & level(waved / wave, uniform)

    values = by_patch(system.term_values(flat.ravel(), p))
    rounding = tolerance * abs(values[TRAVELLERS]).max(axis=-1, keepdims=True) / 100
    alike = level(values, values)
    return when(alike, respond_alike, alike)


def movement_eigenvalues(landscape: Landscape, rule: str) -> Complex[Array, " mode"] | None:
    """By falling real part, so that the uniform mode is first. None if they would take long."""
    if is_traced(landscape):
        if landscape.patches > equilibria.MOST_MODAL_PATCHES:
            return None
        values = jnp.linalg.eigvals(landscape.move(jnp.eye(landscape.patches), rule))
        return values[jnp.argsort(-values.real)].at[0].set(0)
    found = spectra.eigenvalues(spectra.movement_matrix(landscape.links, rule))
    if found is None:
        return None
    rounding = 100 * np.finfo(float).eps * np.abs(found).max()
    real, imaginary = (
        np.where(np.abs(x) > rounding, x, 0) for x in (np.real(found), np.imag(found))
    )
    ordered = (real + 1j * imaginary)[np.lexsort((-imaginary, -real))]
    return constant(ordered, complex)
