"""Points, polygons and rasters, and results put back on them."""

import sys
import zipfile

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

import jaxmeta as jm
from jaxmeta.io.tables import layout

UTM = "EPSG:32633"
CENTRES = np.array([[0, 0], [900, 0], [0, 1500], [2000, 1200]]) + np.array([500_000, 5_500_000])
NAMES = ("oak", "007", "Étang", "ash")
WOODS = geopandas.GeoDataFrame(
    {"name": NAMES, "kind": ["wet", "dry", "wet", "wet"], "K": [1.0, 2.0, 3.0, 4.0]},
    geometry=shapely.box(*(CENTRES - 100).T, *(CENTRES + 100).T),
    crs=UTM,
)
NEAR = np.exp(-cdist(CENTRES, CENTRES) / 1000) - np.eye(4)
GRID = np.array([[1, 2, 0, 0, 5], [0, 3, 0, -9999, 6], [0, 0, 4, 0, 0]], float)
PLACE = rasterio.Affine(30, 0, 500_000, 0, -30, 5_500_090)
HEADER = "ncols 5\nnrows 3\nxllcorner 500000\nyllcorner 5500000\ncellsize 30\nNODATA_value -9999\n"
ASCII = HEADER + "\n".join(" ".join(f"{x:g}" for x in row) for row in GRID)


def radius(landscape):
    return np.linalg.eigvalsh(landscape.matrix).max()


def geotiff(path, *bands, crs=UTM, transform=PLACE, **options):
    height, width = bands[0].shape
    with rasterio.open(
        path, "w", "GTiff", width, height, len(bands), crs, transform, bands[0].dtype, **options
    ) as image:
        image.write(np.stack(bands))
    return path


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "zip", "frame", "points"])
def test_one_map_in_every_format(tmp_path, suffix):
    path = tmp_path / f"woods.{suffix}"
    if suffix == "zip":
        WOODS.to_file(tmp_path / "woods.shp")
        parts = list(tmp_path.iterdir())
        with zipfile.ZipFile(path, "w") as archive:
            for part in parts:
                archive.write(part, f"maps/{part.name}")
    elif suffix in ("frame", "points"):
        path = WOODS.set_geometry(WOODS.centroid) if suffix == "points" else WOODS
    else:
        WOODS.to_file(path)
    landscape = jm.read_landscape(path, scale=1000)
    assert landscape.names == NAMES
    assert_allclose(landscape.matrix, NEAR, rtol=1e-9)
    table = jm.read_patches(path, jm.Landscape.from_edges([], names=NAMES[::-1]))
    assert table["K"].tolist() == [4, 3, 2, 1] and table["kind"]["007"] == "dry"
    assert_allclose(table[["x", "y"]], CENTRES[::-1])
    assert_allclose(table.get("area", 40_000), 40_000)


@pytest.mark.parametrize("between", ["centroids", "edges"])
@pytest.mark.parametrize(
    "crs", ["EPSG:4326", "EPSG:3857", "EPSG:3035", "EPSG:32631", "+proj=utm +zone=33 +units=us-ft"]
)
def test_the_coordinate_system_changes_the_unit_but_not_the_landscape(crs, between):
    options = {"scale": "1 km", "cutoff": "2.2 km", "between": between}
    gaps = np.maximum(np.abs(CENTRES[:, None] - CENTRES) - 200 * (between == "edges"), 0)
    apart = np.linalg.norm(gaps, axis=-1)
    expected = np.linalg.eigvalsh((np.exp(-apart / 1000) - np.eye(4)) * (apart <= 2200)).max()
    assert_allclose(radius(jm.read_landscape(WOODS, **options)), expected, rtol=1e-9)
    other = WOODS.to_crs(crs)
    assert_allclose(radius(jm.read_landscape(other, **options)), expected, rtol=5e-3)
    unit = 1000 if other.crs.is_geographic else other.crs.axis_info[0].unit_conversion_factor
    assert_allclose(jm.read_patches(other)["area"] * unit**2, 40_000, rtol=6e-3)
    plain = jm.read_landscape(other, scale=1000 / unit, cutoff=2200 / unit, between=between)
    assert_allclose(radius(plain), expected, rtol=5e-3)


def test_a_reef_that_is_cut_at_the_date_line():
    cut = shapely.box(179.9, -17, 180, -16.9) | shapely.box(-180, -17, -179.9, -16.9)
    reefs = geopandas.GeoSeries([cut, shapely.box(-179.8, -17, -179.7, -16.9)], crs="EPSG:4326")
    km = 111.195 * np.cos(np.radians(16.95))
    for between, degrees in (("centroids", 0.25), ("edges", 0.1)):
        weight = jm.read_landscape(reefs, scale=20, between=between).matrix[0, 1]
        assert_allclose(-20 * np.log(weight), degrees * km, rtol=1e-3)


def test_layers_attributes_and_gaps(tmp_path):
    path = tmp_path / "maps.gpkg"
    WOODS.to_file(path, layer="woods")
    WOODS.set_geometry(WOODS.geometry.mask(WOODS["K"] == 2)).to_file(path, layer="gaps")
    WOODS.set_geometry(WOODS.boundary).to_file(path, layer="hedges")
    for options, message in [
        ({}, "'woods', 'gaps', 'hedges'.*--select"),
        ({"select": "gaps"}, "features 2 have no geometry.*--missing drop"),
        ({"select": "hedges"}, "are lines"),
        ({"select": "woods", "neighbours": 8}, "takes no neighbours"),
    ]:
        with pytest.raises(jm.FileError, match=message):
            jm.read_landscape(path, scale=1000, **options)
    for options in (
        {"select": "gaps", "missing": "drop"},
        {"select": "woods", "where": "kind=wet"},
    ):
        landscape = jm.read_landscape(path, scale=1000, **options)
        assert_allclose(landscape.matrix, NEAR[np.ix_([0, 2, 3], [0, 2, 3])])
        assert jm.read_patches(path, landscape, select=options["select"])["K"].tolist() == [1, 3, 4]


def test_geojson_may_be_copied_with_a_fence_or_a_comment(saved):
    for text in ("```json\n{}\n```\n", "// Woods\n{}", "\ufeff\n{}"):
        assert jm.read_landscape(saved(text.format(WOODS.to_json())), scale=1000).names == NAMES


def test_faults_of_coordinate_systems_and_companions(tmp_path, saved):
    planar = saved(WOODS.set_crs(None, allow_override=True).to_json(), "planar.geojson")
    with pytest.raises(jm.FileError, match="--no-geographic"):
        jm.read_landscape(planar, scale=1000)
    landscape = jm.read_landscape(planar, scale=1000, geographic=False)
    assert_allclose(landscape.matrix, NEAR)
    assert_allclose(jm.read_patches(planar, landscape)["area"], 40_000)
    with pytest.raises(jm.FileError, match="states no unit"):
        jm.read_landscape(planar, scale="1 km", geographic=False)
    linked = '{"type": "FeatureCollection", "crs": {"type": "link", "properties": {"href": "a"}}}'
    with pytest.raises(jm.FileError, match="only a link"):
        jm.read_landscape(saved(linked), scale=1)
    mistyped = WOODS.to_json(to_wgs84=True).replace('"Feature"', '"feature"', 1)
    with pytest.raises(jm.FileError, match="only 3 of its 4 features"):
        jm.read_landscape(saved(mistyped), scale=1)
    WOODS.to_file(tmp_path / "woods.shp")
    with pytest.raises(jm.FileError, match=r"read the \.shp"):
        jm.read_landscape(tmp_path / "woods.dbf", scale=1)
    (tmp_path / "woods.dbf").unlink()
    with pytest.raises(jm.FileError, match=r"needs its \.dbf"):
        jm.read_landscape(tmp_path / "woods.shp", scale=1)


def rasters(tmp_path):
    (tmp_path / "a.asc").write_text(ASCII)
    (tmp_path / "a.prj").write_text(pyproj.CRS(UTM).to_wkt("WKT1_ESRI"))
    centred = ASCII.replace("llcorner 500000", "llcenter 500015").replace("-9999 ", "NA ")
    centred = centred.replace("yllcorner 5500000", "YLLCENTER 5500015,0").replace("\n", "\r\n")
    (tmp_path / "b.txt").write_text(centred, newline="")
    axes = {"y": 5_500_075 - 30 * np.arange(3), "x": 500_015 + 30 * np.arange(5)}
    turned = xarray.DataArray(GRID, axes, name="habitat").sortby("y").T
    turned.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    declared = np.where(GRID < 0, 255, GRID).astype("uint8")
    return [
        *(tmp_path / name for name in ("a.asc", "b.txt", "a.nc")),
        geotiff(tmp_path / "undeclared.tif", GRID.astype("float32")),
        geotiff(tmp_path / "declared.tif", declared, nodata=255),
    ]


def test_one_raster_in_every_format(tmp_path):
    centres = 30 * np.argwhere(GRID > 0)
    apart = cdist(centres, centres)
    paths = rasters(tmp_path)
    for path in paths:
        for options, expected in [
            ({}, apart == 30),
            ({"neighbours": 8}, (apart > 0) & (apart < 45)),
            ({"scale": 50, "cutoff": 60}, np.exp(-apart / 50) * (apart > 0) * (apart <= 60)),
        ]:
            landscape = jm.read_landscape(path, **options)
            assert_allclose(landscape.matrix, expected)
        for aligned in (path, paths[0], paths[-1]):
            table = jm.read_patches(aligned, landscape)
            assert table["value"].tolist() == [1, 2, 5, 3, 6, 4]
        assert table.iloc[0].tolist() == [1, 900, 500_015, 5_500_075]


def test_connected_areas_as_patches(tmp_path):
    path = geotiff(tmp_path / "a.tif", GRID)
    areas = jm.read_landscape(path, merge=True, scale=30, between="edges")
    assert_allclose(-np.log(areas.matrix[0, 1:]), [2, 0], atol=1e-9)
    table = jm.read_patches(path, areas, columns=["K", "area"])
    assert table.to_numpy().tolist() == [[2, 2700], [5.5, 1800], [4, 900]]
    joined = jm.read_landscape(path, merge=True, neighbours=8, scale=30)
    assert_allclose(-np.log(joined.matrix[0, 1]), np.hypot(3, 0.25))


def test_choosing_cells_and_bands(tmp_path):
    path = geotiff(tmp_path / "a.tif", GRID.astype("float32") / 10, GRID.astype("float32"))
    with pytest.raises(jm.FileError, match="--select 1"):
        jm.read_landscape(path)
    for where, cells in (("value=0.1,0.3", 2), ("value>0.3", 3), ("value>0.1 & value!=0.4", 4)):
        assert jm.read_landscape(path, select=1, where=where).patches == cells
    assert jm.read_landscape(path, select=2, where="value>=0").patches == 14
    marked = geotiff(tmp_path / "b.tif", np.array([[1, 0, 255]], "uint8"))
    with pytest.warns(UserWarning, match="255 were read as habitat"):
        jm.read_landscape(marked)


def test_cells_on_a_globe(tmp_path):
    place = rasterio.Affine(30, 0, -180, 0, -30, 90)
    path = geotiff(tmp_path / "a.tif", np.ones((6, 12)), crs="EPSG:4326", transform=place)
    globe = jm.read_landscape(path)
    assert globe.matrix[0, 11] == 1
    assert_allclose(jm.read_patches(path, globe)["area"].sum(), 4 * np.pi * 6371.0088**2)


def test_another_raster_must_lie_on_the_same_grid(tmp_path):
    landscape = jm.read_landscape(geotiff(tmp_path / "a.tif", GRID))
    wider = geotiff(
        tmp_path / "b.tif",
        np.pad(GRID, 2),
        transform=rasterio.Affine(30, 0, 499_940, 0, -30, 5_500_150),
    )
    assert jm.read_patches(wider, landscape)["value"].tolist() == [1, 2, 5, 3, 6, 4]
    for values, options, message in [
        (GRID, {"transform": rasterio.Affine(30, 0, 500_015, 0, -30, 5_500_090)}, "not aligned"),
        (GRID, {"transform": rasterio.Affine(60, 0, 500_000, 0, -60, 5_500_090)}, "not aligned"),
        (GRID, {"crs": "EPSG:32634"}, "coordinate system"),
        (GRID[:2], {}, "no value for 1 .* row 3, column 3"),
        (np.where(GRID == 2, -9999, GRID), {}, "no value for 1 .* row 1, column 2"),
    ]:
        with pytest.raises(jm.FileError, match=message):
            jm.read_patches(geotiff(tmp_path / "c.tif", values, **options), landscape)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (ASCII[:-2], "14 cells"),
        (ASCII.replace("0 3 0", "0 x 0"), "line 8.*'x'"),
        (ASCII.replace("cellsize 30\n", ""), "cellsize"),
        (ASCII.replace("ncols 5\nnrows 3", "ncols 3\nnrows 5"), "Swap"),
        (HEADER + "0 " * 15, "no cell is habitat"),
        (ASCII.replace("nrows 3", "nrows 30000000"), "raster is past the limit"),
    ],
)
def test_faults_in_a_grid(saved, text, message):
    with pytest.raises(jm.FileError, match=message):
        jm.read_landscape(saved(text))


def test_the_limit_on_cells_comes_before_reading(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "MAX_CELLS", 10)
    with pytest.raises(jm.FileError, match="raster is past the limit of 10 cells"):
        jm.read_landscape(geotiff(tmp_path / "a.tif", GRID))


def test_a_missing_extra_says_what_to_install(tmp_path, saved, monkeypatch):
    WOODS.to_file(tmp_path / "a.gpkg")
    geotiff(tmp_path / "a.tif", GRID)
    for name in ("pyogrio", "rasterio", "shapely", "pyproj"):
        monkeypatch.setitem(sys.modules, name, None)
    for name in ("a.gpkg", "a.tif"):
        with pytest.raises(ImportError, match=r'pip install "\.\[gis\]"'):
            jm.read_landscape(tmp_path / name, scale=1)
    assert jm.read_landscape(saved(ASCII)).patches == 6


def test_values_go_back_on_the_polygons(tmp_path, saved):
    links = saved("from,to\nash,oak")
    landscape = jm.read_landscape(links, patches=WOODS)
    table = jm.read_patches(WOODS, columns=["K"]).iloc[::-1]
    jm.write_map(path := tmp_path / "out.gpkg", landscape, table)
    back = geopandas.read_file(path)
    assert back.crs == UTM and back.geom_equals(WOODS.geometry).all()
    assert tuple(back["patch"]) == NAMES and back["K"].tolist() == [1, 2, 3, 4]
    with pytest.raises(FileExistsError, match="force=True"):
        jm.write_map(path, landscape, table)
    for name, land, values, message in [
        ("a.tif", landscape, table, r"Write a \.gpkg"),
        ("a.gpkg", landscape, [1, 2], "each of 4 patches"),
        ("a.gpkg", jm.read_landscape(links), [1, 2], "has no map"),
    ]:
        with pytest.raises(ValueError, match=message):
            jm.write_map(tmp_path / name, land, values)
    assert sorted(x.name for x in tmp_path.iterdir()) == ["out.gpkg", "table.csv"]

    ax = jm.plot.on_map(landscape, table)
    shapes = ax.collections[0]
    assert_allclose(
        [x.get_extents().get_points().mean(axis=0) for x in shapes.get_paths()], CENTRES
    )
    assert_allclose(shapes.get_facecolor(), plt.cm.viridis(np.arange(4) / 3))
    assert ax.get_xlabel() == "x (m)"
    plt.close("all")


def test_values_go_back_on_the_raster(tmp_path):
    path = geotiff(tmp_path / "a.tif", GRID)
    landscape = jm.read_landscape(path)
    values = jm.read_patches(path, landscape)["value"]
    stages = xarray.DataArray([values, -values], {"stage": ["young", "old"]}, ["stage", "patch"])
    jm.write_map(tmp_path / "out.tif", landscape, {"n": stages})
    with rasterio.open(tmp_path / "out.tif") as image:
        assert (image.crs, image.transform) == (UTM, PLACE)
        assert image.descriptions == ("n_young", "n_old")
        assert_array_equal(image.read(2, masked=True).filled(0), -np.maximum(GRID, 0))
    for options, areas in (({}, [900] * 6), ({"merge": True, "scale": 30}, [2700, 1800, 900])):
        patches = jm.read_landscape(path, **options)
        jm.write_map(tmp_path / "out.gpkg", patches, np.arange(patches.patches), force=True)
        assert geopandas.read_file(tmp_path / "out.gpkg").area.tolist() == areas

    ax = jm.plot.on_map(landscape, values)
    ax.figure.canvas.draw()
    pixels = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    for place, colour in (((500_135, 5_500_045), plt.cm.viridis(1.0)), ((500_015, 5_500_015), 1)):
        x, y = ax.transData.transform(place).astype(int)
        assert_allclose(pixels[y, x] / 255, colour, atol=0.01)
    plt.close("all")


def test_an_ascii_grid_is_written_as_it_was_read_and_says_that_it_is_in_pieces(tmp_path):
    header = "ncols 3\nnrows 2\nxllcorner 500.5\nyllcorner 200\ncellsize 30\n"
    (tmp_path / "a.asc").write_text(header + "1 1 0\n0 0 1\n")
    habitat = jm.read_landscape(tmp_path / "a.asc")
    assert "in 2 separate pieces" in repr(habitat)
    jm.write_map(tmp_path / "b.asc", habitat, [0.1, -2, 1e-300])
    assert list(jm.read_patches(tmp_path / "b.asc", habitat)["value"]) == [0.1, -2, 1e-300]
    with pytest.raises(ValueError, match="one layer"):
        jm.write_map(tmp_path / "c.asc", habitat, {"a": np.ones(3), "b": np.ones(3)})
    assert not (tmp_path / "c.asc").exists()
