"""Burn-in: a few chains run for ever longer stages, until a stage shows how fast they relax.

See "Burn-in and lag" in docs/method.md.
"""

import logging
import math
import time
from functools import cache, cached_property, partial

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.errors import no_steady_state
from ghostsens.core.wording import each_of
from ghostsens.diagnostics.departures import (
    RELAXATIONS_IN_A_PROBE,
    SteadyDepartures,
    departures_from_a_steady_state,
)
from ghostsens.diagnostics.fate import left_to_chance
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.diagnostics.tail_states import explore_steady_state
from ghostsens.engines.simulator import Overrun
from ghostsens.estimators.likelihood_ratio.steady.relaxation import SHARE_OF_A_CYCLE, relaxation_times
from ghostsens.model.influence import Influence
from ghostsens.model.timing.stepping import just_after
from ghostsens.runner.budget import Budget
from ghostsens.runner.scouting import (
    LARGE_COUNT,
    MOST_FIRINGS_IN_A_RUN,
    Scout,
    out_of_work,
    refuse_if_hopeless,
)
from ghostsens.solvers.ode.attractors import arrivals, attractors, distances
from ghostsens.study.study import Study

_MOST_PATTERNS = 16  # of empty species that are looked into; each takes symbolic work

logger = logging.getLogger(__name__)

CHAINS = 8  # enough for chains that stay apart to show it, and to fill a vector of the native engine

# When the pilot is done.
_RELAXATIONS_IN_A_STAGE = 16  # a shorter stage cannot tell its slowest mode from a drift
_STAGE_MARGIN = 1.3  # the next stage aims past that, since its relaxation time will come out different
_ELAPSED_OVER_STAGE = 1.4  # the last stage must not hold the way from the start
_FEWEST_ARRIVALS = 8  # at each stable state
_FEWEST_ARRIVALS_IN_A_RUN = (
    80  # of the real run; a few brief ones can carry much of a slope, with a long tail
)
# However settled it looks, a short pilot can miss a mode that a moment more would have shown.
_EXPLORATION_FIRINGS = 2e5
_EXPLORATION_SHARE = 0.05  # of a small budget

# What it may cost.
_SHARE_OF_BUDGET = 0.4
_SHARE_ON_PROBATION = 0.2
_RELAXATIONS_FOR_A_RUN = 4  # tell about as much as a transient run does
_SHARE_FOR_PROBES = 0.1  # of what is left
_MOST_FIRINGS = 1e10
_FIRINGS_BEFORE_FORECAST = 1e6  # under a second, which is what asking the rate equations can take
_LEAST_CAPACITY = 1e7  # firings; a small budget is no reason to call a model too large
_FIRST_STAGE_FIRINGS = (10, 200)  # in each chain
_BUDGET_OVER_FIRST_STAGE = 200
_RUNAWAY = 20  # a stage with this many times the expected firings is given up...
_RUNAWAY_SLACK = 1e5  # ...and this many more...
_SHORTENING = 4  # ...and tried again at this part of its length

# The rows of a stage.
_FIRINGS_IN_A_ROW = 24
_ROWS_IN_A_RELAXATION = 6
_FEWEST_ROWS = 128
_MOST_ROWS = 16_384
_MOST_CELLS = 2_000_000  # numbers that come back from the workers

# A longer job deserves a better fit, and a better look for slow modes.
_SHARE_OF_A_LONG_JOB = 0.08
_SHARE_OF_WHAT_IS_LEFT = 0.2
_RELAXATIONS_FOR_A_FIT = 3000  # more, or more than the next number of firings, would not improve it
_FIRINGS_FOR_A_FIT = 2e6
_MORE_FOR_A_DISTRIBUTION = 4  # each of its bins has a fit of its own
_NAMED_SPECIES = 4  # in the message on a stable state


class Losses:
    """Raises as soon as no observable is left that has a steady state.

    Attributes:
        functions: Those that have none.
        stuck: The parts of the state that were found never to change again.
    """

    def __init__(self) -> None:
        self.functions: set[int] = set()
        self.stuck: frozenset[int] = frozenset()
        self._by_reason: dict[str, set[int]] = {}
        self._patterns: set[bytes] = set()

    def doubts(self, study: Study) -> list[Doubt]:
        return [
            Doubt(
                cause=Cause.NO_STEADY_STATE,
                rows=np.isin(np.arange(len(study.functions)), list(functions))[:, None],
                reason=f"there is no steady state, since {why}",
                withheld=True,
                final=True,
            )
            for why, functions in self._by_reason.items()
        ]

    def note_growth(self, study: Study, growing: set[int], unsettled: np.ndarray) -> None:
        """`growing` are parts of the state, and `unsettled`, [function], those that do not relax."""
        affected = np.flatnonzero(study.links.downstream_of(growing) & unsettled).tolist()
        names = each_of(study.network.ids_at(growing))
        self._give_up_on(study, set(affected), f"{names} grows without bound")

    def look_for_dead_ends(self, study: Study, states: np.ndarray, clock: float) -> None:
        """Extinction: from one of these states, [chain, variable], an observable can never change again."""
        network = study.network
        propensities = network.propensities(states.T, clock)
        if not (propensities.sum(axis=0).all() or network.rate_rules):
            raise no_steady_state("it dies out, or comes to rest in a state where no reaction can fire")

        # Only a state in which some species stands still can be a dead end.
        turnover = np.abs(network.stoichiometry).T @ propensities  # [variable, chain]
        suspects = (turnover[sorted(study.influence.changing)] == 0).any(axis=0)
        for state in states[suspects]:
            pattern = (state == 0).tobytes()
            if pattern in self._patterns or len(self._patterns) >= _MOST_PATTERNS:
                continue
            self._patterns.add(pattern)
            still_changing = Influence(network, state=state).changing
            stuck = study.influence.changing - still_changing
            self.stuck |= stuck
            held = map(network.positions_in, study.functions.exprs)
            ended = {index for index, own in enumerate(held) if own & stuck and not own & still_changing}
            names = each_of(study.network.ids_at(stuck))
            self._give_up_on(study, ended, f"{names} dies out or comes to rest for good")

    def _give_up_on(self, study: Study, functions: set[int], why: str) -> None:
        new = functions - self.functions
        if not new:
            return
        self.functions |= new
        self._by_reason.setdefault(why, set()).update(new)
        if all(self.functions.intersection(members) for members in study.functions.members):
            raise no_steady_state(why)


class SteadyPilot:
    """Attributes:
    clock: A time after all steps in time.
    trace: The last stage, [variable, chain, row], and `duration` its length.
    ends: Where the chains are, [chain, variable], and `elapsed` how long they have run.
    settled: The time before the first stage from which on all were steady.
    rate: Events per time in one chain.
    relaxation: [function], in time. It is infinite where the pilot cannot tell, and 0 for a lost function.
    losses: The functions that have no steady state.
    departures: What `look_beyond` has found last.
    """

    def __init__(self, study: Study, scout: Scout, budget: Budget) -> None:
        self._study = study
        self._scout = scout
        self._budget = budget
        self._timetable = scout.simulator.timetable
        self.clock = self._timetable.steady_clock()
        starts = np.tile(self._timetable.initial_state, (CHAINS, 1))
        # Noise that all chains had in common would pass for a cycle.
        self.ends = self._timetable.with_new_draws(starts, np.random.default_rng(CHAINS))
        self.trace = self.ends.T[:, :, None]
        self.duration = 0.0
        self.elapsed = 0.0
        self.settled = 0.0
        self._was_steady = False
        self.rate = self._rate_now()
        self.losses = Losses()
        self.departures = SteadyDepartures()
        self._relaxation = np.full(len(study.functions), math.inf)
        self._growing: frozenset[int] | None = None  # by the rate equations, once they have been asked
        self._attractors = self.ends[:0]

    @property
    def relaxation(self) -> np.ndarray:
        relaxation = self._relaxation.copy()
        relaxation[sorted(self.losses.functions)] = 0
        return relaxation

    @property
    def slowest(self) -> float:
        """The longest relaxation time, as a number to plan with: at least the time of one firing."""
        relaxation = np.where(np.isinf(self.relaxation), self.duration / 2, self.relaxation)
        return max(float(relaxation.max()), 1 / self.rate)

    @property
    def states(self) -> np.ndarray:
        """The trace as [variable, state]."""
        return self.trace.reshape(len(self.trace), -1)

    def settle(self, burn_in: float | None) -> None:
        """From the initial state to the steady one. `burn_in` is a time to discard first."""
        simulator = self._scout.simulator
        simulator.check(self.ends[0], 0.0)
        if self.ends.max(initial=0) > LARGE_COUNT:
            self._consult_forecast()
        timed_part = self.clock if self._timetable.last_step() else 0
        cycle = self._study.network.cycle
        if first := max(
            timed_part, burn_in or 0, just_after(cycle.last_step) if cycle and cycle.last_step else 0
        ):
            self._run_from_the_start(first)
        self.look_for_dead_ends(self.ends)
        self.rate = self._rate_now()
        self._attractors = attractors(self._study.network, self.ends[0], self.clock)

        affordable = self._budget.affordable(simulator.firing_cost)
        first_stage = np.clip(affordable / _BUDGET_OVER_FIRST_STAGE, *_FIRST_STAGE_FIRINGS)
        exploration = min(_EXPLORATION_FIRINGS, _EXPLORATION_SHARE * affordable)
        self._relax(first_stage / self.rate, least_firings=exploration)
        if not self.duration:
            raise out_of_work(self._budget, "the burn-in")

    def lengthen_for(self, job_firings: float, firing_cost: float) -> bool:
        """Runs a longer stage, if a job of so many firings deserves one that is at least twice as long."""
        enough = max(_RELAXATIONS_FOR_A_FIT * self.slowest * self.rate, _FIRINGS_FOR_A_FIT)
        if self._study.distribution:
            enough *= _MORE_FOR_A_DISTRIBUTION
        affordable = _SHARE_OF_WHAT_IS_LEFT * self._budget.affordable(firing_cost)
        duration = min(_SHARE_OF_A_LONG_JOB * job_firings, enough, affordable) / (CHAINS * self.rate)
        if duration < 2 * self.duration or np.isinf(self.relaxation).any():
            return False
        self._relax(duration)
        return True

    def allow_for(self, relaxation: np.ndarray) -> None:
        """Runs on, for functions that the real run has shown to relax at least as slowly as this."""
        self._relax(max(self.duration, _RELAXATIONS_IN_A_STAGE * relaxation.max()))
        self._relaxation = np.maximum(self._relaxation, relaxation)

    def adopt(self, study: Study) -> None:
        """Takes on a study that has gained the bins of a distribution, which relax like their expression."""
        self._study = study
        self._measure_relaxation()

    def look_for_dead_ends(self, states: np.ndarray) -> None:
        self.losses.look_for_dead_ends(self._study, states, self.clock)

    def look_beyond(self) -> Occupancy:
        """The tail states of the last stage. Runs from those show whether the model always comes back."""
        study = self._study
        tail_states = explore_steady_state(
            study, Occupancy.of_chains(self.trace), self.trace[0].size, self.clock
        )
        if np.isfinite(self.relaxation).all():
            stage = RELAXATIONS_IN_A_PROBE * self.slowest
            firings = stage * self.rate
            most = _SHARE_FOR_PROBES * self._budget.affordable(self._scout.simulator.firing_cost) / firings
            probe = partial(self._scout.probe, firings=firings)
            found = departures_from_a_steady_state(
                study,
                self.states,
                tail_states,
                probe,
                self.clock,
                stage,
                most,
                self.duration / self.trace.shape[2],
            )
            if self._budget.seconds_left <= 0:  # probes that were cut short have found nothing
                raise Overrun
            self.departures = found
        return tail_states

    def doubts(self, length: float = math.inf) -> list[Doubt]:
        """For a run of this length, in time."""
        doubts = [*self.losses.doubts(self._study), *self._left_to_chance, self.departures.doubt(self._study)]
        stage_over_run = CHAINS * self.duration / max(length, 1 / self.rate)
        fewest = max(_FEWEST_ARRIVALS, _FEWEST_ARRIVALS_IN_A_RUN * stage_over_run)
        if unvisited := self._unvisited(fewest):
            function, attractor = next(iter(unvisited.items()))
            named = sorted(self._study.links.upstream[function])[:_NAMED_SPECIES]
            place = ", ".join(f"'{self._study.network.state[i]}' = {attractor[i]:.0f}" for i in named)
            reason = (
                f"the rate equations have another stable state, near {place}, and the runs went there "
                "too seldom. For a small model, try --engine fsp"
            )
            rows = np.isin(np.arange(len(self._study.functions)), list(unvisited))[:, None]
            doubts.append(Doubt(cause=Cause.UNEXPLORED, rows=rows, reason=reason))
        return [doubt for doubt in doubts if doubt.rows.any()]

    def _rate_now(self) -> float:
        """Where nothing can fire for the moment, the rate rules set the pace."""
        simulator = self._scout.simulator
        if simulator.resolution and (self.duration or self.elapsed):  # its work does not follow the firings
            return self.rate
        network = self._study.network
        states = self.ends.T
        rate = network.propensities(states, self.clock).sum(axis=0).mean()
        return float(rate or np.abs(network.flows(states, self.clock) / (1 + np.abs(states))).max())

    def _run_from_the_start(self, until: float) -> None:
        affordable = self._budget.affordable(self._scout.simulator.firing_cost) / CHAINS
        expected = self.rate * until
        if expected > _FIRINGS_BEFORE_FORECAST:
            self._consult_forecast()
        most = min(affordable, MOST_FIRINGS_IN_A_RUN)
        scouted = self._scout.run(self.ends, 0.0, np.array([until]), expected, most)
        if scouted is None:
            raise out_of_work(self._budget, "the end of the burn-in and of the model's timed events")
        self.ends = scouted.states[:, :, -1].T
        self.elapsed = until
        if self._scout.simulator.resolution:
            self.rate = scouted.firings_per_run / until

    def _relax(self, duration: float, least_firings: float = 0.0) -> None:
        """Stages from this duration up, until one is many relaxation times long or the budget says no."""
        budget = self._budget
        share = math.inf
        if budget.firings:
            share = _SHARE_OF_BUDGET * budget.affordable(self._scout.simulator.firing_cost)
        most_spent = budget.spent + min(share, _MOST_FIRINGS)
        at_first = budget.seconds_left if budget.seconds_left < math.inf else 0

        def reserved_seconds() -> float:
            for_a_successor = (1 - _SHARE_ON_PROBATION) * at_first
            if (
                budget.probation
                and budget.seconds_left < for_a_successor
                and budget.probation.has_a_successor()
            ):
                return for_a_successor
            return (1 - _SHARE_OF_BUDGET) * at_first

        # Events can make firings far dearer than the formulas say. With fixed work, no timing may count.
        end_of_exploring = math.inf if budget.fixed else time.time() + _EXPLORATION_SHARE * budget.max_seconds

        while True:
            began = time.time()
            if not self._stage(duration):
                self._consult_forecast()
                if budget.seconds_left <= reserved_seconds():
                    break
                duration /= _SHORTENING
                continue
            if budget.spent > _FIRINGS_BEFORE_FORECAST and self._unsettled().any():
                self._consult_forecast()
            self._look_for_growth()

            needed = _RELAXATIONS_IN_A_STAGE * self.relaxation.max()
            has_visited_all = not self._unvisited()
            is_steady = (
                has_visited_all and needed <= duration and self.elapsed >= _ELAPSED_OVER_STAGE * duration
            )
            if not (is_steady and self._was_steady):
                self.settled = self.elapsed - duration
            self._was_steady = is_steady
            explored = has_visited_all and (budget.spent >= least_firings or time.time() > end_of_exploring)
            if explored and is_steady:
                return
            duration = np.clip(_STAGE_MARGIN * needed, duration, 2 * duration) if explored else 2 * duration
            next_firings = CHAINS * duration * max(self.rate, self._rate_now())
            stage_seconds = time.time() - began
            if (
                budget.spent + next_firings > most_spent
                or budget.seconds_left - stage_seconds <= reserved_seconds()
            ):
                break

        logger.info("The pilot has used up its share of the budget.")
        self._consult_forecast()
        self._look_for_growth()
        self._relaxation[self._unsettled()] = math.inf

    def _stage(self, duration: float) -> bool:
        """False if the time runs out, or the chains speed up so much that the stage would not end."""
        expected = self.rate * duration
        slowest = self.relaxation.max()
        to_resolve_relaxation = min(_ROWS_IN_A_RELAXATION * duration / slowest, expected) if slowest else 0
        # A row costs an approximate simulator a step, which would count as firings in the next stage.
        by_firings = 0 if self._scout.simulator.resolution else expected / _FIRINGS_IN_A_ROW
        wanted_rows = max(by_firings, to_resolve_relaxation)
        rows = int(max(_FEWEST_ROWS, min(wanted_rows, _MOST_ROWS, _MOST_CELLS // self.ends.size)))
        times = self.clock + duration * np.arange(1, rows + 1) / rows
        for_the_rows = rows * self._scout.simulator.usual_work
        scouted = self._scout.run(
            self.ends, self.clock, times, expected, _RUNAWAY * (expected + for_the_rows) + _RUNAWAY_SLACK
        )
        if scouted is None:
            return False

        self.trace = scouted.states
        self.ends = self.trace[:, :, -1].T
        self.rate = max(scouted.firings_per_run, 1) / duration
        self.duration = duration
        self.elapsed += duration
        self.look_for_dead_ends(self.ends)
        self._measure_relaxation()
        logger.info("A pilot stage of %.3g shows a relaxation time of %.3g.", duration, self.relaxation.max())
        return True

    def _measure_relaxation(self) -> None:
        self._relaxation = relaxation_times(self._study, self.trace) * self.duration / self.trace.shape[2]
        network = self._study.network
        if network.cycle:
            waits = self.trace[list(network.due_times)] - self.trace[network.cycle.clocks]
            least = max(SHARE_OF_A_CYCLE * network.cycle.period, waits.max(initial=0))
            self._relaxation = np.maximum(self._relaxation, least)

    def _unsettled(self) -> np.ndarray:
        """[function]: those for which the last stage was not even half as long as it should be."""
        return _RELAXATIONS_IN_A_STAGE * self.relaxation / 2 > self.duration

    def _unvisited(self, fewest: float = _FEWEST_ARRIVALS) -> dict[int, np.ndarray]:
        """A stable state that the last stage came to too rarely, for each function that it matters to.

        One visit shows that the state is there, but neither its weight nor how long it lasts.
        """
        unvisited: dict[int, np.ndarray] = {}
        if len(self._attractors) < 2:
            return unvisited
        for upstream, functions in self._study.links.groups.items():
            trace = self.trace[sorted(upstream)]
            points = self._attractors[:, sorted(upstream)]
            rare = arrivals(trace, points) < fewest
            if rare.any():
                farthest = np.argmax(distances(points[rare].T, trace.mean(axis=(1, 2))))
                for function in set(functions) - self.losses.functions:
                    unvisited[function] = self._attractors[rare][farthest]
        return unvisited

    @cached_property
    def _left_to_chance(self) -> list[Doubt]:
        from ghostsens.solvers.ode.mean_field import forecast  # its solvers take a second to import

        way_there = cache(lambda: forecast(self._study.network).path)
        return left_to_chance(self._study, way_there, self.ends[0], self.clock)

    def _consult_forecast(self) -> None:
        """Asks the rate equations, once, what grows without bound. Refuses a hopelessly large model."""
        from ghostsens.solvers.ode.mean_field import forecast

        if self._growing is not None:
            return
        study = self._study
        future = forecast(study.network)
        self._growing = future.growing
        at_the_start = float(future.path[0].max())
        largest = at_the_start if future.growing else max(at_the_start, float(future.path[-1].max()))
        if future.growing and largest <= LARGE_COUNT:  # the chains will bear that out, or not
            return
        if self._scout.simulator.resolution:  # no count is too large for it
            return

        firings = future.rates.sum() * min(future.relaxation(upstream) for upstream in study.links.groups)
        if largest > LARGE_COUNT:  # the way there may be the costly part
            firings = max(firings, future.firings)
        self._budget.give_way_if_too_long(_RELAXATIONS_FOR_A_RUN * firings, self._scout.simulator.firing_cost)
        refuse_if_hopeless(
            study.network,
            firings=firings,
            largest_count=largest,
            capacity=max(self._budget.capacity(self._scout.simulator.firing_cost), _LEAST_CAPACITY),
            what="relaxing once",
            fixed=bool(self._budget.firings),
        )

    def _look_for_growth(self) -> None:
        """Growth without bound in the rate equations, which all chains but one bear out."""
        rising_chains = (self.trace[:, :, -1] > self.trace[:, :, 0]).sum(axis=1)
        growing = {position for position in self._growing or () if rising_chains[position] >= CHAINS - 1}
        self.losses.note_growth(self._study, growing, self._unsettled())
