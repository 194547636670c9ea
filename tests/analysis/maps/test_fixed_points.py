"""The figures are SciPy's, or closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.papers.artzy import BIRTHS, SURVIVAL
from tests.analysis.maps.test_iteration import UNEVEN
from tests.cases import LOGISTIC, TWO, Ricker, numpy_map, numpy_multipliers, random_matrix


@pytest.mark.parametrize(
    ("land", "K", "d", "r", "slope"),
    [
        (TWO, [1, 3], 0.2, 2.0565834960080096, 0.6417806454842948),
        (UNEVEN, [1, 2, 5], 0.4, 2.457300112789747, 2.0855679635167768),
    ],
)
def test_ricker_patches_double_their_period(land, K, d, r, slope):
    model = Ricker(land, K=K, d=d)
    found = jm.threshold(model, "r", (0.5, 4))
    assert found.kind == "period_doubling"
    assert_allclose([found.value, found.frequency], [r, np.pi], rtol=1e-9)
    gradient = jax.grad(lambda d: jm.threshold(model.replace(d=d), "r", (0.5, 4)).value)(d)
    assert_allclose(gradient, slope, rtol=1e-6)


@pytest.mark.parametrize(
    ("land", "options", "a", "angle"),
    [
        (TWO, dict(K=[10, 20], d_P=0.3), 0.2035456343976697, 0.8465832208889502),
        (UNEVEN, dict(K=[10, 15, 20], r=1.5, d_H=0.3), 0.2176988237614146, 1.0550183584403192),
    ],
)
def test_hosts_and_parasitoids_start_to_circle(land, options, a, angle):
    found = jm.threshold(jm.models.HostParasitoid(land, **options), "a", (0.1, 1))
    assert found.kind == "torus"
    assert_allclose([found.value, found.frequency], [a, angle], rtol=1e-9)


@pytest.mark.slow
def test_a_traced_batch_and_a_track_agree_with_direct_calls_and_their_differences():
    model = jm.models.HostParasitoid(TWO, K=[10, 20])

    def onset(d):
        found = jm.threshold(model.replace(d_P=d), "a", (0.1, 1))
        return jnp.stack([found.value, found.frequency])

    ds = np.array([0.1, 0.3])
    values, slopes = jax.jit(jax.vmap(lambda d: jax.jvp(onset, (d,), (1.0,))))(ds)
    assert_allclose(values, [onset(d) for d in ds], rtol=1e-9)
    assert_allclose(slopes, [(onset(d + 1e-5) - onset(d - 1e-5)) / 2e-5 for d in ds], rtol=1e-5)
    curve = jm.track(model, "a", (0.1, 1), "d_P", ds)
    assert_allclose([curve.value, curve.slope], [values[:, 0], slopes[:, 0]], rtol=1e-8)


def test_random_networks_agree_with_numpy():
    rng = np.random.default_rng(0)
    kinds = set()

    def stable_at(model, name, value):
        model = model.replace(**{name: value})
        rest = jm.equilibrium(model)
        assert rest.ok and (rest.y >= 0).all()
        assert_allclose(numpy_map(model)(np.ravel(rest.y)), np.ravel(rest.y), atol=1e-11)
        multipliers = numpy_multipliers(model, rest.y)
        assert_allclose(abs(rest.eigenvalues), abs(multipliers), atol=1e-7)
        assert rest.stable == (abs(multipliers[0]) < 1)
        return bool(rest.stable)

    for i in range(12):
        model = jm.models.HostParasitoid(
            jm.Landscape.from_matrix(random_matrix(rng, 4), "column"),
            r=rng.uniform(0.5, 1.8),
            K=rng.uniform(5, 20, 4),
            a=rng.uniform(0.02, 0.15),
            d_H=rng.random(),
            d_P=rng.random(),
        )
        name, bounds = [("a", (0.02, 1)), ("a", (0.15, 1)), ("r", (0.5, 4))][i % 3]
        found = jm.threshold(model, name, bounds)
        at_first = stable_at(model, name, bounds[0])
        assert found.ok or found.status == ("stays_stable" if at_first else "stays_unstable")
        end = float(found.value) * (1 - 1e-4) if found.ok else bounds[1]
        assert all(stable_at(model, name, x) == at_first for x in np.linspace(bounds[0], end, 4))
        if found.ok:
            kinds.add(str(found.kind))
            critical = numpy_multipliers(model.replace(**{name: found.value}), found.y)[0]
            assert_allclose(critical, np.exp(1j * found.frequency), atol=1e-7)
    assert kinds >= {"branch", "torus", "period_doubling"}


def test_a_diagram_has_each_kind_of_point_with_its_coefficient():
    points = jm.branch(LOGISTIC, "r", (0.5, 3.5)).special_points
    assert_allclose([points.first(x).value for x in ("branch", "period_doubling")], [1, 3])
    # The normal form of x -> -x + b x^2 has the cubic coefficient b^2, and here b = -3.
    flip = points.first("period_doubling")
    assert_allclose([flip.lyapunov_coefficient, flip.period], [-9, 2])

    quadratic = jm.Map(lambda t, y, p: p.c + y**2, [0.0], c=0.0)
    points = jm.branch(quadratic, "c", (-1, 1)).special_points
    assert_allclose([points.first(x).value for x in ("fold", "period_doubling")], [0.25, -0.75])

    # Kuznetsov's delayed logistic map has d = -2 for the eigenvector (exp(i pi / 3), 1).
    delayed = jm.Map(lambda t, y, p: [p.r * y[0] * (1 - y[1]), y[0]], [0.3, 0.3], r=1.5)
    torus = jm.branch(delayed, "r", (1.2, 2.3)).special_points.first("torus")
    assert_allclose([torus.value, torus.period, torus.lyapunov_coefficient], [2, 6, -2 / 2])


def test_loci_follow_the_sides_of_the_triangle_of_stability():
    """The multipliers at the origin have the sum T and the product D."""
    model = jm.Map(
        lambda t, y, p: [y[1], p.T * y[1] - p.D * y[0] + (p.D - 0.2) * y[1] ** 3],
        [0.0, 0.0],
        T=0.5,
        D=0.5,
    )
    torus = jm.locus(model, "D", (0, 2), "T", (-3, 3))
    assert torus.kind == "torus" and torus.ok.all()
    assert_allclose(torus.value, 1)
    assert_allclose(2 * np.cos(torus.frequency), torus.along, atol=1e-7)
    points = torus.special_points
    assert_allclose(np.sort(points.along[points.kind == "resonance"]), [-2, -1, 0, 2], atol=1e-7)

    flip = jm.locus(model.replace(T=-0.5), "T", (-0.5, -4), "D", (0, 1.5))
    assert flip.kind == "period_doubling" and flip.ok.all()
    assert_allclose([flip.value, flip.frequency], [-1 - flip.along, np.pi + 0 * flip.along])
    kinds = "generalised_period_doubling", "resonance"
    assert_allclose([flip.special_points.first(x).along for x in kinds], [0.2, 1])


def test_a_conserved_total_is_held_and_has_a_multiplier_of_one():
    model = jm.Map(lambda t, y, p: y + jnp.array([-1, 1]) * (p.k * y[0] - y[1]), [3.0, 0.0], k=0.5)
    rest = jm.equilibrium(model)
    assert_allclose(rest.y, [2, 1])
    assert_allclose(rest.eigenvalues, [-0.5, 1])
    assert rest.stable
    assert_allclose(jm.threshold(model, "k", (0.1, 3)).value, 1)


def test_spatial_modes_and_the_metrics_have_their_closed_forms():
    model = Ricker(jm.Landscape.ring(5), r=2.4, d=0.3)
    modes = jm.spatial_modes(model)
    assert_allclose(modes.growth, np.log(1.4 * (1 + 0.3 * modes.movement_eigenvalue.real)))
    assert_allclose(modes.frequency, np.pi)
    assert not modes.stable and modes.critical == 0
    assert_allclose(jm.metrics.resilience(model), -np.log(1.4))
    linear = jm.Map(lambda t, y, p: jnp.array([[0.5, 3], [0, 0.2]]) @ y + 1, [0.0, 0.0])
    assert_allclose(jm.metrics.reactivity(linear), np.log(np.linalg.norm([[0.5, 3], [0, 0.2]], 2)))


def test_sensitivity_finds_the_slope_by_each_patch():
    found = jm.sensitivity(
        lambda m: jm.threshold(m, "r", (0.5, 4)).value, Ricker(TWO, K=[1, 3], d=0.2), per_patch="d"
    )
    assert_allclose(found.derivative["d"].sum(), 0.6417806454842948, rtol=1e-6)
    assert_allclose(found.elasticity["K"].sum(), 0, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("even", [True, False])
def test_a_large_network_is_modal_or_sparse_and_agrees_with_numpy(even):
    K = 15 if even else np.random.default_rng(0).uniform(10, 20, 260)
    model = jm.models.HostParasitoid(
        jm.Landscape.lattice(13, 20, periodic=True), K=K, a=0.15, d_P=0.9
    )
    found = jm.threshold(model, "a", (0.15, 0.5))
    assert found.kind == "torus"
    there = model.replace(a=found.value)
    multipliers = numpy_multipliers(there, found.y)
    assert_allclose(multipliers[0], np.exp(1j * found.frequency), atol=1e-8)
    assert_allclose(abs(jm.equilibrium(there).eigenvalues[:2]), 1, atol=1e-8)


def test_competitors_sort_by_their_environments():
    model = jm.models.BevertonHolt(
        TWO, a=np.ones((2, 2)), R=[3, 4], environment=[0, 1], optimum=[0, 1], d=0
    )
    assert_allclose(jm.equilibrium(model).y, [[2, 0], [0, 3]], atol=1e-12)
    found = jm.threshold(model, lambda m, R: m.replace(R=jnp.array([3, R])), (4, 8))
    assert found.kind == "branch"
    assert_allclose(found.value, 3 * np.exp(0.5))


@pytest.mark.parametrize(("crowding", "bounds"), [(0.1, (3, 6)), (None, (6, 3))])
def test_artzy_randrups_two_patches_lose_persistence(crowding, bounds):
    def thinned(model, x):
        return model.replace(landscape=jm.Landscape.from_matrix(jnp.ones((2, 2)) / x, "column"))

    model = jm.models.StageStructured(
        TWO, SURVIVAL, [2.47 * BIRTHS, 1.96 * BIRTHS], crowding=crowding
    )
    found = jm.threshold(model, thinned, bounds)
    assert found.kind == "branch"
    assert_allclose(found.value, 4.43, rtol=1e-9)
    model = thinned(model, 4.0)
    assert_allclose(jm.simulate(model, range(6)).ys, jm.project(model, 5).ys)
    if crowding:
        assert_allclose(jm.simulate(model, [0, 2000]).ys[1], jm.equilibrium(model).y)
