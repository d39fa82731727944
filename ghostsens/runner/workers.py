"""Runs tasks here, in local processes or on a Dask cluster. Where a task runs never changes its result."""

import multiprocessing
import os
import pickle
import signal
import tempfile
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import ExitStack, contextmanager
from importlib import import_module
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any, ClassVar

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Stop
from ghostsens.engines.simulator import Quota
from ghostsens.runner.cluster import Cluster, ClusterLost
from ghostsens.runner.tasks import Job, attempt, run_packed

ENDINGS = (KeyboardInterrupt, ClusterLost)  # after which the work so far is kept

_WORTH_SENDING = 0.05  # seconds of work that outweigh packing and sending, once the processes are up
_WORTH_STARTING = 1.0  # seconds of work: about what starting the processes takes
_SECONDS_TO_START = 3.0  # with less time left, starting them might use it all up
_IDLE_SECONDS = 300  # they then give back their memory; until then, a next call finds them ready
_ATTEMPTS = 3  # a worker may be killed by chance, but one that dies again and again will not recover
# loky prints a traceback if it is stopped, or a task is taken back, while that waits outside of its queue. So
# no more tasks are sent than the queue holds for each process, and stopping waits for the last to get in.
_TASKS_AHEAD = 2
_SECONDS_TO_QUEUE = 0.5
# Each process has one core, so its linear algebra gets one thread.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}


def all_cores() -> int:
    """The cores that this process may use, which in a container may be fewer than the machine has."""
    from joblib import cpu_count

    return int(cpu_count())


def _may_start_processes() -> bool:
    """Not in a process that the user's own program has started, since that shares out the cores itself.

    A pool's processes may have no children, and a fork inherits our executor without the threads that run it.
    """
    return multiprocessing.parent_process() is None and os.getpid() == _Pool.owner


@contextmanager
def _without_ctrl_c() -> Iterator[None]:
    """Processes that start within it inherit that, and so are safe until `_prepare_process` has run."""
    with ExitStack() as restoring:
        if hasattr(signal, "pthread_sigmask"):
            resource_tracker.ensure_running()  # starting that would lift the block
            before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            restoring.callback(signal.pthread_sigmask, signal.SIG_SETMASK, before)
        yield


def _prepare_process(parent: int) -> None:
    """Runs first in each worker process. `parent` is the id of the process that started it."""

    def leave_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    # Ctrl-C reaches the whole process group, and is the parent's.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()


def _import_all(modules: Sequence[str]) -> None:
    for module in modules:
        import_module(module)


class _Pool:
    """One set of processes for all runs of a program, since starting them takes a second."""

    executor: Any = None
    size = 0
    owner = os.getpid()
    _sent: ClassVar[list[Future[Any]]] = []

    @classmethod
    def is_running(cls, size: int) -> bool:
        return cls.executor is not None and cls.size == size

    @classmethod
    def start(cls, size: int) -> Any:
        """The executor with so many processes. It replaces any of another size."""
        from joblib.externals.loky import ProcessPoolExecutor

        if not cls.is_running(size):
            cls.stop()
            # loky replaces a process whose memory has grown, and loses no work. It warns from a thread of its
            # own, which no `catch_warnings` could cover.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs", UserWarning)
            cls.executor = ProcessPoolExecutor(
                size,
                timeout=_IDLE_SECONDS,
                initializer=_prepare_process,
                initargs=(os.getpid(),),
                env=_ONE_THREAD,
            )
            cls.size = size
        return cls.executor

    @classmethod
    def submit(cls, size: int, *call: Any) -> Future[Any]:
        executor = cls.start(size)
        with _without_ctrl_c():
            future = executor.submit(*call)
            cls._sent.append(future)
        return future

    @classmethod
    def unfinished(cls) -> list[Future[Any]]:
        """The tasks that were sent, of whichever analysis."""
        cls._sent[:] = [future for future in cls._sent if not future.done()]
        return list(cls._sent)

    @classmethod
    def stop(cls) -> None:
        """Kills the processes, with whatever they are doing."""
        executor = cls.executor
        if executor is not None:
            cls.executor = None  # first, in case the shutdown is interrupted
            deadline = time.time() + _SECONDS_TO_QUEUE
            while time.time() < deadline and not all(future.running() for future in cls.unfinished()):
                time.sleep(_SECONDS_TO_QUEUE / 100)
            cls._sent.clear()
            executor.shutdown(wait=True, kill_workers=True)


class Workers:
    """Whatever does the tasks of one analysis.

    Args:
        count: How many tasks run at once. None takes the size of the cluster, or else all cores.
        scheduler: The address of a Dask scheduler, or a client. None keeps the work on this machine.
    """

    def __init__(self, count: int | None, scheduler: Any = None) -> None:
        self._cluster = Cluster(scheduler) if scheduler is not None else None
        self.count = count or (self._cluster.size if self._cluster else all_cores())
        if self._cluster is None and not _may_start_processes():
            self.count = 1
        self.in_use = 1  # how many worked on the last call of `map`
        self._seconds_here = 0.0  # the predicted work that was done in this process

    def close(self) -> None:
        """Leaves the cluster, if there is one. Local processes stay for the next analysis."""
        if self._cluster:
            self._cluster.close()

    def abandon(self) -> None:
        """Ends whatever the local processes are doing."""
        if self._cluster is None and self.count > 1:
            _Pool.stop()

    def stopped_by(self, error: BaseException) -> Stop:
        """Abandons the work after one of the `ENDINGS`, and says which that was."""
        self.abandon()
        return Stop.LOST_CLUSTER if isinstance(error, ClusterLost) else Stop.INTERRUPT

    def warm_up(self, *modules: str) -> None:
        """Starts the processes in the background, and has them import the modules that they will need."""
        if self._cluster is None and self.count > 1 and not _Pool.is_running(self.count):
            for _ in range(self.count):
                _Pool.submit(self.count, _import_all, modules)

    def map(self, job: Job, tasks: Sequence[Sequence[Any]], quota: Quota, seconds: float) -> Iterator[Any]:
        """Calls `job(quota, *task)` for each task.

        Args:
            job: It can be pickled, and never returns None.
            tasks: The arguments of each call.
            quota: The limit on each task.
            seconds: A guess at the work of all tasks on one core.

        Yields:
            The results in order, up to the first task that overruns its quota. Taking later ones would
            favour short trajectories.
        """
        self.in_use = min(self.count, len(tasks))
        if self._cluster is not None:
            results = self._cluster.map(job, tasks, quota)
        elif self.count > 1 and len(tasks) > 1 and self._worth_processes(seconds, quota):
            results = self._in_processes(job, tasks, quota)
        else:
            self.in_use = 1
            self._seconds_here += seconds
            results = (attempt(job, quota, task) for task in tasks)
        for result in results:
            if result is None:
                return
            yield result

    def _worth_processes(self, seconds: float, quota: Quota) -> bool:
        if _Pool.is_running(self.count):
            return seconds > _WORTH_SENDING
        # Earlier work counts, so that many small rounds start the processes in the end.
        enough_work = seconds + self._seconds_here > _WORTH_STARTING
        enough_time = quota.deadline - time.time() > _SECONDS_TO_START
        return enough_work and enough_time

    def _in_processes(self, job: Job, tasks: Sequence[Sequence[Any]], quota: Quota) -> Iterator[Any]:
        """The results in order. If a process dies, new ones do the tasks that are left."""
        with _packed(job) as packed:
            key = uuid.uuid4().hex
            done = 0
            for _ in range(_ATTEMPTS):
                calls = [(run_packed, key, packed, quota, task) for task in tasks[done:]]
                try:
                    for result in self._results(calls):
                        yield result
                        done += 1
                    return
                except BrokenExecutor:
                    _Pool.stop()
                except GhostsensError:
                    _Pool.stop()
                    raise
        raise GhostsensError(
            "A worker process died three times, perhaps for lack of memory. Try --workers 1."
        )

    def _results(self, calls: Sequence[Sequence[Any]]) -> Iterator[Any]:
        """In order. Each call is a function with its arguments."""
        unsent = deque(calls)
        sent: deque[Future[Any]] = deque()
        while sent or unsent:
            while unsent and len(_Pool.unfinished()) < _TASKS_AHEAD * self.count:
                sent.append(_Pool.submit(self.count, *unsent.popleft()))
            if sent and sent[0].done():
                yield sent.popleft().result()  # popped, so that used results do not pile up
            else:
                wait(_Pool.unfinished() or sent, return_when=FIRST_COMPLETED)


@contextmanager
def _packed(job: Job) -> Iterator[bytes | Path]:
    """Through a file, the job reaches each process once. On a full disk it goes with every task."""
    pickled = pickle.dumps(job)
    with ExitStack() as cleanup:
        packed: bytes | Path
        try:
            packed = Path(cleanup.enter_context(tempfile.TemporaryDirectory()), "job")
            packed.write_bytes(pickled)
        except OSError:
            packed = pickled
        yield packed
