"""Running one task, wherever that is."""

import pickle
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from ghostsens.engines.simulator import ENGINE_LOCK, Overrun, Quota

Job = Callable[..., Any]  # called with a quota, then a task's arguments


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """Threaded linear algebra would fight the workers for cores, and sum in an order of its own."""
    return _thread_pools().limit(limits=1)


def attempt(job: Job, quota: Quota, arguments: Sequence[Any]) -> Any:
    try:
        quota.check(0)
        with ENGINE_LOCK:
            return job(quota, *arguments)
    except Overrun:
        return None


_jobs: dict[str, Job] = {}


def run_packed(key: str, packed: bytes | Path, quota: Quota, arguments: Sequence[Any]) -> Any:
    with ENGINE_LOCK, one_thread():
        if key not in _jobs:
            _jobs.clear()
            _jobs[key] = pickle.loads(packed.read_bytes() if isinstance(packed, Path) else packed)
        return attempt(_jobs[key], quota, arguments)
