"""A model as flat equations in its state y and one parameter p, with conserved totals pinned.

A conserved total makes the Jacobian singular and the equilibrium one of a continuum. With P the
projector on the conserved combinations, f(y) - rate P (y - origin) vanishes only at equilibria with
the origin's totals. Its Jacobian has the eigenvalues of f's, except -rate for each of those zeros.

P is found from the equations, so a model declares nothing, and it follows the parameters: patches
that stop exchanging matter each conserve their own.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis.labels import Status
from jaxmeta.analysis import inputs
from jaxmeta.models.model import Model
from jaxmeta.models.selection import Selector, with_value
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.newton import Vector, linearise
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.staging import Staged, stage

Scalar = Float[Array, ""]
Mask = Bool[Array, " n"]


class Family(eqx.Module):
    """`field(y, p)` is the vector field, and `origin(p)` the state that a search starts from."""

    field: Staged
    origin: Staged
    shape: tuple[int, ...] = eqx.field(static=True)
    nonnegative: bool = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, selector: Selector | None, y0: Array | None) -> "Family":
        def at(p: Scalar) -> Model:
            return model if selector is None else with_value(model, selector, p)

        def origin(p: Scalar) -> Array:
            return jnp.asarray(at(p).equilibrium_guess() if y0 is None else y0, float)

        p = jnp.zeros((), float)
        shape = jax.eval_shape(origin, p).shape

        def field(y: Vector, p: Scalar) -> Vector:
            return at(p).vector_field(jnp.zeros((), float), y.reshape(shape)).ravel()

        flat = stage(lambda p: origin(p).ravel(), p)
        return cls(stage(field, jnp.zeros(shape, float).ravel(), p), flat, shape, model.nonnegative)

    def magnitudes(self, y: Vector, fallback: Vector | None = None) -> Vector:
        """A positive size for each entry of `y`. All patches of a compartment share one."""
        size = jnp.abs(jax.lax.stop_gradient(y))
        if self.nonnegative and len(self.shape) == 2:
            size = jnp.repeat(size.reshape(self.shape).max(axis=1), self.shape[1])
        if fallback is None:
            fallback = jnp.where(size.max() > 0, size.max(), 1)
            return jnp.where(size > linear.noise() * fallback, size, fallback)
        return jnp.where(size > linear.epsilon() ** 0.6 * fallback, size, fallback)

    def jacobian(self, y: Vector, p: Scalar, scale: Vector) -> Float[Array, "n n"]:
        """The Jacobian for states measured in units of `scale`."""
        return jax.jacfwd(self.field)(y, p) * scale / scale[:, None]

    def absent(self, y: Vector, p: Scalar, candidates: Mask) -> Mask:
        """The most candidates that would stay at zero if they were all put there."""

        def shrink(masks: tuple[Mask, Mask]) -> tuple[Mask, Mask]:
            _, mask = masks
            return mask, mask & (self.field(jnp.where(mask, 0, y), p) == 0)

        start = jnp.zeros_like(candidates), candidates
        return jax.lax.while_loop(lambda masks: (masks[0] != masks[1]).any(), shrink, start)[1]


class Gauge(NamedTuple):
    """The size of each state, and a rate typical of the model."""

    scale: Vector
    rate: Scalar

    @classmethod
    def of(cls, family: Family, p: Scalar) -> "Gauge":
        scale = family.magnitudes(family.origin(p))
        return cls(scale, spectrum.bound(family.jacobian(_sample(family, p, scale, 0), p, scale)))


def _sample(family: Family, p: Scalar, scale: Vector, number: int) -> Vector:
    """A state near the origin at which nothing special happens."""
    offsets = 0.2 + irregular(len(scale), number * len(scale)) / 10
    return jax.lax.stop_gradient(family.origin(p)) + scale * offsets.astype(scale.dtype)


class Pinned(NamedTuple):
    """The pinned equations in z = (y, p). P is linear in p about the value `near`."""

    family: Family
    gauge: Gauge
    near: Scalar
    projector: Float[Array, "n n"]
    projector_slope: Float[Array, "n n"]

    @classmethod
    def of(cls, family: Family, gauge: Gauge, p: Scalar) -> "Pinned":
        scale = gauge.scale
        first, second = (_sample(family, p, scale, number) for number in range(2))

        def changes(p: Scalar) -> Float[Array, "n n+2"]:
            f, J = linearise(lambda y: family.field(y, p), first)
            return jnp.c_[J * scale, f, family.field(second, p)] / scale[:, None]

        def projector(p: Scalar) -> Float[Array, "n n"]:
            sampled = changes(p)
            count = jnp.where(jnp.isfinite(sampled).all(), linear.nullity(sampled), 0)
            return linear.null_projector(sampled, count)

        J = jax.lax.stop_gradient(changes(p)[:, :-2])
        suspect = linear.Factors.of(J).smallest_pivot < linear.epsilon() ** 0.6
        none = jnp.zeros_like(J)
        found = linear.when(suspect, lambda: jax.jvp(projector, (p,), (jnp.ones_like(p),)), (none, none))
        return cls(family, gauge, p, found[0], linear.finite(found[1]))

    def __call__(self, z: Vector) -> Vector:
        return self.at(z[:-1], z[-1])

    def at(self, y: Vector, p: Scalar) -> Vector:
        scale, rate = self.gauge
        excess = (y - self.family.origin(p)) / scale
        pull = self.projector @ excess + (p - self.near) * (self.projector_slope @ excess)
        return self.family.field(y, p) - rate * scale * pull

    def jacobian(self, z: Vector) -> Float[Array, "n n"]:
        """By y, in the units of the gauge."""
        P = self.projector + (z[-1] - self.near) * self.projector_slope
        return self.family.jacobian(z[:-1], z[-1], self.gauge.scale) - self.gauge.rate * P


def admission(model: Model, y0: Array | None) -> Status:
    """Whether the equilibria of this model can be sought, and if not, why."""
    start = jnp.asarray(model.equilibrium_guess() if y0 is None else y0, float)
    valid = inputs.is_valid(model, start)
    y = jnp.abs(start) + jnp.where(start == 0, 0.1, 0)
    times = jnp.array([0, 0.618, 37.3, 2718.3, 1e6], float)
    fields = jax.vmap(lambda t: model.vector_field(t, y))(times)
    forced = (jnp.abs(fields - fields[0]) > linear.noise() * jnp.abs(fields[0])).any()
    blurred = model.stiffness(y) * linear.epsilon() > 3e-5
    return Status.first((~valid, "invalid"), (forced, "forced"), (blurred, "imprecise"), otherwise="ok")
