"""What the likelihood ratio gives: the mean of each function, and its slope by each parameter.

A slope is per `Parameter.scale`, which is per ln k unless k is 0.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ghostsens.diagnostics.allowances import Unseen, Visits, missed_covariance
from ghostsens.diagnostics.answer import Correlations, Estimates
from ghostsens.diagnostics.checks import CheckSums, WeightChecks
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.study.scores import PathWeights


@dataclass(frozen=True, eq=False, kw_only=True)
class Controlled:
    """What a control variate adds to sampled estimates. See docs/control-variate.md."""

    slopes: np.ndarray  # [replicate, time, function, parameter]
    mean_gap: np.ndarray  # [replicate, time, function]: its means less the plain ones, which should be 0
    improves_means: bool  # whether its means have less noise than the plain ones
    unseen: Unseen
    # What the fixed grid of an export may put those two off by:
    slope_grid_error: np.ndarray | float = 0.0
    gap_grid_error: np.ndarray | float = 0.0


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodRatioEstimates(Estimates):
    """From samples, as the replicates of the jackknife."""

    means: np.ndarray  # [replicate, time, function]
    slopes: np.ndarray  # [replicate, time, function, parameter]
    inflation: np.ndarray  # [time, function]: a factor on errors, for few, correlated or skewed samples
    controlled: Controlled | None
    # For the allowances. Those of the weight broadcast to [time, function, parameter].
    check_sums: CheckSums
    variance: Noisy  # [time, function]
    weight_variance: np.ndarray
    path_weight: np.ndarray  # the size of the weight of a path into a rare state
    departures: Visits | None  # that the search beyond the pilot has found
    work: float  # the runs or, in a steady state, the time
    # All else that the scores of the paths tell:
    weights: PathWeights
    weight_checks: WeightChecks
    covariances: np.ndarray  # [replicate, time, function, multiplier]; `slopes` is its first columns
    multiplier_means: np.ndarray  # broadcasts to the same axes
    independent_samples: np.ndarray  # [function]
    information: np.ndarray | None  # [replicate, time, parameter, parameter], if it was asked for
    # In a steady state:
    correlations: Correlations | None = None
    relaxation: np.ndarray | float = 0.0  # [function]: the slowest that the run has seen

    @cached_property
    def missed_covariance(self) -> np.ndarray:
        """[time, function, parameter]: by the plain estimator, in errors of the function's mean."""
        return missed_covariance(
            self.check_sums, self.variance, self.weight_variance, self.independent_samples
        )
