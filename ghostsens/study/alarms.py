"""Conditions that are watched for in the sampled states, because only a run can tell whether they arise."""

from collections.abc import Iterator, Mapping, Sequence
from enum import Enum, auto
from itertools import compress
from typing import NamedTuple

import numpy as np
import sympy as sp

from ghostsens.core.doubts import Doubt, out_of_reach
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import each_of
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ZERO, Expr
from ghostsens.model.network import Network
from ghostsens.model.parameters import zero_rate
from ghostsens.model.ranges import range_of, variable_ranges
from ghostsens.model.weights import Weight
from ghostsens.study.study import Study

_NOT_YET_NEGATIVE = al.number(1e-12)  # a law that is less negative than this is 0


class Trouble(Enum):
    ZERO_RATE = auto()  # the rate is zero, and a change of the parameter would make it fire
    NEGATIVE_BASE = auto()  # the parameter is the exponent of something negative
    CUT_OFF = auto()  # the law is negative
    NEW_FIRINGS = auto()  # the rate is zero, and is not at the values to reweight to


class _Alarm(NamedTuple):
    trouble: Trouble
    condition: Expr
    channel: int
    parameter: int | None = None


class Alarms:
    """Conditions on the state. A method counts the states that raise each, and asks what follows."""

    def __init__(self, study: Study, scores: Sequence[Weight], new_values: Mapping[Expr, float]) -> None:
        """`scores` has the weight of each parameter, and `new_values` are those to reweight to."""
        self._study = study
        self._alarms = [*_on_parameters(study, scores), *_on_laws(study.network, new_values)]
        self._conditions = study.network.compile([alarm.condition for alarm in self._alarms])

    def __len__(self) -> int:
        return len(self._alarms)

    def count(self, states: np.ndarray, times: np.ndarray | float) -> np.ndarray:
        """[alarm]: how many of the states, [variable, row], raise it."""
        return self._conditions(states, times).sum(axis=1)

    def doubts(self, counts: np.ndarray) -> list[Doubt]:
        """The rows that the raised alarms leave without a number. Refuses a reweighting that they spoil."""
        study = self._study
        doubts = []
        for alarm in compress(self._alarms, counts):
            label = study.network.channels[alarm.channel].label
            downstream = study.links.feeds[alarm.channel]
            if alarm.trouble is Trouble.NEW_FIRINGS and downstream.any():
                raise GhostsensError(
                    f"Cannot reweight to these values: there '{label}' fires in states where it never does "
                    "now, so no path at hand shows its effect. Run the model again with --set instead."
                )
            if alarm.parameter is None:
                continue
            rows = np.zeros(study.cell_shape, dtype=bool)
            rows[downstream, alarm.parameter] = True
            if alarm.trouble is Trouble.ZERO_RATE:
                reason = f"reweighting cannot see its effect, because {zero_rate(label)}"
            else:
                reason = f"it is the exponent of a negative number in the rate of '{label}'"
            doubts.append(out_of_reach(rows, reason))
        return doubts

    def notes(self, counts: np.ndarray) -> list[Note]:
        channels = self._study.network.channels
        raised = compress(self._alarms, counts)
        cut = [channels[alarm.channel].reaction for alarm in raised if alarm.trouble is Trouble.CUT_OFF]
        if not cut:
            return []
        text = (
            f"the rate law of {each_of(cut)} turned negative and was cut off at zero, so the "
            f"deterministic limit is not that of the law as written. --two-way {cut[0]} lets it run backward."
        )
        return [Note(Topic.LAWS, text, warning=True)]


def _on_parameters(study: Study, scores: Sequence[Weight]) -> Iterator[_Alarm]:
    network = study.network
    ranges = variable_ranges(network)
    for index, (parameter, score) in enumerate(zip(study.parameters, scores, strict=True)):
        for term in score:
            if term.jump == 1:  # a plain factor has neither trouble
                continue
            law = network.channels[term.channel].propensity
            would_fire = al.Above(al.Magnitude(parameter.derivative(law)), ZERO)
            yield _Alarm(Trouble.ZERO_RATE, al.Both(al.equal(law, ZERO), would_fire), term.channel, index)
            powers = [each for each in al.nodes_in(law, sp.Pow) if parameter.stands_in(each.exp)]
            for power in sorted(powers, key=str):
                if al.varies(power.base) and range_of(power.base, network.constants, ranges).sign <= 0:
                    yield _Alarm(Trouble.NEGATIVE_BASE, al.Above(ZERO, power.base), term.channel, index)


def _on_laws(network: Network, new_values: Mapping[Expr, float]) -> Iterator[_Alarm]:
    as_numbers = {symbol: al.number(value) for symbol, value in new_values.items()}
    for index, channel in enumerate(network.channels):
        law = channel.propensity
        if channel.cut:
            yield _Alarm(Trouble.CUT_OFF, al.Above(-_NOT_YET_NEGATIVE, law), channel=index)
        if not al.symbols_in(law).isdisjoint(as_numbers):
            starts_firing = al.Both(al.AtLeast(ZERO, law), al.Above(al.substitute(law, as_numbers), ZERO))
            yield _Alarm(Trouble.NEW_FIRINGS, starts_firing, channel=index)
