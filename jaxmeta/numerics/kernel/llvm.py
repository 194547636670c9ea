"""LLVM's compiler, through llvmlite, and the cache of what it has compiled."""

import contextlib
import hashlib
import threading
from collections.abc import Callable
from concurrent import futures
from pathlib import Path
from typing import Any, TypeVar

import jax

from jaxmeta.numerics import storage

T = TypeVar("T")

# On Windows a wait with no time limit does not notice Ctrl-C.
_LONGEST_WAIT = 0.2


def binding() -> Any:
    """llvmlite's interface, which is loaded only once a kernel is needed."""
    import llvmlite.binding

    llvmlite.binding.initialize_all_targets()
    llvmlite.binding.initialize_all_asmprinters()
    return llvmlite.binding


def parsed(text: str, machine: Any) -> Any:
    """The module for this machine, in a context of its own so that its memory is freed with it."""
    llvm = binding()
    header = f'target triple = "{machine.triple}"\ntarget datalayout = "{machine.target_data}"\n'
    return llvm.parse_assembly(header + text, llvm.create_context())


def simplify(module: Any, machine: Any) -> None:
    """Put variables in registers, and drop what is unused.

    LLVM's usual passes would take several times as long, and gain next to nothing on this code.
    """
    llvm = binding()
    passes = llvm.create_new_module_pass_manager()
    passes.add_global_dead_code_eliminate_pass()
    passes.add_sroa_pass()
    passes.add_aggressive_dce_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1)))


def digest(*parts: str) -> str:
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:40]


def cached(content: str, compile_it: Callable[[], bytes]) -> bytes:
    """What was compiled for this content, from the folder of JAX's own cache if that is set."""
    folder = jax.config.jax_compilation_cache_dir
    if not folder or not Path(folder).is_dir():
        return _interruptibly(compile_it)
    path = Path(folder, f"kernel-{digest(content, str(binding().llvm_version_info))}-cache")
    # A missing or damaged entry is made again, and a full disk only makes the next run slower.
    with contextlib.suppress(OSError):
        if (code := storage.checked(path.read_bytes())) is not None:
            return code
    code = _interruptibly(compile_it)
    with contextlib.suppress(OSError), storage.atomic(path, force=True) as partial:
        partial.write_bytes(storage.with_checksum(code))
    return code


def _interruptibly(job: Callable[[], T]) -> T:
    """Its result. Nothing can interrupt LLVM, so it runs beside a thread that heeds Ctrl-C."""
    future: futures.Future[T] = futures.Future()

    def work() -> None:
        try:
            future.set_result(job())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=work, name="jaxmeta-llvm", daemon=True).start()
    while not futures.wait([future], _LONGEST_WAIT).done:
        pass
    return future.result()
