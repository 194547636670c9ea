"""ESRI's ASCII grids. GDAL reads them too, but takes a word such as NA for 0."""

import re

import numpy as np

from jaxmeta.io.containers.contents import Source
from jaxmeta.io.errors import fault, shown
from jaxmeta.io.maps.rasters import Raster
from jaxmeta.io.tables import layout, numerals

_KEY = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_value)?"
_DETAIL = re.compile(rf"\s*({_KEY})[ \t]+(\S+)[ \t]*\n", re.IGNORECASE)
_NO_DATA = {"na", "nan", "-nan", "null", "*"}


def is_grid(text: str) -> bool:
    return {"ncols", "nrows"} <= set(_header(text)[0])


def _header(text: str) -> tuple[dict[str, str], int]:
    """Its entries, and where it ends."""
    details = {}
    end = 0
    while found := _DETAIL.match(text, end):
        details[found[1].lower().replace("centre", "center").removesuffix("_value")] = found[2]
        end = found.end()
    return details, end


def read(source: Source, text: str) -> Raster:
    """The grid, in the coordinate system of the .prj file beside it if there is one."""
    file = source.file
    details, end = _header(text)

    def number(*keys: str) -> float:
        word = next((details[key] for key in keys if key in details), None)
        if word is None or not numerals.is_number(word):
            raise fault(file, f"this ASCII grid has no number for {keys[0]}.")
        return float(word.replace(",", ".").replace("−", "-"))

    rows = number("nrows")
    columns = number("ncols")
    width = number("cellsize", "dx")
    height = number("cellsize", "dy")
    if min(rows, columns, width, height) <= 0 or rows % 1 or columns % 1:
        raise fault(file, "nrows and ncols must be counts, and cellsize must be above 0.")
    layout.require_size(file, int(rows * columns), raster=True)
    left = number("xllcorner", "xllcenter") - width / 2 * ("xllcorner" not in details)
    bottom = number("yllcorner", "yllcenter") - height / 2 * ("yllcorner" not in details)

    blank = details.get("nodata", "nan")
    first_line = text.count("\n", 0, end) + 1
    lines = enumerate(text[end:].split("\n"), first_line)
    parts = [_numbers(file, line, words.split(), blank) for line, words in lines]
    values = np.concatenate(parts)
    if len(values) != rows * columns:
        raise fault(
            file,
            f"the header promises {rows:.0f} rows of {columns:.0f} cells, but there are "
            f"{len(values):,} cells.",
        )
    lengths = [len(part) for part in parts if len(part)]
    if rows != columns and lengths == [rows] * int(columns) and columns > 1 and rows > 1:
        raise fault(
            file, f"nrows is {rows:.0f}, but there are {columns:.0f} rows. Swap it with ncols."
        )
    if numerals.is_number(blank):
        values[values == number("nodata")] = np.nan
    system = source.beside(".prj")
    transform = np.array([[width, 0, left], [0, -height, bottom + rows * height]])
    crs = None if system is None else system.decode("utf-8-sig", "replace").strip() or None
    return Raster(values.reshape(int(rows), int(columns)), transform, crs)


def _numbers(file: str, line: int, words: list[str], blank: str) -> np.ndarray:
    try:
        return np.array(words, float)
    except ValueError:
        pass
    values = np.full(len(words), np.nan)
    for i, word in enumerate(words):
        if word != blank and word.lower() not in _NO_DATA:
            try:
                # ArcGIS writes the decimal mark of the computer's language.
                values[i] = float(word.replace(",", ".").replace("−", "-"))
            except ValueError:
                raise fault(file, f"the cell {shown(word)} is not a number.", line) from None
    return values
