"""Path observables from an export that has a row for each firing. See model/rewrites/paths.py."""

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.wording import listed
from ghostsens.model.algebra import TIME, symbols_in
from ghostsens.model.network import Network, Role, assigned_by
from ghostsens.model.rewrites.paths import recording_events

_ROWS_AT_ONCE = 2048  # in which the next firing of an event is sought


def refuse_unless_recorded(network: Network, every_firing: bool) -> None:
    """Raises if the rows cannot show the network's path observables."""
    if not every_firing:
        raise GhostsensError(
            "A path observable needs the state after every firing, which a table on a time grid does not "
            "have. Export every event (automatic step size, all species), or use `steady` or `transient`."
        )
    set_by_the_model = assigned_by(event for event in network.events if event.role is not Role.RECORDING)
    for event in recording_events(network):
        hidden = network.ids_at(set_by_the_model & network.positions_in(event.trigger))
        if hidden or TIME in symbols_in(event.trigger):
            raise GhostsensError(
                f"A condition on {listed(hidden) or 'the time'} can turn true and false again between the "
                "rows of an export. Use `steady` or `transient`."
            )


def fill_in_paths(network: Network, times: np.ndarray, states: np.ndarray) -> None:
    """Sets the variables of the path observables in `states`, [variable, row]."""
    for event in recording_events(network):
        targets = [position for position, _ in event.assignments]
        trigger = network.compile([event.trigger])
        new_values = network.compile([value for _, value in event.assignments])
        values = network.declared_state[targets]
        row = 0
        while row < len(times):
            rows = states[:, row : row + _ROWS_AT_ONCE]  # a view
            rows[targets] = values[:, None]
            due = np.flatnonzero(trigger(rows)[0])
            if len(due):
                values = rows[targets, due[0]] = new_values.at(rows[:, due[0]], times[row + due[0]])
            row += due[0] + 1 if len(due) else _ROWS_AT_ONCE

    integrals = list(network.integrals)
    areas = network.flows(states[:, :-1])[integrals] * np.diff(times)
    states[integrals, 1:] = np.cumsum(areas, axis=1)


def held_on(network: Network, times: np.ndarray, states: np.ndarray, waited: np.ndarray) -> None:
    """Brings states, [variable, row], from their last firings up to the `times`, which are `waited` later."""
    integrals = list(network.integrals)
    states[integrals] += network.flows(states)[integrals] * waited
    for tally in network.tallies:
        states[tally] = np.append(0, np.diff(states[tally]) / np.diff(times))
