"""The direct method for many trajectories at once, one in each lane of a vector, with no branch on a lane.

    entry(work, random, constants, tables, control, stops, out)

`work` is [field, lane], with the fields of `Fields`, and `random` the xoshiro256+ state, [4, lane]. `stops`
is [row, lane] of times, or [row] of strides; after each row, `work` is copied to `out`. `control` holds the
row, the number of rows, the steps done in this row, the steps left before the kernel must return, and the
length of a table. The kernel also returns when a count outgrows the tables; called again, it goes on.
"""

import math
from dataclasses import dataclass
from functools import reduce

from ghostsens.engines.native.emitter import LIBRARY, Emitter
from ghostsens.model.program import Step

ROW, ROWS, DONE, FUEL, TABLE_LENGTH = range(5)


@dataclass(frozen=True)
class Fields:
    state: range
    firings: range  # of each channel
    integrals: range  # of each term's rate
    jumps: range  # summed, of each term that is not a count
    time: int

    @classmethod
    def of(cls, *sizes: int) -> "Fields":
        ends = [sum(sizes[:i]) for i in range(5)]
        return cls(*(range(ends[i], ends[i + 1]) for i in range(4)), ends[4])  # type: ignore[arg-type, call-arg]


@dataclass(frozen=True)
class Structure:
    """All that the machine code depends on. The outputs are the laws, then the rate and the jump of each
    term that is not a count."""

    steps: tuple[Step, ...]
    outputs: tuple[int, ...]
    variables: int
    changes: tuple[tuple[tuple[int, int], ...], ...]  # of each channel
    terms: tuple[tuple[int, bool], ...]  # (channel, whether it is a count)
    cut: tuple[bool, ...]  # whether each law may be negative
    drained: tuple[int, ...]  # counts that may go below zero
    tables: tuple[tuple[int, int], ...]  # (step, the count that it is a function of)

    @property
    def fields(self) -> Fields:
        return Fields.of(
            self.variables, len(self.changes), len(self.terms), sum(not counted for _, counted in self.terms)
        )


def tabulated(steps: tuple[Step, ...], outputs: tuple[int, ...], counts: int) -> tuple[tuple[int, int], ...]:
    """The largest parts of a program that are costly and depend on one count alone."""
    inputs: list[set[int]] = []
    for name, args in steps:
        leaves = {"state": set(args), "constant": set[int]()}
        inputs.append(leaves[name] if name in leaves else set[int]().union(*(inputs[arg] for arg in args)))
    found, seen, pending = [], set(), list(outputs)
    while pending:
        if (index := pending.pop()) not in seen and steps[index][0] not in ("state", "constant"):
            seen.add(index)
            if steps[index][0] in LIBRARY and len(inputs[index]) == 1 and min(inputs[index]) < counts:
                found.append((index, min(inputs[index])))
            else:
                pending += steps[index][1]
    return tuple(sorted(found))


def kernel_ir(structure: Structure, width: int, by_steps: bool, preaverage: bool) -> str:
    return _Kernel(structure, width, by_steps, preaverage).text()


class _Kernel(Emitter):
    def __init__(self, structure: Structure, width: int, by_steps: bool, preaverage: bool) -> None:
        super().__init__(width)
        self._structure, self._fields = structure, structure.fields
        self._by_steps, self._preaverage = by_steps, preaverage
        # Local copies, which LLVM keeps in registers as far as it can: (name, type, array, index).
        self._locals = [(f"%f{i}", self.real, "%work", i) for i in range(self._fields.time + 1)]
        self._locals += [(f"%r{i}", self.whole, "%random", i) for i in range(4)]
        self._locals += [(f"%c{i}", "i64", "%control", i) for i in range(5)]

    def _get(self, field: int) -> str:
        return self.value(f"load {self.real}, ptr %f{field}")

    def _set(self, field: int, value: str) -> None:
        self.do(f"store {self.real} {value}, ptr %f{field}")

    def _control(self, index: int, change: int = 0) -> str:
        value = self.value(f"load i64, ptr %c{index}")
        if change:
            value = self.value(f"add i64 {value}, {change}")
            self.do(f"store i64 {value}, ptr %c{index}")
        return value

    def _any(self, mask: str) -> str:
        return self.value(
            f"icmp ne i{self.width} {self.value(f'bitcast {self.flag} {mask} to i{self.width}')}, 0"
        )

    def text(self) -> str:
        for name, kind, array, index in self._locals:
            self.do(f"{name} = alloca {kind}")
            self.do(f"store {kind} {self.load(array, index, kind)}, ptr {name}")
        self.do("br label %row\nrow:")
        self.do(
            f"br i1 {self.value(f'icmp slt i64 {self._control(ROW)}, {self._control(ROWS)}')}, label %begin, "
            "label %leave\nbegin:"
        )
        stop = self.load("%stops", self._control(ROW), "i64" if self._by_steps else self.real)
        self.do("br label %guard\nguard:")
        self.do(f"br i1 {self._must_return()}, label %leave, label %step\nstep:")
        self.do(f"br i1 {self._step(stop)}, label %guard, label %record\nrecord:")
        first = self.value(f"mul i64 {self._control(ROW)}, {self._fields.time + 1}")
        for field in range(self._fields.time + 1):
            self.store(self._get(field), self.element("%out", first, self.real), field, self.real)
        self._control(ROW, 1)
        self.do(f"store i64 0, ptr %c{DONE}\nbr label %row\nleave:")
        for name, kind, array, index in self._locals:
            self.store(self.value(f"load {kind}, ptr {name}"), array, index, kind)
        arguments = ", ".join(
            f"ptr noalias %{name}"
            for name in ("work", "random", "constants", "tables", "control", "stops", "out")
        )
        vector = '"prefer-vector-width"="512" "min-legal-vector-width"="512"'
        return "\n".join(
            [*self.declarations, f"define void @entry({arguments}) {vector} {{", *self.lines, "ret void", "}"]
        )

    def _must_return(self) -> str:
        reasons = [self.value(f"icmp slt i64 {self._control(FUEL, -1)}, 0")]
        length = self.broadcast(self.value(f"sitofp i64 {self._control(TABLE_LENGTH)} to double"))
        for count in sorted({count for _, count in self._structure.tables}):
            reasons.append(self._any(self.compare("oge", self._get(count), length)))
        return reduce(lambda a, b: self.value(f"or i1 {a}, {b}"), reasons)

    def _leaf(self, index: int) -> str | None:
        name, args = self._structure.steps[index]
        if name == "state":
            return self._get(args[0])
        if name == "constant":
            return self.broadcast(self.load("%constants", args[0]))
        for table, (step, count) in enumerate(self._structure.tables):
            if step == index:
                value, zero, indices = self._get(count), self.number(0), self.vector_of("i32")
                if count in self._structure.drained:
                    value = self.select(self.compare("olt", value, zero), zero, value)
                first = self.element("%tables", self.value(f"mul i64 {self._control(TABLE_LENGTH)}, {table}"))
                places, result = self.value(f"fptosi {self.real} {value} to {indices}"), "poison"
                for lane in range(self.width):  # measured faster than the processor's gather
                    place = self.value(
                        f"zext i32 {self.value(f'extractelement {indices} {places}, i32 {lane}')} to i64"
                    )
                    result = self.value(
                        f"insertelement {self.real} {result}, double {self.load(first, place)}, i32 {lane}"
                    )
                return result
        return None

    def _from_one_to_two(self) -> str:
        """Uniform in [1, 2), by xoshiro256+ (Blackman and Vigna)."""
        s = [self.value(f"load {self.whole}, ptr %r{i}") for i in range(4)]
        bits, shifted = self.whole_op("add", s[0], s[3]), self.whole_op("shl", s[1], 17)
        s[2], s[3] = self.whole_op("xor", s[2], s[0]), self.whole_op("xor", s[3], s[1])
        s[1], s[0] = self.whole_op("xor", s[1], s[2]), self.whole_op("xor", s[0], s[3])
        s[2] = self.whole_op("xor", s[2], shifted)
        s[3] = self.whole_op("or", self.whole_op("shl", s[3], 45), self.whole_op("lshr", s[3], 19))
        for i, word in enumerate(s):
            self.do(f"store {self.whole} {word}, ptr %r{i}")
        return self._as_real(self.whole_op("or", self.whole_op("lshr", bits, 12), 0x3FF << 52))

    def _as_real(self, bits: str) -> str:
        return self.value(f"bitcast {self.whole} {bits} to {self.real}")

    def _exponential(self) -> str:
        """-ln u, for u = 2^k m with m near 1, by the series of ln m = 2 artanh((m - 1)/(m + 1))."""
        uniform = self.real_op("fsub", self.number(2), self._from_one_to_two())
        bits = self.value(f"bitcast {self.real} {uniform} to {self.whole}")
        root_half = 0x3FE6A09E667F3BCD
        biased = self.whole_op("lshr", self.whole_op("add", bits, (0x3FF << 52) - root_half), 52)
        m = self._as_real(
            self.whole_op("sub", bits, self.whole_op("shl", self.whole_op("sub", biased, 0x3FF), 52))
        )
        k = self.real_op(
            "fsub", self._as_real(self.whole_op("or", biased, 0x433 << 52)), self.number(2.0**52 + 0x3FF)
        )
        s = self.real_op(
            "fdiv", self.real_op("fsub", m, self.number(1)), self.real_op("fadd", m, self.number(1))
        )
        square, series = self.real_op("fmul", s, s), self.number(-2 / 17)
        for n in range(15, 0, -2):
            series = self._multiply_add(series, square, self.number(-2 / n))
        return self._multiply_add(k, self.number(-math.log(2)), self.real_op("fmul", s, series))

    def _multiply_add(self, a: str, b: str, c: str) -> str:
        return self.real_op("fadd contract", self.real_op("fmul contract", a, b), c)

    def _add_where(self, mask: str, field: int, amount: str) -> None:
        value = self._get(field)
        self._set(field, self.select(mask, self.real_op("fadd", value, amount), value))

    def _step(self, stop: str) -> str:
        """One firing in each lane; returns whether the row goes on. A lane with a negative count or a NaN
        rate has a total that is NaN, so it fires no more and shows its state."""
        structure, fields, zero = self._structure, self._fields, self.number(0)
        values = self.evaluate(structure.steps, structure.outputs, self._leaf)
        rates = [
            self.select(self.compare("olt", a, zero), zero, a) if cut else a
            for a, cut in zip(values, structure.cut, strict=False)
        ]
        sums = [rates[0]]
        for rate in rates[1:]:
            sums.append(self.real_op("fadd", sums[-1], rate))
        total = sums[-1]
        for count in structure.drained:
            total = self.select(self.compare("olt", self._get(count), zero), self.number(math.nan), total)
        wait = self.real_op("fdiv", self.number(1) if self._preaverage else self._exponential(), total)
        target = self.real_op("fmul", self.real_op("fsub", self._from_one_to_two(), self.number(1)), total)
        if self._by_steps:
            going_on = self.value(f"icmp slt i64 {self._control(DONE, 1)}, {stop}")
        else:  # a lane that reaches the stop waits there; having no memory, it draws anew in the next row
            now = self._get(fields.time)
            later = self.real_op("fadd", now, wait)
            fires = self.compare("olt", later, stop)
            wait = self.select(fires, wait, self.real_op("fsub", stop, now))
            self._set(fields.time, self.select(fires, later, stop))
            target, going_on = self.select(fires, target, self.number(math.inf)), self._any(fires)

        below = [self.compare("olt", target, partial) for partial in sums]
        fired = [
            below[0],
            *(self.value(f"xor {self.flag} {a}, {b}") for a, b in zip(below[1:], below, strict=False)),
        ]
        general, jumps = iter(values[len(rates) :]), iter(fields.jumps)
        for field, (channel, counted) in zip(fields.integrals, structure.terms, strict=True):
            self._set(
                field,
                self._multiply_add(rates[channel] if counted else next(general), wait, self._get(field)),
            )
            if not counted:
                self._add_where(fired[channel], next(jumps), next(general))
        for mask, field, change in zip(fired, fields.firings, structure.changes, strict=True):
            self._add_where(mask, field, self.number(1))
            for position, step in change:
                self._add_where(mask, position, self.number(step))
        return going_on
