"""What a method hands back: everything that a result shows, as arrays."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ghostsens.analysis.basis import usable_species
from ghostsens.analysis.checks import WeightChecks
from ghostsens.analysis.derived.fisher import Fisher, fisher_of
from ghostsens.analysis.derived.hessian import Hessian, hessian_of
from ghostsens.analysis.derived.nearby import NearbyMeans, nearby_means
from ghostsens.analysis.doubts import Doubt, not_asked
from ghostsens.analysis.estimates import Correlations, ExactEstimates, ReweightedEstimates
from ghostsens.analysis.jackknife import Noisy
from ghostsens.analysis.quantities import Quantities
from ghostsens.analysis.rows import Estimator, Rows, finished_rows
from ghostsens.analysis.sampled_rows import sampled_rows
from ghostsens.analysis.study import Study
from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import listed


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
    hessian: Hessian | None = None
    fisher: Fisher | None = None
    nearby: NearbyMeans | None = None
    mean_field: MeanField | None = None
    correlations: Correlations | None = None
    weight_checks: WeightChecks | None = None
    covariance: np.ndarray | None = None  # [time, species, species]
    weight_variance: np.ndarray | None = None  # [time, parameter]

    def with_remarks(self, notes: list[Note], facts: dict[str, Any]) -> "Answer":
        return replace(self, notes=[*self.notes, *notes], facts=self.facts | facts)


def reweighted_answer(estimates: ReweightedEstimates) -> Answer:
    study = estimates.study
    question = study.question
    rows = sampled_rows(estimates)
    return Answer(
        study=study,
        rows=rows,
        bins=sampled_rows(estimates, of_bins=True) if study.functions.bins else None,
        sampled=True,
        notes=[*estimates.notes, *_notes_on_events(estimates)],
        facts={"estimator": "plain" if question.plain else "control variate", **estimates.facts},
        hessian=hessian_of(estimates, rows) if question.hessian else None,
        fisher=None if estimates.information is None else fisher_of(estimates.information, rows),
        nearby=nearby_means(estimates, rows) if question.reweight else None,
        correlations=estimates.correlations,
        weight_checks=estimates.weight_checks,
    )


def exact_answer(estimates: ExactEstimates) -> Answer:
    study = estimates.study
    return Answer(
        study=study,
        rows=_exact_rows(estimates, of_bins=False),
        bins=_exact_rows(estimates, of_bins=True) if study.functions.bins else None,
        notes=estimates.notes,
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


def _notes_on_events(estimates: ReweightedEstimates) -> list[Note]:
    """What the model's events mean for the control variate."""
    study = estimates.study
    if study.question.plain:
        return []
    species = study.network.species
    left_out = (study.links.relevant & study.influence.assigned) - set(usable_species(study))
    if counts := [species[position] for position in sorted(left_out) if position < len(species)]:
        text = f"Events set {listed(counts)}, which makes a precise result take longer. It is no less right."
        return [Note(Topic.METHOD, text)]
    return []
