"""The LLVM IR of one step of Gillespie's direct method in each lane of a vector, with no branch on a lane.

`lane_kernel` names the arrays, and puts the step in a loop.
"""

import math
from itertools import count

from ghostsens.engines.native.base import RANDOM_WORDS
from ghostsens.engines.native.compiler import has_wide_vectors
from ghostsens.engines.native.emitter import bits_of
from ghostsens.engines.native.lane_math import LaneEmitter
from ghostsens.engines.native.lane_structure import Structure

TABLE_LENGTH = 0  # its place in `control`

_FEW_CHANNELS = 16  # of all copies; their numbers fit in the registers
# From here on, it is faster to fire one lane at a time than to try each channel in all. Vectors of twice the
# width put that off twice as long.
_MANY_CHANNELS = 20


class StepWriter(LaneEmitter):
    """The order of the calls is the order of the instructions."""

    def __init__(self, structure: Structure, width: int, by_steps: bool, preaverage: bool) -> None:
        """`by_steps` says that `stops` holds strides, and `preaverage` that each wait is its mean."""
        self._channels = len(structure.changes) // (1 + structure.coupled)  # of one copy
        self._beginnings = len(structure.changes)  # where those are in the array `numbers`
        super().__init__(width, fits_the_registers=len(structure.changes) <= _FEW_CHANNELS)
        self._structure = structure
        self._fields = structure.fields
        self._by_steps = by_steps
        self._preaverage = preaverage
        self._computed: dict[int, str] = {}  # the steps of the program so far
        self._random_at = [self.element("%random", word, self.whole) for word in range(RANDOM_WORDS)]

    def _get(self, field: int) -> str:
        return self.recall("%work", field)

    def _set(self, field: int, value: str) -> None:
        self.keep(value, "%work", field)

    def _add_where(self, mask: str, field: int, amount: str) -> None:
        step = self.select(mask, amount, self.number(0))
        self._set(field, self.real_op("fadd nsz", self._get(field), step))

    def _control(self, place: int) -> str:
        return self.load("%control", place, "i64")

    def _row_of(self, array: str, row: str, size: int) -> str:
        return self.element(array, self.value(f"mul i64 {row}, {size}"))

    def _step(self) -> str:
        """Makes one firing in each lane, and returns a mask of those that have come to their stop.

        A lane with a negative count or a NaN rate has a total that is NaN, so it fires no more and shows its
        state. One that has no run left has a stop that is NaN, and neither fires nor arrives.
        """
        structure = self._structure
        first_record = len(structure.outputs) - len(structure.recorded)
        # A row at a time ends with a step in which nothing fires, so its records are up to date.
        records = [self._output(index) for index in range(first_record, len(structure.outputs))]
        total = self._add_up()
        # A law such as X (X - 1) is -0 at X = 0, and the wait would then be minus infinity.
        total = self._nan_where_drained(self.intrinsic("fabs", total))

        hazard = self.number(1) if self._preaverage else self.exponential(self._random_at)
        wait = self.real_op("fdiv", hazard, total)
        target = self.real_op("fmul", self.uniform(self._random_at), total)
        stop = self._get(self._fields.stop)
        is_busy = self.compare("ord", stop, stop)
        if self._by_steps:
            fires = is_busy
            self._set(self._fields.stop, self.real_op("fsub", stop, self.number(1)))
            arrived = self.compare("ole", stop, self.number(1))
        else:
            fires, wait = self._wait_until(stop, wait)
            arrived = self.value(f"xor {self.flag} {is_busy}, {fires}")
        target = self.select(fires, target, self.number(math.inf))  # no channel is chosen by infinity

        self._add_to_terms(target, wait)
        if structure.coupled:
            self._add_where(self.compare("olt", target, total), self._fields.firings[0], self.number(1))
        for position, value in zip(structure.recorded, records, strict=True):
            self._set(position, value)
        if self._channels < _MANY_CHANNELS * (2 if has_wide_vectors() else 1):
            self._fire(target)
        else:
            self._fire_lane_by_lane(target)
        return arrived

    def _output(self, index: int) -> str:
        structure = self._structure
        return self.evaluate(structure.steps, [structure.outputs[index]], self._leaf, self._computed)[0]

    def _add_up(self) -> str:
        """Returns the total. The array `numbers` gets all propensities, and then where each channel begins.

        In two coupled copies, a channel takes up max(a, b) of the total. It fires in the first if the target
        is within a of its beginning, and in the second if within b: so in both at the rate min(a, b).
        """
        structure = self._structure
        self.lines.insert(0, f"%numbers = alloca [{self._beginnings + self._channels + 1} x {self.real}]")
        total = self.number(0)
        self.keep(total, "%numbers", self._beginnings)
        for channel in range(self._channels):
            propensities = []
            for own in self._in_each_copy(channel):
                value = self._output(own)
                propensities.append(self._at_least_zero(value) if structure.signed[own] else value)
                self.keep(propensities[-1], "%numbers", own)
            a, b = propensities[0], propensities[-1]
            total = self.real_op("fadd", total, self.select(self.compare("ogt", a, b), a, b))
            self.keep(total, "%numbers", self._beginnings + channel + 1)
        return total

    def _in_each_copy(self, channel: int) -> range:
        return range(channel, len(self._structure.changes), self._channels)

    def _at_least_zero(self, value: str) -> str:
        """Zero in place of a negative value. NaN stays NaN."""
        zero = self.number(0)
        return self.select(self.compare("olt", value, zero), zero, value)

    def _nan_where_drained(self, total: str) -> str:
        for position in self._structure.drained:
            negative = self.compare("olt", self._get(position), self.number(0))
            total = self.select(negative, self.number(math.nan), total)
        return total

    def _wait_until(self, stop: str, wait: str) -> tuple[str, str]:
        """Moves time on by `wait`, but not past the stop. Returns which lanes fire, and how long each waited.

        A lane that reaches the stop stays there. Having no memory, it draws anew in the next row.
        """
        now = self._get(self._fields.time)
        later = self.real_op("fadd", now, wait)
        fires = self.compare("olt", later, stop)
        waited = self.select(fires, wait, self.real_op("fsub", stop, now))
        self._set(self._fields.time, self.select(fires, later, stop))
        return fires, waited

    def _has_begun(self, target: str, channel: int) -> str:
        return self.compare("oge", target, self.recall("%numbers", self._beginnings + channel))

    def _fires(self, target: str, own: int) -> str:
        """A mask of the lanes in which a channel of a copy fires."""
        channel = own % self._channels
        if not self._structure.coupled:
            this, following = self._has_begun(target, channel), self._has_begun(target, channel + 1)
            return self.value(f"xor {self.flag} {this}, {following}")
        offset = self.real_op("fsub", target, self.recall("%numbers", self._beginnings + channel))
        within = self.compare("olt", offset, self.recall("%numbers", own))
        return self.value(f"and {self.flag} {self.compare('oge', offset, self.number(0))}, {within}")

    def _add_to_terms(self, target: str, wait: str) -> None:
        """Adds to each term's integral and jumps. The jumps of a count are its channel's firings."""
        general_outputs = count(len(self._structure.changes))
        jump_fields = iter(self._fields.jumps)
        for integral, (channel, counted) in zip(self._fields.integrals, self._structure.terms, strict=True):
            rate = self.recall("%numbers", channel) if counted else self._output(next(general_outputs))
            self._set(integral, self.multiply_add(rate, wait, self._get(integral)))
            if not counted:
                jump = self._output(next(general_outputs))
                self._add_where(self._fires(target, channel), next(jump_fields), jump)

    def _fire(self, target: str) -> None:
        for channel in range(self._channels):
            for own in self._in_each_copy(channel):
                fires = self._fires(target, own)
                for field, amount in self._structure.field_changes[own]:
                    self._add_where(fires, field, self.number(amount))

    def _fire_lane_by_lane(self, target: str) -> None:
        """The same from a table of changes, at a cost that hardly grows with the channels."""
        chosen = "zeroinitializer"
        for channel in range(1, self._channels):
            has_begun = self.value(f"zext {self.flag} {self._has_begun(target, channel)} to {self.whole}")
            chosen = self.whole_op("add", chosen, has_begun)

        # [channel of a copy, change], filled up with changes by 0.
        by_channel = self._structure.field_changes
        most = max(map(len, by_channel))
        changes = [each for own in by_channel for each in (*own, *[(0, 0.0)] * (most - len(own)))]
        self.table("@fields", "i64", [str(field * self.width) for field, _ in changes])
        self.table("@amounts", "double", [bits_of(amount) for _, amount in changes])

        for lane in range(self.width):
            row = self.value(f"extractelement {self.whole} {chosen}, i32 {lane}")
            numbers = self.element(self._row_of("%numbers", row, self.width), lane)
            beginning = self.load(numbers, self._beginnings * self.width)
            own_target = self.value(f"extractelement {self.real} {target}, i32 {lane}")
            offset = self.value(f"fsub double {own_target}, {beginning}")
            work = self.element("%work", lane)
            fields = self._row_of("@fields", row, most)
            amounts = self._row_of("@amounts", row, most)
            for first in self._in_each_copy(0):
                within = self.value(f"fcmp olt double {offset}, {self.load(numbers, first * self.width)}")
                firings = self.value(f"select i1 {within}, double 1.0, double 0.0")
                for index in range(first * most, (first + 1) * most):
                    field = self.load(fields, index, "i64")
                    step = self.value(f"fmul contract double {firings}, {self.load(amounts, index)}")
                    self.store(
                        self.value(f"fadd contract double {step}, {self.load(work, field)}"), work, field
                    )

    # The inputs of the program

    def _leaf(self, index: int) -> str | None:
        """The value of a step of the program that is read and not computed; None for any other."""
        name, args = self._structure.steps[index]
        if name == "state":
            return self._get(args[0])
        if name == "time":  # only records have it, which are made just after a firing
            return self._get(self._fields.time)
        if name == "constant":
            return self.broadcast(self.load("%constants", args[0]))
        if index in self._structure.fixed:
            return self._get(self._fields.fixed[self._structure.fixed.index(index)])
        for table, (step, position) in enumerate(self._structure.tables):
            if step == index:
                return self._look_up(table, position)
        return None

    def _look_up(self, table: int, position: int) -> str:
        """Each lane's entry of a table, by the count at this position of the state."""
        count = self._get(position)
        if position in self._structure.drained:  # a negative count must not read outside the table
            count = self._at_least_zero(count)
        offset = self.value(f"mul i64 {self._control(TABLE_LENGTH)}, {table}")
        entries = self.element("%tables", offset)
        index_kind = self.vector_of("i32")
        indices = self.value(f"fptosi {self.real} {count} to {index_kind}")
        result = "poison"
        for lane in range(self.width):  # measured faster than the processor's gather
            index = self.value(f"extractelement {index_kind} {indices}, i32 {lane}")
            entry = self.load(entries, self.value(f"zext i32 {index} to i64"))
            result = self.value(f"insertelement {self.real} {result}, double {entry}, i32 {lane}")
        return result
