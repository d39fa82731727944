"""The means and covariances of what is measured: in the data, and in simulated cells."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, combinations_with_replacement
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Stop
from ghostsens.core.settings import STEADY_START, Reading, Steady, Work
from ghostsens.engine_table import EngineChoice
from ghostsens.fitting.data import Group, as_a_formula, cannot_be_made
from ghostsens.fitting.experiments import Experiment, experiments_of
from ghostsens.fitting.unknowns import Unknowns
from ghostsens.loading.model import Loaded, Model, open_model, with_values
from ghostsens.model.network import Network
from ghostsens.preparation import time_to_settle_again
from ghostsens.problem import Problem
from ghostsens.succession import Job
from ghostsens.trajectories import simulate_runs

_FEWEST_FOR_A_COVARIANCE = 30  # cells; that of fewer is far from normal

Moment = tuple[int, ...]  # the places among what is measured: one for a mean, and two for a covariance


def moments_of(group: Group) -> list[Moment]:
    places = range(len(group.measured))
    pairs = combinations_with_replacement(places, 2) if group.size >= _FEWEST_FOR_A_COVARIANCE else ()
    return [*((place,) for place in places), *pairs]


def contributions(counts: np.ndarray, cells: np.ndarray, moments: Sequence[Moment]) -> np.ndarray:
    """[outcome, moment], whose mean over the cells is the unbiased estimate of each moment."""
    size = cells.sum()
    deviations = (counts - cells @ counts / size) * np.sqrt(size / max(size - 1, 1))
    return np.column_stack(
        [counts[:, each[0]] if len(each) == 1 else deviations[:, each].prod(axis=1) for each in moments]
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Simulated:
    """Cells of the model at one point. The moments of all groups stand in one row."""

    counts: list[np.ndarray]  # for each group, [run, measured]
    moments: np.ndarray
    noise: np.ndarray  # [moment, moment]: their covariance, from the finite number of runs
    scatter: list[np.ndarray]  # for each group, the covariance of one cell's contributions


class Simulations:
    """Those of the model under each condition of some groups."""

    def __init__(
        self,
        model: Loaded,
        groups: Sequence[Group],
        unknowns: Unknowns,
        choice: EngineChoice,
        work: Callable[[int], Work],
    ) -> None:
        """`work` gives that for so many runs, with a new seed each time."""
        self._unknowns = unknowns
        self._choice = choice
        self._work = work
        self._experiments = experiments_of(model, groups, unknowns.of_the_model)
        self.groups = [group for experiment in self._experiments for group in experiment.groups]
        self.notes: list[str] = []

    def _problem(self, experiment: Experiment, point: np.ndarray, **asked: Any) -> Problem:
        model = with_values(experiment.model, self._unknowns.in_the_model(point))
        question = replace(experiment.question, **asked)
        if question.steady:  # a cell is a run that has settled, and has done so again after any timed change
            model = open_model(Model(model), Reading(start=STEADY_START))
            question = replace(question, times=(time_to_settle_again(model.network),))
        return Problem(model, question, self._choice, Work(), Steady())

    def cells(self, point: np.ndarray, runs: int) -> Simulated:
        values = self._unknowns.in_the_model(point)
        job = Job("fit", partial(simulate_runs, runs), has_parameters=False, may_solve=False)
        counts, moments, noises, scatters = [], [], [], []
        for experiment in self._experiments:
            work = replace(self._work(runs), runs=None)
            done = self._problem(experiment, point, parameters=()).do(job, {}, work, time.time())
            if done.found.stop is not Stop.WORK:
                raise GhostsensError("The time ran out while simulating. Give a larger --max-seconds.")
            self.notes = done.without_notes_on(values).notes([])
            random = np.random.default_rng(work.seed)
            own = []
            for group in experiment.groups:
                places = [experiment.question.observe.index(name) for name in group.measured]
                true = done.found.values[:, experiment.time_index(group), places]
                counts.append(self._detected(true, group, point, random))
                if group.time == 0 and experiment.model.reading.start != STEADY_START:
                    _refuse_another_start(group, counts[-1])
                own.append(contributions(counts[-1], np.ones(runs), moments_of(group)))
                scatters.append(np.atleast_2d(np.cov(own[-1].T)))
            moments.append(np.hstack(own).mean(axis=0))
            noises.append(np.cov(np.hstack(own).T) / runs)  # all times are seen in the same runs
        return Simulated(
            counts=counts, moments=np.concatenate(moments), noise=block_diag(*noises), scatter=scatters
        )

    def _detected(
        self, true: np.ndarray, group: Group, point: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        seen = true.copy()
        for place, name in enumerate(group.measured):
            if (efficiency := self._unknowns.efficiency(name, point)[0]) < 1:
                seen[:, place] = random.binomial(
                    np.maximum(np.round(true[:, place]), 0).astype(np.int64), efficiency
                )
        return seen

    def slopes(self, point: np.ndarray, runs: int, simulated: Simulated) -> tuple[np.ndarray, np.ndarray]:
        """[moment, unknown], and the errors of those."""
        unknowns = self._unknowns
        count = len(unknowns.of_the_model)
        both = np.zeros((2, len(simulated.moments), len(unknowns)))
        first = 0
        for experiment in self._experiments:
            network = experiment.model.network
            labels = {
                group: [_label(network, group, each) for each in moments_of(group)]
                for group in experiment.groups
            }
            observe = tuple(dict.fromkeys(chain(*labels.values())))
            if count:
                values = unknowns.in_the_model(point)
                found = self._problem(experiment, point, observe=observe).answer(
                    {}, self._work(runs), time.time()
                )
                for label in np.array(list(values))[np.isnan(found.sensitivity).all(axis=(0, 1))]:
                    raise GhostsensError(f"No effect of '{label}' could be estimated; `transient` says why.")
                # A slope without a number has met too few events to be told from 0.
                slopes = np.nan_to_num([found.sensitivity, found.stderr], posinf=0) * list(values.values())
                means = np.nan_to_num([found.mean, found.mean_stderr], posinf=0)
            for group in experiment.groups:
                own = slice(first, first + len(moments_of(group)))
                first = own.stop
                by_the_truth, by_efficiencies = self._detection(group, point)
                seen = np.array([simulated.moments[own], np.sqrt(np.diag(simulated.noise)[own])])
                if count:  # noise that two calls had in common would pass for information
                    rows = list(map(observe.index, labels[group]))
                    both[:, own, :count] = by_the_truth @ slopes[:, experiment.time_index(group), rows]
                    seen = means[:, experiment.time_index(group), rows] @ by_the_truth.T
                both[:, own, count:] = np.einsum("mus,bs->bmu", by_efficiencies, seen)
        return both[0], both[1]

    def _detection(self, group: Group, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mean that is seen is e m, a covariance is e e' c, and a variance has e (1 - e) m on top.

        Returns:
            The moments that are seen from the true ones, [moment, moment].
            Their slopes by the fitted efficiencies, from themselves, [moment, efficiency, moment].
        """
        unknowns = self._unknowns
        moments = moments_of(group)
        by_the_truth = np.eye(len(moments))
        by_efficiencies = np.zeros((len(moments), len(unknowns), len(moments)))
        for row, moment in enumerate(moments):
            for place in moment:
                efficiency, fitted = unknowns.efficiency(group.measured[place], point)
                is_a_variance = moment == (place, place)
                by_the_truth[row, row] *= efficiency
                if is_a_variance:
                    by_the_truth[row, place] = efficiency * (1 - efficiency)
                if fitted is not None:
                    by_efficiencies[row, fitted, row] += 1
                    by_efficiencies[row, fitted, place] -= is_a_variance / 2
        return by_the_truth, by_efficiencies[:, len(unknowns.of_the_model) :]


def _refuse_another_start(group: Group, simulated: np.ndarray) -> None:
    is_fixed = (simulated == simulated[0]).all(axis=0)
    for row, counts in zip(group.rows, group.counts, strict=True):
        if (is_fixed & (counts != simulated[0])).any():
            raise cannot_be_made(row)


def _label(network: Network, group: Group, moment: Moment) -> str:
    titles = [group.measured[place] for place in moment]
    return (
        titles[0] if len(titles) == 1 else f"cov({', '.join(as_a_formula(each, network) for each in titles)})"
    )
