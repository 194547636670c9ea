"""At what value of a parameter does the equilibrium's stability change?

`steady.onset` finds an equilibrium at the first bound, usually by pseudo-transient continuation,
and continues it by pseudo-arclength until an eigenvalue crosses the edge of stability. The secant
method locates the crossing. `steady.defining` adds its eigenvectors. `with_derivatives` changes no
value, but attaches derivatives by the implicit function theorem if any are asked for.

All of this sees the model as a `System`: flat equations f(y, p) with these few operations.

- `origin` is the start, `field` is f, and `derivatives` adds its Jacobian and df/dp, by autodiff.
- `calibrated` finds a typical size for each state, a typical rate, and any conserved totals. Those
  make the Jacobian singular, so `equations` and `linearise` add a term that pins them.
- `modes` are the Jacobian's eigenvalues, and `region.excess` is how far each is from stable.
- `absent` marks the species that stay at zero. `invasion_growth` is positive if they can invade.

A `method` runs the same lines on NumPy in a direct call, and as `lax` loops under a trace. `xp` is
the one or the other namespace. `when(flag, compute, otherwise)`, `either` and `select` stand for
`if`, `first_of` for a chain of `elif`, and `at_once` for a map over the first axis.
"""

from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxmeta.analysis.long_run.threshold import Numbers, cycle_threshold
from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Kind
from jaxmeta.analysis.shared.result import STATE, Result
from jaxmeta.analysis.steady.admission import Credentials, check_range
from jaxmeta.analysis.steady.defining import differentiable_point
from jaxmeta.analysis.steady.onset import Onset, Search, find_onset
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.models.base.selection import Selector
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import Scalar, constant, select, stop_gradient, xp
from jaxmeta.numerics.continuation.interval import Interval
from jaxmeta.numerics.derivatives import with_derivatives
from jaxmeta.numerics.method import as_jax, method
from jaxmeta.system.building import suitable_system
from jaxmeta.system.system import System


class Change(Result):
    """A change of stability, which `destabilises` if the side of the first bound is the stable one.

    Datasets leave that flag out, so that a stored sweep of any release can be resumed.
    """

    destabilises: Bool[Array, "*batch"] = eqx.field(kw_only=True)

    def _variables(self) -> dict[str, Any]:
        return {name: x for name, x in self._fields().items() if name != "destabilises"}


class Threshold(Change):
    """The parameter's `value` at which stability changes, and the equilibrium `y` there.

    `kind` is "hopf", "fold" or "branch" (a species invades or is lost, or a pattern appears), or
    "none". `frequency` is the angular frequency of the cycles born at a Hopf point, or else 0.
    It `destabilises` unless the equilibrium is unstable at the first bound, and becomes stable.

    In place of "hopf" a map has "period_doubling" and "torus", and its `frequency` is the angle of
    the critical multiplier.
    """

    value: Float[Array, "*batch"]
    kind: Kind
    frequency: Float[Array, "*batch"]
    y: Float[Array, "*batch_and_state"]

    _dims: ClassVar = {"y": (STATE,)}


def threshold(
    model: Model,
    parameter: Selector,
    bounds: Any,
    y0: Any = None,
    *,
    steps: int = 12,
    about: str = "equilibrium",
) -> Threshold:
    """Follow `equilibrium(model, y0)` from the first bound until its stability changes.

    `parameter` is a name, a tuple of names that are all set to the value, or a function
    (model, value) -> model. The range is crossed in at least `steps` steps, and in shorter ones
    wherever the equilibrium or its eigenvalues change fast. Derivatives come from the equations
    that define the point, not from the search. They are NaN if a growth rate jumps across zero.

    With `about="attractor"` it follows what `attractor` finds at the first bound. For a cycle,
    `frequency` is the critical multiplier's angle and `y` a point of the cycle. Its `kind` is
    "hopf" if it shrinks to an equilibrium before it loses stability.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2))
    >>> onset = jm.threshold(model, "E", (0, 30))
    >>> print(f"{onset.kind} at E = {onset.value:.6f}")
    hopf at E = 14.040041
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    parameter, bounds = check_range(parameter, bounds)
    steps = checks.as_count("steps", steps)
    checks.require_known("value of about", about, inputs.ABOUT)
    if about == "attractor":
        return _about_attractor(model, parameter, bounds, y0, steps)
    credentials = Credentials.of(model, (parameter, bounds))

    system = suitable_system(model, [parameter], y0)
    onset, kind, numbers = _search(
        stop_gradient(system), credentials, bounds, steps, y0 is not None
    )
    status, destabilises, kind, numbers = as_jax((onset.status, onset.destabilises, kind, numbers))
    value, frequency, y = with_derivatives(numbers, defined, system, onset.lean(), onset.smooth)
    axes = state_axes(model)
    return Threshold(value, kind, frequency, y, destabilises=destabilises, status=status, axes=axes)


def _about_attractor(
    model: Model, parameter: Selector, bounds: tuple[Scalar, Scalar], y0: Array | None, steps: int
) -> Threshold:
    status, kind, numbers, rests, rest = cycle_threshold(model, parameter, bounds, y0, steps)
    value, frequency, y = numbers
    flags = {"destabilises": status.matches("ok"), "status": status}
    cycle = Threshold(value, kind, frequency, y, **flags, axes=state_axes(model))
    if rests is False:
        return cycle
    # A start that is NaN costs nothing.
    start = rest if rests is True else xp.where(rests, rest, xp.nan)
    resting = threshold(model, parameter, bounds, start, steps=steps)
    return resting if rests is True else select(rests, resting, cycle)


@method("threshold", repeats=True)
def _search(
    system: System, credentials: Credentials, bounds: tuple[Scalar, Scalar], steps: int, given: bool
) -> tuple[Onset, Kind, Numbers]:
    search = Search(Interval.of(*bounds), steps, prediction=constant(xp.nan), start_is_given=given)
    onset = find_onset(system, credentials, search)
    return onset, *summarised(system, onset)


def summarised(system: System, onset: Onset) -> tuple[Kind, Numbers]:
    """What a user sees of an onset: NaN unless it is ok."""
    point = onset.point
    numbers = point.z[-1], point.frequency(system), system.shaped(point.z[:-1])
    value, frequency, y = (xp.where(onset.ok, x, xp.nan) for x in numbers)
    return Kind.first((onset.ok, point.kind), otherwise="none"), (value, frequency, y)


def defined(system: System, onset: Onset) -> Numbers:
    """The same numbers, as functions of the model's parameters."""
    y, value, frequency = differentiable_point(
        system.with_calibration(onset.calibration), onset.point
    )
    return value, frequency, system.shaped(y)
