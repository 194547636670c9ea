"""A differentiable simulator for spatial ecology."""

from jaxmeta import models
from jaxmeta.analysis.equilibrium import equilibrium
from jaxmeta.analysis.simulate import simulate
from jaxmeta.analysis.threshold import threshold
from jaxmeta.analysis.track import track
from jaxmeta.landscape import Landscape
from jaxmeta.models.metacommunity import Metacommunity
from jaxmeta.models.model import parameter
from jaxmeta.models.ode import ODE
from jaxmeta.numerics.rosenbrock import Rodas5P
from jaxmeta.sweep import sweep

__all__ = [
    "ODE",
    "Landscape",
    "Metacommunity",
    "Rodas5P",
    "equilibrium",
    "models",
    "parameter",
    "simulate",
    "sweep",
    "threshold",
    "track",
]
