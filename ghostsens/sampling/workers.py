"""Runs tasks here, in local processes or on a Dask cluster. Where a task runs never changes its result."""

import os
import pickle
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor
from importlib import import_module
from pathlib import Path
from typing import Any

from ghostsens.core.errors import GhostsensError
from ghostsens.engines.simulator import Quota
from ghostsens.sampling.cluster import Cluster
from ghostsens.sampling.tasks import Job, attempt, run_packed

_WORTH_SENDING = 0.05  # seconds of work, once the processes are up
_WORTH_STARTING = 1.0
_SECONDS_TO_START = 3.0
_IDLE_SECONDS = 300


def all_cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def _prepare(parent: int) -> None:
    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    # Ctrl-C reaches the whole process group, and is the parent's.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()


def _warm(modules: Sequence[str]) -> None:
    for module in modules:
        import_module(module)


class _Pool:
    """One set of processes for all runs of a program, since starting them takes a second."""

    executor: Any = None
    size = 0

    @classmethod
    def start(cls, size: int) -> Any:
        from joblib.externals.loky import ProcessPoolExecutor

        if cls.executor is None or cls.size != size:
            cls.stop()
            threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
            cls.executor = ProcessPoolExecutor(
                size, timeout=_IDLE_SECONDS, initializer=_prepare, initargs=(os.getpid(),), env=threads
            )
            cls.size = size
        return cls.executor

    @classmethod
    def stop(cls) -> None:
        if cls.executor is not None:
            executor, cls.executor = cls.executor, None
            executor.shutdown(wait=True, kill_workers=True)


class Workers:
    def __init__(self, count: int | None, scheduler: Any = None) -> None:
        """`scheduler` is the address of a Dask scheduler, or a client."""
        self._cluster = Cluster(scheduler) if scheduler is not None else None
        self.count = count or (self._cluster.size if self._cluster else all_cores())
        self._seconds_here = 0.0

    def close(self) -> None:
        if self._cluster:
            self._cluster.close()

    def warm_up(self, *modules: str) -> None:
        """Starts the processes in the background, when it is clear that they will be needed."""
        if self._cluster is None and self.count > 1 and (_Pool.executor is None or _Pool.size != self.count):
            for _ in range(self.count):
                _Pool.start(self.count).submit(_warm, modules)

    def map(self, job: Job, tasks: Sequence[Sequence[Any]], quota: Quota, seconds: float) -> Iterator[Any]:
        """The results in order, up to the first task that overruns its quota. Taking later ones would
        favour short trajectories. `seconds` is a guess at the work."""
        running = _Pool.executor is not None and _Pool.size == self.count
        worth_it = seconds > _WORTH_SENDING if running else seconds + self._seconds_here > _WORTH_STARTING
        worth_it &= running or quota.deadline - time.time() > _SECONDS_TO_START
        if self._cluster is not None:
            results = self._cluster.map(job, tasks, quota)
        elif self.count > 1 and len(tasks) > 1 and worth_it:
            results = self._in_processes(job, tasks, quota)
        else:
            self._seconds_here += seconds
            results = (attempt(job, quota, task) for task in tasks)
        for result in results:
            if result is None:
                return
            yield result

    def _in_processes(self, job: Job, tasks: Sequence[Sequence[Any]], quota: Quota) -> Iterator[Any]:
        with tempfile.TemporaryDirectory() as folder:
            key, packed = uuid.uuid4().hex, Path(folder, "job")
            packed.write_bytes(pickle.dumps(job))
            done = 0
            for _ in range(3):
                futures = []
                try:
                    futures = [
                        _Pool.start(self.count).submit(run_packed, key, packed, quota, t)
                        for t in tasks[done:]
                    ]
                    while futures:
                        yield futures.pop(0).result()
                        done += 1
                    return
                except BrokenExecutor:
                    _Pool.stop()
                except (KeyboardInterrupt, GhostsensError):
                    _Pool.stop()
                    raise
                finally:
                    for future in futures:
                        future.cancel()
        raise GhostsensError(
            "A worker process died three times, perhaps for lack of memory. Try --workers 1."
        )
