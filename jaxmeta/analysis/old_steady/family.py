"""A model as flat equations in its state y and one parameter p, with conserved totals pinned.

A conserved total makes the Jacobian singular and the equilibrium one of a continuum. With P the
projector on the conserved combinations, f(y) - rate P (y - origin) vanishes only at equilibria with
the origin's totals. Its Jacobian has the eigenvalues of f's, except -rate for each of those zeros.

P is found from the equations, so a model declares nothing, and it follows the parameters: patches
that stop exchanging matter each conserve their own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector, with_value
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.arrow import Arrow
from jaxmeta.numerics.newton import Equations, Vector, linearise
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.small import elimination, total
from jaxmeta.numerics.xla.extension import extended
from jaxmeta.numerics.xla.staging import Staged, stage

Scalar = Float[Array, ""]
Mask = Bool[Array, " n"]

# How many eigenvalues a large system gives.
LEADING = 6


class Family(eqx.Module):
    """`field(y, p)` is the vector field, and `origin(p)` the state that a search starts from.

    For one of many identical patches, `modes` are movement's eigenvalues, and `moving(y, p)` is
    what dispersal carries.
    """

    field: Staged
    origin: Staged
    shape: tuple[int, ...] = eqx.field(static=True)
    nonnegative: bool = eqx.field(static=True)
    arrow: Arrow | None
    modes: Complex[Array, " mode"] | None
    moving: Staged | None

    pinned_type: ClassVar[Any] = None

    @classmethod
    def of(
        cls,
        model: Model,
        selector: Selector | None,
        y0: Array | None,
        default: Callable[[Model], Any] = lambda model: model.equilibrium_guess(),
        parameters: tuple[int, ...] = (),
    ) -> "Family":
        """`parameters` is the shape of the value that the selector takes."""

        def at(p: Scalar) -> Model:
            return (model if selector is None else with_value(model, selector, p)).at_time(0.0)

        def origin(p: Scalar) -> Array:
            return jnp.asarray(default(at(p)) if y0 is None else y0, float)

        p = jnp.zeros(parameters, float)
        shape = jax.eval_shape(origin, p).shape

        def field(y: Vector, p: Scalar) -> Vector:
            return at(p).vector_field(jnp.zeros((), float), y.reshape(shape)).ravel()

        flat = stage(lambda p: origin(p).ravel(), p)
        staged = stage(field, jnp.zeros(shape, float).ravel(), p)
        staged = extended(staged, 0) if model.nonnegative else staged
        modes, moving = None, None
        if (coupling := model._mode_coupling(jnp.ones(shape))) is not None:

            def carried(y: Vector, p: Scalar) -> Vector:
                return (at(p)._mode_coupling(y.reshape(shape)) or coupling)[1]

            modes, moving = coupling[0], extended(stage(carried, *staged.examples()), 0)
        return cls(staged, flat, shape, model.nonnegative, Arrow.of(staged), modes, moving)

    def shaped(self, y: Float[Array, "*batch n"]) -> Float[Array, "*batch_and_state"]:
        """States in the model's shape, with no density left below zero by rounding."""
        below = jax.lax.stop_gradient(jnp.minimum(y, 0)) if self.nonnegative else 0
        return (y - below).reshape(*y.shape[:-1], *self.shape)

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

    def mobility(self, y: Vector, p: Scalar, scale: Vector) -> Float[Array, "n n"]:
        """The Jacobian of `moving`: the dispersal rates on its diagonal, unless they respond."""
        moving: Any = self.moving
        return jax.jacfwd(moving)(y, p) * scale / scale[:, None]

    def mode_eigenvalues(self, y: Vector, p: Scalar, scale: Vector) -> Complex[Array, "mode n"]:
        """Those of each spatial mode other than the uniform one."""
        if self.modes is None:
            return jnp.zeros((0, len(y)), complex)
        matrices = self.jacobian(y, p, scale) + self.modes[:, None, None] * self.mobility(
            y, p, scale
        )
        return jnp.linalg.eigvals(linear.finite(matrices))

    def changes(self, p: Scalar, scale: Vector) -> Float[Array, "n n+2"]:
        """Directions in which the state can change: the Jacobian and field at ordinary states."""
        offsets = 0.2 + irregular(2 * len(scale)).reshape(2, -1).astype(scale.dtype) / 10
        first, second = jax.lax.stop_gradient(self.origin(p)) + scale * offsets
        f, J = linearise(lambda y: self.field(y, p), first)
        return jnp.c_[J * scale, f, self.field(second, p)] / scale[:, None]

    def rate_and_totals(self, p: Scalar, scale: Vector) -> tuple[Scalar, Int[Array, ""]]:
        """A rate typical of the model, and how many totals it conserves."""
        changes = self.changes(p, scale)
        J = changes[:, :-2]
        suspect = linear.Factors.of(J).suspect & jnp.isfinite(changes).all()
        conserved = linear.when(suspect, lambda: linear.nullity(changes), jnp.int32(0))
        return spectrum.bound(linear.finite(J)), conserved

    def projector(self, p: Scalar, gauge: "Gauge") -> Float[Array, "n n"]:
        return linear.null_projector(self.changes(p, gauge.scale), gauge.conserved)

    @property
    def eigenvalue_count(self) -> int:
        return math.prod(self.shape) * (1 if self.modes is None else 1 + len(self.modes))

    def absent(self, y: Vector, p: Scalar, candidates: Mask) -> Mask:
        """The most candidates that would stay at zero if they were all put there."""

        def shrink(masks: tuple[Mask, Mask]) -> tuple[Mask, Mask]:
            _, mask = masks
            return mask, mask & (self.field(jnp.where(mask, 0, y), p) == 0)

        start = jnp.zeros_like(candidates), candidates
        return jax.lax.while_loop(lambda masks: (masks[0] != masks[1]).any(), shrink, start)[1]


class Gauge(NamedTuple):
    """The size of each state, a rate typical of the model, and how many totals it conserves."""

    scale: Vector
    rate: Scalar
    conserved: Int[Array, ""]

    @classmethod
    def of(cls, family: Family, p: Scalar, scale: Vector | None = None) -> "Gauge":
        scale = family.magnitudes(family.origin(p)) if scale is None else scale
        return cls(scale, *family.rate_and_totals(p, scale))


class Pinned(NamedTuple):
    """The pinned equations in z = (y, p), with P as a Taylor series in p about `near`."""

    family: Family
    gauge: Gauge
    near: Scalar
    series: tuple[Float[Array, "n n"], ...]

    @classmethod
    def of(cls, family: Family, gauge: Gauge, p: Scalar, order: int = 0) -> "Pinned":
        def derivatives(p: Scalar, order: int) -> tuple[Array, ...]:
            if order == 0:
                return (family.projector(p, gauge),)
            lower, raised = jax.jvp(lambda p: derivatives(p, order - 1), (p,), (jnp.ones_like(p),))
            return *lower, linear.finite(raised[-1])

        blank = cls.blank(family, gauge, p, order)
        series = linear.when(gauge.conserved > 0, lambda: derivatives(p, order), blank.series)
        return blank._replace(series=series)

    @classmethod
    def blank(cls, family: Family, gauge: Gauge, p: Scalar, order: int) -> "Pinned":
        """The equations with nothing pinned."""
        none = jnp.zeros(jax.eval_shape(family.projector, p, gauge).shape)
        return (family.pinned_type or cls)(family, gauge, p, (none,) * (order + 1))

    @property
    def projector(self) -> Float[Array, "n n"]:
        return self.series[0]

    def __call__(self, z: Vector) -> Vector:
        return self.at(z[:-1], z[-1])

    def at(self, y: Vector, p: Scalar) -> Vector:
        scale, rate, _ = self.gauge
        excess = (y - self.family.origin(p)) / scale
        pull = self._sum([self._pull(P, excess) for P in self.series], p)
        return self.family.field(y, p) - rate * scale * pull

    def _pull(self, P: Array, excess: Vector) -> Vector:
        # In a batch, a short product is far faster when it is written out.
        return total(P.T * excess[:, None]) if len(P) <= elimination.LARGEST else P @ excess

    @property
    def steady(self) -> Equations:
        """The equations in y alone, at `near`."""
        return lambda y: self.at(y, self.near)

    def terms(self, y: Vector, sizes: Vector) -> Vector:
        """About how large the terms of each equation are, for states of these sizes."""
        J, (scale, rate, _) = jax.jacfwd(self.family.field)(y, self.near), self.gauge
        return jnp.abs(J) @ sizes + rate * scale * (jnp.abs(self.projector) @ (sizes / scale))

    def spectrum(self, y: Vector) -> tuple[Complex[Array, " mode"], Scalar]:
        """The model's own eigenvalues, with conservation's zeros last, and the largest modulus."""
        J = self.family.jacobian(y, self.near, self.gauge.scale)
        values = spectrum.eigenvalues(J - 2 * spectrum.bound(J) * self.projector)
        free = jnp.arange(len(y)) < len(y) - self.gauge.conserved
        values = jnp.where(free, values, 0)
        if self.family.modes is None or not len(self.family.modes):
            return values, jnp.abs(values).max()
        others = self.family.mode_eigenvalues(y, self.near, self.gauge.scale).ravel()
        both = jnp.r_[jnp.where(free, values, -jnp.inf), others]
        return spectrum.in_order(both)[:LEADING], jnp.abs(jnp.r_[values, others]).max()

    def is_slack(self, y: Vector) -> Bool[Array, ""]:
        """Whether `y` has the origin's totals, so that a root of these equations is the model's."""
        excess = (y - self.family.origin(self.near)) / self.gauge.scale
        allowed = linear.epsilon() ** 0.33 * (1 + jnp.abs(y / self.gauge.scale).max())
        return (jnp.abs(self.projector @ excess) <= allowed).all()

    def jacobian(self, z: Vector) -> Float[Array, "n n"]:
        """By y, in the units of the gauge."""
        J = self.family.jacobian(z[:-1], z[-1], self.gauge.scale)
        return J - self.gauge.rate * self._sum(self.series, z[-1])

    def eigenvalues(self, z: Vector) -> Complex[Array, " n"]:
        """Those of `jacobian`, by falling real part, with no derivative.

        Absent species do not feel the rest, so their block is taken apart from it. Otherwise an
        invasion beside a neutral mode is a defective eigenvalue, found to half the digits.
        """
        J = self.family.jacobian(z[:-1], z[-1], self.gauge.scale)
        absent = self.family.nonnegative & (
            jnp.abs(z[:-1]) < linear.epsilon() ** 0.8 * self.gauge.scale
        )
        blocks = jnp.where(absent, J, self.jacobian(z))
        values = spectrum.fixed_eigenvalues(jnp.where(absent == absent[:, None], blocks, 0 * J))
        if self.family.modes is None:
            return values
        values = jnp.r_[
            values, self.family.mode_eigenvalues(z[:-1], z[-1], self.gauge.scale).ravel()
        ]
        return values[jnp.argsort(-values.real)] + 0 * values[0]

    def _sum(self, terms: Sequence[Array], p: Scalar) -> Array:
        total = terms[-1]
        for k in reversed(range(1, len(terms))):
            total = terms[k - 1] + (p - self.near) / k * total
        return total


def admission(model: Model, y0: Array | None) -> Status:
    """Whether the equilibria of this model can be sought, and if not, why."""
    now = model.at_time(0.0)
    start = jnp.asarray(now.equilibrium_guess() if y0 is None else y0, float)
    valid = inputs.is_valid(now, start)
    y = jnp.abs(start) + jnp.where(start == 0, 0.1, 0)
    field, forced = stage(lambda t: model.vector_field(t, y), jnp.zeros((), float)), False
    if field.reads(0):
        # A forcing may be switched off, or act only now and then.
        jumps = [x.jumps * (1 + 1e-6) for x in model.forcings.values()]
        times = jnp.concatenate([np.r_[0, np.geomspace(1.1e-3, 1.1e6, 2000)], *jumps], dtype=float)
        fields = jax.vmap(field)(times)
        forced = (jnp.abs(fields - fields[0]) > linear.noise() * jnp.abs(fields[0])).any()
    blurred = now._stiffness(y) * linear.epsilon() > 3e-5
    return Status.first(
        (forced, "forced"), (~valid, "invalid"), (blurred, "imprecise"), otherwise="ok"
    )
