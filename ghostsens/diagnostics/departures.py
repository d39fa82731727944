"""The search for what no run has seen. See "What no run has seen" in docs/method.md.

A few runs, the probes, start in the tail states beyond a pilot. Most come back, or stay about as far out.
One that goes much further has departed: to another stable state, an extinction, an excursion or a latch.
The flux into its tail state says roughly how often real runs do that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.core.wording import listed
from ghostsens.diagnostics.allowances import Visits
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.diagnostics.rare_events import count_events
from ghostsens.diagnostics.splitting import Probe, Survivors, ever_rarer
from ghostsens.model.network import Network
from ghostsens.model.rewrites.paths import recording_events
from ghostsens.study.study import Study

FEWEST_PILOT_RUNS = 32  # to say what is usual
_MOST_PILOT_STATES = 2000
_PILOT_RUNS_PER_PROBE = 8  # at one moment; the probes then cost a quarter of the pilot
_CHEAP_FIRINGS = 2e4  # at one moment: some milliseconds, which even a small job can spare
_PROBES = (4, 48)  # at one moment; the most leave no gap along the count of one species
_FURTHEST = 20  # standard deviations, for a start; its chance is then under 1e-8
_FAVOUR_FOR_A_ZERO = 1e6  # a factor on the probability, in the choice of starts; a species may die out there
_LAUNCHES = np.array([0.1, 0.35, 0.6, 0.85])  # shares of a run, each in the middle of its own stretch
_SHARES_FOLLOWED = (1, 0.3, 0.05)  # of the rest of a run, in one try after another
_PROBES_OF_SURVIVORS = 8  # from each stage; a species has them for every so many at one moment
_MOST_OUTPUTS = 8  # at which the tail states themselves are judged too
_MOST_CELLS = 2_000_000  # of effects; they travel to the workers with every round
_MOST_CHANCES = 30  # to depart, in a stretch. A tail state's own lifetime is often that of a fast bystander.

# A part of the state has departed if it is further from the pilot's mean than so many standard deviations,
# so many times as far as at the start, and so many times as far as in any run of the pilot.
_DEVIATIONS = 6
_AMPLIFICATION = 2
_OVER_THE_FURTHEST = 1.5
_DEVIATIONS_OF_A_FUNCTION = 100  # its formula may give it a long tail, as that of a square does
# Up to so many runs of a pilot have departed themselves, if they are so many times as far as the next.
_MOST_OUTLIERS = 3
_OVER_THE_ORDINARY = 4
_SLACK = 1e-6  # relative, on a variable that only rounding moves

# In a steady state. A stage is so many relaxation times, in which an ordinary tail state comes back.
RELAXATIONS_IN_A_PROBE = 4
_STAGES = 5
_ROWS_IN_A_STAGE = 32
_FEWEST_EPISODES = 24  # without a species; one extinction makes several, since most returns fail


class _Usual:
    """What a pilot has shown at one moment, from its states, [variable, state]."""

    def __init__(self, study: Study, states: np.ndarray, clock: float) -> None:
        self._study = study
        self._clock = clock
        self.low = states.min(axis=1, keepdims=True)
        self.high = states.max(axis=1, keepdims=True)
        self._states = states = states[:, :: 1 + states.shape[1] // _MOST_PILOT_STATES]
        self.watched = sorted(study.links.relevant & study.network.may_settle)
        self._is_a_species = np.array(self.watched) < len(study.network.species)

    def starts(self, tail_states: Occupancy, most: float) -> tuple[Occupancy, np.ndarray]:
        """Some tail states that the model can be in, and how many standard deviations out each is."""
        network = self._study.network
        states = tail_states.states
        rates = network.propensities(states, self._clock)
        is_possible = (np.isfinite(rates) & (rates >= 0)).all(axis=0)
        is_possible &= ~count_events(self._study).skipped_in(states, self._states, self._clock)
        has_a_new_zero = ((states == 0) & (self.low > 0)).any(axis=0)
        is_telling = self.is_outside(states).any(axis=0) & (
            has_a_new_zero | (self._distances(states) < _FURTHEST)
        )
        chosen = is_possible & is_telling
        favour = np.where(has_a_new_zero[chosen], _FAVOUR_FOR_A_ZERO, 1)
        starts = tail_states.select(chosen).thinned_evenly(int(np.clip(most, *_PROBES)), favour)

        distances = self._distances(starts.states)
        # A walk goes on for ever along a count that is rising. No real tail is longer than an exponential.
        np.minimum(starts.probabilities, np.exp(-distances), out=starts.probabilities)
        for event in () if self._study.question.steady else recording_events(network):
            fires, *values = network.compile([event.trigger, *event.values])(starts.states, self._clock)
            for (position, _), value in zip(event.assignments, values, strict=True):
                starts.states[position] = np.where(fires != 0, value, starts.states[position])
        return starts, distances

    def is_outside(self, states: np.ndarray) -> np.ndarray:
        """[watched variable, state]: beyond the range of the pilot."""
        low, high = self.low[self.watched], self.high[self.watched]
        slack = _SLACK * np.maximum(np.abs(low), np.abs(high))
        with np.errstate(invalid="ignore"):
            return (states[self.watched] < low - slack) | (states[self.watched] > high + slack)

    def effects(self, states: np.ndarray, distances: np.ndarray, duration: float) -> np.ndarray:
        """[state, function]: how far each is from its mean, if it or its causes have departed; else 0.

        Args:
            states: Of some probes, [variable, state].
            distances: How far out they started, [state].
            duration: For which a species must stay away to have died out.
        """
        study = self._study
        furthest = self._in_deviations(self._states).max(axis=1, keepdims=True)
        limit = np.maximum(_OVER_THE_FURTHEST * furthest, np.maximum(_AMPLIFICATION * distances, _DEVIATIONS))
        departed = self._in_deviations(states) > limit
        is_gone = _has_died_out(study.network, states, self._clock, duration)[self.watched]
        departed |= is_gone & self.is_outside(states)
        is_upstream = np.array([np.isin(self.watched, list(each)) for each in study.links.upstream])

        usual, values = (study.functions.values(each, self._clock) for each in (self._states, states))
        mean, spread = usual.mean(axis=1, keepdims=True), usual.std(axis=1, keepdims=True)
        effects = np.nan_to_num(values - mean, posinf=0, neginf=0)
        jumps = (np.abs(effects) > _DEVIATIONS_OF_A_FUNCTION * spread) & (spread > _SLACK * np.abs(mean))
        return (effects * (jumps | (is_upstream @ departed))).T

    def _distances(self, states: np.ndarray) -> np.ndarray:
        """[state]: of the species that is furthest out."""
        return np.max(self._in_deviations(states)[self._is_a_species], axis=0, initial=0)

    def _in_deviations(self, states: np.ndarray) -> np.ndarray:
        """[watched variable, state]: from the pilot's mean. That of a count is at least one particle."""
        usual, own = (np.nan_to_num(each[self.watched], posinf=0) for each in (self._states, states))
        mean = usual.mean(axis=1, keepdims=True)
        least = _least_spread(self._is_a_species, mean)
        return np.abs(own - mean) / np.maximum(usual.std(axis=1, keepdims=True), least)


def _least_spread(is_a_species: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """[watched variable, 1]: one particle for a count, and rounding for any other variable."""
    return np.where(is_a_species[:, None], 1.0, _SLACK * (1 + np.abs(centre)))


def _has_died_out(network: Network, states: np.ndarray, clock: float, duration: float) -> np.ndarray:
    """[variable, state]: where a species is gone, and is unlikely to be made again in so much time."""
    makes = network.stoichiometry.T > 0  # [variable, channel]
    is_gone = (states == 0) & makes.any(axis=1, keepdims=True)
    states = states.copy()
    while (is_back := is_gone & (makes @ network.propensities(states, clock) * duration > 1)).any():
        states[is_back] = 1
        is_gone &= ~is_back
    return np.asarray(is_gone)


def departures_over_time(
    study: Study, edges: np.ndarray, states: np.ndarray, tail_states: Occupancy, probe: Probe
) -> Visits | None:
    """The unit of work is a run. `states`, [variable, run, edge], are those of a pilot."""
    runs = states.shape[1]
    if runs < FEWEST_PILOT_RUNS or not study.horizon:
        return None
    outputs = np.searchsorted(edges, study.times)
    judged = np.arange(len(outputs))[:: -(1 + len(outputs) // _MOST_OUTPUTS)][::-1]
    usual = cache(lambda moment: _Usual(study, _without_outliers(study, states[:, :, moment]), edges[moment]))
    launches = np.unique(np.searchsorted(edges, _LAUNCHES * study.horizon))
    cells = len(outputs) * len(study.functions) * (len(launches) + len(judged))
    firings = study.network.propensities(states[:, 0], edges).sum(axis=0).mean() * study.horizon
    affordable = max(runs / _PILOT_RUNS_PER_PROBE, _CHEAP_FIRINGS / (1 + firings))
    most = min(affordable, _MOST_CELLS / cells)

    def effects_of(seen: dict[int, np.ndarray], distances: np.ndarray, clock: float) -> np.ndarray:
        """[run, time, function], of runs from this clock on, whose states are known at some moments."""
        effects = np.zeros((len(distances), len(outputs), len(study.functions)))
        # A time that was not judged has the effects of the next that was, or else of the last.
        since = study.times[judged].max(where=study.times[judged] < clock, initial=0)
        for moment in sorted(seen):
            at_the_moment = usual(moment).effects(seen[moment], distances, study.horizon)
            effects[:, study.times > since] = at_the_moment[:, None]
            since = edges[moment]
        return effects

    def effects_from(starts: np.ndarray, clock: float, distances: np.ndarray, is_run: bool) -> np.ndarray:
        """Of probes from some states, [variable, start], or of those states alone."""
        seen = {moment: starts for moment in outputs[judged] if edges[moment] == clock}
        if is_run:
            return effects_of(
                seen | _followed(probe, starts, clock, edges, outputs[judged]), distances, clock
            )
        return effects_of(seen, distances, clock) * (study.times <= clock)[:, None]

    # The pilot's runs give no samples, so one of them that has departed may be the only one.
    some = states[:, : int(_MOST_CELLS / len(outputs) / len(study.functions))]
    seen = {moment: some[:, :, moment] for moment in outputs[judged]}
    found = [
        _as_one_departure(np.full(some.shape[1], 1 / runs), effects_of(seen, np.zeros(some.shape[1]), 0.0))
    ]
    for moment in np.union1d(launches, outputs[judged]):
        starts, distances = usual(moment).starts(tail_states.select(tail_states.moments == moment), most)
        if not len(starts):
            continue
        effects = effects_from(starts.states, edges[moment], distances, moment in launches)
        if moment in launches:
            found.append(_as_one_departure(_fluxes(starts, study.horizon / len(launches)), effects))
        else:
            found.append((starts.probabilities, effects))

    dying = islice(_dying_out(study, edges, states), int(min(most, _PROBES[1]) // _PROBES_OF_SURVIVORS))
    for species, last_seen, span in dying:
        likeliest = []
        # If the rarest survivors change nothing, the others will not.
        for stage in reversed(ever_rarer(species, last_seen, span, study.horizon, probe)):
            clones = stage.cloned(_PROBES_OF_SURVIVORS).T
            effects = effects_from(clones, stage.clock, np.zeros(_PROBES_OF_SURVIVORS), True)
            if not (share := np.mean(effects.any(axis=(1, 2)))):
                break
            likeliest = [_as_one_departure(np.full(_PROBES_OF_SURVIVORS, stage.chance * share), effects)]
        found += likeliest
    return _visits(study, found)


def _without_outliers(study: Study, states: np.ndarray) -> np.ndarray:
    """The runs of a pilot at one moment, [variable, run], without a few that are far beyond all others."""
    watched = sorted(study.links.relevant & study.network.may_settle)
    own = np.nan_to_num(states[watched], posinf=0)
    centre = np.median(own, axis=1, keepdims=True)
    distances = np.abs(own - centre)
    ordinary = np.sort(distances, axis=1)[:, [-1 - _MOST_OUTLIERS]]
    least = _least_spread(np.array(watched) < len(study.network.species), centre)
    is_ordinary = np.all(distances <= _OVER_THE_ORDINARY * np.maximum(ordinary, least), axis=0)
    return states[:, is_ordinary] if 2 * is_ordinary.sum() > len(is_ordinary) else states


def _followed(
    probe: Probe, starts: np.ndarray, clock: float, edges: np.ndarray, moments: np.ndarray
) -> dict[int, np.ndarray]:
    """The states of probes at the moments to come. Those that get too busy are seen at an earlier edge."""
    wanted = [moment for moment in moments if edges[moment] > clock]
    for share in _SHARES_FOLLOWED if wanted else ():
        last = min(int(np.searchsorted(edges, clock + share * (edges[-1] - clock))), wanted[-1])
        wanted = [*(moment for moment in wanted if moment < last), last]
        if (courses := probe(starts.T, clock, edges[wanted])) is not None:
            return dict(zip(wanted, np.moveaxis(courses, 2, 0), strict=True))
    return {}


def _dying_out(study: Study, edges: np.ndarray, states: np.ndarray) -> Iterator[tuple[int, Survivors, float]]:
    """Each species that dies out in all runs of a pilot, its last runs, and the time to the next edge."""
    network = study.network
    is_seen = np.asarray(states[: len(network.species)].any(axis=1))  # [species, edge]
    for edge, species in np.argwhere((is_seen[:, :-1] & ~is_seen[:, 1:]).T)[::-1]:
        if species not in study.links.relevant:
            continue
        makes = network.stoichiometry[:, species] > 0
        comes_back = network.propensities(states[:, :, edge + 1], edges[edge + 1])[makes].any()
        if not comes_back:
            alive = states[species, :, edge] > 0
            last_seen = Survivors(states[:, alive, edge], edges[edge], alive.mean())
            yield species, last_seen, edges[edge + 1] - edges[edge]


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyDepartures:
    excursions: Visits | None = None  # the unit of work is that of time
    lasting: frozenset[int] = frozenset()  # the parts of the state that stayed away in some probe

    def doubt(self, study: Study) -> Doubt:
        """No allowance can do for a state whose lifetime is not known."""
        reason = (
            f"{listed(study.network.ids_at(self.lasting))} can get to values that the runs have not shown "
            "and stay there for long, as when a species dies out. For a small model, try the steady state "
            "with --engine fsp. Otherwise ask for given times from the initial state"
        )
        rows = study.links.downstream_of(set(self.lasting))[:, None]
        return Doubt(cause=Cause.UNEXPLORED, rows=rows, reason=reason)


def departures_from_a_steady_state(
    study: Study,
    states: np.ndarray,
    tail_states: Occupancy,
    probe: Probe,
    clock: float,
    stage: float,
    most: float,
    spacing: float,
) -> SteadyDepartures:
    """`states`, [variable, state], are the rows of a pilot, `spacing` apart in time.

    The `most` probes run for a `stage` at a time.
    """
    usual = _Usual(study, states, clock)
    relaxation = stage / RELAXATIONS_IN_A_PROBE
    starts, distances = usual.starts(tail_states, most)
    # A probe from there may come back soon by luck, and so is no guide.
    can_die_out = (_has_died_out(study.network, starts.states, clock, stage) & (usual.low > 0)).any(axis=1)
    is_seldom_gone = _is_seldom_gone(study, states, clock, relaxation, spacing)
    if dying := frozenset(np.flatnonzero(can_die_out | is_seldom_gone).tolist()) & set(usual.watched):
        return SteadyDepartures(lasting=dying)
    times = clock + stage * np.arange(1, _ROWS_IN_A_STAGE + 1) / _ROWS_IN_A_STAGE
    if not len(starts) or (courses := probe(starts.states.T, clock, times)) is None:
        return SteadyDepartures()
    integrals = np.zeros((len(starts), 1, len(study.functions)))
    away = np.arange(len(starts))  # the probes that have not come back
    for stages_left in reversed(range(_STAGES)):
        rows = courses.reshape(len(courses), -1)
        by_row = usual.effects(rows, np.repeat(distances[away], len(times)), stage)
        integrals[away] += stage * by_row.reshape(len(away), len(times), 1, -1).mean(axis=1)
        is_outside = usual.is_outside(rows).reshape(-1, *courses.shape[1:])  # [watched variable, probe, row]
        is_away = np.all(is_outside.any(axis=0), axis=1)
        away = away[is_away]
        if (
            not (stages_left and len(away))
            or (courses := probe(courses[:, is_away, -1].T, clock, times)) is None
        ):
            break
    lasting = np.array(usual.watched, dtype=int)[np.any(is_outside.all(axis=2), axis=1)]
    excursions = _visits(study, [_as_one_departure(_fluxes(starts, stage) / stage, integrals)])
    return SteadyDepartures(excursions=excursions, lasting=frozenset(lasting.tolist()))


def _is_seldom_gone(
    study: Study, states: np.ndarray, clock: float, relaxation: float, spacing: float
) -> np.ndarray:
    """[variable]: whether it died out in the pilot for longer than that relaxes, but only a few times."""
    is_gone = _has_died_out(study.network, states, clock, relaxation)
    episodes = np.sum(is_gone[:, 1:] & ~is_gone[:, :-1], axis=1)
    is_seldom = (episodes > 0) & (episodes < _FEWEST_EPISODES) & (is_gone.mean(axis=1) < 1 / 2)
    is_long = spacing * is_gone.sum(axis=1) > relaxation * episodes  # a rate of 0 may rise by itself
    return np.asarray(is_seldom & is_long)


def _fluxes(starts: Occupancy, stretch: float) -> np.ndarray:
    """How often a run comes to each of some tail states in a stretch of time."""
    with np.errstate(all="ignore"):
        chances = np.clip(np.nan_to_num(stretch / starts.lifetimes), 1, _MOST_CHANCES)
    return np.asarray(starts.probabilities * chances)


def _as_one_departure(fluxes: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One departure passes through many tail states, so a single flux stands for that of a group of probes.

    It is the second largest, since an ordinary probe may have gone far by chance.
    """
    departs = effects.any(axis=(1, 2)) & (fluxes > 0)
    if not departs.any():
        return 0 * fluxes, effects
    rates = departs * np.minimum(fluxes, np.sort(fluxes[departs])[-2:].min())
    return rates * (rates.max() / rates.sum()), effects


def _visits(study: Study, found: list[tuple[np.ndarray, np.ndarray]]) -> Visits | None:
    """From the rates and the effects of some groups of states."""
    rates, effects = map(np.concatenate, zip(*found, strict=True))
    departs = effects.any(axis=(1, 2)) & (rates > 0)
    no_flux = np.zeros(len(study.network.channels))
    return Visits(rates=rates[departs], effects=effects[departs], flux=no_flux) if departs.any() else None
