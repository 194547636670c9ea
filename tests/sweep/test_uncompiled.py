import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.numerics.checks import is_traced
from jaxmeta.numerics.tolerances import interpreting
from jaxmeta.numerics.xla.interpreter import batches
from jaxmeta.sweep import workers

MODEL = jm.ODE(lambda t, y, p: p.a - p.b * y, [1.0], a=1.0, b=1.0)
BRUSSELATOR = jm.ODE(
    lambda t, y, p: [p.a - (p.b + 1) * y[0] + y[0] ** 2 * y[1], p.b * y[0] - y[0] ** 2 * y[1]],
    [1.0, 1.0],
    a=1.0,
    b=1.0,
)


@pytest.fixture
def compiled(monkeypatch):
    """Lists the kernels that sweeps compile."""
    kernels = []
    original = workers.Local.map

    def recorded(self, kernel, tasks):
        kernels.append(kernel)
        return original(self, kernel, tasks)

    monkeypatch.setattr(workers.Local, "map", recorded)
    return kernels


def hopf_point(a):
    """At b = 1 + a^2, which is beyond the range from a = 3 on."""
    return jm.threshold(BRUSSELATOR.replace(a=a), "b", (0.5, 10))


def test_a_short_sweep_of_an_analysis_makes_direct_calls_and_labels_them():
    traced = []

    def rest(a, b):
        traced.append(is_traced(a))
        return jm.equilibrium(MODEL.replace(a=a, b=b))

    data = jm.sweep(rest, {"a": [1, 2, 3], "b": [1, 4]})
    assert traced == [True] + [False] * 6
    assert data["y"].dims[:2] == ("a", "b") and data["ok"].all()
    assert_allclose(data["y"].values[..., 0], np.outer([1, 2, 3], [1, 0.25]))


def test_a_bad_value_gives_its_point_a_status():
    data = jm.sweep(lambda a: jm.equilibrium(MODEL.replace(a=a)), {"a": [2, np.nan]})
    assert data["ok"].values.tolist() == [True, False]
    assert_allclose(data["y"].values[:, 0], [2, np.nan])


def test_a_long_sweep_of_thresholds_and_gradients_compiles_nothing(compiled):
    def with_slope(a):
        found, slope = jax.jvp(hopf_point, (a,), (jnp.ones_like(a),))
        return found, {"slope": slope.value}

    a = np.r_[np.nan, np.linspace(0.5, 4, 2999)]
    data = jm.sweep(with_slope, {"a": a})
    assert not compiled
    assert_allclose(data["value"], np.where(a < 3, 1 + a**2, np.nan), rtol=1e-9)
    assert_allclose(data["slope"], np.where(a < 3, 2 * a, np.nan), rtol=1e-7)
    assert data["status"][a > 3].str.contains("stays stable").all()


def test_vmap_without_jit_gives_the_same_thresholds_and_gradients():
    a = jnp.array([1, 2, 4, jnp.nan])
    assert_allclose(jax.vmap(hopf_point)(a).value, [2, 5, np.nan, np.nan])
    slopes = jax.grad(lambda a: jnp.nansum(jax.vmap(hopf_point)(a).value))(a)
    assert_allclose(slopes[:2], [2, 4], rtol=1e-7)


@pytest.mark.slow
def test_a_sweep_sees_a_changed_table_and_is_compiled_once_that_is_quicker(compiled, monkeypatch):
    table = np.array([2.0])
    b = np.linspace(1, 2, 300)

    def rest(b):
        return jm.equilibrium(MODEL.replace(a=jnp.asarray(table)[0], b=b)).y[0]

    assert_allclose(jm.sweep(rest, {"b": b})["value"], 2 / b)
    table[0] = 3
    assert_allclose(jm.sweep(rest, {"b": b})["value"], 3 / b)
    assert not compiled
    monkeypatch.setattr(interpreting, "BATCH_FACTOR", 1e-9)
    assert_allclose(jm.sweep(rest, {"b": b})["value"], 3 / b)
    assert len(compiled) == 1


@pytest.mark.slow
def test_curves_of_different_lengths_are_padded_alike_in_any_sweep():
    def branch(a):
        return jm.branch(BRUSSELATOR.replace(a=a), "b", (0.5, 10))

    a = np.linspace(1, 4, 34)
    short = jm.sweep(branch, {"a": a[::11]})
    long = jm.sweep(branch, {"a": a}).isel(a=slice(None, None, 11))
    xarray.testing.assert_allclose(short, long, rtol=1e-6, atol=1e-8)
    for data in (short, long):
        assert_allclose(data["special_value"][:2, 0], [2, 5], rtol=1e-8)


def test_a_curve_that_does_not_depend_on_the_point_has_no_padding():
    def beyond_the_last(a):
        fixed = jm.branch(BRUSSELATOR, "b", (0.5, 10))
        return jm.equilibrium(MODEL.replace(a=a)).y[0] - fixed.special_points.value[-1]

    assert_allclose(jm.sweep(beyond_the_last, {"a": [3, 5]})["value"], [1, 3])


@pytest.mark.slow
def test_nested_vmaps_run_on_numpy_as_one_batch(monkeypatch):
    def rest(a, b):
        return jm.equilibrium(MODEL.replace(a=a, b=b)).y[0]

    widths = []
    original = batches.in_chunks

    def recorded(program, columns_at, total, budget):
        widths.append(total)
        return original(program, columns_at, total, budget)

    monkeypatch.setattr(batches, "in_chunks", recorded)
    a = np.arange(1.0, 9).reshape(2, 4)
    b = np.array([1.0, 2, 4])
    found = jax.vmap(jax.vmap(jax.vmap(rest, (None, 0)), (0, None)), (1, None))(a, b)
    assert_allclose(found, a.T[..., None] / b)
    assert widths == [24]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [np.asarray, jnp.asarray])
def test_a_fixed_batch_may_be_mapped_within_jit(kind):
    a = kind([1.0, 2, 4])

    def rest(a):
        return jm.equilibrium(MODEL.replace(a=a)).y[0]

    assert_allclose(jax.jit(lambda x: x * jax.vmap(rest)(a))(2.0), 2 * a)


@pytest.mark.parametrize(
    "analysis", [lambda a: a, lambda a: jm.equilibrium(MODEL.replace(a=a)).y[0]]
)
def test_an_axis_may_hold_seeds(analysis):
    def drawn(seed):
        return jax.random.uniform(jax.random.key(seed))

    data = jm.sweep(lambda seed: analysis(drawn(seed)), {"seed": [3, 4]})
    assert_allclose(data["value"], [drawn(3), drawn(4)])


def test_a_batch_of_models_on_numpy_and_its_gradients_can_be_traced_within_jit():
    def rest(model):
        return jm.equilibrium(model).y[0, 0]

    model = jm.models.PredatorPrey(jm.Landscape.complete(1))
    a = np.array([1.0, 2, 4])
    models = jax.tree.map(lambda *x: np.stack(x), *(model.replace(a=x) for x in a))
    slope = jax.grad(lambda a: rest(model.replace(a=a)))
    shapes = jax.eval_shape(lambda: (jax.vmap(rest)(models), jax.vmap(slope)(a)))
    assert [x.shape for x in shapes] == [(3,), (3,)]
