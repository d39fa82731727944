"""Tasks on a Dask cluster."""

import hashlib
import pickle
import time
import uuid
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from ghostsens._version import __version__
from ghostsens.core.errors import GhostsensError
from ghostsens.engines.simulator import Quota
from ghostsens.runner.tasks import Job, run_packed

_SECONDS_TO_CONNECT = 10  # longer would suit a slow network, and be slower to report a wrong address
_SECONDS_WITHOUT_WORKERS = 300  # a batch queue may take this long to start one
_DIGEST_CHARACTERS = 8  # enough to tell checkouts apart, and short enough for a message


class ClusterLost(Exception):
    """The scheduler is gone. What came back until then is good."""


@cache
def fingerprint() -> str:
    """The version, and a digest of the source, since two checkouts can differ under one version."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} ({digest.hexdigest()[:_DIGEST_CHARACTERS]})"


class Cluster:
    """A connection to a Dask cluster.

    Args:
        scheduler: The address of a Dask scheduler, or a client.

    Attributes:
        size: How many workers it had at the start, but at least 1.
    """

    def __init__(self, scheduler: Any) -> None:
        self._cleanup = ExitStack()
        if not (isinstance(scheduler, str) or hasattr(scheduler, "nthreads")):
            raise GhostsensError(
                "scheduler must be the address of a Dask scheduler, or a dask.distributed.Client."
            )
        self._client = self._connect(scheduler) if isinstance(scheduler, str) else scheduler
        if self._client.status != "running":
            raise GhostsensError("The Dask client is not connected to a scheduler. Make a new one.")
        self.size = max(1, len(self._client.nthreads()))

    def _connect(self, address: str) -> Any:
        try:
            from distributed import Client
        except ImportError:
            raise GhostsensError(
                '--scheduler needs Dask. Install the extra: pip install "ghostsens[cluster]".'
            ) from None
        try:
            client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
            return self._cleanup.enter_context(client)
        except (OSError, ValueError) as error:
            raise GhostsensError(
                f"Cannot reach a Dask scheduler at '{address}': {error}. Check the address."
            ) from None

    def close(self) -> None:
        """Closes the client, unless it is the user's own."""
        with suppress(OSError):  # there may be no scheduler to take leave of
            self._cleanup.close()

    def map(self, job: Job, tasks: Sequence[Sequence[Any]], quota: Quota) -> Iterator[Any]:
        """Calls `job(quota, *task)` for each task.

        Yields:
            The results in order, with None for a task that overran its quota.

        Raises:
            ClusterLost: The scheduler is gone, or has long been without workers.
            GhostsensError: The workers have another ghostsens or none, or a task keeps killing them.
        """
        from distributed import KilledWorker

        client = self._client
        key = uuid.uuid4().hex
        # Clocks differ between machines, so the deadline travels as the seconds that are left.
        relative_quota = replace(quota, deadline=quota.deadline - time.time())
        futures = []
        try:
            # Made by a task, not scattered, so that the scheduler can make it again if its worker dies.
            packed = client.submit(bytes, pickle.dumps(job), pure=False)
            for task in tasks:
                # Packed, or Dask would look for tasks inside the arguments.
                arguments = pickle.dumps((relative_quota, task))
                future = client.submit(_checked_task(), fingerprint(), key, packed, arguments, pure=False)
                futures.append(future)
            for future in futures:
                yield self._result(future, quota)
        except (ImportError, KilledWorker) as error:
            raise GhostsensError(
                f"The cluster could not do the work: {error}. Check that its workers are up, and install the "
                "same ghostsens on all of them."
            ) from None
        except (CancelledError, OSError, RuntimeError) as error:
            if isinstance(error, RuntimeError) and client.status == "running":
                raise  # the task's own error
            raise ClusterLost from None
        finally:
            if client.status == "running":
                with suppress(OSError, CancelledError):
                    client.cancel(futures)

    def _result(self, future: Any, quota: Quota) -> Any:
        """Waits for a task, and looks after the cluster each second. None once the deadline has passed."""
        seconds_without_workers = 0
        while time.time() < quota.deadline:
            with suppress(TimeoutError):
                return future.result(timeout=1)
            if self._client.status != "running":
                raise ClusterLost
            seconds_without_workers = 0 if self._client.nthreads() else seconds_without_workers + 1
            if seconds_without_workers > _SECONDS_WITHOUT_WORKERS:
                raise ClusterLost
        return None


def _checked_task() -> Any:
    """What a worker runs. It travels by value, so that it works whichever ghostsens is there, or none."""

    def task(wanted: str, key: str, packed: bytes, arguments: bytes) -> Any:
        from importlib import import_module

        # Another version may have no fingerprint to ask for.
        found = import_module("ghostsens").__version__
        if found == wanted.split()[0]:
            found = import_module("ghostsens.runner.cluster").fingerprint()
        if found != wanted:
            raise ImportError(f"a worker has ghostsens version {found}, and this is version {wanted}")
        return import_module("ghostsens.runner.cluster").run_remotely(key, packed, arguments)

    return task


def run_remotely(key: str, packed: bytes, arguments: bytes) -> Any:
    """A worker's side of `Cluster.map`, once it is known to have the same ghostsens."""
    relative_quota, task = pickle.loads(arguments)
    quota = replace(relative_quota, deadline=time.time() + relative_quota.deadline)
    return run_packed(key, packed, quota, task)
