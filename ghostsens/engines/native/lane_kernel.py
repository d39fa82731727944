"""The direct method for many trajectories at once, one in each lane of a vector.

This module writes the LLVM IR of the function

    entry(work, random, places, control, constants, tables, starts, seeds, stops, out)

    work        [field, lane], with the fields of `Fields`
    random      [word, lane], the state of each lane's generator
    places      [lane], the row of `stops` and `out` that each lane is on its way to, counted over all runs
    control     integers, in the places named below
    constants   [constant], of the structure's program
    tables      [table, count], the values of the tabulated steps
    starts      [run, field], and `seeds`, [run, word]: what a lane takes when it begins a run
    stops       [run, row] of times, or of strides
    out         [run, row, field], a copy of the lane's first fields at the end of each row

Each lane goes through its rows at its own pace, and then takes the next run, so none waits for another.
It returns after the last row, when its steps are used up, or when a count outgrows the tables. Called again,
it goes on.
"""

import math

from ghostsens.engines.native.base import RANDOM_WORDS
from ghostsens.engines.native.emitter import bits_of
from ghostsens.engines.native.lane_step import TABLE_LENGTH, StepWriter

ARGUMENTS = ("work", "random", "places", "control", "constants", "tables", "starts", "seeds", "stops", "out")

# The places in `control`, after TABLE_LENGTH.
ROWS = 1  # of a run
RUNS = 2
NEXT_RUN = 3  # the first that no lane has taken
ROWS_LEFT = 4  # of all runs
STEPS_LEFT = 5  # before the kernel must return
CONTROL_SIZE = 6

# Without these, LLVM keeps to 256 bits on many processors that have 512.
_WIDE_VECTORS = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'


class KernelWriter(StepWriter):
    """Writes one kernel: the loop of steps, and what becomes of a lane that has come to its stop."""

    def text(self) -> str:
        """The whole module."""
        self.jump("guard")

        self.label("guard")
        self.branch(self._must_return(), if_true="leave", if_false="step")

        self.label("step")
        arrived = self.bits(self._step())
        self.branch(self.value(f"icmp eq i64 {arrived}, 0"), if_true="guard", if_false="serve")

        self._serve_lanes(arrived)
        self.branch(
            self.value(f"icmp eq i64 {self._control(ROWS_LEFT)}, 0"), if_true="leave", if_false="guard"
        )

        self.label("leave")
        arguments = ", ".join(f"ptr noalias %{name}" for name in ARGUMENTS)
        head = f"define void @entry({arguments}) {_WIDE_VECTORS} {{"
        count_zeros = "declare i64 @llvm.cttz.i64(i64, i1)"
        return "\n".join([*self.declarations, *self.tables, count_zeros, head, *self.lines, "ret void", "}"])

    def _add_to_control(self, place: int, change: int) -> str:
        """Returns the new value."""
        value = self.value(f"add i64 {self._control(place)}, {change}")
        self.store(value, "%control", place, "i64")
        return value

    def _must_return(self) -> str:
        """Uses up a step. Returns whether there was none left, or a count has outgrown the tables."""
        steps_left = self._add_to_control(STEPS_LEFT, -1)
        must_return = self.value(f"icmp slt i64 {steps_left}, 0")
        length = self.broadcast(self.value(f"sitofp i64 {self._control(TABLE_LENGTH)} to double"))
        for position in sorted({position for _, position in self._structure.tables}):
            outgrown = self.any(self.compare("oge", self._get(position), length))
            must_return = self.value(f"or i1 {must_return}, {outgrown}")
        return must_return

    def _serve_lanes(self, arrived: str) -> None:
        """Records the row of each lane in these bits, and sends it on to its next row, or run."""
        before = self.block
        self.label("serve")
        self.do(f"%waiting = phi i64 [{arrived}, %{before}], [%still_waiting, %served]")
        lane = self.value("call i64 @llvm.cttz.i64(i64 %waiting, i1 true)")
        work = self.element("%work", lane)
        place = self.load("%places", lane, "i64")
        kept = self._fields.stop
        self._copy(kept, self._row_of("%out", place, kept), 1, source=work, source_stride=self.width)
        self._add_to_control(ROWS_LEFT, -1)
        following = self.value(f"add i64 {place}, 1")
        row = self.value(f"urem i64 {following}, {self._control(ROWS)}")
        self.branch(self.value(f"icmp eq i64 {row}, 0"), if_true="ended", if_false="go_on")

        self.label("ended")
        run = self._control(NEXT_RUN)
        self.branch(
            self.value(f"icmp slt i64 {run}, {self._control(RUNS)}"), if_true="begin", if_false="idle"
        )

        self.label("idle")
        self.store(bits_of(math.nan), work, self._fields.stop * self.width)
        self.jump("served")

        self.label("begin")
        self._add_to_control(NEXT_RUN, 1)
        size = len(self._fields)
        self._copy(size, work, self.width, source=self._row_of("%starts", run, size), source_stride=1)
        seed = self._row_of("%seeds", run, RANDOM_WORDS)
        self._copy(RANDOM_WORDS, self.element("%random", lane), self.width, source=seed, source_stride=1)
        first = self.value(f"mul i64 {run}, {self._control(ROWS)}")
        self.jump("go_on")

        self.label("go_on")
        place = self.value(f"phi i64 [{following}, %serve], [{first}, %begin]")
        self.store(place, "%places", lane, "i64")
        self.store(self.load("%stops", place), work, self._fields.stop * self.width)
        self.jump("served")

        self.label("served")
        self.do(f"%still_waiting = and i64 %waiting, {self.value('sub i64 %waiting, 1')}")
        self.branch(self.value("icmp eq i64 %still_waiting, 0"), if_true="all_served", if_false="serve")

        self.label("all_served")

    def _copy(self, count: int, target: str, stride: int, *, source: str, source_stride: int) -> None:
        """So many words of 64 bits."""
        for index in range(count):
            self.store(self.load(source, index * source_stride, "i64"), target, index * stride, "i64")
