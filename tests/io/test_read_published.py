"""Published files, unchanged, against answers computed with NumPy and SciPy."""

from pathlib import Path

import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import jaxmeta as jm

DATA = Path(__file__).parents[3] / "shared" / "data"

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason="the published files are not at hand")


def perron(matrix):
    values, vectors = np.linalg.eig(matrix)
    vector = vectors[:, values.real.argmax()].real
    return values.real.max(), vector / vector.sum()


def test_reefs():
    reefs = jm.read_landscape(DATA / "gbr/reefFlow.csv", source="row")
    flow = reefs.links.to_scipy().toarray()
    assert np.count_nonzero(flow) == 57_753
    assert connected_components(flow > 0, connection="strong")[0] == 1
    (radius, stable), (_, value) = perron(flow), perron(flow.T)
    assert radius == pytest.approx(1.8435368748, abs=1e-9)
    for vector, shares in (
        (stable, {"185": 0.53158, "187": 0.29428, "186": 0.13128}),
        (value, {"187": 0.43279, "185": 0.25250, "182": 0.14733}),
        (stable * value / (stable @ value), {"185": 0.49406, "187": 0.46881}),
    ):
        found = {name: vector[reefs.names.index(name)] for name in shares}
        assert found == pytest.approx(shares, abs=1e-5)


@pytest.mark.filterwarnings("error")
def test_river():
    path = DATA / "colorado_river/Edge_List.csv"
    river = jm.read_landscape(path)
    links = river.links.to_scipy()
    assert (river.patches, links.nnz, links.sum()) == (2907, 2924, 2924)
    assert links[river.names.index("Point.5"), river.names.index("Point.1")] == 1
    assert connected_components(links, connection="weak")[0] == 21
    assert connected_components(links, connection="strong")[0] == 2907
    assert jm.read_landscape(path, weight="edge_lengthkm").patches == 2907


@pytest.mark.parametrize(
    ("file", "tolerance"), [("inter_patch_distances.txt", 1e-8), ("patch_coordinates.txt", 1e-6)]
)
def test_pika_patches(file, tolerance):
    patches = jm.read_landscape(DATA / "bodie_pika" / file, scale=300)
    assert patches.patches == 79
    assert perron(patches.links.to_scipy().toarray())[0] == pytest.approx(9.4531409, rel=tolerance)


def test_series():
    pelts = jm.read_series(DATA / "lynx_hare/hudson-bay-lynx-hare.csv")
    assert len(pelts) == 21 and pelts.loc[1900].to_dict() == {"Lynx": 4, "Hare": 30}
    cultures = jm.read_series(DATA / "veilleux/vr.raw_fixed.txt")
    assert cultures.shape == (71, 2) and cultures.loc[0].tolist() == [15.65, 5.76]
    chemostat = jm.read_series(DATA / "blasius/C1.csv")
    expected = np.loadtxt(DATA / "blasius/C1.csv", delimiter=",", skiprows=1)
    np.testing.assert_array_equal(chemostat.reset_index(), expected)


@pytest.mark.parametrize("file", ["resistances.out", "resistances_3columns.out"])
def test_circuitscapes_resistances(file):
    patches = jm.read_landscape(DATA / f"circuitscape/sgVerify5_{file}", scale=2)
    assert patches.names == ("1", "2", "3", "4", "7")
    assert perron(patches.matrix)[0] == pytest.approx(1.5671783390, abs=1e-9)


@pytest.mark.parametrize(
    ("file", "cells", "links", "radius"),
    [("cellmap.asc", 59, 156, 3.2728090379), ("cellmap7.tif", 18, 50, 3.0719584740)],
)
def test_circuitscapes_rasters(file, cells, links, radius):
    habitat = jm.read_landscape(DATA / "circuitscape" / file)
    matrix = habitat.links.to_scipy()
    assert (habitat.patches, matrix.nnz) == (cells, links)
    assert perron(matrix.toarray())[0] == pytest.approx(radius, abs=1e-9)
    if file.endswith(".asc"):
        assert jm.read_patches(DATA / "circuitscape" / file, habitat)["value"].sum() == 162
        assert sorted(np.bincount(connected_components(matrix)[1])) == [1, 1, 1, 1, 2, 2, 51]


def test_reef_polygons():
    polygons = DATA / "adria/Test_domain.gpkg"
    reefs = jm.read_landscape(polygons, scale=5, name="reef_siteid")
    assert perron(reefs.matrix)[0] == pytest.approx(2.59904, abs=1e-5)
    larvae = jm.read_landscape(DATA / "adria/example_conn.csv", "row")
    first = jm.read_patches(polygons, larvae).loc["reef_01"]
    assert [first["x"], first["y"]] == pytest.approx([149.04424, -19.04580], abs=1e-5)
    assert first["habitat"] == "Outer Flat"
