"""The solution of the master equation in one box, and the expectations that follow from it.

See "The exact engine" in docs/method.md.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghostsens.core.errors import GhostsensError, no_steady_state
from ghostsens.model.timing.stepping import just_after, just_before, reach
from ghostsens.solvers.fsp.changing_rates import ChangingRates
from ghostsens.solvers.fsp.listing import OUTSIDE, Box, Lister, run_events
from ghostsens.solvers.fsp.master_equation import propagate, stationary
from ghostsens.solvers.fsp.path_moments import PathMoments
from ghostsens.solvers.fsp.state_space import StateSpace
from ghostsens.solvers.fsp.time_limit import TimeLimit
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_MOST_VALUES_AT_ONCE = 2_000_000  # of functions in states; it bounds the memory
_TOLERANCE = 1e-6  # of a step in time
_SETTLED = 1e-7  # the change of a start in the steady state, when the way there is made twice as long
_MOST_DOUBLINGS = 12


@dataclass(frozen=True, kw_only=True, eq=False)
class Distribution:
    """The probabilities of some states at one time, with their derivatives. A state may be listed twice."""

    time: float
    states: np.ndarray  # [variable, state]
    solution: np.ndarray  # [state, 1 + parameter]: the probability, then its derivatives

    @property
    def probabilities(self) -> np.ndarray:
        return self.solution[:, 0]


class Projection:
    """The master equation inside one box, solved at the times of a study.

    On its way there it is a `stepping.Process`. Each stretch has the states that can be reached in it.

    Attributes:
        distributions: One for each time.
        leaks: [low or high, variable]: what leaves through each face of the box.
        size: The most states in any stretch.
        alarms: [alarm], counted over the states.
        slack: Of an iterated steady state (see linear_systems.Solver), or of steps in time.
    """

    def __init__(
        self,
        weights: PathWeights,
        lister: Lister,
        box: Box,
        centre: np.ndarray,
        limit: TimeLimit,
        tolerance: float = _TOLERANCE,
    ) -> None:
        """`centre` is a state near which a steady state is likely, [variable].

        `tolerance` is for varying rates.
        """
        self._tolerance = tolerance
        self._weights = weights
        self._study = study = weights.study
        self._lister = lister
        self._timetable = timetable = lister.timetable
        self.box = box
        self._centre = centre
        self._limit = limit
        self._steady = math.isinf(study.times[-1])
        self._last_step = timetable.last_step() if self._steady else math.inf

        starts = timetable.possible_starts()
        self._states = np.array([state for state, _ in starts]).T
        self._states[lister.left_out] = 0
        self._moments = PathMoments(study)
        # As in a `Distribution`, but with a block of columns for each moment.
        self._solution = np.zeros((len(starts), len(self._moments) * (1 + len(study.parameters))))
        self._solution[:, 0] = [probability for _, probability in starts]
        self.leaks = np.zeros((2, len(self._states)))
        self.size = 0
        self.alarms = np.zeros(len(weights.alarms))
        self.slack = 0.0

        self.next_step = 0.0
        self._now = 0.0
        self._settled_until = 0.0
        # Its states, its generator, and the slopes of that. None while there is nothing to propagate.
        self._stretch: tuple[StateSpace, Any, list[Any]] | ChangingRates | None = None

        self.distributions = []
        for time in study.times:
            reach(self, time)
            states, solution = self._moments.as_points(self._states, self._solution, time)
            self.distributions.append(Distribution(time=time, states=states, solution=solution))
        self._stretch = None  # its matrices would take memory beside those of the next box

    @property
    def leak(self) -> float:
        return float(self.leaks.sum())

    def expectations(self, study: Study) -> np.ndarray:
        """[time, function, 1 + parameter]: the mean, sum f p, and its slopes, sum (f dp/dk + p df/dk)."""
        return np.array([_expected(study, distribution) for distribution in self.distributions])

    def solver_errors(self, study: Study, slack: float) -> np.ndarray:
        """What the slack of an iterated steady state can do to its expectations. It matters for rare events.

        The axis of time has length 1.
        """
        last = self.distributions[-1]
        largest = np.zeros(len(study.functions))
        if slack:
            for chunk in _chunks(study, last):
                values = study.functions.evaluate(last.states[:, chunk], last.time)
                largest = np.maximum(largest, np.abs(values).max(axis=1))
        return slack * np.outer(largest, np.abs(last.solution).sum(axis=0))[None]

    def lost_to_the_leak(self, study: Study, means: np.ndarray) -> np.ndarray:
        """[time, function]. Over time, what has left the box counts as 0; in a steady state it comes back."""
        return np.abs(means) * self.leak * np.isfinite(study.times)[:, None]

    def unseen_functions(self, study: Study) -> np.ndarray:
        """[time, function]: those that can change, but have one value all over a box that leaks.

        The chance of a rare event can be 0 in two boxes running, and far above rounding in the next.
        """
        functions = study.functions
        unseen = np.zeros((len(study.times), len(functions)), dtype=bool)
        if not self.leaks.any():
            return unseen
        for index, distribution in enumerate(self.distributions):
            unseen[index] = study.links.varying & (distribution.time > 0)
            for chunk in _chunks(study, distribution):
                values = functions.evaluate(distribution.states[:, chunk], distribution.time)
                in_first_state = functions.evaluate(distribution.states[:, :1], distribution.time)
                unseen[index] &= (values == in_first_state).all(axis=1)
        unseen[:, functions.bins] = False  # values of a distribution that have no probability are left out
        return unseen

    def advance(self, time: float) -> None:
        end = min(time, self.next_step)
        if isinstance(self._stretch, ChangingRates) and just_before(end) > just_after(self._now):
            self._solution, leaks = self._stretch.advance(self._solution, just_after(self._now), end)
            self.leaks += leaks
            self.slack = max(self.slack, self._tolerance)
        elif isinstance(self._stretch, tuple) and end > self._now:
            if self._now == 0 and self._study.network.lead and len(self._moments) == 1:
                self._lead_in(self._stretch, end)
            else:
                self.leaks += self._propagate(self._stretch, end - self._now, self._watched(end))
        self._now = end

    def _propagate(
        self, stretch: tuple[StateSpace, Any, list[Any]], duration: float, watched: np.ndarray
    ) -> np.ndarray:
        """Returns the leaks."""
        space, generator, slopes = stretch
        by_block = self._solution.reshape(len(self._solution) * len(self._moments), -1)
        by_block, visits = propagate(generator, slopes, by_block, duration, watched, self._limit)
        self._solution = by_block.reshape(self._solution.shape)
        return space.leaks(visits[:: len(self._moments)])

    def _lead_in(self, stretch: tuple[StateSpace, Any, list[Any]], lead: float) -> None:
        """To the stationary distribution or, where chance decides among several, to their mixture."""
        space = stretch[0]
        with suppress(GhostsensError):
            self._solution, self.slack = stationary(space, self._weights.scores, self._centre, self._limit)
            self.leaks += lead * space.leaks(self._solution[:, 0])
            return
        for doubling in range(_MOST_DOUBLINGS):
            before = self._solution
            leaks = self._propagate(stretch, lead * 2**doubling, self._watched(lead)[:0])
            self.leaks += leaks
            if np.abs(self._solution - before)[:, 0].sum() < _SETTLED + 2 * leaks.sum():
                return
        raise no_steady_state("it is still changing after thousands of relaxation times")

    def _watched(self, time: float) -> np.ndarray:
        """The functions in each state; none if they take too much memory, or need moments of a path."""
        functions = self._study.functions
        states = len(self._solution)
        if len(self._moments) > 1 or len(functions) * states > _MOST_VALUES_AT_ONCE:
            return np.zeros((0, states * len(self._moments)))
        return np.nan_to_num(functions.values(self._states, time), posinf=0, neginf=0)

    def settle_at(self, moment: float) -> None:
        if moment > self._settled_until:
            self._run_events(moment)

    def begin_stretch(self, clock: float) -> None:
        self._run_events(clock)
        space = self._spread_out(clock)
        self._stretch = None
        if not len(space):  # all has left the box
            self.next_step = math.inf
        elif clock > self._last_step:
            solution, self.slack = stationary(space, self._weights.scores, self._centre, self._limit)
            self._solution = self._moments.with_tallies(solution, space.fluxes(self._weights.scores))
            self.leaks += space.leaks(self._solution[:, 0])
            self.next_step = math.inf
        else:
            self.next_step = self._earliest_step(clock)
            if self._lister.varies_continuously(clock):
                self._stretch = self._with_changing_rates(space)
            elif not self._steady:  # a steady state forgets how likely each earlier state was
                slopes = space.generator_slopes(self._weights.scores)
                generator = self._moments.generator(space.generator(), space.states, clock)
                self._stretch = (
                    space,
                    generator,
                    [self._moments.on_each_block(slope, space.states) for slope in slopes],
                )

    def _with_changing_rates(self, space: StateSpace) -> ChangingRates:
        if len(self._moments) > 1:
            raise GhostsensError(
                "The fsp engine cannot follow average(), wait() or peak_time() while a rate varies "
                "continuously with time. Use --engine native."
            )
        return ChangingRates(self._study.network, space, self._weights.scores, self._limit, self._tolerance)

    def _run_events(self, clock: float) -> None:
        """Runs those that have come due by this clock."""
        before = self._timetable.triggers(self._states, self._settled_until)
        states, origins, chances = run_events(self._timetable, self._states, before, clock)
        states[self._lister.left_out] = 0
        shares = chances[:, None] * self._moments.passed_on(self._states[:, origins], states)
        self._solution = self._solution[origins] * np.repeat(shares, 1 + len(self._study.parameters), axis=1)
        self._states = states
        self._settled_until = clock

    def _spread_out(self, clock: float) -> StateSpace:
        """Moves the solution to the states that can be reached from the present ones, inside the box."""
        box = self.box
        listing = self._lister(self._states, clock, box)
        space = StateSpace(self._study.network, listing, clock)
        self._limit.show(len(space))
        self.leaks += box.beyond(self._states) @ np.abs(self._solution[:, 0])

        inside = listing.places != OUTSIDE
        solution = np.zeros((len(space), self._solution.shape[1]))
        np.add.at(solution, listing.places[inside], self._solution[inside])
        self._states = space.states
        self._solution = solution
        self.size = max(self.size, len(space))
        self.alarms += self._weights.alarms.count(self._states, clock)
        return space

    def _earliest_step(self, clock: float) -> float:
        """The next step in any state. Steps depend on no count, so one state for each setting will do."""
        network = self._study.network
        if network.variables:
            settings = self._states[len(network.species) :]
            _, examples = np.unique(settings, axis=1, return_index=True)
        else:
            examples = np.array([0])
        return min(self._timetable.next_step(self._states[:, index], clock) for index in examples)


def _expected(study: Study, distribution: Distribution) -> np.ndarray:
    """[function, 1 + parameter]. The product behind a statistic is that of the deviations from the means."""
    functions = study.functions
    time = distribution.time
    probabilities = distribution.probabilities
    chunks = _chunks(study, distribution)
    means = np.zeros(len(functions))
    if functions.products:
        for chunk in chunks:
            values = functions.evaluate(distribution.states[:, chunk], time)
            means += values @ probabilities[chunk] / probabilities.sum()

    expected = np.zeros((len(functions), 1 + len(study.parameters)))
    direct = np.zeros((len(functions), len(study.parameters)))  # from parameters inside the functions
    for chunk in chunks:
        states = distribution.states[:, chunk]
        values = functions.evaluate(states, time)  # [function, state]
        for product, (x, y) in functions.products.items():
            values[product] = (values[x] - means[x]) * (values[y] - means[y])
        expected += values @ distribution.solution[chunk]
        direct += study.direct_slopes.summed(states, time, probabilities[chunk])
    for product, (x, y) in functions.products.items():
        direct[product] -= means[x] * direct[y] + means[y] * direct[x]
    expected[:, 1:] += direct
    return expected


def _chunks(study: Study, distribution: Distribution) -> list[slice]:
    """Of the states, few enough at a time that the values of all functions fit in memory."""
    size = _MOST_VALUES_AT_ONCE // len(study.functions)
    return [slice(low, low + size) for low in range(0, len(distribution.solution), size)]
