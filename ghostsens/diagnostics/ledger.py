"""The terms of an error beside the scatter of the samples. See "Errors" in docs/method.md."""

from collections.abc import Iterable
from enum import Enum, auto

import numpy as np


class Kind(Enum):
    """What becomes of a term when n jobs like its own are merged."""

    NOISE = auto()  # it shrinks as the root of n
    FEW_SAMPLES = auto()  # it is what a few samples would add, and so shrinks as 1/n
    BIAS = auto()  # it stays. One that was measured has a sign, so that only its noise averages out.

    def merged(self, sizes: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """From a term of each job, [job, row], and the jobs' shares of the work."""
        if self is Kind.NOISE:
            return np.sqrt(shares**2 @ sizes**2)
        return (shares**2 if self is Kind.FEW_SAMPLES else shares) @ sizes


class Term(Enum):
    """The values are the names of columns in the table `allowance`."""

    OUTLIERS = "outliers"  # a few more of the samples that carry a variance
    RARE_STATES = "rare_states"  # those that a job of this size may have missed
    UNSEEN_STATES = "unseen_states"  # those that a far larger one would miss too
    RARE_FIRINGS = "rare_firings"  # those that were due, or that no sampled state accounts for
    STEP = "step_bias"  # what extrapolation leaves of the bias of coupled pairs
    LAG = "lag_bias"  # what is left of their way to the steady state
    APPROXIMATION = "approximation"  # from the steps and thresholds of the hybrid engine
    GRID = "grid_bias"  # from the fixed times of an export
    DISAGREEMENT = "disagreement"  # with an unbiased estimator
    ROUNDING = "rounding"  # the floor under all errors

    @property
    def kind(self) -> Kind:
        return {Term.OUTLIERS: Kind.FEW_SAMPLES, Term.RARE_STATES: Kind.NOISE}.get(self, Kind.BIAS)


# These are for samples that may have been missed. One that is as small as the noise is like those seen.
MISSED = (Term.OUTLIERS, Term.RARE_STATES)


def in_all(terms: Iterable[np.ndarray]) -> np.ndarray:
    """Terms of one error add as independent ones do."""
    with np.errstate(over="ignore"):
        return np.sqrt(sum(np.square(term) for term in terms))
