import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxmeta as jm
from jaxmeta.landscape.links import DenseLinks
from jaxmeta.models import NutrientChain, PredatorPrey
from jaxmeta.system.building import suitable_system
from jaxmeta.system.sparse import SparseSystem
from tests.cases import movement_matrix, numpy_eigenvalues, numpy_field

pytestmark = pytest.mark.slow

PATCHES = 260
K0 = np.random.default_rng(0).uniform(15, 22, PATCHES)


def directed(kind, patches=PATCHES):
    """Graphs with one number of links, so that they share what is compiled."""
    rng, index = np.random.default_rng(1), np.arange(patches)
    allowed = {
        "connected": np.ones((patches, patches), bool),
        "reducible": index[:, None] // 20 >= index // 20,
        "periodic": (index[:, None] - index) % 4 == 1,
        "in two parts": (index[:, None] - index) % 2 == 0,
    }[kind] & ~np.eye(patches, dtype=bool)
    chosen = rng.choice(np.flatnonzero(allowed), 5 * patches, replace=False)
    edges = np.c_[chosen % patches, chosen // patches]
    return jm.Landscape.from_edges(edges.tolist(), rng.lognormal(0, 1, len(edges)), patches=patches)


@pytest.mark.parametrize("kind", ["connected", "reducible", "periodic", "in two parts"])
@pytest.mark.parametrize("d", [0.01, 1, 100])
def test_equilibria_and_leading_eigenvalues_are_those_of_numpy(kind, d):
    model = PredatorPrey(directed(kind), K0=K0, d_N=d, d_P=d / 3)
    found = jm.equilibrium(model)
    assert found.ok and (found.y >= 0).all()
    assert_allclose(numpy_field(model)(np.ravel(found.y)), 0, atol=1e-10 * (1 + d))
    whole = numpy_eigenvalues(model, found.y)[:6]
    assert_allclose(found.eigenvalues.real, whole.real, atol=1e-8)
    assert_allclose(abs(found.eigenvalues.imag), abs(whole.imag), atol=1e-8)


def test_a_closed_system_keeps_the_stock_of_each_part():
    stock = np.random.default_rng(2).uniform(8, 12, 170)
    part = jm.Landscape.small_world(85).links.to_scipy()
    land = jm.Landscape.from_matrix(scipy.sparse.kron(part, np.eye(2)), "row")
    model = NutrientChain.closed(land, S=stock, d_N=0.3, d_A=0.1, d_C=0.1)
    found = jm.equilibrium(model)
    assert_allclose(numpy_field(model)(np.ravel(found.y)), 0, atol=1e-9)
    assert_allclose(
        found.y.sum(axis=0).reshape(-1, 2).sum(axis=0), stock.reshape(-1, 2).sum(axis=0)
    )
    whole = numpy_eigenvalues(model, found.y)
    assert_allclose(found.eigenvalues.real, whole[abs(whole) > 1e-10][:6].real, atol=1e-8)


def test_a_hopf_point_an_invasion_and_their_gradients():
    model = PredatorPrey(
        directed("connected"), K0=K0 / 15, alpha=0, movement="diffusion", d_N=0.05, d_P=0.05
    )

    def onset(a, bounds):
        found = jm.threshold(model.replace(a=a), "E", bounds)
        return found.value, found

    both = jax.jit(jax.value_and_grad(onset, has_aux=True))
    for bounds, kind in (((3e3, 2e4), "hopf"), ((0.0, 2e3), "branch")):
        (value, found), slope = both(5.0, bounds)
        leading = numpy_eigenvalues(model.replace(E=value), found.y)[0]
        assert found.kind == kind
        assert_allclose([leading.real, abs(leading.imag)], [0, found.frequency], atol=1e-8)
        assert_allclose(slope, (both(5.0001, bounds)[0][0] - value) / 1e-4, rtol=1e-4)


def test_reactions_that_reach_other_patches_keep_the_dense_path():
    class Shared(PredatorPrey):
        def reaction(self, t, y):
            return super().reaction(t, y) - y * y.mean(axis=1, keepdims=True) / 100

    land = directed("connected")
    assert isinstance(suitable_system(PredatorPrey(land)), SparseSystem)
    assert not isinstance(suitable_system(Shared(land)), SparseSystem)
    dense = jm.Landscape(DenseLinks(land.matrix))
    assert not isinstance(suitable_system(PredatorPrey(dense)), SparseSystem)


def test_explicit_and_implicit_steps_agree_with_scipy():
    ts = np.array([0, 0.37, 1.0])
    for d in (1, 1e6):
        model = PredatorPrey(directed("connected"), K0=K0, d_N=d)
        field, ours = numpy_field(model), jm.simulate(model, ts, rtol=1e-10)
        jacobian = jax.jit(
            jax.jacfwd(lambda y, m=model: m.vector_field(0, y.reshape(2, -1)).ravel())
        )
        exact = solve_ivp(
            lambda t, y, f=field: f(y),
            (0, 1),
            np.ravel(ours.ys[0]),
            "LSODA",
            ts,
            rtol=1e-11,
            atol=1e-13,
            jac=lambda t, y, J=jacobian: np.asarray(J(y)),
        )
        assert_allclose(ours.ys.reshape(3, -1), exact.y.T, rtol=1e-8, atol=1e-13)


def test_the_gradient_of_a_large_simulation():
    land, start = directed("reducible", 520), np.linspace(1, 2, 520)
    L = movement_matrix(land.matrix, "diffusion")

    def first(d):
        model = jm.ODE(lambda t, y, p: p.d * land.move(y, "diffusion"), start, d=d)
        return jm.simulate(model, jnp.array([0, 1.0])).ys[-1, -1]

    assert_allclose(jax.grad(first)(0.3), (L @ expm(0.3 * L) @ start)[-1], rtol=1e-7)


class Epidemic(jm.Metacommunity):
    beta: float = 2.0
    compartments = ("S", "I", "R")

    def reaction(self, t, y):
        susceptible, infected, _ = y
        cases = self.beta * susceptible * infected
        return [-cases, cases - infected, infected]

    def dispersal(self):
        return [0.5, 0.5, 0.5]


def test_an_epidemic_on_a_large_network_ends_at_its_final_size():
    rest = jm.equilibrium(Epidemic(jm.Landscape.ring(200)), {"S": 0.99, "I": 0.01, "R": 0})
    left = scipy.optimize.brentq(lambda S: np.log(S / 0.99) + 2 * (1 - S), 0.01, 0.5)
    assert rest.ok
    assert_allclose(rest.y[0], left, rtol=1e-6)


def test_a_species_that_has_all_but_gone_from_a_large_network_invades_in_any_units():
    class Lakes(jm.Metacommunity):
        K: float = 1e9
        compartments = ("N", "P")

        def reaction(self, t, y):
            N, P = y
            return [N * (1 - N / self.K - 1e8 * P), P * (N / 2e9 - 1)]

        def dispersal(self):
            return [0.1, 0.1]

    found = jm.threshold(Lakes(jm.Landscape.ring(200)), "K", (1e9, 5e9), {"N": 1e9, "P": 1e-60})
    assert found.ok
    assert_allclose(found.value, 2e9, rtol=1e-8)
