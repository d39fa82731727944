"""Running one task, wherever that is."""

import pickle
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from ghostsens.engines.simulator import ENGINE_LOCK, Overrun, Quota

Job = Callable[..., Any]  # called with a quota, then a task's arguments

_last_job: dict[str, Job] = {}  # the one that this process has unpacked, under its key


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """A context in which linear algebra has one thread.

    More would fight the workers for cores, and sum in an order of their own.
    """
    return _thread_pools().limit(limits=1)


def attempt(job: Job, quota: Quota, arguments: Sequence[Any]) -> Any:
    """The result of one task, or None if it overran its quota."""
    try:
        quota.check(firings=0)  # the deadline may have passed while the task waited
        with ENGINE_LOCK:
            return job(quota, *arguments)
    except Overrun:
        return None


def run_packed(key: str, packed: bytes | Path, quota: Quota, arguments: Sequence[Any]) -> Any:
    """Does `attempt` in a worker, which unpacks a job only for the first of its tasks.

    Args:
        key: The same for all tasks of one job, and for no others.
        packed: The pickled job, or the file that holds it.
        quota: The limit on this task.
        arguments: The task's own.
    """
    with ENGINE_LOCK, one_thread():
        if key not in _last_job:
            _last_job.clear()
            pickled = packed.read_bytes() if isinstance(packed, Path) else packed
            _last_job[key] = pickle.loads(pickled)
        return attempt(_last_job[key], quota, arguments)
