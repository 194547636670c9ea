"""Lowering for a GPU shows that nothing is tied to the host. It proves no run and no speed."""

import jax
import pytest

import jaxmeta as jm
from jaxmeta.sweep import compilation, exporting
from jaxmeta.sweep.points import Points
from tests.cases import HAUZY

pytestmark = pytest.mark.slow

ANALYSES = {
    "simulate": lambda m: jm.simulate(m, [0, 1, 2]).ys.sum(),
    "disturbed": lambda m: jm.simulate(
        m.replace(m=jm.Forcing.from_series([0, 1], [1, 2], "step")),
        [0, 1, 2],
        pulses=[jm.Pulse(0.5, lambda y: y / 2)],
        noise=jm.Noise(environmental=0.1),
        key=0,
        extinct_below=1e-3,
    ).ys.sum(),
    "equilibrium": lambda m: jm.equilibrium(m).eigenvalues[0].real,
    "threshold": lambda m: jm.threshold(m, "E", (0, 30)).value,
    "attractor": lambda m: jm.attractor(m).minimum.sum(),
}


@pytest.fixture(scope="module", autouse=True)
def _laid_out_for_a_gpu():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        jax.clear_caches()
        yield
    jax.clear_caches()


@pytest.mark.parametrize("name", ANALYSES)
def test_a_sweep_of_values_and_gradients_has_no_host_callback(name):
    def both(d):
        def value(d):
            return ANALYSES[name](HAUZY.replace(d_N=d))

        return value(d), jax.grad(value)(d)

    kernel = compilation.build(both, Points.of({"d": range(5000)}), 1, None)
    traced = kernel.function.trace(kernel.constants, kernel.columns)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    # The other two hold long arrays for each point, which limits their chunks on any device.
    assert kernel.size > 512 or name in ("attractor", "disturbed")
    assert "callback" not in text and "lapack" not in text


SHIPPED = {
    "simulate": lambda d: jm.simulate(HAUZY.replace(d_N=d), [0, 1]),
    "equilibrium": lambda d: jm.equilibrium(HAUZY.replace(d_N=d)),
    "threshold": lambda d: jm.threshold(HAUZY.replace(d_N=d), "E", (0, 30)),
    "persistence": lambda d: jm.persistence(
        jm.models.StageStructured(jm.Landscape.complete(3), [[0]], d[None, None])
    ),
}


@pytest.mark.parametrize("name", SHIPPED)
def test_a_program_is_exported_and_reloaded_as_the_command_line_and_a_cluster_do(name):
    kernel = compilation.build(SHIPPED[name], Points.of({"d": [0.1, 1.0]}), 1, None)
    for platform in ("cuda", "rocm"):
        code = kernel.exported(platform)
        assert jax.export.deserialize(bytearray(code)).platforms == (platform,)
        traced = exporting.imported(code).trace(kernel.constants, kernel.columns)
        lowered = traced.lower(lowering_platforms=(platform,))
        shapes = [(x.shape, x.dtype) for x in jax.tree.leaves(lowered.out_info)]
        assert shapes == [((kernel.size, *x.shape), x.dtype) for x in kernel.leaves]
        text = lowered.as_text()
        assert "callback" not in text and "lapack" not in text
        assert ("_eig" in text or "_geev" in text) == (name != "simulate")
