"""What the likelihood ratio gives: the mean of each function, and its slope by each parameter.

A slope is per `Parameter.scale`, which is per ln k unless k is 0. An allowance is what an estimate may be
off by beyond its noise; it may be anything that broadcasts to its axes.
"""

from dataclasses import dataclass

import numpy as np

from ghostsens.diagnostics.allowances import Visits
from ghostsens.diagnostics.answer import Correlations, Estimates
from ghostsens.diagnostics.checks import WeightChecks
from ghostsens.study.scores import PathWeights

Allowance = np.ndarray | float


@dataclass(frozen=True, eq=False, kw_only=True)
class Controlled:
    """What a control variate adds to sampled estimates. See docs/control-variate.md."""

    slopes: np.ndarray  # [replicate, time, function, parameter]
    allowance: Allowance  # [time, function, parameter]
    mean_gap: np.ndarray  # [replicate, time, function]: its means less the plain ones, which should be 0
    mean_gap_allowance: Allowance = 0.0  # [time, function]
    improves_means: bool  # whether its means have less noise than the plain ones
    visits: Visits  # to rare states, which its residual may hide in
    plain_visits: Visits  # the same, with their effects on the functions themselves
    rare_path_weight: np.ndarray  # [time, function, parameter]: the size of the weight of such a visit


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodRatioEstimates(Estimates):
    """From samples, as the replicates of the jackknife."""

    means: np.ndarray  # [replicate, time, function]
    slopes: np.ndarray  # [replicate, time, function, parameter]
    inflation: np.ndarray  # [time, function]: a factor on errors, for few, correlated or skewed samples
    mean_allowance: Allowance = 0.0  # [time, function, 1]
    slope_allowance: Allowance = 0.0  # [time, function, parameter]
    missed_covariance: Allowance = 0.0  # a further one, in standard errors of the mean
    controlled: Controlled | None = None
    slope_bound: Allowance = np.inf  # on the size of a slope whose reactions hardly fired
    # What a few more outliers would add to a mean, in its standard errors, and the size of their weight.
    missed_outliers: Allowance
    outlier_weight: Allowance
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
