"""Several analyses in turn, as one result: those of a sweep, or of some conditions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from ghostsens.core import interrupts
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import WARNING, Stop
from ghostsens.output.outcome import Outcome

_SHARED_FACTS = ("model", "versions", "engine", "estimator", "time_unit", "units", "names", "reactions")
# `merge` compares the first three, `solver` lets a table hide tiny errors, and the last chooses a picture.
_OPTIONAL_FACTS = ("start", "reweight", "ranges", "solver", "histograms")

Each = TypeVar("Each", bound=Outcome)


@dataclass(frozen=True, eq=False, kw_only=True)
class Case(Generic[Each]):
    """One of the analyses."""

    columns: Mapping[str, Any]  # that tell its rows apart from the others'
    text: str  # for notes, such as "k = 2"
    analyse: Callable[[int], Each]  # from a seed
    obvious: Sequence[str] = ()  # the notes that only say what its columns do


@dataclass(frozen=True, eq=False, kw_only=True)
class Series(Generic[Each]):
    done: dict[Case[Each], Each]
    refusals: dict[Case[Each], GhostsensError]
    stop: Stop | None  # why it ended early, if it did
    left: list[Case[Each]]  # those that were not finished for that

    def joined(self, facts: Mapping[str, Any], last_notes: Sequence[str], preposition: str) -> Each:
        results = list(self.done.values())
        first = results[0]
        run = {key: first.run[key] for key in (*_SHARED_FACTS, *_OPTIONAL_FACTS) if key in first.run}
        run["engine"] = "+".join(dict.fromkeys(result.run["engine"] for result in results))
        run["lag"] = max((result.run["lag"] for result in results if result.run["lag"]), default=None)
        run["events"] = sum(result.run["events"] for result in results)
        run |= facts
        if first.run["seed"] is None:
            run["seed"] = None
        if self.stop:
            run["stopped_by"] = self.stop.value

        table = _stacked({case: result.table for case, result in self.done.items()})
        tables = {}
        for name in dict.fromkeys(name for result in results for name in result.tables):
            tables[name] = _stacked(
                {case: each.tables[name] for case, each in self.done.items() if name in each.tables}
            )
        notes = self._notes(preposition)
        notes += [f"{WARNING}{case.text} has no rows. {error}" for case, error in self.refusals.items()]
        return type(first)(table, tables, [*notes, *last_notes], run, first.inputs)

    @property
    def lacked_time(self) -> bool:
        return any(result.run.get("stopped_by") == Stop.TIME for result in self.done.values())

    def _notes(self, preposition: str) -> list[str]:
        """Those that hold in every case come first, and once."""
        own = {
            case: [note for note in result.notes if note not in case.obvious]
            for case, result in self.done.items()
        }
        first, *others = own.values()
        everywhere = [note for note in first if all(note in notes for notes in others)]
        apart = [
            f"{preposition} {case.text}: {note}"
            for case in own
            for note in own[case]
            if note not in everywhere
        ]
        return everywhere + apart


def in_turn(cases: Sequence[Case[Each]], seed: int | None) -> Series[Each]:
    """An interruption, or the refusal of a later case, loses none that is done."""
    done: dict[Case[Each], Each] = {}
    refusals = {}
    stop = None
    cut_short = None
    seeds = np.random.SeedSequence(seed).generate_state(len(cases)).tolist()
    try:
        for case, own_seed in zip(cases, seeds, strict=True):
            try:
                done[case] = case.analyse(own_seed)
            except GhostsensError as error:
                if not done:  # most likely the fault is in the question, and no work is lost yet
                    raise
                refusals[case] = error
            if case in done and (why := done[case].run.get("stopped_by")) in (
                Stop.INTERRUPT,
                Stop.LOST_CLUSTER,
            ):
                stop = Stop(why)
                cut_short = case
            elif interrupts.was_interrupted():
                stop = Stop.INTERRUPT
            if stop:
                break
        interrupts.hold()
    except KeyboardInterrupt:
        if not done:
            raise
        stop = Stop.INTERRUPT
    left = [case for case in cases if case is cut_short or not (case in done or case in refusals)]
    return Series(done=done, refusals=refusals, stop=stop, left=left)


def _stacked(tables: Mapping[Case[Each], pd.DataFrame]) -> pd.DataFrame:
    """The table of each case, one below the other."""
    stacked = pd.concat([table.assign(**case.columns) for case, table in tables.items()], ignore_index=True)
    first = list(next(iter(tables)).columns)
    return stacked[[*first, *stacked.columns.drop(first)]]
