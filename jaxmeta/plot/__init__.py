"""Results as pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jaxmeta.plot.curves import extrema_diagram, lines, threshold_curve, time_series
from jaxmeta.plot.diagrams import diagram
from jaxmeta.plot.geography import on_map
from jaxmeta.plot.maps import parameter_map
from jaxmeta.plot.networks import network
from jaxmeta.plot.rankings import fit, sensitivity

__all__ = [
    "diagram",
    "extrema_diagram",
    "fit",
    "lines",
    "network",
    "on_map",
    "parameter_map",
    "sensitivity",
    "threshold_curve",
    "time_series",
]
