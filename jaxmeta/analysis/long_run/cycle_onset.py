"""Where a cycle loses its stability: the one continuation, on the equations of shooting."""

import dataclasses
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxmeta.analysis.long_run import settling, shooting
from jaxmeta.analysis.long_run.motion import Motion
from jaxmeta.analysis.long_run.shooting import Return
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.steady.equilibrium_curve import state_scale
from jaxmeta.analysis.steady.onset import Search, continued
from jaxmeta.numerics import linear, spectrum
from jaxmeta.numerics.backend import (
    NO,
    Flag,
    Mask,
    Scalar,
    Vector,
    first_of,
    on_device,
    put,
    when,
    xp,
)
from jaxmeta.numerics.continuation.bracket import Event, locate
from jaxmeta.numerics.continuation.curve import Curve, CurveLinearisation, CurvePoint, Reading
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.continuation.step import ContinuationState, Outcome, blank_point
from jaxmeta.numerics.derivatives import DefiningEquations, implicit
from jaxmeta.numerics.patterns import irregular
from jaxmeta.numerics.spectrum import Eigenvalue, Eigenvector
from jaxmeta.numerics.tolerances import attractors as limits
from jaxmeta.numerics.tolerances import continuation, equilibria
from jaxmeta.system.field import Calibration


class Section(NamedTuple):
    """The Poincaré section through a `point` of the last cycle, and the `velocity` there."""

    point: Vector
    velocity: Vector


@dataclasses.dataclass(frozen=True)
class ShootingCurve(Curve):
    """z is (y, period, p). The test functions are the multipliers' moduli less 1.

    The boundaries are where a density would turn negative, and where the cycle shrinks to a point.
    `sizes` and `speed` are those of the first cycle at its point.
    """

    motion: Motion
    interval: Interval
    sizes: Vector
    speed: Scalar

    angle: ClassVar[float] = continuation.SEARCH_ANGLE
    hidden_side: ClassVar[float] = -1.0

    def units(self, z: Vector) -> Vector:
        return xp.hypot(z[:-2], self.sizes / 5)

    def _scale(self, z: Vector, last: Scalar) -> Vector:
        return xp.concatenate([state_scale(z[:-2], self.sizes), xp.stack([5 * z[-2], last])])

    def scale(self, z: Vector) -> Vector:
        return self._scale(z, self.interval.scale(z[-1]))

    def fine_scale(self, z: Vector) -> Vector:
        return self._scale(z, self.interval.fine_scale(z[-1]))

    def limits(self) -> tuple[Vector, Vector]:
        lower, upper = self.interval.limits
        free = np.full(len(self.sizes) + 1, np.inf, self.sizes.dtype)
        return xp.append(-free, lower), xp.append(free, upper)

    def _shot(self, z: Vector) -> tuple[Motion, Vector, Return]:
        motion = self.motion.at(z[-1])
        y = xp.maximum(z[:-2], 0) if motion.system.nonnegative else z[:-2]
        time = linear.finite(z[-2]) * xp.isfinite(z).all()
        if motion.period is not None:
            time = shooting.turns(motion, time) * motion.period
        rtol = xp.asarray(limits.fine_rtol(), float)
        return motion, y, Return.of(motion, y, time, self.units(z), rtol)

    def linearise(self, z: Vector, context: Section) -> CurveLinearisation:
        motion, y, back = self._shot(z)
        units = self.units(z)
        gap, slopes = back.gap(motion, z[:-2], y, units)
        jacobian = shooting.bordered(motion, slopes, y, back.end, units)
        by_parameter = _drift(self.motion, y, linear.finite(z[-2]), z[-1]) / units
        if motion.period is None:
            across = context.velocity / units**2
            phase = across @ (z[:-2] - context.point)
            jacobian = put(jacobian, -1, xp.append(across, 0))
        else:
            phase = z[-2] - shooting.turns(motion, z[-2]) * motion.period
        section = Section(z[:-2], motion.velocity(y))
        return CurveLinearisation(
            xp.append(gap, phase), jacobian, xp.append(by_parameter, 0), section
        )

    def read(self, z: Vector, context: Section) -> Reading:
        motion, y, back = self._shot(z)
        units = self.units(z)
        multipliers = back.multipliers(motion, y, units)
        boundaries = -z[:-2] / self.sizes if motion.system.nonnegative else y[:0]
        if motion.period is None:
            normal = context.velocity / units / xp.linalg.norm(context.velocity / units)
            speed = normal @ (motion.velocity(y) / units)
            boundaries = xp.append(boundaries, limits.VANISHED_CYCLE - speed / self.speed)
        rounding = xp.full(len(multipliers), limits.NEUTRAL_ERRORS * limits.fine_rtol() / 100)
        sound = xp.isfinite(multipliers).all()
        return Reading(abs(multipliers) - 1, rounding, multipliers, boundaries, sound)

    def runs_off(self, point: CurvePoint) -> Flag:
        return (abs(point.z[:-2]) > equilibria.unbounded() * self.sizes).any()


@on_device
@eqx.filter_jit
def _drift(motion: Motion, y: Vector, period: Scalar, p: Scalar) -> Vector:
    """The derivative of the gap between the orbit's ends by the parameter."""

    def gap(p: Scalar) -> Vector:
        here = motion.at(p)
        time = period if here.period is None else shooting.turns(here, period) * here.period
        return here.after(y, time, limits.fine_rtol()) - here.excess(y)

    return jax.jvp(gap, (p,), (jnp.ones_like(p),))[1]


class CycleOnset(NamedTuple):
    """The point z = (y, period, p) at which `multiplier` reaches the unit circle.

    `left` and `right` are its eigenvectors, in `units`. `absent` marks a species that invades or
    is lost. If the start `rests` instead, `z` holds that equilibrium. If the multiplier `jumps`
    across the circle, no defining equations hold.
    """

    status: Status
    kind: Kind
    rests: Flag
    jumps: Flag
    z: Vector
    units: Vector
    scale: Vector
    multiplier: Eigenvalue
    left: Eigenvector
    right: Eigenvector
    absent: Mask
    calibration: Calibration

    @property
    def angle(self) -> Scalar:
        return abs(xp.angle(self.multiplier))


def find_cycle_onset(motion: Motion, admitted: Status, search: Search, patience: int) -> CycleOnset:
    """Follow the attractor at the first bound, if it is a cycle, until it is no longer stable."""
    interval = search.interval
    start = motion.at(interval.first).calibrated()
    calibration = start.system.calibration
    assert calibration is not None
    end = settling.settle(start, patience, admitted.matches("ok"))
    orbit = end.orbit
    cycles = (end.outcome == settling.CYCLE) & ~end.careful
    rests = end.outcome == settling.EQUILIBRIUM
    z = xp.concatenate([xp.where(rests, end.y, orbit.y), xp.stack([orbit.period, interval.first])])
    velocity = start.velocity(orbit.y)
    speed = xp.linalg.norm(velocity / xp.hypot(orbit.y, orbit.units / 5))
    curve = ShootingCurve(motion.with_calibration(calibration), interval, orbit.units, speed)
    vector = xp.zeros(len(velocity), complex)
    nothing = CycleOnset(
        Status.first(
            (~admitted.matches("ok"), admitted),
            (end.outcome == settling.IRREGULAR, "irregular"),
            (end.outcome == settling.CYCLE, "lost"),
            otherwise=end.failure,
        ),
        Kind.of("none"),
        rests,
        NO,
        z,
        orbit.units,
        xp.ones_like(z),
        xp.zeros((), complex),
        vector,
        vector,
        vector != 0,
        calibration,
    )
    section = Section(orbit.y, velocity)
    return when(cycles, lambda: _followed(curve, section, search, nothing, cycles), nothing)


def _followed(
    curve: ShootingCurve, section: Section, search: Search, start: CycleOnset, wanted: Flag
) -> CycleOnset:
    interval = search.interval
    z = xp.where(wanted, start.z, xp.nan)
    heading = put(xp.zeros_like(z), -1, interval.last - interval.first)
    blank = blank_point(curve, z, section)
    state = ContinuationState.opening_at(blank, z, heading, section, xp.zeros(()))
    state = state._replace(outcome=first_of((wanted, Outcome.GOING), otherwise=Outcome.LOST))
    state = continued(curve, state, search, NO)
    bracketed = state.outcome == Outcome.BRACKETED
    bracket = state.bracket(curve)

    def located() -> CycleOnset:
        event = locate(curve, bracket, bracket.first_root(), state.context, bracketed)
        return _classified(curve, event, start)

    onset = when(bracketed, located, start)
    beyond = (onset.z[-1] - interval.last) * (interval.last - interval.first) > 0
    status = Status.first(
        ((state.outcome == Outcome.ENDED) | (bracketed & beyond), "stays_stable"),
        (bracketed & xp.isfinite(onset.z).all(), "ok"),
        otherwise="lost",
    )
    return onset._replace(status=status)


def _classified(curve: ShootingCurve, event: Event, start: CycleOnset) -> CycleOnset:
    motion = curve.motion.at(event.point.z[-1])
    system = motion.system
    z = event.point.z
    y = z[:-2]
    units = curve.units(z)
    multiplier = event.point.modes[0]
    real = abs(multiplier.imag) <= limits.real_multiplier()
    multiplier = xp.where(real, xp.sign(multiplier.real), multiplier)
    vanishes = event.zero[-2] & (motion.period is None)
    absent = xp.zeros(len(y), bool)
    if system.nonnegative:
        absent = system.absent(y, xp.zeros(()), y < equilibria.rare() * units)
        y = xp.where(absent, 0, xp.maximum(y, 0))
    kind = Kind.first(
        (vanishes, "hopf"),
        (~real, "torus"),
        (multiplier.real < 0, "period_doubling"),
        ((event.turns | event.point.upright) & ~event.on_boundary, "fold"),
        otherwise="branch",
    )
    back = Return.of(motion, y, linear.finite(z[-2]), units, xp.asarray(limits.fine_rtol(), float))
    guess = xp.asarray(irregular(len(y)), float)
    left, right = spectrum.eigenvectors(back.transverse(motion, y, units), multiplier, guess)
    return start._replace(
        kind=kind,
        jumps=event.jumps,
        z=xp.concatenate([y, z[-2:]]),
        units=units,
        scale=curve.fine_scale(z),
        multiplier=multiplier,
        left=left,
        right=right,
        absent=absent,
    )


def defined(motion: Motion, onset: CycleOnset) -> tuple[Scalar, Scalar, Vector]:
    """The value, the multiplier's angle and the point, as functions of the model's parameters."""
    motion = motion.with_calibration(onset.calibration)
    z = implicit((motion, onset), onset.z, onset.scale, _critical)
    angle = jnp.angle(_multiplier(motion, onset, z))
    turns = onset.kind.matches("torus")
    return z[-1], jnp.where(turns, jnp.abs(angle), onset.angle), motion.system.shaped(z[:-2])


def _multiplier(motion: Motion, onset: CycleOnset, z: Vector) -> Eigenvalue:
    here = motion.at(z[-1]).differentiable()
    y = z[:-2]
    back = Return.of(here, y, z[-2], onset.units, jnp.asarray(limits.fine_rtol()))
    matrix = back.transverse(here, y, onset.units)
    left, right = spectrum.following_eigenvectors((onset.left, onset.right), matrix)
    return left @ matrix @ right


def _critical(root: Vector, given: tuple[Motion, CycleOnset]) -> DefiningEquations:
    """The orbit closes, with no absent species, and its multiplier has a modulus of 1.

    A cycle that has all but shrunk to a point keeps its speed instead.
    """
    motion, onset = given
    across = motion.at(root[-1]).velocity(root[:-2]) / onset.units**2

    def residual(z: Vector, given: tuple[Motion, CycleOnset]) -> Vector:
        here = given[0].at(z[-1])
        y = z[:-2]
        gaps = shooting.closing(here, z[:-1], root[:-1], onset.units, across)
        gaps = jnp.where(jnp.append(onset.absent, False), z[:-1] / onset.scale[:-1], gaps)
        modulus = jnp.abs(_multiplier(given[0], onset, z))
        return jnp.append(gaps, jnp.where(onset.kind == "hopf", across @ here.velocity(y), modulus))

    return DefiningEquations(residual)
