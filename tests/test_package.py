import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow


def python(code):
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    return run


def test_importing_is_light_and_float32_works_with_one_warning():
    run = python("""
import sys, jax, jaxmeta as jm
assert not {"matplotlib", "pandas", "xarray"} & set(sys.modules)
assert not jax.config.jax_enable_x64
model = jm.models.PredatorPrey(jm.Landscape.complete(2))
found = jm.threshold(model, "E", (0, 30))
assert found.value.dtype == "float32" and abs(found.value / 14.04004 - 1) < 1e-3, found
assert jm.threshold(model.replace(d_N=1e6), "E", (0, 30)).status == "imprecise"
assert abs(jm.simulate(model, [0, 200]).ys[-1, 0, 0] * 0.45 - 1) < 1e-3
""")
    assert run.stderr.count("jax_enable_x64") == 1
