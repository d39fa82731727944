"""What a method hands back: everything that a result shows, as arrays."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ghostsens.core.doubts import Doubt, not_asked
from ghostsens.core.notes import Note
from ghostsens.diagnostics.checks import WeightChecks
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.diagnostics.rows import Estimator, Rows, finished_rows
from ghostsens.study.study import Study

# An eigenvalue, as a share of the largest: such a direction is determined 30 times worse than the best.
_POORLY_DETERMINED = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class Fisher:
    """I = Cov(Wa, Wb), per ln k. The directions are its eigenvectors, the least determined first."""

    information: Noisy  # [time, parameter, parameter]
    supported: np.ndarray  # [parameter]: those whose weight shows all their effect; the rest are left out
    components: np.ndarray  # [time, direction, supported parameter]
    eigenvalues: Noisy  # [time, direction]

    @property
    def poorly_determined(self) -> np.ndarray:
        """[time, direction]"""
        eigenvalues = self.eigenvalues.value
        return eigenvalues < _POORLY_DETERMINED * eigenvalues[:, -1:]


@dataclass(frozen=True, eq=False, kw_only=True)
class NearbyMeans:
    """Arrays are [time, observable]."""

    mean: Noisy
    effective_samples: np.ndarray
    status: np.ndarray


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


@dataclass(frozen=True, eq=False)
class MeanField:
    """By the rate equations: each function, [time, function], and its derivative by each parameter."""

    values: np.ndarray
    slopes: np.ndarray


@dataclass(frozen=True, eq=False, kw_only=True)
class Answer:
    """A part is None where it was not asked for, or where the method has no such thing."""

    study: Study  # with the bins of a distribution, once the method has found them
    rows: Rows  # of the observables
    bins: Rows | None = None  # of the distribution
    sampled: bool = False  # whether its errors have noise in them, which merging would average out
    approximate: bool = False  # if so, its errors mean nothing
    notes: list[Note] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)  # for `Result.run`
    hessian: Rows | None = None  # its quantities are the slopes, by observable and then by parameter
    fisher: Fisher | None = None
    nearby: NearbyMeans | None = None
    mean_field: MeanField | None = None
    correlations: Correlations | None = None
    weight_checks: WeightChecks | None = None
    spread: np.ndarray | None = None  # [time, function]: its variance from run to run
    covariance: np.ndarray | None = None  # [time, species, species]
    weight_variance: np.ndarray | None = None  # [time, parameter]

    def with_remarks(self, notes: list[Note], facts: dict[str, Any]) -> "Answer":
        return replace(self, notes=[*self.notes, *notes], facts=self.facts | facts)

    def with_doubts(self, doubts: list[Doubt]) -> "Answer":
        """Further ones that hold for all rows of all tables."""
        parts = {"rows": self.rows, "bins": self.bins, "hessian": self.hessian}
        changed: dict[str, Any] = {name: rows.with_doubts(doubts) for name, rows in parts.items() if rows}
        return replace(self, **changed)


def exact_answer(estimates: ExactEstimates) -> Answer:
    study = estimates.study
    return Answer(
        study=study,
        rows=_exact_rows(estimates, of_bins=False),
        bins=_exact_rows(estimates, of_bins=True) if study.functions.bins else None,
        notes=[*estimates.notes, *study.notes_on_waits(estimates.means)],
        facts={"estimator": "exact", **estimates.facts},
        correlations=estimates.correlations,
        covariance=estimates.covariance,
        weight_variance=estimates.weight_variance,
    )


def empty_answer(study: Study, doubts: list[Doubt]) -> Answer:
    """With no number in any row. The doubts must say why, for all rows."""
    quantities = Quantities(study)
    means = np.full((len(study.times), len(study.observables), 1), np.nan)
    slopes = np.repeat(means, len(study.parameters), axis=2)
    rows = finished_rows(
        estimator=Estimator(0),
        mean=Noisy.between(means, means),
        slope=Noisy.between(slopes, slopes),
        connected=np.ones(slopes.shape[1:], dtype=bool),
        doubts=quantities.doubts(doubts),
    )
    return Answer(study=study, rows=rows, facts={"estimator": "plain"})


def no_answer_for(study: Study, doubt: Doubt) -> Answer:
    """To be joined with other answers. It has a say only on the parameters in the doubt's rows."""
    answer = empty_answer(study, [not_asked(~doubt.rows), doubt])
    return replace(answer, rows=replace(answer.rows, connected=np.zeros_like(answer.rows.connected)))


def zeros_for(study: Study, parameters: np.ndarray, estimator: Estimator) -> Answer:
    """Likewise, for those of the parameters, as booleans, from which nothing leads to any observable."""
    answer = no_answer_for(study, not_asked(~parameters))
    zeros = np.zeros(answer.rows.status.shape)
    rows = replace(
        answer.rows,
        slope=Noisy.between(zeros, zeros).missing_unless(parameters),
        doubts=Quantities(study).doubts([not_asked(~parameters)]),
        estimator=np.full(zeros.shape, estimator),
    )
    return replace(answer, rows=rows)


def _exact_rows(estimates: ExactEstimates, of_bins: bool) -> Rows:
    quantities = Quantities(estimates.study, of_bins=of_bins, central=True)
    other_means = estimates.means + estimates.mean_errors
    other_slopes = estimates.slopes + estimates.slope_errors
    slope = Noisy.between(
        quantities.changes(estimates.slopes, estimates.means),
        quantities.changes(other_slopes, other_means),
    )
    connected = quantities.largest(estimates.connected)[0]
    return finished_rows(
        estimator=Estimator.EXACT,
        mean=Noisy.between(quantities.values(estimates.means), quantities.values(other_means)),
        slope=slope if estimates.study.question.plain else slope.zero_unless(connected),
        connected=connected,
        doubts=quantities.doubts(estimates.doubts),
    )
