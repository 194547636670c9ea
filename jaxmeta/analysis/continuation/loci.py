"""Folds, Hopf points and branch points in two parameters, as a curve for the continuation."""

from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxmeta.analysis.continuation.equilibria import going_unless, is_critical
from jaxmeta.analysis.continuation.normal_form import lyapunov_coefficient, multilinear_forms
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.steady.equilibrium_curve import state_place, state_scale
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.backend import (
    NO,
    YES,
    Flag,
    Mask,
    Scalar,
    Vector,
    at_once,
    compiled,
    pytree,
    stop_gradient,
    take,
    xp,
)
from jaxmeta.numerics.continuation.bracket import Event
from jaxmeta.numerics.continuation.curve import CurveLinearisation, CurvePoint, Reading
from jaxmeta.numerics.continuation.diagram import (
    BranchStart,
    Classification,
    DiagramCurve,
    Fate,
    Place,
)
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.linear import Dense
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.tolerances import equilibria, noise
from jaxmeta.system.system import System

TAKENS, CUSP, GENERALISED, FOLD_HOPF, NO_FREQUENCY = range(5)


class Borders(NamedTuple):
    """Unit vectors near the critical mode's left and right eigenvectors, in units of the sizes.

    They were taken at the state `y`.
    """

    left: Vector
    right: Vector
    y: Vector


def _column_of_inverse(A: Dense, place: int) -> Vector:
    return linear.solve_regular(A, xp.asarray(np.arange(len(A)) == place % len(A), float))


class Mode(NamedTuple):
    """The solution of (J - i w) v + left g = 0 with right @ v = 1, for a frequency w.

    With v = real + i w imaginary and g = g[0] + i w g[1], it is real and regular at w = 0. This is
    a minimally augmented system (Govaerts 2000): g vanishes where i w is an eigenvalue.
    """

    real: Vector
    imaginary: Vector
    g: Float[Array, " 2"]

    @classmethod
    def of(cls, J: Dense, squared: Scalar, left: Vector, right: Vector) -> "Mode":
        n = len(J)
        bordered = linear.bordered(J, left, xp.append(right, 0))
        identity = xp.asarray(np.diag(np.arange(n + 1) < n), float)
        matrix = xp.block([[bordered, squared * identity], [-identity, bordered]])
        x = _column_of_inverse(matrix, n).reshape(2, -1)
        return cls(x[0, :-1], x[1, :-1], x[:, -1])

    def vector(self, frequency: Scalar) -> Complex[Array, " n"]:
        return self.real + 1j * frequency * self.imaginary


class Tests(NamedTuple):
    """Functions that vanish at each kind of special point, and what else their working gives."""

    values: Float[Array, " 4"]
    lyapunov_coefficient: Scalar
    borders: Borders
    rate: Scalar


@pytree
class LocusCurve(DiagramCurve):
    """z is (y, x, p, q), where the model has the parameters (p, q) and the context is `Borders`.

    For Hopf points x is the squared frequency, so that a curve is regular where it ends on one of
    folds. For branch points x unfolds the singular equilibrium equations, and must stay at 0: the
    branch that persists has no part along the critical mode, by symmetry or because a species is
    absent. Time is in units of `1 / pace`.

    For a map's torus points x is the squared distance of the multiplier from 1, and the curve is
    regular at both of its ends, 0 and 4. Its period doublings are as folds, but at -1.
    """

    system: System
    interval: Interval
    kind: Kind
    pace: Scalar
    absent: Mask

    turns_matter: ClassVar[bool] = False
    sorted_tests: ClassVar[bool] = False

    def _scale_with(self, z: Vector, parameters: Float[Array, " 2"]) -> Vector:
        size = xp.hypot(z[-3:-2], equilibria.LEAST_SQUARED_FREQUENCY)
        x = equilibria.SCALE_OF_SQUARED_FREQUENCY * size
        return xp.concatenate([state_scale(z[:-3], self.system.sizes), x, parameters])

    def scale(self, z: Vector) -> Vector:
        return self._scale_with(z, self.interval.scale(z[-2:]))

    def fine_scale(self, z: Vector) -> Vector:
        return self._scale_with(z, self.interval.fine_scale(z[-2:]))

    def limits(self) -> tuple[Vector, Vector]:
        lower, upper = self.interval.limits
        free = xp.full(len(self.absent) + 1, xp.inf)
        return xp.concatenate([-free, lower]), xp.concatenate([free, upper])

    def place(self, z: Vector, context: object) -> Place:
        x = xp.arcsinh(5 * z[-3:-2]) / 10
        return xp.concatenate(
            [state_place(z[:-3], self.system.sizes), x, self.interval.place(z[-2:])]
        )

    @property
    def paired(self) -> Flag:
        """Whether the critical eigenvalue is one of a complex pair."""
        return self.kind.matches(self.system.region.oscillation)

    @property
    def flips(self) -> Flag:
        return self.kind.matches("period_doubling")

    def squared(self, z: Vector) -> Scalar:
        """The square of the critical eigenvalue's imaginary part."""
        x = xp.where(self.paired, z[-3], 0)
        return x - x**2 / 4 if self.system.discrete else x

    def imaginary(self, z: Vector) -> Scalar:
        positive = self.squared(z) > equilibria.least_frequency()
        return xp.where(positive, xp.sqrt(xp.where(positive, self.squared(z), 1)), 0)

    def real(self, z: Vector) -> Scalar:
        if not self.system.discrete:
            return xp.zeros(())
        return xp.where(self.paired, -z[-3] / 2, xp.where(self.flips, -2, 0))

    def frequency(self, z: Vector) -> Scalar:
        return self.system.region.frequency(self.real(z) + 1j * self.imaginary(z))

    def oscillates(self, z: Vector) -> Flag:
        """Whether there is a Lyapunov coefficient here."""
        return self.flips | (self.imaginary(z) > 0)

    def _centred(self, J: Dense, z: Vector) -> Dense:
        """With the critical eigenvalue moved onto the imaginary axis."""
        return J - self.real(z) * xp.eye(len(J)) if self.system.discrete else J

    def system_at(self, z: Vector) -> System:
        return self.system.holding(z[-1]).recounted(z[-2])

    def _field(self, system: System, z: Vector) -> tuple[Vector, Dense]:
        """The field and its Jacobian, in our units. What is absent is left unpinned."""
        value, J, _ = system.linearise(z[:-3], z[-2])
        if system.conservation is not None:
            own = system.derivatives(z[:-3], z[-2])
            value = xp.where(self.absent, own.value, value)
            J = xp.where(self.absent[:, None], own.by_state, J)
        return value / (system.sizes * self.pace), system.in_units(J) / self.pace

    def residual(self, z: Vector, borders: Borders) -> Vector:
        value, J = self._field(self.system_at(z), z)
        branch = self.kind.matches("branch")
        g = Mode.of(self._centred(J, z), self.squared(z), borders.left, borders.right).g
        # From a distant state, the rounding of `left` would count, and grow at every step.
        last_state = xp.where(self.absent, 0, borders.y)
        apart = borders.left @ ((z[:-3] - last_state) / self.system.sizes)
        last = xp.where(self.paired, g[1], xp.where(branch, apart, z[-3]))
        unfolded = value + xp.where(branch, z[-3], 0) * borders.left
        return xp.concatenate([unfolded, xp.stack([g[0], last])])

    def linearise(self, z: Vector, context: Borders) -> CurveLinearisation:
        slopes, residual = _differentiated(self, z, context)
        return CurveLinearisation(residual, slopes[:, :-1], slopes[:, -1], context)

    def tests(self, system: System, z: Vector, borders: Borders) -> Tests:
        y = z[:-3]
        J = self._field(system, z)[1]
        centred = self._centred(J, z)
        pair = borders.left, borders.right
        sides = xp.stack([centred.T, centred]), xp.stack(pair[::-1]), xp.stack(pair)
        both = at_once(lambda x: Mode.of(x[0], self.squared(z), x[1], x[2]), sides)
        left = take(both, 0)
        right = take(both, 1)
        u = left.real / xp.linalg.norm(left.real)
        v = right.real / xp.linalg.norm(right.real)
        cusp = u @ multilinear_forms(system, y, z[-2], xp.stack([v, v, v]) + 0j)[0].real / self.pace

        # Away from Hopf points, any frequency keeps the unused coefficient finite.
        cycles = self.oscillates(z)
        frequency = xp.where(cycles, self.frequency(z), 1)
        imaginary = xp.where(cycles, self.imaginary(z), 1)
        q = right.vector(imaginary)
        p = left.vector(imaginary)
        p = p / xp.where(cycles, p @ q, 1)
        coefficient = lyapunov_coefficient(
            system, y, z[-2], self.pace * J, self.pace * frequency, p, q
        )
        # The coefficient has a pole where a further eigenvalue is zero, which this cancels.
        to_one = 1 - system.region.edge(frequency)
        further = _nearness_to_singular(J + 2 * (q[:, None] * p * to_one).real)
        weights = q.real**2 + q.imag**2
        # It has another where the critical eigenvalue becomes double.
        nearness = xp.where(self.flips, u @ v, imaginary**3)
        generalised = coefficient * nearness * further / weights.sum()
        values = xp.stack([u @ v, cusp, generalised, further])
        if system.discrete:
            # Along a torus curve the first two are free to mark the resonances 1:4 and 1:3.
            resonances = xp.stack([z[-3] - 2, z[-3] - 3, generalised, further])
            values = xp.where(self.paired, resonances, values)

        vectors = left.vector(self.imaginary(z)), right.vector(self.imaginary(z))
        return Tests(
            values,
            coefficient / (weights @ system.sizes**2),
            Borders(_direction(vectors[0], pair[0]), _direction(vectors[1], pair[1]), y),
            spectrum.bound(J),
        )

    def read(self, z: Vector, context: Borders) -> Reading:
        system = self.system_at(z)
        y = z[:-3]
        tests = self.tests(system, z, context)
        fold = self.kind.matches("fold")
        cycles = self.oscillates(z)
        torus = self.kind.matches("torus")
        used = xp.stack([fold | torus | self.flips, fold | torus, cycles, cycles])
        values = xp.where(used, tests.values, xp.nan)
        rounding = noise() * tests.rate
        unfolding = abs(xp.where(self.kind.matches("branch"), z[-3], 0))
        size = 1 + abs(y / system.sizes).max()
        real = unfolding <= equilibria.unfolded() + equilibria.UNFOLDING_ROUNDING * rounding * size
        sound = real & system.keeps_totals(y, z[-2]) & xp.isfinite(tests.borders.right).all()
        densities = -y / system.sizes if system.nonnegative else y[:0]
        boundaries = xp.append(-self.squared(z), densities)
        roundings = xp.full(len(values), equilibria.locus_rounding() + rounding)
        return Reading(values, roundings, values, boundaries, sound, tests.borders)

    def adapt(self, point: CurvePoint, context: Borders) -> tuple[CurvePoint, Borders, Flag]:
        return point, point.detail, NO

    def fate(self, point: CurvePoint, context: Borders) -> Fate:
        vast = abs(point.z[:-3]) > equilibria.unbounded() * self.system.sizes
        return going_unless(vast.any(), point.z)

    def classify(self, event: Event, context: Borders) -> Classification:
        zero = event.zero
        z = event.point.z
        kind = Kind.first(
            (zero[NO_FREQUENCY + 1 : -1].any(), "branch"),
            (zero[TAKENS] | zero[NO_FREQUENCY], "bogdanov_takens"),
            (zero[CUSP], "cusp"),
            (zero[FOLD_HOPF], "fold_hopf"),
            otherwise="generalised_hopf",
        )
        kind = self._on_a_map(kind) if self.system.discrete else kind
        nowhere = BranchStart(z, event.point.tangent, context, self.place(z, context), NO, NO)
        # Of those that vanish, the last is the one that the kind names.
        which = (len(zero) - 1 - xp.argmax(zero[::-1])).astype("int32")
        return Classification(kind.code, which, nowhere.both_ways())

    def _on_a_map(self, kind: Kind) -> Kind:
        """What the point is called that would be of this kind in a flow."""
        folds = kind.matches("fold_hopf")
        generalised = kind.matches("generalised_hopf")
        return Kind.first(
            (kind.matches("bogdanov_takens") | (kind.matches("cusp") & self.paired), "resonance"),
            (folds & self.flips, "fold_period_doubling"),
            (folds, "fold_torus"),
            (generalised & self.flips, "generalised_period_doubling"),
            (generalised, "generalised_torus"),
            otherwise=kind,
        )

    def start(self, z: Vector, pending: Flag) -> BranchStart:
        """Both ways from a point on or near the curve, first towards the last bound of q."""
        value, J = self._field(self.system_at(z), z)
        eigenvalue = self.real(z) + 1j * self.imaginary(z)
        rate = self.system.rate / self.pace
        exact = is_critical(z[:-3] / self.system.sizes, value, J, eigenvalue, rate)
        shifted = self._centred(J, z) - 1j * self.imaginary(z) * xp.eye(len(J))
        left, _, right = xp.linalg.svd(linear.finite(shifted))
        anything = xp.asarray(irregular(len(J)), float)
        borders = Borders(
            _direction(left[:, -1], anything), _direction(right[-1], anything), z[:-3]
        )
        scale = self.scale(z)
        slopes = _differentiated(self, z, borders)[0] * scale
        slopes = slopes / abs(slopes).max(axis=1, keepdims=True)
        way = scale * xp.linalg.svd(linear.finite(slopes))[2][-1]
        way = xp.where(way[-1] * (self.interval.last - self.interval.first)[1] < 0, -way, way)
        start = BranchStart(z, way, borders, self.place(z, borders), YES, pending, exact=exact)
        return start.both_ways()


@compiled
def _differentiated(curve: LocusCurve, z: Vector, borders: Borders) -> tuple[Array, Vector]:
    return jax.jacfwd(lambda z: (curve.residual(z, borders),) * 2, has_aux=True)(z)


def _nearness_to_singular(A: Dense) -> Scalar:
    """Smooth, with the sign of the determinant and the size of the least singular value."""
    fixed = linear.finite(stop_gradient(A))
    left, _, right = xp.linalg.svd(fixed)
    g = _column_of_inverse(linear.bordered(A, left[:, -1], xp.append(right[-1], 0)), -1)[-1]
    return g * xp.sign(stop_gradient(g)) * xp.linalg.slogdet(fixed)[0]


def _direction(vector: Complex[Array, " n"], near: Vector) -> Vector:
    """The unit vector along which this one's real part is longest, on the side of `near`."""
    longest = (vector * xp.exp(-0.5j * xp.angle(vector @ vector))).real
    return xp.where(longest @ near < 0, -longest, longest) / xp.linalg.norm(longest)
