"""A numba function, compiled once and kept in the user's cache folder.

numba trusts its cache: a damaged file ends in an exception or a crash, and two processes that write at once
for different processors can give one entry's file to the other. So each processor and each version of the
source has a folder of its own. It is filled in private, and comes into place whole, with a checksum.
"""

import hashlib
import inspect
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

from ghostsens import core
from ghostsens._version import __version__
from ghostsens.engines.native.compiler import cache_folder, compiling, target_of_the_code
from ghostsens.model import timing

# Division by zero gives inf or NaN, as in numpy. Without reference counts, passing arrays costs nothing.
NUMBA_OPTIONS = {"error_model": "numpy", "_nrt": False}

_CHECKSUM_FILE = "checksum"
_KEY_DIGITS = 32  # of the hash in a folder's name: enough to keep folders apart, while paths stay short


@cache
def cached_kernel(function: Callable[..., int]) -> Callable[..., int]:
    """The function as a numba kernel, which is loaded or compiled at its first call with some types.

    Any functions that it calls must be in its own folder or this one, or a change to them would leave the old
    machine code in use.
    """

    def call(*arguments: Any) -> int:
        # numba's own look at the types of a table takes longer than a short run.
        kinds = tuple(map(type, arguments))
        if kinds not in compiled:
            compiled[kinds] = _load_or_compile(function, tuple(map(numba.typeof, arguments)))
        return int(compiled[kinds](*arguments))

    compiled: dict[tuple[type, ...], Any] = {}
    return call


def _load_or_compile(function: Callable[..., int], signature: tuple[Any, ...]) -> Any:
    folder = _folder_for(function, signature)
    if _is_intact(folder):
        return _compile_in(folder, function, signature)
    with compiling(f"the {Path(inspect.getfile(function)).parent.name} engine for this kind of model"):
        return _compile_and_keep(folder, function, signature)


def _compile_and_keep(folder: Path, function: Callable[..., int], signature: tuple[Any, ...]) -> Any:
    try:
        folder.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        draft = Path(tempfile.mkdtemp(dir=folder.parent, prefix=".", suffix=".part"))
    except OSError:  # a folder that cannot be written costs only a compilation
        return numba.njit(signature, **NUMBA_OPTIONS)(function)
    try:
        kernel = _compile_in(draft, function, signature)
        with suppress(OSError):
            (draft / _CHECKSUM_FILE).write_bytes(_checksum(draft))
            if not _is_intact(folder):  # or else another process was first
                shutil.rmtree(folder, ignore_errors=True)
                draft.rename(folder)
        return kernel
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _folder_for(function: Callable[..., int], signature: tuple[Any, ...]) -> Path:
    """A folder whose name depends on the source, the types, the compiler, the system and the processor."""
    source = Path(inspect.getfile(function))
    # numba would notice a change to the function's own file, but not to those of the functions that it calls.
    # The kernel also has some tolerances of `model/timing` and `core` built in.
    folders = (
        source.parent,
        Path(__file__).parent,
        *(Path(inspect.getfile(package)).parent for package in (timing, core)),
    )
    modified = [path.stat().st_mtime_ns for folder in folders for path in sorted(folder.glob("[!.]*.py"))]
    versions = (__version__, numba.__version__, sys.version, source, modified, signature)
    target = (target_of_the_code(), numba.config.CPU_NAME, numba.config.CPU_FEATURES)
    key = hashlib.sha256(repr((versions, target)).encode()).hexdigest()
    return cache_folder() / f"{key[:_KEY_DIGITS]}.numba"


def _compile_in(folder: Path, function: Callable[..., int], signature: tuple[Any, ...]) -> Any:
    """Has numba load the function from the folder, or else compile it and store it there."""
    usual_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder)
    try:
        return numba.njit(signature, cache=True, **NUMBA_OPTIONS)(function)
    except (OSError, RuntimeError):  # the disk is full, or the folder went away
        return numba.njit(signature, **NUMBA_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual_folder


def _checksum(folder: Path) -> bytes:
    """The checksum of numba's index and code files in the folder."""
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.nb[ic]")):
        digest.update(path.read_bytes())
    return digest.digest()


def _is_intact(folder: Path) -> bool:
    try:
        return (folder / _CHECKSUM_FILE).read_bytes() == _checksum(folder)
    except OSError:
        return False
