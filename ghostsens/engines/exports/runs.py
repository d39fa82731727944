"""Exports as runs with weights, and the checks that they are what the ghost model would give."""

import hashlib
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from ghostsens.core.errors import GhostsensError, listed
from ghostsens.core.samples import Course
from ghostsens.engines.exports.columns import Quantity, has_six_digits, header_test, read_counts, time_column
from ghostsens.engines.exports.tables import Table, read_table
from ghostsens.engines.ledger import term_increments
from ghostsens.ghosts.layout import Layout
from ghostsens.model.algebra import value_of, varies
from ghostsens.model.network import Network
from ghostsens.model.timetable import Timetable, just_after
from ghostsens.model.weights import Weights

_CHUNK_ROWS = 50_000


class Exports:
    """Attributes: `runs`; `missing`, the parts of the state that some export lacks; `every_firing`, whether
    all are event by event; `channels`, those with a ghost; `unavailable`, why a weight cannot be had."""

    def __init__(
        self,
        sources: Sequence[Any],
        network: Network,
        layout: Layout,
        weights: Weights,
        places: Mapping[str, tuple[str, float]],
    ) -> None:
        """`places` gives the display name and the size of the compartment of each species."""
        self._network, self._layout, self._weights = network, layout, weights
        self._timetable = Timetable(network)
        backward = {whole: half for half, whole in layout.backward_of.items()}
        reactions = [backward[c.reaction] if c.backward else c.reaction for c in network.channels]
        self._reactions = {index: name for index, name in enumerate(reactions) if name in layout.ghosts}
        quantities = self._quantities(places)
        is_header = header_test(quantities, layout.added_species)
        tables = [self._columns(read_table(source, is_header), quantities) for source in sources]

        wanted = {int(c) for c in weights.channels} & self._reactions.keys()
        for name, _, columns in tables:
            needed = [layout.ghosts[self._reactions[c]] for c in sorted(wanted)]
            if absent := [ghost for ghost in needed if ghost not in columns]:
                raise missing_columns(name, absent)
        self.channels = [
            c for c, r in self._reactions.items() if all(layout.ghosts[r] in t[2] for t in tables)
        ]
        self.missing = {i for i, name in enumerate(network.state) for table in tables if name not in table[2]}
        self.missing -= self._reconstructed() | self._constant()
        pieces = [
            (name, times[part], {k: v[part] for k, v in columns.items()})
            for name, times, columns in tables
            for part in _split_runs(times)
        ]
        self.every_firing = not self.missing and all(self._has_every_firing(*piece) for piece in pieces)
        self._find_unavailable()
        self.runs = [self._run(*piece) for piece in pieces]
        _refuse_repeats(self.runs)

    def _quantities(self, places: Mapping[str, tuple[str, float]]) -> dict[str, Quantity]:
        network = self._network
        steps = np.gcd.reduce(network.stoichiometry.astype(np.int64), axis=0)
        steps[[position for event in network.events for position, _ in event.assignments]] = 0
        quantities = {name: Quantity(name, step=1) for name in self._layout.added_species}
        for i, name in enumerate(network.state):
            step = (int(steps[i]) or 1) if i < len(network.species) else 0
            shown = network.display_names.get(name, name)
            quantities[name] = Quantity(
                shown, *places.get(name, ("", 1.0)), step, self._timetable.initial_state[i]
            )
        return quantities

    def _columns(
        self, table: Table, quantities: Mapping[str, Quantity]
    ) -> tuple[str, np.ndarray, dict[str, np.ndarray]]:
        table = Table(
            table.name if table.name == "the DataFrame" else f"'{table.name}'",
            table.columns,
            table.values,
            table.ends_abruptly,
        )
        times = table.values[time_column(table.columns)].copy()
        if len(times) < 2 or not np.isfinite(times).all() or times.min() < 0:
            raise GhostsensError(
                f"The Time column of {table.name} needs at least two rows, all numbers from 0 up. Export the "
                "whole time course."
            )
        last = table.values[-1]
        if (
            table.ends_abruptly
            and len(last) > 3
            and abs(last[-1]) <= abs(last[-2]) / 3
            and np.abs(np.diff(last[-1000:-1])).max() < abs(last[-1] - last[-2])
        ):
            raise GhostsensError(
                f"The last line of {table.name} is cut off. Export it again, or delete that line."
            )
        return table.name, times, read_counts(table, quantities)

    def _constant(self) -> set[int]:
        network = self._network
        assigned = {position for event in network.events for position, _ in event.assignments}
        return set(np.flatnonzero(~network.stoichiometry.any(axis=0)).tolist()) - assigned

    def _reconstructed(self) -> set[int]:
        """Variables need no column where the events that set them follow the clock alone."""
        network = self._network
        exprs = [
            e
            for event in network.events
            for e in (event.trigger, *(v for p, v in event.assignments if p >= len(network.species)))
        ]
        by_clock = all(
            position >= len(network.species) for expr in exprs for position in network.positions_in(expr)
        )
        known = by_clock and not self._timetable.contested
        return set(range(len(network.species), len(network.state))) if known else set()

    def _states(self, times: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray:
        network, timetable = self._network, self._timetable
        state, clock = timetable.initial_state, 0.0
        states = np.repeat(state[:, None], len(times), axis=1)
        while self._reconstructed() and clock <= times[-1]:
            for moment, before in [(clock, clock * (1 - 1e-9)), (just_after(clock), clock)]:
                state = timetable.events.settle(state, moment, timetable.triggers.at(state, before), None)
                states[:, np.searchsorted(times, moment * (1 - 1e-12)) :] = state[:, None]
            clock = timetable.next_step(state, just_after(clock))
        for index, name in enumerate(network.state):
            if name in columns:
                states[index] = columns[name]
        return states

    def _has_every_firing(self, source: str, times: np.ndarray, columns: Mapping[str, np.ndarray]) -> bool:
        steps = np.diff(times)
        if len(steps) > 1 and np.ptp(steps) <= 2e-5 * times[-1]:
            return False
        ghosts = np.diff([columns[name] for name in self._layout.added_species if name in columns]).sum(
            axis=0
        )
        counts = np.abs(np.diff([columns.get(name, times * 0) for name in self._network.species])).sum(axis=0)
        largest = np.abs(self._network.stoichiometry).sum(axis=1).max()
        moved = (ghosts > 0) | (counts > 0)
        single = ghosts.max() <= 1 and (self._network.events or counts.max() <= largest)
        if not (single and (~moved).sum() <= 2 + 4 * len(self._network.events) + 0.01 * len(steps)):
            return False
        if len(steps) > 100 and has_six_digits(times):
            raise GhostsensError(
                f"In {source}, the times of single events are rounded to 6 digits, which ruins the weights. "
                "Write them with a precision of 15 or more, or export on a grid of equal intervals."
            )
        return True

    def _find_unavailable(self) -> None:
        weights = self._weights
        self.unavailable: dict[int, str] = {}
        for term, channel in enumerate(weights.channels):
            label = self._network.channels[channel].label
            if channel not in self._reactions:
                reason = f"reaction '{label}' has no ghost. Make the ghost model again with this parameter"
            elif not (weights.counted[term] or self.every_firing):
                reason = (
                    f"it is not a plain factor of the rate of '{label}', so a table on a time grid cannot "
                    "give its weight. Export every event (automatic step size, all species), or use `steady` "
                    "or `transient`"
                )
            else:
                continue
            self.unavailable |= dict.fromkeys(np.flatnonzero(weights.mixing[term]).tolist(), reason)
        self._mixing = weights.mixing.copy()
        self._mixing[:, list(self.unavailable)] = 0

    def _run(self, source: str, times: np.ndarray, columns: Mapping[str, np.ndarray]) -> Course:
        network, layout = self._network, self._layout
        for name in layout.added_species:
            if name in columns and len(fall := np.flatnonzero(np.diff(columns[name]) < 0)):
                raise GhostsensError(
                    f"In {source}, the ghost '{name}' falls at time {times[fall[0] + 1]:g}, which a ghost "
                    "never does. A line is cut off or out of order, or this is no export of the ghost "
                    "model. Export it again."
                )
        ghosts = np.array([columns[layout.ghosts[self._reactions[c]]] for c in self.channels]).reshape(
            -1, len(times)
        )
        states = self._states(times, columns)
        self._check_balance(source, states, ghosts)
        if self.every_firing:
            return Course(source, times, states, ghosts, self._exact_weights(times, states, ghosts))
        times = _regular(times)
        weights = np.zeros((len(times), self._mixing.shape[1]))
        for term in np.flatnonzero(self._mixing.any(axis=1)):
            channel = int(self._weights.channels[term])
            propensity = network.channels[channel].propensity
            shadow = layout.shadows.get(
                self._reactions[channel], [f"a shadow of {network.channels[channel].label}"]
            )[0]
            if varies(propensity) and shadow not in columns:
                raise missing_columns(source, [shadow])
            integral = (
                columns[shadow] / layout.shadow_rate
                if varies(propensity)
                else max(value_of(propensity, network.constants), 0) * times
            )
            for column in np.flatnonzero(self._mixing[term]):
                weights[:, column] += self._mixing[term, column] * (
                    ghosts[self.channels.index(channel)] - integral
                )
        return Course(source, times, states, ghosts, weights)

    def _exact_weights(self, times: np.ndarray, states: np.ndarray, ghosts: np.ndarray) -> np.ndarray:
        self._timetable.refuse_continuous_time("an export")
        weights = np.zeros((len(times), self._mixing.shape[1]))
        for low in range(0, len(times) - 1, _CHUNK_ROWS):
            part = slice(low, low + _CHUNK_ROWS + 1)
            fired = (np.array(self.channels) + 1) @ np.diff(ghosts[:, part]).astype(np.int64) - 1
            clocks = times[part][:-1] * (1 + 1e-9)
            steps = term_increments(
                self._weights, states[:, part][:, :-1], clocks, np.diff(times[part]), fired
            )
            weights[part][1:] = weights[low] + np.cumsum(steps.T @ self._mixing, axis=0)
        return weights

    def hold(self, run: Course, times: np.ndarray) -> Course:
        """A record of every firing, seen at other times."""
        rows = np.maximum(np.searchsorted(run.times, times, side="right") - 1, 0)
        rates = self._weights.rates(run.states[:, rows], times).T @ self._mixing
        weights = run.weights[rows] - rates * (times - run.times[rows])[:, None]
        return Course(run.source, times, run.states[:, rows], run.ghosts[:, rows], weights)

    def _check_balance(self, source: str, states: np.ndarray, ghosts: np.ndarray) -> None:
        """Where all reactions of a species have ghosts, those account for its every change."""
        network = self._network
        others = np.abs(np.delete(network.stoichiometry, self.channels, axis=0)).sum(axis=0)
        assigned = {position for event in network.events for position, _ in event.assignments}
        for i, name in enumerate(network.species):
            if (
                not others[i]
                and i not in self.missing | assigned
                and np.ptp(states[i] - network.stoichiometry[self.channels, i] @ ghosts)
            ):
                raise GhostsensError(
                    f"In {source}, the changes of '{name}' do not add up to the firings that the ghosts "
                    "count. It is an export of another model, or its last line is cut off. Export this "
                    "ghost model again."
                )


def missing_columns(source: str, names: Sequence[str]) -> GhostsensError:
    return GhostsensError(
        f"There is no column for {listed(names)} in {source}. It must be an export of this ghost model, with "
        "all its species: run that and export again."
    )


def _split_runs(times: np.ndarray) -> list[slice]:
    """A new run starts wherever time goes back."""
    marks = [0, *(np.flatnonzero(np.diff(times) < 0) + 1).tolist(), len(times)]
    return [slice(low, high) for low, high in pairwise(marks)]


def _regular(times: np.ndarray) -> np.ndarray:
    """The even grid of which the times are a rounded copy, if they are."""
    grid = np.linspace(times[0], times[-1], len(times))
    return grid if (np.abs(grid - times) <= 1e-5 * grid).all() else times


def _refuse_repeats(runs: Sequence[Course]) -> None:
    """Short runs can agree by chance, so they count as repeats only if a whole series of them does."""
    seen: dict[bytes, int] = {}
    digest, changes, first = hashlib.sha256(), 0, 0
    for index, run in enumerate(runs):
        if index and run.source != runs[index - 1].source:
            digest, changes, first = hashlib.sha256(), 0, index
        head = np.concatenate([run.states[:, :200], run.ghosts[:, :200]])
        digest.update(head.tobytes())
        changes += int(np.count_nonzero(np.diff(head)))
        if changes >= 60:
            if (earlier := seen.setdefault(digest.digest(), first)) != first:
                raise GhostsensError(
                    f"The same run is given twice, in {runs[earlier].source} and in {run.source}, which "
                    "would make the error bars too small. Give each file once, and switch off the fixed "
                    "random seed."
                )
            digest, changes, first = hashlib.sha256(), 0, index + 1
