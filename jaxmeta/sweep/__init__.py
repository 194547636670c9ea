"""One function evaluated at many parameter points."""

from jaxmeta.sweep.grid import sweep

__all__ = ["sweep"]
