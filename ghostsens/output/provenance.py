"""Putting a result together, with all that is needed to make it again."""

import platform
import shlex
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from ghostsens._version import __version__
from ghostsens.core.doubts import Cause
from ghostsens.core.files import FilePath
from ghostsens.core.notes import Note, Status, Topic
from ghostsens.core.options import Settings
from ghostsens.core.wording import capitalized, each_of, listed
from ghostsens.diagnostics.answer import Answer
from ghostsens.diagnostics.pooling import MAIN
from ghostsens.diagnostics.rows import Rows
from ghostsens.model.network import Network
from ghostsens.output.model_text import model_tables
from ghostsens.output.naming import names_in, with_names
from ghostsens.output.result import Result
from ghostsens.output.tables import Tables
from ghostsens.study.study import Study

_LIBRARIES = ("python-copasi", "copasi-basico", "python-libsbml", "numpy")  # those that results depend on

_MOST_TIMES = 6  # that a note names


def command_line(verb: str, files: Sequence[str], settings: Iterable[Settings]) -> str:
    options = [word for group in settings for word in group.words()]
    return shlex.join(["ghostsens", verb, *files, *options])


def assemble(
    network: Network,
    answer: Answer,
    *,
    checksums: Mapping[str, str],
    engine: str,
    command: str,
    started: float,
    inputs: Iterable[FilePath],
) -> Result:
    """`network` is the model as it was loaded, and `started` when the call began, as time.time()."""
    study = answer.study
    tables = Tables(answer).all()
    main = tables.pop(MAIN)

    on_the_run = [note for note in answer.notes if note.topic is Topic.RUN]
    on_the_size = [note for note in answer.notes if note.topic is Topic.SIZE]
    on_the_method = [note for note in answer.notes if note.topic not in (Topic.RUN, Topic.SIZE)]
    on_the_rows = [
        *_on_doubts(study, answer.rows),
        *_on_further_tables(answer),
        *_on_zeros(study, answer.rows),
    ]
    notes: list[Note | str] = [
        *on_the_size,
        *network.notes,
        *study.notes,
        *on_the_method,
        *on_the_rows,
        *on_the_run,
    ]
    if answer.mean_field and main["mean_field_sensitivity"].isna().any():
        notes.append(
            "Mean-field values are missing for statistics, draws and stoichiometries, and where the "
            "equations do not settle."
        )

    units = {parameter.label: network.units.get(parameter.name) for parameter in study.parameters}
    run = run_facts(
        network,
        checksums,
        engine,
        command,
        {"units": {label: unit for label, unit in units.items() if unit}, **answer.facts},
    )
    if study.question.reweight:
        run["reweight"] = dict(study.question.reweight)
    run["seconds"] = round(time.time() - started, 3)
    return Result(main, tables, in_words(notes, network), run, inputs)


def run_facts(
    network: Network, checksums: Mapping[str, str], engine: str, command: str, own: Mapping[str, Any]
) -> dict[str, Any]:
    """What the result of any verb says of how it was made, with the verb's `own` facts."""
    return {
        "model": network.name,
        **checksums,
        "versions": {
            "ghostsens": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in _LIBRARIES},
        },
        "engine": engine,
        "seed": None,
        "lag": None,
        "events": 0,
        "time_unit": network.time_unit,
        "units": {},
        "names": names_in(network),
        **own,
        "command": command,
        "reactions": model_tables(network)["Reactions"].to_numpy().tolist(),
    }


def in_words(notes: Iterable[Note | str], network: Network) -> list[str]:
    """With the model's own names."""
    names = names_in(network)
    return [with_names(str(note), names) for note in notes]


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


def _on_further_tables(answer: Answer) -> Iterator[str]:
    """Only the reasons that the main table does not share."""
    known = {doubt.reason for doubt in answer.rows.doubts}
    for name, rows in [("distribution", answer.bins), ("Hessian", answer.hessian)]:
        for doubt in rows.doubts if rows else ():
            if doubt.reason not in known:
                yield f"{doubt.status.label.capitalize()}, some rows of the {name}: {doubt.reason}."
    if answer.fisher:
        yield (
            "The Fisher information is that of whole paths, with every firing seen, whatever is observed. "
            "Measurements of some species at some times hold less, and often far less."
        )


def _on_zeros(study: Study, rows: Rows) -> Iterator[str]:
    idle = [
        parameter.label
        for index, parameter in enumerate(study.parameters)
        if not (study.network.channels_with(parameter.tangents) or study.functions.holding(parameter))
        and not rows.connected[:, index].any()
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
