"""From a model as it was read to the network that engines run."""

import math
from dataclasses import replace

import numpy as np

from ghostsens.core.notes import Note, Topic
from ghostsens.core.settings import Question
from ghostsens.engines.table import Approach, EngineChoice
from ghostsens.model.cycles import with_a_clock
from ghostsens.model.delays import PLACES, without_delays
from ghostsens.model.draws import with_redraws
from ghostsens.model.guards import with_guards
from ghostsens.model.network import Network
from ghostsens.model.validity import drains

# The rate equations are negative below this share of a count's peak, or this many particles; less is the
# error of a rough solution.
_NEGATIVE_SHARE = 1e-3
_NEGATIVE_COUNT = 0.01
_ON_WHOLE_PARTICLES = (Topic.ROUNDING, Topic.ROUNDING_EVENT)


def ready(network: Network, question: Question, choice: EngineChoice, places: int) -> Network:
    """The network that the engine is to run, with the notes that hold for that."""
    network = with_plain_events(network, places)
    if choice.chosen.approach is not Approach.LINEAR_NOISE:
        return for_particles(network, math.inf if question.steady else network.lead + question.times[-1])
    notes = [note for note in network.notes if note.topic not in _ON_WHOLE_PARTICLES]
    notes += [
        Note(Topic.UNITS, each.if_ignored, warning=True) for each in network.obstacles if each.if_ignored
    ]
    channels = tuple(replace(channel, propensity=channel.law) for channel in network.channels)
    return replace(network, channels=channels, notes=tuple(notes))


def with_plain_events(network: Network, places: int = PLACES[0]) -> Network:
    """With events that have no delay and no chance of their own. `places` is as in `without_delays`."""
    return with_redraws(without_delays(network, places))


def for_particles(network: Network, horizon: float) -> Network:
    """A network `with_plain_events`, ready to be run particle by particle. The horizon may be infinite."""
    network = with_guards(network, _staying_positive(network, horizon))
    return with_a_clock(network) if math.isinf(horizon) else network


def _staying_positive(network: Network, horizon: float) -> list[int]:
    if not drains(network):
        return []
    from ghostsens.theory.mean_field import forecast  # its solvers take a second to import

    path = forecast(network, horizon).path
    lowest = -_NEGATIVE_SHARE * path.max(axis=0) - _NEGATIVE_COUNT
    return np.flatnonzero(path.min(axis=0) >= lowest).tolist()
