"""All of the GPU's path that can be checked without one. It shows no run and no speed there."""

import ctypes
import functools
import os
import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmeta as jm
from jaxmeta.numerics import route
from jaxmeta.numerics.kernel import cuda, llvm
from jaxmeta.numerics.kernel.batch import translate
from jaxmeta.sweep import compilation, exporting
from jaxmeta.sweep.points import Points
from tests.cases import HAUZY

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="needs ptxas")]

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
    "equilibrium": lambda m: jm.equilibrium(m).y.sum(),
    "threshold": lambda m: jm.threshold(m, "E", (0, 30)).value,
    "attractor": lambda m: jm.attractor(m).minimum.sum(),
}


def for_cuda(function, points=5000):
    """A sweep's program, and the PTX of each of its kernels."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(route, "platform", lambda: "cuda")
        chunk = compilation.build(function, Points.of({"d": range(points)}), 1, None)
    text = chunk.function.trace(chunk.constants, chunk.columns)
    text = text.lower(lowering_platforms=("cuda",)).as_text()

    def unescaped(text):
        return re.sub(
            r"\\(\\|[0-9A-F]{2})", lambda x: x[1] if x[1] == "\\" else chr(int(x[1], 16)), text
        )

    settings = map(unescaped, re.findall(r'backend_config = "(\{name = [^"]*)"', text))
    return text, [unescaped(re.search(r'kernel_data = "([^"]*)"', x)[1]) for x in settings]


@pytest.mark.parametrize("name", ANALYSES)
def test_a_sweep_of_gradients_is_kernels_that_ptxas_assembles(name, tmp_path):
    text, kernels = for_cuda(jax.value_and_grad(lambda d: ANALYSES[name](HAUZY.replace(d_N=d))))
    assert set(re.findall(r'custom_call @"?([\w.$-]+)', text)) == {"__gpu$xla.gpu.ptx"}
    # Only the preparation of noise and of pulses has short loops of its own.
    assert kernels and ("stablehlo.while" not in text or name == "disturbed")
    # As a whole program, which is how the driver takes it, this would last five times as long.
    ptxas = cuda.libdevice().parents[2] / "bin/ptxas"
    # The kernels of an attractor's derivatives would take six minutes. Its search comes first.
    for code in kernels[:1] if name == "attractor" else kernels:
        assert ".extern" not in code
        (tmp_path / "kernel.ptx").write_text(code)
        arguments = [
            ptxas,
            "--compile-only",
            "--gpu-name=sm_90",
            "kernel.ptx",
            "--output-file=kernel.cubin",
        ]
        subprocess.run(arguments, cwd=tmp_path, check=True)


def test_a_large_batch_of_medium_systems_takes_no_eigenvalue_from_cusolver():
    model = jm.models.PredatorPrey(jm.Landscape.ring(route.MOST_STATES // 2 + 1))
    text, kernels = for_cuda(lambda d: jm.equilibrium(model.replace(d_N=d)).stable, 256)
    assert kernels and "geev" not in text and "_eig" not in text.replace("_eigenvalues", "")


def on_emulated_threads(source, blocks, *arrays):
    """Run a GPU's entry point on this processor, for each thread in turn."""
    text = cuda.with_entry(source).replace("ptx_kernel ", "")
    text = re.sub(
        r"declare i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"@\1 = global i32 0", text
    )
    text = re.sub(
        r"call i32 @llvm\.nvvm\.read\.ptx\.sreg\.(\w+)\.x\(\)", r"load i32, ptr @\1", text
    )
    machine = llvm.binding().Target.from_default_triple().create_target_machine(jit=True)
    engine = llvm.binding().create_mcjit_compiler(llvm.parsed(text, machine), machine)
    engine.finalize_object()
    run = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(
        engine.get_function_address("run")
    )
    for block, thread in np.ndindex(blocks, 64):
        for name, value in {"tid": thread, "ctaid": block, "nctaid": blocks}.items():
            ctypes.c_int32.from_address(engine.get_global_value_address(name)).value = value
        run(*(x.ctypes.data for x in arrays))


@pytest.mark.parametrize(("length", "blocks"), [(40, 4), (5000, 2)])
def test_the_threads_share_out_the_points_and_the_workspaces(length, blocks):
    def function(x):
        return jnp.sort(jnp.sin(x * np.arange(length)))[:: length // 4]

    source = translate(jax.make_jaxpr(function)(1.0), [True])
    points = np.linspace(0, 3, 200)
    results = np.full((201, 4), 7.0)
    workspaces = np.zeros((64 * blocks + 1, source.workspace_bytes), np.uint8)
    on_emulated_threads(source, blocks, np.array(200, np.int32), points, results, workspaces)
    assert_allclose(results, np.r_[jax.vmap(function)(points), [[7] * 4]], atol=1e-14)
    assert workspaces.any(axis=1).tolist() == [length == 5000] * 64 * blocks + [False]


SHIPPED = {
    "simulate": lambda d: jm.simulate(HAUZY.replace(d_N=d), [0, 1]),
    "equilibrium": lambda d: jm.equilibrium(HAUZY.replace(d_N=d)),
    "persistence": lambda d: jm.persistence(
        jm.models.StageStructured(jm.Landscape.complete(3), [[0]], d[None, None])
    ),
}


@pytest.mark.parametrize("name", SHIPPED)
def test_a_program_is_exported_and_reloaded_as_the_command_line_and_a_cluster_do(name):
    chunk = compilation.build(SHIPPED[name], Points.of({"d": [0.1, 1.0]}), 1, None)
    for platform in ("cuda", "rocm"):
        traced = exporting.imported(chunk.exported(platform)).trace(chunk.constants, chunk.columns)
        lowered = traced.lower(lowering_platforms=(platform,))
        shapes = [(x.shape, x.dtype) for x in jax.tree.leaves(lowered.out_info)]
        assert shapes == [((chunk.size, *x.shape), x.dtype) for x in chunk.leaves]
        text = lowered.as_text()
        assert "callback" not in text and "lapack" not in text and "jaxmeta_kernel" not in text


# The second of two CPU devices stands for the GPU.
PLACES = """
import jax, numpy as np, jaxmeta as jm
from jaxmeta.numerics import route
jax.config.update("jax_enable_x64", True)
jax.default_backend = lambda: "gpu"
route.on_the_cpu = lambda: jax.default_device(jax.devices()[1])
route.MOST_WORK_ON_A_CPU = 40
model = jm.models.PredatorPrey(jm.Landscape.complete(2))
seen = []
def noted(d):
    seen.append(jax.config.jax_default_device is not None)
    return jm.simulate(model.replace(d_N=d), [0, 1]).ys
direct = jm.simulate(model, [0, 1]).ys
assert direct.device == jax.devices()[1] and not direct.committed
onset = jax.value_and_grad(lambda d: jm.threshold(model.replace(d_N=d), "E", (0, 30)).value)(1.0)
assert abs(onset[0] - 14.040041) < 1e-6 and np.isfinite(onset[1])
for count, moved in ((10, True), (11, False)):
    data = jm.sweep(noted, {"d": np.linspace(1, 2, count)})
    assert seen[-1] == moved and np.allclose(data["value"][0], direct)
"""


def test_small_calls_and_short_sweeps_are_moved_to_the_cpu():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    run = functools.partial(subprocess.run, env=environment, capture_output=True, text=True)
    done = run([sys.executable, "-c", PLACES])
    assert done.returncode == 0, done.stderr
