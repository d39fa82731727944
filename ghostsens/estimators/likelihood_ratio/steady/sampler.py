"""Reweighting in a steady state: a pilot, a plan, then long chains that go on from round to round."""

import logging
import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.core.doubts import Cause, rows_in_doubt
from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Samples
from ghostsens.core.settings import Steady
from ghostsens.core.tolerances import ROUNDING
from ghostsens.diagnostics.jackknife import JACKKNIFE_BLOCKS, added
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.engines.simulator import Quota, Simulator, StrideSimulator
from ghostsens.estimators.likelihood_ratio.control_variate.steady import SteadyControls
from ghostsens.estimators.likelihood_ratio.estimates import LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.sampler import LikelihoodRatioSampler
from ghostsens.estimators.likelihood_ratio.steady import planner
from ghostsens.estimators.likelihood_ratio.steady.estimates import FEWEST_RELAXATIONS, steady_estimates
from ghostsens.estimators.likelihood_ratio.steady.pilot import CHAINS, SteadyPilot
from ghostsens.estimators.likelihood_ratio.steady.plan import SteadyPlan
from ghostsens.estimators.likelihood_ratio.steady.sums import SteadySums, steady_sums
from ghostsens.runner.budget import TASK_SECONDS, Budget
from ghostsens.runner.rounds import FULL_ROUND_SECONDS, SHORT_ROUND_SECONDS, Round, up_to_a_round
from ghostsens.runner.scouting import Scout
from ghostsens.runner.survey import Survey, Typical
from ghostsens.runner.workers import Workers
from ghostsens.study.scores import PathWeights

logger = logging.getLogger(__name__)

_CHUNK_CELLS = 1_000_000  # numbers that are worked on at once: some megabytes
_MOST_ROWS_AT_ONCE = 65_536
_MOST_RUNS_AT_ONCE = 256
_STRIDE_OVER_SCATTER = 8  # a stride varies by this part of itself
# A chain first spends the longest lag on filling its history, so it must be several lags long.
_LAGS_IN_A_CHAIN = 6
_LAGS_BEFORE_SPLITTING = 8
_VECTOR_WIDTH = 8  # lanes come in whole vectors

_LEAST_SECONDS = 0.02  # of simulation: stopping sooner saves nothing that anyone would notice
_RELAXATION_MARGIN = 1.4  # the first round should be long enough even if the pilot's relaxation time is low
_FIRST_SAMPLES = 8 * JACKKNIFE_BLOCKS  # of an ensemble; with fewer, a variance is not known well enough
_LEAST_FULL_ROUND = 4  # times the firings to converge, so that even a short round can
_FEWEST_LAGS = 2  # in a chain in any round, since it spends one before it gives a sample
_WORTHWHILE_SHARE = 0.02  # of the firings so far; a smaller last round would change no error
_RUNAWAY = 50  # a task with this many times its share of the firings is speeding up without bound
_LEAST_RUNAWAY_FIRINGS = 1e6  # in a round; fewer can be exceeded by chance
# Starting again loses the sums, so it pays only while several times as much work is left.
_WORK_LEFT_TO_START_AGAIN = 3
_SLOWER_MODE = 1.5  # a relaxation time that has grown by more than this needs longer lags


# Of a task: the sums of its blocks, where its chains are, [chain, variable], and the firings that they took.
SteadyResult = tuple[list[SteadySums], np.ndarray, float]


@dataclass(frozen=True, eq=False)
class SteadyJob:
    weights: PathWeights
    plan: SteadyPlan
    simulator: Simulator

    def __call__(self, quota: Quota, seed: int, starts: np.ndarray, blocks: int, rows: int) -> SteadyResult:
        """Runs a chain from each of `starts`, [chain, variable], for some blocks of so many rows each."""
        self.simulator.begin(seed, quota)
        chains = _Chains(self, starts, np.random.default_rng([seed, 1]))
        if self.plan.ensemble:
            sums = [added(chains.lone_sample() for _ in range(rows)) for _ in range(blocks)]
        else:
            chains.fill_history()
            sums = [chains.block(rows) for _ in range(blocks)]
        return sums, chains.states, chains.firings


class _Chains:
    """Some runs side by side, with the weights of their last rows."""

    def __init__(self, job: SteadyJob, starts: np.ndarray, random: np.random.Generator) -> None:
        self.states = job.simulator.timetable.with_new_draws(starts, random)
        self.firings = 0.0
        self._job = job
        self._random = random
        self._history = np.zeros((len(starts), 0, len(job.weights.summed)))  # [chain, row, weight]

        study = job.weights.study
        numbers_in_a_row = len(study.network.state) + len(study.network.channels)
        numbers_in_a_row += 2 * len(study.functions) + len(job.weights.summed)
        self._chunk_rows = max(1, min(_MOST_ROWS_AT_ONCE, _CHUNK_CELLS // numbers_in_a_row) // len(starts))

    def fill_history(self) -> None:
        lead = self._job.plan.longest_lag
        for done in range(0, lead, self._chunk_rows):
            self._advance(min(self._chunk_rows, lead - done))

    def block(self, rows: int) -> SteadySums:
        # Disjoint windows begin anywhere. Otherwise all of them might end on one phase of a periodic chain.
        first_row = (
            int(self._random.integers(_MOST_ROWS_AT_ONCE)) if self._job.weights.study.question.plain else 0
        )
        chunks = range(0, rows, self._chunk_rows)
        return added(self._sums(min(self._chunk_rows, rows - done), first_row + done) for done in chunks)

    def lone_sample(self) -> SteadySums:
        """For the ensemble method: one row of each chain, whose windows overlap with no other's."""
        self.fill_history()
        return self._sums(1, first_row=0)

    def _sums(self, rows: int, first_row: int) -> SteadySums:
        samples, history = self._advance(rows)
        return steady_sums(self._job.weights, self._job.plan, samples, history, first_row)

    def _advance(self, rows: int) -> tuple[Samples, np.ndarray]:
        """The next rows, and their weights with the history before them."""
        samples = self._sample(rows)
        self.states = samples.ends
        self.firings += samples.total_firings
        weights = np.concatenate([self._history, samples.weights], axis=1)
        # The next samples count their weights from 0 again.
        self._history = weights[:, -self._job.plan.longest_lag :] - weights[:, -1:]
        return samples, weights

    def _sample(self, rows: int) -> Samples:
        plan = self._job.plan
        simulator = self._job.simulator
        if plan.stride is None:
            times = plan.clock + plan.spacing * np.arange(1, rows + 1)
            return simulator.sample(self.states, plan.clock, np.broadcast_to(times, (len(self.states), rows)))
        # A fixed stride would see only one phase of a periodic chain, such as the even counts.
        scatter = min(plan.stride - 1, max(1, plan.stride // _STRIDE_OVER_SCATTER))
        strides = plan.stride + self._random.integers(-scatter, scatter + 1, rows)
        assert isinstance(simulator, StrideSimulator), "`choose_scheme` takes strides only where there is one"
        return simulator.sample_steps(self.states, plan.clock, strides, plan.preaveraged)


def _divide(rows: float, seconds: float, plan: SteadyPlan, lanes: int) -> tuple[int, int, int]:
    """A round of so many rows and predicted seconds, on a simulator that likes `lanes` chains at once.

    Returns:
        The tasks, which together add once to each block of the tally; the chains in each task; and the rows
        of each chain in each block.
    """
    lead = plan.longest_lag
    tasks = CHAINS
    while tasks < JACKKNIFE_BLOCKS and seconds / tasks > TASK_SECONDS:
        if rows / (2 * tasks) <= _LAGS_BEFORE_SPLITTING * lead * lanes:
            break
        tasks *= 2

    if plan.ensemble:
        samples_in_a_block = max(1, math.ceil(rows / (lead + 1) / JACKKNIFE_BLOCKS - ROUNDING))
        repeats = math.ceil(samples_in_a_block / _MOST_RUNS_AT_ONCE)
        return tasks, math.ceil(samples_in_a_block / repeats), repeats
    chains = int(np.clip(rows / (tasks * _LAGS_IN_A_CHAIN * lead), 1, lanes))
    if chains > _VECTOR_WIDTH:
        chains -= chains % _VECTOR_WIDTH
    rows_in_a_chain = rows / (tasks * chains) - lead
    return tasks, chains, max(1, round(rows_in_a_chain / (JACKKNIFE_BLOCKS // tasks)))


class SteadySampler(LikelihoodRatioSampler):
    """Its unit of work is a firing."""

    def __init__(
        self, weights: PathWeights, simulator: Simulator, budget: Budget, workers: Workers, settings: Steady
    ) -> None:
        super().__init__(weights, simulator, budget)
        self._settings = settings
        self._scheme = planner.choose_scheme(weights, settings, simulator, budget)
        self._pilot = SteadyPilot(weights.study, Scout(simulator, budget, workers), budget)

    def _clear_sums(self) -> None:
        super()._clear_sums()
        self.rounds = 0
        self._rows_with: dict[SteadyControls | None, float] = defaultdict(float)
        self._ends: list[np.ndarray] = []  # of the chains of each task in the last round

    def prepare(self) -> None:
        self._pilot.settle(self._settings.burn_in)
        if self._budget.firings:
            self._pilot.lengthen_for(self._budget.firings, self._simulator.firing_cost)
        self._make_plan()

    def _make_plan(self) -> None:
        pilot = self._pilot
        if self.study.distribution and not self.study.support:
            self._weights = self._weights.with_support(pilot.states)
            pilot.adopt(self.study)
        weights = self._weights
        simulator = self._simulator.with_weights(weights.summed)
        if not self._scheme.exact_weights:
            simulator = planner.fastest_route(simulator, pilot, self._budget)
        tail_states = pilot.look_beyond()
        is_our_choice = self._settings.preaverage is None and self._settings.lag_steps is None
        if (
            is_our_choice
            and self._scheme.by_firings
            and planner.has_rare_pauses(self.study, pilot, tail_states)
        ):
            self._scheme = replace(self._scheme, by_firings=False, preaveraged=False)
        plan = planner.make_plan(weights, simulator, pilot, self._budget, self._settings, self._scheme)
        plan = self._fitted(plan, tail_states)

        self._clear_sums()
        self._plan = plan
        self._simulator = simulator
        share_of_a_row = planner.row_cost(weights, simulator) / (pilot.rate * plan.spacing)
        self._firing_cost = simulator.firing_cost + share_of_a_row
        self._log_the_plan(len(plan.controls.basis) if plan.controls else 0)

    def _fitted(self, plan: SteadyPlan, tail_states: Occupancy) -> SteadyPlan:
        pilot = self._pilot
        plan = plan.fitted(self.study, pilot.trace, tail_states)
        return replace(plan, departures=pilot.departures.excursions)

    @property
    def _firings_in_a_lag(self) -> float:
        return self._plan.longest_lag * self._pilot.rate * self._plan.spacing

    @property
    def _firings_to_converge(self) -> float:
        """Enough for the slowest function to be ok, with some margin."""
        if self._settings.ensemble:
            return _FIRST_SAMPLES * self._firings_in_a_lag
        in_a_relaxation = self._pilot.slowest * self._pilot.rate
        return _RELAXATION_MARGIN * FEWEST_RELAXATIONS * in_a_relaxation + CHAINS * self._firings_in_a_lag

    @property
    def first_work(self) -> float:
        return max(self._firings_to_converge, _LEAST_SECONDS / self._firing_cost)

    @property
    def work_done(self) -> float:
        return self._firings

    @property
    def work_left(self) -> float:
        budget = self._budget
        left = budget.affordable(self._firing_cost, self.pace.slowness)
        if budget.runs:
            runs_left = budget.runs - sum(self._rows_with.values())
            left = min(left, runs_left * (self._plan.longest_lag + 1) * self._pilot.rate * self._plan.spacing)
        return left

    @property
    def unit_seconds(self) -> float:
        return self._firing_cost

    def survey(self) -> Survey:
        pilot = self._pilot
        return Survey(
            typical=Typical(states=pilot.states, times=pilot.clock, duration=pilot.slowest),
            rate=pilot.rate,
            firings_in_a_row=self._simulator.firings_in_a_row,
            relaxation=math.inf if np.isinf(pilot.relaxation).any() else pilot.slowest,
            departures=pilot.departures.excursions,
            clock=pilot.clock,
            settled=pilot.settled,
        )

    def next_round(self, wanted: float) -> Round | None:
        budget = self._budget
        plan = self._plan
        firings_per_row = self._pilot.rate * plan.spacing
        left = self.work_left
        fewest = _FEWEST_LAGS * CHAINS * self._firings_in_a_lag
        if self.rounds and left < max(_WORTHWHILE_SHARE * budget.spent, fewest):
            return None

        longest = max(FULL_ROUND_SECONDS / self._firing_cost, _LEAST_FULL_ROUND * self._firings_to_converge)
        if budget.runs:
            longest = math.inf
        elif not (budget.precision or self.rounds):
            longest *= SHORT_ROUND_SECONDS / FULL_ROUND_SECONDS
        firings = up_to_a_round(max(wanted, fewest), left, longest)
        seconds = firings * self._firing_cost
        tasks, chains, rows = _divide(max(firings, 0) / firings_per_row, seconds, plan, self._simulator.lanes)

        starts = self._starts(tasks * chains).reshape(tasks, chains, -1)
        self._ends = []
        share = max(firings, _LEAST_RUNAWAY_FIRINGS) / tasks + chains * self._firings_in_a_lag
        return Round(
            job=SteadyJob(self._weights, plan, self._simulator),
            tasks=[(budget.next_seed(), own, JACKKNIFE_BLOCKS // tasks, rows) for own in starts],
            seconds=seconds,
            most_firings=_RUNAWAY * share,
        )

    def _starts(self, chains: int) -> np.ndarray:
        """[chain, variable]. Chains go on from where they were; new ones branch off the pilot's trace."""
        states = self._pilot.states
        spread_out = np.linspace(states.shape[1] - 1, 0, chains, endpoint=False).astype(int)
        return np.concatenate([*self._ends, states[:, spread_out].T])[:chains]

    def absorb(self, result: SteadyResult) -> None:
        blocks, ends, firings = result
        for block in blocks:
            self._tally.add(block)
            self._rows_with[self._plan.controls] += float(block.rows)
        self._ends.append(ends)
        self._charge(firings)

    def end_round(self) -> None:
        self._pilot.look_for_dead_ends(np.concatenate(self._ends))

    def end_runaway(self) -> None:
        raise GhostsensError("The model speeds up without bound, so it has no steady state. Use `transient`.")

    def _estimated(self) -> LikelihoodRatioEstimates:
        settings = self._settings
        # The plan may have a new control variate, which no rows were summed with yet.
        controls_used = [(self._plan.controls, 0.0), *self._rows_with.items()]
        found = steady_estimates(self._weights, self._plan, self._tally, self._simulator.noise, controls_used)
        facts = {
            "burn_in": float(self._pilot.elapsed) if settings.burn_in is None else settings.burn_in,
            "method": settings.method,
            "preaveraged": self._scheme.preaveraged,
            "weights": self._simulator.route,
        }
        if settings.ensemble:
            facts["runs"] = int(sum(self._rows_with.values()))
        doubts = [*self._pilot.doubts(self._firings / self._pilot.rate), *found.doubts]
        return replace(found, doubts=doubts, facts=found.facts | facts)

    def start_again_if_needed(self) -> bool:
        estimates = self._estimates
        if self.work_left < _WORK_LEFT_TO_START_AGAIN * self._firings:
            return False
        short_lags = [each for each in estimates.doubts if each.cause is Cause.SHORT_LAG and not each.final]
        too_short = rows_in_doubt(short_lags, (len(estimates.study.functions), 1))[:, 0]
        too_short[sorted(self._pilot.losses.functions)] = False  # no lag would be long enough
        lags_can_grow = np.isfinite(self._plan.relaxation).all() and not self._budget.runs

        if not (estimates.weight_checks.passed or self._scheme.exact_weights):
            logger.info("A weight failed its checks on the grid, so the run starts again on the exact route.")
            self._scheme = replace(self._scheme, exact_weights=True)
        elif too_short.any() and lags_can_grow:
            logger.info("C(lag) has no plateau, so the run starts again with longer lags.")
            seen = np.maximum(estimates.relaxation, self._plan.relaxation)
            self._pilot.allow_for(np.where(too_short, np.maximum(seen, 2 * self._pilot.slowest), seen))
        else:
            return False
        self._make_plan()
        return True

    def expect(self, work: float) -> None:
        pilot = self._pilot
        if not pilot.lengthen_for(self._firings + work, self._simulator.firing_cost):
            return
        if pilot.relaxation.max() > _SLOWER_MODE * self._plan.relaxation.max():
            logger.info("The longer pilot found a slower mode, so the run starts again.")
            self._make_plan()
        else:
            self._plan = self._fitted(
                replace(self._plan, relaxation=pilot.relaxation.copy()), pilot.look_beyond()
            )
