"""The other process's side of `open_project`."""

import pickle
from contextlib import suppress
from pathlib import Path
from typing import Any

import COPASI

from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import write_atomically
from ghostsens.engines.copasi.bindings import MESSAGE_CHARACTERS, STOCHASTIC
from ghostsens.engines.copasi.projects.export import faithful_sbml, plain_sbml, sbml_ids
from ghostsens.engines.copasi.projects.probing import probed
from ghostsens.engines.copasi.projects.project import (
    CHOICE_FILE,
    OUTCOME_FILE,
    PLAIN_EXPORT_FILE,
    PROJECT_FILE,
    Project,
)

_ON_A_VARYING_VOLUME = "SBML (52)"  # a needless warning on rate rules, whose export is right


def convert_in_folder(name: str) -> None:
    """Leaves the files that `open_project` reads."""
    folder = Path(name)
    outcome: Project | str
    try:
        outcome = _converted(folder / PROJECT_FILE)
    except GhostsensError as error:
        outcome = str(error)
    except Exception as error:  # the bindings raise plain Exception
        reason = " ".join(_complaints())[-MESSAGE_CHARACTERS:] or f"{error}."
        outcome = (
            f"COPASI could not read the file: {reason} Open it in a current COPASI, and save it again or "
            "export it as SBML."
        )
    write_atomically(folder / OUTCOME_FILE, pickle.dumps(outcome))
    # Last, since nothing but the merging of old results is lost if this one fails.
    with suppress(Exception):
        write_atomically(folder / PLAIN_EXPORT_FILE, plain_sbml(_loaded(folder / PROJECT_FILE)))


def _converted(path: Path) -> Project:
    # The export and the probes both change the model, so each gets a copy of its own.
    exported = _loaded(path)
    sbml = faithful_sbml(exported)
    complaints = _complaints()
    original = _loaded(path)
    model = original.getModel()
    sets = model.getModelParameterSets()
    return Project(
        sbml=sbml,
        stochastic=model.getModelType() == STOCHASTIC,
        avogadro=model.getAvogadro(),
        start_time=model.getInitialTime(),
        starts_steady=bool(original.getTask("Time-Course").getProblem().getStartInSteadyState()),
        complaints=complaints,
        parameter_sets=[sets.get(index).getObjectName() for index in range(sets.size())],
        probes=probed(model, sbml_ids(exported.getModel())),
    )


def _loaded(path: Path) -> Any:
    data_model = COPASI.CRootContainer.addDatamodel()
    if not data_model.loadModel(str(path)):
        raise RuntimeError("it gave no reason")
    if (index := pickle.loads(path.with_name(CHOICE_FILE).read_bytes())) is not None:
        model = data_model.getModel()
        model.getModelParameterSets().get(index).updateModel()
        model.applyInitialValues()
    return data_model


def _complaints() -> list[str]:
    """Empties COPASI's queue of messages, and returns those that are worse than a warning."""
    message_type = COPASI.CCopasiMessage
    found = []
    while message_type.size():
        message = message_type.getFirstMessage()
        lines = [line.strip() for line in message.getText().splitlines() if not line.startswith(">")]
        text = " ".join(filter(None, lines))
        is_grave = message.getType() in (message_type.RAW, message_type.ERROR, message_type.EXCEPTION)
        if is_grave and not text.startswith(_ON_A_VARYING_VOLUME):
            found.append(text[:MESSAGE_CHARACTERS])
    return list(dict.fromkeys(found))
