import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta import Landscape
from jaxmeta.landscape import spectra
from jaxmeta.models import NutrientChain, PredatorPrey
from jaxmeta.system.building import suitable_system
from jaxmeta.system.modal import ModalSystem
from tests.cases import movement_matrix, numpy_eigenvalues

ONE_WAY = Landscape.from_edges([(i, (i + 1) % 6) for i in range(6)])


@pytest.mark.parametrize(
    "landscape",
    [
        Landscape.chain(7),
        Landscape.lattice(3, 5),
        Landscape.lattice(4, 3, periodic=True),
        Landscape.star(5),
        ONE_WAY,
        Landscape.complete(1),
    ],
)
def test_the_eigenvalues_of_movement(landscape):
    expected = np.linalg.eigvals(movement_matrix(landscape.matrix, "diffusion"))
    ours = spectra.eigenvalues(spectra.movement_matrix(landscape.links, "diffusion"))
    assert_allclose(np.poly(ours), np.poly(expected), rtol=1e-9, atol=1e-6)


@pytest.mark.slow
def test_modes_of_a_one_way_ring_are_eigenvalues_of_the_whole_system():
    model = PredatorPrey(ONE_WAY, K0=23, d_N=0.1, d_P=2)
    modes = jm.spatial_modes(model)
    whole = numpy_eigenvalues(model, modes.y)
    for value in modes.growth + 1j * modes.frequency:
        assert np.abs(whole - value).min() < 1e-9
    assert_allclose(modes.growth[modes.critical], whole[0].real)


@pytest.mark.parametrize(
    "model",
    [
        PredatorPrey(Landscape.chain(3)),
        PredatorPrey(Landscape.ring(3), E=1),
        PredatorPrey(Landscape.ring(3), d_N=[1, 2, 1]),
    ],
)
def test_uneven_patches_and_unbalanced_movement_are_refused(model):
    with pytest.raises(ValueError, match="not identical, or movement is not balanced"):
        jm.spatial_modes(model)


def test_a_threshold_uses_modes_only_if_the_patches_stay_identical():
    def is_modal(model, parameter):
        return isinstance(suitable_system(model, [parameter]), ModalSystem)

    model = PredatorPrey(Landscape.ring(100))
    assert is_modal(model, "K0")
    assert not is_modal(model, "E")

    class Front(PredatorPrey):
        def initial_state(self):
            return super().initial_state() * (np.arange(100) < 50)

    assert not is_modal(Front(model.landscape), "K0")
    assert not is_modal(PredatorPrey(Landscape.chain(100)), "K0")


@pytest.mark.slow
def test_ten_thousand_patches_in_a_ring():
    model = NutrientChain.closed(Landscape.ring(10_000))
    found = jm.threshold(model, "d_N", (0, 10))
    assert found.kind == "hopf" and found.y.shape == (3, 10_000)
    assert_allclose(found.value, 0.98871473376, rtol=1e-9)


@pytest.mark.slow
def test_the_gradient_of_a_threshold_in_a_complex_mode():
    ring = Landscape.from_edges([(i, (i + 1) % 60) for i in range(60)])

    def onset(S):
        return jm.threshold(NutrientChain.closed(ring, S=S), "d_N", (0, 10))

    found = onset(10.0)
    whole = numpy_eigenvalues(NutrientChain.closed(ring, d_N=found.value), found.y)
    assert_allclose(np.abs(whole - 1j * found.frequency).min(), 0, atol=1e-9)
    assert whole[0].real < 1e-9
    differences = (onset(10.001).value - onset(9.999).value) / 0.002
    assert_allclose(jax.grad(lambda S: onset(S).value)(10.0), differences, rtol=1e-5)


@pytest.mark.slow
def test_a_large_ring_has_its_leading_eigenvalues_as_often_as_they_occur():
    model = NutrientChain.closed(Landscape.ring(200), d_N=1.5)
    found = jm.equilibrium(model)
    assert found.y.shape == (3, 200) and not found.stable
    assert_allclose(found.eigenvalues.real, numpy_eigenvalues(model, found.y)[:6].real, atol=1e-10)
