"""Results as pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jaxmeta.plot.curves import extrema_diagram, lines, threshold_curve, time_series
from jaxmeta.plot.diagrams import diagram
from jaxmeta.plot.geography import on_map
from jaxmeta.plot.maps import parameter_map
from jaxmeta.plot.networks import network
from jaxmeta.plot.phase import phase_plane
from jaxmeta.plot.rankings import fit, sensitivity
from jaxmeta.plot.stability import stability_map
from jaxmeta.plot.states import space_time
from jaxmeta.plot.widgets import sliders

__all__ = [
    "diagram",
    "extrema_diagram",
    "fit",
    "lines",
    "network",
    "on_map",
    "parameter_map",
    "phase_plane",
    "sensitivity",
    "sliders",
    "space_time",
    "stability_map",
    "threshold_curve",
    "time_series",
]
