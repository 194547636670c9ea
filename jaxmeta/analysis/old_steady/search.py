"""The search for an equilibrium: by Newton's method, then along the flow, then by homotopy."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxmeta.analysis.old_steady.family import Mask, Pinned, Scalar
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.newton import Newton, Vector
from jaxmeta.numerics.relaxation import Relaxation, homotopy

# How far Newton's method may move a start before the model's own dynamics are asked instead.
_NEAR, _EXACT = 0.3, 1e-6


class Found(NamedTuple):
    y: Vector
    absent: Mask
    ok: Bool[Array, ""]


def invadable(
    pinned: Pinned, y: Vector, p: Scalar, absent: Mask, margin: Any = 0
) -> Bool[Array, ""]:
    """Whether the absent entries grow when rare, or come within `margin` of it."""
    J = pinned.family.jacobian(y, p, pinned.gauge.scale)
    rounding = linear.noise() * jnp.maximum(spectrum.bound(J), pinned.gauge.rate)
    return absent.any() & spectrum.grows_faster(spectrum.restrict(J, absent), rounding - margin)


def search(pinned: Pinned, start: Vector, given: Any, allowed: Any = True) -> Found:
    """An equilibrium at the parameter `pinned.near`.

    Densities end up non-negative and uninvadable. If the start was `given` by the user, an
    equilibrium close to it is taken whatever its stability, and what is absent from it stays so.
    Nothing is tried unless `allowed`.
    """
    family, p, scale = pinned.family, pinned.near, pinned.gauge.scale
    start = jnp.where(allowed, start, jnp.nan)

    equations = pinned.steady
    alive, reach = None, jnp.inf
    if family.nonnegative:
        alive = ~family.absent(start, p, (start == 0) & given)
        reach = jnp.where(given, _NEAR, _EXACT)

    def seeded(y: Vector, least: float) -> Vector:
        return y if alive is None else jnp.where(alive & (y <= least * scale), 1e-3 * scale, y)

    def relax(y: Vector) -> Vector:
        def dense() -> Vector:
            return Relaxation(scale, alive).run(equations, seeded(y, 0), max_steps=300)[0]

        if family.arrow is None:
            return dense()
        # The pin on conserved totals ties all the blocks together.
        relaxation, free = Relaxation(scale, alive, family.arrow), pinned.gauge.conserved == 0
        fast = relaxation.run(
            lambda y: family.field(y, p), jnp.where(free, seeded(y, 0), jnp.nan), max_steps=300
        )
        return linear.when(~free, dense, fast[0])

    def deform(y: Vector) -> Vector:
        return homotopy(equations, seeded(y, 1e-3), scale, family.nonnegative)

    def attempt(carry: tuple[Array, Vector, Found]) -> tuple[Array, Vector, Found]:
        number, y, found = carry
        y = linear.when((number == 1) & ~found.ok, lambda: relax(y), y)
        y = linear.when((number == 2) & ~found.ok, lambda: deform(y), y)
        newton = Newton(family.magnitudes(y, scale), jnp.where(number == 0, reach, jnp.inf))
        root, converged = newton.run(equations, y, max_steps=100)
        found = vetted(pinned, root, alive)
        return number + 1, y, found._replace(ok=found.ok & converged)

    nothing = Found(start, jnp.zeros(start.shape, bool), jnp.array(False))
    return jax.lax.while_loop(
        lambda carry: (carry[0] < 3) & ~carry[2].ok & jnp.isfinite(carry[1]).all(),
        attempt,
        (jnp.int32(0), start, nothing),
    )[2]


def vetted(pinned: Pinned, y: Vector, alive: Mask | None) -> Found:
    """Put absent species at exactly zero, and test the root against the model's own equations."""
    family, p, (scale, rate, _) = pinned.family, pinned.near, pinned.gauge
    eps, absent, ok = linear.epsilon(), jnp.zeros(y.shape, bool), jnp.array(True)
    if alive is not None:

        def emptied(below: Scalar, margin: Scalar) -> tuple[Mask, Bool[Array, ""]]:
            absent = family.absent(y, p, ~alive | (y <= below * scale))
            return absent, ~invadable(pinned, jnp.where(absent, 0, y), p, absent & alive, margin)

        # A trace of a species is rounding, unless the species is on the verge of invading.
        (traces, zeros), (closed, ok) = jax.vmap(emptied)(
            jnp.array([eps**0.45, eps**0.8]), jnp.array([eps**0.6 * rate, 0])
        )
        absent, ok = (
            jnp.where(closed, traces, zeros),
            (closed | ok) & (y >= -(eps**0.45) * scale).all(),
        )
        y = jnp.where(absent, 0, jnp.maximum(y, 0))
    f, terms = family.field(y, p), pinned.terms(y, jnp.abs(y) + scale)
    return Found(y, absent, ok & (jnp.abs(f) <= eps**0.55 * terms + eps * rate * scale).all())
