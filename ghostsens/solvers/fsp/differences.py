"""Differences of exact solutions, for the parameters that no derivative of the propensities shows.

They have the same meaning as the rows of coupled pairs. See "The exact engine" in docs/method.md.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ghostsens.core.doubts import Cause, Doubt, not_asked, out_of_reach
from ghostsens.core.errors import GhostsensError
from ghostsens.core.tolerances import ROUNDING
from ghostsens.diagnostics.answer import Answer, empty_answer
from ghostsens.diagnostics.jackknife import Noisy
from ghostsens.diagnostics.joining import joined
from ghostsens.diagnostics.ledger import Term
from ghostsens.diagnostics.quantities import Quantities
from ghostsens.diagnostics.rows import Estimator, Rows, finished_rows
from ghostsens.estimators.coupled.design import connected_cells, notes_on, perturbations_alone
from ghostsens.estimators.coupled.perturbation import LARGE_OVER_SMALL, Perturbation
from ghostsens.model.algebra import number
from ghostsens.runner.survey import Typical
from ghostsens.solvers.fsp.listing import Listing
from ghostsens.solvers.fsp.solve import solve_exactly
from ghostsens.solvers.fsp.time_limit import TimeLimit
from ghostsens.solvers.ode.mean_field import forecast
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

# Of the step that pairs begin with. It leaves a bias near 1e-7, and magnifies the solver's error 100-fold.
_SHARE_OF_THE_USUAL_STEP = 0.1
_SHARE_FROM_ZERO = 0.01  # to one side the bias falls more slowly
_MOST_GAP = 0.05  # between the slopes at two steps, as a share of the largest


@dataclass(frozen=True)
class ExactDifferences:
    limit: TimeLimit
    kept: dict[Any, Listing] | None

    def answer(self, study: Study, cells: np.ndarray) -> Answer:
        future = forecast(study.network, study.horizon)
        typical = Typical(states=future.path.T, times=0.0, duration=future.duration or 1.0, is_a_sample=False)
        answers = []
        for index in np.flatnonzero(cells.any(axis=0)).tolist():
            for perturbation, doubts in perturbations_alone(study, index, typical):
                answers.append(self._for_one(study, perturbation, doubts))
        return joined(answers)

    def _for_one(self, study: Study, perturbation: Perturbation, doubts: list[Doubt]) -> Answer:
        (index,) = perturbation.parameters
        share = _SHARE_FROM_ZERO if perturbation.side else _SHARE_OF_THE_USUAL_STEP
        perturbation = perturbation.scaled(0 if perturbation.particle else share)
        others = not_asked(np.arange(len(study.parameters)) != index)
        try:
            return self._differences(study, perturbation, [others, *doubts])
        except GhostsensError as error:
            reason = f"the model cannot be solved at nearby values. {str(error).rstrip('.')}"
            return empty_answer(study, [others, out_of_reach(~others.rows, reason)])

    def _differences(self, study: Study, perturbation: Perturbation, doubts: list[Doubt]) -> Answer:
        (index,) = perturbation.parameters
        nominal = np.array([parameter.value for parameter in study.parameters])
        levels = np.arange(1 if perturbation.is_exact else 2)
        values = perturbation.values(nominal, levels, np.ones((len(levels), 1)))[..., index]  # [copy, level]
        solved = {value: self._moments_at(study, index, value) for value in np.unique(values)}
        spans = (values[0] - values[1]) / study.parameters[index].scale

        def rows(of_bins: bool) -> Rows:
            quantities = Quantities(study, of_bins=of_bins, central=True)
            at = {
                value: Noisy.between(quantities.values(means), quantities.values(means + errors))
                for value, (means, errors) in solved.items()
            }
            slopes = [(at[a].value - at[b].value) / span for a, b, span in zip(*values, spans, strict=True)]
            # The errors are signed, and those of neighbouring solutions mostly cancel.
            solver_error = (at[values[0, 0]] - at[values[1, 0]]).stderr / abs(spans[0])
            return _rows(study, perturbation, quantities, slopes, solver_error, doubts)

        bins = rows(of_bins=True) if study.functions.bins else None
        return Answer(study=study, rows=rows(of_bins=False), bins=bins, notes=notes_on(study, perturbation))

    def _moments_at(self, study: Study, index: int, value: float) -> np.ndarray:
        """[means or their errors, time, function], at another value of a parameter.

        An initial count that moves by a part of a particle gives that part of the effect of a whole one, as
        the random rounding of pairs does.
        """
        network = study.network
        other = study.with_constants({study.parameters[index].name: value})
        species = len(network.species)
        change = (other.network.declared_state - network.declared_state)[:species]
        whole_change = np.round(change)
        counts = np.maximum(network.rounded(network.declared_state)[:species] + whole_change, 0)
        base = self._solved(other, counts)

        moments = base.copy()
        for position, part in enumerate(change - whole_change):
            neighbour = counts.copy()
            neighbour[position] += np.sign(part)
            is_a_part = abs(part) > ROUNDING * (1 + counts[position])
            if is_a_part and neighbour[position] >= 0 and position in study.links.relevant:
                moments += abs(part) * (self._solved(other, neighbour) - base)
        return moments

    def _solved(self, study: Study, counts: np.ndarray) -> np.ndarray:
        start = (*map(number, counts), *study.network.start[len(counts) :])
        study = Study(replace(study.network, start=start), study.question, study.support)
        nothing = np.zeros((len(study.observables), len(study.parameters)), dtype=bool)
        estimates = solve_exactly(PathWeights(study, nothing), self.limit, self.kept)
        return np.array(np.broadcast_arrays(estimates.means, estimates.mean_errors))


def _rows(
    study: Study,
    perturbation: Perturbation,
    quantities: Quantities,
    slopes: list[np.ndarray],
    solver_error: np.ndarray,
    doubts: list[Doubt],
) -> Rows:
    """`slopes` has those of each step, [time, quantity, 1]. All of their extrapolation counts as error."""
    small, large = slopes[0], slopes[-1]
    correction = perturbation.extrapolation * (small - large)
    connected = quantities.largest(connected_cells(study, perturbation))[0]
    slope = np.where(connected, small + correction, 0.0)
    error = np.where(connected, np.abs(correction) + LARGE_OVER_SMALL * solver_error, 0.0)
    is_rough = np.abs(small - large) > _MOST_GAP * np.abs(small).max(axis=0) + LARGE_OVER_SMALL * solver_error
    reason = "the mean is no smooth function of it"
    rough = Doubt(cause=Cause.LARGE_STEP, rows=is_rough & connected, reason=reason, final=True)
    # The means come from the solution at the model's own values, which is another method's.
    no_mean = np.zeros(small.shape)
    return finished_rows(
        estimator=Estimator.EXACT,
        mean=Noisy.between(no_mean, no_mean).allowing_for({Term.STEP: np.inf}),
        slope=Noisy.between(slope, slope + error),
        connected=connected,
        doubts=[*quantities.doubts(doubts), rough],
    )
