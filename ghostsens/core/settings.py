"""Every option, declared once. The choice of an engine is beside the engines, in engine_table.py."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ghostsens.core.errors import GhostsensError
from ghostsens.core.options import (
    Anything,
    Assignments,
    Choice,
    Flag,
    Formula,
    NamedAssignments,
    Names,
    Numbers,
    Positive,
    Ranges,
    ResponseAndSignal,
    Settings,
    Switch,
    Times,
    Whole,
    option,
)

DEFAULT_PRECISION = 0.05
SIZE_OPTIONS = ("counts", "system_size", "molecules")  # the ways to say what a particle is
DEFAULT_SECONDS = 60.0
STEADY_START = "steady"
FEWEST_RUNS = 8  # two slots of four runs, the least that has an error bar
USUAL_FOLD = 3.0
_USUAL_RUNS = 100
_USUAL_STARTS = 4
_DRAWN_SEEDS = 10**9  # short enough to type


def _excluding(first: str, second: str) -> GhostsensError:
    return GhostsensError(f"{first} and {second} exclude each other. Give one of them.")


@dataclass(frozen=True, kw_only=True)
class Reading(Settings):
    """The user's say in what a model means."""

    set: Mapping[str, float] = option(
        Assignments(), "Change a parameter or an initial value. Repeatable.", default={}, metavar="ID=VALUE"
    )
    system_size: float | None = option(Positive(), "Particles per unit of substance.", metavar="N")
    molecules: Mapping[str, float] = option(
        Assignments(), "The system size at which species X peaks at N particles.", default={}, metavar="X=N"
    )
    counts: bool = option(Flag(), "The amounts are particle counts, whatever their unit.", default=False)
    laws: str | None = option(
        Choice(("auto", "deterministic", "stochastic")),
        "Whether A*A means A*(A-1). Default: where the law needs it.",
    )
    one_way: tuple[str, ...] = option(
        Names(), "Cut its law off at zero. Repeatable.", default=(), metavar="REACTION"
    )
    two_way: tuple[str, ...] = option(
        Names(), "Its negative terms run backward. Repeatable.", default=(), metavar="REACTION"
    )
    cell_to_cell: Mapping[str, float] = option(
        Assignments(),
        "Each run draws this value anew, with this cv. Repeatable.",
        default={},
        metavar="ID=CV",
    )
    start: str | None = option(
        Choice(("initial", STEADY_START)), "Where runs start. Default: the initial state, or as a .cps says."
    )
    step: Mapping[str, float] = option(
        Assignments(),
        "Change a value at time 0, after the start. Repeatable.",
        default={},
        metavar="ID=VALUE",
    )

    def __post_init__(self) -> None:
        if len(self.size_flags) > 1:
            raise _excluding(*self.size_flags[:2])
        if len(self.molecules) > 1 or min(self.molecules.values(), default=1) <= 0:
            raise GhostsensError("--molecules takes one species and a number above 0, as in X=500.")
        if min(self.cell_to_cell.values(), default=0) < 0:
            raise GhostsensError("--cell-to-cell takes a coefficient of variation from 0 up, as in k=0.25.")

    @property
    def size_flags(self) -> list[str]:
        """The flags that are given, among those that say how many particles an amount is."""
        given = {"--system-size": self.system_size, "--molecules": self.molecules, "--counts": self.counts}
        return [flag for flag, value in given.items() if value]

    def updated(self, changes: "Reading") -> "Reading":
        """This reading with whatever the other one gives."""
        size = changes if changes.size_flags else self
        return Reading(
            # A change comes last, so that it also wins over another spelling of its id.
            set={name: value for name, value in self.set.items() if name not in changes.set}
            | dict(changes.set),
            system_size=size.system_size,
            molecules=size.molecules,
            counts=size.counts,
            laws=changes.laws or self.laws,
            one_way=changes.one_way or self.one_way,
            two_way=changes.two_way or self.two_way,
            cell_to_cell={**self.cell_to_cell, **changes.cell_to_cell},
            start=changes.start or self.start,
            step={**self.step, **changes.step},
        )


@dataclass(frozen=True, kw_only=True)
class Question(Settings):
    """What the user wants to know."""

    times: tuple[float, ...] = option(
        Times(), "The times of interest, such as 10,50 or 0:300:10.", default=(), metavar="TIMES"
    )
    observe: tuple[str, ...] = option(
        Names(),
        "Such as R, U-V>5, [R], var(R), peak(R), reached(R>9), wait(R>9), given(R,U>0) or a reaction. "
        "Repeatable. Default: all species.",
        default=(),
        metavar="EXPR",
    )
    parameters: tuple[str, ...] = option(
        Names(),
        "A parameter, reaction.local or a reaction. Repeatable. Default: all.",
        default=(),
        metavar="ID",
        flag="--parameter",
    )
    plain: bool = option(Flag(), "The paper's estimators, with no variance reduction.", default=False)
    distribution: str | None = option(
        Formula(), "Also P(q) and dP(q)/dk for a whole-number q.", metavar="EXPR"
    )
    gain: tuple[str, str] | None = option(
        ResponseAndSignal(), "Also dln RESPONSE / dln SIGNAL.", metavar="RESPONSE SIGNAL"
    )
    mean_field: bool = option(Flag(), "Also the deterministic sensitivities.", default=False)
    hessian: bool = option(Flag(), "Also the second derivatives.", default=False)
    fisher: bool = option(Flag(), "Also the Fisher information of the path.", default=False)
    reweight: Mapping[str, float] = option(
        Assignments(), "Also the means at a nearby value. Repeatable.", default={}, metavar="ID=VALUE"
    )

    @property
    def steady(self) -> bool:
        return not self.times

    @property
    def horizon(self) -> float:
        """The last time of interest; infinite for the steady state."""
        return self.times[-1] if self.times else math.inf

    @property
    def verb(self) -> str:
        """Of the command that asks it."""
        return "steady" if self.steady else "transient"

    @property
    def named(self) -> list[str]:
        """Each observable that any option names, once."""
        named = [*self.observe, *(self.gain or ()), *([self.distribution] if self.distribution else [])]
        return list(dict.fromkeys(named))

    @property
    def needs_exact_weights(self) -> bool:
        """Noise in a weight averages out of a covariance, but not out of a square or an exponential."""
        return self.hessian or self.fisher or bool(self.reweight)


@dataclass(frozen=True, kw_only=True)
class Work(Settings):
    """How much to sample, and where."""

    precision: float | None = option(
        Positive(),
        f"Stop once errors are this share of the largest effect. Default: {DEFAULT_PRECISION:g}.",
        metavar="P",
    )
    max_seconds: float | None = option(
        Positive(), f"Stop by then with what there is. Default: {DEFAULT_SECONDS:g}.", metavar="S"
    )
    events: int | None = option(Whole(1), "A fixed number of events instead, such as 1e7.", metavar="N")
    runs: int | None = option(Whole(FEWEST_RUNS), "A fixed number of runs instead.", metavar="N")
    seed: int | None = option(Whole(0), "With fixed work, it repeats a result.", metavar="N")
    workers: int | None = option(Whole(1), "Default: all cores.", metavar="N", recorded=False)
    scheduler: Any = option(Anything(), "Work on this Dask cluster.", metavar="ADDRESS", recorded=False)
    progress: bool | None = option(Anything(), recorded=False)

    def __post_init__(self) -> None:
        if self.events and self.runs:
            raise _excluding("--events", "--runs")

    @property
    def is_fixed(self) -> bool:
        return bool(self.events or self.runs)

    def updated(self, changes: "Work") -> "Work":
        """This work with whatever the other gives. Its runs replace these events, and the other way round."""
        given = {name: value for name, value in vars(changes).items() if value is not None}
        if changes.is_fixed:
            given |= {"events": changes.events, "runs": changes.runs}
        return replace(self, **given)

    def seeded(self) -> "Work":
        """With a seed drawn, if the user gave none, so that the result can name it."""
        if self.seed is not None:
            return self
        return replace(self, seed=secrets.randbelow(_DRAWN_SEEDS))


@dataclass(frozen=True, kw_only=True)
class Steady(Settings):
    """How to sample a steady state."""

    lag: float | None = option(Positive(), "Default: chosen from the data.", metavar="T")
    burn_in: float | None = option(Positive(or_zero=True), "Default: chosen from the data.", metavar="T")
    lag_steps: int | None = option(Whole(1), "The lag in firings instead.", metavar="N")
    method: str = option(
        Choice(("time-average", "ensemble")), "Default: time-average.", default="time-average"
    )
    preaverage: bool | None = option(
        Switch(), "Replace waiting times by their means. Default: with --engine native."
    )

    def __post_init__(self) -> None:
        if self.lag is not None and self.lag_steps is not None:
            raise _excluding("--lag", "--lag-steps")

    @property
    def ensemble(self) -> bool:
        return self.method == "ensemble"


@dataclass(frozen=True, kw_only=True)
class Sweep(Settings):
    """The values that a sweep goes through."""

    vary: str = option(Anything(), "What to change.", metavar="ID")
    values: tuple[float, ...] = option(Numbers(), "Its values.", default=(), metavar="V1,V2")


@dataclass(frozen=True, kw_only=True)
class TimeCourse(Settings):
    """The simulation that a ghost model is set up for."""

    duration: float | None = option(
        Positive(), "Set it up for transient results up to T. Default: steady state.", metavar="T"
    )
    intervals: int | None = option(Whole(1), "Default: chosen from the model.", metavar="N")


@dataclass(frozen=True, kw_only=True)
class Conditions(Settings):
    """Variants of a model, each of which is analysed."""

    conditions: Mapping[str, Mapping[str, float]] = option(
        NamedAssignments(),
        'Compare this condition with others, as in "drug: k=2, X=5". Repeatable.',
        default={},
        metavar="TEXT",
        flag="--condition",
    )
    parameter_sets: tuple[str, ...] = option(
        Names(),
        "Compare the parameter sets of a .cps file. Repeatable.",
        default=(),
        metavar="NAME",
        flag="--parameter-set",
    )

    def __post_init__(self) -> None:
        if both := self.conditions.keys() & set(self.parameter_sets):
            raise GhostsensError(f"'{both.pop()}' names a parameter set. Give the condition another name.")


@dataclass(frozen=True, kw_only=True)
class Simulation(Settings):
    """The runs that `simulate` is to give."""

    runs: int = option(Whole(1), f"Default: {_USUAL_RUNS}.", default=_USUAL_RUNS, metavar="N")
    histograms: tuple[float, ...] = option(
        Numbers(), "--plot is to draw histograms at these times.", default=(), metavar="TIMES"
    )


@dataclass(frozen=True, kw_only=True)
class Fitting(Settings):
    """How to fit, and what to consider measuring next."""

    ranges: Mapping[str, tuple[float, float]] = option(
        Ranges(), "Fit it within these bounds. Repeatable.", default={}, metavar="ID=LOW:HIGH", flag="--range"
    )
    efficiency: Mapping[str, float] = option(
        Assignments(),
        "The share of the molecules that are detected. To fit it, give --parameter efficiency.",
        default={},
        metavar="X=SHARE",
    )
    starts: int = option(
        Whole(1), f"How many searches to begin. Default: {_USUAL_STARTS}.", default=_USUAL_STARTS, metavar="N"
    )
    design_times: tuple[float, ...] = option(
        Times(), "Rank these times for a next experiment.", default=(), metavar="TIMES"
    )
    design_conditions: Mapping[str, Mapping[str, float]] = option(
        NamedAssignments(),
        "Likewise, as in dose=5. Repeatable.",
        default={},
        metavar="TEXT",
        flag="--design-condition",
    )


@dataclass(frozen=True, kw_only=True)
class Variation(Settings):
    """The ranges over which `sobol` varies the parameters."""

    fold: float | None = option(
        Positive(), f"Each goes from value/F to value*F. Default: {USUAL_FOLD:g}.", metavar="F"
    )
    ranges: Mapping[str, tuple[float, float]] = option(
        Ranges(), "One parameter's own range. Repeatable.", default={}, metavar="ID=LOW:HIGH", flag="--range"
    )

    def __post_init__(self) -> None:
        if self.fold is not None and self.fold <= 1:
            raise GhostsensError(
                "--fold must be above 1. With 3, each parameter goes from a third to three times its value."
            )
