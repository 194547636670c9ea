"""Results as pictures. Each function draws on `ax`, or on a new figure, and returns the axes."""

from jaxmeta.plot.curves import threshold_curve

__all__ = ["threshold_curve"]
