"""Compiles LLVM IR to machine code, which is kept in the user's cache folder.

Files appear whole or not at all and carry a checksum, so processes may share the folder. A file that is
damaged or cannot be written costs only a compilation.
"""

import ctypes
import hashlib
import logging
import os
import platform
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import llvmlite.binding as llvm
from platformdirs import user_cache_dir

from ghostsens.core import one_offs
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import write_atomically
from ghostsens.engines.native.emitter import CALLBACKS
from ghostsens.model.quantiles import QUANTILES

logger = logging.getLogger(__name__)

_LONG_IR = 1_000_000  # characters, which take some seconds to compile
_CHECKSUM_BYTES = hashlib.sha256().digest_size  # a file is the checksum of the code, then the code

_engines: list[Any] = []  # the code lives only as long as its engine


def cache_folder() -> Path:
    """Where compiled kernels are kept. The folder may not exist yet."""
    return Path(os.environ.get("GHOSTSENS_CACHE") or user_cache_dir("ghostsens"))


def compiling(what: str) -> AbstractContextManager[None]:
    """For a compilation that the user would notice."""
    logger.warning(
        "Compiling %s. That takes a little while, is done only once, and does not count toward the time "
        "limit.",
        what,
    )
    return one_offs.uncharged()


@cache
def processor() -> tuple[str, str]:
    """The name and the features of this machine's processor. The first call sets LLVM up for it."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()


def has_wide_vectors() -> bool:
    """Those of 512 bits, which come with twice as many registers."""
    return "+avx512f" in processor()[1]


@cache
def target_of_the_code() -> tuple[str, ...]:
    """All that machine code is made for. A home folder, and so the cache, may be shared between systems."""
    return llvm.get_process_triple(), *platform.libc_ver(), *processor()


@cache
def entry_point(ir: str) -> int:
    """The address, in this process, of the function `entry` that the IR defines.

    The IR holds a model's structure but none of its values, so new values need no new compilation.
    """
    key = hashlib.sha256(repr((ir, target_of_the_code(), llvmlite.__version__)).encode()).hexdigest()
    path = cache_folder() / f"{key}.kernel"
    with suppress(OSError):
        stored = path.read_bytes()
        checksum, code = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if hashlib.sha256(code).digest() == checksum:
            return _load(code)
    with compiling("this model") if len(ir) > _LONG_IR else nullcontext():
        code = _compile(ir)
    with suppress(OSError, GhostsensError):
        path.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        write_atomically(path, hashlib.sha256(code).digest() + code)
    return _load(code)


def _target_machine() -> Any:
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(name, features, opt=2, jit=True)


def _compile(ir: str) -> bytes:
    """The contents of an object file for this processor."""
    machine = _target_machine()
    module = llvm.parse_assembly(ir)
    module.triple = machine.triple
    module.data_layout = str(machine.target_data)
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=1))
    builder.getModulePassManager().run(module, builder)
    return bytes(machine.emit_object(module))


@cache
def _callbacks() -> list[Any]:
    """Makes the Python functions that kernels call known to LLVM. The cache keeps them alive."""
    callbacks = []
    for name, function in QUANTILES.items():
        signature = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_double] * function.__code__.co_argcount)
        callbacks.append(signature(function))
        llvm.add_symbol(CALLBACKS[name], ctypes.cast(callbacks[-1], ctypes.c_void_p).value)
    return callbacks


def _load(code: bytes) -> int:
    """Links an object file into this process, and returns the address of its function `entry`."""
    _callbacks()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return int(engine.get_function_address("entry"))
