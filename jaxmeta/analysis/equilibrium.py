"""Where does the model rest, and does it return there?"""

from typing import Any, ClassVar

from jaxtyping import Array, Bool, Complex, Float

from jaxmeta.analysis.shared import inputs
from jaxmeta.analysis.shared.labels import Status
from jaxmeta.analysis.shared.result import STATE, Result
from jaxmeta.analysis.steady.admission import Credentials, admission
from jaxmeta.analysis.steady.defining import differentiable_equilibrium
from jaxmeta.analysis.steady.search import find_equilibrium
from jaxmeta.models.base.model import Axes, Model, state_axes
from jaxmeta.numerics.backend import Flag, Vector, as_jax, method, stop_gradient, xp
from jaxmeta.numerics.derivatives import with_derivatives
from jaxmeta.numerics.spectrum import Eigenvalues
from jaxmeta.numerics.tolerances import equilibria
from jaxmeta.system.building import suitable_system
from jaxmeta.system.system import Calibration, System

Numbers = tuple[Float[Array, "*state"], Eigenvalues]


class Equilibrium(Result):
    """A steady state `y`, and whether it is `stable`: whether no small disturbance grows.

    The `eigenvalues` are sorted by falling real part, except that the zeros which conserved totals
    cause come last. A large network gives only the first six, and none of those zeros.
    """

    y: Float[Array, "*state"]
    eigenvalues: Complex[Array, " mode"]
    stable: Bool[Array, ""]

    _dims: ClassVar = {"y": (STATE,), "eigenvalues": ("mode",)}


def equilibrium(model: Model, y0: Any = None) -> Equilibrium:
    """The non-negative equilibrium that no absent species can invade, stable or not.

    Where there are several, it is the one reached from the model's initial state. With `y0`, it is
    the equilibrium close to `y0`, or else the one reached from it, and species absent from `y0`
    stay absent. For an `ODE` it is the root found from its `y0`. Conserved totals keep the values
    that they have at the start.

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
    root, calibration, found, *summary = _search(stop_gradient(system), credentials, given)
    status, stable, numbers = as_jax(summary)
    y, eigenvalues = with_derivatives(numbers, _defined, system, (root, calibration.lean()), found)
    return Equilibrium(y, eigenvalues, stable, status=status, axes=axes), calibration


@method("equilibrium", compile_seconds=2)
def _search(
    system: System, credentials: Credentials, given: bool
) -> tuple[Vector, Calibration, Flag, Status, Flag, Numbers]:
    p = xp.zeros(())
    admitted = admission(system, credentials, p[None])
    system = system.calibrated(p)
    start = xp.where(admitted.matches("ok"), system.origin(p), xp.nan)
    reach = equilibria.NEAR_GIVEN_START if given else equilibria.AT_START
    rest = find_equilibrium(system, p, start, reach, given)
    eigenvalues, stable = system.stability(rest.y, p)
    status = Status.first(
        (~admitted.matches("ok"), admitted),
        (~rest.ok, "no_equilibrium"),
        (xp.isnan(eigenvalues[0]), "unconverged"),
        otherwise="ok",
    )
    y, eigenvalues = (xp.where(rest.ok, x, xp.nan) for x in (system.shaped(rest.y), eigenvalues))
    assert system.calibration is not None
    return rest.y, system.calibration, rest.ok, status, stable & rest.ok, (y, eigenvalues)


def _defined(system: System, answer: tuple[Vector, Calibration]) -> Numbers:
    root, calibration = answer
    system = system.with_calibration(calibration)
    p = xp.zeros(())
    y = differentiable_equilibrium(system, root, p)
    return system.shaped(y), system.differentiable(p).spectrum(y, p)[0]
