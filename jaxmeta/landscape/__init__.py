"""Patches, the links between them, and the rules for moving along the links."""

from jaxmeta.landscape.landscape import Landscape

__all__ = ["Landscape"]
