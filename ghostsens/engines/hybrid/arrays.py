"""The arrays that the hybrid kernel reads and writes, and the meaning of the numbers in them.

The kernel steps several runs side by side, each in a lane, or a coupled pair in two. A process is a channel
or a rate rule. It is continuous in a lane if it flows there, and discrete if it fires one by one. A position
of the state is fluid if a continuous process changes it. A span is (from, to) in another array.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ghostsens.engines.native.base import ALIGNMENT

LANES = 8  # doubles in the widest vector of today's processors
COPIES = 2  # at most

# SplitMix64 (Steele, Lea and Flood, 2014): each word is a scrambled count, so a stream costs one number.
GOLDEN = 0x9E3779B97F4A7C15
MIXERS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))  # shifts and factors

STUCK = 5  # a failure beside those of the graph kernel: no step is short enough

_VECTOR = ("f8", (LANES,))
_SPAN = ("i8", (2,))


def _record(**fields: str | tuple[str, tuple[int, ...]]) -> np.dtype:
    """The vectors come first, so that all are aligned."""
    packed = np.dtype(sorted(fields.items(), key=lambda field: field[1] != _VECTOR))
    unit = ALIGNMENT if _VECTOR in fields.values() else 8
    places: Any = packed.fields
    offsets = [places[name][1] for name in fields]
    size = unit * math.ceil(packed.itemsize / unit)
    layout: Any = {
        "names": list(fields),
        "formats": list(fields.values()),
        "offsets": offsets,
        "itemsize": size,
    }
    return np.dtype(layout, align=True)


POSITION = _record(
    is_count="i8",
    is_read="i8",  # by the rate of some process
    is_curved="i8",  # some rate is not linear in it
    is_watched="i8",  # by a trigger
    movers=_SPAN,  # the processes that change it
    lower=_SPAN,  # its column of L in `matrix`, which follows its pivot
    upper=_SPAN,  # its row of U
    state=_VECTOR,
    peak=_VECTOR,  # its largest size so far
    is_fluid=_VECTOR,
    decay=_VECTOR,  # the rate at which the continuous processes undo a change of it
    diffusion=_VECTOR,  # the variance that they add in a unit of time
    damped=_VECTOR,  # the share of its variance that the rates do not see in a step
    bursts=_VECTOR,  # a further such variance, which it has from upstream, over the square of its count
    narrowness=_VECTOR,  # its own variance over Poisson's, if that is less, as near a saturation
    steepness=_VECTOR,  # the largest square of an elasticity among the rates that are curved in it
    # Of the step that is being tried:
    drift=_VECTOR,  # at its start
    middle_drift=_VECTOR,
    first_stage=_VECTOR,
    second_stage=_VECTOR,
    settled=_VECTOR,  # early in it, once the stiff modes have relaxed
    end=_VECTOR,  # without noise and discrete firings
    mean=_VECTOR,  # over the step, likewise
    jump=_VECTOR,  # by the discrete firings
)
PROCESS = _record(
    is_channel="i8",
    may_be_fast="i8",  # it changes nothing that a trigger watches
    law="i8",  # the numbers of its formulas for single states
    propensity="i8",
    changes=_SPAN,
    inputs=_SPAN,
    dependents=_SPAN,  # the processes that read what it changes
    is_continuous=_VECTOR,
    last_flowed=_VECTOR,  # the time at which it was last continuous
    pace=_VECTOR,  # its firings in a unit of time, of late
    counted=_VECTOR,  # its discrete firings since that was last judged
    counted_for=_VECTOR,  # and the time since then
    fraction=_VECTOR,  # of a firing, beyond the whole ones that the state holds
    factor=_VECTOR,  # its rate is its law times this...
    offset=_VECTOR,  # ...plus this, which serves where a law can be 0
    is_averaged=_VECTOR,  # over the damped noise of its inputs, so that its propensity is no guide
    clock=_VECTOR,  # the integral of its hazard up to its next firing, which the copies of a pair share
    firings=_VECTOR,  # over all runs
    streams=("u8", (LANES,)),
    # Of the step that is being tried:
    early_rate=_VECTOR,
    middle_rate=_VECTOR,  # 0 if it is discrete
    last_rate=_VECTOR,
    rate=_VECTOR,  # at the mean
    hazard=_VECTOR,  # the larger rate among the copies in which it is discrete
    excess=_VECTOR,  # the continuous firings that the discrete ones add
    fired=_VECTOR,
    # Between two discrete firings of one run or pair:
    rate_now=("f8", (COPIES,)),
    hazard_now="f8",
    since="f8",  # the time in the step up to which `clock` and `excess` are right
    due="f8",
    is_listed="i8",  # among those that may be due in this step
)
CHANGE = _record(position="i8", process="i8", amount=_VECTOR)  # the copies of a pair may differ in a burst
INPUT = _record(position="i8", is_curved="i8", jumps="i8")
PRODUCT = _record(entry="i8", input="i8", change="i8")  # a slope times a change, and its place in `matrix`

# What steps all lanes together.
CONTROL = _record(
    now=_VECTOR,
    step=_VECTOR,  # 0 in an idle lane
    length=_VECTOR,  # of a usual step, by which a channel is called fast
    longest=_VECTOR,
    clock=_VECTOR,  # as in the graph kernel
    next_step=_VECTOR,
    times=_VECTOR,  # that the formulas see
    may_split=_VECTOR,
    error=_VECTOR,  # of the step that was tried, over the tolerance
    fastest=_VECTOR,  # the largest decay among the species whose noise a row must show
    is_unsettled=_VECTOR,  # a rate is curved in a stiff species that starts far from its balance
    has_discrete=_VECTOR,  # channels
    has_firings=_VECTOR,
    is_averaged=_VECTOR,
    is_accepted=_VECTOR,
    is_negative=_VECTOR,
    streams=("u8", (LANES,)),
    next_run="i8",
    steps="f8",  # so far, in all lanes
    discrete_firings="f8",
    failed_lane="i8",
)
# One run, or pair of runs, that is under way.
RUN = _record(
    index="i8",  # negative while there is none
    row="i8",
    macro_step="f8",  # the longest step whose error is tolerable; real ones are a part of it
    steps_to_go="f8",  # of the usual length, before that is tried anew
    last_step="f8",
    setbacks="i8",  # steps that were cut or failed, since a far longer one was tried
    limit="f8",  # on the next step
    goal="f8",  # the time at the end of the step
    is_cut="i8",  # its discrete firings are done, and ended it early
)


class Tuning(NamedTuple):
    """How closely runs follow the exact process."""

    copies: int
    fineness: float  # the steps in one macro step
    fewest_steps: float  # macro steps in a run
    abundant: float  # particles, from which a species may flow
    fast: float  # firings in a step, from which a channel may
    shows_noise: bool  # whether rows have the whole variance of abundant species
    is_whole: bool  # whether they are in whole particles
    is_a_check: bool  # whether it departs from all that is only assumed, to show what that is worth


class Sheet(NamedTuple):
    """A network as the kernel reads it, and all that the kernel remembers, so that it can pause and go on."""

    tuning: Tuning
    rates_function: int  # the address of that from `formulas.rates_ir`
    formula_function: int  # and of that for one formula in one state
    constants: np.ndarray
    channels: int  # so many processes come before the rate rules

    positions: np.ndarray
    order: np.ndarray  # the positions that any process changes, in their order as pivots
    processes: np.ndarray
    changes: np.ndarray  # by process
    movers: np.ndarray  # the same by position
    inputs: np.ndarray
    dependents: np.ndarray
    products: np.ndarray
    partners: np.ndarray  # [entry]: its row if it is in L, its column if it is in U
    targets: np.ndarray  # the entries that elimination updates, in turn

    control: np.ndarray  # one record
    runs: np.ndarray
    point: np.ndarray  # [position, lane]: where the rates are wanted
    rates: np.ndarray  # [each law, then each propensity, then the slope by each input; lane]
    matrix: np.ndarray  # [entry, lane]: I - gamma h J, and then its factors
    side: np.ndarray  # [position, lane]: the right side of a linear system, and then its solution
    single: np.ndarray  # [copy, position]: a state for the formulas of single states
    shift: np.ndarray  # [copy, position]: by the `excess`, at the end of the step
    listed: np.ndarray  # the channels that may be due
    triggered: np.ndarray  # [lane, event]
    event_streams: np.ndarray  # [lane, word]
