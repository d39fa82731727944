"""Writes LLVM IR, for single numbers or for vectors of them."""

import struct
from collections.abc import Callable, Iterable, Sequence

from ghostsens.model.operations import TOLERANCE
from ghostsens.model.program import Step

# Operations that are calls into the C library, one lane at a time.
LIBRARY = {
    "power": "pow",
    "exp": "exp",
    "log": "log",
    "sin": "sin",
    "cos": "cos",
    "tanh": "tanh",
    "arctan": "atan",
    "factorial": "tgamma",
}
_ARITHMETIC = {"add": "fadd", "multiply": "fmul", "divide": "fdiv", "both": "fmul"}


class Emitter:
    """Each method appends instructions and returns the name of their result."""

    def __init__(self, width: int = 1) -> None:
        self.width, self.lines, self._count = width, list[str](), 0
        self.real, self.whole, self.flag = (self.vector_of(kind) for kind in ("double", "i64", "i1"))
        self._suffix = "f64" if width == 1 else f"v{width}f64"

    def vector_of(self, kind: str) -> str:
        return kind if self.width == 1 else f"<{self.width} x {kind}>"

    @property
    def declarations(self) -> list[str]:
        lines = [
            f"declare double @{name}({'double, double' if name == 'pow' else 'double'})"
            for name in LIBRARY.values()
        ]
        return lines + [
            f"declare {self.real} @llvm.{name}.{self._suffix}({self.real})" for name in ("fabs", "floor")
        ]

    def do(self, instruction: str) -> None:
        self.lines.append(instruction)

    def value(self, instruction: str) -> str:
        self._count += 1
        self.lines.append(f"%v{self._count} = {instruction}")
        return f"%v{self._count}"

    def _splat(self, kind: str, text: str) -> str:
        return text if self.width == 1 else f"splat ({kind} {text})"

    def number(self, value: float) -> str:
        return self._splat("double", "0x" + struct.pack(">d", value).hex().upper())

    def integer(self, value: int) -> str:
        return self._splat("i64", str(value))

    def real_op(self, operation: str, a: str, b: str) -> str:
        return self.value(f"{operation} {self.real} {a}, {b}")

    def whole_op(self, operation: str, a: str, b: str | int) -> str:
        return self.value(f"{operation} {self.whole} {a}, {self.integer(b) if isinstance(b, int) else b}")

    def compare(self, predicate: str, a: str, b: str) -> str:
        return self.value(f"fcmp {predicate} {self.real} {a}, {b}")

    def select(self, condition: str, a: str, b: str) -> str:
        return self.value(f"select {self.flag} {condition}, {self.real} {a}, {self.real} {b}")

    def element(self, array: str, index: str | int, kind: str = "double") -> str:
        return self.value(f"getelementptr {kind}, ptr {array}, i64 {index}")

    def load(self, array: str, index: str | int, kind: str = "double") -> str:
        return self.value(f"load {kind}, ptr {self.element(array, index, kind)}, align 8")

    def store(self, value: str, array: str, index: str | int, kind: str = "double") -> None:
        self.do(f"store {kind} {value}, ptr {self.element(array, index, kind)}, align 8")

    def broadcast(self, scalar: str) -> str:
        if self.width == 1:
            return scalar
        first = self.value(f"insertelement {self.real} poison, double {scalar}, i32 0")
        return self.value(
            f"shufflevector {self.real} {first}, {self.real} poison, {self.vector_of('i32')} zeroinitializer"
        )

    def _intrinsic(self, name: str, a: str) -> str:
        return self.value(f"call {self.real} @llvm.{name}.{self._suffix}({self.real} {a})")

    def _library(self, name: str, args: Sequence[str]) -> str:
        if self.width == 1:
            return self.value(f"call double @{name}({', '.join(f'double {arg}' for arg in args)})")
        result = "poison"
        for lane in range(self.width):
            scalars = [self.value(f"extractelement {self.real} {arg}, i32 {lane}") for arg in args]
            one = self.value(f"call double @{name}({', '.join(f'double {scalar}' for scalar in scalars)})")
            result = self.value(f"insertelement {self.real} {result}, double {one}, i32 {lane}")
        return result

    def _nudged(self, a: str, sign: int) -> str:
        return self.real_op(
            "fadd", a, self.real_op("fmul", self.number(sign * TOLERANCE), self._intrinsic("fabs", a))
        )

    def operation(self, name: str, args: Sequence[str]) -> str:
        """The twin of `model.operations.OPERATIONS`."""
        zero, one, a = self.number(0), self.number(1), args[0]
        if name in _ARITHMETIC:
            return self.real_op(_ARITHMETIC[name], *args)
        if name in LIBRARY:
            return self._library(
                LIBRARY[name], [self.real_op("fadd", a, one)] if name == "factorial" else args
            )
        match name:
            case "above":
                return self.select(self.compare("ogt", a, self._nudged(args[1], 1)), one, zero)
            case "atleast":
                return self.select(self.compare("oge", a, self._nudged(args[1], -1)), one, zero)
            case "larger" | "either":  # NaN in either gives NaN
                return self.select(
                    self.compare("ord", a, a), self.select(self.compare("ogt", a, args[1]), a, args[1]), a
                )
            case "negation":
                return self.real_op("fsub", one, a)
            case "choose":
                return self.select(self.compare("une", a, zero), *args[1:])
            case "magnitude":
                return self._intrinsic("fabs", a)
            case "floor":
                return self._intrinsic("floor", self._nudged(a, 1))
            case "finite":
                return self.select(self.compare("ord", a, a), a, zero)
        raise NotImplementedError(name)

    def evaluate(
        self, steps: Sequence[Step], outputs: Iterable[int], leaf: Callable[[int], str | None]
    ) -> list[str]:
        """The outputs of a program. `leaf` gives the value of a step that is not to be computed here."""
        known: dict[int, str] = {}
        outputs, needed = list(outputs), set()
        pending = list(outputs)
        while pending:
            if (index := pending.pop()) not in needed:
                needed.add(index)
                if (given := leaf(index)) is None:
                    pending += steps[index][1]
                else:
                    known[index] = given
        for index in sorted(needed - known.keys()):
            known[index] = self.operation(steps[index][0], [known[arg] for arg in steps[index][1]])
        return [known[index] for index in outputs]
