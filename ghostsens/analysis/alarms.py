"""Conditions that are watched for in the sampled states, because only a run can tell whether they arise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import sympy as sp

from ..model.algebra import ZERO, Above, AtLeast, Both, Expr, Magnitude, equal, number, substitute, varies
from ..model.network import Network
from ..model.parameters import Parameter
from ..model.ranges import range_of, variable_ranges
from ..model.weights import Weight

_ROUNDING = number(1e-12)


class Trouble(Enum):
    ZERO_RATE = auto()  # the rate is zero, and a change of the parameter would make it fire
    NEGATIVE_BASE = auto()  # the parameter is the exponent of something negative
    CUT_OFF = auto()  # the law is negative
    NEW_FIRINGS = auto()  # the rate is zero, and is not at the values to reweight to


@dataclass(frozen=True)
class Alarm:
    trouble: Trouble
    condition: Expr
    channel: int
    parameter: int | None = None


def alarms_for(
    network: Network,
    parameters: Sequence[Parameter],
    scores: Sequence[Weight],
    reweight: Mapping[Expr, float],
) -> list[Alarm]:
    alarms = []
    ranges = variable_ranges(network)
    for index, (parameter, score) in enumerate(zip(parameters, scores, strict=True)):
        for own in [term.channel for term in score if term.jump != 1]:
            law = network.channels[own].propensity
            would_fire = Above(Magnitude(parameter.derivative(law)), ZERO)
            alarms.append(Alarm(Trouble.ZERO_RATE, Both(equal(law, ZERO), would_fire), own, index))
            alarms += [
                Alarm(Trouble.NEGATIVE_BASE, Above(ZERO, power.base), own, index)
                for power in sorted(law.atoms(sp.Pow), key=str)
                if parameter.stands_in(power.exp)
                and varies(power.base)
                and range_of(power.base, network.constants, ranges).sign <= 0
            ]
    moved = {symbol: number(value) for symbol, value in reweight.items()}
    for index, channel in enumerate(network.channels):
        law = channel.propensity
        if channel.cut:
            alarms.append(Alarm(Trouble.CUT_OFF, Above(-_ROUNDING, law), index))
        if not law.free_symbols.isdisjoint(moved):
            starts = Both(AtLeast(ZERO, law), Above(substitute(law, moved), ZERO))
            alarms.append(Alarm(Trouble.NEW_FIRINGS, starts, index))
    return alarms
