"""The model of a .cps file, as the converting process hands it over."""

import pickle
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ghostsens.core.errors import GhostsensError

_SECONDS_TO_CONVERT = 120  # a loader that takes longer is taken to hang
# The program of the converting process. Its arguments are a folder, and then our own sys.path.
_CONVERT = (
    "import sys; sys.path[:] = sys.argv[2:]; "
    "from ghostsens.engines.copasi.projects.conversion import convert_in_folder; "
    "convert_in_folder(sys.argv[1])"
)
# The files in that folder.
PROJECT_FILE = "in.cps"
CHOICE_FILE = "parameter set"  # pickled
OUTCOME_FILE = "outcome"  # a pickled Project, or the reason why there is none
PLAIN_EXPORT_FILE = "plain.xml"


@dataclass(frozen=True, eq=False, kw_only=True)
class EventProbes:
    """What COPASI makes of one event. Each array is [probe]."""

    trigger: np.ndarray  # 1 or 0
    delay: np.ndarray
    priority: np.ndarray
    after: dict[str, np.ndarray]  # the value of each target, once the event is executed


@dataclass(frozen=True, eq=False, kw_only=True)
class Probes:
    """COPASI's own values in some states, by SBML id. Each array is [probe], and species are counts.

    The first probe is the initial state.
    """

    factors: dict[str, float]  # by which some constants were changed, so that a mix-up of equal ones shows
    times: np.ndarray  # counted from the start
    values: dict[str, np.ndarray]  # of all compartments, species and global quantities
    rates: dict[str, np.ndarray]  # of those that have a differential equation
    flows: dict[str, dict[str, np.ndarray]]  # for each reaction, the rate at which it changes each species
    events: dict[str, EventProbes]


@dataclass(frozen=True, eq=False, kw_only=True)
class Project:
    """The model as SBML, with the settings that SBML leaves out."""

    sbml: str
    stochastic: bool  # the type of its laws
    avogadro: float  # the constant that the file was saved with
    start_time: float
    starts_steady: bool  # its time course is set to start in the steady state
    complaints: list[str]  # the errors that COPASI queued while it loaded and exported the model
    probes: list[Probes]
    parameter_sets: list[str]


def open_project(text: str, parameter_set: int | None = None) -> tuple[Project, str | None]:
    """The model in a .cps text, and the SBML that COPASI exports by itself, if it does.

    With the index of one of the file's parameter sets, the model has the values of that.
    """
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / PROJECT_FILE).write_text(text, encoding="utf-8")
        (folder / CHOICE_FILE).write_bytes(pickle.dumps(parameter_set))
        command = [sys.executable, "-P", "-c", _CONVERT, name, *sys.path]
        try:
            subprocess.run(command, capture_output=True, timeout=_SECONDS_TO_CONVERT, check=False)
        except subprocess.TimeoutExpired:
            raise GhostsensError(
                "COPASI took too long to open the file. Export it as SBML instead."
            ) from None

        if not (folder / OUTCOME_FILE).exists():
            raise GhostsensError(
                "COPASI crashed on opening the file. Open it in a current COPASI, and save it again or "
                "export it as SBML."
            )
        outcome = pickle.loads((folder / OUTCOME_FILE).read_bytes())
        if isinstance(outcome, str):
            raise GhostsensError(outcome)
        plain = folder / PLAIN_EXPORT_FILE
        return outcome, plain.read_text(encoding="utf-8") if plain.exists() else None
