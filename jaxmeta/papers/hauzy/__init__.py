"""Hauzy, Nadin, Canard, Gounand, Mouquet & Ebenman (2013), PLoS ONE 8:e82969."""

from jaxmeta.papers.hauzy.figures import figure_1, reproduce
from jaxmeta.papers.hauzy.runs import enrichment_thresholds

__all__ = ["enrichment_thresholds", "figure_1", "reproduce"]
