"""Folds, Hopf points and branch points in two parameters, as a problem for the continuation."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxmeta.analysis.continuation.normal_form import derivative, lyapunov_coefficient
from jaxmeta.analysis.continuation.units import Range, state_place, state_scale
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.steady.family import Family, Gauge, Mask, Pinned, Scalar
from jaxmeta.numerics import linear, spectrum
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

TAKENS, CUSP, GENERALISED, FOLD_HOPF, NO_FREQUENCY = range(5)


class Borders(NamedTuple):
    """Unit vectors near the critical mode's left and right eigenvectors, in the gauge's units."""

    left: Vector
    right: Vector


class Mode(NamedTuple):
    """The solution of (J - i w) v + left g = 0 with right @ v = 1, for a frequency w.

    With v = real + i w imaginary and g = g[0] + i w g[1], it is real and regular at w = 0.
    """

    real: Vector
    imaginary: Vector
    g: Float[Array, " 2"]

    @classmethod
    def of(cls, J: Array, squared: Scalar, left: Vector, right: Vector) -> "Mode":
        n = len(J)
        bordered = jnp.block([[J, left[:, None]], [right, jnp.zeros(1)]])
        identity = jnp.diag(jnp.ones(n + 1).at[-1].set(0))
        matrix = jnp.block([[bordered, squared * identity], [-identity, bordered]])
        x = jnp.linalg.solve(matrix, jnp.zeros(2 * n + 2).at[n].set(1)).reshape(2, -1)
        return cls(x[0, :-1], x[1, :-1], x[:, -1])

    def vector(self, frequency: Scalar) -> Complex[Array, " n"]:
        return self.real + 1j * frequency * self.imaginary


class Loci(Problem):
    """z is (y, x, p, q), where the model has the parameters (p, q) and the context is `Borders`.

    For Hopf points x is the squared frequency, so that a curve is regular where it ends on one of
    folds. For branch points x unfolds the singular equilibrium equations, and must stay at 0: the
    branch that persists has no part along the critical mode, by symmetry or because a species is
    absent. Time is in units of `1 / pace`.
    """

    family: Family
    gauge: Gauge
    range: Range
    kind: Kind
    pace: Scalar
    origin: Vector
    absent: Mask

    folds_matter: ClassVar[bool] = False

    def scale(self, z: Vector) -> Vector:
        x = 10 * jnp.hypot(z[-3], 0.2)
        return jnp.r_[state_scale(z[:-3], self.gauge), x, self.range.scale(z[-2:])]

    def fine_scale(self, z: Vector) -> Vector:
        return self.scale(z).at[-2:].set(self.range.fine_scale(z[-2:]))

    def limits(self) -> tuple[Vector, Vector]:
        (lower, upper), free = self.range.limits, jnp.full(len(self.origin) + 1, jnp.inf)
        return jnp.r_[-free, lower], jnp.r_[free, upper]

    def place(self, z: Vector) -> Vector:
        x = jnp.arcsinh(5 * z[-3]) / 10
        return jnp.r_[state_place(z[:-3], self.gauge), x, self.range.place(z[-2:])]

    def field(self, z: Vector) -> Equations:
        """At the parameters of `z`, in the gauge's units. What is absent is left unpinned."""
        units, pinned = self.gauge.scale, Pinned.of(self.family, self.gauge, z[-2:])
        pinned = pinned._replace(series=(jnp.where(self.absent[:, None], 0, pinned.projector),))
        return lambda y: pinned.at(units * y, z[-2:]) / (units * self.pace)

    def squared(self, z: Vector) -> Scalar:
        return jnp.where(self.kind.matches("hopf"), z[-3], 0)

    def frequency(self, z: Vector) -> Scalar:
        positive = self.squared(z) > linear.epsilon() ** 0.6
        return jnp.where(positive, jnp.sqrt(jnp.where(positive, z[-3], 1)), 0)

    def equations(self, guess: Vector, context: Borders) -> Equations:
        hopf, branch = self.kind.matches("hopf"), self.kind.matches("branch")

        def equations(z: Vector) -> Vector:
            field, y, x = self.field(z), z[:-3] / self.gauge.scale, z[-3]
            g = Mode.of(jax.jacfwd(field)(y), self.squared(z), *context).g
            apart = context.left @ (y - self.origin / self.gauge.scale)
            last = jnp.where(hopf, g[1], jnp.where(branch, apart, x))
            return jnp.r_[field(y) + jnp.where(branch, x, 0) * context.left, g[0], last]

        return equations

    def modes(self, z: Vector, borders: Borders) -> tuple[Array, Mode, Mode]:
        """The Jacobian, and the critical mode from the left and from the right."""
        J = jax.jacfwd(self.field(z))(z[:-3] / self.gauge.scale)
        both = jax.vmap(Mode.of, (0, None, 0, 0))(
            jnp.stack([J.T, J]), self.squared(z), jnp.stack(borders[::-1]), jnp.stack(borders)
        )
        return J, *(jax.tree.map(lambda x, i=i: x[i], both) for i in range(2))

    def tests(
        self, z: Vector, J: Array, left: Mode, right: Mode
    ) -> tuple[Float[Array, " 4"], Scalar]:
        """Functions that vanish at each kind of special point, and the Lyapunov coefficient."""
        field, y = self.field(z), z[:-3] / self.gauge.scale
        u, v = (x.real / jnp.linalg.norm(x.real) for x in (left, right))
        # Away from Hopf points, any frequency keeps the unused coefficient finite.
        frequency = jnp.where(self.frequency(z) > 0, self.frequency(z), 1)
        p, q = left.vector(frequency), right.vector(frequency)
        p = p / jnp.where(self.frequency(z) > 0, p @ q, 1)
        coefficient = lyapunov_coefficient(field, y, frequency, p, q)
        # The coefficient has a pole where a further eigenvalue is zero, which this cancels.
        rest = J + 2 * (q[:, None] * p * (1 - 1j * frequency)).real
        last = jnp.zeros(len(y) + 1).at[-1].set(1)
        a, b = self._zero_mode(jax.lax.stop_gradient(rest))
        further = jnp.linalg.solve(jnp.block([[rest, a[:, None]], [b, jnp.zeros(1)]]), last)[-1]
        further *= jax.lax.stop_gradient(jnp.sign(further) * jnp.linalg.slogdet(rest)[0])
        size = (q.real**2 + q.imag**2) @ jnp.stack([jnp.ones_like(y), self.gauge.scale**2], 1)
        generalised = coefficient * frequency**3 * further / size[0]
        tests = jnp.stack([u @ v, u @ derivative(field, y, v, v), generalised, further])
        return tests, coefficient / size[1]

    @staticmethod
    def _zero_mode(A: Array) -> tuple[Vector, Vector]:
        left, _, right = jnp.linalg.svd(linear.finite(A))
        return left[:, -1], right[-1]

    def read(self, z: Vector, context: Borders) -> Reading:
        eps, (J, left, right) = linear.epsilon(), self.modes(z, context)
        fold, cycles = self.kind.matches("fold"), self.frequency(z) > 0
        tests = jnp.where(
            jnp.stack([fold, fold, cycles, cycles]), self.tests(z, J, left, right)[0], jnp.nan
        )
        densities = -z[:-3] / self.gauge.scale if self.family.nonnegative else z[:0]
        y, noise = z[:-3] / self.gauge.scale, linear.noise() * spectrum.bound(J)
        real = (jnp.abs(self.field(z)(y)) <= eps**0.3 + 1e3 * noise * (1 + jnp.abs(y).max())).all()
        real &= Pinned.of(self.family, self.gauge, z[-2:]).is_slack(z[:-3])
        place = jnp.where(real & jnp.isfinite(J).all(), self.place(z), jnp.nan)
        frequency = self.frequency(z)
        borders = Borders(
            *map(_direction, (left.vector(frequency), right.vector(frequency)), context)
        )
        walls = jnp.append(-self.squared(z), densities)
        return Reading(tests, jnp.full(4, eps**0.6 + noise), walls, place, borders)

    def adapt(self, point: Point, context: Borders) -> tuple[Point, Borders, Flag]:
        return point, point.reading.extra, jnp.array(False)

    def fate(self, point: Point, context: Any) -> tuple[Int[Array, ""], Scalar, Vector]:
        vast = (jnp.abs(point.z[:-3]) > linear.epsilon() ** -0.5 * self.gauge.scale).any()
        fate = first_outcome((vast, Outcome.UNBOUNDED), otherwise=Outcome.GOING)
        return fate, jnp.array(jnp.inf, float), point.z

    def classify(
        self, point: Point, context: Borders, zero: Bool[Array, " value"], swing: Vector
    ) -> Verdict:
        kind = Kind.first(
            (zero[NO_FREQUENCY + 1 : -1].any(), "branch"),
            (zero[TAKENS] | zero[NO_FREQUENCY], "bogdanov_takens"),
            (zero[CUSP], "cusp"),
            (zero[FOLD_HOPF], "fold_hopf"),
            otherwise="generalised_hopf",
        )
        no = jnp.array(False)
        seeds = Seed(point.z, point.tangent, context, point.reading.place, no, no).both_ways()
        # Of those that vanish, the last is the one that the kind names.
        return Verdict(kind.code, len(zero) - 1 - jnp.argmax(zero[::-1]).astype(jnp.int32), seeds)

    def start(self, z: Vector, pending: Flag) -> Seed:
        """Both ways from a point of the curve, first towards the last bound of q."""
        J = jax.jacfwd(self.field(z))(z[:-3] / self.gauge.scale)
        shifted = J - 1j * self.frequency(z) * jnp.eye(len(J))
        left, _, right = jnp.linalg.svd(linear.finite(shifted))
        anything = jnp.asarray(irregular(len(J)), float)
        borders = Borders(_direction(left[:, -1], anything), _direction(right[-1], anything))
        scale = self.scale(z)
        slopes = jax.jacfwd(self.equations(z, borders))(z) * scale
        slopes /= jnp.abs(slopes).max(axis=1, keepdims=True)
        way = scale * jnp.linalg.svd(linear.finite(slopes))[2][-1]
        way = jnp.where(way[-1] * (self.range.last - self.range.first)[1] < 0, -way, way)
        return Seed(z, way, borders, self.place(z), jnp.array(True), pending).both_ways()


def _direction(vector: Complex[Array, " n"], near: Vector) -> Vector:
    """The unit vector along which this one's real part is longest, on the side of `near`."""
    longest = (vector * jnp.exp(-0.5j * jnp.angle(vector @ vector))).real
    return jnp.where(longest @ near < 0, -longest, longest) / jnp.linalg.norm(longest)
