"""The graph kernel's rates and random numbers, and the decorators for all of its parts.

A firing updates only the rates that depend on it, and brings only their integrals up to date. Mass-action
rates are computed here; all other formulas come from the model's own compiled function.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from ghostsens.engines.native.cached_kernel import NUMBA_OPTIONS
from ghostsens.engines.native.graph_arrays import (
    ALL_SLOPES,
    CLOCK,
    FLOWING,
    GROUP_BITS,
    MASS_ACTION,
    NOW,
    PEAK,
    KernelTables,
    Scratch,
)

NO_CHANNEL = -1  # tested as `< 0`, which tells the compiler that any other channel is a plain index

# Only the kernel calls its parts, so they need no wrappers for Python or C, which are slow to compile.
_PART_OPTIONS = {**NUMBA_OPTIONS, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled = numba.njit(**_PART_OPTIONS)
# For what runs at every firing: a real call would pass every field of the tables.
inlined = numba.njit(**_PART_OPTIONS, forceinline=True)
# For the steps of a longer function. numba copies them into their caller before it compiles, and so does not
# optimise the code of all that they call once more.
spliced = numba.njit(**_PART_OPTIONS, inline="always")


@intrinsic
def call_formula(
    _: Any, address: Any, formula: Any, state: Any, time: Any, constants: Any, slopes: Any
) -> Any:
    """Calls the function at an address with the other arguments. Arrays go as pointers, and None as null."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address_value, *arguments = [
            context.make_array(kind)(context, builder, value).data
            if isinstance(kind, numba.types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        function_type = ir.FunctionType(ir.DoubleType(), [argument.type for argument in arguments])
        function = builder.inttoptr(address_value, function_type.as_pointer())
        return builder.call(function, arguments)

    return numba.float64(numba.int64, numba.int64, state, numba.float64, constants, slopes), generate


@inlined
def evaluate(tables: KernelTables, work: Scratch, formula: int, time: float) -> float:
    """The value of one of the model's formulas in the present state."""
    return call_formula(tables.function, formula, work.state, time, tables.constants, None)  # type: ignore[call-arg]


@inlined
def evaluate_slopes(tables: KernelTables, work: Scratch, stage: int, time: float) -> None:
    """Fills a row of the slopes with all rate rules and flowing rates in the present state."""
    call_formula(tables.function, ALL_SLOPES, work.state, time, tables.constants, work.slopes[stage])  # type: ignore[call-arg]


@inlined
def uniform(s: np.ndarray) -> float:
    """A number in [0, 1), by xoshiro256+ (Blackman and Vigna) from the state `s`, which it moves on."""
    bits = s[0] + s[3]
    shifted = s[1] << np.uint64(17)
    s[2] ^= s[0]
    s[3] ^= s[1]
    s[1] ^= s[2]
    s[0] ^= s[3]
    s[2] ^= shifted
    s[3] = (s[3] << np.uint64(45)) | (s[3] >> np.uint64(19))
    return np.int64(bits >> np.uint64(11)) * 2.0**-53  # the top 53 bits are what a double can hold


@inlined
def update_rate(tables: KernelTables, work: Scratch, slot: np.uint32, now: float) -> None:
    """Brings the integral of a slot up to now with its old rate, and gives it that of the present state."""
    if tables.formula[slot] == MASS_ACTION:
        rate = (
            tables.coefficient[slot]
            * work.state[tables.factors[slot, 0]]
            * work.state[tables.factors[slot, 1]]
            * work.state[tables.factors[slot, 2]]
        )
    else:
        rate = evaluate(tables, work, tables.formula[slot], work.moment[CLOCK])
    old_rate = work.rate[slot]
    work.integral[slot] += old_rate * (now - work.since[slot])
    work.since[slot] = now
    work.rate[slot] = rate
    if slot < tables.channels:
        work.groups[slot >> np.uint32(GROUP_BITS)] += rate - old_rate


@compiled
def sum_groups(tables: KernelTables, work: Scratch) -> None:
    """Sums the groups afresh, which clears the rounding that adding differences leaves in them."""
    for group in range(len(work.groups)):
        work.groups[group] = 0.0
    for channel in range(tables.channels):
        work.groups[channel >> GROUP_BITS] += work.rate[channel]
    work.moment[PEAK] = 0.0


@compiled
def update_all_rates(tables: KernelTables, work: Scratch) -> None:
    """For a change that no list of dependents covers: a new run, an event or a step in time."""
    for slot in range(len(work.rate)):
        if tables.formula[slot] != FLOWING:
            update_rate(tables, work, np.uint32(slot), work.moment[NOW])
    sum_groups(tables, work)


@inlined
def channel_at(tables: KernelTables, work: Scratch, target: float) -> int:
    """The first channel at which the rates add up to more than the target: by groups, then within one.

    Returns NO_CHANNEL if rounding has left the target past the end.
    """
    for group in range(len(work.groups)):
        if target < work.groups[group]:
            for channel in range(group << GROUP_BITS, min((group + 1) << GROUP_BITS, tables.channels)):
                target -= work.rate[channel]
                if target < 0:
                    return channel
            break
        target -= work.groups[group]
    return NO_CHANNEL
