"""Work that is done once for all later calls, such as a compilation. No time limit is charged for it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

_spans: list[tuple[float, float]] = []  # as time.time()


@contextmanager
def uncharged() -> Iterator[None]:
    began = time.time()
    yield
    _spans.append((began, time.time()))


def charged_from(started: float) -> float:
    """When a call began, as time.time(), but later by as long as such work has taken since."""
    return started + sum(end - max(began, started) for began, end in _spans if end > started)
