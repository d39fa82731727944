"""Lays a network and its weights out as the tables of the graph kernel."""

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import chain
from typing import Any

import numpy as np

from ghostsens.engines.native import graph_arrays as arrays
from ghostsens.engines.native.emitter import Emitter
from ghostsens.model.algebra import ONE, ZERO, Expr, Larger, value_of, varies
from ghostsens.model.network import Network
from ghostsens.model.program import Program
from ghostsens.model.timing.timetable import Timetable, steps_in
from ghostsens.model.weights import Term


@lru_cache(maxsize=4)  # a pilot and its runs mostly differ only in weights that need no formulas
def lay_out(network: Network, general_terms: tuple[Term, ...]) -> tuple[arrays.KernelTables, str]:
    """The tables to simulate the network and sum these terms beside its counts, and the IR of their formulas.

    They may be pickled, and an address holds in one process only, so `function` is left at 0.
    """
    return _TableBuilder(network, general_terms).layout()


def formulas_ir(program: Program, columns: Sequence[int] = ()) -> str:
    """The IR of `entry(formula, state, time, constants, slopes)`, which gives one output of the program.

    For ALL_SLOPES it stores those that `columns` lists. They mostly share a costly part, such as a sine.
    """
    emitter = Emitter()

    def leaf(index: int) -> str | None:
        name, args = program.steps[index]
        if name == "time":
            return "%time"
        if name in ("state", "constant"):
            return emitter.load(f"%{name}", args[0])
        return None

    cases = " ".join(f"i64 {formula}, label %formula{formula}" for formula in range(len(program)))
    emitter.do(f"switch i64 %formula, label %all_slopes [{cases}]")
    emitter.label("all_slopes")
    outputs = [program.outputs[formula] for formula in columns]
    for column, value in enumerate(emitter.evaluate(program.steps, outputs, leaf)):
        emitter.store(value, "%slopes", column)
    emitter.do("ret double 0.0")
    for formula, output in enumerate(program.outputs):
        emitter.label(f"formula{formula}")
        (value,) = emitter.evaluate(program.steps, [output], leaf)
        emitter.do(f"ret double {value}")
    head = "define double @entry(i64 %formula, ptr %state, double %time, ptr %constant, ptr %slopes) {"
    return "\n".join([*emitter.declarations, head, *emitter.lines, "}"])


class _TableBuilder:
    """Makes one layout, and numbers the formulas as it meets them."""

    def __init__(self, network: Network, general_terms: tuple[Term, ...]) -> None:
        self._network = network
        self._timetable = Timetable(network)
        self._general_terms = general_terms
        self._formulas: list[Expr] = []

    def layout(self) -> tuple[arrays.KernelTables, str]:
        rates = [Larger(channel.propensity, ZERO) for channel in self._network.channels]
        rates += [term.rate for term in self._general_terms]
        # Each of these is some fields of the tables, by name.
        of_slots = self._slot_tables(rates)
        of_channels = self._channel_tables(rates, of_slots["formula"])
        of_events = self._event_tables()
        # The slope of a law has a step in time where the law itself has only a kink.
        in_terms = [time for term in self._general_terms for time in steps_in(term.rate, self._network)[0]]
        step_times = self._numbered(dict.fromkeys([*self._timetable.step_times, *in_terms]))
        rules = self._network.rate_rules
        columns = [*self._numbered(rate for _, rate in rules), *of_slots["flowing"][:, arrays.FORMULA]]

        program = self._network.compile(self._formulas)
        tables = arrays.KernelTables(
            function=0,
            constants=program.constants,
            channels=len(self._network.channels),
            species=len(self._network.species),
            step_times=step_times,
            rule_position=np.array([position for position, _ in rules], dtype=np.int64),
            flowing_triggers=np.array(self._timetable.flowing_triggers, dtype=np.int64),
            **of_slots,
            **of_channels,
            **of_events,
        )
        return tables, formulas_ir(program, columns)

    def _formula(self, expr: Expr) -> int:
        """Adds an expression to the model's function, and returns its number there."""
        self._formulas.append(expr)
        return len(self._formulas) - 1

    def _numbered(self, exprs: Iterable[Expr]) -> np.ndarray:
        return np.array([self._formula(expr) for expr in exprs], dtype=np.int64)

    def _slot_tables(self, rates: list[Expr]) -> dict[str, Any]:
        """How the rate of each slot is computed."""
        channels = self._network.channels
        flowing = {}  # the formula of each flowing slot
        for slot, rate in enumerate(rates):
            _, stepwise = steps_in(rate, self._network)
            if not stepwise:
                flowing[slot] = self._formula(rate)

        formula = np.zeros(len(rates), dtype=np.int64)
        coefficient = np.zeros(len(rates))
        factors = np.zeros((len(rates), arrays.MASS_ACTION_FACTORS), dtype=np.uint32)
        for slot, rate in enumerate(rates):
            law = self._mass_action(channels[slot].propensity) if slot < len(channels) else None
            if slot in flowing:
                formula[slot] = arrays.FLOWING
            elif law is None:
                formula[slot] = self._formula(rate)
            else:
                formula[slot] = arrays.MASS_ACTION
                coefficient[slot], factors[slot] = law
        return {
            "formula": formula,
            "coefficient": coefficient,
            "factors": factors,
            "flowing": np.array(list(flowing.items()), dtype=np.int64).reshape(-1, 2),
            "flowing_channels": sum(slot < len(channels) for slot in flowing),
        }

    def _mass_action(self, law: Expr) -> tuple[float, list[int]] | None:
        """Its coefficient and factors, if it is a short product that needs no cut-off at zero."""
        network = self._network
        coefficient = 1.0
        factors: list[int] = []
        for factor in law.args if law.is_Mul else [law]:
            if not varies(factor):
                coefficient *= value_of(factor, network.constants)
            elif factor in self._never_negative:
                factors.extend(network.positions_in(factor))
            else:
                return None
        if len(factors) > arrays.MASS_ACTION_FACTORS or not coefficient >= 0:
            return None
        position_of_one = len(network.state)
        padding = [position_of_one] * (arrays.MASS_ACTION_FACTORS - len(factors))
        return coefficient, factors + padding

    @cached_property
    def _never_negative(self) -> set[Expr]:
        """Counts, and variables that only get constant values of 0 or more, as a switch that events set."""
        network = self._network
        assignments = [assignment for event in network.events for assignment in event.assignments]
        doubtful = set(network.flowing)
        for position, value in [*assignments, *enumerate(network.start)]:
            if varies(value) or not value_of(value, network.constants) >= 0:
                doubtful.add(position)
        doubtful -= set(range(len(network.species)))
        return {symbol for position, symbol in enumerate(network.symbols) if position not in doubtful}

    def _channel_tables(self, rates: list[Expr], formula: np.ndarray) -> dict[str, Any]:
        """What a firing of each channel changes. Unsigned indices spare numba its test for negative ones."""
        network = self._network
        changes = [channel.change for channel in network.channels]
        changed = [{position for position, _ in change} for change in changes]
        dependents = self._dependents(changed, rates, formula)

        jumps: list[list[tuple[int, int]]] = [[] for _ in network.channels]
        for slot, term in enumerate(self._general_terms, start=len(network.channels)):
            jumps[term.channel].append((slot, self._formula(term.jump)))

        in_triggers = set[int]().union(*(network.positions_in(event.trigger) for event in network.events))
        return {
            "change_start": _starts(changes, np.uint32),
            "change_position": np.array([position for position, _ in _joined(changes)], dtype=np.uint32),
            "change_amount": np.array([amount for _, amount in _joined(changes)], dtype=float),
            "dependent_start": _starts(dependents, np.uint32),
            "dependent": np.array(_joined(dependents), dtype=np.uint32),
            "jump_start": _starts(jumps, np.uint32),
            "jump": np.array(_joined(jumps), dtype=np.int64).reshape(-1, 2),
            "watched": np.array([bool(positions & in_triggers) for positions in changed], dtype=bool),
        }

    def _dependents(self, changed: list[set[int]], rates: list[Expr], formula: np.ndarray) -> list[list[int]]:
        """For each channel, the slots whose rates read a position that it changes.

        Flowing slots are left out, because their rates are never kept.
        """
        readers: list[set[int]] = [set() for _ in self._network.state]
        for slot, rate in enumerate(rates):
            if formula[slot] != arrays.FLOWING:
                for position in self._network.positions_in(rate):
                    readers[position].add(slot)
        return [sorted({slot for position in own for slot in readers[position]}) for own in changed]

    def _event_tables(self) -> dict[str, Any]:
        """When each event happens, and what it assigns."""
        events = self._network.events
        assignments = [event.assignments for event in events]
        triggers = self._numbered(event.trigger for event in events)
        priorities = self._numbered(event.priority for event in events)
        values = self._numbered(value for _, value in _joined(assignments))
        volumes = []
        flags = []  # in the order of the columns
        for index, event in enumerate(events):
            for volume in event.volumes or [ONE] * len(event.assignments):
                volumes.append(self._formula(volume) if varies(volume) else arrays.FIXED_VOLUME)
            is_contested = index in self._timetable.contested
            flags.append([event.persistent, event.uses_trigger_values, is_contested, event.creeps])
        return {
            "triggers": triggers,
            "priorities": priorities,
            "event_flags": np.array(flags, dtype=bool).reshape(-1, 4),
            "assignment_start": _starts(assignments, np.int64),
            "assignment_position": np.array([position for position, _ in _joined(assignments)], np.int64),
            "assignment_formula": values,
            "assignment_volume": np.array(volumes, dtype=np.int64),
        }


def _joined(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return list(chain.from_iterable(lists))


def _starts(lists: Sequence[Sequence[Any]], dtype: type) -> np.ndarray:
    """Where each list starts once they are joined, and then where the last one ends."""
    return np.cumsum([0, *map(len, lists)]).astype(dtype)
