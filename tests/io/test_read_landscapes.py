import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxmeta as jm
from jaxmeta.io.errors import FileError

FLOW = np.array([[0, 0.5, 4], [2, 0, 3], [0.25, 1, 7]])


@pytest.fixture
def read(tmp_path):
    def read(text, *arguments, **options):
        (tmp_path / "land.csv").write_text(text, "utf-8")
        return jm.read_landscape(tmp_path / "land.csv", *arguments, **options)

    return read


def by_name(landscape, names):
    """The weights with rows as sources, in the order of these names."""
    order = [landscape.names.index(name) for name in names]
    return np.asarray(landscape.matrix).T[np.ix_(order, order)]


@pytest.mark.parametrize(
    ("text", "names"),
    [
        (",a,b,c\na,0,.5,4\nb,2,0,3\nc,.25,1,7", "abc"),
        ("from/to,A,B,C\na,0,.5,4\nb,2,0,3\nc,.25,1,7", "abc"),
        (",x,y,t\nx,0,.5,4\ny,2,0,3\nt,.25,1,7", "xyt"),
        ("id,3,1,2\n1,4,0,.5\n2,3,2,0\n3,7,.25,1", "123"),
        ("c,b,a,\n4,.5,0,a\n3,0,2,b\n7,1,.25,c", "abc"),
        (",a,b,c,note\na,0,.5,4,wet\nb,2,0,3,\nc,.25,1,7,dry", "abc"),
        ('"b" "a" "c"\n"a" .5 0 4\n"b" 0 2 3\n"c" 1 .25 7', "abc"),
        ("a,b,c\n0,.5,4\n2,0,3\n.25,1,7", "abc"),
        ('"","X2","X1","X3"\n"1",.5,0,4\n"2",0,2,3\n"3",1,.25,7', "123"),
        ("0,1,2\n0,.5,4\n2,0,3\n.25,1,7", "012"),
        (",,1,2,3\n,,7,5,9\n1,7,0,.5,4\n2,5,2,0,3\n3,9,.25,1,7", "759"),
        (",,5,7,9\n,,1,1,2\n7,1,.5,0,4\n5,1,0,2,3\n9,2,1,.25,7", "759"),
        (",,1,2,3\nid,site,a,b,c\n1,a,0,.5,4\n2,b,2,0,3\n3,c,.25,1,7", "abc"),
        (",,N,N,S\n,,a,b,c\nN,a,0,.5,4\nN,b,2,0,3\nS,c,.25,1,7", "abc"),
        (",1,2,3\n,7,5,9\n7,0,.5,4\n5,2,0,3\n9,.25,1,7", "759"),
        (",,7,5,9\n1,7,0,.5,4\n2,5,2,0,3\n3,9,.25,1,7", "759"),
        (",,,1,2,3\n,,,4,4,4\n,,,7,5,9\n1,4,7,0,.5,4\n2,4,5,2,0,3\n3,4,9,.25,1,7", "759"),
        (",1,2,3\n1,0,.5,4\n2,2,0,3\n3,.25,1,7\nSum,2.25,1.5,14", "123"),
        (",a,b,c,Total\na,0,.5,4,4.5\nb,2,0,3,5\nc,.25,1,7,8.25\nTotal,2.25,1.5,14,17.75", "abc"),
        ("a,0,.5,4\nb,2,0,3\nc,.25,1,7", "abc"),
        ("0 .5 4\n2 0 3\n.25 1 7", "012"),
    ],
)
def test_a_matrix_is_joined_by_whatever_names_it_has(read, text, names):
    np.testing.assert_array_equal(by_name(read(text, "row"), names), FLOW)
    np.testing.assert_array_equal(by_name(read(text, "column"), names), FLOW.T)


def test_only_a_symmetric_matrix_needs_no_direction(read):
    np.testing.assert_array_equal(read("0,2\n2,0").matrix, [[0, 2], [2, 0]])
    with pytest.raises(FileError, match=r'source="row" \(--source row\)'):
        read("0,2e-20\n1e-20,0")
    with pytest.raises(FileError, match="not symmetric"):
        read("0,2\n1,0", "row", directed=False)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",a,b,d\na,0,1,1\nb,1,0,1\nc,1,1,0", "header: 'd'.*rows: 'c'"),
        (",1,2,4\n1,0,1,1\n2,1,0,1\n3,1,1,0", "header: '4'.*rows: '3'"),
        (",a,b\na,0,1\nb,1,0\nc,1,1", "rows: 'c'"),
        (",a,b,c\na,0,1,1\nb,1,0,1\nb,1,1,0", r"repeated: 'b' \(lines 3, 4\)"),
        (",a,b\na,0,\nb,NA,0", "missing: '' .line 2, column 'b'., 'NA' .line 3, column 'a'"),
        (",a,b\na,0,-1\nb,-2,0", "negative: '-1' .line 2.*'-2' .line 3"),
        (",1,2,3\n1,0,1,1\n2,1,0,1", "header: '3'"),
        ("0,1,1,1\n1,0,1,1\n1,1,0,1", "3 rows of 4 values"),
        (",,1,2\n,,7,5\n3,8,0,.5\n4,6,2,0", "2 rows and 2 columns of labels"),
        ("0,1,2\n1,0,5\n2,7,0", "--header"),
        ("1,2,.5\n2,3,.5\n3,1,.5", "--format edges"),
        ("from,to\na,b\nb,c\na,b", r"repeated: 'a -> b' \(lines 2, 4\)"),
        ("from,to,w\na,b,-1", "negative: '-1' .line 2"),
        ("from,to\na,\nb,c", "names are missing.*line 2"),
        ("row,col,value\n1,2,.5\n2,1,3\n1,1,2", "--columns"),
        ("to,site\na,b\nb,c", "--columns"),
        ("from,to,flow,weight\na,b,1,2", "--weight"),
        ("x,y\n0,0\n1,1", "--scale"),
    ],
)
def test_faults_list_the_offenders(read, text, message):
    with pytest.raises(FileError, match=message):
        read(text, "row")


def test_an_edge_list_takes_its_direction_from_its_columns(read):
    for source in (None, "row", "column"):
        assert read("target,source,w\nb,a,2", source).matrix.tolist() == [[0, 0], [2, 0]]
    both = read("p,q,n\na,b,2", columns=("Q", "P"), weight="n", directed=False)
    assert both.matrix.tolist() == [[0, 2], [2, 0]]
    assert read("p,q\na,b\nb,c", columns=("q", "p")).matrix[0, 1] == 1


def test_numbered_patches_keep_their_numbers_as_names(read):
    landscape = read("10 2 .5\n2.0 1 3\n1 10 4\n2 10 1")
    assert landscape.names == ("1", "2", "10")
    assert landscape.matrix.tolist() == [[0, 3, 0], [0, 0, 0.5], [4, 1, 0]]
    assert read("from,to\n007,NA\n1E5,007").names == ("1E5", "007", "NA")


def test_what_may_be_a_slip_in_an_edge_list_gives_a_warning(read):
    with pytest.warns(UserWarning, match='weight="larvae"'):
        assert read("from,to,larvae\na,b,5").matrix[1, 0] == 1
    with pytest.warns(UserWarning, match="'LAKE' and 'Lake'"):
        assert read("from,to\nLake,b\nb,LAKE").patches == 3


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("site,x,y\na,0,0\nb,3,4\nc,0,12", "abc"),
        ("Northing,area,Easting,ID\n0,9,0,7\n4,9,3,8\n12,9,0,9", "789"),
        ("a 0 0\nb 3 4\nc 0 12", "abc"),
        ("0,0\n3,4\n0,12", "012"),
        (",a,b,c\na,0,5,12\nb,5,0,8.5\nc,12,8.5,0", "abc"),
    ],
)
def test_coordinates_and_distances_go_through_the_kernel(read, text, names):
    np.testing.assert_allclose(
        by_name(read(text, scale=5), names)[0], [0, np.exp(-1), np.exp(-2.4)]
    )
    assert by_name(read(text, scale=5, cutoff=10), names)[0, 2] == 0


def test_longitude_and_latitude_are_recognised_in_either_order(read):
    text = "lat,lon\n60,0\n60,0.01"
    for options in ({}, {"columns": ("lat", "lon")}):
        weight = read(text, scale=1, **options).matrix[0, 1]
        np.testing.assert_allclose(-np.log(weight), 1.112 / 2, rtol=2e-3)
    with pytest.raises(FileError, match=r"'145' .line 2.*"):
        read("lon,lat\n-18,145\n-19,146", scale=1)


def test_distances_and_weights_are_not_taken_for_each_other(read):
    places = np.array([0, 2, 5, 9, 20])
    text = "\n".join(",".join(map(str, abs(places - x))) for x in places)
    with pytest.raises(FileError, match="--format distances"):
        read(text)
    assert read(text, format="matrix").matrix[0, 4] == 20
    with pytest.raises(FileError, match="distance to itself"):
        read("1,2\n2,1", scale=1)
    with pytest.raises(FileError, match="takes no scale"):
        read("from,to\na,b", scale=1)


@pytest.mark.parametrize("names", [list("abcdef"), ["007", "1", "2", "3", "10", "0"]])
def test_shuffling_rows_or_columns_changes_nothing(read, names):
    random = np.random.default_rng(0)
    flow, places = random.random((6, 6)), random.random((6, 2))
    matrix = pd.DataFrame(flow, names, names)
    links = matrix.stack().rename_axis(["from", "to"]).reset_index(name="weight")
    sites = pd.DataFrame({"patch": names, "x": places[:, 0], "y": places[:, 1]})
    near = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1)) - np.eye(6)
    for _ in range(4):
        for table, expected in ((matrix, flow), (links, flow), (sites, near)):
            mixed = table.sample(frac=1, random_state=random)
            mixed = mixed.sample(frac=1, axis=1, random_state=random)
            options = {"scale": 1} if table is sites else {"source": "row"}
            saved = read(mixed.to_csv(index=table is matrix), **options)
            for landscape in (saved, jm.read_landscape(mixed, **options)):
                np.testing.assert_allclose(by_name(landscape, names), expected, rtol=1e-12)


def test_other_libraries_objects():
    graph = nx.from_numpy_array(FLOW, create_using=nx.DiGraph)
    frame = pd.DataFrame(FLOW)
    shuffled = (frame.iloc[[2, 0, 1]], frame.iloc[:, [2, 0, 1]])
    for thing in (FLOW, frame, *shuffled, scipy.sparse.coo_matrix(FLOW), graph):
        np.testing.assert_array_equal(by_name(jm.read_landscape(thing, "row"), "012"), FLOW)
    with pytest.raises(FileError, match="never guessed"):
        jm.read_landscape(scipy.sparse.csr_array(FLOW))
    with pytest.raises(TypeError, match="got dict"):
        jm.read_landscape({})


@pytest.mark.parametrize(
    "text",
    [
        "From,To,Distance (m)\na,b,400\na,c,650\nc,b,900\n",
        ",a,b,c\na,-,,\nb,400,-,\nc,650,900,-\n",
        ",a,b,c\na,0,400,650\nb,400,0,900\nc,650,900,0\n",
    ],
    ids=["list", "triangle", "matrix"],
)
def test_a_few_distances_go_through_the_kernel_in_any_form(read, text):
    distances = np.array([[np.inf, 400, 650], [400, np.inf, 900], [650, 900, np.inf]])
    np.testing.assert_allclose(read(text, scale=500).matrix, np.exp(-distances / 500))


def test_distances_without_a_scale_or_in_the_wrong_unit_are_pointed_out(read):
    with pytest.raises(FileError, match="look like distances"):
        read(",a,b,c\na,0,400,650\nb,400,0,900\nc,650,900,0\n")
    with pytest.warns(UserWarning, match="give its scale"):
        read("From,To,Distance (m)\na,b,400\nb,c,650\n")
    with pytest.warns(UserWarning, match="is in km"):
        read("name,lat,lon\na,50.001,4.002\nb,50.005,4.004\n", scale=500)
