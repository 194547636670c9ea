"""Rasters and NetCDF files with random features, against GDAL, netCDF4 and pyproj."""

import warnings
import zipfile

import geopandas
import h5py
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from tests.io.advice import advice

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

# Each with a longitude and latitude within its zone.
SYSTEMS = {32633: (15, 50), 3395: (20, 60), 3035: (5, 45), 2263: (-74, 40.7), 5070: (-100, 40)}
UNITS = {"m": 1, "metres": 1, "km": 1000, "kilometer": 1000, "1000 metre": 1000, "feet": 0.3048}


def pick(random, choices):
    return list(choices)[random.integers(len(choices))]


def assert_cells(path, values, x, y, **options):
    """The cells with data, which are all above 0, are the patches."""
    known = ~np.ma.getmaskarray(values)
    landscape = jm.read_landscape(path, **options)
    table = jm.read_patches(path, landscape, **options).sort_values(["y", "x"])
    expected = np.c_[np.ma.getdata(values)[known], x[known], y[known]]
    expected = expected[np.lexsort(expected.T[1:])]
    assert_allclose(table[["value", "x", "y"]], expected, rtol=1e-6)


def random_geotiff(random, path):
    dtype = pick(random, ["uint8", "int16", "uint16", "float32", "float64"])
    values = random.integers(1, 9, (random.integers(4, 7), random.integers(4, 7))).astype(dtype)
    place = rasterio.Affine(100, 0, 5e5, 0, pick(random, [-100, -50, 100]), 55e5)
    world = pick(random, [None, None, ".tfw", ".wld", f"{path.suffix}w", ".aux.xml"])
    mask = pick(random, [None, "inside", "beside", "alpha" if dtype == "uint8" else None])
    options = {"nodata": pick(random, [None, 3]), "compress": pick(random, ["none", "lzw"])}
    options |= {
        "bigtiff": pick(random, ["yes", "no"]),
        "endianness": pick(random, ["big", "little"]),
    }
    options |= {"count": 2, "alpha": "yes"} if mask == "alpha" else {"count": 1}
    options |= {} if world else {"transform": place, "crs": pick(random, [None, "EPSG:32633"])}
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=mask == "inside"),
        rasterio.open(path, "w", "GTiff", *values.shape[::-1], dtype=dtype, **options) as image,
    ):
        image.write(values, 1)
        seen = random.random(values.shape) < 0.7
        if mask == "alpha":
            image.write(255 * seen.astype(dtype), 2)
        elif mask:
            image.write_mask(seen)
        if mask != "alpha" and random.random() < 0.4:
            image.scales, image.offsets = [0.25], [10]
    band = pick(random, ["", "", "<NoDataValue>5</NoDataValue>", "<Scale>3</Scale>"])
    details = f'<PAMRasterBand band="1">{band}</PAMRasterBand>' if band else ""
    if world == ".aux.xml":
        details += f"<GeoTransform>{str(place.to_gdal())[1:-1]}</GeoTransform>"
    elif world:
        path.with_suffix(world).write_text(f"100\n0\n0\n{place.e}\n500050\n5499950\n")
    if details:
        path.with_name(f"{path.name}.aux.xml").write_text(f"<PAMDataset>{details}</PAMDataset>")


@pytest.mark.parametrize("seed", range(60))
def test_a_geotiff_is_what_gdal_reads(tmp_path, seed):
    random = np.random.default_rng(seed)
    path = tmp_path / pick(random, ["map.tif", "map.tiff", "Reefs!2; v1.2.tif"])
    random_geotiff(random, path)
    with rasterio.open(path) as image:
        values = image.read(1, masked=True).astype(float) * image.scales[0] + image.offsets[0]
        x, y = np.reshape(image.xy(*np.indices(values.shape).reshape(2, -1)), (2, *values.shape))
    parts = list(tmp_path.iterdir())
    with zipfile.ZipFile(tmp_path / "packed.zip", "w") as archive:
        for part in parts:
            archive.write(part, f"maps/{part.name}")
    for given in (path, tmp_path / "packed.zip"):
        assert_cells(given, values, x, y)


def random_variable(random, file, dims):
    """Values from 1 to 100, with gaps that are marked in any of CF's ways."""
    unsigned = ["u1", "u2"] if file.data_model in ("NETCDF4", "NETCDF3_64BIT_DATA") else []
    dtype = pick(random, ["i1", "i2", "i4", "f4", "f8", *unsigned])
    # Bytes have no default mark for gaps.
    fill = 111 if dtype[1] == "1" else pick(random, [None, None, 111])
    variable = file.createVariable("h", dtype, dims, fill_value=fill)
    variable.set_auto_scale(False)
    values = random.integers(1, 100, variable.shape).astype(dtype)
    marks = {"missing_value": [7, 8], "valid_range": [5, 90], "valid_min": 10, "valid_max": 80}
    for name in random.choice(list(marks), random.integers(3), replace=False):
        variable.setncattr(name, np.array(marks[name], dtype))
    variable[:] = np.ma.masked_array(values, random.random(values.shape) < 0.2).filled(
        vars(variable).get("_FillValue", netCDF4.default_fillvals[dtype])
    )
    if random.random() < 0.5:
        variable.scale_factor = pick(random, [np.float32(0.5), 1e-5])
        variable.add_offset = np.float32(2)
    variable.set_auto_scale(True)
    return variable


def random_netcdf(random, path):
    formats = ["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"]
    return netCDF4.Dataset(path, "w", format=pick(random, [*formats, "NETCDF3_64BIT_DATA"]))


@pytest.mark.parametrize("seed", range(40))
def test_series_and_matrices_are_what_netcdf4_reads(tmp_path, seed):
    random = np.random.default_rng(seed)
    with random_netcdf(random, path := tmp_path / "series.nc") as file:
        file.createDimension("time", 12)
        time = file.createVariable("time", "f8", ("time",))
        time[:], time.units = np.arange(12), pick(random, ["days", "months since 2000-01-01"])
        expected = random_variable(random, file, ("time",))[:].astype(float).filled(np.nan)
    assert_allclose(jm.read_series(path)["h"], expected, rtol=1e-6)
    with random_netcdf(random, path := tmp_path / "matrix.nc") as file:
        dims = pick(random, [("i", "j"), ("i", "i"), ("one", "i", "j")])
        for name in {*dims}:
            file.createDimension(name, 1 if name == "one" else 6)
        expected = random_variable(random, file, dims)[:].squeeze().filled(0)
    found = jm.read_landscape(path, "column", format="matrix", missing="drop")
    assert_allclose(found.matrix, expected, rtol=1e-6)


@pytest.mark.parametrize("seed", range(60))
def test_a_netcdf_map_is_what_netcdf4_and_pyproj_read(tmp_path, seed):
    random = np.random.default_rng(seed)
    system, unit = pyproj.CRS(code := pick(random, SYSTEMS)), pick(random, UNITS)
    own, project = system.axis_info[0].unit_conversion_factor, pyproj.Proj(system)
    mapping = system.to_cf()
    if random.random() < 0.6:
        del mapping["crs_wkt"]
        # As CF has the false origin, or as pyproj does.
        factor = own / pick(random, [UNITS[unit], 1 if UNITS[unit] > 1 else UNITS[unit]])
        mapping |= {key: mapping[key] * factor for key in mapping if key.startswith("false_")}
    names = pick(random, [("x", "y"), ("easting", "northing"), ("ni", "nj")])
    dims = [*pick(random, [(), ("time",)]), *names[:: pick(random, [1, -1])]]
    with random_netcdf(random, path := tmp_path / "map.nc") as file:
        file.createDimension("time", 2)
        for name, start, axis in zip(names, project(*SYSTEMS[code]), "xy", strict=True):
            file.createDimension(name, size := random.integers(4, 7))
            centres = file.createVariable(name, "f8", (name,))
            centres[:] = (start * own + pick(random, [500, -500]) * np.arange(size)) / UNITS[unit]
            centres.units, centres.standard_name = unit, f"projection_{axis}_coordinate"
        file.createVariable("crs", "i4").setncatts(mapping)
        variable = random_variable(random, file, dims)
        variable.grid_mapping = "crs"
        values = variable[1] if "time" in dims else variable[:]
        values = values.T if dims[-1] == names[1] else values
        x, y = np.meshgrid(*(file[name][:] for name in names))
    options = {"select": "h/2"} if "time" in dims else {}
    assert_cells(path, values, x, y, **options)
    landscape = jm.read_landscape(path, scale="1 km", **options)
    ends = jm.read_patches(path, landscape, **options)[["x", "y"]].to_numpy()[[0, -1]]
    first, last = np.transpose(project(*(ends.T * UNITS[unit] / own), inverse=True))
    # Maps are measured on their plane or on a sphere, either of which is within 0.5% of this.
    ground = system.get_geod().inv(*first, *last)[2]
    assert_allclose(-1000 * np.log(landscape.matrix[0, -1]), ground, rtol=5e-3)


def test_the_dates_names_and_groups_of_netcdf(tmp_path):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        for name, size in {"time": 2, "site": 3, "letter": 5}.items():
            file.createDimension(name, size)
        time = file.createVariable("time", "i4", ("time",))
        time[:], time.units, time.calendar = [0, 59], "days since 2020-01-01", "noleap"
        letters = np.array(["north", "b", "cd"], "S5").view("S1").reshape(3, 5)
        file.createVariable("site", "S1", ("site", "letter"))[:] = letters
        file.createGroup("hares").createVariable("n", "f4", ("time", "site"))[:] = [
            [1, 2, 3],
            [4, 5, 6],
        ]
    assert jm.read_series(path).loc["2020-03-01"].to_dict() == {"north": 4, "b": 5, "cd": 6}


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_a_gap_that_xarray_leaves_in_is_no_count(tmp_path, dtype):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "i4", ("time",))[:] = [1, 2, 3]
        file.createVariable("n", dtype, ("time",))[:2] = [5, 7]
    assert_array_equal(jm.read_series(xarray.load_dataset(path))["n"], [5, 7, np.nan])


def test_plain_hdf5_may_hold_types_that_netcdf_lacks(tmp_path):
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        file["runs/flow"] = np.array([[0, 0.5], [0.5, 0]], "float16")
    assert_array_equal(jm.read_landscape(path).matrix, [[0, 0.5], [0.5, 0]])


def grid(path, x, y, unit):
    with netCDF4.Dataset(path, "w") as file:
        for name, centres in (("y", y), ("x", x)):
            file.createDimension(name, len(centres))
            if unit:
                file.createVariable(name, "f8", (name,))[:] = centres
                file[name].units = unit
        file.createVariable("h", "f4", ("y", "x"))[:] = 1
    return path


def test_the_unit_of_axes_needs_no_projection(tmp_path):
    lengths = jm.read_landscape(grid(tmp_path / "a.nc", [0, 2], [0, 2], "km"), scale="500 m")
    assert_allclose(lengths.matrix[0, 1], np.exp(-4))
    across = grid(tmp_path / "b.nc", [178, 179, -180, -179], [0, -1], "degrees")
    assert_allclose(jm.read_landscape(across, scale=111.195).matrix[0, 3], np.exp(-3), rtol=1e-5)


def geotiff(path, **options):
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", "GTiff", 2, 2, 1, dtype="uint8", **options) as image,
    ):
        image.write(np.ones((1, 2, 2), "uint8"))
    return path


def test_a_raster_with_no_placement_says_so_and_has_no_unit(tmp_path):
    for path in (
        geotiff(tmp_path / "a.tif"),
        geotiff(tmp_path / "b.tif", crs="EPSG:3857"),
        grid(tmp_path / "a.nc", [0, 1], [0, 1], None),
    ):
        with pytest.warns(UserWarning, match="no placement"):
            landscape = jm.read_landscape(path, scale=1)
        assert "no placement" in repr(landscape)
        assert_allclose(landscape.matrix[0, 1], np.exp(-1))
        with pytest.warns(UserWarning), pytest.raises(jm.FileError, match="states no unit"):
            jm.read_landscape(path, scale="1 km")


@pytest.mark.parametrize(
    ("crs", "x", "y"),
    [
        ("EPSG:32633", 5_500_000, 500_000),
        ("EPSG:32633", 33_500_000, 5_500_000),
        ("EPSG:32633", 15, 50),
        ("EPSG:27700", 500_000, 5_500_000),
        ("+proj=tmerc +lon_0=14.2 +x_0=500000", 4_500_000, 5_500_000),
    ],
)
def test_a_map_far_outside_its_zone_is_never_rescaled_in_silence(tmp_path, crs, x, y):
    raster = geotiff(tmp_path / "a.tif", crs=crs, transform=rasterio.Affine(10, 0, x, 0, -10, y))
    for given in (raster, geopandas.GeoSeries(shapely.points([x, x + 10], [y, y]), crs=crs)):
        with pytest.warns(UserWarning, match="far outside the zone") as caught:
            jm.read_landscape(given, scale=10)
        planar = jm.read_landscape(given, scale="10 m", **advice(caught[0].message)[0])
        assert_allclose(planar.matrix[0, 1], np.exp(-1))
        assert jm.read_patches(given, planar)["x"].diff().iloc[1] == 10


def test_gdal_reads_the_sidecars_of_an_ascii_grid(saved):
    header = "\ufeff\nncols 3\nnrows 1\nxllcorner 500000\nyllcorner 5500000\ncellsize 100\n"
    path = saved(header + "1 2 3\n", "a.asc")
    saved("Projection UTM\nZone 33\nDatum WGS84\nUnits METERS\nParameters\n", "a.prj")
    assert_allclose(jm.read_landscape(path, scale="0.1 km").matrix[0, 1], np.exp(-1))
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=False),
        rasterio.open(
            path.with_name("b.tif"),
            "w",
            "GTiff",
            3,
            1,
            1,
            dtype="uint8",
            transform=rasterio.Affine.scale(2),
        ) as image,
    ):
        image.write_mask(np.array([[True, False, True]]))
    path.with_name("b.tif.msk").rename(path.with_name("a.asc.msk"))
    assert jm.read_patches(path)["value"].tolist() == [1, 3]
    saved("Projected somehow", "a.prj")
    with pytest.raises(jm.FileError, match=r"\.prj file is not known"):
        jm.read_landscape(path)


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp"])
def test_the_key_of_a_layer_can_name_its_patches(tmp_path, suffix):
    (folder := tmp_path / "maps!;#1").mkdir()
    frame = geopandas.GeoDataFrame(
        {"id": [10, 20, 30], "K": [1.5, 2, 3]}, geometry=shapely.points([1, 2, 3], 50), crs=4326
    )
    options = {"gpkg": {"FID": "id"}, "geojson": {"ID_FIELD": "id"}, "shp": {}}[suffix]
    frame.to_file(tmp_path / f"a.{suffix}", layer_options=options)
    for part in tmp_path.glob("a.*"):
        part.rename(folder / part.name)
    landscape = jm.read_landscape(path := folder / f"a.{suffix}", scale=100, name="id")
    assert landscape.names == ("10", "20", "30")
    assert jm.read_patches(path, landscape, name="id")["K"]["20"] == 2
    frame.drop(columns="id").to_file(path := tmp_path / "b.gpkg")
    assert "fid" not in jm.read_patches(path)
    assert jm.read_landscape(path, scale=100, name="fid").names == ("1", "2", "3")


def test_a_namesake_that_is_no_sidecar_is_left_alone(saved):
    header = "ncols 2\nnrows 1\nxllcorner 500000\nyllcorner 5500000\ncellsize 100\n"
    path = saved(header + "1 2\n", "a.asc")
    saved("Projection UTM\nZone 33\nDatum WGS84\nUnits METERS\nParameters\n", "a.prj")
    path.with_name("a.old").mkdir()
    with path.with_name("a.zip").open("wb") as stream:
        stream.truncate(600_000_000)
    assert_allclose(jm.read_landscape(path, scale="0.1 km").matrix[0, 1], np.exp(-1))
