"""Reasons not to trust some rows of an answer."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np

from ghostsens.core.notes import Status

ALL_ROWS = np.array(True)


class Cause(Enum):
    OUT_OF_REACH = auto()  # the method cannot see how the parameter acts
    NOT_ASKED = auto()  # it was left to another method
    NO_STEADY_STATE = auto()  # there is none, or more than one
    SHORT_RUN = auto()  # too little was sampled for an error bar to hold
    SHORT_LAG = auto()  # the correlation function has no plateau yet
    UNEXPLORED = auto()  # the model can do something that the runs have hardly shown
    RARE = auto()  # an estimate rests on too few happenings
    FEW_FIRINGS = auto()  # so does a weight
    OUTLIERS = auto()  # a few runs carry the variance of a function
    LARGE_STEP = auto()  # the copies of a pair are too far apart for their difference to be linear
    COARSE = auto()  # the steps or thresholds of an approximate simulator are too coarse
    FAILED_CHECK = auto()  # two things that must agree do not
    UNDEFINED = auto()  # the formula gives no number
    APPROXIMATION = auto()  # the method solves a simpler model, and cannot say how far off that is


@dataclass(frozen=True, eq=False, kw_only=True)
class Doubt:
    cause: Cause
    rows: np.ndarray  # booleans that broadcast to [time, function or quantity, parameter]
    reason: str  # for the user; it completes "Unconverged, X by k: ..."
    withheld: bool = False  # there is not even a rough number
    final: bool = False  # more work would not help

    @property
    def status(self) -> Status:
        if self.cause is Cause.APPROXIMATION:
            return Status.APPROXIMATE
        is_unsupported = self.cause in (Cause.OUT_OF_REACH, Cause.NOT_ASKED)
        return Status.UNSUPPORTED if is_unsupported else Status.UNCONVERGED

    def within(self, rows: np.ndarray) -> "Doubt":
        return replace(self, rows=self.rows & rows)


def out_of_reach(rows: np.ndarray, reason: str) -> Doubt:
    return Doubt(cause=Cause.OUT_OF_REACH, rows=rows, reason=reason, withheld=True, final=True)


def not_asked(rows: np.ndarray) -> Doubt:
    reason = "it was left to another estimator, which had no time for it"
    return Doubt(cause=Cause.NOT_ASKED, rows=rows, reason=reason, withheld=True, final=True)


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
