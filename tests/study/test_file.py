import re
from pathlib import Path

import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.io.errors import option
from jaxmeta.study.analyses import ANALYSES
from jaxmeta.study.file import read_study
from jaxmeta.study.models import BUILT_IN
from jaxmeta.study.record import Record
from jaxmeta.study.spelling import as_flags, as_keys

STUDY = """\
# Étangs
[landscape]
file = "data/links.csv"
[model]
name = "PredatorPrey"
K0 = { file = "data/patches.csv", column = "K" }
[analysis]
name = "threshold"
parameter = "E"
bounds = [0, 30]
[grid]
d = { sets = ["d_N", "d_P"], log = [0.01, 100], points = 3 }
m = { linear = [1, 2], points = 3 }
"""


@pytest.fixture
def read(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/links.csv").write_text("from,to\n007,pool\npool,007\n")
    (tmp_path / "data/patches.csv").write_text("patch,K,depth\npool,20,\n007,10,3\n")

    def read(text, encoding="utf-8"):
        (tmp_path / "study.toml").write_bytes(text.encode(encoding))
        return read_study(tmp_path / "study.toml")

    return read


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r")]
)
def test_a_study_reads_the_same_however_it_was_saved(read, tmp_path, encoding, end):
    study = read(STUDY.replace("\n", end), encoding)
    assert_allclose(study.grid["d"].values, [0.01, 1, 100])
    assert_array_equal(study.grid["m"].values, [1, 1.5, 2])
    model = study.model_at([5, 2])
    assert (model.d_N, model.d_P, model.m) == (5, 5, 2)
    assert dict(zip(model.landscape.names, model.K0.tolist(), strict=True)) == {
        "007": 10,
        "pool": 20,
    }
    assert study.outputs == [tmp_path / "study.nc"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[grid]", "[grids]", "Did you mean 'grid'"),
        ('file = "data/l', 'fiel = "data/l', r"\[landscape\].*Did you mean 'file'"),
        ("[model]", 'directed = "false"\n[model]', "directed must be true or false"),
        ('"PredatorPrey"', '"PredatorPray"', "Did you mean 'PredatorPrey'"),
        ('"PredatorPrey"', '"NutrientChain.closed"', "Unknown parameter of NutrientChain.closed"),
        ("K0 =", "k0 =", r"\[model\].*Did you mean 'K0'"),
        ("K0 =", "r = true\nK0 =", "r must be a number"),
        ("K0 =", "r = -1\nK0 =", "r must be finite and not negative"),
        ("K0 =", 'share = "1"\nK0 =', "share must be a number"),
        ("K0 =", "share = [1, 1]\nK0 =", "The sum of share over the patches must be 1"),
        ("column =", "colum =", "K0: Unknown key.*Did you mean 'column'"),
        ('column = "K"', 'column = "depth"', "patches.csv: .*line 2"),
        ("bounds =", "bound =", r"\[analysis\].*Did you mean 'bounds'"),
        ("bounds = [0, 30]", "", "Give a value for bounds"),
        ("[0, 30]", "[0, 30]\nsteps = 0,5", "not valid TOML.*line 11"),
        ('"E"', '"K0"', "would replace its table"),
        ('"E"', '"m"', "threshold itself varies m"),
        ('"d_P"]', '"dP"]', r"\[grid\].*Did you mean 'd_P'"),
        ('"d_P"]', '"m"]', "both set m"),
        ('"d_P"]', '"K0"]', "would replace the table"),
        ("[0.01, 100]", "[-2, 2]", "not their exponents"),
        ("[1, 2]", "[1, -2]", "m must be finite and not negative"),
        ("linear", "lineal", "Did you mean 'linear'"),
        ("points = 3", "points = 1e6", "1,000,000,000,000 points.*limit is 100,000,000"),
        ("[grid]", '[output]\nvariables = "vaule"\n[grid]', "Did you mean 'value'"),
    ],
)
def test_a_mistake_is_named(read, old, new, message):
    with pytest.raises(ValueError, match=message):
        read(STUDY.replace(old, new))


def test_columns_fill_the_matrices_of_stages(read):
    model = """[model]
    name = "StageStructured"
    S = [[0, 0], [0.5, 0]]
    F = { file = "data/patches.csv", column = [[0, "K"], [0, 0]] }
    [analysis]
    name = "persistence"
    """
    study = read(STUDY[: STUDY.index("[model]")] + model)
    assert_array_equal(study.model_at([]).F, [[[0, 10], [0, 0]], [[0, 20], [0, 0]]])


def test_a_study_may_name_a_model_with_no_landscape(read, tmp_path):
    (tmp_path / "decay.py").write_text(
        "import jaxmeta as jm\nmodel = jm.ODE(lambda t, y, p: p.a - p.b * y, [1], a=1, b=2)"
    )
    study = read('model = { name = "decay.py:model", a = 3 }\nanalysis.name = "equilibrium"')
    assert study.model_at([]).vector_field(0, [1]) == 1
    assert Record.of(study).parameters == {"a": 3, "b": 2}


def test_sweep_refuses_at_once_what_is_past_its_limits():
    with pytest.raises(ValueError, match="limit is 100,000,000"):
        jm.sweep(lambda a: a, {"a": range(10**12)})
    with pytest.raises(MemoryError, match=r"800,000\.0 GB"):
        jm.sweep(lambda a, b: a.repeat(10**6), {"a": range(10**4), "b": range(10**4)})


def test_a_readers_option_is_spelt_as_its_user_gives_it():
    options = option("delimiter", ";"), option("header", False), option("columns", ("X", "Y"))
    message = " or ".join(options)
    assert as_keys(message) == 'delimiter = ";" or header = false or columns = ["X", "Y"]'
    assert as_flags(message, "R-") == '--R-delimiter ";" or --no-R-header or --R-columns X,Y'


def test_the_manual_has_every_model_and_every_key_of_every_analysis():
    manual = (Path(__file__).parents[2] / "docs/command-line.md").read_text("utf-8")
    assert all(f"`{name}`" in manual for name in BUILT_IN)
    for name, analysis in ANALYSES.items():
        row = re.search(rf"^\| `{name}` \|(.*)\|.*\|$", manual, re.M)[1]
        assert set(re.findall(r"`(\w+)`", row)) == set(analysis.arguments)
