"""A kernel as machine code for this processor, which XLA calls through its foreign interface."""

import ctypes
import functools
import re
import threading
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jaxtyping import Array

from jaxmeta.numerics.kernel import llvm
from jaxmeta.numerics.kernel.batch import Source
from jaxmeta.numerics.kernel.code import UntranslatableError

_NAME = re.compile(r"jaxmeta_kernel_\w+")
# The structures of xla/ffi/api/c_api.h, as far as they are read. XLA first asks a handler for the
# version of that interface, through an extension of type 1, and later calls it with buffers.
_HANDLER = """
%List = type {{ i64, ptr, i64, ptr, ptr }}
%Frame = type {{ i64, ptr, ptr, ptr, i32, %List, %List }}
%Buffer = type {{ i64, ptr, i32, ptr }}
%Extension = type {{ i64, i32, ptr, ptr }}
%Metadata = type {{ i64, {{ i64, ptr, i32, i32 }} }}

define internal ptr @data(ptr %list, i64 %number) noinline nounwind {{
  %buffers.at = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %buffers.at
  %buffer.at = getelementptr ptr, ptr %buffers, i64 %number
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  ret ptr %data
}}

define ptr @{name}(ptr %frame) nounwind {{
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %plain = icmp eq ptr %extension, null
  br i1 %plain, label %call, label %extended
extended:
  %type.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %type = load i32, ptr %type.at
  %asks = icmp eq i32 %type, 1
  br i1 %asks, label %answer, label %call
answer:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %major = getelementptr %Metadata, ptr %metadata, i32 0, i32 1, i32 2
  %minor = getelementptr %Metadata, ptr %metadata, i32 0, i32 1, i32 3
  store i32 {major}, ptr %major
  store i32 {minor}, ptr %minor
  ret ptr null
call:
  %operands = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %results = getelementptr %Frame, ptr %frame, i32 0, i32 6
  {call}
  ret ptr null
}}
"""

_lock = threading.Lock()
_loaded: dict[str, bytes] = {}
"""The compressed code of each kernel that XLA knows, by its name."""


def launch(source: Source, operands: Sequence[Array], results: Sequence[Any]) -> Sequence[Array]:
    """The results, of these shapes and dtypes, as a step of the program that is being traced."""
    places = [f"%operands, i64 {i}" for i in range(len(operands))]
    places += [f"%results, i64 {i}" for i in range(len(results) + 1)]
    *pointers, work = (f"%p{i}" for i in range(len(places)))
    lines = [f"%p{i} = call ptr @data(ptr {place})" for i, place in enumerate(places)]
    call = "\n".join([*lines, source.calling(pointers, work, "0", "1")])
    name = f"jaxmeta_kernel_{llvm.digest(source.text, call)}"
    if name not in _loaded:
        _load(name, source.text + _HANDLER.format(name=name, call=call, **_interface_version()))
    workspace = jax.ShapeDtypeStruct((source.workspace_bytes,), np.uint8)
    return jax.ffi.ffi_call(name, [*results, workspace])(*operands)[:-1]


def needed_by(program: str) -> dict[str, bytes]:
    """The kernels that a lowered program calls, in a form that any processor can `install`."""
    return {name: _loaded[name] for name in _NAME.findall(program)}


def install(kernels: dict[str, bytes]) -> None:
    for name, packed in kernels.items():
        _load(name, zlib.decompress(packed).decode())


@functools.cache
def _interface_version() -> dict[str, str]:
    header = (Path(jaxlib.__file__).parent / "include/xla/ffi/api/c_api.h").read_text("utf-8")
    return {x.lower(): n for x, n in re.findall(r"#define XLA_FFI_API_(MAJOR|MINOR) (\d+)", header)}


@functools.cache
def _processor() -> dict[str, str]:
    binding = llvm.binding()
    return {
        "cpu": binding.get_host_cpu_name(),
        "features": binding.get_host_cpu_features().flatten(),
    }


def _machine() -> Any:
    return (
        llvm.binding()
        .Target.from_default_triple()
        .create_target_machine(**_processor(), opt=1, jit=True)
    )


@functools.cache
def _linker() -> Any:
    """It holds the machine code for as long as the process lasts."""
    return llvm.binding().create_mcjit_compiler(llvm.binding().parse_assembly(""), _machine())


def _load(name: str, text: str) -> None:
    def compile_it() -> bytes:
        machine = _machine()
        with llvm.parsed(text, machine) as module:
            llvm.simplify(module, machine)
            return machine.emit_object(module)

    with _lock:
        if name in _loaded:
            return
        # The linker would end the process at a function that this C library lacks.
        for function in re.findall(r"^declare \S+ @(\w+)\(", text, re.MULTILINE):
            if _linker() and not llvm.binding().address_of_symbol(function):
                raise UntranslatableError(f"the C library's {function}, which was not found")
        code = llvm.cached(
            text + str(_processor()) + llvm.binding().get_default_triple(), compile_it
        )
        _linker().add_object_file(llvm.binding().ObjectFileRef.from_data(code))
        _linker().finalize_object()
        handler = ctypes.CFUNCTYPE(None)(_linker().get_function_address(name))
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform="cpu")
        _loaded[name] = zlib.compress(text.encode(), 1)
