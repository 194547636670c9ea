"""Equilibria in one parameter, as a problem for the continuation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Int

from jaxmeta.analysis.continuation.units import Range, state_place, state_scale
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.steady.family import Family, Gauge, Pinned, Scalar
from jaxmeta.numerics import arclength, linear
from jaxmeta.numerics.continuation.problem import (
    Flag,
    Outcome,
    Point,
    Problem,
    Reading,
    Seed,
    Verdict,
    first_outcome,
)
from jaxmeta.numerics.newton import Equations, Vector
from jaxmeta.numerics.patterns import irregular

Count = Int[Array, ""]


class Crossing(NamedTuple):
    """The eigenvalue on the imaginary axis, and how many cross with it, a pair counting once."""

    eigenvalue: Complex[Array, ""]
    multiplicity: Count
    turns: Flag


class Equilibria(Problem):
    """z is (y, p). The indicators are the growth rates, so a neutral saddle is no event.

    The context is how many modes are neutral all along the curve, and so indicate nothing.
    """

    family: Family
    gauge: Gauge
    range: Range

    def scale(self, z: Vector) -> Vector:
        return jnp.append(state_scale(z[:-1], self.gauge), self.range.scale(z[-1]))

    def fine_scale(self, z: Vector) -> Vector:
        return self.scale(z).at[-1].set(self.range.fine_scale(z[-1]))

    def limits(self) -> tuple[Vector, Vector]:
        (lower, upper), free = self.range.limits, jnp.full_like(self.gauge.scale, jnp.inf)
        return jnp.append(-free, lower), jnp.append(free, upper)

    def place(self, z: Vector) -> Vector:
        return jnp.append(state_place(z[:-1], self.gauge), self.range.place(z[-1]))

    def pinned(self, p: Scalar) -> Pinned:
        return Pinned.of(self.family, self.gauge, p, order=1)

    def equations(self, guess: Vector, context: Any) -> Equations:
        return lambda z: self.pinned(jax.lax.stop_gradient(z[-1]))(z)

    def read(self, z: Vector, context: Count) -> Reading:
        pinned = Pinned.of(self.family, self.gauge, z[-1])
        values = pinned.eigenvalues(z)
        largest = jnp.abs(values).max()
        rounding = linear.noise() * jnp.maximum(largest, self.gauge.rate / 100)
        neutral = jnp.argsort(jnp.argsort(jnp.abs(values.real))) < context
        active = jnp.where(neutral, -2 * largest - self.gauge.rate, values)
        active = active[jnp.argsort(-active.real, stable=True)]
        walls = -z[:-1] / self.gauge.scale if self.family.nonnegative else z[:0]
        extra = active, (jnp.abs(values.real) <= rounding).sum(dtype=jnp.int32)
        place = jnp.where(jnp.isfinite(largest) & pinned.is_slack(z[:-1]), self.place(z), jnp.nan)
        return Reading(active.real, jnp.full_like(active.real, rounding), walls, place, extra)

    def adapt(self, point: Point, context: Count) -> tuple[Point, Count, Flag]:
        neutral = point.reading.extra[1]
        return point, neutral, neutral != context

    def fate(self, point: Point, context: Any) -> tuple[Count, Scalar, Vector]:
        vast = (jnp.abs(point.z[:-1]) > linear.epsilon() ** -0.5 * self.gauge.scale).any()
        fate = first_outcome((vast, Outcome.UNBOUNDED), otherwise=Outcome.GOING)
        return fate, jnp.array(jnp.inf, float), point.z

    def classify(
        self, point: Point, context: Count, zero: Bool[Array, " value"], swing: Vector
    ) -> Verdict:
        values, n, eps = point.reading.extra[0], len(point.z) - 1, linear.epsilon()
        # Rounding can split a repeated zero into a complex pair, but by far less than it swings.
        small = eps**0.25 * jnp.where(zero[:n], swing[:n], 0).max() + 100 * point.rounding[0]
        real = zero[:n] & (jnp.abs(values.imag) <= small)
        pairs = zero[:n] & (values.imag > small)
        turns, walled = zero[-1], (zero & point.is_wall).any()
        upright = turns | (jnp.abs(point.values[-1]) <= 10 * point.rounding[-1])
        # Where a branch ends on another, its eigenvalue may only touch zero.
        touches = (turns | walled) & (jnp.abs(values) <= eps**0.3 * self.gauge.rate).any()
        kind = Kind.first(
            (upright & ~walled & (real.sum() == 1), "fold"),
            (real.any() | touches, "branch"),
            (pairs.any(), "hopf"),
            otherwise="none",
        )
        hopf, branches = kind.matches("hopf"), kind.matches("branch")
        count = jnp.maximum(jnp.where(hopf, pairs, real).sum(dtype=jnp.int32), 1)
        frequency = jnp.where(hopf, values.imag[jnp.argmax(pairs)], 0)
        seed = self.seed(point.z, point.tangent, count + context, point.reading.place)
        # A second mode of an absent species leads to negative densities both ways, and is left out.
        way = seed.direction / self.scale(point.z)
        rare = jnp.where(self._rare(point.z), way, 0) / jnp.abs(way).max()
        unreal = branches & ~walled & (rare.min() < -(eps**0.3)) & (rare.max() > eps**0.3)
        kind = Kind.first((unreal, "none"), otherwise=kind)
        seeds = seed._replace(pending=branches).both_ways()
        return Verdict(kind.code, Crossing(1j * frequency, count, turns), seeds)

    def seed(self, z: Vector, tangent: Vector, crossing: Count, place: Vector) -> Seed:
        """The way onto another branch: across this one, within the null space."""
        scale = self.scale(z)
        along = arclength.unit(tangent, scale) / scale
        across = self._null_space(z, lambda _: crossing + 1) - jnp.outer(along, along)
        # Of several ways, that of the invaders together, or else one with a patch's symmetry.
        invasion = across @ self._rare(z)
        weights = jnp.diagonal(across)
        single = across[jnp.argmax(weights > 0.99 * weights.max())]
        way = jnp.where(jnp.linalg.norm(invasion) > 0.01, invasion, single)
        return Seed(z, scale * way, jnp.int32(0), place, jnp.array(False), jnp.array(True))

    def start(self, z: Vector, through: Flag, pending: Flag) -> Seed:
        """The way from a first point towards the last bound, even if the point is special."""
        null = self._null_space(
            z, lambda sizes: 1 + (sizes <= 1e-7 * sizes[0]).sum(dtype=jnp.int32)
        )
        wish = (1e-4 * irregular(len(z))).astype(z.dtype)
        way = null @ jnp.asarray(wish).at[-1].set(jnp.sign(self.range.last - self.range.first))
        return Seed(z, self.scale(z) * way, jnp.int32(0), self.place(z), through, pending)

    def _rare(self, z: Vector) -> Bool[Array, " n+1"]:
        small = z[:-1] <= linear.epsilon() ** 0.4 * self.gauge.scale
        return jnp.append(self.family.nonnegative & small, False)

    def _null_space(self, z: Vector, count: Callable[[Vector], Count]) -> Array:
        """The projector, in units of the scale, on as many directions as `count` chooses."""
        scale = self.scale(z)
        slopes = jax.jacfwd(self.pinned(z[-1]))(z) * scale / scale[:-1, None]
        _, sizes, directions = jnp.linalg.svd(linear.finite(slopes))
        return jnp.where(jnp.arange(len(z)) >= len(z) - count(sizes), directions.T, 0) @ directions
