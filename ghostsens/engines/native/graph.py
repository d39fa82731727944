"""The native simulator for large networks, events and rates that vary with time."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ghostsens.core.errors import GhostsensError, listed
from ghostsens.core.samples import Samples
from ghostsens.engines.native import graph_kernel as kernel
from ghostsens.engines.native.base import NativeSimulator
from ghostsens.engines.native.cached_kernel import cached_kernel
from ghostsens.engines.native.compiler import entry_point
from ghostsens.engines.native.emitter import Emitter
from ghostsens.model.algebra import ONE, ZERO, Expr, Larger, value_of, varies
from ghostsens.model.event_runner import MOST_EVENTS_AT_ONCE, bad_assignment, endless_events
from ghostsens.model.program import Program
from ghostsens.model.timetable import steps_in

_FIRINGS_BETWEEN_CHECKS = 500_000


def formulas_ir(program: Program) -> str:
    """entry(formula, state, time, constants) gives one output of the program."""
    emitter = Emitter()

    def leaf(index: int) -> str | None:
        name, args = program.steps[index]
        return (
            "%time"
            if name == "time"
            else emitter.load(f"%{name}", args[0])
            if name in ("state", "constant")
            else None
        )

    cases = " ".join(f"i64 {i}, label %formula{i}" for i in range(len(program)))
    emitter.do(f"switch i64 %formula, label %none [{cases}]\nnone:\nret double 0.0")
    for index, output in enumerate(program.outputs):
        emitter.do(f"formula{index}:")
        emitter.do(f"ret double {emitter.evaluate(program.steps, [output], leaf)[0]}")
    head = "define double @entry(i64 %formula, ptr %state, double %time, ptr %constant) {"
    return "\n".join([*emitter.declarations, head, *emitter.lines, "}"])


def _starts(lists: Sequence[Sequence[Any]]) -> np.ndarray:
    return np.cumsum([0, *map(len, lists)]).astype(np.uint32)


def _flat(lists: Iterable[Iterable[Any]], kind: type, width: int = 0) -> np.ndarray:
    array: np.ndarray = np.array([item for items in lists for item in items], dtype=kind)
    return array.reshape(-1, width) if width else array


class GraphSimulator(NativeSimulator):
    @property
    def event_cost(self) -> float:
        return 1e-9 * (50 + 0.2 * len(self.network.channels) + 500 * len(self.timetable.continuous))

    def _mass_action(self, law: Expr) -> tuple[float, list[int]] | None:
        """The coefficient and three positions in the state, of which the one past its end holds 1."""
        network = self.network
        coefficient, factors = 1.0, []
        for factor in law.args if law.is_Mul else [law]:
            if not varies(factor):
                coefficient *= value_of(factor, network.constants)
            elif factor in network.symbols[: len(network.species)] or factor in self._never_negative:
                factors.append(network.symbols.index(factor))
            else:
                return None
        return (
            (coefficient, (factors + [len(network.state)] * 3)[:3])
            if len(factors) <= 3 and coefficient >= 0
            else None
        )

    @cached_property
    def _never_negative(self) -> set[Expr]:
        """Variables such as a switch that events set to 0 or 1."""
        network = self.network
        values = [(p, value) for event in network.events for p, value in event.assignments] + list(
            enumerate(network.start)
        )
        doubtful = {p for p, value in values if varies(value) or not value_of(value, network.constants) >= 0}
        return {symbol for position, symbol in enumerate(network.symbols) if position not in doubtful}

    @cached_property
    def _layout(self) -> tuple[dict[str, Any], str]:
        """The kernel's tables, and the IR of the formulas that they refer to."""
        network, weights = self.network, self.weights
        formulas: list[Expr] = []

        def formula(expr: Expr) -> int:
            formulas.append(expr)
            return len(formulas) - 1

        channels, general = len(network.channels), self._general_formulas
        rates = [Larger(channel.propensity, ZERO) for channel in network.channels] + general[::2]
        simple = [self._mass_action(channel.propensity) for channel in network.channels] + [None] * len(
            general[::2]
        )
        flowing = [(slot, formula(rate)) for slot, rate in enumerate(rates) if not steps_in(rate, network)[1]]
        codes = dict.fromkeys((slot for slot, _ in flowing), kernel.FLOWING)
        codes |= {
            slot: kernel.MASS_ACTION if simple[slot] else formula(rate)
            for slot, rate in enumerate(rates)
            if slot not in codes
        }
        readers: list[set[int]] = [set() for _ in network.state]
        for slot, rate in enumerate(rates):
            for position in network.positions_in(rate) if codes[slot] != kernel.FLOWING else ():
                readers[position].add(slot)
        dependents = [sorted(set[int]().union(*(readers[p] for p, _ in c.change))) for c in network.channels]
        jumps: list[list[tuple[int, int]]] = [[] for _ in network.channels]
        for slot, (channel, jump) in enumerate(
            zip(weights.channels[~weights.counted], general[1::2], strict=True), start=channels
        ):
            jumps[channel].append((slot, formula(jump)))
        in_triggers = set[int]().union(*(network.positions_in(event.trigger) for event in network.events))
        changes, assignments = (
            [c.change for c in network.channels],
            [event.assignments for event in network.events],
        )
        flags = [
            (event.persistent, event.uses_trigger_values, index in self.timetable.contested)
            for index, event in enumerate(network.events)
        ]
        volumes = [event.volumes or [ONE] * len(event.assignments) for event in network.events]
        tables = {
            "channels": channels,
            "counts": len(network.species),
            "coefficient": np.array([entry[0] if entry else 0.0 for entry in simple]),
            "factors": _flat((entry[1] if entry else [0, 0, 0] for entry in simple), np.uint32, 3),
            "formula": np.array([codes[slot] for slot in range(len(rates))], dtype=np.int64),
            "flowing": _flat(flowing, np.int64, 2),
            "change_start": _starts(changes),
            "change_position": _flat(([p for p, _ in change] for change in changes), np.uint32),
            "change_step": _flat(([step for _, step in change] for change in changes), float),
            "dependent_start": _starts(dependents),
            "dependent": _flat(dependents, np.uint32),
            "jump_start": _starts(jumps),
            "jump_slot": _flat(jumps, np.int64, 2),
            "watched": np.array([any(p in in_triggers for p, _ in change) for change in changes]),
            "triggers": np.array([formula(event.trigger) for event in network.events], dtype=np.int64),
            "priorities": np.array([formula(event.priority) for event in network.events], dtype=np.int64),
            "event_flags": _flat(flags, bool, 3),
            "assignment_start": _starts(assignments).astype(np.int64),
            "assignment_position": _flat(([p for p, _ in each] for each in assignments), np.int64),
            "assignment_formula": _flat(
                ([formula(value) for _, value in each] for each in assignments), np.int64
            ),
            "assignment_volume": _flat(
                ([formula(volume) if varies(volume) else -1 for volume in each] for each in volumes), np.int64
            ),
            "steps": np.array([formula(step) for step in self.timetable.step_times], dtype=np.int64),
        }
        program = network.compile(formulas)
        return tables | {"constants": program.constants}, formulas_ir(program)

    def sample(self, starts: np.ndarray, start: float, times: np.ndarray) -> Samples:
        return self._run(starts, start, times, np.zeros(0), False)

    def sample_steps(
        self, starts: np.ndarray, start: float, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        return self._run(starts, start, np.full((len(starts), len(strides)), start), strides, preaverage)

    def _run(
        self, starts: np.ndarray, start: float, times: np.ndarray, strides: np.ndarray, preaverage: bool
    ) -> Samples:
        network, weights = self.network, self.weights
        layout, ir = self._layout
        tables = kernel.Tables(function=entry_point(ir), **layout)
        if len(strides):  # all steps in time are past
            tables = tables._replace(steps=tables.steps[:0])
        slots, channels = len(tables.formula), len(network.channels)
        work = kernel.Work(
            np.ones(len(network.state) + 1),
            np.zeros(slots),
            np.zeros(slots),
            np.zeros(slots),
            np.zeros(slots),
            np.zeros(channels),
            np.zeros((channels >> kernel.SHIFT) + 1),
            np.zeros(len(network.events)),
            self._random_state(),
            np.zeros(4),
            np.zeros(5, dtype=np.int64),
        )
        queue = np.empty(
            (MOST_EVENTS_AT_ONCE, 1 + max((len(event.assignments) for event in network.events), default=0))
        )
        states, terms = (
            np.empty((*times.shape, len(network.state))),
            np.empty((*times.shape, slots * bool(weights.terms))),
        )
        fuel = _FIRINGS_BETWEEN_CHECKS // (1 + 10 * len(tables.flowing))
        given = (
            np.array(starts, float, order="C"),
            float(start),
            np.array(times, float, order="C"),
            strides.astype(np.int64),
        )
        while (
            status := cached_kernel(kernel.simulate)(
                tables, work, queue, *given, preaverage, fuel, states, terms
            )
        ) == kernel.PAUSED:
            self._quota.check(self._events + work.firings.sum())
        if status == kernel.BAD_STATE:
            self.check(work.state[:-1], max(work.moment[kernel.CLOCK], work.moment[kernel.NOW]))
            names = listed(network.channels[c].label for c in self.timetable.continuous)
            raise GhostsensError(
                f"The rate of {names} is not a number soon after time {work.moment[kernel.NOW]:g}. Guard the "
                "law against that."
            )
        if status != kernel.FINISHED:
            raise (bad_assignment if status == kernel.BAD_ASSIGNMENT else endless_events)(
                network.events[work.progress[kernel.CULPRIT]].id
            )
        self._events += work.firings.sum()
        self._quota.check(self._events)
        slot_of = np.where(weights.counted, weights.channels, channels + np.cumsum(~weights.counted) - 1)
        return Samples(times, np.moveaxis(states, 2, 0), terms[:, :, slot_of] @ weights.mixing, work.firings)
