"""Reweighting on exports."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ghostsens.core.doubts import Cause, Doubt, out_of_reach
from ghostsens.core.notes import Note, Topic
from ghostsens.core.samples import Course
from ghostsens.core.settings import Steady
from ghostsens.core.wording import listed
from ghostsens.diagnostics.answer import Answer
from ghostsens.engines.exports.runs import Exports, missing_columns
from ghostsens.estimators.likelihood_ratio.estimates import LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.recorded.record import Record
from ghostsens.estimators.likelihood_ratio.recorded.steady import recorded_steady
from ghostsens.estimators.likelihood_ratio.recorded.transient import recorded_transient
from ghostsens.estimators.likelihood_ratio.rows import likelihood_ratio_answer
from ghostsens.ghosts.layout import Layout
from ghostsens.model.algebra import value_of, varies
from ghostsens.model.network import Network
from ghostsens.model.sbml.documents import read_sbml
from ghostsens.runner.tasks import one_thread
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

# An export of every firing is put on a grid.
_INTERVALS_BEFORE_AN_OUTPUT = 32
_FIRINGS_BETWEEN_ROWS = 4  # in a steady state; closer rows would say the same
_TIME_ROUNDING = 1e-9


def answer_from_exports(
    study: Study, sources: Sequence[Any], sbml: str, layout: Layout, steady: Steady
) -> Answer:
    """`sources` are the paths and DataFrames, of the ghost model in `sbml` with this `layout`."""
    weights = PathWeights(study)
    network = study.network
    with one_thread():
        compartments = _compartments(sbml, network)
        exports = Exports(sources, network, layout, weights.summed, compartments)
        if absent := sorted(network.positions_in(*study.functions.exprs) & exports.missing):
            raise missing_columns("every export", network.ids_at(absent))
        # A shadow adds noise to the integral in a weight.
        most_noise = 1.0 if exports.every_firing else 1 + 1 / layout.shadow_rate
        record = Record(
            runs=_on_a_grid(study, exports),
            channels=exports.channels,
            complete=not exports.missing,
            route_noise=(1.0, most_noise),
        )
        if study.question.steady:
            estimates = recorded_steady(weights, record, steady)
        else:
            estimates = recorded_transient(weights, record)
    return likelihood_ratio_answer(_with_limits_of(exports, estimates))


def _compartments(sbml: str, network: Network) -> Mapping[str, tuple[str, float]]:
    """The compartment of each species: its display name, and its size unless that changes."""
    document = read_sbml(sbml)
    compartments = {}
    for species in document.getModel().getListOfSpecies():
        name = species.getCompartment()
        if (size := network.quantities.get(name)) is not None:
            volume = math.nan if varies(size) else value_of(size, network.constants)
            compartments[species.getId()] = network.display_names.get(name, name), volume
    return compartments


def _on_a_grid(study: Study, exports: Exports) -> list[Course]:
    runs = exports.runs
    if not exports.every_firing:
        return runs
    if study.question.steady:
        duration = sum(run.times[-1] - run.times[0] for run in runs)
        spacing = _FIRINGS_BETWEEN_ROWS * duration / sum(len(run.times) for run in runs)
        return [exports.hold(run, np.arange(run.times[0], run.times[-1], spacing)) for run in runs]
    parts = [np.linspace(a, b, _INTERVALS_BEFORE_AN_OUTPUT + 1) for a, b in pairwise([0, *study.times])]
    grid = np.unique(np.concatenate(parts))
    return [exports.hold(run, grid[grid <= run.times[-1] * (1 + _TIME_ROUNDING)]) for run in runs]


def _with_limits_of(exports: Exports, estimates: LikelihoodRatioEstimates) -> LikelihoodRatioEstimates:
    """Adds what the exports cannot give: weights that they have no columns for, and missing species."""
    study = estimates.study
    weights = estimates.weights
    parameters = np.arange(len(study.parameters))
    unavailable = [
        out_of_reach(weights.weighted & (parameters == index), reason)
        for index, reason in reversed(exports.unavailable.items())
    ]
    doubts = [*estimates.doubts, *unavailable]
    notes = list(estimates.notes)
    if exports.missing:
        names = listed(study.network.ids_at(exports.missing))
        text = (
            f"The export has no column for {names}, so no control variate was used. Export all species for "
            "smaller errors."
        )
        notes.append(Note(Topic.METHOD, text))
        if study.question.steady:
            rows = study.links.downstream_of(exports.missing)[:, None]
            reason = f"without {names} there is no telling whether the lag is long enough"
            doubts.append(Doubt(cause=Cause.SHORT_LAG, rows=rows, reason=reason))
    return replace(estimates, doubts=doubts, notes=notes)
