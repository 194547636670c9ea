import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import jaxmeta as jm
from jaxmeta.sweep import compilation
from tests.cases import Ricker, movement_matrix

LANDS = {
    "ring": jm.Landscape.ring(4),
    "pair": jm.Landscape.complete(2),
    "star": jm.Landscape.star(4),
}


def spread(landscape, d):
    return {"change": landscape.move(d * jnp.arange(landscape.patches), "diffusion")}


def by_numpy(landscape, d):
    return movement_matrix(landscape.matrix, "diffusion") @ (d * np.arange(landscape.patches))


def test_results_of_any_sizes_are_padded_and_keep_the_axis_in_order():
    def rest(landscape, r):
        return jm.equilibrium(Ricker(landscape, r=r, d=0.3))

    data = jm.sweep(rest, {"r": [1.5, 2.5], "landscape": LANDS})
    assert data["y"].dims == ("r", "landscape", "compartment", "patch")
    assert list(data["landscape"].values) == list(LANDS)
    assert_array_equal(data["landscape_patches"], [4, 2, 4])
    assert data["stable"].dtype == bool and data["ok"].all()
    for name, landscape in LANDS.items():
        found = data.sel(landscape=name, r=2.5)
        direct = rest(landscape, 2.5)
        count = landscape.patches
        assert_allclose(found["y"][:, :count], direct.y)
        assert_allclose(found["eigenvalues"][:count], direct.eigenvalues, atol=1e-12)
        assert (
            np.isnan(found["y"][:, count:]).all() and np.isnan(found["eigenvalues"][count:]).all()
        )


def test_landscapes_of_one_size_share_a_compilation_however_their_links_are_stored():
    listed = [jm.Landscape.small_world(40, seed=1), jm.Landscape.chain(40), jm.Landscape.star(40)]
    for lands in (listed, [*listed, jm.Landscape.complete(40)]):
        compilation._cache.clear()
        data = jm.sweep(spread, {"landscape": lands, "d": [2]})
        assert len(compilation._cache) == 1
        assert_allclose(data["change"][:, 0], [by_numpy(x, 2) for x in lands])


def test_named_patches_are_matched_by_name_and_two_axes_may_hold_landscapes():
    lands = [jm.Landscape.from_edges([edge]) for edge in (("a", "b"), ("c", "a"))]

    def run(first, second):
        return jm.simulate(Ricker(first, r=0, d=1 / second.patches), [0, 1], [[1, 0]])

    ys = jm.sweep(run, {"first": lands, "second": LANDS})["ys"].isel(time=1, compartment=0)
    assert list(ys["patch"].values) == ["a", "b", "c"]
    assert_allclose(ys.sel(second="ring"), [[0.75, 0.25, np.nan], [0.25, np.nan, 0.75]])
    assert_allclose(ys.sel(second="pair"), [[0.5, 0.5, np.nan], [0.5, np.nan, 0.5]])


@pytest.mark.parametrize("names", [("ring", "star"), tuple(LANDS)])
def test_a_store_resumes_and_refuses_other_landscapes(tmp_path, names):
    axes = {"landscape": {name: LANDS[name] for name in names}, "d": [1, 2]}
    for _ in range(2):
        stored = jm.sweep(spread, axes, store=tmp_path / "s").load()
        xarray.testing.assert_equal(stored, jm.sweep(spread, axes))
    axes["landscape"]["star"] = jm.Landscape.chain(4)
    with pytest.raises(ValueError, match="different study"):
        jm.sweep(spread, axes, store=tmp_path / "s")


@pytest.mark.parametrize(
    ("axis", "message"), [(LANDS["ring"], "must list"), ([LANDS["ring"], 3], "but also 3")]
)
def test_an_axis_that_is_not_all_landscapes_is_refused(axis, message):
    with pytest.raises(TypeError, match=message):
        jm.sweep(spread, {"landscape": axis, "d": [1]})
