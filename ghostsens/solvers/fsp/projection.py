"""The solution of the master equation in one box, and the expectations that follow from it.

See "The exact engine" in docs/method.md.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghostsens.model.timing.stepping import reach
from ghostsens.solvers.fsp.listing import OUTSIDE, Box, Lister, run_events
from ghostsens.solvers.fsp.master_equation import propagate, stationary
from ghostsens.solvers.fsp.path_moments import PathMoments
from ghostsens.solvers.fsp.state_space import StateSpace
from ghostsens.solvers.fsp.time_limit import TimeLimit
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_MOST_VALUES_AT_ONCE = 2_000_000  # of functions in states; it bounds the memory


@dataclass(frozen=True, kw_only=True, eq=False)
class Distribution:
    """The probabilities of some states at one time, with their derivatives. A state may be listed twice."""

    time: float
    states: np.ndarray  # [variable, state]
    solution: np.ndarray  # [state, 1 + parameter]: the probability, then its derivatives

    @property
    def probabilities(self) -> np.ndarray:
        return self.solution[:, 0]


@dataclass(frozen=True, kw_only=True, eq=False)
class Projection:
    """What the master equation gives inside one box."""

    distributions: list[Distribution]  # one for each time of the study
    leaks: np.ndarray  # [low or high, variable]: what leaves through each face of the box
    size: int  # the most states in any stretch
    alarms: np.ndarray  # [alarm], counted over the states
    slack: float  # of an iterated steady state; see linear_systems.Solver

    @property
    def leak(self) -> float:
        return float(self.leaks.sum())


@dataclass(frozen=True, kw_only=True, eq=False)
class Expectations:
    """A number for each mean and each slope of a study: their values, or their errors."""

    means: np.ndarray  # [time, function]
    slopes: np.ndarray  # [time, function, parameter]


def project(
    weights: PathWeights, lister: Lister, box: Box, centre: np.ndarray, limit: TimeLimit
) -> Projection:
    """Solves the master equation inside a box, at the times of the study.

    Args:
        centre: A state near which a steady state is likely, [variable].
    """
    evolution = _Evolution(weights, lister, box, centre, limit)
    distributions = []
    for time in weights.study.times:
        reach(evolution, time)
        states, solution = evolution.moments.as_points(evolution.states, evolution.solution)
        distributions.append(Distribution(time=time, states=states, solution=solution))
    return Projection(
        distributions=distributions,
        leaks=evolution.leaks,
        size=evolution.size,
        alarms=evolution.alarms,
        slack=evolution.slack,
    )


@dataclass(frozen=True, kw_only=True, eq=False)
class _Stretch:
    """The master equation between two steps in time."""

    space: StateSpace
    generator: Any
    generator_slopes: list[Any]  # one for each parameter


class _Evolution:
    """A distribution on its way through time, as a `stepping.Process`.

    Each stretch has the states that can be reached in it. The public attributes are those of a
    `Distribution` and a `Projection`, so far, except that `solution` has a block for each of the `moments`.
    """

    def __init__(
        self, weights: PathWeights, lister: Lister, box: Box, centre: np.ndarray, limit: TimeLimit
    ) -> None:
        self._weights = weights
        self._study = study = weights.study
        self._lister = lister
        self._timetable = timetable = lister.timetable
        self._box = box
        self._centre = centre
        self._limit = limit
        self._steady = math.isinf(study.times[-1])
        self._last_step = timetable.last_step() if self._steady else math.inf

        starts = timetable.possible_starts()
        self.states = np.array([state for state, _ in starts]).T
        self.moments = PathMoments(study)
        self.solution = np.zeros((len(starts), len(self.moments) * (1 + len(study.parameters))))
        self.solution[:, 0] = [probability for _, probability in starts]
        self.leaks = np.zeros((2, len(self.states)))
        self.size = 0
        self.alarms = np.zeros(len(weights.alarms))
        self.slack = 0.0

        self.next_step = 0.0
        self._now = 0.0
        self._settled_until = 0.0
        self._stretch: _Stretch | None = None  # None while there is nothing to propagate

    def advance(self, time: float) -> None:
        end = min(time, self.next_step)
        stretch = self._stretch
        if stretch is not None and end > self._now:
            by_block = self.solution.reshape(len(self.solution) * len(self.moments), -1)
            by_block, visits = propagate(
                stretch.generator,
                stretch.generator_slopes,
                by_block,
                end - self._now,
                self._watched(end),
                self._limit,
            )
            self.solution = by_block.reshape(self.solution.shape)
            self.leaks += stretch.space.leaks(visits[:: len(self.moments)])
        self._now = end

    def _watched(self, time: float) -> np.ndarray:
        """The functions in each state; none if they take too much memory, or need moments of a path."""
        functions = self._study.functions
        states = len(self.solution)
        if len(self.moments) > 1 or len(functions) * states > _MOST_VALUES_AT_ONCE:
            return np.zeros((0, states * len(self.moments)))
        return np.nan_to_num(functions.values(self.states, time), posinf=0, neginf=0)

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
            self.solution = self.moments.with_tallies(solution, space.fluxes(self._weights.scores))
            self.leaks += space.leaks(self.solution[:, 0])
            self.next_step = math.inf
        else:
            self.next_step = self._earliest_step(clock)
            if not self._steady:  # a steady state forgets how likely each earlier state was
                slopes = space.generator_slopes(self._weights.scores)
                self._stretch = _Stretch(
                    space=space,
                    generator=self.moments.generator(space.generator(), space.states, clock),
                    generator_slopes=[self.moments.on_each_block(slope) for slope in slopes],
                )

    def _run_events(self, clock: float) -> None:
        """Runs those that have come due by this clock."""
        before = self._timetable.triggers(self.states, self._settled_until)
        self.states, origins, chances = run_events(self._timetable, self.states, before, clock)
        self.states[list(self._study.network.tallies)] = 0
        self.solution = self.solution[origins] * chances[:, None]
        self._settled_until = clock

    def _spread_out(self, clock: float) -> StateSpace:
        """Moves the solution to the states that can be reached from the present ones, inside the box."""
        box = self._box
        listing = self._lister(self.states, clock, box)
        space = StateSpace(self._study.network, listing, clock)
        self._limit.show(len(space))
        below = self.states < box.low[:, None]
        above = self.states > box.high[:, None]
        self.leaks += np.array([below, above]) @ np.abs(self.solution[:, 0])

        inside = listing.places != OUTSIDE
        solution = np.zeros((len(space), self.solution.shape[1]))
        np.add.at(solution, listing.places[inside], self.solution[inside])
        self.states = space.states
        self.solution = solution
        self.size = max(self.size, len(space))
        self.alarms += self._weights.alarms.count(self.states, clock)
        return space

    def _earliest_step(self, clock: float) -> float:
        """The next step in any state. Steps depend on no count, so one state for each setting will do."""
        network = self._study.network
        if network.variables:
            settings = self.states[len(network.species) :]
            _, examples = np.unique(settings, axis=1, return_index=True)
        else:
            examples = np.array([0])
        return min(self._timetable.next_step(self.states[:, index], clock) for index in examples)


def expectations(study: Study, projection: Projection) -> Expectations:
    """The mean of each function, sum of f p, and its slopes, sum of (f dp/dk + p df/dk), over the states."""
    found = np.array([_expected(study, distribution) for distribution in projection.distributions])
    return Expectations(means=found[..., 0], slopes=found[..., 1:])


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


def solver_errors(study: Study, projection: Projection, slack: float) -> Expectations:
    """What the slack of an iterated steady state can do to its expectations. It matters for rare events.

    The axis of time has length 1.
    """
    last = projection.distributions[-1]
    largest = np.zeros(len(study.functions))
    if slack:
        for chunk in _chunks(study, last):
            values = study.functions.evaluate(last.states[:, chunk], last.time)
            largest = np.maximum(largest, np.abs(values).max(axis=1))
    errors = slack * np.outer(largest, np.abs(last.solution).sum(axis=0))[None]
    return Expectations(means=errors[..., 0], slopes=errors[..., 1:])


def lost_to_the_leak(study: Study, projection: Projection, means: np.ndarray) -> np.ndarray:
    """[time, function]. Over time, what has left the box counts as 0; in a steady state it comes back."""
    return np.abs(means) * projection.leak * np.isfinite(study.times)[:, None]


def unseen_functions(study: Study, projection: Projection) -> np.ndarray:
    """[time, function]: those that can change, but have one value all over a box that leaks.

    The chance of a rare event can be 0 in two boxes running, and far above rounding in the next.
    """
    functions = study.functions
    unseen = np.zeros((len(study.times), len(functions)), dtype=bool)
    if not projection.leaks.any():
        return unseen
    for index, distribution in enumerate(projection.distributions):
        unseen[index] = study.links.varying & (distribution.time > 0)
        for chunk in _chunks(study, distribution):
            values = functions.evaluate(distribution.states[:, chunk], distribution.time)
            in_first_state = functions.evaluate(distribution.states[:, :1], distribution.time)
            unseen[index] &= (values == in_first_state).all(axis=1)
    unseen[:, functions.bins] = False  # values of a distribution that have no probability are left out
    return unseen


def _chunks(study: Study, distribution: Distribution) -> list[slice]:
    """Of the states, few enough at a time that the values of all functions fit in memory."""
    size = _MOST_VALUES_AT_ONCE // len(study.functions)
    return [slice(low, low + size) for low in range(0, len(distribution.solution), size)]
