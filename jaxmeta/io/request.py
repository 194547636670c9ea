"""The options of `read_landscape` that say what a file means, and the kernel that they set."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from jaxmeta.io.errors import fault, option, warn
from jaxmeta.io.maps.references import METRES
from jaxmeta.io.tables.frames import as_list
from jaxmeta.io.tables.table import Table
from jaxmeta.landscape import kernels
from jaxmeta.landscape.origin import Reference
from jaxmeta.numerics.checks import POSITIVE, as_number, is_traced, require_known

FORMATS = ("matrix", "edges", "coordinates", "distances")
KERNEL = ("kernel", "scale", "cutoff")

_CHOICES = {
    "source": ("row", "column"),
    "format": FORMATS,
    "between": ("centroids", "edges"),
    "missing": ("drop",),
}
# Any landscape may be given these. They have no effect where its links have no direction.
_HARMLESS = ("source", "directed")
# A scale that is this many times the longest distance, or the shortest distance this many times
# the scale, is likely in the wrong unit.
_FAR_APART = 20


@dataclass(frozen=True)
class Request:
    """None stands for an option that was not given."""

    source: str | None = None
    format: str | None = None
    kernel: str | None = None
    scale: Any = None
    cutoff: float | str | None = None
    geographic: bool | None = None
    weight: str | int | None = None
    columns: Sequence[str | int] | None = None
    name: str | int | None = None
    directed: bool | None = None
    between: str | None = None
    neighbours: int | None = None
    merge: bool | None = None
    where: str | None = None
    missing: str | None = None

    def __post_init__(self) -> None:
        for key, choices in _CHOICES.items():
            if getattr(self, key) is not None:
                require_known(key, getattr(self, key), choices)
        if self.neighbours not in (None, 4, 8):
            raise ValueError(f"neighbours must be 4 or 8, but got {self.neighbours!r}.")

    @property
    def given(self) -> set[str]:
        return {
            key for key, value in vars(self).items() if value is not None and value is not False
        }

    @property
    def spatial(self) -> bool:
        """Whether the options speak of distances."""
        return bool(self.given & {*KERNEL, "geographic"})

    @property
    def listed_columns(self) -> list[str]:
        return self.columns.split(",") if isinstance(self.columns, str) else as_list(self.columns)

    @property
    def header(self) -> bool | None:
        """True if the `columns` are named, since the table must then have a header."""
        return any(not x.strip().isdecimal() for x in self.listed_columns) or None

    def pair(self, table: Table) -> list[int] | None:
        """The two `columns`."""
        if self.columns is None:
            return None
        found = [table.column(name) for name in self.listed_columns]
        if len(found) != 2 or found[0] == found[1]:
            raise ValueError(f"columns must name two different columns, but got {self.columns!r}.")
        return found

    def require_only(self, file: str, reading: str, used: Collection[str]) -> None:
        """Raise rather than ignore an option. `reading` is a format, or any other description."""
        if unused := self.given - {*used, *_HARMLESS, "format" * (self.format == reading)}:
            names = " or ".join(f"{key}= (--{key})" for key in sorted(unused))
            reading = option("format", reading) if reading in FORMATS else reading
            raise fault(file, f"this was read as {reading}, which takes no {names}.")


@dataclass(frozen=True)
class Kernel:
    """With its lengths in the map's unit."""

    file: str
    name: str
    scale: Any
    cutoff: float | None
    unit: str

    @classmethod
    def of(cls, file: str, request: Request, reference: Reference) -> "Kernel":
        unit = reference.unit or "the file's unit"
        if request.scale is None:
            cause = f"links by distance need a typical distance of dispersal in {unit}."
            raise fault(file, f"{cause} Give it like {option('scale', 300)}.")
        scale = _length(file, "scale", request.scale, reference)
        cutoff = _length(file, "cutoff", request.cutoff, reference)
        cutoff = None if cutoff is None else as_number("cutoff", cutoff, POSITIVE)
        return cls(file, request.kernel or "exponential", scale, cutoff, unit)

    def weights(self, lengths: Float[np.ndarray, " link"], hint: str = "") -> Array:
        """Those of these distances, with a warning if the scale seems to be in another unit."""
        weights = kernels.weights(lengths, self.scale, self.name)
        if self.cutoff is not None:
            weights = weights * (lengths <= self.cutoff)
        apart = lengths[lengths > 0]
        if is_traced(self.scale) or not len(apart):
            return weights
        start = f"scale={self.scale:g} is in {self.unit}, but"
        if self.cutoff is None and self.scale > _FAR_APART * apart.max():
            cause = f"it dwarfs the map, whose patches lie within {apart.max():.3g} of each other."
            warn(self.file, f"{start} {cause} So all links are nearly equal.{hint}")
        elif _FAR_APART * self.scale < lengths.min():
            cause = f"the nearest patches are {lengths.min():.3g} apart."
            warn(self.file, f"{start} {cause} So all links are nearly 0.")
        return weights

    def __str__(self) -> str:
        scale = "a traced scale" if is_traced(self.scale) else f"scale {self.scale:g}"
        cutoff = "" if self.cutoff is None else f" and cutoff {self.cutoff:g}"
        return f"{self.name} kernel of {scale}{cutoff} in {self.unit}"


def _length(file: str, key: str, value: Any, reference: Reference) -> Any:
    """A number in the map's unit, from one such as "5 km"."""
    if not isinstance(value, str):
        return value
    found = re.fullmatch(rf"\s*(\d+\.?\d*|\.\d+)\s*({'|'.join(METRES)})\s*", value.lower())
    if found is None:
        raise ValueError(f'{key} must be a number, or a length such as "5 km", but got {value!r}.')
    if reference.metres is None:
        raise fault(file, f"the file states no unit, so give {key} as a plain number in its own.")
    return float(found[1]) * METRES[found[2]] / reference.metres
