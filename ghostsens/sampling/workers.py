"""Runs tasks here, in local processes or on a Dask cluster. Where a task runs never changes its result."""

import os
import pickle
import signal
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from ..engines.simulator import ENGINE_LOCK, Allowance, Overrun
from ..errors import GhostsensError

Job = Callable[..., Any]  # called with an allowance, then a task's arguments
_WORTH_SENDING = 0.05  # seconds of work, once the processes are up
_WORTH_STARTING = 1.0
_SECONDS_TO_START = 3.0
_IDLE_SECONDS = 300


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> Any:
    """Threaded linear algebra would fight the workers for cores, and sum in an order of its own."""
    return _thread_pools().limit(limits=1)


def all_cores() -> int:
    from joblib import cpu_count

    return int(cpu_count())


def _attempt(job: Job, allowance: Allowance, arguments: Sequence[Any]) -> Any:
    try:
        allowance.check(0)
        with ENGINE_LOCK:
            return job(allowance, *arguments)
    except Overrun:
        return None


_jobs: dict[str, Job] = {}


def _work(key: str, packed: bytes | Path, allowance: Allowance, arguments: Sequence[Any]) -> Any:
    with ENGINE_LOCK, one_thread():
        if key not in _jobs:
            _jobs.clear()
            _jobs[key] = pickle.loads(packed.read_bytes() if isinstance(packed, Path) else packed)
        return _attempt(_jobs[key], allowance, arguments)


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
        self._cleanup = ExitStack()
        self._client = self._connect(scheduler) if scheduler is not None else None
        self.count = count or (max(1, len(self._client.nthreads())) if self._client else all_cores())
        self._seconds_here = 0.0

    def _connect(self, scheduler: Any) -> Any:
        if not isinstance(scheduler, str):
            if not hasattr(scheduler, "nthreads"):
                raise GhostsensError(
                    "scheduler must be the address of a Dask scheduler, or a dask.distributed.Client."
                )
            return scheduler
        try:
            from distributed import Client
        except ImportError:
            raise GhostsensError(
                '--scheduler needs Dask. Install the extra: pip install "ghostsens[cluster]".'
            ) from None
        try:
            return self._cleanup.enter_context(Client(scheduler, timeout=10, set_as_default=False))
        except (OSError, ValueError) as error:
            raise GhostsensError(
                f"Cannot reach a Dask scheduler at '{scheduler}': {error}. Check the address."
            ) from None

    def close(self) -> None:
        self._cleanup.close()

    def warm_up(self, *modules: str) -> None:
        """Starts the processes in the background, when it is clear that they will be needed."""
        if self._client is None and self.count > 1 and (_Pool.executor is None or _Pool.size != self.count):
            for _ in range(self.count):
                _Pool.start(self.count).submit(_warm, modules)

    def map(
        self, job: Job, tasks: Sequence[Sequence[Any]], allowance: Allowance, seconds: float
    ) -> Iterator[Any]:
        """The results in order, up to the first task that overruns its allowance. Taking later ones would
        favour short trajectories. `seconds` is a guess at the work."""
        running = _Pool.executor is not None and _Pool.size == self.count
        worth_it = seconds > _WORTH_SENDING if running else seconds + self._seconds_here > _WORTH_STARTING
        worth_it &= running or allowance.deadline - time.time() > _SECONDS_TO_START
        if self._client is not None:
            results = self._on_cluster(job, tasks, allowance)
        elif self.count > 1 and len(tasks) > 1 and worth_it:
            results = self._in_processes(job, tasks, allowance)
        else:
            self._seconds_here += seconds
            results = (_attempt(job, allowance, task) for task in tasks)
        for result in results:
            if result is None:
                return
            yield result

    def _in_processes(self, job: Job, tasks: Sequence[Sequence[Any]], allowance: Allowance) -> Iterator[Any]:
        with tempfile.TemporaryDirectory() as folder:
            key, packed = uuid.uuid4().hex, Path(folder, "job")
            packed.write_bytes(pickle.dumps(job))
            done = 0
            for _ in range(3):
                futures = []
                try:
                    futures = [
                        _Pool.start(self.count).submit(_work, key, packed, allowance, t) for t in tasks[done:]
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

    def _on_cluster(self, job: Job, tasks: Sequence[Sequence[Any]], allowance: Allowance) -> Iterator[Any]:
        from distributed import KilledWorker

        client, key = self._client, uuid.uuid4().hex
        assert client is not None
        # Made by a task, not scattered, so that the scheduler can make it again if its worker dies.
        packed = client.submit(bytes, pickle.dumps(job), pure=False)
        left = replace(allowance, deadline=allowance.deadline - time.time())
        futures = [
            client.submit(_work_remotely, key, packed, _Opaque(left, task), pure=False) for task in tasks
        ]
        try:
            for future in futures:
                yield self._await(future, allowance)
        except (KilledWorker, OSError, ImportError) as error:
            raise GhostsensError(
                f"The cluster could not do the work: {error}. Check that its workers are up and have this "
                "ghostsens."
            ) from None
        finally:
            client.cancel(futures)

    def _await(self, future: Any, allowance: Allowance) -> Any:
        assert self._client is not None
        deserted = 0
        while time.time() < allowance.deadline:
            try:
                return future.result(timeout=1)
            except TimeoutError:
                deserted = 0 if self._client.nthreads() else deserted + 1
                if deserted > _IDLE_SECONDS:
                    raise OSError(f"it has had no workers for {_IDLE_SECONDS} seconds") from None
        return None


class _Opaque:
    """Keeps Dask from looking for tasks inside the arguments."""

    def __init__(self, allowance: Allowance, arguments: Sequence[Any]) -> None:
        self.allowance, self.arguments = allowance, arguments


def _work_remotely(key: str, packed: bytes, task: _Opaque) -> Any:
    # Clocks differ between machines, so the deadline travels as the seconds that were left.
    deadline = time.time() + task.allowance.deadline
    return _work(key, packed, replace(task.allowance, deadline=deadline), task.arguments)
