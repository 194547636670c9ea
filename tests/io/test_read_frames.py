"""Tables of patches, and time series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.io.errors import FileError

RIVER = jm.Landscape.from_edges([("spring", "007"), ("007", "mouth")])


@pytest.mark.parametrize(
    "text",
    [
        "patch,K0\nmouth,30\nspring,10\n007,20",
        "K0;Name\n20,0;007\n30;Mouth\n10;spring",
        ",K0\nmouth,30\nspring,10\n007,20",
        "id,place,habitat,K0\n1,mouth,wet,30\n2,spring,wet,10\n3,007,dry,20",
        "K0 E\nmouth 30 1\nspring 10 1\n007 20 1",
        "K0\n10\n20\n30",
        "K0,E\n10,1\n20,1\n30,2",
    ],
)
def test_patches_come_in_the_landscapes_order(saved, text):
    table = jm.read_patches(saved(text), RIVER)
    assert list(table["K0"].items()) == [("spring", 10), ("007", 20), ("mouth", 30)]


@pytest.mark.parametrize("text", ["Area (ha)\n1.5\n2", "Ponds, by size\nArea (ha)\n1.5\n2"])
def test_the_heading_of_a_single_column_is_not_split(saved, text):
    assert jm.read_patches(saved(text))["Area (ha)"].tolist() == [1.5, 2]


@pytest.mark.parametrize("mark", ",;\t|")
def test_spaces_within_cells_separate_nothing(saved, mark):
    rows = [f"{day} Jan 2020 10:00 AM{mark}{day}" for day in range(1, 29)]
    assert jm.read_series(saved("\n".join([f"date{mark}n", *rows])))["n"].sum() == 406


def test_patches_reach_a_model(saved):
    table = jm.read_patches(saved("PATCH,k0\nmouth,30\nspring,10\n007,20"), columns=["K0"])
    assert list(table.index) == ["mouth", "spring", "007"]
    assert jm.models.PredatorPrey(RIVER).replace(K0=table["K0"]).K0.tolist() == [10, 20, 30]


@pytest.mark.parametrize("text", ["id,K0\n3,30\n1,10\n2,20", "id,K0\na,10\nc,20\nb,30"])
def test_a_landscape_without_names_takes_patches_by_number_or_position(saved, text):
    chain = jm.Landscape.chain(3)
    table = jm.read_patches(saved(text), chain)
    assert jm.models.PredatorPrey(chain).replace(K0=table["K0"]).K0.tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("patch,K0\nmouth,3\nspring,1\n7,2", "file: '7'.*landscape: '007'"),
        ("patch,K0\nmouth,3\nspring,1\nmouth,2", r"'mouth' \(lines 2, 4\)"),
        ("patch,K0\nmouth,3\nspring,\n007,2", "missing.*line 3, column 'K0'"),
        ("patch,K0\nmouth,3\nspring,l0\n007,2", "'l0' .line 3"),
        ("patch,K0\nmouth,3 kg\nspring,1 g\n007,2 kg", "'3 kg' .line 2"),
        ("patch,K0,K0\nmouth,3,3\nspring,1,1\n007,2,2", "column names are repeated"),
        ("K0\n1,5\n2,5\n3,5", "line 2.*cells or decimals"),
        ("K0\n1\n2", "2 rows.*3 patches"),
    ],
)
def test_faults_in_patches(saved, text, message):
    with pytest.raises(FileError, match=message):
        jm.read_patches(saved(text), RIVER)


def test_numbers_under_an_unknown_heading_may_be_names(saved):
    path = saved("pu,K0\n2,20\n1,10")
    landscape = jm.Landscape.from_edges([("1", "2")])
    with pytest.raises(FileError, match="--name pu"):
        jm.read_patches(path, landscape)
    assert jm.read_patches(path, landscape, name="pu")["K0"].tolist() == [10, 20]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("time,hare,lynx\n0,30,4\n0.5,NA,6\n2,70,", {}),
        ("LYNX;HARE;Year\n;70;2\n4;30;0\n6;-;0,5", {}),
        ("# t hare lynx\n0 30 4\n0.5 nan 6\n2 70 nan", {}),
        ("hare (n),lynx (n),age\n30,4,0\n,6,0.5\n70,,2", {"time": "age"}),
    ],
)
def test_a_series_keeps_its_gaps(saved, text, options):
    series = jm.read_series(saved(text), columns=["hare", "lynx"], **options)
    assert series.index.tolist() == [0, 0.5, 2]
    np.testing.assert_array_equal(series, [[30, 4], [np.nan, 6], [70, np.nan]])


def test_a_series_without_a_header_keeps_its_first_row(saved):
    series = jm.read_series(saved("0\t\t\n1\t2\t3\n2\t4\t5"))
    assert list(series) == ["2", "3"]
    np.testing.assert_array_equal(series, [[np.nan, np.nan], [2, 3], [4, 5]])


@pytest.mark.parametrize(
    "dates",
    [("2024-01-02", "2024-01-31"), ("2/1/2024", "31/1/2024"), ("1/2/2024", "1/31/2024")],
)
def test_dates(saved, dates):
    series = jm.read_series(saved("date,n\n{},1\n{},2".format(*dates)))
    assert series.index.tolist() == [pd.Timestamp(2024, 1, 2), pd.Timestamp(2024, 1, 31)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,n\n1/2/2024,1\n1/3/2024,2", "line 2.*day or the month"),
        ("year,month,n\n2020,1,5\n2020,2,6", "--time"),
        ("a,b\n5,0\n3,1\n4,2", "--time"),
        ("t,n\n0,1\n,2\n2,3", "missing.*line 3"),
        ("t,n\n0,1\n1,#DIV/0!\n2,3", "not finite numbers.*line 3"),
    ],
)
def test_faults_in_a_series(saved, text, message):
    with pytest.raises(FileError, match=message):
        jm.read_series(saved(text))


@pytest.mark.parametrize("collection", [tuple, np.array, pd.Index])
def test_columns_may_be_any_collection(collection):
    table = pd.DataFrame({"name": ["a", "b"], "t": [1, 2], "u": [0, 3], "v": [0, 4]})
    columns = collection(["u", "v"])
    for read in (jm.read_patches, jm.read_series):
        assert read(table, columns=columns).to_dict("list") == {"u": [0, 3], "v": [0, 4]}
    assert_allclose(jm.read_landscape(table, scale=5, columns=columns).matrix[0, 1], np.exp(-1))
