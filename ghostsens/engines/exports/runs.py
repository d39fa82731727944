"""Exports as runs with weights. See "The weight" and "The integral" in docs/method.md."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.samples import Course
from ghostsens.core.wording import listed
from ghostsens.engines.exports import exported_run
from ghostsens.engines.exports.columns import ColumnMeaning, header_test
from ghostsens.engines.exports.exported_run import ExportedRun
from ghostsens.engines.exports.paths import fill_in_paths, held_on, refuse_unless_recorded
from ghostsens.engines.ledger import term_increments
from ghostsens.ghosts.layout import Layout
from ghostsens.model.algebra import value_of, varies
from ghostsens.model.network import Network, Role, assigned_by
from ghostsens.model.rewrites.paths import recorded_positions
from ghostsens.model.timing.stepping import JUST_AFTER, JUST_AFTER_ZERO, just_before, reach, start_of_moment
from ghostsens.model.timing.timetable import Timetable
from ghostsens.model.weights import Weights

_CHUNK_ROWS = 50_000  # bounds the memory for the propensities and terms of a long run


class Exports:
    """The runs in some exports of a ghost model, checked, and with their weights.

    Attributes:
        runs: Those of all exports, in order.
        channels: The channels that have a ghost in every export.
        missing: The parts of the state that some export lacks, and that cannot be worked out.
        every_firing: Whether all runs have one row for each firing.
        unavailable: For each weight that cannot be had, the reason. In `runs` such a weight is 0.
    """

    def __init__(
        self,
        sources: Sequence[Any],
        network: Network,
        layout: Layout,
        weights: Weights,
        places: Mapping[str, tuple[str, float]],
    ) -> None:
        """`places` gives the display name and the size of the compartment of each species."""
        self._network = network
        self._layout = layout
        self._weights = weights
        self._timetable = Timetable(network)
        self._reactions = _reactions_with_ghosts(network, layout)
        self._ghosts = {channel: layout.ghosts[reaction] for channel, reaction in self._reactions.items()}
        self._set_by_events = assigned_by(network.events)
        self._replayed = _replayable_variables(network, self._timetable)

        quantities = self._quantities(places)
        is_header = header_test(quantities, layout.added_species)
        tables = [exported_run.read_export(source, quantities, is_header) for source in sources]
        needed = [ghost for channel, ghost in self._ghosts.items() if channel in weights.channels]
        for table in tables:
            if absent := [ghost for ghost in needed if ghost not in table.columns]:
                raise missing_columns(table.source, absent)
        self.channels = [channel for channel, ghost in self._ghosts.items() if _in_all(tables, ghost)]
        self.missing = self._missing_from(tables)

        runs = [run for table in tables for run in table.split()]
        self.every_firing = not self.missing and all(
            exported_run.has_every_firing(run, network, layout) for run in runs
        )
        if network.paths:
            refuse_unless_recorded(network, self.every_firing)
        self.unavailable = self._unavailable_weights()
        self._mixing = weights.mixing.copy()  # [term, weight]
        self._mixing[:, list(self.unavailable)] = 0
        self.runs = [self._course(run) for run in runs]
        exported_run.refuse_repeats(self.runs)

    def hold(self, run: Course, times: np.ndarray) -> Course:
        """A record of every firing, seen at other times."""
        rows = np.maximum(np.searchsorted(run.times, times, side="right") - 1, 0)
        states = run.states[:, rows]
        # Since the last firing, only the integrals in the weights have grown.
        rates = self._weights.rates(states, times).T @ self._mixing  # [row, weight]
        waited = times - run.times[rows]
        if self._network.paths:
            held_on(self._network, times, states, waited)
        return Course(
            source=run.source,
            times=times,
            states=states,
            ghosts=run.ghosts[:, rows],
            weights=run.weights[rows] - rates * waited[:, None],
        )

    def _quantities(self, places: Mapping[str, tuple[str, float]]) -> dict[str, ColumnMeaning]:
        """By id, all that an export may have a column for."""
        network = self._network
        common_steps = np.gcd.reduce(network.stoichiometry.astype(np.int64), axis=0)
        quantities = {name: ColumnMeaning(display_name=name, step=1) for name in self._layout.added_species}
        for position, name in enumerate(network.state):
            if position >= len(network.species):
                step = 0
            elif position in self._set_by_events:
                step = 1
            else:
                step = int(common_steps[position]) or 1
            compartment, volume = places.get(name, ("", 1.0))
            quantities[name] = ColumnMeaning(
                display_name=network.display_names.get(name, name),
                compartment=compartment,
                volume=volume,
                step=step,
                start=self._timetable.initial_state[position],
            )
        return quantities

    def _missing_from(self, tables: Sequence[ExportedRun]) -> set[int]:
        network = self._network
        absent = {position for position, name in enumerate(network.state) if not _in_all(tables, name)}
        set_by_reactions = set(np.flatnonzero(network.stoichiometry.any(axis=0)).tolist())
        changing = set_by_reactions | self._set_by_events
        return (absent & changing) - self._replayed - recorded_positions(network)

    def _unavailable_weights(self) -> dict[int, str]:
        weights = self._weights
        unavailable = {}
        for term, channel in enumerate(weights.channels):
            label = self._network.channels[channel].label
            if channel not in self._ghosts:
                reason = f"reaction '{label}' has no ghost. Make the ghost model again with this parameter"
            elif not (weights.counted[term] or self.every_firing):
                reason = (
                    f"it is not a plain factor of the rate of '{label}', so a table on a time grid cannot "
                    "give its weight. Export every event (automatic step size, all species), or use `steady` "
                    "or `transient`"
                )
            else:
                continue
            for weight in np.flatnonzero(weights.mixing[term]).tolist():
                unavailable[weight] = reason
        return unavailable

    def _course(self, run: ExportedRun) -> Course:
        exported_run.refuse_falling_ghosts(run, self._layout)
        ghost_columns = [run.columns[self._ghosts[channel]] for channel in self.channels]
        ghosts = np.array(ghost_columns).reshape(-1, len(run.times))
        states = self._states(run)
        self._check_balance(run.source, states, ghosts)
        if self.every_firing:
            times = run.times
            weights = self._exact_weights(times, states, ghosts)
        else:
            times = exported_run.unrounded(run.times)
            weights = self._weights_on_a_grid(run, times)
        return Course(source=run.source, times=times, states=states, ghosts=ghosts, weights=weights)

    def _states(self, run: ExportedRun) -> np.ndarray:
        """[variable, row]. What has no column stays as it starts, unless timed events set it."""
        replay = _TimedEvents(self._timetable, run.times)
        if self._replayed:
            reach(replay, run.times[-1])
        states = replay.states
        for position, name in enumerate(self._network.state):
            if name in run.columns:
                states[position] = run.columns[name]
        if self._network.paths:
            fill_in_paths(self._network, run.times, states)
        return states

    def _check_balance(self, source: str, states: np.ndarray, ghosts: np.ndarray) -> None:
        """Where all reactions of a species have ghosts, those must account for its every change."""
        network = self._network
        uncounted = np.delete(network.stoichiometry, self.channels, axis=0)  # [other channel, variable]
        for position, name in enumerate(network.species):
            if uncounted[:, position].any() or position in self.missing or position in self._set_by_events:
                continue
            counted_change = network.stoichiometry[self.channels, position] @ ghosts
            if np.ptp(states[position] - counted_change):
                raise GhostsensError(
                    f"In {source}, the changes of '{name}' do not add up to the firings that the ghosts "
                    "count. It is an export of another model, or its last line is cut off. Export this "
                    "ghost model again."
                )

    def _exact_weights(self, times: np.ndarray, states: np.ndarray, ghosts: np.ndarray) -> np.ndarray:
        """[row, weight], from a record of every firing."""
        self._timetable.refuse_continuous_time("an export")
        weights = np.zeros((len(times), self._mixing.shape[1]))
        codes = np.array(self.channels) + 1
        for low in range(0, len(times) - 1, _CHUNK_ROWS):
            rows = slice(low, low + _CHUNK_ROWS + 1)  # the last is the first of the next chunk
            fired = codes @ np.diff(ghosts[:, rows]).astype(np.int64) - 1  # [step]: a channel, or -1
            # A row may fall on a step in time, and the wait that follows has the rates after that step.
            clocks = times[rows][:-1] * (1 + JUST_AFTER) + JUST_AFTER_ZERO
            held = states[:, rows][:, :-1]
            increments = term_increments(self._weights, held, clocks, np.diff(times[rows]), fired)
            weights[rows][1:] = weights[low] + np.cumsum(increments.T @ self._mixing, axis=0)
        return weights

    def _weights_on_a_grid(self, run: ExportedRun, times: np.ndarray) -> np.ndarray:
        """[row, weight], where each term is a channel's firings less the integral of its propensity."""
        weights = np.zeros((len(times), self._mixing.shape[1]))
        for term in np.flatnonzero(self._mixing.any(axis=1)):
            channel = int(self._weights.channels[term])
            integral = self._integral(channel, run, times)
            excess = run.columns[self._ghosts[channel]] - integral
            for weight in np.flatnonzero(self._mixing[term]):
                weights[:, weight] += self._mixing[term, weight] * excess
        return weights

    def _integral(self, index: int, run: ExportedRun, times: np.ndarray) -> np.ndarray:
        """[row]: that of a channel's propensity. It is read off the shadow, unless the rate is constant."""
        channel = self._network.channels[index]
        if not varies(channel.propensity):
            return max(value_of(channel.propensity, self._network.constants), 0) * times
        reaction = self._reactions[index]
        if reaction not in self._layout.shadows:
            raise missing_columns(run.source, [f"a shadow of {channel.label}"])
        shadow = self._layout.shadows[reaction][0]
        if shadow not in run.columns:
            raise missing_columns(run.source, [shadow])
        return run.columns[shadow] / self._layout.shadow_rate


class _TimedEvents:
    """A `stepping.Process` in which no reaction fires, so that only events change the state.

    Attributes:
        states: [variable, row], at the given times, as far as the process has come.
    """

    def __init__(self, timetable: Timetable, times: np.ndarray) -> None:
        self._timetable = timetable
        self._times = times
        self._state = timetable.initial_state
        self._settled_until = -np.inf
        self.states = np.repeat(self._state[:, None], len(times), axis=1)
        self.next_step = 0.0

    def advance(self, time: float) -> None:
        """Nothing happens between steps."""

    def settle_at(self, moment: float) -> None:
        if moment > self._settled_until:
            self._run_events(just_before(moment), moment)

    def begin_stretch(self, clock: float) -> None:
        self._run_events(self.next_step, clock)
        self.next_step = self._timetable.next_step(self._state, clock)

    def _run_events(self, earlier: float, clock: float) -> None:
        """Runs those that have come due between two times."""
        before = self._timetable.triggers.at(self._state, earlier)
        self._state = self._timetable.events.settle(self._state, clock, before, None)
        self._settled_until = clock
        first_row = np.searchsorted(self._times, start_of_moment(clock))
        self.states[:, first_row:] = self._state[:, None]


def missing_columns(source: str, names: Sequence[str]) -> GhostsensError:
    return GhostsensError(
        f"There is no column for {listed(names)} in {source}. It must be an export of this ghost model, with "
        "all its species: run that and export again."
    )


def _in_all(tables: Sequence[ExportedRun], name: str) -> bool:
    return all(name in table.columns for table in tables)


def _reactions_with_ghosts(network: Network, layout: Layout) -> dict[int, str]:
    """For each channel that has a ghost, its reaction in the ghost model, where directions are apart."""
    backward_halves = {whole: half for half, whole in layout.backward_of.items()}
    reactions = {}
    for index, channel in enumerate(network.channels):
        reaction = backward_halves[channel.reaction] if channel.backward else channel.reaction
        if reaction in layout.ghosts:
            reactions[index] = reaction
    return reactions


def _replayable_variables(network: Network, timetable: Timetable) -> set[int]:
    """The variables that need no column: all if the events set them by the clock alone, and else none."""
    counts = set(range(len(network.species)))
    read: set[int] = set()
    for event in network.events:
        if event.role is Role.RECORDING:
            continue
        read |= network.positions_in(event.trigger)
        for position, value in event.assignments:
            if position not in counts:
                read |= network.positions_in(value)
    if read & counts or timetable.contested:
        return set()
    return set(range(len(network.species), len(network.state)))
