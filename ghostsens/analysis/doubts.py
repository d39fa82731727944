"""Reasons not to trust some rows of an answer."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from ghostsens.core.notes import Status

ALL_ROWS = np.array(True)


class Cause(Enum):
    OUT_OF_REACH = auto()  # the method cannot see how the parameter acts
    NO_STEADY_STATE = auto()  # there is none, or more than one
    SHORT_RUN = auto()  # too little was sampled for an error bar to hold
    SHORT_LAG = auto()  # the correlation function has no plateau yet
    RARE = auto()  # something that matters happened too rarely
    FAILED_CHECK = auto()  # two things that must agree do not
    UNDEFINED = auto()  # the formula gives no number


@dataclass(frozen=True, eq=False, kw_only=True)
class Doubt:
    cause: Cause
    rows: np.ndarray  # booleans that broadcast to [time, function or quantity, parameter]
    reason: str  # for the user; it completes "Unconverged, X by k: ..."
    withheld: bool = False  # there is not even a rough number
    final: bool = False  # more work would not help

    @property
    def status(self) -> Status:
        return Status.UNSUPPORTED if self.cause is Cause.OUT_OF_REACH else Status.UNCONVERGED


def out_of_reach(rows: np.ndarray, reason: str) -> Doubt:
    return Doubt(cause=Cause.OUT_OF_REACH, rows=rows, reason=reason, withheld=True, final=True)


def rows_in_doubt(doubts: Iterable[Doubt], shape: tuple[int, ...]) -> np.ndarray:
    rows = np.zeros(shape, dtype=bool)
    for doubt in doubts:
        rows |= doubt.rows
    return rows


def statuses(doubts: Iterable[Doubt], shape: tuple[int, ...]) -> np.ndarray:
    """The worst `Status` that the doubts give each row."""
    worst = np.full(shape, Status.OK)
    for doubt in doubts:
        worst = np.maximum(worst, np.where(doubt.rows, doubt.status, Status.OK))
    return worst
