"""Whether a model's equilibria can be sought at all, and if not, why."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmeta.analysis.shared.labels import Status
from jaxmeta.models.base.model import Model, has_valid_parameters
from jaxmeta.models.base.selection import Selector, with_value
from jaxmeta.numerics import checks
from jaxmeta.numerics.backend import (
    NO,
    Flag,
    Scalar,
    Vector,
    at_once,
    compiled,
    constant,
    in_turn,
    stop_gradient,
    xp,
)
from jaxmeta.numerics.tolerances import epsilon, equilibria, noise
from jaxmeta.system.field import FIELD
from jaxmeta.system.system import System
from jaxmeta.system.variation import ModelFunction

# A forcing may be switched off, or act only now and then, so the field is compared at many times.
_TIMES = np.r_[0, np.geomspace(1.1e-3, 1.1e6, 2000)]
_JUST_AFTER = 1 + 1e-6


class Credentials(NamedTuple):
    """What only the model can tell: whether its parameters are `valid`, and when it `jumps`."""

    valid: Flag
    jumps: tuple[Float[Array, " jump"], ...]

    @classmethod
    def of(cls, model: Model, *ranges: tuple[Selector, Sequence[Any]]) -> "Credentials":
        """For each of the values of each selected parameter. A concrete bad one raises."""
        fixed = stop_gradient(model)
        models = [with_value(fixed, name, x) for name, values in ranges for x in values]
        # Concrete ones have just met their requirements, and differ in nothing else.
        doubtful = models if checks.is_traced(models) else models[:1]
        flags = [has_valid_parameters(one) for one in doubtful or [fixed]]
        valid = jnp.stack(flags).all() if checks.is_traced(flags) else constant(np.all(flags), bool)
        return cls(valid, tuple(x.jumps for x in fixed.forcings.values()))


def check_range(
    parameter: Selector, bounds: Any, name: str = "bounds"
) -> tuple[Selector, tuple[Scalar, Scalar]]:
    """The selector, and the bounds as two numbers with no derivative."""
    ends = checks.as_floats(name, stop_gradient(bounds))
    if ends.shape != (2,):
        raise ValueError(f"{name} must be two numbers, (first, last), but got shape {ends.shape}.")
    if checks.is_traced(ends):
        pairs = zip(stop_gradient(bounds), ends, strict=True)
        first, last = (x if checks.is_traced(given) else constant(given) for given, x in pairs)
    else:
        first, last = constant(ends)
        if first == last:
            raise ValueError(f"{name} must differ, but both are {first:g}.")
    return tuple(parameter) if isinstance(parameter, list) else parameter, (first, last)


@compiled
def _over_time(terms: ModelFunction, times: Vector, y: Vector, p: Scalar) -> Float[Array, "time n"]:
    return at_once(lambda t: terms(p, t, y)[FIELD], times)


def admission(system: System, credentials: Credentials, values: Float[Array, " value"]) -> Status:
    """For the system at these values of its parameter, such as the two bounds."""

    def faults(p: Scalar) -> Array:
        origin = system.origin(p)
        allowed = checks.NONNEGATIVE if system.nonnegative else checks.REAL
        y = system.probes(p, system.magnitudes(origin))[0]
        forced = NO
        if system.terms.reads(0):
            times = xp.concatenate([_TIMES, *(_JUST_AFTER * x for x in credentials.jumps)])
            times = xp.ceil(times) if system.discrete else times
            fields = _over_time(system.terms, times.astype(y.dtype), y, p)
            forced = (abs(fields - fields[0]) > noise() * abs(fields[0])).any()
        blurred = system.stiffness(y, p) * epsilon() > equilibria.BLURRED_BY_DISPERSAL
        return xp.stack([forced, ~allowed.contains(origin).all(), blurred])

    forced, bad_start, blurred = in_turn(faults, values).any(axis=0)
    sound = credentials.valid & xp.isfinite(values).all() & ~bad_start
    return Status.first(
        (forced, "forced"), (~sound, "invalid"), (blurred, "imprecise"), otherwise="ok"
    )
