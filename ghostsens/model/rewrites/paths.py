"""Observables of a whole path, as variables that the network keeps. See "Paths" in docs/method.md.

Each is then a function of the state like any other, and every estimator serves it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from operator import mul

import numpy as np

from ghostsens.core.notes import Note, Topic
from ghostsens.core.wording import listed
from ghostsens.model import algebra as al
from ghostsens.model.algebra import ONE, TIME, ZERO, Expr
from ghostsens.model.network import Event, Network, Role, Stamp, assigned_by
from ghostsens.model.rewrites.lead_in import after_the_lead

# The number of arguments that each takes.
PATHS = {"average": 1, "reached": 1, "wait": 1, "cycles": 2, "peak": 1, "trough": 1, "peak_time": 1}

_FIRST = al.number(1e300)  # a priority; a record must see a state before the model's own events change it
_HAS_BEGUN = "the lead is over"  # no id has a space
_CLEARLY = 1e-6  # a later turning point is higher if by this share; less may be the error of the solver
_HALF = al.number(0.5)  # a variable is compared with what lies between its whole values
# Two conditions are tried in states whose counts are spread evenly on a log scale.
_TRIED_STATES = 4000
_LARGEST_TRIED_COUNT = 1e7
_LEAST_OVERLAP = 1e-3  # of those


def with_a_path(network: Network, kind: str, arguments: Sequence[Expr], steady: bool) -> tuple[Network, Expr]:
    """The network that keeps a path observable, and the observable's value.

    The time in the arguments and in the value is the user's, which starts after any lead.
    """
    if steady and kind == "average":
        return network, arguments[0]
    key = (kind, *arguments)
    if key not in network.paths:
        recorder = _Recorder(network, name=_path_name(kind, len(network.paths)), steady=steady)
        record: Callable[..., Expr] = getattr(recorder, kind)
        value = record(*arguments)
        network = replace(recorder.network, paths={**network.paths, key: value})
    return network, network.paths[key]


def _path_name(kind: str, index: int) -> str:
    return f"{kind}({index + 1})"


def latches_of_waits(network: Network, expr: Expr) -> list[Expr]:
    """For each wait() in a formula, the variable that is 1 once the wait is over."""
    return [
        al.state_symbol(f"latch of {_path_name(kind, index)}")
        for index, ((kind, *_), value) in enumerate(network.paths.items())
        if kind == "wait" and value in al.symbols_in(expr)
    ]


def recording_events(network: Network) -> list[Event]:
    return [event for event in network.events if event.role is Role.RECORDING]


def recorded_positions(network: Network) -> set[int]:
    """The variables that are there for path observables."""
    return assigned_by(recording_events(network)) | set(network.integrals)


def until_decided(network: Network, functions: Sequence[Expr]) -> Network:
    """If the functions only look at reached() and wait(), a network that stops once all are over."""
    if not network.paths or any(kind not in ("reached", "wait") for kind, *_ in network.paths):
        return network
    if not network.positions_in(*functions) <= recorded_positions(network):
        return network
    latches = [value for (kind, *_), value in network.paths.items() if kind == "reached"]
    latches += [latch for function in functions for latch in latches_of_waits(network, function)]
    is_open = ONE - reduce(mul, dict.fromkeys(latches))
    channels = [replace(channel.times(is_open), unguarded=None) for channel in network.channels]
    return replace(network, channels=tuple(channels))


def notes_on_paths(network: Network) -> list[Note]:
    """Warns of each `cycles` whose two conditions are on the same counts, and can hold at once."""
    names = []
    for kind, *conditions in network.paths:
        positions = [network.positions_in(each) for each in conditions]
        if kind == "cycles" and positions[0] == positions[1]:
            random = np.random.default_rng(0)
            counts = np.round(_LARGEST_TRIED_COUNT ** random.random((len(network.state), _TRIED_STATES)))
            both_hold = network.compile([al.Both(*map(al.truth, conditions))])(counts, 0.0)[0]
            if both_hold.mean() > _LEAST_OVERLAP:
                names += network.ids_at(positions[0])
    if not names:
        return []
    text = (
        f"both conditions on {listed(names)} in cycles() can hold at once, so every flicker across one level "
        "counts as a cycle. Give a high level and then a low one, as in cycles(X > 90, X < 10)."
    )
    return [Note(Topic.METHOD, text, warning=True)]


def _velocity(network: Network, value: Expr) -> Expr:
    """The derivative by time along the rate equations."""
    velocities = {TIME: ONE} | {network.symbols[position]: rate for position, rate in network.rate_rules}
    for channel in network.channels:
        for position, step in channel.change:
            symbol = network.symbols[position]
            velocities[symbol] = velocities.get(symbol, ZERO) + al.number(step) * channel.law
    return al.derivative(value, velocities)


class _Recorder:
    """Adds the variables of one path observable to `network`. There is a method for each of PATHS."""

    def __init__(self, network: Network, name: str, steady: bool) -> None:
        self.network = network
        self._name = name
        self._steady = steady

    def average(self, value: Expr) -> Expr:
        integral = self._integral(self._once_begun(value))
        return al.Choose(al.Above(TIME, ZERO), integral / TIME, value)

    def reached(self, condition: Expr) -> Expr:
        holds = self._condition(condition)
        position, latch = self._variable("latch")
        has_held = al.Above(latch, _HALF)
        self._record(al.Both(al.Negation(has_held), holds), {position: al.Choose(holds, ONE, latch)})
        return latch

    def wait(self, condition: Expr) -> Expr:
        has_held = al.Above(self.reached(condition), _HALF)
        # The condition is there too, since the lane kernel sets a latch only after it has taken the rates.
        is_over = al.Either(has_held, al.truth(condition))
        return self._integral(self._once_begun(al.Choose(is_over, ZERO, ONE)))

    def cycles(self, first: Expr, second: Expr) -> Expr:
        a = self._condition(first)
        b = self._condition(second)
        stage_position, stage = self._variable("stage")
        count_position, count = self._variable("count")
        is_armed = al.Above(stage, _HALF)  # at stage 1 or 2, b has been true since the last count
        is_ready = al.Above(stage, ONE + _HALF)  # at stage 2, a is also false, and so can turn true

        counts = al.Both(is_ready, a)
        gets_armed = al.Both(al.Negation(is_armed), b)
        gets_ready = al.Both(al.Both(is_armed, al.Negation(is_ready)), al.Negation(a))
        stays_armed = al.Either(b, al.Both(is_armed, al.Negation(counts)))
        self._record(
            al.Either(counts, al.Either(gets_armed, gets_ready)),
            {
                stage_position: al.Choose(stays_armed, al.Choose(a, ONE, al.number(2)), ZERO),
                count_position: count + al.Choose(counts, ONE, ZERO),
            },
        )
        if self._steady:
            self.network = replace(self.network, tallies=(*self.network.tallies, count_position))
        return count

    def peak(self, value: Expr) -> Expr:
        if self.network.is_deterministic:
            return al.Larger(self._turning_points(value)[0], value)
        return self._highest(value)[0]

    def trough(self, value: Expr) -> Expr:
        return -self.peak(-value)

    def peak_time(self, value: Expr) -> Expr:
        if self.network.is_deterministic:
            highest, when = self._turning_points(value)
            return al.Choose(al.Above(value, highest), TIME, when)
        return self._highest(value, is_timed=True)[1]

    def _highest(self, value: Expr, is_timed: bool = False) -> tuple[Expr, Expr]:
        """The variables for the highest value so far and, if it is timed, for when that was first reached."""
        value = after_the_lead(self.network, value)
        set_position, is_set = self._variable("start")
        position, highest = self._variable("height")
        is_higher = al.Either(al.Above(_HALF, is_set), al.Above(value, highest))
        is_higher = al.Both(self._has_begun(), is_higher) if self.network.lead else is_higher
        assignments = {
            set_position: al.Choose(is_higher, ONE, is_set),
            position: al.Choose(is_higher, value, highest),
        }
        when = ZERO
        if is_timed:
            time_position, when = self._variable("time")
            assignments[time_position] = al.Choose(is_higher, TIME - al.number(self.network.lead), when)
            stamp = Stamp(position=time_position, record=(set_position, position))
            self.network = replace(self.network, stamps=(*self.network.stamps, stamp))
        self._record(is_higher, assignments, creeps=True)
        return highest, when

    def _turning_points(self, value: Expr) -> tuple[Expr, Expr]:
        """The same by the rate equations, in which a value is highest where it turns, or at an event.

        The variables leave out a rise that is still going on.
        """
        value = after_the_lead(self.network, value)
        set_position, is_set = self._variable("start")
        position, highest = self._variable("height")
        time_position, when = self._variable("time")
        is_first = al.Above(_HALF, is_set)
        is_higher = al.Either(
            is_first, al.Above(value, highest + al.number(_CLEARLY) * al.Magnitude(highest))
        )
        is_higher = al.Both(self._has_begun(), is_higher) if self.network.lead else is_higher
        assignments = {
            set_position: al.Choose(is_higher, ONE, is_set),
            position: al.Choose(is_higher, value, highest),
            time_position: al.Choose(is_higher, TIME - al.number(self.network.lead), when),
        }
        events = [
            event.also_assigning(assignments) if event.role is Role.ORDINARY else event
            for event in self.network.events
        ]
        self.network = replace(self.network, events=tuple(events))
        has_turned = al.AtLeast(ZERO, _velocity(self.network, value))
        self._record(al.Both(is_higher, al.Either(is_first, has_turned)), assignments)
        return highest, when

    def _variable(self, what: str) -> tuple[int, Expr]:
        """A new one that starts at 0: its position and its symbol."""
        name = f"{what} of {self._name}"
        self.network = self.network.with_variables({name: ZERO})
        return len(self.network.state) - 1, al.state_symbol(name)

    def _record(self, trigger: Expr, assignments: dict[int, Expr], creeps: bool = False) -> None:
        event = Event(
            id=self._name,
            trigger=trigger,
            assignments=tuple(assignments.items()),
            starts_true=False,
            priority=_FIRST,
            role=Role.RECORDING,
            creeps=creeps,
        )
        self.network = replace(self.network, events=(*self.network.events, event))

    def _integral(self, rate: Expr) -> Expr:
        position, integral = self._variable("integral")
        network = self.network
        flows = TIME in al.symbols_in(rate) or network.flowing & network.positions_in(rate)
        is_summed = bool(network.channels) and not flows
        self.network = replace(
            network,
            rate_rules=(*network.rate_rules, (position, rate)),
            integrals=network.integrals + (position,) * is_summed,
        )
        return integral

    def _condition(self, expr: Expr) -> Expr:
        holds = al.truth(after_the_lead(self.network, expr))
        return al.Both(self._has_begun(), holds) if self.network.lead else holds

    def _once_begun(self, rate: Expr) -> Expr:
        if not self.network.lead:
            return rate
        return al.Choose(self._has_begun(), after_the_lead(self.network, rate), ZERO)

    def _has_begun(self) -> Expr:
        """A condition on a variable, not on the time, so that an integral stays a plain sum."""
        network = self.network
        if _HAS_BEGUN not in network.variables:
            begin = Event(
                id=_HAS_BEGUN,
                trigger=al.AtLeast(TIME, al.number(network.lead)),
                assignments=((len(network.state), ONE),),
                priority=-_FIRST,  # so that a path starts after the events of the user's time 0
            )
            network = network.with_variables({_HAS_BEGUN: ZERO})
            self.network = replace(network, events=(*network.events, begin))
        return al.Above(al.state_symbol(_HAS_BEGUN), _HALF)
