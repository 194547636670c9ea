"""Cycles by shooting: Newton's method on the return map, and the derivatives of its root."""

from typing import NamedTuple

from jaxmeta.analysis.long_run.motion import Motion
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.backend import NO, Flag, Scalar, Vector, stop_gradient, while_loop, xp
from jaxmeta.numerics.derivatives import DefiningEquations, implicit
from jaxmeta.numerics.linear import Dense
from jaxmeta.numerics.roots.newton import Newton
from jaxmeta.numerics.roots.solver import Equations, Linearisation, Trust, find_root
from jaxmeta.numerics.spectrum import Eigenvalues
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.numerics.tolerances import equilibria


class Orbit(NamedTuple):
    """A point `y` that returns after `period`, with the `units` in which it is measured.

    The Floquet `multipliers` fall in modulus, and leave out the trivial one. An orbit that has
    `collapsed` is bound for an equilibrium, and one that is `neutral` is one of a family.
    """

    y: Vector
    period: Scalar
    units: Vector
    multipliers: Eigenvalues
    closes: Flag
    collapsed: Flag
    neutral: Flag

    @classmethod
    def none(cls, motion: Motion, y: Vector) -> "Orbit":
        count = len(y) - (motion.period is None)
        return cls(y, xp.zeros(()), motion.system.sizes, xp.zeros(count, complex), NO, NO, NO)

    @property
    def stable(self) -> Flag:
        return abs(self.multipliers).max(initial=0) <= 1 + limits.unstable_multiplier()


class Return(NamedTuple):
    """The state after one period, and its derivative, pinned, in the units of an orbit."""

    end: Vector
    monodromy: Dense

    @classmethod
    def of(cls, motion: Motion, y: Vector, time: Scalar, units: Vector, rtol: Scalar) -> "Return":
        end, columns = motion.carried(y, xp.diag(units), time, rtol)
        return cls(end, (columns / units).T)

    @classmethod
    def as_needed(
        cls, motion: Motion, y: Vector, time: Scalar, units: Vector, rough: Scalar, fine: Scalar
    ) -> "Return":
        """At the `rough` tolerance if that shows a clear miss, and else at the `fine` one.

        This makes shooting an inexact Newton method (Dembo et al. 1982).
        """

        def unfinished(state: tuple[Return, Scalar]) -> Flag:
            back, rtol = state
            miss = abs((back.end - y) / units).max()
            return (rtol > fine) & (miss <= limits.CLEAR_MISS * rtol)

        def finer(state: tuple[Return, Scalar]) -> tuple[Return, Scalar]:
            rtol = xp.where(xp.isinf(state[1]), xp.maximum(rough, fine), fine)
            return cls.of(motion, y, xp.where(unfinished(state), time, 0), units, rtol), rtol

        nothing = cls(y, xp.eye(len(y)))
        return while_loop(unfinished, finer, (nothing, xp.asarray(xp.inf, float)))[0]

    def pinned(self, motion: Motion, units: Vector) -> Dense:
        """With zero for the multiplier of each conserved total."""
        return self.monodromy - linear.scaled(motion.system.totals(), 1 / units, units)

    def gap(self, motion: Motion, x: Vector, y: Vector, units: Vector) -> tuple[Vector, Dense]:
        """How far the return misses `x`, and the slopes of that. It was followed from `y`, which is
        `x` with no negative density; beyond zero the return map is continued along its tangent."""
        slopes = self.pinned(motion, units) - xp.eye(len(y))
        return (self.end - y - motion.excess(y)) / units + slopes @ ((x - y) / units), slopes

    def transverse(self, motion: Motion, y: Vector, units: Vector) -> Dense:
        """The return map's derivative. Projecting along the orbit leaves zero for the trivial 1."""
        matrix = self.pinned(motion, units)
        if motion.period is not None:
            return matrix
        normal = motion.velocity(y) / units
        heading = motion.velocity(self.end) / units
        return matrix - xp.outer(heading, normal @ matrix) / (normal @ heading)

    def multipliers(self, motion: Motion, y: Vector, units: Vector) -> Eigenvalues:
        matrix = self.transverse(motion, y, units)
        values = spectrum.eigenvalues(matrix)
        order = xp.argsort(-abs(stop_gradient(values)), stable=True)
        return values[order][: len(y) - (motion.period is None)]

    def shrinkage(self, motion: Motion, y: Vector, units: Vector) -> Scalar:
        """By how many e-foldings a loop shrinks, as its speed at one phase shows."""
        before = motion.velocity(y) / units
        heading = motion.velocity(self.end)
        lateness = before @ ((self.end - y) / units) / (before @ (heading / units))
        after = motion.velocity(self.end - lateness * heading) / units
        return linear.finite(xp.log(xp.linalg.norm(before) / xp.linalg.norm(after)))


def bordered(motion: Motion, matrix: Dense, y: Vector, end: Vector, units: Vector) -> Dense:
    """The Jacobian by (y, period), from that by y in `units`.

    Its last row is the phase condition: y moves only across the orbit. A forced period is fixed.
    """
    matrix = linear.scaled(matrix, xp.ones_like(y), 1 / units)
    if motion.period is not None:
        return linear.bordered(matrix, 0 * y, xp.append(0 * y, 1))
    phase = xp.append(motion.velocity(y) / units**2, 0)
    return linear.bordered(matrix, motion.velocity(end) / units, phase)


def shoot(
    motion: Motion, guess: Orbit, amplitude: Scalar, pinned: Flag, hasty: Flag, wanted: Flag
) -> Orbit:
    """Follow the return map from `guess` to a cycle, or until it has collapsed on a point.

    Where the slowest real multiplier is above 1, Newton's step would run against the dynamics, into
    the unstable equilibrium or cycle that they leave. It is reflected, so the iteration ends where
    the trajectory would, however slowly that approaches. A point that is `pinned` stays where it
    is, and only its period is sought. A `hasty` search ends at a small loop that shrinks as it
    would in a linear field, which the caller must check against the equilibrium within.
    """
    units = guess.units
    identity = xp.eye(len(units))
    nonnegative = motion.system.nonnegative

    def relative_size(y: Vector) -> Scalar:
        if motion.period is not None:
            return amplitude
        speeds = [xp.linalg.norm(motion.velocity(x) / units) for x in (y, guess.y)]
        return xp.minimum(amplitude * speeds[0] / speeds[1], 1)

    def linearise(x: Vector) -> Linearisation:
        y = xp.maximum(x[:-1], 0) if nonnegative else x[:-1]
        period = x[-1]
        size = relative_size(y)
        # A map is iterated exactly.
        fine = limits.finest_rtol() if motion.scenario.discrete else limits.fine_rtol()
        rtol = xp.clip(10 * size * fine, limits.finest_rtol(), fine)
        rough = xp.where(pinned | motion.scenario.discrete, rtol, size * limits.watch_rtol())
        back = Return.as_needed(motion, y, xp.where(wanted, period, 0), units, rough, rtol)
        residual, slopes = back.gap(motion, x[:-1], y, units)
        miss = abs(residual).max()
        multipliers = back.multipliers(motion, y, units)
        shrinkage = back.shrinkage(motion, y, units) if motion.period is None else 0 * miss
        damping = _damping(multipliers, miss / size, shrinkage)
        matrix = xp.where(pinned, -identity, slopes - damping * identity)
        jacobian = bordered(motion, matrix, y, back.end, units)
        if motion.period is None:
            lateness = _lateness(jacobian[:-1, -1], residual)
            residual = xp.where(pinned, lateness * jacobian[:-1, -1], residual)
        else:
            residual = xp.where(pinned, 0, residual)
        spirals = hasty & (size < limits.SMALL_SPIRAL) & (miss > limits.CLEAR_MISS * rtol)
        spirals &= approaches_by(multipliers, shrinkage, limits.LINEAR_SPIRAL)
        collapsed = wanted & ((size < limits.collapsed()) | spirals)
        promising = wanted & (miss < size) & ~collapsed
        closes = promising & (miss <= xp.where(pinned, limits.closes_by_itself(), limits.closes()))
        neutral = (abs(multipliers - 1) <= limits.NEUTRAL_ERRORS * rtol).any()
        orbit = Orbit(y, period, units, multipliers, closes, collapsed, neutral)
        # In a family, further steps would follow the error of integration.
        promising &= pinned | ~(closes & orbit.neutral)
        radius = xp.append(limits.TRUSTED_SHARE * size * units, limits.TRUSTED_PERIOD * period)
        trust = Trust(2 * rtol, xp.where(promising, radius, 0))
        return Linearisation(xp.append(residual, 0), jacobian, orbit, trust)

    # A map's multipliers can be had to rounding, from one more step.
    polish = xp.asarray(motion.scenario.discrete)
    newton = Newton(xp.append(units, guess.period), tolerance=limits.fine_rtol(), polish=polish)
    start = xp.append(guess.y, guess.period)
    root = find_root(newton, Equations(linearise), start, limits.SHOTS, guess)
    orbit: Orbit = root.aux
    closes = orbit.closes & xp.where(
        pinned, root.converged & orbit.neutral, root.converged | orbit.neutral
    )
    return orbit._replace(y=_without_traces(motion, orbit), closes=closes)


def approaches_by(multipliers: Eigenvalues, foldings: Scalar, share: float) -> Flag:
    """Whether neighbouring orbits approach by so many e-foldings in a loop, to within a share."""
    own = -xp.log(abs(multipliers).max(initial=0))
    return abs(own - foldings) < share * foldings


def _damping(multipliers: Eigenvalues, miss: Scalar, shrinkage: Scalar) -> Scalar:
    """Enough to reflect a step, and beside a multiplier of 1 to keep it within half the radius.

    The `miss` is relative to the amplitude, which overstates the radius across a thin loop.
    """
    excess = multipliers.real.max(initial=0) - 1
    across = xp.minimum(2 * abs(shrinkage), limits.THINNEST_LOOP * miss)
    return xp.maximum(xp.maximum(2 * excess, miss), excess + across)


def _lateness(heading: Vector, residual: Vector) -> Scalar:
    return heading @ residual / (heading @ heading)


def _without_traces(motion: Motion, orbit: Orbit) -> Vector:
    """The orbit's point, with zero for each species of which only rounding is left."""
    if not motion.system.nonnegative:
        return orbit.y
    traces = orbit.y <= equilibria.trace() * orbit.units
    return xp.where(motion.system.absent(orbit.y, xp.zeros(()), traces) & orbit.stable, 0, orbit.y)


def differentiable_cycle(motion: Motion, orbit: Orbit) -> tuple[Vector, Scalar]:
    """An isolated cycle's point and period, as functions of the model's parameters."""
    scale = xp.append(orbit.units, xp.where(orbit.period > 0, orbit.period, 1))
    x = implicit((motion, orbit), xp.append(orbit.y, orbit.period), scale, _closing)
    return x[:-1], x[-1]


def _closing(root: Vector, given: tuple[Motion, Orbit]) -> DefiningEquations:
    """Equations in (y, period): y returns to itself with the start's totals."""
    motion, orbit = given
    units = orbit.units
    across = motion.velocity(root[:-1]) / units**2

    return DefiningEquations(lambda x, given: closing(given[0], x, root, units, across))


def closing(motion: Motion, x: Vector, root: Vector, units: Vector, across: Vector) -> Vector:
    """Those equations near a `root`. By the phase condition, y moves only `across` the orbit."""
    motion = motion.differentiable()
    y = x[:-1]
    period = x[-1]
    gap = (motion.after(y, period, limits.fine_rtol()) - y - motion.excess(y)) / units
    if motion.period is None:
        return xp.append(gap, across @ (y - root[:-1]))
    return xp.append(gap, period - turns(motion, root[-1]) * motion.period)


def turns(motion: Motion, time: Scalar) -> Scalar:
    """How many periods of the forcing make up this time."""
    assert motion.period is not None
    return xp.round(stop_gradient(time / motion.period))


def cycle_of_the_start(motion: Motion, orbit: Orbit, elapsed: Scalar) -> tuple[Vector, Scalar]:
    """The same for one of a family of cycles, whose point the start reaches after this time."""
    if motion.period is not None:
        elapsed = turns(motion, elapsed) * motion.period
    reached = motion.after(motion.origin(), elapsed, limits.fine_rtol())
    change = reached - stop_gradient(reached)
    if motion.period is not None:
        return orbit.y + change, turns(motion, orbit.period) * motion.period
    # The phase drifts ever further, and would magnify any gap between `reached` and the orbit.
    heading = stop_gradient(motion.velocity(reached))
    across = heading / orbit.units**2
    y = orbit.y + change - heading * (linear.finite(across / (across @ heading)) @ change)
    scale = xp.where(orbit.period > 0, orbit.period, 1)
    return y, implicit((motion, y, orbit.units), orbit.period[None], scale[None], _returning)[0]


def _returning(root: Vector, given: tuple[Motion, Vector, Vector]) -> DefiningEquations:
    """The equation for the period: y is back on its Poincaré section."""

    def residual(period: Vector, given: tuple[Motion, Vector, Vector]) -> Vector:
        motion, y, units = given
        across = motion.velocity(y) / units**2
        return (across @ (motion.after(y, period[0], limits.fine_rtol()) - y))[None]

    return DefiningEquations(residual)


def floquet_multipliers(motion: Motion, y: Vector, period: Scalar, units: Vector) -> Eigenvalues:
    """Those of a cycle, with their derivatives."""
    back = Return.of(motion, y, period, units, xp.asarray(limits.fine_rtol()))
    return back.multipliers(motion.differentiable(), y, units)
