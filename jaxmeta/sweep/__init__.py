"""One function evaluated at many parameter points."""

from jaxmeta.sweep.driver import sweep

__all__ = ["sweep"]
