"""Where does the model rest, and does it return there?"""

from typing import Any, ClassVar, NamedTuple

from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result
from jaxmeta.analysis.steady.admission import Credentials, admission
from jaxmeta.analysis.steady.defining import differentiable_equilibrium
from jaxmeta.analysis.steady.search import find_equilibrium, living
from jaxmeta.analysis.steady.trajectory import chosen_by_the_start, equilibrium_of_the_start
from jaxmeta.models.base.model import Axes, Model, state_axes
from jaxmeta.numerics.backend import Flag, Scalar, Vector, known, stop_gradient, when, xp
from jaxmeta.numerics.derivatives import with_derivatives
from jaxmeta.numerics.isolation import stop_gradient_unless
from jaxmeta.numerics.method import as_jax, method
from jaxmeta.numerics.spectrum import Eigenvalues
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.building import suitable_system
from jaxmeta.system.field import Calibration
from jaxmeta.system.system import System

Numbers = tuple[Float[Array, "*state"], Eigenvalues]


class Equilibrium(Result):
    """A steady state `y`, and whether it is `stable`: whether no small disturbance grows.

    The `eigenvalues` are sorted by falling real part, except that the zeros which conserved totals
    cause come last. A large network gives only the first six, and none of those zeros.

    Those of a map are its multipliers, by falling modulus, and its totals cause ones.
    """

    y: Float[Array, "*state"]
    eigenvalues: Complex[Array, " mode"]
    stable: Bool[Array, ""]

    _dims: ClassVar = {"y": (STATE,), "eigenvalues": ("mode",)}


def equilibrium(model: Model, y0: Any = None) -> Equilibrium:
    """The non-negative equilibrium that no absent species can invade, stable or not.

    Where there are several, it is the one reached from the model's initial state. With `y0`, it is
    the equilibrium close to `y0`, or else the one reached from it, and species absent from `y0`
    stay absent. An `ODE`'s own `y0` counts as given. Conserved totals keep the values that they
    have at the start, and on a continuum it is the equilibrium at which the trajectory stops.

    >>> rest = jm.equilibrium(jm.models.PredatorPrey(jm.Landscape.complete(2)))
    >>> print(rest.y[:, 0].round(4), rest.stable)
    [2.2222 1.9524] True
    """
    y0 = inputs.check_start(model, y0)
    inputs.warn_of_single_precision()
    system = suitable_system(model, start=y0)
    return equilibrium_of(system, Credentials.of(model), y0 is not None, state_axes(model))[0]


def equilibrium_of(
    system: System, credentials: Credentials, given: bool, axes: Axes
) -> tuple[Equilibrium, Calibration]:
    """`equilibrium` for a system, whose start may have been `given` by the user."""
    found = _search(stop_gradient(system), credentials, given)
    answer = found[0]
    status, stable, numbers = as_jax(found[1:])
    y, eigenvalues = with_derivatives(numbers, _defined, system, answer.lean(), answer.found)
    return Equilibrium(y, eigenvalues, stable, status=status, axes=axes), answer.calibration


class _Answer(NamedTuple):
    """A `root` that is one of a continuum was `reached` by the trajectory in the time `elapsed`."""

    root: Vector
    calibration: Calibration
    found: Flag
    reached: Flag | bool
    elapsed: Scalar

    def lean(self) -> "_Answer":
        return self._replace(calibration=self.calibration.lean(), reached=known(self.reached))


_Found = tuple[_Answer, Status, Flag, Numbers]


@method("equilibrium", repeats=True)
def _search(system: System, credentials: Credentials, given: bool) -> _Found:
    p = xp.zeros(())
    admitted = admission(system, credentials, p[None])
    system = system.calibrated(p)
    start = xp.where(admitted.matches("ok"), system.origin(p), xp.nan)
    reach = equilibria.NEAR_GIVEN_START if given else equilibria.AT_START
    rest = find_equilibrium(system, p, start, reach, given)
    rest, elapsed = chosen_by_the_start(system, p, rest, living(system, p, start, given))
    eigenvalues, stable = system.stability(rest.y, p)
    status = Status.first(
        (~admitted.matches("ok"), admitted),
        (~rest.ok, "no_equilibrium"),
        (xp.isnan(eigenvalues[0]), "unconverged"),
        otherwise="ok",
    )
    y, eigenvalues = (xp.where(rest.ok, x, xp.nan) for x in (system.shaped(rest.y), eigenvalues))
    assert system.calibration is not None
    answer = _Answer(rest.y, system.calibration, rest.ok, elapsed > 0, elapsed)
    return answer, status, stable & rest.ok, (y, eigenvalues)


def _defined(system: System, answer: _Answer) -> Numbers:
    system = system.with_calibration(answer.calibration)
    p = xp.zeros(())

    def followed() -> Vector:
        moving = stop_gradient_unless(system, answer.reached)
        return equilibrium_of_the_start(moving, answer.root, p, answer.elapsed)

    y = when(answer.reached, followed, differentiable_equilibrium(system, answer.root, p))
    return system.shaped(y), system.region.shown(system.differentiable(p).spectrum(y, p)[0])
