"""LLVM IR to machine code, kept in the user's cache folder."""

import hashlib
import os
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from platformdirs import user_cache_dir

from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import write_atomically

_engines: list[Any] = []  # the code lives only as long as its engine


def cache_folder() -> Path:
    return Path(os.environ.get("GHOSTSENS_CACHE") or user_cache_dir("ghostsens"))


@cache
def processor() -> tuple[str, str]:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def _machine() -> Any:
    name, features = processor()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        name, features, opt=2, jit=True
    )


def _compile(ir: str) -> bytes:
    machine, module = _machine(), llvm.parse_assembly(ir)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


@cache
def entry_point(ir: str) -> int:
    """The address of the function `entry`. The IR holds a model's structure but none of its values.

    Files appear whole or not at all and carry a checksum, so processes may share the folder, and one that
    is damaged or cannot be written costs only a compilation.
    """
    key = hashlib.sha256(repr((ir, processor(), llvmlite.__version__)).encode()).hexdigest()
    path, stored = cache_folder() / f"{key}.kernel", b""
    with suppress(OSError):
        stored = path.read_bytes()
    code = stored[32:]
    if hashlib.sha256(code).digest() != stored[:32]:
        code = _compile(ir)
        with suppress(OSError, GhostsensError):
            path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
            write_atomically(path, hashlib.sha256(code).digest() + code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return int(engine.get_function_address("entry"))
