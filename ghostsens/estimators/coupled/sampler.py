"""Coupled pairs for one perturbation, whose step is adapted to what the pairs show."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ghostsens.core.doubts import Doubt, out_of_reach
from ghostsens.core.errors import GhostsensError
from ghostsens.core.tolerances import TINY
from ghostsens.core.wording import listed
from ghostsens.diagnostics.answer import Answer, no_answer_for
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS
from ghostsens.diagnostics.joining import joined_rows
from ghostsens.diagnostics.rows import Rows
from ghostsens.estimators.coupled import dormant
from ghostsens.estimators.coupled.design import connected_cells, notes_on
from ghostsens.estimators.coupled.estimates import PairEstimator
from ghostsens.estimators.coupled.martingale import Martingale
from ghostsens.estimators.coupled.perturbation import LARGE_OVER_SMALL, USUAL_STEP, Perturbation
from ghostsens.estimators.coupled.plan import plan_for_the_steady_state, plan_over_time
from ghostsens.estimators.coupled.refinement import Outlook, shrunk
from ghostsens.estimators.coupled.regression import needs_a_guess
from ghostsens.estimators.coupled.sums import PairJob, PairSums, divide
from ghostsens.estimators.coupled.twins import TwinEngine, watched_species
from ghostsens.model.timing.event_runner import NoPlaceLeft
from ghostsens.runner.budget import Budget, Pace
from ghostsens.runner.rounds import FULL_ROUND_SECONDS, Round, Sampler, up_to_a_round
from ghostsens.runner.survey import Survey, Surveyor, about_the_model

logger = logging.getLogger(__name__)

_FIRST_PAIRS = 4 * JACKKNIFE_BLOCKS
_FEWEST_PAIRS = 32  # in a first round: four of them have the large step
_WORTHWHILE_SHARE = 0.02  # of the pairs so far; a smaller last round would change no error
# Rough seconds for starting and analysing a pair, and for each number in one of its rows.
_PAIR_SECONDS = 2e-6
_SECONDS_PER_NUMBER = 1e-8
_RUNAWAY = 100  # a task with this many times the expected firings has a copy that explodes
_LEAST_RUNAWAY_FIRINGS = 1e7

_SHARE_FOR_A_GUESS = 0.4  # of the time that is left, at most
_USUAL_GAIN = 6.0
_LEAST_PROFIT = 1.1  # of the martingale, in time times variance; less may be noise in its measure
_AFTER_A_FAILURE = 1 / LARGE_OVER_SMALL**2  # the factor on the step
_MOST_RESTARTS = 12
_MOST_FAILURES = 2
_MOST_FINENESS = 16  # an error that is left there comes from what no step can mend


class PairSampler(Sampler):
    """Each of its runs is a pair."""

    most_growth = 1.5  # a look may show that all pairs have the wrong step

    def __init__(
        self,
        perturbation: Perturbation,
        doubts: list[Doubt],
        engine: TwinEngine,
        surveyor: Callable[[], Surveyor],
        budget: Budget,
    ) -> None:
        """`doubts` are on rows that no step can answer. `surveyor` gives the sampler of unperturbed runs."""
        super().__init__(budget)
        self.pace = Pace(guess=surveyor().pace.slowness)
        self._study = study = engine.study
        labels = [study.parameters[index].label for index in perturbation.parameters]
        self.name = f"Pairs for {listed(labels, most=2)}"
        self._perturbation = perturbation
        self._limit = max(perturbation.largest_step, LARGE_OVER_SMALL * perturbation.step)
        self._doubts = doubts
        self._engine = engine
        self._surveyor = surveyor
        self._connected = connected_cells(study, perturbation)
        self._found_with = perturbation
        self._earlier: list[Rows] = []  # from the plan that had the most pairs, among those given up
        self._earlier_pairs = 0
        # A step to both sides keeps every 0 as it is, unless it is one of whole particles.
        may_lift_a_zero = bool(perturbation.side or perturbation.particle)
        self._may_start_channels = may_lift_a_zero and bool(dormant.idle_channels(study))
        self._failure: Doubt | None = None
        self._gain_by_the_martingale = _USUAL_GAIN  # in variance; `_cost_of_the_martingale` is in time
        self._failures = 0
        self._restarts = 0

    def prepare(self) -> None:
        survey = self._surveyor().survey()
        self._relaxation = survey.relaxation
        if self._may_start_channels and self._study.question.steady:
            centre = survey.typical.states.mean(axis=1)
            response = dormant.slowest_response(self._study, centre, survey.clock)
            self._relaxation = max(survey.relaxation, response)
            (index,) = self._perturbation.parameters
            if not self._study.parameters[index].value:  # a rate has that much longer to act
                self._perturbation = self._perturbation.scaled(survey.relaxation / self._relaxation)
        self._make_plan()

    def _make_plan(self) -> None:
        surveyor = self._surveyor()
        survey = surveyor.survey()
        means = surveyor.means()
        assert means is not None
        study = self._study
        of_species = survey.typical.states[watched_species(study)].mean(axis=1)
        centre = np.hstack([np.nan_to_num(means), np.tile(of_species, (len(means), 1))])
        if study.question.steady:
            self._relaxation = max(self._relaxation, survey.relaxation * math.isfinite(survey.relaxation))
            self._plan = plan_for_the_steady_state(
                study, self._perturbation, centre, survey, self._relaxation
            )
        else:
            self._plan = plan_over_time(study, self._perturbation, centre, survey)
        if self._may_start_channels:
            self._dormant_firings = dormant.expected_firings(study, self._perturbation, self._plan.times[-1])
        logger.info("%s: the step is %.3g.", self.name, self._perturbation.step)
        self._firings_per_run = max(1.0, survey.rate * (self._plan.times[-1] - self._plan.start))
        if resolution := self._engine.simulator.resolution:  # two copies, and their check
            self._firings_per_run *= 1.5 * resolution.fineness
        self._add_the_martingale(survey)
        if self._lacks_pairs_among_many_particles:
            self._plan = replace(self._plan, guess=self._guess)
        self._clear_sums()

    @property
    def _lacks_pairs_among_many_particles(self) -> bool:
        """Whether the budget holds only a few pairs for each parameter, and the rate equations can help."""
        perturbation = self._perturbation
        is_plain = perturbation.together and not perturbation.phase_speed
        is_approximate = self._engine.simulator.resolution is not None
        return is_plain and is_approximate and needs_a_guess(self.work_left, len(perturbation.parameters))

    @cached_property
    def _guess(self) -> np.ndarray | None:
        """The slopes of the rate equations, for `PairPlan.guess`, if they can be had in time."""
        from ghostsens.solvers.lna.solve import solve_linear_noise  # its solvers take a second to import

        study = self._study
        if study.question.steady or study.functions.products or study.network.draws or study.network.paths:
            return None
        seconds = math.inf if self._budget.fixed else _SHARE_FOR_A_GUESS * self._budget.seconds_left
        try:
            slopes = solve_linear_noise(study, time.time() + seconds).slopes
        except GhostsensError:
            return None
        stepped = list(self._perturbation.parameters)
        guess = np.zeros((*self._plan.centre.shape, len(stepped)))
        guess[:, : slopes.shape[1]] = np.nan_to_num(slopes[..., stepped], posinf=0, neginf=0)
        return guess

    def _add_the_martingale(self, survey: Survey) -> None:
        """Where that may repay its cost. It knows nothing of a copy whose channels make other steps."""
        study = self._study
        perturbation = self._perturbation
        names = {study.parameters[index].name for index in perturbation.parameters}
        if survey.controls is None or names & study.network.in_stoichiometry:
            return
        martingale = Martingale(survey.controls, self._engine.propensities, len(study.network.state))
        plain = self._plan
        without = self.unit_seconds
        self._plan = replace(plain, martingale=martingale)
        self._cost_of_the_martingale = self.unit_seconds / without
        if not self._martingale_pays:
            self._plan = plain

    @property
    def _martingale_pays(self) -> bool:
        return self._gain_by_the_martingale > _LEAST_PROFIT * self._cost_of_the_martingale

    def sizes(self) -> dict[int, float]:
        study = self._study
        zeros = [index for index in self._perturbation.parameters if not study.parameters[index].value]
        size = self._found_with.step / (1 if self._perturbation.particle else USUAL_STEP)
        return dict.fromkeys(zeros, size)

    @property
    def first_work(self) -> float:
        return _FIRST_PAIRS + 2 * len(self._perturbation.parameters)

    @property
    def unit_seconds(self) -> float:
        simulator = self._engine.simulator
        per_row = simulator.row_cost + _SECONDS_PER_NUMBER * self._engine.numbers_in_a_row
        seconds = (
            _PAIR_SECONDS + self._firings_per_run * simulator.firing_cost + len(self._plan.times) * per_row
        )
        martingale = self._plan.martingale
        return seconds + martingale.seconds + martingale.nodes * per_row if martingale else seconds

    @property
    def parameters(self) -> tuple[int, ...]:
        return self._perturbation.parameters

    @property
    def work_left(self) -> float:
        if self._failure:
            return 0.0
        # Fixed work is never so little that a parameter gets no number at all.
        if self._budget.fixed and not self._look and not self._runs:
            return max(super().work_left, _FEWEST_PAIRS)
        return super().work_left

    def next_round(self, wanted: float) -> Round | None:
        lanes = self._engine.simulator.lanes
        left = self.work_left
        if left < max(2, _WORTHWHILE_SHARE * self._runs):
            return None
        if self._runs:
            wanted = min(wanted, self.most_growth * self._runs)
        longest = max(FULL_ROUND_SECONDS / self.unit_seconds, JACKKNIFE_BLOCKS)
        pairs = up_to_a_round(max(wanted, _FEWEST_PAIRS), left, longest)
        pairs = int(min(lanes * math.ceil(pairs / lanes), left))
        seconds = pairs * self.unit_seconds
        tasks = divide(pairs, seconds, lanes)
        largest_task = max(size for _, size in tasks)
        return Round(
            job=PairJob(self._engine, self._plan),
            tasks=[(self._budget.next_seed(), *task) for task in tasks],
            seconds=seconds,
            most_firings=_LEAST_RUNAWAY_FIRINGS + _RUNAWAY * self._firings_per_run * largest_task,
        )

    def absorb(self, result: tuple[list[PairSums], float]) -> None:
        blocks, firings = result
        for block in blocks:
            self._tally.add(block)
        self._charge(firings, int(sum(block.pairs.sum() for block in blocks)))

    def end_runaway(self) -> None:
        self.give_up(GhostsensError("A run speeds up without bound."))

    def give_up(self, error: Exception) -> None:
        """The model may go wrong at other values than its own. A smaller step is tried, but not for ever."""
        if isinstance(error, NoPlaceLeft):  # no fault of the step: the analysis starts again with more places
            raise error
        logger.info("%s failed: %s", self.name, error)
        self._failures += 1
        self._look = []
        smaller = shrunk(self._perturbation, _AFTER_A_FAILURE)
        if self._failures > _MOST_FAILURES or smaller.step == self._perturbation.step:
            rows = np.isin(np.arange(len(self._study.parameters)), self._perturbation.parameters)
            reason = f"the model cannot be run at nearby values. {str(error).rstrip('.')}"
            self._failure = out_of_reach(rows, reason)
        self._perturbation = smaller
        self._make_plan()

    def _new_look(self) -> list[Rows]:
        if self._look and self._runs < _FEWEST_PAIRS:
            return self._look
        study = self._study
        perturbation = self._perturbation
        sums = self._tally.replicates()
        surveyor = self._surveyor()
        estimator = PairEstimator(study, self._plan, self._connected, sums, surveyor.survey().departures)
        doubts = list(self._doubts)
        if self._may_start_channels:
            doubts.append(dormant.too_few_firings(study, perturbation, self._runs * self._dormant_firings))
        look, self._evidence = estimator.rows(doubts, surveyor.look())
        self._found_with = perturbation
        return look

    def answer(self) -> Answer | None:
        look = self.look()
        if not look:
            return no_answer_for(self._study, self._failure) if self._failure else None
        if self._earlier_pairs > self._runs >= _FEWEST_PAIRS:  # the time ran out soon after a change of plan
            look = [joined_rows(parts) for parts in zip(look, self._earlier, strict=True)]
        on_the_model = [about_the_model(rows.doubts) for rows in self._surveyor().look()]
        rows, *bins = (part.with_doubts(doubts) for part, doubts in zip(look, on_the_model, strict=True))
        notes = notes_on(self._study, self._found_with)
        return Answer(study=self._study, rows=rows, bins=bins[0] if bins else None, sampled=True, notes=notes)

    def start_again_if_needed(self) -> bool:
        is_new = self._runs > 0 and self._found_with == self._perturbation and bool(self._look)
        if not is_new or self._restarts >= _MOST_RESTARTS or self.work_left < 2 * _FEWEST_PAIRS:
            return False
        outlook = Outlook(
            evidence=self._evidence,
            done=self._runs,
            affordable=self.work_left,
            precision=self._budget.precision or 0.0,
        )
        perturbation = outlook.perturbation(self._perturbation, self._limit)
        resolution = self._engine.simulator.resolution
        is_idle = False
        if self._plan.martingale:
            self._gain_by_the_martingale = 1 / max(self._evidence.variance_left, TINY)
            logger.info(
                "%s: the martingale leaves %.2g of the variance.", self.name, self._evidence.variance_left
            )
            is_idle = not self._martingale_pays
        if (lengthening := outlook.lengthening()) > 1:
            self._relaxation *= lengthening
        elif resolution and resolution.fineness < _MOST_FINENESS and outlook.calls_for_finer_runs():
            finer = replace(resolution, fineness=2 * resolution.fineness)
            self._engine = replace(self._engine, simulator=self._engine.simulator.resolved(finer))
            logger.info("%s: the fineness is %d.", self.name, finer.fineness)
        elif perturbation.step == self._perturbation.step and not (is_idle and outlook.has_far_to_go):
            return False
        if self._runs > self._earlier_pairs:
            self._earlier = self._look
            self._earlier_pairs = self._runs
        self._perturbation = perturbation
        self._restarts += 1
        self._make_plan()
        return True
