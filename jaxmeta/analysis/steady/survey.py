"""The stability of the equilibrium over a grid of two parameters."""

from typing import Any

from jaxtyping import Array, Float

from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.steady.search import find_equilibrium
from jaxmeta.models.base.model import Model
from jaxmeta.models.base.selection import Selector
from jaxmeta.numerics.backend import Scalar, Vector, in_turn, scan, xp
from jaxmeta.numerics.method import method
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.building import suitable_system
from jaxmeta.system.system import System

Growth = Float[Array, "value level"]


def growth_rates(
    model: Model, parameter: Selector, levels: Any, along: Selector, values: Any, y0: Any
) -> Growth:
    """The leading growth rate, or NaN. Each search starts at the last level's equilibrium."""
    y0 = inputs.check_start(model, y0)
    return _survey(suitable_system(model, [parameter, along], y0), levels, values, y0 is not None)


@method("stability_map")
def _survey(system: System, levels: Vector, values: Vector, given: bool) -> Growth:
    def column(value: Scalar) -> Vector:
        held = system.holding(value)

        def advance(last: Vector, level: Scalar) -> tuple[Vector, Scalar]:
            here = held.calibrated(level)
            follows = xp.isfinite(last).all()
            start = xp.where(follows, last, here.origin(level))
            reach = xp.where(follows | given, equilibria.NEAR_GIVEN_START, equilibria.AT_START)
            # What was absent at the last level may invade at this one, unless y0 leaves it out.
            keeps_absent = given and bool((here.origin(level) == 0).any())
            rest = find_equilibrium(here, level, start, reach, keeps_absent)
            growth = here.region.growth(here.spectrum(rest.y, level)[0][0])
            return xp.where(rest.ok, rest.y, xp.nan), xp.where(rest.ok, growth, xp.nan)

        return scan(advance, xp.full(system.size, xp.nan), levels)[1]

    return in_turn(column, values)
