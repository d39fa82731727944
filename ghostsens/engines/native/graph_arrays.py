"""The arrays that the graph kernel reads and writes, and the meaning of the numbers in them.

A slot is a rate with its integral: the propensities first, then the rates of the terms that are not counts.
A rate is flowing if it varies continuously, with time or with a variable that has a rate rule. A formula is
the number of an output of the model's own compiled function.

The records are named tuples because numba cannot take dataclasses.
"""

from typing import NamedTuple

import numpy as np

# What the kernel and its parts return. All after PAUSED are failures.
FINISHED = 0
PAUSED = 1  # there is more to do
BAD_STATE = 2
BAD_ASSIGNMENT = 3
ENDLESS_EVENTS = 4

# In place of a formula.
MASS_ACTION = -1
FLOWING = -2
FIXED_VOLUME = -1
ALL_SLOPES = -1  # a whole row of `Scratch.slopes`

# The columns of `KernelTables.flowing` and `KernelTables.jump`.
SLOT = 0
FORMULA = 1

# The columns of `KernelTables.event_flags`.
PERSISTENT = 0
USES_TRIGGER_VALUES = 1
CONTESTED = 2  # its order among events of equal priority can matter
CREEPS = 3

# The places in `Scratch.moment`.
NOW = 0  # the time that the run has reached
CLOCK = 1  # the time that formulas see; it moves only at steps in time, and when triggers are looked at
NEXT_STEP = 2  # the next time at which a rate or a trigger may jump
PEAK = 3  # the largest total propensity since the groups were summed afresh
STEP_LENGTH = 4  # the next to try, in following the rate rules
MOMENT_SIZE = 5

# The places in `Scratch.progress`.
RUN = 0
ROW = 1
FIRINGS_IN_ROW = 2
BEGUN = 3  # whether the run has been set to its start
LAST_EVENT = 4  # the last to be executed, which a failure is blamed on
RULE_STEPS = 5  # of the rate rules, since the kernel last counted them as work
PROGRESS_SIZE = 6

# The columns of the queue of events, whose rows are called lines.
EVENT = 0
FIRST_VALUE = 1  # from here on, the values that it is to assign

STAGES = 7  # of a step of the rate rules
MASS_ACTION_FACTORS = 3  # the kernel multiplies this many, with no loop
GROUP_BITS = 4  # a group has 16 channels; choosing one searches the groups, and then one group


class KernelTables(NamedTuple):
    """A network and its weights, as the kernel reads them.

    A list of lists is an array of all items, with an array `..._start` of where each list starts. So the
    dependents of a channel c are `dependent[dependent_start[c] : dependent_start[c + 1]]`.
    """

    function: int  # the address of the model's function, which `graph_tables.formulas_ir` writes
    constants: np.ndarray
    channels: int
    species: int  # so many positions at the start of the state are counts

    formula: np.ndarray  # [slot]: of its rate, or MASS_ACTION or FLOWING
    coefficient: np.ndarray  # [slot], for mass action
    factors: np.ndarray  # [slot, factor], for mass action: positions in `Scratch.state`
    flowing: np.ndarray  # [entry, column]: the flowing slots, in order
    flowing_channels: int  # so many entries at the start of `flowing` are propensities

    # For each channel, what a firing changes.
    change_start: np.ndarray
    change_position: np.ndarray
    change_amount: np.ndarray
    dependent_start: np.ndarray
    dependent: np.ndarray  # the slots whose rates must be updated
    jump_start: np.ndarray
    jump: np.ndarray  # [item, column]: the slots that jump, and by how much
    watched: np.ndarray  # [channel]: whether it changes something that a trigger reads

    # For each event.
    triggers: np.ndarray  # formulas
    priorities: np.ndarray  # formulas
    event_flags: np.ndarray  # [event, column]
    assignment_start: np.ndarray
    assignment_position: np.ndarray
    assignment_formula: np.ndarray
    assignment_volume: np.ndarray  # a formula, or FIXED_VOLUME

    step_times: np.ndarray  # formulas of the candidates for the next step in time

    rule_position: np.ndarray  # [rule]
    flowing_triggers: np.ndarray  # the events whose trigger can change between firings and steps in time


class Scratch(NamedTuple):
    """All that the kernel remembers, so that it can pause and go on."""

    state: np.ndarray  # [variable], and then a 1 that stands for the missing factors of mass action
    rate: np.ndarray  # [slot]; 0 for one that is flowing
    since: np.ndarray  # [slot]: the time at which its rate was last updated
    integral: np.ndarray  # [slot]: of the rate up to `since`, or up to now if it is flowing
    jumps: np.ndarray  # [slot]: their sum in this run; for a channel, that less `firings`
    firings: np.ndarray  # [channel], over all runs
    groups: np.ndarray  # [group]: the sum of its channels' rates
    triggered: np.ndarray  # [event]: the last value of its trigger
    acts: np.ndarray  # [event]: how often it has changed something, over all runs
    before: np.ndarray  # [rule]: its variable at the start of a step
    peaks: np.ndarray  # [rule]: the largest size of its variable in this run
    slopes: np.ndarray  # [stage, rule and then flowing entry]
    random: np.ndarray  # [word]: the state of the generator
    moment: np.ndarray  # doubles, in the places named above
    progress: np.ndarray  # integers, in the places named above
