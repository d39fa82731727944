"""The first runs of a transient result: they tell what a run costs, and where the model goes."""

import logging
import math
import time

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.settings import FEWEST_RUNS
from ghostsens.diagnostics.departures import FEWEST_PILOT_RUNS
from ghostsens.engines.simulator import Overrun
from ghostsens.runner.budget import Budget
from ghostsens.runner.scouting import (
    LARGE_COUNT,
    MOST_FIRINGS_IN_A_RUN,
    Scout,
    out_of_work,
    refuse_if_hopeless,
)
from ghostsens.study.study import Study

logger = logging.getLogger(__name__)

_FIRINGS_BEFORE_FORECAST = 3e6  # under a second, which is what asking the rate equations can take
_LEAST_FORECAST = 1e6  # firings; the rate equations say little of a run with few
_RUNAWAY = 1e3  # a run with this many times the expected firings is given up
# A trial of one short run says little, so there are a few while they cost next to nothing.
_MOST_TRIAL_RUNS = 32
_TRIAL_FIRINGS = 3e4
_RUNS_PER_TRIAL_RUN = 30
_RUNS_PER_PILOT_RUN = 12  # the pilot's runs give no samples, so they are a small part of all
# A small job gets more, if they take next to no time. Its control variate is then nearly that of a large one.
_RUNS_FOR_A_GOOD_FIT = 200
_CHEAP_PILOT_SECONDS = 0.01
_MOST_PILOT_RUNS = 2000  # a fit gains nothing from more
_MOST_PILOT_CELLS = 4e6  # numbers that come back from the workers
_PILOT_SECONDS = 1.5  # or this share of the time limit, so that a first table comes soon
_PILOT_SHARE = 0.15
_STAGE_GROWTH = 4
_WORTH_A_NEW_FIT = 3  # times the runs of the last
# Work to a precision is planned as if it were this much, whichever is less.
_USUAL_RUNS = 6_000
_USUAL_SECONDS = 3


class TransientPilot:
    """Attributes: `runs` counts those so far, and `firings_per_run` is the latest measure of their length."""

    def __init__(self, scout: Scout, budget: Budget, firing_cost: float) -> None:
        """`firing_cost` is that of the runs to come, which have weights."""
        self.runs = 0
        self.firings_per_run = 1.0
        self._scout = scout
        self._budget = budget
        self._firing_cost = firing_cost
        self._expected_firings: float | None = None  # of a run, by the rate equations

    def trial(self, edges: np.ndarray) -> np.ndarray:
        """A run or a few, [variable, run, edge]. Refuses a model whose runs are hopelessly long."""
        simulator = self._scout.simulator
        start = simulator.timetable.initial_state
        simulator.check(start, 0.0)
        self.firings_per_run = float(simulator.network.propensities.at(start).sum() * edges[-1])
        if simulator.resolution:  # the rate equations say nothing of its cost
            self.firings_per_run = self._expected_firings = simulator.usual_work

        looks_short = self.firings_per_run < _FIRINGS_BEFORE_FORECAST and start.max(initial=0) < LARGE_COUNT
        states = self._trial_runs(1, edges, looks_short and not simulator.resolution)
        # The first run may have died out, where others grow without end.
        affordable = min(_TRIAL_FIRINGS / self.firings_per_run, self._planned_runs() / _RUNS_PER_TRIAL_RUN)
        if (runs := int(min(_MOST_TRIAL_RUNS, affordable))) > 1:
            states = self._trial_runs(runs, edges, looks_short=True)
        logger.info("A run takes about %.3g events.", self.firings_per_run)
        self._budget.give_way_if_too_long(self.firings_per_run, self._firing_cost)
        return states

    def runs_for_a_fit(self, edges: np.ndarray) -> np.ndarray:
        """[variable, run, edge]"""
        wanted = self._pilot_runs_for(self._planned_runs(), edges)
        if self._scout.simulator.resolution:  # it has no control variate to fit
            wanted = min(wanted, FEWEST_PILOT_RUNS)
        # A trial can be far shorter than the usual run, so under a time limit the pilot goes in stages.
        stage = wanted if self._budget.fixed else min(wanted, max(2, self._scout.simulator.lanes))
        seconds = min(_PILOT_SECONDS, _PILOT_SHARE * self._budget.max_seconds)
        parts = []
        done = 0
        while stage > 0:
            began = time.time()
            states = self._run(stage, edges)
            if states is None:
                raise out_of_work(self._budget, f"{FEWEST_RUNS} runs were complete")
            parts.append(states)
            done += stage
            took = time.time() - began
            seconds -= took
            stage = min(wanted - done, _STAGE_GROWTH * stage)
            if took * stage / states.shape[1] > seconds:
                break
        logger.info("The pilot has %d runs, seen at %d times.", done, len(edges))
        return np.concatenate(parts, axis=1)

    def more_for_a_fit(self, edges: np.ndarray, done: int, job: float) -> np.ndarray | None:
        """Further runs, if a job of so many deserves a pilot that is several times as large as it has."""
        wanted = self._pilot_runs_for(job, edges)
        return self._run(wanted - done, edges) if wanted >= _WORTH_A_NEW_FIT * done else None

    def probe(self, starts: np.ndarray, start: float, times: np.ndarray) -> np.ndarray | None:
        """See `splitting.Probe`."""
        courses = self._scout.probe(starts, start, times, self.firings_per_run)
        if self._budget.seconds_left <= 0:  # a search that was cut short must not replace an earlier one
            raise Overrun
        return courses

    def _trial_runs(self, runs: int, edges: np.ndarray, looks_short: bool) -> np.ndarray:
        """Asks the rate equations, unless the runs look short and prove to be."""
        states = self._run(runs, edges, _FIRINGS_BEFORE_FORECAST / runs) if looks_short else None
        if states is None:
            if self._expected_firings is None:
                self._expected_firings = self._consult_forecast(edges[-1])
            self.firings_per_run = self._expected_firings
            runaway = _RUNAWAY * max(self.firings_per_run, _LEAST_FORECAST)
            bearable = self._budget.firings_for_a_run(self._firing_cost)
            states = self._run(runs, edges, min(runaway, MOST_FIRINGS_IN_A_RUN, bearable))
        if states is None:
            raise out_of_work(self._budget, "the first runs were complete")
        return states

    def _pilot_runs_for(self, job: float, edges: np.ndarray) -> int:
        numbers_in_a_run = len(edges) * len(self._scout.simulator.network.state)
        most = min(_MOST_PILOT_RUNS, _MOST_PILOT_CELLS // numbers_in_a_run)
        cheap = _CHEAP_PILOT_SECONDS / (self.firings_per_run * self._firing_cost)
        least = min(job / 2, np.clip(cheap, FEWEST_PILOT_RUNS, _RUNS_FOR_A_GOOD_FIT))
        return int(np.clip(max(job / _RUNS_PER_PILOT_RUN, least), 2, most))

    def _run(self, runs: int, edges: np.ndarray, most_firings: float = math.inf) -> np.ndarray | None:
        starts = self._scout.simulator.timetable.draw_starts(runs, np.random.default_rng(runs))
        scouted = self._scout.run(starts, 0.0, edges, self.firings_per_run, most_firings)
        if scouted is None:
            return None
        self.runs += runs
        self.firings_per_run = max(scouted.firings_per_run, 1.0)
        return scouted.states

    def _consult_forecast(self, horizon: float) -> float:
        """The firings of a run, by the rate equations. Refuses if they are hopelessly many."""
        from ghostsens.solvers.ode.mean_field import forecast  # its solvers take a second to import

        simulator = self._scout.simulator
        future = forecast(simulator.network, horizon)
        self._budget.give_way_if_too_long(future.firings, simulator.firing_cost)
        refuse_if_hopeless(
            simulator.network,
            firings=future.firings,
            largest_count=float(future.path.max()),
            capacity=self._budget.capacity(simulator.firing_cost) / FEWEST_RUNS,
            what="one run",
            fixed=bool(self._budget.firings),
        )
        return future.firings

    def _planned_runs(self) -> float:
        budget = self._budget
        if budget.runs:
            return budget.runs
        if budget.firings:
            return budget.firings / self.firings_per_run
        return min(_USUAL_RUNS, _USUAL_SECONDS / (self.firings_per_run * self._firing_cost))


def damped_escapes(study: Study, edges: np.ndarray, states: np.ndarray) -> Doubt:
    """For an approximate simulator. `states`, [variable, run, edge], are those of its pilot."""
    from ghostsens.solvers.ode import escapes  # its solvers take a second to import

    network = study.network
    escaping: set[int] = set()
    for edge in np.searchsorted(edges, escapes.SHARES_OF_A_RUN * study.horizon) if study.horizon else ():
        busiest = network.propensities(states[:, :, edge], edges[edge]).sum(axis=0).argmax()
        escaping |= escapes.escaping_species(network, states[:, busiest, edge], edges[edge], study.horizon)
    reason = escapes.on_escapes(network, escaping)
    rows = study.links.downstream_of(escaping) & (study.times > 0)[:, None]
    return Doubt(cause=Cause.UNEXPLORED, rows=rows[..., None], reason=reason, final=True)
