"""The direct method for many trajectories at once, one in each lane of a vector, with no branch on a lane.

This module writes the LLVM IR of the function

    entry(work, random, constants, tables, control, stops, out)

    work        [field, lane], with the fields of `Fields`
    random      [word, lane], the state of each lane's generator
    constants   [constant], of the structure's program
    tables      [table, count], the values of the tabulated steps
    control     integers, in the places named below
    stops       [row, lane] of times, or [row] of strides
    out         [row, field, lane], a copy of `work` at the end of each row

It returns after the last row, when its steps are used up, or when a count outgrows the tables. Called again,
it goes on.
"""

import math
from functools import partial
from itertools import accumulate, pairwise

from ghostsens.engines.native.base import RANDOM_WORDS
from ghostsens.engines.native.lane_math import LaneEmitter
from ghostsens.engines.native.lane_structure import Structure

ARGUMENTS = ("work", "random", "constants", "tables", "control", "stops", "out")

# The places in `control`.
ROW = 0  # the row that is under way
ROWS = 1
STEPS_IN_ROW = 2  # done so far; counted only where rows are strides apart
STEPS_LEFT = 3  # before the kernel must return
TABLE_LENGTH = 4
CONTROL_SIZE = 5

# Without these, LLVM keeps to 256 bits on many processors that have 512.
_WIDE_VECTORS = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'


class KernelWriter(LaneEmitter):
    """Writes one kernel. The order of the calls is the order of the instructions."""

    def __init__(self, structure: Structure, width: int, by_steps: bool, preaverage: bool) -> None:
        """`by_steps` says that `stops` holds strides, and `preaverage` that each wait is its mean."""
        super().__init__(width)
        self._structure = structure
        self._fields = structure.fields
        self._by_steps = by_steps
        self._preaverage = preaverage
        self._locals: list[tuple[str, str, str, int]] = []  # (address, kind, argument, index in that)
        self._field_at = self._add_locals("%f", self.real, "%work", len(self._fields))
        self._random_at = self._add_locals("%r", self.whole, "%random", RANDOM_WORDS)
        self._control_at = self._add_locals("%c", "i64", "%control", CONTROL_SIZE)

    def text(self) -> str:
        """The whole module."""
        for address, kind, array, index in self._locals:
            self.do(f"{address} = alloca {kind}")
            self.do(f"store {kind} {self.load(array, index, kind)}, ptr {address}")
        self._loop_over_rows()
        for address, kind, array, index in self._locals:
            self.store(self.value(f"load {kind}, ptr {address}"), array, index, kind)
        arguments = ", ".join(f"ptr noalias %{name}" for name in ARGUMENTS)
        head = f"define void @entry({arguments}) {_WIDE_VECTORS} {{"
        return "\n".join([*self.declarations, head, *self.lines, "ret void", "}"])

    # The local copies, which LLVM keeps in registers as far as it can

    def _add_locals(self, prefix: str, kind: str, array: str, size: int) -> list[str]:
        """Plans a copy of each element of an argument, and returns their addresses."""
        addresses = [f"{prefix}{index}" for index in range(size)]
        self._locals += [(address, kind, array, index) for index, address in enumerate(addresses)]
        return addresses

    def _get(self, field: int) -> str:
        return self.value(f"load {self.real}, ptr {self._field_at[field]}")

    def _set(self, field: int, value: str) -> None:
        self.do(f"store {self.real} {value}, ptr {self._field_at[field]}")

    def _add_where(self, mask: str, field: int, amount: str) -> None:
        value = self._get(field)
        self._set(field, self.select(mask, self.real_op("fadd", value, amount), value))

    def _control(self, place: int) -> str:
        return self.value(f"load i64, ptr {self._control_at[place]}")

    def _set_control(self, place: int, value: str) -> None:
        self.do(f"store i64 {value}, ptr {self._control_at[place]}")

    def _add_to_control(self, place: int, change: int) -> str:
        """Returns the new value."""
        value = self.value(f"add i64 {self._control(place)}, {change}")
        self._set_control(place, value)
        return value

    # The loops

    def _loop_over_rows(self) -> None:
        self.jump("row")

        self.label("row")
        rows_remain = self.value(f"icmp slt i64 {self._control(ROW)}, {self._control(ROWS)}")
        self.branch(rows_remain, if_true="begin", if_false="leave")

        self.label("begin")
        stop = self.load("%stops", self._control(ROW), "i64" if self._by_steps else self.real)
        self.jump("guard")

        self.label("guard")
        self.branch(self._must_return(), if_true="leave", if_false="step")

        self.label("step")
        row_goes_on = self._step(stop)
        self.branch(row_goes_on, if_true="guard", if_false="record")

        self.label("record")
        self._record_row()
        self.jump("row")

        self.label("leave")

    def _must_return(self) -> str:
        """Uses up a step. Returns whether there was none left, or a count has outgrown the tables."""
        steps_left = self._add_to_control(STEPS_LEFT, -1)
        must_return = self.value(f"icmp slt i64 {steps_left}, 0")
        length = self.broadcast(self.value(f"sitofp i64 {self._control(TABLE_LENGTH)} to double"))
        positions = sorted({position for _, position in self._structure.tables})
        outgrown = [self._any(self.compare("oge", self._get(position), length)) for position in positions]
        for reason in outgrown:
            must_return = self.value(f"or i1 {must_return}, {reason}")
        return must_return

    def _record_row(self) -> None:
        """Copies the fields to `out`, and moves on to the next row."""
        first = self.value(f"mul i64 {self._control(ROW)}, {len(self._fields)}")
        for field in range(len(self._fields)):
            self.store(self._get(field), self.element("%out", first, self.real), field, self.real)
        self._add_to_control(ROW, 1)
        self._set_control(STEPS_IN_ROW, "0")

    def _any(self, mask: str) -> str:
        """Whether the mask is true in some lane."""
        bits = self.value(f"bitcast {self.flag} {mask} to i{self.width}")
        return self.value(f"icmp ne i{self.width} {bits}, 0")

    # One step of the direct method

    def _step(self, stop: str) -> str:
        """Makes one firing in each lane, and returns whether the row goes on.

        A lane with a negative count or a NaN rate has a total that is NaN, so it fires no more and shows its
        state.
        """
        structure = self._structure
        channels = len(structure.changes)
        values = self.evaluate(structure.steps, structure.outputs, self._leaf)
        # A row at a time ends with a step in which nothing fires, so its records are up to date.
        first_record = len(values) - len(structure.recorded)
        for position, value in zip(structure.recorded, values[first_record:], strict=True):
            self._set(position, value)
        general = values[channels:first_record]
        propensities = [
            self._at_least_zero(value) if signed else value
            for value, signed in zip(values[:channels], structure.signed, strict=True)
        ]
        widths = self._larger_of_the_copies(propensities) if structure.coupled else propensities
        partial_sums = list(accumulate(widths, partial(self.real_op, "fadd")))
        # A law such as X (X - 1) is -0 at X = 0, and the wait would then be minus infinity.
        total = self._nan_where_drained(self.intrinsic("fabs", partial_sums[-1]))

        hazard = self.number(1) if self._preaverage else self.exponential(self._random_at)
        wait = self.real_op("fdiv", hazard, total)
        target = self.real_op("fmul", self.uniform(self._random_at), total)
        if self._by_steps:
            steps_done = self._add_to_control(STEPS_IN_ROW, 1)
            row_goes_on = self.value(f"icmp slt i64 {steps_done}, {stop}")
        else:
            fires, wait = self._wait_until(stop, wait)
            target = self.select(fires, target, self.number(math.inf))  # no channel is chosen by infinity
            row_goes_on = self._any(fires)

        if structure.coupled:  # its terms are integrals, which have no jumps
            self._add_to_terms(propensities, general, wait, fired=["zeroinitializer"] * channels)
            self._fire_coupled(target, partial_sums, propensities)
            return row_goes_on
        fired = self._choose(target, partial_sums)
        self._add_to_terms(propensities, general, wait, fired)
        self._fire(fired)
        return row_goes_on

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

    def _choose(self, target: str, partial_sums: list[str]) -> list[str]:
        """For each channel, a mask of the lanes where its partial sum is the first above the target."""
        below = [self.compare("olt", target, partial_sum) for partial_sum in partial_sums]
        return [below[0], *(self.value(f"xor {self.flag} {this}, {last}") for last, this in pairwise(below))]

    def _add_to_terms(self, propensities: list[str], general: list[str], wait: str, fired: list[str]) -> None:
        """Adds to each term's integral and jumps. The jumps of a count are its channel's firings.

        Args:
            general: The rate and then the jump of each term that is not a count.
        """
        general_rates = iter(general[::2])
        general_jumps = iter(general[1::2])
        jump_fields = iter(self._fields.jumps)
        for integral, (channel, counted) in zip(self._fields.integrals, self._structure.terms, strict=True):
            rate = propensities[channel] if counted else next(general_rates)
            self._set(integral, self.multiply_add(rate, wait, self._get(integral)))
            if not counted:
                self._add_where(fired[channel], next(jump_fields), next(general_jumps))

    def _fire(self, fired: list[str]) -> None:
        """Counts the firings, and changes the state by them."""
        for mask, firings, change in zip(fired, self._fields.firings, self._structure.changes, strict=True):
            self._add_where(mask, firings, self.number(1))
            for position, amount in change:
                self._add_where(mask, position, self.number(amount))

    # Two coupled copies. A channel takes up max(a, b) of the total. It fires in the first copy if the target
    # is within a of its beginning, and in the second if within b: so in both at the rate min(a, b).

    def _larger_of_the_copies(self, propensities: list[str]) -> list[str]:
        count = len(propensities) // 2
        pairs = zip(propensities[:count], propensities[count:], strict=True)
        return [self.select(self.compare("ogt", a, b), a, b) for a, b in pairs]

    def _fire_coupled(self, target: str, partial_sums: list[str], propensities: list[str]) -> None:
        """All firings are counted as those of the first channel."""
        zero = self.number(0)
        count = len(partial_sums)
        self._add_where(
            self.compare("olt", target, partial_sums[-1]), self._fields.firings[0], self.number(1)
        )
        for channel, beginning in enumerate([zero, *partial_sums[:-1]]):
            offset = self.real_op("fsub", target, beginning)
            has_begun = self.compare("oge", offset, zero)
            for own in (channel, channel + count):
                within = self.compare("olt", offset, propensities[own])
                fires = self.value(f"and {self.flag} {has_begun}, {within}")
                for position, amount in self._structure.changes[own]:
                    step = self.select(fires, self.number(abs(amount)), zero)
                    self._set(
                        position, self.real_op("fadd" if amount > 0 else "fsub", self._get(position), step)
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
