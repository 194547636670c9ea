"""Haegeman & Loreau (2014), Ecology Letters 17:175: consumer and resource dispersal."""

from jaxmeta.papers.findings import Findings
from jaxmeta.papers.haegeman import many_patches, two_patches


def reproduce(quick: bool) -> Findings:
    parts = two_patches.reproduce(quick), many_patches.reproduce(quick)
    exhibits = [exhibit for part in parts for exhibit in part.exhibits]
    exhibits.sort(key=lambda exhibit: (exhibit.number[0] == "S", int(exhibit.number.lstrip("S"))))
    return Findings(exhibits, [claim for part in parts for claim in part.claims])
