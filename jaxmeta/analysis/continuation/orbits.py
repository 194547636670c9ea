"""Cycles in one parameter, as a problem for the continuation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmeta.analysis.old_steady.family import Family, Gauge, Pinned, Scalar
from jaxmeta.analysis.old_steady.units import Range
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.numerics import arclength, linear, segments, spectrum
from jaxmeta.numerics.newton import Equations, Vector
from jaxmeta.numerics.ode.rosenbrock import Step
from jaxmeta.numerics.old_continuation.problem import (
    Flag,
    Outcome,
    Point,
    Problem,
    Reading,
    Seed,
    Verdict,
    first_outcome,
)
from jaxmeta.numerics.segments import SEGMENTS, Blocks, Mesh, Nodes


class Loop(NamedTuple):
    """One period of a cycle. `slopes` are each segment's end by its start, the period and p."""

    multipliers: Complex[Array, " n-1"]
    rounding: Scalar
    slopes: Float[Array, "segment n n+2"]
    errors: Mesh
    slowest: Scalar
    steps: Step


def nodes(z: Vector) -> Nodes:
    return z[:-2].reshape(SEGMENTS, -1)


def inputs(z: Vector) -> Float[Array, "segment n+2"]:
    """What each segment depends on: its start, the period and p."""
    return jnp.c_[nodes(z), jnp.tile(z[-2:], (SEGMENTS, 1))]


class Orbits(Problem):
    """z is the segments' starts, the period and p; the context is the mesh.

    The indicators are the multipliers' distances from the unit circle. The flow is that of the
    pinned equations, so a conserved total adds a multiplier near 0 rather than one at 1.
    """

    family: Family
    gauge: Gauge
    range: Range
    max_period: Scalar
    steps: int = eqx.field(static=True)

    def units(self, y: Float[Array, "time n"]) -> Float[Array, "time n"]:
        """The size of each state over time. A density's troughs count as much as its peaks."""
        peak = jnp.abs(y).max(axis=0)
        present = self.family.nonnegative & (peak > linear.epsilon() ** 0.4 * self.gauge.scale)
        shape = jnp.where(present, jnp.maximum(jnp.abs(y) / peak, linear.epsilon() ** 2), 1)
        return shape * (peak + self.gauge.scale / 5)

    def scale(self, z: Vector) -> Vector:
        states = 3 * (len(z) - 2) ** 0.5 * self.units(nodes(z))
        return jnp.r_[states.ravel(), 3 * z[-2], self.range.scale(z[-1])]

    def fine_scale(self, z: Vector) -> Vector:
        return self.scale(z).at[-1].set(self.range.fine_scale(z[-1]))

    def limits(self) -> tuple[Vector, Vector]:
        (lower, upper), free = (
            self.range.limits,
            jnp.full(SEGMENTS * len(self.gauge.scale), jnp.inf),
        )
        return jnp.r_[-free, -jnp.inf, lower], jnp.r_[free, self.max_period, upper]

    def place(self, y: Float[Array, "time n"], widths: Array, period: Scalar, p: Scalar) -> Vector:
        """Means and deviations over time, which depend on neither phase nor mesh."""
        weights = (widths + jnp.roll(widths, 1)) / 2
        mean = weights @ y
        moments = jnp.r_[mean, jnp.sqrt(weights @ (y - mean) ** 2)] / jnp.tile(self.gauge.scale, 2)
        states = jnp.arcsinh(5 * moments) / (3 * len(moments) ** 0.5)
        return jnp.r_[states, jnp.log(period) / 3, self.range.place(p)]

    def pinned(self, p: Scalar) -> Pinned:
        return Pinned.of(self.family, self.gauge, p, order=1)

    def crossing(self, pinned: Pinned) -> Callable[[Vector, Scalar], tuple[Vector, Step]]:
        """From a row of `inputs` and a share of the period to the segment's end and its steps."""
        return lambda x, share: segments.cross(
            lambda y: pinned.at(y, x[-1]), x[:-2], x[-2] * share, self.steps
        )

    def velocities(self, pinned: Pinned, z: Vector) -> Nodes:
        return jax.vmap(lambda y: pinned.at(y, z[-1]))(nodes(z))

    def closure(self, guess: Vector, ends: Callable[[Vector], Nodes]) -> Equations:
        """Each segment ends where the next starts, and the whole keeps the phase of `guess`."""
        units = self.units(nodes(guess))
        # The chords give a direction even at a Hopf point's tiny cycles, where the field may not.
        heading = (
            jnp.roll(nodes(guess), -1, axis=0) - jnp.roll(nodes(guess), 1, axis=0)
        ) / units**2

        def equations(z: Vector) -> Vector:
            gaps = ends(z) - jnp.roll(nodes(z), -1, axis=0)
            return jnp.append(gaps.ravel(), (heading * nodes(z - guess)).sum())

        return equations

    def equations(self, guess: Vector, context: Mesh) -> Equations:
        def ends(z: Vector) -> Nodes:
            # Segment by segment, the Jacobian takes n + 2 directions instead of one per unknown.
            fixed = jax.lax.stop_gradient(z)
            cross = self.crossing(self.pinned(fixed[-1]))
            return segments.tangent_plane(lambda *x: cross(*x)[0], inputs(fixed), context)(
                inputs(z)
            )

        return self.closure(guess, ends)

    def monodromy(self, pinned: Pinned, z: Vector, blocks: Blocks, units: Nodes) -> Array:
        scaled = blocks * units[:, None] / jnp.roll(units, -1, axis=0)[:, :, None]
        return segments.Transverse.of(scaled, self.velocities(pinned, z) / units).monodromy()

    def loop(self, z: Vector, mesh: Mesh) -> Loop:
        pinned, units = self.pinned(z[-1]), self.units(nodes(z))
        slopes, steps = jax.vmap(jax.jacfwd(self.crossing(pinned), has_aux=True))(inputs(z), mesh)
        steps = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), steps)
        monodromy = self.monodromy(pinned, z, slopes[..., :-2], units)
        values = spectrum.eigenvalues(monodromy)
        sizes, eps = self.units(steps.start), linear.epsilon()
        errors = jnp.abs(steps.stages[:, -1] / sizes).max(axis=1).reshape(SEGMENTS, -1).sum(axis=1)
        speeds = jnp.abs(self.velocities(pinned, z) / units).max(axis=1)
        slowest = speeds.min() / speeds.max()
        rounding = eps**0.55 + linear.noise() * (jnp.abs(monodromy).max() + 1 / slowest)
        return Loop(values[jnp.argsort(-jnp.abs(values))], rounding, slopes, errors, slowest, steps)

    def read(self, z: Vector, context: Mesh) -> Reading:
        loop = self.loop(z, context)
        moduli, n = jnp.abs(loop.multipliers), len(self.gauge.scale)
        distances = (moduli - 1) / (moduli + 1)
        # Rounding is relative to the largest multiplier, which is itself never in doubt by it.
        rounding = (loop.rounding + loop.errors.sum() / 100) / (1 + moduli)
        widths = jnp.repeat(context / self.steps, self.steps)
        place = self.place(loop.steps.start, widths, z[-2], z[-1])
        walls = -nodes(z).mean(axis=0) / self.gauge.scale if self.family.nonnegative else z[:0]
        slack = self.pinned(z[-1]).is_slack(z[:n])
        return Reading(distances, rounding, walls, jnp.where(slack, place, jnp.nan), loop)

    def adapt(self, point: Point, context: Mesh) -> tuple[Point, Mesh, Flag]:
        loop: Loop = point.reading.extra
        mesh = segments.equidistributed(context, loop.errors)
        moved = jnp.abs(segments.edges(mesh) - segments.edges(context))[:-1] / mesh
        wanted = (moved.max() > 0.5) & (loop.errors.sum() > linear.epsilon() ** 0.7)
        times, widths = segments.edges(mesh)[:-1], jnp.repeat(context / self.steps, self.steps)
        y = segments.resampled(loop.steps.start, widths, times)
        change = nodes(point.tangent) / self.units(nodes(point.z))
        change = segments.resampled(change, context, times) * self.units(y)
        z, tangent = (jnp.r_[a.ravel(), b[-2:]] for a, b in ((y, point.z), (change, point.tangent)))
        adapted = point._replace(z=z, tangent=tangent), mesh
        return *linear.select(wanted, adapted, (point, context)), wanted

    def fate(self, point: Point, context: Mesh) -> tuple[Int[Array, ""], Scalar, Vector]:
        loop, eps, z = point.reading.extra, linear.epsilon(), point.z
        scale, mean = nodes(self.scale(z)), nodes(z).mean(axis=0)
        swings = (nodes(z) - mean) / scale
        amplitude = jnp.linalg.norm(swings)
        growth = (swings * (nodes(point.tangent) - nodes(point.tangent).mean(0)) / scale).sum()
        # A cycle that shrinks ends at a Hopf point, which all but amplitude nears quadratically.
        remaining = jnp.where(growth < 0, -(amplitude**2) / growth, jnp.inf)
        centre = z + remaining / 2 * point.tangent
        hopf = jnp.r_[jnp.tile(nodes(centre).mean(axis=0), SEGMENTS), centre[-2:]]
        lengthens = point.tangent[-2] > 0
        endless = (z[-2] >= (1 - eps**0.6) * self.max_period) | (loop.slowest < eps**0.55)
        fate = first_outcome(
            (remaining < eps**0.25, Outcome.ARRIVED),
            (lengthens & endless, Outcome.UNBOUNDED),
            ((loop.errors.sum() > eps**0.3) & ~self.adapt(point, context)[2], Outcome.UNRESOLVED),
            otherwise=Outcome.GOING,
        )
        return fate, 0.7 * remaining, hopf

    def classify(
        self, point: Point, context: Mesh, zero: Bool[Array, " value"], swing: Vector
    ) -> Verdict:
        values, eps = point.reading.extra.multipliers, linear.epsilon()
        crossing, turns, walled = zero[: len(values)], zero[-1], (zero & point.is_wall).any()
        real = crossing & (jnp.abs(values.imag) <= eps**0.3)
        ones, doubles = real & (values.real > 0), (real & (values.real < 0)).any()
        upright = turns | (jnp.abs(point.values[-1]) <= eps**0.3)
        touches = (turns | walled) & (jnp.abs(values - 1) <= eps**0.3).any()
        kind = Kind.first(
            (upright & ~walled & (ones.sum() == 1), "fold"),
            (ones.any() | touches, "branch"),
            (doubles, "period_doubling"),
            (crossing.any(), "torus"),
            otherwise="none",
        )
        doubles = kind.matches("period_doubling")
        multiplier = jnp.where(crossing.any(), values[jnp.argmax(crossing)], 1)
        seeds = self._switch(point, context, doubles)
        # The two halves of a doubled branch, or of one that breaks a symmetry, are mirror images.
        invades = self.family.nonnegative & (point.reading.walls > -(eps**0.4)).any()
        branches = kind.matches("branch")
        pending = jnp.stack([doubles | branches, branches & (invades | turns)])
        return Verdict(kind.code, multiplier, seeds._replace(pending=pending))

    def _switch(self, point: Point, mesh: Mesh, doubles: Flag) -> Seed:
        """The ways along a change that returns to itself after one period, or after two."""
        z, slopes, scale = point.z, point.reading.extra.slopes, self.scale(point.z)
        twist = jnp.ones(SEGMENTS).at[-1].set(jnp.where(doubles, -1, 1))[:, None]

        def ends(change: Vector) -> Nodes:
            return twist * jnp.einsum("kij,kj->ki", slopes, inputs(change))

        matrix = jax.jacfwd(self.closure(z, ends))(z) * scale
        matrix = jnp.r_[matrix, arclength.unit(point.tangent, scale)[None] / scale]
        matrix = matrix.at[-2:].set(jnp.where(doubles, jnp.eye(len(z))[-2:], matrix[-2:]))
        matrix /= jnp.abs(matrix).max(axis=1, keepdims=True)
        way = scale * jnp.linalg.svd(linear.finite(matrix))[2][-1]

        def twice(x: Vector, sign: int) -> Vector:
            return jnp.r_[jnp.r_[nodes(x)[::2], sign * nodes(x)[::2]].ravel(), 2 * x[-2], x[-1]]

        place = point.reading.place
        doubled = twice(z, 1), twice(way, -1), jnp.tile(mesh[::2] + mesh[1::2], 2) / 2
        chosen = linear.select(
            doubles, (*doubled, place.at[-2].add(np.log(2) / 3)), (z, way, mesh, place)
        )
        return Seed(*chosen, jnp.array(False), jnp.array(True)).both_ways()

    def from_hopf(self, y: Vector, p: Scalar, frequency: Scalar, pending: Flag) -> Seed:
        """The way from a Hopf point onto its cycles."""
        z, mesh = jnp.append(y, p), jnp.full(SEGMENTS, 1 / SEGMENTS)
        # A start that is 1 in only one patch picks standing waves from among repeated modes.
        guess = jnp.eye(len(y))[0] + 1e-9 * jnp.cos(jnp.arange(len(y)) ** 2.0)
        mode = spectrum.eigenvectors(self.pinned(p).jacobian(z), 1j * frequency, guess)[1]
        wave = (
            jnp.exp(2j * jnp.pi * segments.edges(mesh)[:-1, None]) * mode
        ).real * self.gauge.scale
        rest, period = jnp.tile(y, (SEGMENTS, 1)), 2 * jnp.pi / frequency
        z, way = jnp.r_[rest.ravel(), period, p], jnp.r_[wave.ravel(), 0, 0]
        return Seed(z, way, mesh, self.place(rest, mesh, period, p), jnp.array(False), pending)

    def from_samples(
        self, ys: Float[Array, "sample n"], period: Scalar, p: Scalar, ok: Any
    ) -> Seed:
        """Both ways from a cycle that is known at even times. Fast stretches get more segments."""
        count = len(ys)
        distances = jnp.abs((jnp.roll(ys, -1, axis=0) - ys) / self.units(ys)).max(axis=1)
        travelled = segments.edges(distances + distances.mean())
        shares = jnp.interp(
            jnp.arange(SEGMENTS) / SEGMENTS,
            travelled / travelled[-1],
            jnp.linspace(0, 1, count + 1),
        )
        index = jnp.arange(SEGMENTS) + (shares * (count - SEGMENTS)).astype(int)
        mesh = jnp.diff(index, append=count).astype(ys.dtype) / count
        z = jnp.r_[ys[index].ravel(), period, p]
        way = jnp.zeros_like(z).at[-1].set(self.range.last - self.range.first)
        place = self.place(ys, jnp.full(count, 1 / count), period, p)
        return Seed(z, way, mesh, place, jnp.array(True), ok).both_ways()
