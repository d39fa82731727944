"""How much work there may be, how much is done, and the seeds of its parts."""

import math
import sys
import time
from typing import Any

import numpy as np

from ..engines.simulator import Allowance

DEFAULT_PRECISION = 0.05
DEFAULT_SECONDS = 60.0
TASK_SECONDS = 0.3  # short enough for Ctrl-C and the deadline, long enough to be worth sending
_SEEDS = 2**31 - 1  # a prime, and as many seeds as COPASI has


class Budget:
    def __init__(
        self,
        *,
        precision: float | None,
        max_seconds: float | None,
        events: int | None,
        runs: int | None,
        seed: int,
        workers: int,
        progress: bool | None,
        started: float,
    ) -> None:
        self.events, self.runs, self.workers, self.started = events, runs, workers, started
        self.fixed = events is not None or runs is not None
        self.precision = precision or (None if self.fixed else DEFAULT_PRECISION)
        self.max_seconds = max_seconds or (math.inf if self.fixed else DEFAULT_SECONDS)
        # The rest is for working out the result.
        self.deadline = started + 0.96 * self.max_seconds
        self.spent = 0.0
        self.stopped_by = "work" if self.fixed else "precision"
        self._offset, stride, self._high = np.random.SeedSequence(seed).generate_state(3).tolist()
        self._stride, self._tasks = 1 + stride % (_SEEDS - 1), 0
        self._slowness = 1.5  # measured seconds for each predicted one
        self._bar = _progress_bar(progress)

    def next_seed(self) -> int:
        """Distinct for each task, also modulo COPASI's range."""
        self._tasks += 1
        return (self._offset + self._stride * self._tasks) % _SEEDS + _SEEDS * self._high

    @property
    def seconds_left(self) -> float:
        return self.deadline - time.time()

    def allowance(self, events: float = math.inf) -> Allowance:
        return Allowance(self.deadline, events)

    def affordable(self, event_cost: float) -> float:
        """The events that are left."""
        in_time = max(self.seconds_left, 0) * self.workers / (event_cost * self._slowness)
        return min(in_time, math.inf if self.events is None else self.events - self.spent)

    def capacity(self, event_cost: float) -> float:
        """The events that the whole budget could hold at best. Less than the default time is no reason
        to call a model too large."""
        return self.events or max(self.max_seconds, DEFAULT_SECONDS) * self.workers / event_cost

    def observe_speed(self, predicted: float, seconds: float) -> None:
        if seconds > 0.5:
            self._slowness = seconds * self.workers / predicted

    def spend(self, events: float) -> None:
        self.spent += events
        self.show(
            max((time.time() - self.started) / self.max_seconds, self.spent / (self.events or math.inf))
        )

    def show(self, done: float) -> None:
        self._bar.set_postfix_str(f"{self.spent:.2g} events", refresh=False)
        self._bar.update(max(0, min(100, round(100 * done)) - self._bar.n))

    def growth(self, shortfall: float) -> float:
        """How much more work to do next, as a multiple of what is done."""
        self.show(1 / max(min(shortfall, 1e3), 1) ** 2)
        return float(np.clip(1.15 * shortfall**2 - 1, 0.3, 8)) if shortfall < 1e100 else 2.0

    def close(self) -> None:
        self._bar.close()


def _progress_bar(wanted: bool | None) -> Any:
    from tqdm import tqdm

    if wanted is None:
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        wanted = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    layout = "{percentage:3.0f}%|{bar:30}| {elapsed}{postfix}"
    return tqdm(total=100, disable=not wanted, leave=False, delay=1, bar_format=layout, file=sys.stderr)
