"""The rates of all processes and their analytic slopes, as one function of LLVM vector code.

The slopes come from the steps of a program by the chain rule (forward differentiation), which is far quicker
than working on expressions.
"""

from collections.abc import Collection, Sequence

from ghostsens.engines.hybrid.arrays import LANES
from ghostsens.engines.native.emitter import Emitter
from ghostsens.engines.native.lane_math import LaneEmitter
from ghostsens.model.program import Program

CURVED = 2  # stands for any degree above 1
JUMPING = 3
_WITH_A_JUMP = ("above", "atleast", "floor")
_SELECTING = ("larger", "smaller", "choose", "finite")


def degrees(program: Program, moving: Collection[int]) -> list[dict[int, int]]:
    """For each output, by each moving position that it reads: 1 if it is linear, CURVED or JUMPING."""
    by_step: list[dict[int, int]] = []
    for name, args in program.steps:
        own: dict[int, int] = {}
        if name == "state":
            own = {args[0]: 1} if args[0] in moving else {}
        elif name != "constant":
            for place, arg in enumerate(args):
                is_linear = name in ("add", "multiply", "finite") or (name, place) == ("divide", 0)
                is_linear |= name == "choose" and place > 0
                for position, degree in by_step[arg].items():
                    before = own.get(position, 0)
                    is_curved = not is_linear or (name == "multiply" and before)
                    least = JUMPING if name in _WITH_A_JUMP else CURVED if is_curved else 1
                    own[position] = max(before, degree, least)
        by_step.append(own)
    return [by_step[output] for output in program.outputs]


def rates_ir(program: Program, inputs: Sequence[Sequence[int]]) -> str:
    """The IR of `entry(with_slopes, point, times, constants, out)`.

    It writes each output of the program, and then the slope of each of the first outputs by its `inputs`.
    """
    emitter = LaneEmitter(LANES)
    emitter.label("rates")

    def leaf(index: int) -> str | None:
        name, args = program.steps[index]
        if name == "constant":
            return emitter.broadcast(emitter.load("%constants", args[0]))
        if name in ("state", "time"):
            return emitter.load("%point" if args else "%times", args[0] if args else 0, emitter.real)
        return None

    values = emitter.evaluate(program.steps, range(len(program.steps)), leaf)
    for row, output in enumerate(program.outputs):
        emitter.store(values[output], "%out", row, emitter.real)
    emitter.branch(emitter.value("icmp ne i64 %with_slopes, 0"), if_true="slopes", if_false="done")

    emitter.label("slopes")
    moving = {position for own in inputs for position in own}
    slopes: list[dict[int, str]] = []
    for (name, args), value in zip(program.steps, values, strict=True):
        if name in ("state", "constant"):
            slopes.append({args[0]: emitter.number(1)} if name == "state" and args[0] in moving else {})
        else:
            slopes.append(
                _chained(emitter, name, value, [values[i] for i in args], [slopes[i] for i in args])
            )
    wanted = [
        (output, position) for output, own in zip(program.outputs, inputs, strict=False) for position in own
    ]
    for row, (output, position) in enumerate(wanted, start=len(program)):
        emitter.store(slopes[output].get(position, emitter.number(0)), "%out", row, emitter.real)
    emitter.jump("done")

    emitter.label("done")
    emitter.do("ret void")
    arrays = ", ".join(f"ptr noalias %{name}" for name in ("point", "times", "constants", "out"))
    head = f"define void @entry(i64 %with_slopes, {arrays}) {{"
    return "\n".join([*emitter.declarations, head, *emitter.lines, "}"])


def _chained(
    emitter: Emitter, name: str, value: str, args: list[str], slopes: list[dict[int, str]]
) -> dict[int, str]:
    """The slopes of one step by position, from those of its arguments."""
    zero = emitter.number(0)
    own: dict[int, str] = {}
    for place, by_position in enumerate(slopes):
        if not by_position or (partial := _partial(emitter, name, value, args, place)) is None:
            continue
        for position, slope in by_position.items():
            if name in _SELECTING:  # the branch that is not taken may have no slope at all
                term = emitter.select(emitter.compare("one", partial, zero), slope, zero)
            else:
                term = emitter.real_op("fmul", partial, slope)
            own[position] = emitter.real_op("fadd", own[position], term) if position in own else term
    return own


def _partial(emitter: Emitter, name: str, value: str, args: list[str], place: int) -> str | None:
    """The derivative of a step by one of its arguments; None if that is 0 nearly everywhere."""

    def of(operation: str, *operands: str) -> str:
        return emitter.operation(operation, operands)

    def minus(operand: str) -> str:
        return emitter.real_op("fsub", zero, operand)

    def one_if(predicate: str, a: str, b: str) -> str:
        return emitter.select(emitter.compare(predicate, a, b), one, zero)

    zero, one = emitter.number(0), emitter.number(1)
    first, last = args[0], args[-1]
    match name, place:
        case ("add" | "finite", _):
            return one
        case ("multiply", _):
            return args[1 - place]
        case ("divide", _):
            return of("divide", minus(value) if place else one, last)
        case ("power", 0):
            return of("finite", of("divide", of("multiply", last, value), first))
        case ("power", 1):
            return of("finite", of("multiply", value, of("log", first)))
        case ("exp", _):
            return value
        case ("log", _):
            return of("divide", one, first)
        case ("sin", _):
            return of("cos", first)
        case ("cos", _):
            return minus(of("sin", first))
        case ("tanh", _):
            return of("negation", of("multiply", value, value))
        case ("arctan", _):
            return of("divide", one, of("add", one, of("multiply", first, first)))
        case ("larger", _):
            return one_if("olt" if place else "oge", first, last)
        case ("smaller", _):
            return one_if("oge" if place else "olt", first, last)
        case ("excess", _):
            is_active = one_if("oge", first, last)
            return minus(is_active) if place else is_active
        case ("choose", 1 | 2):
            return one_if("une" if place == 1 else "oeq", first, zero)
        case ("magnitude", _):
            return emitter.select(emitter.compare("olt", first, zero), minus(one), one)
    return None
