"""Compile a kernel for this processor, and make it known to XLA."""

import ctypes
import functools
import os
import re
import string
import sys
import threading
from pathlib import Path
from typing import Any

import jax

from .. import _machine
from ._instructions import LANES

# About the instructions on single samples that take as long as starting a thread does, tenfold.
_WORK_PER_THREAD = 4_000_000
_lock = threading.Lock()
_registered: set[str] = set()


@functools.cache
def _minor_version() -> int | None:
    """That of XLA's interface for handlers, if `handler.ll` fits it and this system."""
    try:
        header = Path(jax.ffi.include_dir(), "xla", "ffi", "api", "c_api.h").read_text()
    except OSError:
        return None
    version = re.findall(r"#define XLA_FFI_API_M(?:AJ|IN)OR (\d+)", header)
    fits = os.name == "posix" and sys.maxsize > 2**32 and version[:1] == ["0"]
    return int(version[1]) if fits else None


@functools.cache
def _compiler() -> tuple[Any, Any, Any] | None:
    """LLVM, a description of this processor, and the engine that holds all the compiled code."""
    try:
        import llvmlite.binding as llvm

        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
    except (ImportError, OSError):
        return None
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    machine, owned = (
        llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
            llvm.get_host_cpu_name(), features, opt=2, jit=True
        )
        for _ in range(2)
    )
    return llvm, machine, llvm.create_mcjit_compiler(llvm.parse_assembly(""), owned)


def register(name: str, kernel: str, work_per_row: int) -> bool:
    """Whether XLA can now call `kernel` by `name`. It then stays for the life of the process."""
    with _lock:
        if name in _registered:
            return True
        if _minor_version() is None or (compiler := _compiler()) is None:
            return False
        llvm, machine, engine = compiler
        handler = string.Template(Path(__file__).with_name("handler.ll").read_text()).substitute(
            name=name,
            lanes=LANES,
            cores=_machine.count_cores(),
            minor=_minor_version(),
            rows_per_thread=max(_WORK_PER_THREAD // work_per_row, 1),
        )
        with (
            llvm.create_context() as context,
            llvm.parse_assembly(handler + kernel, context) as module,
        ):
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            module.verify()
            tuning = llvm.create_pipeline_tuning_options(speed_level=2)
            tuning.loop_unrolling = tuning.loop_vectorization = tuning.slp_vectorization = False
            passes = llvm.create_pass_builder(machine, tuning)
            passes.getModulePassManager().run(module, passes)
            engine.add_object_file(llvm.ObjectFileRef.from_data(machine.emit_object(module)))
        engine.finalize_object()
        function = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p)(
            engine.get_function_address(name)
        )
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(function), platform="cpu")
        _registered.add(name)
        return True
