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


def seconds_since(started: float) -> float:
    """How long such work has taken since a time."""
    return sum(end - max(began, started) for began, end in _spans if end > started)
