"""A differentiable simulator for spatial ecology."""

from importlib import import_module
from types import ModuleType

from jaxmeta import limits, models
from jaxmeta.analysis import metrics
from jaxmeta.analysis.alternatives import attractors
from jaxmeta.analysis.attractor import attractor
from jaxmeta.analysis.continuation.branch import branch
from jaxmeta.analysis.continuation.cycles import cycles, diagram
from jaxmeta.analysis.continuation.locus import locus
from jaxmeta.analysis.disturbances.noise import Noise
from jaxmeta.analysis.disturbances.pulse import Pulse
from jaxmeta.analysis.equilibrium import equilibrium
from jaxmeta.analysis.extinction import extinction
from jaxmeta.analysis.modes import spatial_modes
from jaxmeta.analysis.persistence import persistence, project
from jaxmeta.analysis.sensitivity import sensitivity
from jaxmeta.analysis.simulate import simulate
from jaxmeta.analysis.threshold import threshold
from jaxmeta.analysis.track import track
from jaxmeta.inference.fit import fit
from jaxmeta.inference.posterior import probability_past
from jaxmeta.io.errors import FileError
from jaxmeta.io.landscapes import read_landscape
from jaxmeta.io.patches import read_patches
from jaxmeta.io.series import read_series
from jaxmeta.io.stages import read_stages
from jaxmeta.io.webs import read_web
from jaxmeta.io.writing.maps import write_map
from jaxmeta.landscape import Landscape
from jaxmeta.models.base.discrete import Map
from jaxmeta.models.base.discrete_metacommunity import DiscreteMetacommunity
from jaxmeta.models.base.forcing import Forcing
from jaxmeta.models.base.metacommunity import Metacommunity
from jaxmeta.models.base.model import parameter
from jaxmeta.models.base.ode import ODE
from jaxmeta.numerics.ode.solvers import DOP853, Rodas5P
from jaxmeta.numerics.xla.extension import safe_power
from jaxmeta.sweep import sweep
from jaxmeta.sweep.basins import basins
from jaxmeta.sweep.designs import random_points
from jaxmeta.sweep.sobol import global_sensitivity

__version__ = "0.1.0"

__all__ = [
    "DOP853",
    "ODE",
    "DiscreteMetacommunity",
    "FileError",
    "Forcing",
    "Landscape",
    "Map",
    "Metacommunity",
    "Noise",
    "Pulse",
    "Rodas5P",
    "attractor",
    "attractors",
    "basins",
    "branch",
    "cycles",
    "diagram",
    "equilibrium",
    "extinction",
    "fit",
    "global_sensitivity",
    "limits",
    "locus",
    "metrics",
    "models",
    "parameter",
    "persistence",
    "probability_past",
    "project",
    "random_points",
    "read_landscape",
    "read_patches",
    "read_series",
    "read_stages",
    "read_web",
    "safe_power",
    "sensitivity",
    "simulate",
    "spatial_modes",
    "sweep",
    "threshold",
    "track",
    "write_map",
]


def __getattr__(name: str) -> ModuleType:
    # Matplotlib is slow to import, and most programs never draw.
    if name == "plot":
        return import_module("jaxmeta.plot")
    raise AttributeError(f"module 'jaxmeta' has no attribute {name!r}")
