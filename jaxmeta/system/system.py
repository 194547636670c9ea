"""A vector field with its conserved totals pinned, and the stability of its equilibria."""

from typing import Self

from jaxtyping import Array, Float

from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.backend import (
    NO,
    Count,
    Flag,
    Mask,
    Scalar,
    Vector,
    at_once,
    in_turn,
    known,
    never,
    on_numpy,
    pytree,
    stop_gradient,
    take,
    when,
    xp,
)
from jaxmeta.numerics.linear import Matrix
from jaxmeta.numerics.roots.solver import Equations, Linearisation
from jaxmeta.numerics.spectrum import Eigenvalue, Eigenvalues, Eigenvector
from jaxmeta.numerics.tolerances import equilibria, noise
from jaxmeta.system.conservation import (
    Changes,
    Conservation,
    Drift,
    Projector,
    find_totals,
    in_unit_columns,
)
from jaxmeta.system.field import Calibration, Derivatives, Scaling, VectorField, with_slope
from jaxmeta.system.scales import typical_rate
from jaxmeta.system.stability import HALF_PLANE, UNIT_DISC, Region


@pytree
class System(VectorField):
    """With a dense Jacobian. Most methods need it to be `calibrated` first."""

    def calibrated(self, p: Scalar, sizes: Vector | None = None) -> Self:
        """With its scaling and conserved totals at `p`. By default the origin gives the sizes."""
        sizes = self.initial_sizes(p) if sizes is None else sizes
        rate, conservation, changes = self._survey(p, sizes)
        scaling = self._scaled(sizes, rate, conservation.projector, changes)
        return self.with_calibration(Calibration(scaling, conservation))

    def calibrated_along(
        self, values: Float[Array, " 3"], sizes: Vector, rate_at: int = 0
    ) -> tuple[Self, Self]:
        """The system at a first value, which may be special, and along two ordinary ones after it.

        `rate_at` says which of the three gives the typical rate.
        """
        rates, conservations, changes = in_turn(lambda p: self._survey(p, sizes), values)
        scaling = self._scaled(sizes, rates[rate_at], conservations.projector[1], changes[1])
        leak = abs(conservations.projector[1] @ in_unit_columns(changes[2])).max()
        slope = xp.zeros_like(conservations.projector[0])
        drift = Drift(
            leak > equilibria.same_weights(), slope, values[0], abs(values[1] - values[0])
        )
        first, ordinary = (take(conservations, i)._replace(drift=drift) for i in range(2))
        return (
            self.with_calibration(Calibration(scaling, first)),
            self.with_calibration(Calibration(scaling, ordinary)),
        )

    # Conserved totals

    @property
    def conservation(self) -> Conservation | None:
        """None where it is known that nothing is conserved."""
        totals = self.calibration and self.calibration.conservation
        return None if totals is None or never(totals.count) else totals

    @property
    def conserved(self) -> Count:
        return xp.int32(0) if self.conservation is None else self.conservation.count

    def with_conservation(self, conservation: Conservation) -> Self:
        return self.with_calibration(Calibration(self.scaling, conservation))

    def changes(self, p: Scalar, sizes: Vector) -> Changes:
        """The Jacobian and the field at both probes. A total that is conserved is blind to all."""
        value, J, _ = at_once(lambda y: self.derivatives(y, p), self.probes(p, sizes))
        return xp.concatenate([*(J * sizes), value.T], axis=1) / sizes[:, None]

    def totals_in(self, changes: Changes) -> Conservation:
        return Conservation(*find_totals(changes))

    def _survey(self, p: Scalar, sizes: Vector) -> tuple[Scalar, Conservation, Changes]:
        changes = self.changes(p, sizes)
        J = changes[:, : self.size]
        suspect = linear.LU.of(J).suspect & xp.isfinite(changes).all()
        nothing = Conservation(xp.int32(0), xp.zeros_like(J))
        conservation = when(suspect, lambda: self.totals_in(changes), nothing)
        return typical_rate(J), conservation, changes

    def _scaled(
        self, sizes: Vector, rate: Scalar, projector: Projector, changes: Changes
    ) -> Scaling:
        """A map's rate is one step's, so that a pinned total has a multiplier of zero."""
        if self.discrete:
            return Scaling(sizes, xp.ones_like(rate))
        return Scaling(sizes, rate, self._turnover(rate, projector, changes))

    def _turnover(self, rate: Scalar, projector: Projector, changes: Changes) -> Scalar:
        """Pinning at this rate neither drowns the slow equations nor is lost in their rounding."""
        if projector.shape != (self.size, self.size):
            return rate
        turnover = (abs(projector) @ abs(linear.finite(changes[:, : self.size])).sum(axis=1)).max()
        return xp.where(turnover > 0, xp.minimum(turnover, rate), rate)

    @property
    def _pinning_rate(self) -> Scalar:
        return self.rate if self.scaling.turnover is None else self.scaling.turnover

    def at(self, p: Scalar) -> Self:
        """With the weights of its totals brought up to `p`, if they follow the parameter."""
        if (totals := self.conservation) is None or (drift := totals.drift) is None:
            return self

        def found_again() -> Conservation:
            step = equilibria.weights_step() * (abs(p) + drift.least)
            values = p + step * xp.asarray([-1, 0, 1], float)
            found = in_turn(lambda p: self.totals_in(self.changes(p, self.sizes)).projector, values)
            slope = (found[2] - found[0]) / (2 * step)
            return Conservation(totals.count, found[1], drift._replace(slope=slope, near=p))

        return self.with_conservation(when(drift.active, found_again, totals))

    def recounted(self, p: Scalar) -> Self:
        """With the weights of its totals found afresh at `p`, as a second parameter varies."""
        if (totals := self.conservation) is None:
            return self
        fixed, value = stop_gradient((self, p))

        def found() -> Projector:
            return fixed.totals_in(fixed.changes(value, self.sizes)).projector

        projector = when(totals.count > 0, found, totals.projector)
        return self.with_conservation(Conservation(totals.count, projector)).differentiable(p)

    def differentiable(self, p: Scalar) -> Self:
        """With totals whose weights have their derivatives. They must be those at this `p`."""
        if (totals := self.conservation) is None or on_numpy():
            return self
        known = stop_gradient(totals.projector_at(p))
        projector = when(totals.count > 0, lambda: self._following(known, p), known)
        return self.with_conservation(Conservation(totals.count, projector))

    def _following(self, projector: Projector, p: Scalar) -> Projector:
        changes = self.changes(p, self.sizes)
        weights = stop_gradient(abs(changes).max(axis=0))
        return linear.following_null_space(projector, changes / xp.where(weights > 0, weights, 1))

    def projected(self, projector: Projector, change: Vector) -> Vector:
        """The part of a change of state that alters the totals."""
        return self.sizes * (projector * (change / self.sizes)).sum(axis=1)

    def totals(self) -> Projector:
        """The projector on the conserved totals, for states in the model's own units."""
        if (totals := self.conservation) is None:
            return xp.zeros((self.size, self.size))
        return linear.scaled(totals.projector, self.sizes, 1 / self.sizes)

    def _pinned_jacobian(
        self, J: Matrix, projector: Projector, shares: Vector | float = 1.0
    ) -> Matrix:
        """Each state takes its share of the pull."""
        pull = linear.scaled(projector, shares * self.sizes, 1 / self.sizes)
        return J - self._pinning_rate * pull

    # The equations with their totals pinned

    def pull(self, y: Vector, p: Scalar) -> Vector:
        """What pinning takes from the field."""
        if (totals := self.conservation) is None:
            return xp.zeros_like(y)
        return self._pinning_rate * self.projected(totals.projector_at(p), y - self.origin(p))

    def _pull_if_any(self, y: Vector, p: Scalar) -> Vector:
        return when(known(self.conserved > 0), lambda: self.pull(y, p), xp.zeros_like(y))

    def residual(self, y: Vector, p: Scalar) -> Vector:
        return self.field(y, p) - self._pull_if_any(y, p)

    def linearise(self, y: Vector, p: Scalar) -> Derivatives:
        own = self.derivatives(y, p)
        if (totals := self.conservation) is None:
            return own
        if not linear.is_dense(own.by_state):
            # Pinning changes the form of a structured matrix, so no branch can pass it over.
            return self._pinned(own, totals, y, p)
        return when(known(totals.count > 0), lambda: self._pinned(own, totals, y, p), own)

    def _pinned(self, own: Derivatives, totals: Conservation, y: Vector, p: Scalar) -> Derivatives:
        origin, shift = with_slope(self.start, p)
        projector = totals.projector_at(p)
        by_parameter = self.projected(projector, shift)
        if totals.drift is not None:
            by_parameter -= self.projected(totals.drift.slope, y - origin)
        return Derivatives(
            own.value - self._pinning_rate * self.projected(projector, y - origin),
            self._pinned_jacobian(own.by_state, projector),
            own.by_parameter + self._pinning_rate * by_parameter,
        )

    def equations(self, p: Scalar) -> Equations:
        """Those of an equilibrium at `p`."""
        return Equations(
            lambda y: Linearisation(*self.linearise(y, p)[:2]), lambda y: self.residual(y, p)
        )

    def flow(self, p: Scalar, densities: Mask) -> Equations:
        """`equations`, but pinning pulls on densities in proportion, so that none changes sign."""
        if (totals := self.conservation) is None:
            return self.equations(p)

        def shares(y: Vector) -> Vector:
            return xp.where(densities, y / self.sizes, 1)

        def linearise(y: Vector) -> Linearisation:
            value, J, _ = self.derivatives(y, p)
            whole = self._pull_if_any(y, p)
            J = self._pinned_jacobian(J, totals.projector_at(p), shares(y))
            J = linear.plus_diagonal(J, xp.where(densities, -whole / self.sizes, 0))
            return Linearisation(value - shares(y) * whole, J)

        return Equations(
            linearise, lambda y: self.field(y, p) - shares(y) * self._pull_if_any(y, p)
        )

    def keeps_totals(self, y: Vector, p: Scalar) -> Flag:
        """Whether `y` has the origin's totals, so that a pinned root is the model's own."""

        def kept() -> Flag:
            excess = abs(self.pull(y, p) / (self._pinning_rate * self.sizes)).max()
            return excess <= equilibria.total_held() * (1 + abs(y / self.sizes).max())

        return when(known(self.conserved > 0), kept, xp.isfinite(y).all())

    # Stability

    @property
    def region(self) -> Region:
        """Where the eigenvalues of the field's Jacobian are stable."""
        return UNIT_DISC if self.discrete else HALF_PLANE

    def pinned_in_units(self, J: Matrix, p: Scalar) -> Matrix:
        """The model's own Jacobian, pinned and in units of the sizes."""
        totals = self.conservation
        return self.in_units(
            J if totals is None else self._pinned_jacobian(J, totals.projector_at(p))
        )

    def modes(self, J: Matrix, y: Vector, p: Scalar) -> Eigenvalues:
        """The pinned eigenvalues for the model's own J, by falling growth, with no derivative.

        Absent species do not feel the rest, so their block is taken apart from it. Otherwise an
        invasion beside a neutral mode is a defective eigenvalue, found to half the digits.
        """
        matrix = self.pinned_in_units(J, p)
        if self.nonnegative:
            absent = abs(y) < equilibria.absent() * self.sizes
            own = self.in_units(J)
            # Rounding can leave a species above that level in some patches, and below it in others.
            felt = xp.where(absent[:, None] & ~absent, abs(own), 0).max()
            absent &= felt <= equilibria.unfed() * spectrum.bound(own)
            blocks = xp.where(absent, own, matrix)
            matrix = xp.where(absent == absent[:, None], blocks, 0 * matrix)
        return self._in_order(spectrum.eigenvalues(stop_gradient(matrix)))

    def _in_order(self, values: Eigenvalues) -> Eigenvalues:
        """By falling growth, of eigenvalues that come by falling real part."""
        return self.region.in_order(values) if self.discrete else values

    def spectrum(self, y: Vector, p: Scalar) -> tuple[Eigenvalues, Scalar]:
        """The model's own eigenvalues, with conservation's zeros last, and the largest modulus."""
        J = self.in_units(self.derivatives(y, p).by_state)
        if (totals := self.conservation) is None:
            values = self._in_order(spectrum.eigenvalues(J))
            return values, abs(values).max()
        # The zeros are moved to where they are told apart, and drown no slow mode.
        shift = equilibria.ZEROS_MOVED_BY * self._pinning_rate
        values = self._in_order(spectrum.eigenvalues(J - shift * totals.projector_at(p)))
        distances = abs(stop_gradient(values) + shift)
        moved = xp.argsort(xp.argsort(distances)) < self.conserved
        values = xp.where(moved, 0, values)[xp.argsort(moved, stable=True)]
        return values, abs(values).max()

    def stability(self, y: Vector, p: Scalar) -> tuple[Eigenvalues, Flag]:
        """The eigenvalues at an equilibrium as a user sees them, and whether no mode grows."""
        values, largest = self.spectrum(y, p)
        stable = self.region.excess(values).max() <= noise() * self.region.size(largest)
        return self.region.shown(values), stable

    def is_singular(self, y: Vector, p: Scalar) -> Flag:
        """Whether an equilibrium has a zero eigenvalue that no conserved total explains."""
        J = self.in_units(self.linearise(y, p).by_state)
        return when(linear.LU.of(J).suspect, lambda: find_totals(J)[0] > 0, NO)

    def invasion_growth(self, J: Matrix, absent: Mask, margin: Scalar | float = 0.0) -> Scalar:
        """Positive if the absent entries grow when rare, or come within `margin` of it."""
        J = self.in_units(J)
        rounding = noise() * xp.maximum(spectrum.bound(J), self.rate)
        growth = spectrum.growth_beyond(spectrum.restrict(J, absent), rounding - margin)
        return xp.where(absent.any(), growth, -self.rate)

    def spatial_mode(
        self, y: Vector, p: Scalar, value: Eigenvalue, tolerance: Scalar
    ) -> Eigenvalue:
        """The eigenvalue of movement for the mode with this eigenvalue; 0 for the system's own."""
        return xp.zeros((), complex)

    def mode_matrix(self, y: Vector, p: Scalar, mode: Eigenvalue, pinned: Flag) -> Matrix:
        """In units of the sizes, the matrix whose eigenvalues that spatial mode has."""
        J = self.derivatives(y, p).by_state
        return xp.where(pinned, self.pinned_in_units(J, p), self.in_units(J))

    def eigenvectors(
        self, matrix: Matrix, value: Eigenvalue, guess: Vector, y: Vector, p: Scalar
    ) -> tuple[Eigenvector, Eigenvector]:
        """Left and right, of a `mode_matrix` at (y, p)."""
        return spectrum.eigenvectors(matrix, value, guess)
