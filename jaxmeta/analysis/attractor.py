"""Where does a trajectory end up?"""

from collections.abc import Sequence
from typing import Any

from jaxmeta.analysis.disturbances.pulse import Pulse
from jaxmeta.analysis.long_run import answer
from jaxmeta.analysis.long_run.measures import Attractor
from jaxmeta.analysis.long_run.motion import Motion, motion_of
from jaxmeta.analysis.long_run.sampling import spacing_of
from jaxmeta.analysis.steady.admission import Credentials
from jaxmeta.models.base.model import Model, state_axes
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import stop_gradient
from jaxmeta.numerics.derivatives import with_derivatives
from jaxmeta.numerics.method import as_jax, method


def attractor(
    model: Model,
    y0: Any = None,
    *,
    period: Any = None,
    pulses: Sequence[Pulse] = (),
    samples: int = 1024,
    patience: int = 2000,
    atol: Any = None,
) -> Attractor:
    """Where the trajectory from `y0` ends up.

    It is never an unstable state: a start that sits on one is nudged off, which also brings in an
    absent species that can invade. Equilibria and cycles are solved for, and all their measures
    have derivatives. What has become neither after `patience` oscillations is irregular. With an
    `atol`, densities below that times their initial size are not resolved.

    A model that is forced, or has `pulses`, needs the `period` with which all of that repeats,
    unless its `Forcing` or `Pulse` states it. Its cycles last a whole number of such periods, as
    those of a map do of its steps.

    >>> model = jm.models.PredatorPrey(jm.Landscape.complete(2), E=21.7)
    >>> end = jm.attractor(model)
    >>> print(f"{end.kind} of period {end.period:.6f}")
    cycle of period 2.468417
    """
    if checks.as_count("samples", samples) < 32 or samples % 2:
        raise ValueError(f"samples must be even and at least 32, but got {samples}.")
    patience = checks.as_count("patience", patience)
    motion = motion_of(model, y0, period, pulses, atol)
    found = _search(stop_gradient(motion), Credentials.of(model), samples, patience)
    status, kind, shape, stability = as_jax(found[:-1])
    lean = found.answer.lean()
    regular = found.answer.case.rests | found.answer.case.closes
    point = as_jax((lean.orbit.y, lean.orbit.period))
    given = motion, *with_derivatives(point, answer.defined_point, motion, lean, regular)
    shape = with_derivatives(shape, answer.defined_shape, given, lean, regular)
    stability = with_derivatives(stability, answer.defined_stability, given, lean, regular)
    return Attractor(
        kind,
        shape.period,
        *stability,
        *shape.measures,
        shape.ts,
        shape.ys,
        spacing_of(motion.scenario),
        status=status,
        axes=state_axes(model),
    )


@method("attractor", repeats=True)
def _search(motion: Motion, credentials: Credentials, samples: int, patience: int) -> answer.Found:
    return answer.found(motion.calibrated(), motion.admission(credentials), samples, patience)
