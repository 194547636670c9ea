"""A kernel as PTX for NVIDIA's GPUs, with a thread for each point. XLA launches it."""

import functools
import importlib.util
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from jaxmeta.numerics.kernel import llvm
from jaxmeta.numerics.kernel.batch import Source
from jaxmeta.numerics.kernel.code import UntranslatableError

LIBRARY = "__nv_"

_THREADS_IN_A_BLOCK = 64
# Up to this size a workspace is the thread's own local memory, which the GPU interleaves so that
# neighbours read together. The driver reserves that much for every thread that could run at once.
_LARGEST_LOCAL_WORKSPACE = 2**14
# Larger ones share this much of XLA's memory, and each thread then takes several points.
_ALL_WORKSPACES = 2**32
# A kernel's parameters must fit in 4 KB.
_MOST_POINTERS = 500

_ENTRY = """
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()

define ptx_kernel void @run({parameters}) {{
  %local = alloca [{local} x i8], align 16
  %within = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %blocks = call i32 @llvm.nvvm.read.ptx.sreg.nctaid.x()
  %before = mul i32 %block, {width}
  %thread.32 = add i32 %before, %within
  %threads.32 = mul i32 %blocks, {width}
  %thread = zext i32 %thread.32 to i64
  %threads = zext i32 %threads.32 to i64
  %global = getelementptr [{shared} x i8], ptr %workspaces, i64 %thread
  {call}
  ret void
}}
"""


def launch(source: Source, operands: Sequence[Array], results: Sequence[Any]) -> Sequence[Array]:
    """The results, of these shapes and dtypes, as a step of the program that is being traced."""
    code = ptx(source)
    shared = _shared_bytes(source)
    threads = min(results[0].shape[0], _ALL_WORKSPACES // max(shared, 1))
    blocks = -(-threads // _THREADS_IN_A_BLOCK)
    sizes = {"grid_x": blocks, "grid_y": 1, "grid_z": 1, "block_x": _THREADS_IN_A_BLOCK}
    sizes |= {"block_y": 1, "block_z": 1, "shared_mem_bytes": 0}
    escapes = str.maketrans({"\n": r"\0A", "\t": r"\09", '"': r"\22", "\\": r"\5C"})
    fields = [
        'name = "run"',
        'kernel_type = "ptx"',
        f'kernel_data = "{code.translate(escapes)}"',
    ]
    fields += [f"{name} = {size} : i32" for name, size in sizes.items()]
    workspaces = jax.ShapeDtypeStruct((blocks * _THREADS_IN_A_BLOCK, max(shared, 1)), np.uint8)
    # This target is XLA's own, in xla/service/gpu/kernel_call.cc.
    call = jax.ffi.ffi_call(
        "__gpu$xla.gpu.ptx",
        [*results, workspaces],
        custom_call_api_version=2,
        legacy_backend_config=f"{{{', '.join(fields)}}}",
    )
    return call(*operands)[:-1]


def _shared_bytes(source: Source) -> int:
    return source.workspace_bytes * (source.workspace_bytes > _LARGEST_LOCAL_WORKSPACE)


def with_entry(source: Source) -> str:
    """With the function `run` that a GPU starts, of the operands, results and workspaces."""
    if (
        source.pointers > _MOST_POINTERS
        or source.workspace_bytes * _THREADS_IN_A_BLOCK > _ALL_WORKSPACES
    ):
        raise UntranslatableError("so many operands, or so large a workspace")
    shared = _shared_bytes(source)
    pointers = [f"%p{i}" for i in range(source.pointers)]
    return source.text + _ENTRY.format(
        parameters=", ".join(f"ptr {x}" for x in [*pointers, "%workspaces"]),
        local=source.workspace_bytes - shared,
        shared=shared,
        width=_THREADS_IN_A_BLOCK,
        call=source.calling(pointers, "%global" if shared else "%local", "%thread", "%threads"),
    )


@functools.lru_cache(32)
def ptx(source: Source) -> str:
    text = with_entry(source)
    library = libdevice().read_bytes() if f"@{LIBRARY}" in text else None

    def compile_it() -> bytes:
        binding = llvm.binding()
        # The driver compiles PTX for any later GPU, so this names an old one.
        target = binding.Target.from_triple("nvptx64-nvidia-cuda")
        machine = target.create_target_machine(cpu="sm_60", features="+ptx70", opt=2)
        with llvm.parsed(text, machine) as module:
            if library is not None:
                module.link_in(binding.parse_bitcode(library, module._context))
                for symbol in (*module.functions, *module.global_variables):
                    if symbol.name != "run" and not symbol.is_declaration:
                        symbol.linkage = "internal"
            llvm.simplify(module, machine)
            return machine.emit_assembly(module).encode()

    return llvm.cached(text + llvm.digest(str(library)), compile_it).decode()


def libdevice() -> Path:
    """CUDA's `exp`, `log` and the like, from where XLA finds them: a wheel, or the toolkit."""
    wheels = importlib.util.find_spec("nvidia")
    folders = [Path(x) for x in (wheels and wheels.submodule_search_locations) or ()]
    roots = [inner for folder in folders for inner in sorted(folder.iterdir())]
    roots += [
        Path(os.environ[x]) for x in ("CUDA_ROOT", "CUDA_HOME", "CUDA_PATH") if x in os.environ
    ]
    for root in [*roots, Path("/usr/local/cuda")]:
        if (path := root / "nvvm/libdevice/libdevice.10.bc").is_file():
            return path
    raise UntranslatableError("a function of CUDA's libdevice, which was not found")
