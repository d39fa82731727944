"""Which parameters get coupled pairs, and the making of their samplers."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ghostsens.core.doubts import Doubt, out_of_reach
from ghostsens.diagnostics.answer import Answer, no_answer_for, zeros_for
from ghostsens.diagnostics.rows import Estimator
from ghostsens.engines.simulator import Resolution, Simulator
from ghostsens.estimators.coupled import design, phase
from ghostsens.estimators.coupled.perturbation import Perturbation
from ghostsens.estimators.coupled.sampler import PairSampler
from ghostsens.estimators.coupled.twins import TwinEngines
from ghostsens.model.weights import Weights
from ghostsens.runner.budget import Budget
from ghostsens.runner.scouting import Scout
from ghostsens.runner.survey import Survey, Surveyor
from ghostsens.runner.workers import Workers
from ghostsens.study.study import Study

logger = logging.getLogger(__name__)

_SET_UP_SECONDS = 0.025  # for each parameter and channel: their steps, phase speed and twin
_PHASE_SPEED_RUNS = (4, 16)  # the fewest that give a median, and the most that improve it
_PHASE_SPEED_SHARE = 0.02  # of the budget
_PAIR_OVER_RUN = 4  # in cost, roughly
_NOISE_OF_A_PAIR = 2.0  # over the largest slope, roughly
_MOST_ALONE_FOR_A_STATISTIC = 24  # parameters; the first pairs of more would take up the time
_FEWEST_FIRINGS_FOR_A_RHYTHM = 1000  # in a run; with fewer, noise scrambles a phase at once


class Pairs(Enum):
    """When coupled pairs are used."""

    NEVER = auto()
    IF_UNREACHED = auto()  # for the parameters that reweighting cannot see
    IF_FASTER = auto()  # for the others too, where they have the smaller errors
    ALWAYS = auto()


class Recruiter:
    """Keeps the parameters that have no pairs yet, and may come to need them. It is a `schedule.Reserve`."""

    def __init__(
        self, study: Study, policy: Pairs, simulator: Simulator, budget: Budget, workers: Workers
    ) -> None:
        self.is_demanded = policy is Pairs.ALWAYS
        self.is_a_rival = policy is Pairs.IF_FASTER
        self._budget = budget
        self._without_effect: list[int] = []
        self._engines = TwinEngines(simulator.with_weights(Weights.of(simulator.network, [])))
        if simulator.resolution:  # the search for a rhythm has many rows, and needs no more than their means
            simulator = simulator.resolved(Resolution(is_whole=False))
        self._scout = Scout(simulator, budget, workers)
        self.seconds_to_set_up = _SET_UP_SECONDS * (len(study.parameters) + len(study.network.channels))
        asked = [] if policy is Pairs.NEVER else list(range(len(study.parameters)))
        unseen = []
        if asked:
            unseen = design.stepped_alone(study, self.is_demanded, all_unreached=policy is Pairs.IF_UNREACHED)
        self.needy = [index for index in unseen if not design.has_no_neighbours(study, index)]
        # Reweighting can see some parameters of value 0. For the others, only a run may show that it cannot.
        zeros = [index for index in asked if not study.parameters[index].value and index not in unseen]
        self._zeros = [index for index in zeros if not design.has_no_neighbours(study, index)]
        self._together = design.perturbation_together(study) if self.is_a_rival or self.is_demanded else None
        # At large counts, steps of many parameters move a mean by far more than its noise, and so drown a
        # variance. With one parameter, each copy has its own statistics.
        if (
            simulator.resolution
            and study.functions.products
            and len(self.optional) <= _MOST_ALONE_FOR_A_STATISTIC
        ):
            self.needy += self.optional
            self._together = None

    @property
    def waiting(self) -> list[int]:
        return [*self.needy, *self._zeros, *self.optional]

    @property
    def optional(self) -> tuple[int, ...]:
        return self._together.parameters if self._together else ()

    def recruits(
        self, surveyor: Callable[[], Surveyor], is_unsupported: np.ndarray, for_all: bool
    ) -> list[PairSampler]:
        study = surveyor().study
        survey = surveyor().survey()
        alone = self.needy + [index for index in self._zeros if is_unsupported[index]]
        perturbations: list[tuple[Perturbation, list[Doubt]]] = []
        for index in alone:
            self._budget.quota().check(firings=0)  # the algebra of a step can take seconds
            for perturbation, doubts in design.perturbations_alone(study, index, survey.typical):
                # One particle is the step that defines such a sensitivity. Larger ones compete with it.
                if perturbation.particle and not perturbation.is_exact:
                    perturbations.append((perturbation.scaled(0), doubts))
                perturbations.append((perturbation, doubts))
        self.needy = []
        self._zeros = [index for index in self._zeros if not is_unsupported[index]]
        if self._together and for_all:
            usual, *apart = design.within_limits(study, self._together, survey.typical)
            # The most parameters come first, in case the time runs out.
            together = [self._kept_in_phase(study, usual, survey), *apart]
            perturbations[:0] = [(each, []) for each in together]
            self._together = None
        samplers = []
        for perturbation, doubts in perturbations:
            if design.connected_cells(study, perturbation).any():
                engine = self._engines.for_perturbation(study, perturbation)
                samplers.append(PairSampler(perturbation, doubts, engine, surveyor, self._budget))
            else:
                self._without_effect += perturbation.parameters
        return samplers

    def on_the_rest(self, study: Study) -> list[Answer]:
        if not self.is_demanded:  # reweighting has answered them
            return []
        indices = np.arange(len(study.parameters))
        answers = []
        if self._without_effect:
            answers.append(zeros_for(study, np.isin(indices, self._without_effect), Estimator.PAIRS))
        if exponents := design.exponents_of_differences(study):
            reason = "it is the exponent of a number that may be negative, and so cannot be stepped"
            answers.append(no_answer_for(study, out_of_reach(np.isin(indices, exponents), reason)))
        return answers

    def _kept_in_phase(self, study: Study, perturbation: Perturbation, survey: Survey) -> Perturbation:
        if not phase.can_be_kept_in_phase(study):
            return perturbation
        simulator = self._scout.simulator
        firings = survey.rate * study.horizon
        fewest, most = _PHASE_SPEED_RUNS
        affordable = _PHASE_SPEED_SHARE * self._budget.affordable(simulator.firing_cost)
        runs = int(min(affordable / (firings + 1), most))
        if runs < fewest or firings < _FEWEST_FIRINGS_FOR_A_RHYTHM:
            return perturbation
        starts = simulator.timetable.draw_starts(runs, np.random.default_rng(runs))
        times = np.linspace(0, study.horizon, phase.INTERVALS + 1)[1:]
        scouted = self._scout.run(starts, 0.0, times, firings)
        found = phase.phase_speed(study, perturbation, scouted.states) if scouted else ()
        if not found:
            return perturbation
        logger.info("The model has a rhythm, so the copies of a pair are kept in phase.")
        step = phase.step_in_phase(self._planned_pairs(firings))
        return replace(perturbation, phase_speed=found, step=step, largest_step=step)

    def _planned_pairs(self, firings_per_pair: float) -> float:
        budget = self._budget
        firing_cost = _PAIR_OVER_RUN * self._scout.simulator.firing_cost
        for_the_precision = (_NOISE_OF_A_PAIR / budget.precision) ** 2 if budget.precision else math.inf
        return min(budget.capacity(firing_cost) / firings_per_pair, budget.runs_left, for_the_precision)
