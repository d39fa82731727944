"""The notes that explain the rows of an answer: why some are not ok, and why some are 0."""

from collections.abc import Iterator

import numpy as np

from ghostsens.analysis.answer import Answer
from ghostsens.analysis.doubts import Cause
from ghostsens.analysis.rows import Rows
from ghostsens.analysis.study import Study
from ghostsens.core.notes import Note, Status, Topic
from ghostsens.core.wording import capitalized, each_of, listed

_MOST_TIMES = 6  # that a note names


def row_notes(answer: Answer) -> list[Note]:
    texts = [*_on_doubts(answer.study, answer.rows), *_on_zeros(answer.study, answer.rows)]
    return [Note(Topic.ROWS, text) for text in texts]


def _on_doubts(study: Study, rows: Rows) -> Iterator[str]:
    """The gravest doubts come first. A row that one of them settles is not mentioned again."""
    settled = np.zeros(rows.status.shape, dtype=bool)
    for doubt in sorted(rows.doubts, key=lambda doubt: (-doubt.status, not doubt.final)):
        mentioned = doubt.rows & ~settled
        if mentioned.any():
            way_out = " Use `transient`." if doubt.cause is Cause.NO_STEADY_STATE else ""
            which = _which_rows(study, mentioned)
            yield f"{doubt.status.label.capitalize()}, {which}: {doubt.reason}.{way_out}"
        if doubt.final or doubt.withheld:
            settled |= doubt.rows


def _on_zeros(study: Study, rows: Rows) -> Iterator[str]:
    formulas = [*(channel.propensity for channel in study.network.channels), *study.functions.exprs]
    idle = [
        parameter.label
        for index, parameter in enumerate(study.parameters)
        if not (any(map(parameter.stands_in, formulas)) or rows.connected[:, index].any())
        and (rows.status[..., index] == Status.OK).all()
    ]
    if idle:
        yield (
            f"{capitalized(each_of(idle))} stands in no rate law. A reaction's own parameter is written "
            "reaction.name."
        )
    if gain := study.question.gain:
        signal = study.observable_index(gain[1])
        if not rows.connected[signal].all():
            yield "The gain is unsupported for a parameter that does not move the signal."
    exact_zeros = ~rows.connected & (rows.status == Status.OK)
    if exact_zeros.any() and not study.question.plain:
        yield (
            "A sensitivity of exactly 0 means that no chain of reactions leads from the parameter to the "
            "observable, or that its term is switched off by a 0."
        )


def _which_rows(study: Study, rows: np.ndarray) -> str:
    """In words, for booleans [time, observable, parameter]."""
    times, observables, parameters = map(np.unique, np.nonzero(rows))
    parts = []
    if len(observables) < len(study.observables):
        parts.append(listed(study.observables[index].label for index in observables))
    if len(parameters) < len(study.parameters) or len(parameters) == 1:
        parts.append("by " + listed(study.parameters[index].label for index in parameters))
    if len(times) < len(study.times):
        shown = [f"{time:g}" for time in study.shown_times[times]]
        if len(shown) > _MOST_TIMES:
            parts.append(f"at {len(shown)} times from {shown[0]} to {shown[-1]}")
        else:
            parts.append(f"at time {', '.join(shown)}")
    return " ".join(parts) or ("all rows" if rows.all() else "some rows")
