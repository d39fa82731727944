"""Models that are too large to simulate particle by particle. api/advice.py has the ways out."""

import numpy as np

from ghostsens.core.errors import GhostsensError
from ghostsens.core.wording import roughly
from ghostsens.model.network import Network

MOST_EVENTS_IN_A_RUN = 1e11  # hours, even for the native engine
LARGEST_COUNT = 1e15  # doubles count exactly up to 9e15
LARGE_COUNT = 1e9  # with so many particles, even a short trial run may never end
_ORDINARY_EVENTS = 1e8  # where --events falls short of fewer, it is to blame, and not the model


class WrongSize(GhostsensError):
    """The model has too many particles, or too few. Whoever knows the user's call adds advice to this."""


def refuse_obstacles(network: Network) -> None:
    """Raises GhostsensError if the model cannot be run particle by particle as it stands."""
    for obstacle in network.obstacles:
        raise (WrongSize if obstacle.is_of_size else GhostsensError)(obstacle.text)


def refuse_if_hopeless(
    network: Network, events: float, largest_count: float, capacity: float, what: str, fixed: bool = False
) -> None:
    """Raises GhostsensError if some piece of work cannot be done.

    Args:
        network: The model.
        events: That the work takes.
        largest_count: Of any species during the work.
        capacity: The events that the budget holds.
        what: What the message calls the work.
        fixed: Whether the user set the capacity, with --events.
    """
    if fixed and capacity < events < _ORDINARY_EVENTS and largest_count <= LARGEST_COUNT:
        raise GhostsensError(
            f"--events is too small: {what} takes about {roughly(events, 1)} events, and an estimate needs "
            "many times that. Give more, or leave it out."
        )
    if events > min(capacity, MOST_EVENTS_IN_A_RUN) or largest_count > LARGEST_COUNT:
        propensities = np.nan_to_num(network.propensities.at(network.declared_state))
        busiest = network.channels[int(np.argmax(propensities))].label
        raise WrongSize(
            f"The model is too large to simulate particle by particle: {what} takes about "
            f"{roughly(events, 1)} events, with up to {roughly(largest_count, 1)} particles of a species "
            f"(the busiest reaction is '{busiest}')."
        )
