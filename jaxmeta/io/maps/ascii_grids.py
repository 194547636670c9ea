"""ESRI's ASCII grids. GDAL reads their sidecars, but would take a word such as NA for 0."""

import re

import numpy as np

from jaxmeta.io.containers.source import Source
from jaxmeta.io.errors import fault, parsing, shown
from jaxmeta.io.libraries import rasterio
from jaxmeta.io.maps.rasters import Raster
from jaxmeta.io.tables import layout, numerals

_KEY = r"ncols|nrows|[xy]ll(?:corner|cent(?:er|re))|cellsize|d[xy]|nodata(?:_value)?"
_HEADER = re.compile(rf"(?:\s*(?:{_KEY})[ \t]+\S+[ \t]*\n)*", re.IGNORECASE)


def read(source: Source, text: str) -> Raster | None:
    """The grid, if the text is one."""
    file, header = source.file, _HEADER.findall(text[:2000])[0]
    words = header.lower().replace("centre", "center").replace("_value", "").split()
    details = dict(zip(words[::2], words[1::2], strict=True))
    if not {"ncols", "nrows"} <= set(details):
        return None

    def number(*keys: str) -> float:
        word = next((details[key] for key in keys if key in details), "")
        if not numerals.is_number(word):
            raise fault(file, f"this ASCII grid has no number for {keys[0]}.")
        return _numbers(file, 1, [word], "")[0]

    rows, columns = number("nrows"), number("ncols")
    width, height = number("cellsize", "dx"), number("cellsize", "dy")
    if min(rows, columns, width, height) <= 0 or rows % 1 or columns % 1:
        raise fault(file, "nrows and ncols must be counts, and cellsize must be above 0.")
    rows, columns = int(rows), int(columns)
    layout.require_size(file, rows * columns, raster=True)
    left = number("xllcorner", "xllcenter") - width / 2 * ("xllcorner" not in details)
    bottom = number("yllcorner", "yllcenter") - height / 2 * ("yllcorner" not in details)
    blank = details.get("nodata", "nan")
    lines = enumerate(text[len(header) :].split("\n"), header.count("\n") + 1)
    parts = [_numbers(file, line, words.split(), blank) for line, words in lines]
    if len(values := np.concatenate(parts)) != rows * columns:
        cause = f"the header promises {rows} rows of {columns} cells"
        raise fault(file, f"{cause}, but there are {len(values):,} cells.")
    if 1 < rows != columns > 1 and [len(part) for part in parts if len(part)] == [rows] * columns:
        raise fault(file, f"nrows is {rows}, but there are {columns} rows. Swap it with ncols.")
    if numerals.is_number(blank):
        values[values == number("nodata")] = np.nan
    transform = np.array([[width, 0, left], [0, -height, bottom + rows * height]])
    return _with_sidecars(source, text, Raster(values.reshape(rows, columns), transform))


def _with_sidecars(source: Source, text: str, raster: Raster) -> Raster:
    """In the coordinate system of its .prj file, and under the mask of its .msk file."""
    sidecars = source.sidecars()
    stated, masked = sidecars.get(".prj", bytes)().strip(), f"{source.suffix}.msk" in sidecars
    if not (stated or masked):
        return raster
    tidy = source._replace(data=text.lstrip().encode(), path=None)
    with parsing(source.file), rasterio.open(tidy.on_disk(), driver="AAIGrid") as image:
        if stated and not image.crs:
            raise fault(source.file, "the coordinate system of its .prj file is not known.")
        values = np.where(image.read_masks(1), raster.stored, np.nan) if masked else raster.stored
        return raster._replace(stored=values, crs=image.crs.to_wkt() if stated else None)


def _numbers(file: str, line: int, words: list[str], blank: str) -> np.ndarray:
    try:
        return np.array(words, float)
    except ValueError:
        # ArcGIS writes the decimal mark of the computer's language.
        values = numerals.parse(np.array([x.replace(",", ".") for x in words], object), ".")
    for word in np.array(words)[np.isnan(values)].tolist():
        if word.lower() not in (blank, "na", "nan", "-nan", "null", "*", "inf", "-inf"):
            raise fault(file, f"the cell {shown(word)} is not a number.", line)
    return values
