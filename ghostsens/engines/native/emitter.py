"""Writes LLVM IR, for single numbers or for vectors of them."""

import struct
from collections.abc import Callable, Sequence

from ghostsens.model.operations import TOLERANCE
from ghostsens.model.program import Step
from ghostsens.model.quantiles import QUANTILES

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
# Those of random draws are calls back into Python, by these names. They come only with events.
CALLBACKS = {name: f"ghostsens_{name}" for name in QUANTILES}
# Truth values are 0 and 1, so "both" is a product.
_ARITHMETIC = {"add": "fadd", "multiply": "fmul", "divide": "fdiv", "both": "fmul"}


def bits_of(value: float) -> str:
    """A double as LLVM reads it, so that nothing is rounded."""
    return "0x" + struct.pack(">d", value).hex().upper()


class Emitter:
    """Collects the instructions of one function. Most methods append some, and return their result's name.

    Attributes:
        width: The number of lanes in a vector; 1 for single numbers.
        lines: The instructions so far.
        block: The label of the last of them.
        real, whole, flag: The LLVM types of a double, a 64-bit integer and a truth value in every lane.
    """

    def __init__(self, width: int = 1) -> None:
        self.width = width
        self.lines: list[str] = []
        self.block = ""
        self.real = self.vector_of("double")
        self.whole = self.vector_of("i64")
        self.flag = self.vector_of("i1")
        self._values_named = 0
        self._intrinsic_suffix = "f64" if width == 1 else f"v{width}f64"

    def vector_of(self, kind: str) -> str:
        """The type that has a scalar of this kind in every lane."""
        return kind if self.width == 1 else f"<{self.width} x {kind}>"

    @property
    def declarations(self) -> list[str]:
        """The lines that declare every function that the instructions may call."""
        arity = {name: 2 if name == "pow" else 1 for name in LIBRARY.values()}
        arity |= {CALLBACKS[name]: function.__code__.co_argcount for name, function in QUANTILES.items()}
        lines = [f"declare double @{name}({', '.join(['double'] * count)})" for name, count in arity.items()]
        for name in ("fabs", "floor"):
            lines.append(f"declare {self.real} @llvm.{name}.{self._intrinsic_suffix}({self.real})")
        return lines

    def do(self, instruction: str) -> None:
        """Appends an instruction that has no result."""
        self.lines.append(instruction)

    def value(self, instruction: str) -> str:
        """Appends an instruction, and gives its result a new name."""
        self._values_named += 1
        name = f"%v{self._values_named}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def label(self, name: str) -> None:
        """Starts a block. The one before it must have ended in a jump, a branch or a return."""
        self.do(f"{name}:")
        self.block = name

    def jump(self, label: str) -> None:
        self.do(f"br label %{label}")

    def branch(self, condition: str, *, if_true: str, if_false: str) -> None:
        self.do(f"br i1 {condition}, label %{if_true}, label %{if_false}")

    def _splat(self, kind: str, text: str) -> str:
        return text if self.width == 1 else f"splat ({kind} {text})"

    def number(self, value: float) -> str:
        """A double in every lane."""
        return self._splat("double", bits_of(value))

    def real_op(self, operation: str, a: str, b: str) -> str:
        return self.value(f"{operation} {self.real} {a}, {b}")

    def whole_op(self, operation: str, a: str, b: str | int) -> str:
        operand = self._splat("i64", str(b)) if isinstance(b, int) else b
        return self.value(f"{operation} {self.whole} {a}, {operand}")

    def multiply_add(self, a: str, b: str, c: str) -> str:
        """a b + c, which the processor may do in one instruction."""
        return self.real_op("fadd contract", self.real_op("fmul contract", a, b), c)

    def compare(self, predicate: str, a: str, b: str) -> str:
        """With NaN, LLVM's predicates that start with "o" are false and those with "u" are true."""
        return self.value(f"fcmp {predicate} {self.real} {a}, {b}")

    def select(self, condition: str, a: str, b: str) -> str:
        """In each lane, a if the condition holds and otherwise b."""
        return self.value(f"select {self.flag} {condition}, {self.real} {a}, {self.real} {b}")

    def element(self, array: str, index: str | int, kind: str = "double") -> str:
        """The address of an element in an array of this kind."""
        return self.value(f"getelementptr {kind}, ptr {array}, i64 {index}")

    def load(self, array: str, index: str | int, kind: str = "double") -> str:
        return self.value(f"load {kind}, ptr {self.element(array, index, kind)}, align 8")

    def store(self, value: str, array: str, index: str | int, kind: str = "double") -> None:
        self.do(f"store {kind} {value}, ptr {self.element(array, index, kind)}, align 8")

    def broadcast(self, scalar: str) -> str:
        """Copies a single double into every lane of a vector."""
        first = self.value(f"insertelement {self.real} poison, double {scalar}, i32 0")
        return self.value(
            f"shufflevector {self.real} {first}, {self.real} poison, {self.vector_of('i32')} zeroinitializer"
        )

    def evaluate(
        self,
        steps: Sequence[Step],
        outputs: Sequence[int],
        leaf: Callable[[int], str | None],
        computed: dict[int, str] | None = None,
    ) -> list[str]:
        """Computes some outputs of a program, with only the steps that they need.

        Args:
            steps: The program's steps, each after its arguments.
            outputs: The indices of the steps that are wanted.
            leaf: Given the index of a step, returns its value if that comes from elsewhere, as a count or a
                constant does, and None if it is to be computed here. It is asked once about each needed step.
            computed: The steps of earlier calls, which are not computed again. It gains those of this one.
        """
        computed = {} if computed is None else computed
        values: dict[int, str] = {}
        needed: set[int] = set()
        pending = list(outputs)
        while pending:
            index = pending.pop()
            if index in needed:
                continue
            needed.add(index)
            given = computed.get(index) or leaf(index)
            if given is None:
                _, args = steps[index]
                pending += args
            else:
                values[index] = given

        for index in sorted(needed - values.keys()):
            name, args = steps[index]
            values[index] = computed[index] = self.operation(name, [values[arg] for arg in args])
        return [values[index] for index in outputs]

    def operation(self, name: str, args: Sequence[str]) -> str:
        """One step of a program. This is the twin of `model.operations.OPERATIONS`."""
        zero = self.number(0)
        one = self.number(1)
        a = args[0]
        if name in _ARITHMETIC:
            return self.real_op(_ARITHMETIC[name], *args)
        if name == "factorial":  # a! is gamma(a + 1)
            return self._library(LIBRARY[name], [self.real_op("fadd", a, one)])
        if name in LIBRARY:
            return self._library(LIBRARY[name], args)
        if name in CALLBACKS:
            return self._library(CALLBACKS[name], args)
        match name:
            case "above":
                return self.select(self.compare("ogt", a, self._nudged(args[1], 1)), one, zero)
            case "atleast":
                return self.select(self.compare("oge", a, self._nudged(args[1], -1)), one, zero)
            case "larger" | "either":
                return self._larger(*args)
            case "smaller":
                return self.select(self.compare("olt", *args), *args)
            case "excess":
                return self._larger(self.real_op("fsub", *args), zero)
            case "negation":
                return self.real_op("fsub", one, a)
            case "choose":
                return self.select(self.compare("une", a, zero), *args[1:])
            case "magnitude":
                return self.intrinsic("fabs", a)
            case "floor":
                return self.intrinsic("floor", self._nudged(a, 1))
            case "finite":
                return self.select(self.compare("ord", a, a), a, zero)
        raise NotImplementedError(name)

    def _larger(self, a: str, b: str) -> str:
        """The larger of the two, or NaN if either is."""
        a_is_number = self.compare("ord", a, a)
        larger = self.select(self.compare("ogt", a, b), a, b)
        return self.select(a_is_number, larger, a)

    def _nudged(self, a: str, sign: int) -> str:
        """The value moved up or down by the tolerance with which comparisons forgive rounding."""
        nudge = self.real_op("fmul", self.number(sign * TOLERANCE), self.intrinsic("fabs", a))
        return self.real_op("fadd", a, nudge)

    def intrinsic(self, name: str, a: str) -> str:
        return self.value(f"call {self.real} @llvm.{name}.{self._intrinsic_suffix}({self.real} {a})")

    def _library(self, name: str, args: Sequence[str]) -> str:
        """Calls a function of the C library for each lane in turn."""
        if self.width == 1:
            return self._scalar_call(name, args)
        result = "poison"  # LLVM's name for a value that is not yet filled in
        for lane in range(self.width):
            scalars = [self.value(f"extractelement {self.real} {arg}, i32 {lane}") for arg in args]
            in_lane = self._scalar_call(name, scalars)
            result = self.value(f"insertelement {self.real} {result}, double {in_lane}, i32 {lane}")
        return result

    def _scalar_call(self, name: str, scalars: Sequence[str]) -> str:
        arguments = ", ".join(f"double {scalar}" for scalar in scalars)
        return self.value(f"call double @{name}({arguments})")
