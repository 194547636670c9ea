"""Every option that a reader can suggest, followed to the right answer."""

import ast
import io
import sys
import warnings
import zipfile
from pathlib import Path

import geopandas
import networkx
import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse
import shapely
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.io import errors, places
from tests.io.advice import advice

L, P, S, A, W = jm.read_landscape, jm.read_patches, jm.read_series, jm.read_stages, jm.read_web
R = Path(__file__).with_name("saved_by_r")
GRID = "ncols 3\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
DEGREE = 111.195


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def two_sheets(stream):
    book = openpyxl.Workbook()
    for sheet, weight in ((book.active, 2), (book.create_sheet("new"), 3)):
        sheet.append(["from", "to", "weight"])
        sheet.append(["a", "b", weight])
    book.save(stream)


def nested(stream):
    with zipfile.ZipFile(stream, "w") as archive:
        matrices = {"summer": 2 * np.eye(2), "winter": np.eye(2)}
        archive.writestr("data/a.mat", written(lambda x: scipy.io.savemat(x, matrices)))
        archive.writestr("notes.txt", "None.")


def points(crs, *places):
    geometry = [place and shapely.Point(place) for place in places]
    return geopandas.GeoDataFrame({"K": range(len(places))}, geometry=geometry, crs=crs)


def summary(result):
    """A number that tells the readings apart: the sum of the weights, values or births."""
    if isinstance(result, dict):
        return result.get("F", result.get("feeding")).iloc[0].sum()
    if isinstance(result, pd.DataFrame) and isinstance(result.index, pd.DatetimeIndex):
        return int(result.index[0].strftime("%Y%m%d"))
    return result.iloc[0, 0] if isinstance(result, pd.DataFrame) else result.matrix[-1].sum()


def near(*distances):
    """The links into the last patch, at so many times the scale."""
    return np.exp(-np.array(distances)).sum()


# The reader, the file, its options, and then the answer that each option on offer leads to. Where
# the option is an example, or needs another, a pair gives what the user fills in. None marks an
# option that is offered for another kind of file.
CASES = [
    (L, "from;to;w\na;b;1,250", {}, [1.25, 1250]),
    (L, "a b 0,5\nb c 1,5", {}, [None, 1.5]),
    (P, "K\n1,5\n2,5", {}, [None, 1.5]),
    (L, "A, dry\tB_1\t1,88e-02", {"format": "edges"}, [None, None, 0.0188, None]),
    (L, "from,to\na,Пляж".encode("cp1251"), {}, [1]),
    (L, "from,to\na,Пляж".encode("cp1251"), {"encoding": "utf-8"}, [1]),
    (L, "from,to\na,b", {"encoding": "russian"}, [1]),
    (L, written(two_sheets), {}, [2]),
    (L, written(nested), {}, [2]),
    (L, "0 1 2 3\n1 0 1.5 2.5\n2 1.5 0 1.5\n3 2.5 1.5 0", {"scale": 1},
     [near(2.5, 1.5), near(3, 2.5, 1.5)]),
    (L, ",,1,2\n,,7,5\n3,8,0,1\n4,6,2,0", {"source": "column", "missing": "drop"}, [12]),
    (L, ",a,b\na,0,2\nb,3,0", {}, [2, 3]),
    (L, ",a,b\na,0,NA\nb,3,0", {"source": "column"}, [3]),
    (L, scipy.sparse.csr_array([[0, np.nan], [3, 0]]), {"source": "column"}, [3]),
    (L, "7,9\n0,2\n2,0", {"format": "matrix"}, [2, None, None]),
    (L, "1,2,5\n2,3,7", {"format": "matrix"}, [7, None]),
    (L, "0,0\n3,4\n3,4\n0,4", {"format": "distances", "scale": 1}, [None, near(4, 3, 3)]),
    (L, "1,1\n4,5", {"scale": 1, "format": "distances"}, [near(5)]),
    (L, ",a,b,c\na,0,40,65\nb,40,0,90\nc,65,90,0", {}, [({"scale": 50}, near(1.3, 1.8)), 155]),
    (L, "1,2,.5\n2,3,.25\n3,1,.5", {"source": "column"}, [4.5, 0.25]),
    (L, "row,col,value\n1,2,.5\n2,1,3", {}, [({"columns": ("row", "col")}, 0.5)]),
    (L, "from,to,flow,weight\na,b,1,2", {}, [2]),
    (L, "from,to,larvae\na,b,5", {}, [5]),
    (L, "from,to,distance\na,b,600", {}, [near(2)]),
    (L, "1 2 300\n1 3 600\n2 3 450", {"format": "edges"}, [near(2, 1.5), 1050]),
    (L, "2 1 .5\n3 1 .25\n4 1 .1\n3 2 .1", {}, [0.1]),
    (L, "from,to,w,sp,t\na,b,2,u,x\na,b,3,u,y\na,b,4,v,x", {"where": "sp=u"}, [2]),
    (L, "x,y\n0,0\n0,600", {}, [near(2)]),
    (L, "x,y\n0,0\nNA,\n0,6", {"scale": 3}, [near(2)]),
    (L, "lon,lat\n0,0\n0,600", {"scale": 300}, [near(2)]),
    (L, "x,y\n0,0\n0,1", {"scale": DEGREE}, [near(1)]),
    (L, "x,area,z\n0,1,0\n0,2,6", {"scale": 3, "format": "coordinates"},
     [({"columns": ("x", "z")}, near(2))]),
    (L, "from,to\n1,2", {"patches": pd.DataFrame({"K": [5.5, 6], "n": [7, 8]})}, [None]),
    (L, points(4326, (0, 0), (0, 600)), {"scale": 300}, [near(2)]),
    (L, points(32633, (5e6, 0), (5e6, 600)), {"scale": 300}, [near(2)]),
    (L, points(None, (0, 0), None, (0, 6)), {"scale": 3}, [near(2)]),
    (P, points(4326, (0, 0), (0, 600)), {"columns": ["K"]}, [0]),
    (L, GRID + "0 0 0", {}, [1]),
    (L, GRID + "0 1 1", {"where": "depth>0"}, [1]),
    (L, GRID + "1 255 1", {}, [0]),
    (P, "pu,K\n2,20\n1,10", {"landscape": jm.Landscape.from_edges([("1", "2")])}, [10]),
    (S, "date,n\n1/2/2024 8:30,1\n1/3/2024 9:00,2", {}, [20240201, 20240102]),
    (S, "date,n\n2021-161,1\n2021-165,2", {}, [20210610]),
    (S, "date,n\n44357,1\n44361,2", {}, [20210610]),
    (S, "year,month,n\n2020,1,5\n2020,2,6", {"columns": ["n"]}, [({"time": "month"}, 5), None]),
    (S, "tank,w1,w2\n9,5,6\n3,8,9", {}, [None, 5]),
    (S, "tank,w1,w2\na,5,6\nb,8,9", {"name": "tank"}, [5]),
    (S, ",1,2\n2001,5,6\n2002,8,9", {}, [5, 5]),
    (S, "plot,1,2\n2001,5,6\n2002,8,9", {"header": True}, [5, 5]),
    (A, ",a,b,c\na,0,0,9\nb,.1,0,.6\nc,0,.3,.6", {}, [9]),
    (A, ",a,b\na,0,.5\nb,1.5,.8", {}, [0.5, 1.5]),
    (A, ",a,b\na,0,1.5\nb,.5,.8", {"source": "row"}, [0.5, 1.5]),
    (A, ",a,b\na,.2,1.5\nb,.5,.8", {}, [1.7]),
    (A, "0,.9\n0,.8", {"F": [[0, 0], [2, 0]]}, [2]),
    (A, (R / "compadre.rda").read_bytes(), {}, [1.5]),
    (A, (R / "compadre.rda").read_bytes(), {"select": 2}, [1.5]),
    (W, ",a,b\na,0,2\nb,0,0", {}, [2, 0]),
    (W, "from,to\na,b\nb,c", {}, [({"columns": ("from", "to")}, 1)]),
    (W, "prey,predator,length\na,b,5", {}, [5]),
]  # fmt: skip


def attempt(read, path, options):
    """The result, or else the error or first warning."""
    with warnings.catch_warnings(action="error", category=UserWarning):
        try:
            return read(path, **options)
        except (jm.FileError, UserWarning) as problem:
            return problem


def follow(read, path, options, answers):
    """Follow each option on offer, and then any that a further message offers first."""
    message = attempt(read, path, options)
    assert isinstance(message, Exception)
    for offered, answer in zip(advice(message), answers, strict=True):
        if answer is not None:
            filled, answer = answer if isinstance(answer, tuple) else ({}, answer)
            result = attempt(read, path, chosen := options | offered | filled)
            if isinstance(result, Exception):
                assert str(result) != str(message)
                result = attempt(read, path, chosen | advice(result)[0])
            assert not isinstance(result, Exception), result
            assert_allclose(summary(result), answer, rtol=1e-5, err_msg=str(message))
    return str(message)


@pytest.mark.parametrize(("read", "content", "options", "answers"), CASES, ids=range(len(CASES)))
def test_a_remedy_leads_to_the_answer(saved, read, content, options, answers):
    follow(read, saved(content) if isinstance(content, str | bytes) else content, options, answers)


def test_the_remedy_for_patches_with_no_link(saved):
    links, nodes = saved("from,to\na,b"), saved("patch,K\na,1\nb,2\nc,3", "nodes.csv")
    (offered,) = advice(attempt(P, nodes, {"landscape": L(links)}))
    assert P(nodes, L(links, **offered))["K"].tolist() == [1, 2, 3]


def test_no_suggestion_in_the_source_goes_untried(saved):
    """Each call of `option` must put its text into a message that one of the cases follows."""
    made, tried = [], set()

    def note(frame, event, text):
        if event == "return" and frame.f_code is errors.option.__code__:
            made.append((Path(frame.f_back.f_code.co_filename), frame.f_back.f_lineno, text))

    cases = [*CASES, (P, "patch,K\na,1\nb,2\nc,3", {"landscape": L(saved("from,to\na,b"))}, [])]
    for read, content, options, _ in cases:
        made.clear()
        path = saved(content) if isinstance(content, str | bytes) else content
        sys.setprofile(note)
        try:
            message = str(attempt(read, path, options))
        finally:
            sys.setprofile(None)
        tried |= {(file, line) for file, line, text in made if text in message}
    untried = [
        ast.unparse(node)
        for file in Path(errors.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "option"
        if (file, node.lineno) not in tried
    ]
    # One is made on import, and another only describes how a table was read.
    assert "missing=" in places.DROP
    assert sorted(untried) == ["option('format', reading)", "option('missing', 'drop')"]


def test_the_options_for_a_table_of_patches_go_to_read_patches(saved):
    links, nodes = saved("from,to\na,b"), saved("name;x;y\na;1,250;0\nb;0;0\nc;2;2", "nodes.csv")
    message = attempt(L, links, {"patches": nodes})
    assert "Give that to read_patches" in str(message)
    assert L(links, patches=P(nodes, **advice(message)[0])).names == ("a", "b", "c")


def test_the_libraries_that_messages_name_give_what_can_be_read(tmp_path):
    flow = np.array([[0, 2.0], [3, 0]])
    scipy.io.mmwrite(tmp_path / "a.mtx", scipy.sparse.coo_array(flow))
    graph = networkx.from_numpy_array(flow, create_using=networkx.DiGraph)
    networkx.write_graphml(graph, tmp_path / "a.graphml")
    for name, load, call in [
        ("a.mtx", scipy.io.mmread, "scipy.io.mmread"),
        ("a.graphml", networkx.read_graphml, "networkx.read_graphml"),
    ]:
        assert f"{call}(path)" in str(attempt(L, tmp_path / name, {}))
        assert_allclose(L(load(tmp_path / name), "row").matrix, flow.T)


@pytest.mark.parametrize(
    ("text", "words", "old", "new"),
    [
        ("from,to,w\na,b,2\nb,a,1\nTotal,,9", "Delete this row", "\nTotal,,9", ""),
        ("from,to,w\na,b,2\nb,a,1\nBy boat", "Start a note with '# '", "By", "# By"),
        ("from,to,w\na,b,2\nb,c, d,1\nb,a,1", "quote a cell", "c, d", '"A, d"'),
        ("from,to,w\na,b,2\n#c,a,1\nb,a,1", "Put a space after the #", "#", "# "),
        ("from;to;w\na;b;2,0\nb;a;1.5", "Use one throughout", ".", ","),
        (
            GRID.replace("3\nnrows 1", "2\nnrows 3") + "0 1 0\n1 1 1",
            "Swap",
            "2\nnrows 3",
            "3\nnrows 2",
        ),
    ],
)
def test_the_edits_that_messages_ask_for_make_a_file_readable(saved, text, words, old, new):
    assert words in str(attempt(L, saved(text), {}))
    assert summary(L(saved(text.replace(old, new)))) == (1 if "ncols" in text else 2)
