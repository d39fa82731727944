"""What estimators return: the mean of each function, and its slope by each parameter.

A slope is per `Parameter.scale`, which is per ln k unless k is 0. An allowance is what an estimate may be
off by beyond its noise; it may be anything that broadcasts to its axes.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ghostsens.analysis.checks import WeightChecks
from ghostsens.analysis.doubts import Doubt
from ghostsens.analysis.jackknife import Noisy
from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.rare.allowances import Visits
from ghostsens.analysis.study import Study
from ghostsens.core.notes import Note

Allowance = np.ndarray | float


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimates:
    """What all kinds have in common."""

    study: Study
    connected: np.ndarray  # [function, parameter]: False where the slope is 0 by the model's structure
    doubts: list[Doubt]
    notes: list[Note] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)  # for `Result.run`


@dataclass(frozen=True, eq=False, kw_only=True)
class Correlations:
    """C(lag), the covariance of a function with the weight gained over a lag, in a steady state."""

    lags: np.ndarray  # in time
    chosen: np.ndarray  # [function]: the index of the lag that gave its slopes; -1 for none
    plain: Noisy  # [lag, function, parameter]
    controlled: Noisy | None = None  # the same for the residual of the control variate


@dataclass(frozen=True, eq=False, kw_only=True)
class ExactEstimates(Estimates):
    """From a solver. The product behind a statistic is that of the deviations from the means."""

    means: np.ndarray  # [time, function]
    slopes: np.ndarray  # [time, function, parameter]
    # With their signs, so that the errors of a statistic's functions can cancel.
    mean_errors: np.ndarray | float = 0.0
    slope_errors: np.ndarray | float = 0.0
    correlations: Correlations | None = None
    covariance: np.ndarray | None = None  # [time, species, species]
    weight_variance: np.ndarray | None = None  # [time, parameter]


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
class SampledEstimates(Estimates):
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


@dataclass(frozen=True, eq=False, kw_only=True)
class ReweightedEstimates(SampledEstimates):
    """With all else that the weights of the paths tell."""

    weights: PathWeights
    weight_checks: WeightChecks
    covariances: np.ndarray  # [replicate, time, function, multiplier]; `slopes` is its first columns
    multiplier_means: np.ndarray  # broadcasts to the same axes
    independent_samples: np.ndarray  # [function]
    information: np.ndarray | None  # [replicate, time, parameter, parameter], if it was asked for
    # In a steady state:
    correlations: Correlations | None = None
    relaxation: np.ndarray | float = 0.0  # [function]: the slowest that the run has seen
