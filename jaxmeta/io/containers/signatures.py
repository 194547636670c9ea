"""What a file is, by its first bytes. Suffixes are too often wrong."""

import re

from jaxmeta.io.containers.source import Source
from jaxmeta.io.errors import fault
from jaxmeta.io.tables import decoding

_BY_MEDIA_TYPE = {
    "application/x-bzip2": "a bzip2 file",
    "application/x-xz": "an xz file",
    "application/x-tar": "a tar archive",
    "image/tiff": "a TIFF file",
}
# chardet knows none of the sciences' formats, and takes some small gzip files for text.
_BY_PATTERN = {
    rb"\x1f\x8b": "a gzip file",
    rb"PK\x03\x04": "a zip archive or xlsx workbook",
    rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0|B\n[\2\3]\0|A\r?\n[23](\r?\n\d{6}){2})": "an R file",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB file",
    rb"\x89HDF|CDF[\1\2\5]": "a NetCDF or HDF5 file",
    rb"\x93NUMPY": "a NumPy file",
    rb"II\+\0|MM\0\+": "a TIFF file",
    rb"SQLite format 3\0.{52}GP(KG|1[01])": "a GeoPackage",
    rb"\0\0\x27\x0a": "a shapefile",
}
_SAVE = "Save a table as CSV or xlsx, a raster as GeoTIFF, or other maps as GeoPackage."
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": f"an old or password-protected Excel workbook. {_SAVE}",
    rb"\x80[\2-\5]": f"a Python pickle, which could run any code if it were opened. {_SAVE}",
    rb"PAR1\x15": "a Parquet file. Pass pandas.read_parquet(path) in its place.",
    rb"%%MatrixMarket": "a Matrix Market file. Pass scipy.io.mmread(path) in its place.",
    rb"<.*<graphml": "a GraphML network. Pass networkx.read_graphml(path) in its place.",
    rb"(?i:\*vertices|\*network)\s": "a Pajek network. Pass it as a NetworkX graph.",
    rb"version https://git-lfs": "a Git LFS pointer. Fetch the file with git lfs pull.",
    rb"north:.*\nsouth:": f"a GRASS ASCII raster. {_SAVE}",
    rb"(?i:<!doctype html|<html)": "a web page. Download the raw file.",
    rb"<(\?xml|kml|gpx|VRTDataset|OGRVRT)": f"XML, such as KML or a GDAL virtual file. {_SAVE}",
    rb'\{\s*"|\[\s*[\[{]|\{\\rtf': f"RTF, or JSON, but not GeoJSON with features. {_SAVE}",
}
# An example from a manual may bring its code fence or a comment along.
_OBJECT = re.compile(rb"(?:(?:```|#|//)[^\n]*\s+)*\{")


def identify(source: Source) -> str:
    """One of the formats that are read, or else "text". Raises for those that are not."""
    head = source.data[:4096].removeprefix(b"\xef\xbb\xbf")
    for pattern, kind in _BY_PATTERN.items():
        if re.match(pattern, head, re.DOTALL):
            return kind
    found = decoding.detect(head)
    if (media_type := found["mime_type"]) in _BY_MEDIA_TYPE:
        return _BY_MEDIA_TYPE[media_type]
    if _OBJECT.match(head := head.lstrip()) and b'"Feature' in source.data:
        return "GeoJSON"
    for pattern, what in _NOT_READ.items():
        if re.match(pattern, head, re.DOTALL):
            raise fault(source.file, f"this is {what}")
    if b"\0" in head and source.suffix in (".dbf", ".shx"):
        raise fault(source.file, "if this belongs to a shapefile, read the .shp file.")
    if found["encoding"] is None and media_type != "application/octet-stream":
        raise fault(source.file, f"files of the type {media_type} are not read. {_SAVE}")
    # Version 4 of MATLAB's format has no signature.
    return "a MATLAB file" if b"\0" in head and source.suffix == ".mat" else "text"
