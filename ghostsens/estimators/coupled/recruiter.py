"""Which parameters get coupled pairs, and the making of their samplers."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto

import numpy as np

from ghostsens.estimators.coupled.design import (
    connected_cells,
    has_no_neighbours,
    jitter_together,
    jitters_alone,
    stepped_alone,
    within_limits,
)
from ghostsens.estimators.coupled.perturbation import Jitter
from ghostsens.estimators.coupled.phase import INTERVALS, can_have_a_tempo, step_with_a_tempo, tempo
from ghostsens.estimators.coupled.sampler import PairSampler
from ghostsens.estimators.coupled.twins import TwinEngines
from ghostsens.runner.budget import Budget
from ghostsens.runner.scouting import Scout
from ghostsens.runner.survey import Survey, Surveyor
from ghostsens.study.study import Study

logger = logging.getLogger(__name__)

_SET_UP_SECONDS = 0.025  # for each parameter and channel: their steps, tempo and twin
_TEMPO_RUNS = (4, 16)  # the fewest that give a median, and the most that improve it
_TEMPO_SHARE = 0.02  # of the budget
_PAIR_OVER_RUN = 4  # in cost, roughly
_NOISE_OF_A_PAIR = 2.0  # over the largest slope, roughly
_FEWEST_EVENTS_FOR_A_RHYTHM = 1000  # in a run; with fewer, noise scrambles a phase at once


class Pairs(Enum):
    """When coupled pairs are used."""

    NEVER = auto()
    IF_UNREACHED = auto()  # for the parameters that reweighting cannot see
    IF_FASTER = auto()  # for the others too, where they have the smaller errors
    ALWAYS = auto()


class Recruiter:
    """Keeps the parameters that have no pairs yet, and may come to need them. It is a `schedule.Reserve`."""

    def __init__(self, study: Study, policy: Pairs, scout: Scout, budget: Budget) -> None:
        self.is_demanded = policy is Pairs.ALWAYS
        self.is_a_rival = policy is Pairs.IF_FASTER
        self._scout = scout
        self._budget = budget
        self._engines = TwinEngines(scout.simulator)
        self.seconds_to_set_up = _SET_UP_SECONDS * (len(study.parameters) + len(study.network.channels))
        asked = [] if policy is Pairs.NEVER else list(range(len(study.parameters)))
        unseen = (
            stepped_alone(
                study, with_zeros=policy is Pairs.ALWAYS, all_unreached=policy is Pairs.IF_UNREACHED
            )
            if asked
            else []
        )
        self.needy = [index for index in unseen if not has_no_neighbours(study, index)]
        # Reweighting can see some parameters of value 0. For the others, only a run may show that it cannot.
        zeros = [index for index in asked if not study.parameters[index].value and index not in unseen]
        self._zeros = [index for index in zeros if not has_no_neighbours(study, index)]
        self._together = jitter_together(study) if policy in (Pairs.IF_FASTER, Pairs.ALWAYS) else None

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
        self._zeros = [index for index in self._zeros if not is_unsupported[index]]
        jitters = [each for index in alone for each in jitters_alone(study, index, survey.typical)]
        self.needy = []
        if self._together and for_all:
            together = within_limits(study, self._together, survey.typical)
            jitters.append((self._with_its_tempo(study, together, survey), []))
            self._together = None
        return [
            PairSampler(jitter, doubts, self._engines.for_jitter(study, jitter), surveyor, self._budget)
            for jitter, doubts in jitters
            if connected_cells(study, jitter).any()
        ]

    def _with_its_tempo(self, study: Study, jitter: Jitter, survey: Survey) -> Jitter:
        if not can_have_a_tempo(study):
            return jitter
        simulator = self._scout.simulator
        events = survey.rate * study.horizon
        fewest, most = _TEMPO_RUNS
        runs = int(min(_TEMPO_SHARE * self._budget.affordable(simulator.event_cost) / (events + 1), most))
        if runs < fewest or events < _FEWEST_EVENTS_FOR_A_RHYTHM:
            return jitter
        starts = simulator.timetable.draw_starts(runs, np.random.default_rng(runs))
        scouted = self._scout.run(starts, 0.0, np.linspace(0, study.horizon, INTERVALS + 1)[1:], events)
        found = tempo(study, jitter, scouted.states) if scouted else ()
        if not found:
            return jitter
        logger.info("The model has a rhythm, so the copies of a pair are kept in phase.")
        step = step_with_a_tempo(self._planned_pairs(events))
        return replace(jitter, tempo=found, step=step, largest_step=step)

    def _planned_pairs(self, events_per_pair: float) -> float:
        budget = self._budget
        event_cost = _PAIR_OVER_RUN * self._scout.simulator.event_cost
        for_the_precision = (_NOISE_OF_A_PAIR / budget.precision) ** 2 if budget.precision else math.inf
        return min(budget.capacity(event_cost) / events_per_pair, budget.runs_left, for_the_precision)
