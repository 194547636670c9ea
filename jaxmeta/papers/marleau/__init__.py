"""Marleau, Guichard, Mallard & Loreau (2010), Journal of Theoretical Biology."""

from jaxmeta.papers.marleau.figures import figure_6, reproduce
from jaxmeta.papers.marleau.runs import diffusion_thresholds

__all__ = ["diffusion_thresholds", "figure_6", "reproduce"]
