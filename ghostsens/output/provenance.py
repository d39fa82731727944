"""Putting a result together, with all that is needed to make it again."""

import platform
import shlex
import time
from collections.abc import Iterable, Mapping, Sequence
from importlib.metadata import version

from ghostsens._version import __version__
from ghostsens.analysis.answer import Answer
from ghostsens.core.files import FilePath
from ghostsens.core.notes import Note, Topic
from ghostsens.core.options import Settings
from ghostsens.model.network import Network
from ghostsens.output.model_text import model_tables
from ghostsens.output.naming import names_in, with_names
from ghostsens.output.result import Result
from ghostsens.output.row_notes import row_notes
from ghostsens.output.tables import Tables

_LIBRARIES = ("python-copasi", "copasi-basico", "python-libsbml", "numpy")  # those that results depend on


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
    tables = Tables(answer)
    main = tables.main()

    on_the_run = [note for note in answer.notes if note.topic is Topic.RUN]
    on_the_method = [note for note in answer.notes if note.topic is not Topic.RUN]
    notes = [*network.notes, *study.notes, *on_the_method, *row_notes(answer), *on_the_run]
    if answer.mean_field and main["mean_field_sensitivity"].isna().any():
        text = (
            "Mean-field values are missing for statistics, draws and stoichiometries, and where the "
            "equations do not settle."
        )
        notes.append(Note(Topic.ROWS, text))

    units = {parameter.label: network.units.get(parameter.name) for parameter in study.parameters}
    names = names_in(network)
    run = {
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
        "units": {label: unit for label, unit in units.items() if unit},
        "names": names,
        **answer.facts,
        "command": command,
        "reactions": model_tables(network)["Reactions"].to_numpy().tolist(),
    }
    if study.question.reweight:
        run["reweight"] = dict(study.question.reweight)
    others = tables.others()
    run["seconds"] = round(time.time() - started, 3)
    return Result(main, others, [with_names(str(note), names) for note in notes], run, inputs)
