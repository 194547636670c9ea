"""Life cycles, food webs and censuses, as they are published."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.inference.observations import gather
from jaxmeta.models import FoodWeb, StageStructured
from tests.io.advice import advice

pytestmark = pytest.mark.filterwarnings("error")

R = Path(__file__).with_name("saved_by_r")
ALONE = jm.Landscape.from_matrix([[1]], "row")


@pytest.mark.parametrize(
    ("text", "options", "names"),
    [
        (",young,adult\nyoung,0,1.5\nadult,.5,.8", {}, ("young", "adult")),
        ("stage;adult;young\nyoung;1,5;0\nadult;0,8;0,5", {}, ("young", "adult")),
        (",young,adult\nyoung,0,.5\nadult,1.5,.8", {"source": "row"}, ("young", "adult")),
        ("young,adult\n0,1.5\n.5,.8", {"newborn": "Young"}, ("young", "adult")),
        (",A1,A2\nyoung,0,1.5\nadult,.5,.8", {}, ("young", "adult")),
        ('"","V1","V2"\n"1",0,1.5\n"2",.5,.8', {}, None),
        ("class author,u1,u2,f1,f2\nyoung,0,0,0,1.5\nadult,.5,.8,0,0", {}, ("young", "adult")),
        ("0 1.5\n.5 .8", {"newborn": 1}, None),
        ("classAuthor,U1,U2,F1,F2\nyoung,0,0,0,1.5\nadult,.5,.8,0,0", {}, ("young", "adult")),
    ],
)
def test_one_life_cycle_in_every_form(saved, text, options, names):
    model = StageStructured(ALONE, **jm.read_stages(saved(text), **options))
    assert model.stages == names
    assert model.S.tolist() == [[0, 0], [0.5, 0.8]] and model.F.tolist() == [[0, 1.5], [0, 0]]


def test_parts_in_files_of_their_own_are_joined_by_name(saved):
    U = saved(",a,b\na,.1,0\nb,.5,.8", "U")
    rates = jm.read_stages(U, saved(",b,a\nb,0,0\na,1.5,0", "F"), saved("C1,C2\n0,0\n0,.05", "C"))
    assert_allclose(rates["S"], [[0.1, 0], [0.5, 0.85]])
    assert rates["F"].loc["a", "b"] == 1.5
    with pytest.raises(jm.FileError, match=r"'a', 'c'.*'a', 'b'"):
        jm.read_stages(U, saved(",a,c\na,0,1\nc,0,0"))


@pytest.mark.parametrize(("file", "select"), [("compadre.rda", 1), ("compadre_classes.rds", None)])
def test_compadre(file, select):
    rates = jm.read_stages(R / file, select=select)
    assert_allclose(rates["S"], [[0.1, 0], [0.5, 0.85]])
    assert rates["F"].loc["seedling", "adult"] == 1.5


def test_the_advice_on_newborn_stages_always_ends_the_refusal():
    random, advised = np.random.default_rng(0), 0
    for size in random.integers(3, 8, 60):
        survival = np.tril(random.random((size, size)))
        births = random.random((size, size)) * 10.0 ** random.integers(-2, 2, (size, 1))
        A = 0.99 * survival / survival.sum(axis=0) + np.triu(births, 1)
        try:
            rates = jm.read_stages(A, newborn=1)
        except jm.FileError as error:
            rates, advised = jm.read_stages(A, **advice(error)[0]), advised + 1
        assert_allclose(rates["S"] + rates["F"], A)
        assert rates["S"].sum().max() <= 1.02
    assert advised > 30


def test_doubts_about_what_is_reproduction(saved):
    with pytest.raises(jm.FileError, match="'compadre/mat/1', 'compadre/mat/2'"):
        jm.read_stages(R / "compadre.rda")
    with pytest.raises(jm.FileError, match=r"not divided.*--select compadre/mat/2/matA"):
        jm.read_stages(R / "compadre.rda", select=2)
    assert jm.read_stages(R / "compadre.rda", select="compadre/mat/2/matA")["F"].iloc[0, 1] == 1.5
    seeds = saved(",seed,small,large\nseed,0,0,9\nsmall,.1,0,4\nlarge,0,.3,.6")
    with pytest.raises(jm.FileError, match="--newborn seed,small"):
        jm.read_stages(seeds)
    assert jm.read_stages(seeds, newborn="seed,small")["F"].sum().tolist() == [0.1, 0, 13]
    with pytest.warns(UserWarning, match="all of the row '1' was read as reproduction"):
        jm.read_stages([[0.2, 1.5], [0.5, 0.8]])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (",Daphnia sp,pike\nalgae,1,0\ndetritus,.5,0\nDaphnia sp,0,1", {"consumers": "column"}),
        (",pike,Daphnia.sp\nalgae,,1\nDaphnia sp,x,\ndetritus,,.5", {"consumers": "column"}),
        ("pike,Daphnia sp,prey\n0,1,algae\n0,.5,detritus\n1,0,Daphnia sp", {"consumers": "column"}),
        (
            "species,Daphnia sp,pike,note\nalgae,1,0,seen\ndetritus,.5,0,\nDaphnia sp,0,1,seen",
            {"consumers": "column"},
        ),
        (",algae,detritus,Daphnia sp\nDaphnia sp,1,.5,0\npike,0,0,1", {"consumers": "row"}),
        (
            ",Daphnia sp,pike,Abundance\nalgae,1,0,9\ndetritus,.5,0,9\nDaphnia sp,0,1,9",
            {"consumers": "column"},
        ),
        ("predator,prey,diet\nDaphnia sp,algae,1\nDaphnia sp,detritus,.5\npike,Daphnia sp,1", {}),
        (
            "web,res.taxonomy,res.mass,con.taxonomy,share\nA,algae,1,Daphnia sp,1\nB,a,1,b,1\n"
            "A,detritus,1,Daphnia sp,.5\nA,Daphnia sp,2,pike,1\nA,,,algae,",
            {"where": "web=A"},
        ),
        ("Daphnia sp,algae,1\nDaphnia sp,detritus,.5\npike,Daphnia sp,1", {"columns": (2, 1)}),
    ],
)
def test_one_food_web_in_every_form(saved, text, options):
    web = jm.read_web(saved(text), **options)
    names = ["algae", "detritus", "Daphnia sp", "pike"]
    assert web["consumers"] == "column" and sorted(web["feeding"].index) == sorted(names)
    expected = [[0, 0, 1, 0], [0, 0, 0.5, 0], [0, 0, 0, 1], [0, 0, 0, 0]]
    assert_array_equal(web["feeding"].loc[names, names], expected)


def test_a_species_with_no_numbers_is_not_lost_in_silence(saved):
    with pytest.warns(UserWarning, match="left out: 'eel'"):
        jm.read_web(saved(",pike,eel,roach\nalgae,0,no,1\nroach,1,yes,0"), "column")


def test_a_species_on_one_side_only_is_no_row_of_labels(saved):
    for text in (",pike,a,b\na,1,0,1\nb,2,1,0", ",a,b\nalgae,1,2\na,0,1\nb,1,0"):
        assert jm.read_web(saved(text), "column")["feeding"].to_numpy().sum() == 5


def test_a_rectangular_table_is_a_feeding_matrix():
    table = pd.DataFrame(
        [[0, 1], [0, 0.5], [1, 0]], ["algae", "detritus", "grazer"], ["pike", "grazer"]
    )
    for web in (FoodWeb(ALONE, table, "column"), FoodWeb(ALONE, table.T, "row")):
        levels = dict(zip(web.compartments, web.trophic_levels.tolist(), strict=True))
        assert levels == pytest.approx({"algae": 1, "detritus": 1, "grazer": 2, "pike": 3})


def test_doubts_about_a_food_web(saved):
    for text, message in [
        (",prey,predator\nprey,0,1\npredator,0,0", "never guessed.*--consumers column"),
        ("from,to\na,b\nb,c", "--columns RESOURCE,CONSUMER"),
        ("lake,prey,predator\nA,u,v\nA,v,w\nB,u,v", "--where lake=A"),
    ]:
        with pytest.raises(jm.FileError, match=message):
            jm.read_web(saved(text))
    for text, message in [("0,1\n1,0\n1,1", "species' names"), (",b,Total\na,1,1\nc,2,2", "Total")]:
        with pytest.raises(jm.FileError, match=message):
            jm.read_web(saved(text), "column")
    with pytest.warns(UserWarning, match="'Gammarus' and 'Gamarus'"):
        jm.read_web(saved(",Gamarus,sp 1\nalgae,1,0\nGammarus,0,1\nsp 2,0,1"), "column")


@pytest.mark.parametrize(
    ("text", "options", "patches"),
    [
        ("pond,2001,2002,2004\na,4,NA,2\nb,0,1,3", {}, ["a", "b"]),
        ("Pikas\n\nsite,area,X2004,X2001,X2002\na,.5,2,4,\nb,.7,3,0,1", {}, ["a", "b"]),
        ('"2001" "2002" "2004"\n"1" 4 NA 2\n"2" 0 1 3', {}, ["1", "2"]),
        ('"2001 ""2002"" ""2004"""\n1 4 NA 2\n2 0 1 3', {}, ["1", "2"]),
        ("2001\t2002\t2004\n4\tNA\t2\n0\t1\t3", {}, [0, 1]),
        ("n_2001;n_2002;n_2004;id\n4;-;2;7\n0;1;3;9", {}, ["7", "9"]),
        ("pond,2001,2002,2004\na,4,NA,2\nb,0,1,3\nTotal,4,,5", {}, ["a", "b"]),
        ("plot,2001,2002,2004\n7,4,NA,2\n9,0,1,3", {}, ["7", "9"]),
        ("sp,site,2001,2002,2004\nu,a,4,,2\nu,b,0,1,3\nv,a,9,9,9", {"where": "sp=u"}, ["a", "b"]),
    ],
)
def test_one_census_in_every_form(saved, text, options, patches):
    census = jm.read_series(saved(text), **options)
    assert census.index.tolist() == [2001, 2002, 2004] and census.columns.tolist() == patches
    assert_array_equal(census.T, [[4, np.nan, 2], [0, 1, 3]])


@pytest.mark.parametrize("header", ["2001,2002,", "2001,2002,#REF!", "2001,2oo2,2003"])
def test_counts_under_a_faulty_year_are_not_lost_in_silence(saved, header):
    with pytest.warns(UserWarning, match="left out.*: [34]"):
        jm.read_series(saved(f"pond,{header}\na,4,5,2\nb,0,1,3"))
    assert len(jm.read_series(saved("pond,2001,2002,area_m2\na,4,5,2\nb,0,1,3"))) == 2


@pytest.mark.parametrize("slip", ["PIKE", "pike.", "pi ke"])
def test_a_species_that_is_typed_in_two_ways(saved, slip):
    with pytest.warns(UserWarning, match=f"different species: '{slip}' and 'pike'"):
        jm.read_web(saved(f"predator,prey\n{slip},roach\npike,perch"))


def test_other_times_across_and_series_that_only_resemble_a_census(saved):
    assert jm.read_series(saved("patch,0,1,2.5\n1,5,6,7\n2,8,9,9"))["1"].to_dict()[2.5] == 7
    weeks = jm.read_series(saved("tank,week 1,week 3\na,5,6\nb,8,9"), time="across")
    assert weeks["b"].to_dict() == {1: 8, 3: 9}
    days = jm.read_series(saved("tank,2021-06-10,2021-06-14\na,5,6\nb,8,9"))
    assert days["a"][pd.Timestamp(2021, 6, 14)] == 6
    for text in (
        "2001 2002 1990\n2002 5 6\n2003 7 8",
        "year,2010,2020\n2001,2002,1\n2002,5,6\n2003,7,8",
    ):
        assert jm.read_series(saved(text)).index.tolist() == [2001, 2002, 2003]
    with pytest.raises(jm.FileError, match="--where sp=u"):
        jm.read_series(saved("site,sp,2001,2002\na,u,1,2\nb,u,1,2\na,v,3,4"))


class Logistic(jm.Metacommunity):
    r: float = 1.0
    compartments = ("N",)

    def reaction(self, t, y):
        return self.r * y * (1 - y)

    def dispersal(self):
        return [0.1]


def observed(model, table, observe=None):
    """The position in the flat state that each column shows."""
    return np.asarray(gather(model, table, observe).observe.weights).argmax(axis=1).tolist()


def test_a_census_goes_straight_into_fit(saved):
    named = jm.Landscape.from_edges([("a", "b"), ("b", "c")])
    census = jm.read_series(saved("pond,2001,2002\nc,1,2\na,3,4"))
    assert observed(Logistic(named), census) == [2, 0]
    assert observed(jm.models.PredatorPrey(named), census, "P") == [5, 3]
    with pytest.raises(ValueError, match="observe='N'"):
        observed(jm.models.PredatorPrey(named), census)
    chain = Logistic(jm.Landscape.chain(3))
    numbered = jm.read_series(saved("patch,2001,2002\n3,1,2\n1,3,4\n2,5,6"))
    assert observed(chain, numbered) == [2, 0, 1]
    assert observed(Logistic(named), jm.read_series(saved("2001,2002\n1,2\n3,4\n5,6"))) == [0, 1, 2]
    with pytest.raises(ValueError, match="Unknown patch"):
        observed(Logistic(named), numbered)


def test_headings_with_units_go_into_fit(saved):
    model = jm.models.PredatorPrey(jm.Landscape.chain(1))
    table = jm.read_series(saved("day,P (ind/ml),n cells/ml\n0,1,2\n1,3,4"))
    assert observed(model, table) == [1, 0]
    assert observed(model, table, {"n": "P"}) == [1]


def test_the_advice_on_a_long_table_leads_into_fit(saved):
    path = saved("Key,pond,Year,count\nA,2,2000,3\nB,1,2000,0\nC,2,2001,5\nD,1,2001,1")
    with pytest.warns(UserWarning, match=r"pivot\(columns='pond'\)"):
        jm.read_series(path, columns=["count"])
    with pytest.warns(UserWarning, match="Key"):
        jm.read_series(saved("Key,Year,n\nA,2000,3\nB,2000,0", "b.csv"), columns=["n"])
    table = jm.read_series(path, columns=["pond", "count"]).pivot(columns="pond")
    assert observed(Logistic(jm.Landscape.from_edges([("2", "1")])), table) == [1, 0]


def test_a_treatment_stays_text_and_a_count_loses_its_unit(saved):
    table = jm.read_series(saved("t,n,Treatment\n1,10,20 weeks\n2,25,40 weeks"))
    assert table["Treatment"].tolist() == ["20 weeks", "40 weeks"]
    assert jm.read_series(saved("t,n\n1,10 kg\n2,25 kg"))["n"].tolist() == [10, 25]


def test_spaces_may_follow_the_commas_between_newborn_stages():
    A = pd.DataFrame([[0, 0, 2], [0, 0, 1], [0.3, 0.4, 0.5]], list("abc"), list("abc"))
    for newborn in ("1, 2", "a, b"):
        assert jm.read_stages(A, newborn=newborn)["F"].sum().tolist() == [0, 0, 3]


def test_a_species_with_no_link_does_not_respell_the_others(saved):
    feeding = jm.read_web(saved("prey,predator\n1.0,2.0\nalgae,NA"))["feeding"]
    assert feeding.index.tolist() == ["1.0", "2.0", "algae"]
    assert_array_equal(feeding, [[0, 1, 0], [0, 0, 0], [0, 0, 0]])


def test_the_patches_of_a_census_are_chosen_in_any_letter_case(saved):
    path = saved("pond,2001,2002,2004\nnorth,4,3,2\nsouth,0,1,3")
    assert jm.read_series(path, columns=["North"]).to_dict("list") == {"north": [4, 3, 2]}
