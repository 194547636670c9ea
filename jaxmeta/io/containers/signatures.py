"""What a file is, by its first bytes. Suffixes are too often wrong."""

import re

from jaxmeta.io.containers.contents import Source
from jaxmeta.io.errors import fault

_TEXT = rb"(?:\xef\xbb\xbf)?\s*"
_READ = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04",
    "tar": rb".{257}ustar(?:\x0000|  \x00)",
    "r": rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|B\n[\x02\x03]\x00\x00\x00"
    rb"|A\r?\n[23](?:\r?\n\d{6}){2}\r?\n",
    "matlab": rb"MATLAB \d\.\d MAT-file",
    "netcdf": rb"\x89HDF|CDF[\x01\x02]",
    "numpy": rb"\x93NUMPY",
    "geotiff": rb"II[*+]\x00|MM\x00[*+]",
    "geopackage": rb"SQLite format 3\x00.{52}GP(?:KG|1[01])",
    "shapefile": rb"\x00\x00\x27\x0a",
    "geojson": _TEXT + rb'\{.*"type"\s*:\s*"Feature(?:Collection)?"',
}
_TABLE = "Save the table as CSV or xlsx."
_FEATURES = "Save it as a GeoPackage."
_RASTER = "Save it as a GeoTIFF."
_UNPACK = "Unpack it first."
_NOT_READ = {
    rb"\xd0\xcf\x11\xe0": ("an old or password-protected Excel workbook", _TABLE),
    rb"%PDF": ("a PDF document", _TABLE),
    rb"\{\\rtf": ("an RTF document", _TABLE),
    rb"%%MatrixMarket": ("a Matrix Market file", "Pass scipy.io.mmread(path) in its place."),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run any code if it were opened", _TABLE),
    rb"PAR1\x15": ("a Parquet file", "Pass pandas.read_parquet(path) in its place."),
    rb"ARROW1\x00|FEA1\x00": ("a Feather file", "Pass pandas.read_feather(path) in its place."),
    rb"SQLite format 3\x00": ("an SQLite database that is no GeoPackage", _TABLE),
    rb"\x00\x01\x00\x00Standard (?:Jet|ACE) DB": ("an Access database", _TABLE),
    rb"<stata_dta>": ("a Stata file", _TABLE),
    rb"\$FL[23]@": ("an SPSS file", _TABLE),
    rb"CDF\x05": ("a NetCDF file of the kind CDF-5", "Save it as NetCDF-4."),
    rb"\x0e\x03\x13\x01": ("an HDF4 file", "Save it as NetCDF or GeoTIFF."),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a picture (PNG, JPEG or GIF)", _RASTER),
    rb"EHFA_HEADER_TAG": ("an ERDAS Imagine raster", _RASTER),
    rb"fgb\x03fgb": ("a FlatGeobuf file", _FEATURES),
    rb"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    rb"Rar!\x1a": ("a RAR archive", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("a Zstandard archive", _UNPACK),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the file with git lfs pull."),
    _TEXT + rb"north:.*\nsouth:": ("a GRASS ASCII raster", _RASTER),
    _TEXT + rb"(?i:\*vertices|\*network)\s": ("a Pajek network", "Pass it as a NetworkX graph."),
    _TEXT + rb"<.*<graphml": ("a GraphML network", "Pass networkx.read_graphml(path) instead."),
    _TEXT + rb"(?:<.*)?<kml": ("a KML file", _FEATURES),
    _TEXT + rb"(?:<.*)?<gpx": ("a GPX file", _FEATURES),
    _TEXT + rb"(?:<.*)?<(?:VRTDataset|OGRVRT)": ("a GDAL virtual file", "Read what it points to."),
    _TEXT + rb"(?i:<!doctype html|<html)": ("a web page", "Download the raw file."),
    _TEXT + rb"<\?xml": ("an XML file", _TABLE),
    _TEXT + rb'(?:\{\s*"|\[\s*[\[{])': ("JSON, but not GeoJSON with features", _TABLE),
}
_SUFFIXES_NOT_READ = {
    ".dbf": ("a dBASE table", "If it belongs to a shapefile, read the .shp file."),
    ".shx": ("a shapefile's index", "Read the .shp file."),
    ".gri": ("a raster of R's raster package", _RASTER),
    ".adf": ("part of an Arc/Info grid", _RASTER),
    ".rst": ("an Idrisi raster", _RASTER),
    ".bil": ("an ESRI BIL raster", _RASTER),
    ".sas7bdat": ("a SAS file", _TABLE),
}
# GeoJSON may state its coordinate system and other details before its type.
_HEAD = 4096


def identify(source: Source) -> str:
    """One of the formats that are read, or else "text". Raises for those that are not."""
    head = source.data[:_HEAD]
    binary = b"\x00" in head
    if binary and source.suffix in _SUFFIXES_NOT_READ:
        kind, remedy = _SUFFIXES_NOT_READ[source.suffix]
        raise fault(source.file, f"this is {kind}. {remedy}")
    for name, pattern in _READ.items():
        if re.match(pattern, head, re.DOTALL):
            return name
    if re.match(_TEXT + rb"\{", head) and b'"Feature' in source.data:
        return "geojson"
    for pattern, (kind, remedy) in _NOT_READ.items():
        if re.match(pattern, head, re.DOTALL):
            raise fault(source.file, f"this is {kind}. {remedy}")
    # Version 4 of MATLAB's format has no signature.
    return "matlab" if binary and source.suffix == ".mat" else "text"
