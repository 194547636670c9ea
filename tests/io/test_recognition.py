"""What a table holds is recognised rightly, or asked about with advice that leads there."""

import re

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from tests.io.advice import advice

pytestmark = pytest.mark.filterwarnings("error")

IDS = ("2", "5", "6", "11")
APART = np.array([[0, 31.5, 92, 150], [31.5, 0, 45, 70.5], [92, 45, 0, 26], [150, 70.5, 26, 0]])
NEAR = np.exp(-APART / 50) - np.eye(4)
PAIRS = [(IDS[i], IDS[j], APART[i, j]) for i in range(4) for j in range(i + 1, 4)]
BARE = "".join(f"{a}\t{b}\t{d}\n" for a, b, d in PAIRS)
CORNERED = "\n".join(
    " ".join(map(str, row))
    for row in [(0, *IDS), *((x, *row) for x, row in zip(IDS, APART))]  # noqa: B905
)


def refusal(read, *arguments, **options):
    with pytest.raises(jm.FileError) as caught:
        read(*arguments, **options)
    return str(caught.value)


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (CORNERED, {}),
        (CORNERED.replace("0 2 5 6 11", "0.0 2.0 5.0 6.0 11.0"), {}),
        (BARE, {}),
        (BARE, {"columns": (1, 2)}),
        (BARE, {"format": "edges"}),
        ("ID1,ID2,Dist,DistM\n" + "".join(f"{b},{a},{d},{9 * d}\n" for a, b, d in PAIRS), {}),
        ("ID1,ID2,Dist\n" + BARE.replace("\t", ","), {"columns": ("ID1", "ID2")}),
        ("patch_j\tpatch_i\tleast_cost\n" + BARE, {}),
        ("p\tq\tr\n" + BARE, {}),
        ("from\tto\tdistance\n2\t2\t0\n" + BARE, {}),
    ],
)
def test_ids_are_taken_neither_for_distances_nor_for_coordinates(saved, text, options):
    landscape = jm.read_landscape(saved(text), scale=50, **options)
    assert landscape.names == IDS
    assert_allclose(landscape.matrix, NEAR)


@pytest.mark.parametrize(
    "text",
    [
        "0 1 2 3\n1 0 1.5 -1\n2 1.5 0 -1\n3 -1 -1 0",
        ",a,b,c\na,0,1.5,Inf\nb,1.5,0,Inf\nc,Inf,Inf,0",
        "1 2 1.5\n1 3 -1\n2 3 -1",
    ],
)
def test_pairs_with_no_path_have_no_link(saved, text):
    expected = np.zeros((3, 3))
    expected[0, 1] = expected[1, 0] = np.exp(-0.75)
    assert_allclose(jm.read_landscape(saved(text), scale=2).matrix, expected)


def test_whole_numbers_that_are_places_or_distances_stay_so(saved):
    grid = "".join(f"{x} {y} 2.5\n" for x in range(3) for y in range(3))
    assert jm.read_landscape(saved(grid), scale=1, columns=(1, 2)).patches == 9
    assert jm.read_landscape(saved("id,e,n\n1,2,5\n2,3,1\n3,4,4\n4,1,1"), scale=1).patches == 4
    assert jm.read_landscape(saved("0,2,5,9\n2,0,3,7\n5,3,0,4\n9,7,4,0"), scale=1).patches == 4


def test_where_two_readings_remain_each_piece_of_advice_gives_one(saved):
    chain = saved("1 2 30\n2 3 40\n3 4 10\n4 5 20")
    links, places = advice(refusal(jm.read_landscape, chain, scale=10))
    assert_allclose(jm.read_landscape(chain, scale=10, **links).matrix[0, 1], np.exp(-3))
    assert jm.read_landscape(chain, scale=10, name=1, **places).patches == 4
    square = saved("0 1 2 3\n1 0 1.5 2.5\n2 1.5 0 1.5\n3 2.5 1.5 0")
    sizes = [
        jm.read_landscape(square, scale=1, **option).patches
        for option in advice(refusal(jm.read_landscape, square, scale=1))
    ]
    assert sizes == [3, 4]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("habitat,id1,id2,value\nreef,1,2,.5\nreef,2,1,3\nsand,1,2,9", {}, [[0, 3], [0.5, 0]]),
        ("from,to,year,w\na,b,2001,.5\nb,a,2001,3\na,b,2002,9", {}, [[0, 3], [0.5, 0]]),
        (",a,b\na,,3\nb,.5,NA", {"source": "column"}, [[0, 3], [0.5, 0]]),
        ("from,to,w\na,b,.5\nb,a,NA", {}, [[0, 0], [0.5, 0]]),
        ("patch,x,y\na,0,0\nb,NA,\nc,3,4", {"scale": 5}, np.exp(-1) * (1 - np.eye(2))),
        ("from,to,dist1,dist2\na,b,5,9", {"scale": 5}, np.exp(-1) * (1 - np.eye(2))),
        (CORNERED, {"scale": None}, NEAR),
    ],
)
def test_the_first_advice_leads_to_the_right_landscape(saved, text, options, expected):
    first = advice(refusal(jm.read_landscape, saved(text), **options))[0]
    options = options | first | ({"scale": 50} if first == {"format": "distances"} else {})
    assert_allclose(jm.read_landscape(saved(text), **options).matrix, expected)


@pytest.mark.parametrize("names", [("Upstream", "Middle", "Downstream"), ("North", "Mid", "East")])
@pytest.mark.parametrize("slip", range(3))
def test_a_slip_in_a_name_does_not_make_a_matrix_something_else(saved, names, slip):
    rows = [f"{name}{'x' * (i == slip)},1,2,3" for i, name in enumerate(names)]
    message = refusal(
        jm.read_landscape, saved("\n".join([",".join(["reef", *names]), *rows])), "row"
    )
    assert f"'{names[slip]}'" in message and f"'{names[slip]}x'" in message


def test_rows_that_nearly_meet_a_condition_are_not_lost_in_silence(saved):
    path = saved("habitat,id1,id2,value\nReef,1,2,.5\nreef.,2,1,3\nsand,1,2,9")
    with pytest.warns(UserWarning, match=r"also holds 'reef\.'"):
        jm.read_landscape(path, where="habitat=reef")
    assert jm.read_landscape(path, where="habitat=reef,reef.").matrix.tolist() == [[0, 3], [0.5, 0]]


def test_names_as_r_rewrites_them_are_joined(saved):
    landscape = jm.read_landscape(saved(",Mill.pond,X2.b\n2-b,1,0\nMill pond,0,3"), "row")
    assert landscape.names == ("2-b", "Mill pond")
    assert landscape.matrix.tolist() == [[0, 3], [1, 0]]


def test_a_weight_may_have_further_words_in_its_heading(saved):
    text = "receiving_site,source_site,transfer_probability\nB,A,0.02"
    assert jm.read_landscape(saved(text)).matrix.tolist() == [[0, 0], [0.02, 0]]
    with pytest.warns(UserWarning, match="weight 1"):
        jm.read_landscape(saved("from,to,flow_length\na,b,300"))


def test_doubts_about_values_and_units_give_warnings_whose_advice_ends_them(saved):
    with pytest.warns(UserWarning, match="look like distances") as caught:
        jm.read_landscape(saved(BARE))
    assert caught[0].filename == __file__
    weights = [jm.read_landscape(saved(BARE), **x).matrix[1, 0] for x in advice(caught[0].message)]
    assert_allclose(weights, [np.exp(-31.5 / 300), 31.5])
    chances = saved("1 2 .5\n1 3 .25\n1 4 .1\n2 3 .1")
    with pytest.warns(UserWarning, match="listed once") as caught:
        jm.read_landscape(chances)
    assert jm.read_landscape(chances, **advice(caught[0].message)[0]).matrix[0, 1] == 0.5
    units = saved("id,cost,xloc,yloc\n1,1,150,-20\n2,1,150,-21")
    with pytest.warns(UserWarning, match="dwarfs the map") as caught:
        jm.read_landscape(units, scale=50)
    landscape = jm.read_landscape(units, scale=50, **advice(caught[0].message)[0])
    assert_allclose(landscape.matrix[0, 1], np.exp(-111.195 / 50), rtol=1e-5)
    with pytest.warns(UserWarning, match="nearly 0"):
        jm.read_landscape(saved(BARE), scale=0.05)


def test_nodes_are_joined_by_their_ids_and_never_by_position(saved):
    links = saved(BARE, "links.txt")
    landscape = jm.read_landscape(links, scale=50)
    areas = jm.read_patches(saved("6 3.5\n2 1.5\n11 4.5\n5 2.5"), landscape)
    assert areas["2"].tolist() == [1.5, 2.5, 3.5, 4.5]
    for text in ("6 3.5\n2 1.5\n12 4.5\n5 2.5", "patch area\n6 3.5\n2 1.5\n12 4.5\n5 2.5"):
        assert re.search("'12'.*'11'", refusal(jm.read_patches, saved(text), landscape))
    unknown = saved("pu area\n6 3.5\n2 1.5\n12 4.5\n5 2.5")
    assert advice(refusal(jm.read_patches, unknown, landscape)) == [{"name": "pu"}]
    chain = jm.Landscape.chain(4)
    assert jm.read_patches(saved("2 .2\n1 .1\n4 .4\n3 .3"), chain)["2"].is_monotonic_increasing
    assert re.search("'5'.*'4'", refusal(jm.read_patches, saved("id,K\n2,2\n1,1\n5,5\n3,3"), chain))

    nodes = saved("2 1.5\n5 2.5\n6 3.5\n11 4.5\n1 9.5", "nodes.txt")
    (option,) = advice(refusal(jm.read_patches, nodes, landscape))
    whole = jm.read_landscape(links, scale=50, **option)
    assert_allclose(whole.matrix, np.pad(NEAR, (0, 1)))
    assert jm.read_patches(nodes, whole)["2"]["1"] == 9.5
    assert "'11'" in refusal(jm.read_landscape, links, scale=50, patches=IDS[:3])


@pytest.mark.parametrize("header", ["patch,x,y,K\n", "K0,x,y,K\n"])
def test_patches_that_were_left_out_are_left_out_of_their_parameters(saved, header):
    path = saved(header + "1,0,0,10\n2,NA,NA,NA\n3,1,1,30\n4,9,9,40")
    landscape = jm.read_landscape(path, scale=1, missing="drop", where="x<5")
    assert jm.read_patches(path, landscape, columns=["K"])["K"].tolist() == [10, 30]


def test_the_summary_says_how_the_file_was_read_and_is_no_part_of_the_pytree(saved):
    first = jm.read_landscape(saved(BARE, "a.txt"), scale=50)
    assert re.search(r"a\.txt as two-way links.*distances in column '3'.*scale 50", repr(first))
    second = jm.read_landscape(saved(CORNERED), scale=20)
    assert jax.tree.structure(first) == jax.tree.structure(second)


@pytest.mark.parametrize("heading", ["area (ha)", "Area [m2]", "area_km2", "area, ha", "area.ha."])
def test_a_heading_matches_without_its_unit(saved, heading):
    table = jm.read_patches(saved(f"patch;{heading};t_h\na;2;1\nb;3;1"), columns=["area"])
    assert table["area"].tolist() == [2, 3]
    assert "no column 't'" in refusal(jm.read_patches, saved("patch,t_h\na,1"), columns=["t"])
