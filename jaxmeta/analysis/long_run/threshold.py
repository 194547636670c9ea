"""`threshold` about an attractor: that of the cycle, or of the equilibrium, at the first bound."""

from typing import Any

from jaxtyping import Array, Float

from jaxmeta.analysis.long_run import cycle_onset
from jaxmeta.analysis.long_run.cycle_onset import CycleOnset, find_cycle_onset
from jaxmeta.analysis.long_run.motion import Motion, motion_of
from jaxmeta.analysis.shared.labels import Kind, Status
from jaxmeta.analysis.steady.admission import Credentials
from jaxmeta.analysis.steady.onset import Search
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector
from jaxmeta.numerics.backend import Flag, Scalar, constant, known, stop_gradient, xp
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.derivatives import with_derivatives
from jaxmeta.numerics.method import as_jax, method
from jaxmeta.numerics.tolerances import attractors as limits

State = Float[Array, "*state"]
Numbers = tuple[Scalar, Scalar, State]
"""A threshold's value, frequency and state."""


def cycle_threshold(
    model: Model, parameter: Selector, bounds: tuple[Scalar, Scalar], y0: Any, steps: int
) -> tuple[Status, Kind, Numbers, Flag | bool, State]:
    """The cycle's threshold; or else whether the start rests, and at which equilibrium."""
    motion = motion_of(model, y0, parameter=parameter)
    credentials = Credentials.of(model, (parameter, bounds))
    onset, smooth, kind, numbers, rest = _search(stop_gradient(motion), credentials, bounds, steps)
    status, kind, numbers, rest = as_jax((onset.status, kind, numbers, rest))
    lean = onset._replace(calibration=onset.calibration.lean())
    numbers = with_derivatives(numbers, cycle_onset.defined, motion, lean, smooth)
    return status, kind, numbers, known(onset.rests), rest


@method("threshold")
def _search(
    motion: Motion, credentials: Credentials, bounds: tuple[Scalar, Scalar], steps: int
) -> tuple[CycleOnset, Flag, Kind, Numbers, State]:
    interval = Interval.of(*bounds)
    admitted = motion.at(interval.first).admission(credentials)
    admitted = Status.first((interval.first == interval.last, "invalid"), otherwise=admitted)
    search = Search(interval, steps, constant(xp.nan), True)
    onset = find_cycle_onset(motion, admitted, search, limits.PATIENCE)
    ok = onset.status.matches("ok")
    y = motion.system.shaped(onset.z[:-2])
    value, angle, point = (xp.where(ok, x, xp.nan) for x in (onset.z[-1], onset.angle, y))
    kind = Kind.first((ok, onset.kind), otherwise="none")
    return onset, ok & ~onset.jumps, kind, (value, angle, point), y
