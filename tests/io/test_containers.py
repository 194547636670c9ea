"""Files of R, MATLAB, NumPy and NetCDF, and packed files."""

import bz2
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.io.tables import decoding, layout

R = Path(__file__).with_name("saved_by_r")
NAMES = ("north", "Étang", "007")
FLOW = np.array([[0, 0.5, 4], [2, 0, 3], [0.25, 1, 7]])
TEXT = pd.DataFrame(FLOW, NAMES, NAMES).to_csv().encode()
LABELLED = xarray.DataArray(FLOW, {"from": list(NAMES), "to": list(NAMES)}, name="flow")


def zipped(**members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def tarred(path):
    with tarfile.open(path, "w:gz") as archive:
        entry = tarfile.TarInfo("data/flow.csv")
        entry.size = len(TEXT)
        archive.addfile(entry, io.BytesIO(TEXT))


def as_matlab_73(path, sparse=False):
    with h5py.File(path, "w", userblock_size=512) as file:
        if sparse:
            columns, group = scipy.sparse.csc_array(FLOW), file.create_group("flow")
            group.update(data=columns.data, ir=columns.indices, jc=columns.indptr)
            group.attrs["MATLAB_sparse"] = 3
        else:
            file["model/flow"] = FLOW.T
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


SAVERS = {
    "a.csv.gz": lambda path: path.write_bytes(gzip.compress(TEXT)),
    "a.bz2": lambda path: path.write_bytes(bz2.compress(TEXT)),
    "a.xz": lambda path: path.write_bytes(lzma.compress(TEXT)),
    "a.zip": lambda path: path.write_bytes(zipped(**{"a.csv": TEXT, "__MACOSX/._a.csv": b"\0"})),
    "a.tgz": tarred,
    "a.npy": lambda path: np.save(path, FLOW),
    "a.npz": lambda path: np.savez_compressed(path, FLOW),
    "sparse.npz": lambda path: scipy.sparse.save_npz(path, scipy.sparse.csr_array(FLOW)),
    "4.mat": lambda path: scipy.io.savemat(path, {"C": FLOW}, format="4"),
    "7.mat": lambda path: scipy.io.savemat(path, {"s": {"C": FLOW, "n": 3}}, do_compression=True),
    "sparse.mat": lambda path: scipy.io.savemat(path, {"C": scipy.sparse.csc_array(FLOW)}),
    "73.mat": as_matlab_73,
    "sparse73.mat": lambda path: as_matlab_73(path, sparse=True),
    "classic.nc": lambda path: LABELLED.to_netcdf(path, engine="scipy"),
    "mixed.nc": lambda path: LABELLED.isel(to=[2, 0, 1]).to_netcdf(path, engine="h5netcdf"),
    "a.rds": lambda path: path.write_bytes((R / "flow.rds").read_bytes()),
    "misnamed.csv": lambda path: path.write_bytes((R / "flow_text.rds").read_bytes()),
}


@pytest.mark.parametrize("name", SAVERS)
def test_one_matrix_in_every_container(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    landscape = jm.read_landscape(path, "row")
    assert landscape.names in (NAMES, ("0", "1", "2"))
    assert_array_equal(landscape.matrix, FLOW.T)
    if name != "4.mat":
        path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3])
        with pytest.raises(jm.FileError, match="damaged"):
            jm.read_landscape(path, "row")


def test_a_larger_array_is_read_like_its_text(saved):
    points = np.random.default_rng(0).random((6, 2))
    apart = np.linalg.norm(points[:, None] - points, axis=-1)
    assert_allclose(jm.read_landscape(apart, scale=1).matrix, np.exp(-apart) - np.eye(6))
    with pytest.raises(jm.FileError, match="look like distances"):
        jm.read_landscape(apart)
    assert jm.read_landscape(apart > 0.5).matrix.sum() == (apart > 0.5).sum()


@pytest.mark.parametrize("select", ["flow", "links", "sparse", "triplets", "nested$summer$flow"])
def test_the_objects_of_a_workspace(select):
    landscape = jm.read_landscape(R / "workspace.rda", "row", select=select)
    order = [landscape.names.index(name) for name in NAMES]
    assert_array_equal(np.asarray(landscape.matrix)[np.ix_(order, order)], FLOW.T)


def test_the_classes_of_r():
    path = R / "workspace.rda"
    upper = np.triu(FLOW)
    both_ways = jm.read_landscape(path, select="both_ways")
    assert_array_equal(both_ways.matrix, upper + np.triu(FLOW, 1).T)
    for select in ("apart", "ponds"):
        ponds = jm.read_landscape(path, scale=5, select=select)
        assert ponds.names == NAMES
        assert_allclose(ponds.matrix[0], [0, np.exp(-1), np.exp(-2.4)])
    assert jm.read_patches(path, ponds, select="sizes")["value"].tolist() == [1, 2, 3]
    counts = jm.read_series(path, select="counts")
    assert counts.index[1] == pd.Timestamp(2021, 6, 14) and counts["plot"].tolist() == ["a", ""]
    assert_array_equal(counts["n"], [4, np.nan])
    assert jm.read_series(path, select="pelts").loc[1901].to_dict() == {"hare": 47, "lynx": 6}
    assert_array_equal(jm.read_series(path, select="census").loc[2001], [4, np.nan])
    woods = jm.read_landscape(path, scale="0.2 km", select="woods", between="edges")
    assert woods.names == ("oak", "ash")
    assert_allclose(woods.matrix[0, 1], np.exp(-1))
    with pytest.raises(jm.FileError, match="class igraph"):
        jm.read_landscape(path, select="graph")


def test_several_objects_are_listed_and_one_is_selected(tmp_path, saved):
    scipy.io.savemat(tmp_path / "a.mat", {"summer": FLOW, "winter": FLOW.T})
    np.savez(tmp_path / "a.npz", summer=FLOW, winter=FLOW.T)
    data = xarray.Dataset({"summer": LABELLED, "winter": LABELLED.copy(data=FLOW.T)})
    data.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    saved(zipped(summer=TEXT, winter=b"0 2 .25\n.5 0 1\n4 3 7"), "a.zip")
    saved(zipped(inner=(tmp_path / "a.mat").read_bytes()), "b.zip")
    for path in (*tmp_path.iterdir(), data):
        with pytest.raises(jm.FileError, match=r"'summer', 'winter'.*--select summer"):
            jm.read_landscape(path, "row")
        with pytest.raises(jm.FileError, match=r"no 'spring'.*'summer', 'winter'"):
            jm.read_landscape(path, "row", select="spring")
        assert_array_equal(jm.read_landscape(path, "row", select="winter").matrix, FLOW)
    with pytest.raises(jm.FileError, match="takes no select"):
        jm.read_landscape(saved(TEXT), "row", select="winter")


def test_netcdf_holds_tables_of_patches_and_censuses(tmp_path):
    counts = xarray.DataArray(
        [[1, 2, 3], [4, 5, 6]], {"patch": ["a", "b"], "year": [1999, 2000, 2001]}
    )
    data = xarray.Dataset({"n": counts, "m": counts.T, "K": ("patch", [7, 8])})
    data.to_netcdf(path := tmp_path / "a.nc", engine="h5netcdf")
    assert jm.read_patches(path, select="patch")["K"].to_dict() == {"a": 7, "b": 8}
    for select in "nm":
        assert jm.read_series(path, select=select).loc[2000].to_dict() == {"a": 2, "b": 5}


class Trap:
    def __reduce__(self):
        return pytest.fail, ("The file was executed.",)


def test_nothing_in_a_file_is_executed(tmp_path, saved):
    np.save(tmp_path / "a.npy", np.array([Trap()]), allow_pickle=True)
    np.savez(tmp_path / "a.npz", np.array([Trap()]))
    saved(pickle.dumps(Trap()), "a.pkl")
    for path in tmp_path.iterdir():
        with pytest.raises(jm.FileError, match="could run any code"):
            jm.read_landscape(path)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"PAR1\x15\x04", "Parquet"),
        (b"\x89PNG\r\n\x1a\n", "image/png"),
        (b"SQLite format 3\0" + bytes(100), "sqlite"),
        (b"%PDF-1.4\n", "pdf"),
        (b'<?xml version="1.0"?>\n<kml>', "KML"),
        (b'<VRTDataset rasterXSize="1">', "GDAL virtual"),
        (b"<!DOCTYPE html>", "web page"),
        (b'{"nodes": []}', "JSON, but not GeoJSON"),
        (b"*Vertices 3\n", "Pajek"),
        (gzip.compress(b"%%MatrixMarket matrix"), "Matrix Market"),
        (zipped(**{"META-INF/manifest.xml": b""}), "OpenDocument"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_format_that_is_not_read_is_named(saved, content, kind):
    with pytest.raises(jm.FileError, match=kind):
        jm.read_landscape(saved(content))


def test_the_limits_apply_after_unpacking(tmp_path, saved, monkeypatch):
    zeros = np.zeros((200, 200))
    text = b"0,0\n" * 50_000
    for name, pack in {"gz": gzip.compress, "bz2": bz2.compress, "xz": lzma.compress}.items():
        saved(pack(text), name)
    saved(zipped(a=text), "zip")
    np.savez_compressed(tmp_path / "a.npz", zeros)
    scipy.io.savemat(tmp_path / "a.mat", {"a": zeros}, do_compression=True)
    packed = {"a": {"zlib": True}}
    xarray.DataArray(zeros, name="a").to_netcdf(tmp_path / "nc", engine="h5netcdf", encoding=packed)
    monkeypatch.setattr(decoding, "MAX_BYTES", 100_000)
    monkeypatch.setattr(layout, "MAX_CELLS", 10_000)
    for path in tmp_path.iterdir():
        assert path.stat().st_size < 100_000
        with pytest.raises(jm.FileError, match=r"unpacked.*limit|limit of 10,000 cells"):
            jm.read_landscape(path)
