"""R's objects against what R says they hold, and vectors that form a table."""

import gzip
import lzma
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm

R = Path(__file__).with_name("saved_by_r")
PLACES = {"name": ["a", "bb", "c"], "x": [0, 3, 0], "y": [0, 4, 12]}


@pytest.fixture(params=["kinds.rda", "kinds_text.rda", "kinds_native.rds", "kinds_version_2.rda"])
def workspace(request):
    """Each also holds raw bytes, a weak reference, bytecode and much else that is not read."""
    return R / request.param


def test_every_class_of_the_package_matrix(workspace):
    expected = pd.read_csv(R / "kinds_matrices.csv", index_col=0)
    for name, values in expected.iterrows():
        options = {"select": f"matrices/{name}", "source": "column", "format": "matrix"}
        if values.hasnans:
            with pytest.raises(jm.FileError, match="missing"):
                jm.read_landscape(workspace, **options)
        found = jm.read_landscape(workspace, missing="drop", **options).matrix
        assert_allclose(found, values.fillna(0).to_numpy().reshape(3, 3).T, err_msg=name)


def test_sequences_gaps_and_numbers_as_text(workspace):
    expected = pd.read_csv(R / "kinds_table.csv", dtype=str, index_col="time")
    expected = expected.replace({"TRUE": "1", "FALSE": "0"})
    table = jm.read_series(workspace, select="table")
    assert table.columns.tolist() == expected.columns.tolist()
    assert table.pop("words").tolist() == expected["words"].fillna("").tolist()
    if "text" in workspace.name:
        # As text, R itself cannot save the negative numbers of bit64.
        del table["whole"]
    for name in table:
        assert_allclose(table[name], expected[name].astype(float), rtol=1e-14, err_msg=name)
    names = jm.read_patches(
        workspace, select="table", name="real_text", where="time!=2", columns="time"
    )
    assert names.index.tolist() == expected["real_text"].dropna().tolist()


def test_what_cannot_be_read_is_named_but_not_called_damaged():
    for select, message in (("vast", "past the limit"), ("factors", "factorisation")):
        with pytest.raises(jm.FileError, match=message) as caught:
            jm.read_patches(R / "kinds.rda", select=select)
        assert "damaged" not in str(caught.value)


def test_a_file_that_was_cut_short_is_called_damaged(workspace, saved):
    data = lzma.decompress(workspace.read_bytes())
    for share in (0.01, 0.3, 0.6, 0.99):
        with pytest.raises(jm.FileError, match="damaged"):
            jm.read_patches(saved(gzip.compress(data[: int(share * len(data))])), select="table")


def as_version_73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        for i, name in enumerate(PLACES["name"]):
            file[f"#refs#/{i}"] = np.array([[ord(x)] for x in name], "uint16")
            file[f"#refs#/{i}"].attrs["MATLAB_class"] = np.bytes_("char")
        file["name"] = np.array([[x.ref for x in file["#refs#"].values()]], h5py.ref_dtype)
        file.update(x=[PLACES["x"]], y=[PLACES["y"]], graph=np.arange(6, dtype="uint32")[:, None])
        file["graph"].attrs["MATLAB_object_decode"] = 3
    with open(path, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file")


STRUCTS = np.array(list(zip(*PLACES.values(), strict=True)), [(key, object) for key in PLACES])
SAVERS = {
    "rows.mat": lambda path: scipy.io.savemat(path, PLACES | {"count": 3, "title": "Reefs"}),
    "columns.mat": lambda path: scipy.io.savemat(path, PLACES, oned_as="column"),
    "cells.mat": lambda path: scipy.io.savemat(
        path, {key: np.array(values, object) for key, values in PLACES.items()}
    ),
    "struct.mat": lambda path: scipy.io.savemat(path, {"reefs": PLACES}),
    "structs.mat": lambda path: scipy.io.savemat(path, {"reefs": STRUCTS}),
    "73.mat": as_version_73,
    "a.npz": lambda path: np.savez(path, **PLACES),
}


@pytest.mark.parametrize("name", SAVERS)
def test_vectors_of_one_length_are_a_table(tmp_path, name):
    SAVERS[name](path := tmp_path / name)
    landscape = jm.read_landscape(path, scale=5)
    assert landscape.names == tuple(PLACES["name"])
    assert_allclose(landscape.matrix[0], [0, np.exp(-1), np.exp(-2.4)])
    assert_array_equal(jm.read_patches(path, select="y").to_numpy().ravel(), PLACES["y"])


def test_tables_of_vectors_lie_beside_other_objects(tmp_path):
    assert jm.read_patches(R / "kinds.rda", select="vectors")["y"]["c"] == 12
    scipy.io.savemat(
        path := tmp_path / "a.mat", PLACES | {"flow": np.eye(3), "t": [1, 2], "n": [5, 7]}
    )
    with pytest.raises(jm.FileError, match=r"'flow', 'columns', 'columns_2'\."):
        jm.read_patches(path)
    assert jm.read_series(path, select="columns_2")["n"].to_dict() == {1: 5, 2: 7}
