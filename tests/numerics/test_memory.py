import os
import sys

import numpy as np
import pytest

import jaxmeta as jm
from jaxmeta.numerics import memory


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/job/step", "job/memory.max"),
        ("4:cpu,memory:/job/step", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_limit_on_any_enclosing_group_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / "job/step").mkdir(parents=True)
    (tmp_path / "memory").mkdir()
    (tmp_path / "job/step/memory.max").write_text("max\n")
    (tmp_path / file).write_text("200000000\n")
    (tmp_path / "own").write_text(f"3:cpuset:/\n{line}\n")
    monkeypatch.setattr(memory, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", tmp_path)
    memory.require("table", 2e8, "Shrink it.")
    with pytest.raises(MemoryError, match=r"table would need 300 MB.*container.*200 MB. Shrink it"):
        memory.require("table", 3e8, "Shrink it.")


def test_a_jobs_limit_counts(monkeypatch):
    monkeypatch.delenv("SLURM_MEM_PER_NODE", raising=False)
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    with pytest.raises(MemoryError, match="job is limited to 210 MB"):
        memory.require("table", 3e8, "")


@pytest.mark.skipif(sys.platform == "win32", reason="there is no sysconf to compare with")
def test_the_machines_memory_is_the_systems_own_figure():
    pages = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    assert (pages, "this machine has") in memory._limits()


DECAY = jm.ODE(lambda t, y, p: -p.k * y, [1.0], k=1)
STAGES = jm.models.StageStructured(jm.Landscape.complete(2), [[0]], [[1]])


def vast():
    return jm.models.PredatorPrey(jm.Landscape.ring(200_000))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jm.simulate(DECAY, range(10**14)), "values of ts"),
        (lambda: jm.simulate(DECAY, np.broadcast_to(1.0, 10**14)), "values of ts"),
        (lambda: jm.branch(DECAY, "k", (1, 2), max_points=10**14), "table"),
        (lambda: jm.branch(vast(), "E", (0, 30)), "dense matrices of 400,000 states"),
        (lambda: jm.metrics.reactivity(vast()), "dense matrices"),
        (lambda: jm.project(STAGES, 10**14), "steps"),
        (lambda: jm.simulate(vast(), range(10**6)), "states at 1,000,000 times"),
        (
            lambda: jm.extinction(
                DECAY, [0, 1], noise=jm.Noise(demographic=1), key=0, replicates=10**14
            ),
            "replicates",
        ),
        (lambda: jm.global_sensitivity(abs, {"x": (0, 1)}, 2**44), "samples"),
        (lambda: jm.sweep(abs, {"x": [1.0]}, chunk_size=10**14), "chunk"),
    ],
)
def test_too_large_is_refused_with_its_size(call, message):
    with pytest.raises(MemoryError, match=f"{message}.* would need [0-9,.]+ GB"):
        call()
