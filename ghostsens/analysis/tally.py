"""Sums over samples, kept in slots so that their scatter gives an error. See "Errors" in docs/method.md."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from functools import reduce
from operator import add
from typing import Any, Generic, Self, TypeVar

import numpy as np

# With this many slots an error is known to 9%, and a tally is still small.
SLOTS = 64


@dataclass(frozen=True, eq=False, kw_only=True)
class Sums:
    """A record of sums, which adds field by field. Each field is an array, another such record, or None.

    The axes in the comments on the fields are those of one block of samples. In the record that
    `Tally.replicates` gives, each array has the axis `replicate` before them.
    """

    def __add__(self, other: Self) -> Self:
        return _field_by_field(lambda arrays: arrays[0] + arrays[1], [self, other])


S = TypeVar("S", bound=Sums)


def added(parts: Iterable[S]) -> S:
    return reduce(add, parts)


def _field_by_field(combine: Callable[[Sequence[np.ndarray]], np.ndarray], records: Sequence[Any]) -> Any:
    first = records[0]
    if first is None:
        return None
    if not isinstance(first, Sums):
        return combine(records)
    combined = {
        field.name: _field_by_field(combine, [getattr(record, field.name) for record in records])
        for field in fields(first)
    }
    return type(first)(**combined)


class Tally(Generic[S]):
    """Deals blocks of samples out to the slots in turn. Its size does not grow with the run."""

    def __init__(self) -> None:
        self._slots: list[S] = []
        self._blocks = 0

    def __len__(self) -> int:
        """The slots that are in use."""
        return len(self._slots)

    def add(self, block: S) -> None:
        if len(self._slots) < SLOTS:
            self._slots.append(block)
        else:
            self._slots[self._blocks % SLOTS] += block
        self._blocks += 1

    def replicates(self) -> S:
        """New arrays [replicate, ...]: first the total over all slots, then the total without each."""
        return _field_by_field(leave_one_out, self._slots)


def leave_one_out(slots: Sequence[np.ndarray]) -> np.ndarray:
    """[replicate, ...] from the array of each slot."""
    nothing = np.zeros_like(slots[0], dtype=float)
    left_out = np.stack([nothing, *slots])
    return np.subtract(left_out.sum(axis=0), left_out, out=left_out)
