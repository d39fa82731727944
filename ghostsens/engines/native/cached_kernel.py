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

from ghostsens._version import __version__
from ghostsens.engines.native.compiler import cache_folder, processor

_CHECKSUM = "checksum"
_OPTIONS = {"error_model": "numpy", "_nrt": False}


@cache
def cached_kernel(function: Callable[..., int]) -> Callable[..., int]:
    """The function is compiled at its first call, and must always get arguments of the same types."""
    compiled: list[Any] = []

    def call(*arguments: Any) -> int:
        if not compiled:
            compiled.append(_load_or_compile(function, tuple(map(numba.typeof, arguments))))
        return int(compiled[0](*arguments))

    return call


def _load_or_compile(function: Callable[..., int], signature: tuple[Any, ...]) -> Any:
    source = Path(inspect.getfile(function))
    versions = (__version__, numba.__version__, sys.version, source, source.stat().st_mtime_ns)
    target = (processor(), numba.config.CPU_NAME, numba.config.CPU_FEATURES)
    key = hashlib.sha256(repr((versions, target)).encode()).hexdigest()
    folder = cache_folder() / f"{key[:32]}.numba"
    if _is_intact(folder):
        return _compile(function, signature, folder)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True, mode=0o700)
        draft = Path(tempfile.mkdtemp(dir=folder.parent, prefix=".", suffix=".part"))
    except OSError:  # a folder that cannot be written costs only a compilation
        return numba.njit(signature, **_OPTIONS)(function)
    try:
        kernel = _compile(function, signature, draft)
        with suppress(OSError):  # another process was first
            (draft / _CHECKSUM).write_bytes(_checksum(draft))
            if not _is_intact(folder):
                shutil.rmtree(folder, ignore_errors=True)
                draft.rename(folder)
        return kernel
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def _compile(function: Callable[..., int], signature: tuple[Any, ...], folder: Path) -> Any:
    usual, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
    try:
        return numba.njit(signature, cache=True, **_OPTIONS)(function)
    except (OSError, RuntimeError):  # the disk is full, or the folder went away
        return numba.njit(signature, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual


def _checksum(folder: Path) -> bytes:
    digest = hashlib.sha256()
    for path in sorted(folder.rglob("*.nb[ic]")):
        digest.update(path.read_bytes())
    return digest.digest()


def _is_intact(folder: Path) -> bool:
    try:
        return (folder / _CHECKSUM).read_bytes() == _checksum(folder)
    except OSError:
        return False
