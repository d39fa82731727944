"""Burn-in: a few chains run for ever longer stages, until a stage shows how fast they relax."""

import math
from functools import cache, cached_property

import numpy as np

from ..analysis.estimates import Doubt
from ..analysis.fate import left_to_chance
from ..analysis.relaxation import relaxation_times
from ..analysis.steady import no_steady_state
from ..analysis.study import Study
from ..errors import listed
from ..exact.attractors import arrivals, attractors, distances
from ..model.influence import Influence
from ..model.timetable import just_after
from .budget import Budget
from .scouting import LARGEST_COUNT, Scout, out_of_work, refuse_if_hopeless

CHAINS = 8
_RELAXATIONS_IN_A_STAGE = 16
_FEWEST_ARRIVALS = 8
_SHARE_OF_BUDGET = 0.4
_EVENTS_BEFORE_FORECAST = 1e6
_EXPLORATION = 2e5  # events
_MOST_EVENTS = 1e10


class Pilot:
    """`trace`, [variable, chain, row], is the last stage, and `relaxation` is in time, for each function."""

    def __init__(self, study: Study, scout: Scout, budget: Budget) -> None:
        self._study, self._scout, self._budget = study, scout, budget
        timetable = scout.simulator.timetable
        last_step = timetable.last_step()
        if math.isinf(last_step):
            raise no_steady_state("its rates or events go on depending on time")
        self.clock = just_after(last_step)
        self.ends = np.tile(timetable.initial_state, (CHAINS, 1))
        self.trace = self.ends.T[:, :, None]
        self.relaxation = np.full(len(study.functions), math.inf)
        self.duration = self.elapsed = 0.0
        self.rate = self._total_rate(self.ends).mean()
        self.stuck: frozenset[int] = frozenset()
        self._last_step = last_step
        self._lost: dict[str, set[int]] = {}  # why some functions have no steady state
        self._growing: frozenset[int] | None = None
        self._attractors = self.ends[:0]
        self._dead_ends: dict[bytes, set[int]] = {}

    def _total_rate(self, states: np.ndarray) -> np.ndarray:
        return self._study.network.propensities(states.T, self.clock).sum(axis=0)

    def settle(self, burn_in: float | None) -> None:
        budget, simulator = self._budget, self._scout.simulator
        simulator.check(self.ends[0], 0.0)
        if self.ends.max(initial=0) > 1e-6 * LARGEST_COUNT:
            self._consult_forecast()
        if first := max(self.clock if self._last_step else 0, burn_in or 0):
            most = min(budget.affordable(simulator.event_cost) / CHAINS, 1e11)
            if self.rate * first > _EVENTS_BEFORE_FORECAST:
                self._consult_forecast()
            outcome = self._scout.run(self.ends, 0.0, np.array([first]), self.rate * first, most)
            if outcome is None:
                raise out_of_work(budget, "the end of the burn-in and of the model's timed events")
            self.ends, self.elapsed = outcome[0][:, :, -1].T, first
        self.look_for_dead_ends(self.ends)
        self.rate = self._total_rate(self.ends).mean()
        self._attractors = attractors(self._study.network, self.ends[0], self.clock)
        # However settled it looks, a short pilot can miss a mode that a moment more would have shown.
        affordable = budget.affordable(simulator.event_cost)
        self.relax(np.clip(affordable / 200, 10, 200) / self.rate, min(_EXPLORATION, 0.05 * affordable))
        if not self.duration:
            raise out_of_work(budget, "the burn-in")

    def relax(self, duration: float, least: float = 0.0) -> None:
        """Stages from this duration up, until one is many relaxation times long or the budget says no."""
        budget, cost = self._budget, self._scout.simulator.event_cost
        most = budget.spent + min(
            _SHARE_OF_BUDGET * budget.affordable(cost) if budget.events else math.inf, _MOST_EVENTS
        )
        reserve = (1 - _SHARE_OF_BUDGET) * budget.seconds_left if math.isfinite(budget.seconds_left) else 0
        while True:
            began = budget.seconds_left
            if not self.stage(duration):
                self._consult_forecast()
                if budget.seconds_left <= reserve:
                    break
                duration /= 4
                continue
            if budget.spent > _EVENTS_BEFORE_FORECAST and self._unsettled.any():
                self._consult_forecast()
            self._look_for_growth()
            slowest = self.relaxation.max()
            explored = budget.spent >= least and not self._unvisited()
            if explored and _RELAXATIONS_IN_A_STAGE * slowest <= duration and self.elapsed >= 1.4 * duration:
                return
            duration = (
                min(2 * duration, max(1.3 * _RELAXATIONS_IN_A_STAGE * slowest, duration))
                if explored
                else 2 * duration
            )
            events = CHAINS * duration * max(self.rate, self._total_rate(self.ends).mean())
            if budget.spent + events > most or budget.seconds_left - (began - budget.seconds_left) <= reserve:
                break
        self._consult_forecast()
        self._look_for_growth()
        self.relaxation[self._unsettled] = math.inf

    @property
    def _unsettled(self) -> np.ndarray:
        return self.relaxation * _RELAXATIONS_IN_A_STAGE / 2 > self.duration

    def _unvisited(self) -> dict[int, np.ndarray]:
        """A stable state that the last stage came to too rarely, for each function that it matters to.
        One visit shows that the state is there, but neither its weight nor how long it lasts."""
        found = dict[int, np.ndarray]()
        for upstream, functions in self._study.groups.items() if len(self._attractors) > 1 else ():
            trace, points = self.trace[sorted(upstream)], self._attractors[:, sorted(upstream)]
            if (rare := arrivals(trace, points) < _FEWEST_ARRIVALS).any():
                farthest = np.argmax(distances(points[rare].T, trace.mean(axis=(1, 2))))
                found |= dict.fromkeys(set(functions) - self.lost, self._attractors[rare][farthest])
        return found

    def stage(self, duration: float) -> bool:
        """False if the chains speed up so much that the stage would not end."""
        expected = self.rate * duration
        slowest = self.relaxation.max()
        wanted = max(expected / 24, min(6 * duration / slowest, expected) if slowest else 0)
        rows = int(np.clip(wanted, 128, max(128, min(16384, 2_000_000 // self.ends.size))))
        times = self.clock + duration * np.arange(1, rows + 1) / rows
        outcome = self._scout.run(self.ends, self.clock, times, expected, 20 * expected + 1e5)
        if outcome is None:
            return False
        self.trace, self.rate = outcome[0], max(outcome[1], 1) / duration
        self.ends, self.duration, self.elapsed = self.trace[:, :, -1].T, duration, self.elapsed + duration
        self.look_for_dead_ends(self.ends)
        self.relaxation = relaxation_times(self._study, self.trace) * duration / rows
        self.relaxation[sorted(self.lost)] = 0
        return True

    def adopt(self, study: Study) -> Study:
        """Takes on a study that has gained the bins of a distribution, which relax like their expression."""
        self._study, lost = study, self.lost
        self.relaxation = relaxation_times(study, self.trace) * self.duration / self.trace.shape[2]
        self.relaxation[sorted(lost)] = 0
        return study

    @property
    def lost(self) -> set[int]:
        return set().union(*self._lost.values())

    @property
    def doubts(self) -> list[Doubt]:
        functions = np.arange(len(self.relaxation))
        doubts = [
            Doubt(
                np.isin(functions, list(lost))[:, None],
                f"there is no steady state, since {why}. Use `transient`",
                withheld=True,
                final=True,
            )
            for why, lost in self._lost.items()
        ]
        doubts += self._left_to_chance
        if unvisited := self._unvisited():
            function, attractor = next(iter(unvisited.items()))
            place = ", ".join(
                f"{self._study.network.state[i]} = {attractor[i]:.0f}"
                for i in sorted(self._study.upstream[function])[:4]
            )
            reason = (
                f"the rate equations have another stable state, near {place}, and the pilot did not get "
                "there often enough to weigh it"
            )
            doubts.append(Doubt(np.isin(functions, list(unvisited))[:, None], reason))
        return doubts

    @cached_property
    def _left_to_chance(self) -> list[Doubt]:
        from ..exact.mean_field import forecast

        way = cache(lambda: forecast(self._study.network).path)
        return left_to_chance(self._study, way, self.ends[0], self.clock)

    def _give_up_on(self, functions: set[int], why: str) -> None:
        if new := functions - self.lost:
            self._lost[why] = self._lost.get(why, set()) | new
            self.relaxation[sorted(new)] = 0
            if all(self.lost.intersection(members) for members in self._study.members):
                raise no_steady_state(why)

    def _consult_forecast(self) -> None:
        from ..exact.mean_field import forecast

        if self._growing is None:
            study = self._study
            future = forecast(study.network)
            largest = float(future.path[-1].max() if not future.growing else future.path[0].max())
            if not future.growing or largest > 1e-6 * LARGEST_COUNT:
                relaxation = min(future.relaxation(upstream) for upstream in study.groups)
                events = max(
                    future.rates.sum() * relaxation,
                    future.events * (largest > 1e9 or future.path[0].max() > 1e9),
                )
                capacity = max(self._budget.capacity(self._scout.simulator.event_cost), 1e7)
                largest, fixed = max(largest, future.path[0].max()), bool(self._budget.events)
                refuse_if_hopeless(study.network, events, largest, capacity, "relaxing once", fixed)
            self._growing = future.growing

    def _look_for_growth(self) -> None:
        """Growth without bound in the rate equations, which the chains bear out."""
        study, rises = self._study, self.trace[:, :, -1] - self.trace[:, :, 0]
        growing = {i for i in self._growing or () if (rises[i] > 0).sum() >= CHAINS - 1}
        affected = {
            f for f, upstream in enumerate(study.upstream) if upstream & growing and self._unsettled[f]
        }
        self._give_up_on(
            affected, f"{listed(study.network.state[i] for i in sorted(growing))} grows without bound"
        )

    def look_for_dead_ends(self, states: np.ndarray) -> None:
        """Extinction: from some state reached, an observable can never change again."""
        study, network = self._study, self._study.network
        propensities = network.propensities(states.T, self.clock)
        if not propensities.sum(axis=0).all():
            raise no_steady_state("it dies out, or comes to rest in a state where no reaction can fire")
        idle = np.abs(network.stoichiometry).T @ propensities == 0
        idle[[i for i in range(len(idle)) if i not in study.influence.changing]] = False
        for chain in np.flatnonzero(idle.any(axis=0)):
            pattern = (states[chain] == 0).tobytes()
            if pattern not in self._dead_ends and len(self._dead_ends) < 16:
                still = Influence(network, state=states[chain]).changing
                self._dead_ends[pattern] = stuck = study.influence.changing - still
                self.stuck |= stuck
                own = [network.positions_in(function) for function in study.functions]
                ended = {f for f, positions in enumerate(own) if positions & stuck and not positions & still}
                self._give_up_on(
                    ended,
                    f"{listed(network.state[i] for i in sorted(stuck))} dies out or comes to rest for good",
                )
