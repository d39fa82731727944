"""`add_ghosts`: a ghost model to run elsewhere."""

import math
import shlex
from collections.abc import Mapping
from itertools import compress
from pathlib import Path
from typing import Any

import libsbml

from ghostsens.advice.offers import offers, offers_text
from ghostsens.core.errors import GhostsensError
from ghostsens.core.files import FilePath, write_atomically
from ghostsens.core.settings import STEADY_START, Question, Reading, TimeCourse
from ghostsens.core.wording import capitalized, each_of
from ghostsens.engine_table import BASICO
from ghostsens.estimators.likelihood_ratio.recorded.suggestion import suggested_course
from ghostsens.ghosts.writer import write_ghosts
from ghostsens.loading.model import Loaded, Names, open_model
from ghostsens.model.algebra import varies
from ghostsens.model.sbml.documents import read_sbml
from ghostsens.model.weights import best_shadow_rate
from ghostsens.output.provenance import command_line
from ghostsens.preparation import lacking, with_plain_events
from ghostsens.runner.call import GhostCourse
from ghostsens.runner.scouting import WrongSize, refuse_obstacles
from ghostsens.solvers.ode.mean_field import forecast
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

_REPEATS = 1000  # of the time course, in the scan of a project that we write
_CLOCK_TICKS = 200  # in a run; some simulators see a timed event only at the next firing


class GhostModel:
    """A model with ghosts, made by `add_ghosts`.

    Attributes:
        sbml: The ghost model as SBML text.
        duration, intervals: The time course that is suggested, and that a saved .cps is set up for.
        notes: What was done to the model, and what an export cannot give.
    """

    def __init__(
        self, sbml: str, duration: float, intervals: int, notes: list[str], steady: bool, source: Path | None
    ) -> None:
        self.sbml = sbml
        self.duration = duration
        self.intervals = intervals
        self.notes = notes
        self._steady = steady
        self._inputs = [source] if source else []

    def save(self, path: FilePath) -> None:
        """Writes SBML, or a COPASI project that is ready to run if the name ends in .cps."""
        suffix = Path(path).suffix.lower()
        if suffix not in (".cps", ".xml", ".sbml"):
            raise GhostsensError(f"Cannot tell a format from the name '{path}'. End it in .xml or .cps.")
        text = self.sbml
        if suffix == ".cps":
            from ghostsens.engines.copasi import bindings  # nothing else here needs COPASI

            text = bindings.sbml_to_project(
                self.sbml, self.duration, self.intervals, _REPEATS, _export_name(path)
            )
        write_atomically(path, text, self._inputs)

    def next_steps(self, path: FilePath) -> str:
        """How to run and analyze the model, once it is saved under this name."""
        export = Path(path).with_name(_export_name(path))
        course = f"duration {self.duration:g}, {self.intervals} intervals"
        if Path(path).suffix.lower() == ".cps":
            task = f"Parameter Scan, which repeats the time course {_REPEATS} times"
            if self._steady:
                task = "Time Course"
            run = f"Open {path} in COPASI and run the task {task} ({course}). Its report writes {export}."
        else:
            repeat = "" if self._steady else ", some hundreds of times"
            run = (
                f"Run {path} with an exact stochastic method ({course}{repeat}), and save time and the "
                f"particle numbers of all species, with 12 or more digits, as {export}."
            )
        words = ["ghostsens", "analyze", str(path), str(export)]
        if not self._steady:
            words += ["--times", f"{self.duration:g}"]
        return f"Wrote {path}. Next:\n  1. {run}\n  2. {shlex.join(words)}"


def _export_name(path: FilePath) -> str:
    return f"{Path(path).stem}-export.txt"


def add_ghosts(
    model: Any,
    *,
    parameters: Names = None,
    duration: float | None = None,
    intervals: int | None = None,
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    molecules: Mapping[str, float] | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
) -> GhostModel:
    """The model with ghosts and shadows for some parameters, to run in COPASI or any exact simulator.

    Args:
        model: Anything that `load` takes; `set`, `system_size`, `molecules`, `counts`, `laws`,
            `one_way` and `two_way` are passed to it.
        parameters: Default: all that reach a propensity, or those of a model that already has ghosts.
        duration: Sets the file up for transient results up to this time. Default: for the steady state.
        intervals: The number of rows after the first. Default: chosen from the model.
    """
    asked = TimeCourse.of(duration=duration, intervals=intervals)
    horizon = asked.duration or math.inf
    loaded = open_model(model, Reading.among(locals()), horizon)
    try:
        return ghost_model_of(loaded, Question.of(parameters=parameters).parameters, asked)
    except WrongSize as error:
        found = [offer for offer in offers(loaded, horizon) if offer.engine is None]
        label = loaded.document.label
        ways = offers_text(
            found,
            lambda offer: command_line("ghost", [label, "--output", "ghost.cps"], [asked, offer.reading]),
        )
        raise GhostsensError(f"{error} {ways}") from None


def ghost_course(loaded: Loaded, question: Question) -> GhostCourse:
    """The ghost model that suits a question, for an engine that runs one."""
    duration = None if question.steady else question.times[-1]
    ghost = ghost_model_of(loaded, question.parameters, TimeCourse(duration=duration))
    read_back = open_model(ghost.sbml, Reading())
    assert read_back.layout is not None
    return GhostCourse(
        sbml=ghost.sbml,
        layout=read_back.layout,
        network=read_back.network,
        duration=ghost.duration,
        intervals=ghost.intervals,
    )


def ghost_model_of(loaded: Loaded, parameters: tuple[str, ...], asked: TimeCourse) -> GhostModel:
    network = loaded.network
    refuse_obstacles(network)
    if why := lacking(BASICO, with_plain_events(network)):
        raise GhostsensError(f"{why}. Use `transient` or `steady` instead.")
    if loaded.reading.step:
        raise GhostsensError("A ghost model cannot have a --step. Write it into the model as an event.")
    if loaded.layout and not parameters:
        parameters = tuple(loaded.layout.parameters)
    study = Study(network, Question(parameters=parameters))
    future = forecast(network, asked.duration or math.inf)
    course = suggested_course(network, future, asked)

    # Ghosts go on channels that are idle now, too: the user may yet change a value in COPASI.
    channels = [
        index
        for index, channel in enumerate(study.network.channels)
        if any(parameter.stands_in(channel.propensity) for parameter in study.parameters)
    ]
    shadowed_rate = sum(
        future.rates[index] for index in channels if varies(network.channels[index].propensity)
    )
    labels = [parameter.label for parameter in study.parameters]
    document = read_sbml(loaded.document.sbml)
    layout = write_ghosts(
        document,
        network,
        loaded.written.starts,
        parameters=labels,
        channels=channels,
        shadow_rate=best_shadow_rate(shadowed_rate / future.rates.sum() if shadowed_rate else 0),
        clock_rate=_CLOCK_TICKS / course.duration,
    )

    notes = list(layout.notes)
    if loaded.reading.start == STEADY_START:
        notes.append("The ghost model starts in the initial state, and not in the steady state.")
    if general := list(compress(labels, PathWeights(study).scores.general)):
        notes.append(
            f"{capitalized(each_of(general))} is no plain factor of a rate, so it needs an export of every "
            "event (automatic step size), or `steady` or `transient`."
        )
    return GhostModel(
        sbml=libsbml.writeSBMLToString(document),
        duration=course.duration,
        intervals=course.intervals,
        notes=notes,
        steady=course.steady,
        source=next(iter(loaded.document.files), None),
    )
