import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.io.writing import netcdf
from tests.cases import Allee

NAMED = Allee(jm.Landscape.from_edges([("north", "south")], directed=False))


@pytest.mark.parametrize("chunk_size", [None, 1, 4, 100])
def test_every_point_lands_in_its_place_at_any_chunk_size(chunk_size):
    data = jm.sweep(lambda b, a: 10 * a + b, {"a": [1, 2, 3], "b": range(5)}, chunk_size=chunk_size)
    assert data["value"].dims == ("a", "b")
    assert_array_equal(data["value"], 10 * data["a"] + data["b"])


def test_containers_array_valued_axes_and_positional_arguments():
    data = jm.sweep(lambda x: (x.sum(), {"twice": 2 * x, "more": {"one": 1.0}}), {"K": np.eye(3)})
    assert set(data.data_vars) == {"value_0", "twice", "more_one"}
    assert_array_equal(data["twice"], 2 * data["K_values"].values)


def test_whole_numbers_serve_for_gradients_and_for_indices_and_seeds():
    assert jm.sweep(jax.grad(lambda x: x**2), {"x": [3]})["value"] == 6
    data = jm.sweep(
        lambda i: {"i": jnp.array([5, 7])[i], "z": jax.random.normal(jax.random.key(i))}, {"i": [1]}
    )
    assert data["result_i"] == 7 and data["z"] == jax.random.normal(jax.random.key(1))


def test_results_are_labelled_survive_netcdf_and_fail_alone(tmp_path):
    data = jm.sweep(lambda d: jm.equilibrium(NAMED.replace(d=d)), {"d": [0.1, -1, np.nan, 5]})
    assert_allclose(data["y"].sel(compartment="N", patch="south"), [2, np.nan, np.nan, 2])
    assert data["ok"].values.tolist() == [True, False, False, True]
    assert "negative rate" in data["status"].values[1]
    netcdf.write(data, tmp_path / "out.nc")
    assert xarray.load_dataset(tmp_path / "out.nc", engine="h5netcdf").equals(data)


def test_a_second_sweep_does_not_compile_and_sees_what_has_changed(compilations):
    def end(d):
        return jm.simulate(model.replace(d=d), [0, 100]).ys[-1, 0, 0]

    model, changed = NAMED, NAMED.replace(K=3)
    assert_allclose(jm.sweep(end, {"d": [0, 1, 2]})["value"], 2)
    assert compilations
    compilations.clear()
    model = changed
    assert_allclose(jm.sweep(end, {"d": [3, 4, 5, 6, 7]})["value"], 3)
    assert not compilations


@pytest.mark.parametrize("chunk_size", [1, 2])
def test_the_smallest_simulation_in_the_smallest_chunks(chunk_size):
    model = jm.ODE(lambda t, y, p: -p.k * y, 1.0, k=1)
    data = jm.sweep(
        lambda k: jm.simulate(model.replace(k=k), [0, 1]), {"k": [1, 2]}, chunk_size=chunk_size
    )
    assert_allclose(data["ys"][:, -1], np.exp([-1, -2]), rtol=1e-7)


def test_changed_numbers_and_inner_functions_are_never_stale():
    for k in (1.0, 2.0):
        inner = jax.jit(lambda x, k=k: x * np.array([k, 0])[: int(k)].sum())
        assert jm.sweep(lambda x, k=k: jax.nn.relu(x * k), {"x": [1]})["value"] == k
        assert jm.sweep(inner, {"x": [1]})["value"] == k


def test_a_point_that_needs_much_memory_gets_a_small_chunk():
    from jaxmeta.sweep.compilation import traced

    def heavy(x):
        return jnp.sort(x * jnp.arange(1e6))[0]

    assert traced(heavy, [np.zeros(1)], False, 1000, None).size * 8e6 < 256e6


def test_a_table_gives_its_rows_alone_or_crossed_with_an_axis():
    table = jm.random_points({"a": (0, 1), "b": scipy.stats.loguniform(1, 100)}, 20)
    assert sorted(np.floor(20 * table["a"])) == list(range(20))
    data = jm.sweep(lambda b, a: a * b, table)
    assert_array_equal(data["value"], data["a"] * data["b"])
    named = table.set_axis([f"site {i}" for i in range(20)])
    data = jm.sweep(lambda a, b, c: a * b + c, {"c": [1, 2], "site": named})
    assert_allclose(data["value"].sel(c=2, site="site 3"), table["a"][3] * table["b"][3] + 2)


def test_the_progress_bar(capsys):
    jm.sweep(jnp.sin, {"x": range(10)}, chunk_size=2, progress=True)
    assert "10/10" in capsys.readouterr().err
    jm.sweep(jnp.sin, {"x": range(10)}, chunk_size=2)
    assert not capsys.readouterr().err


@pytest.mark.parametrize(
    ("function", "axes", "message"),
    [
        (lambda d, E: d, {"d": [1], "e": [1]}, "'e'. Did you mean 'E'"),
        (lambda x, y: x, {"d": [1]}, "do not fit"),
        (lambda d: d, {"d": []}, "'d' must list"),
        (lambda d: d, {"d": 1}, "'d' must list"),
        (lambda d: d, {"d": ["a"]}, "real numbers"),
        (lambda d: d, [1, 2], "axes must map"),
        (lambda d: None, {"d": [1]}, "must return"),
        (lambda x: jm.simulate(NAMED, [0, x]), {"time": [1]}, "Rename the axis"),
    ],
)
def test_bad_input_names_its_cause(function, axes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jm.sweep(function, axes)


def test_misspelt_axes_do_not_go_by_position_to_each_others_arguments():
    with pytest.raises(TypeError, match="Did you mean 'mu'"):
        jm.sweep(lambda d_S, mu: d_S - mu, {"Mu": [1], "dS": [2]})
    assert jm.sweep(lambda x1, x2: x1 - x2, {"x": [1], "y": [2]})["value"] == -1
