"""The export route: a ghost model to run elsewhere, and the analysis of what comes back."""

import math
import os
import shlex
import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import libsbml
import numpy as np

from . import options
from .analysis.estimates import Doubt
from .analysis.recorded import Record, recorded_steady, recorded_transient
from .analysis.study import Question, Study
from .api import Names, make_question
from .engines import copasi_api
from .engines.exports.runs import Exports, missing_columns
from .errors import GhostsensError, listed
from .exact.attractors import attractors
from .exact.mean_field import Forecast, forecast
from .files import FilePath, write_atomically
from .ghosts.writer import write_ghosts
from .loading import Model, load
from .model.algebra import value_of, varies
from .model.documents import read_sbml
from .model.network import Network
from .model.timetable import Timetable, just_after
from .model.weights import best_shadow_rate
from .provenance import assemble, command
from .result import Result
from .samples import Course
from .sampling.scouting import refuse_if_hopeless
from .sampling.tasks import one_thread

_EVENTS_IN_AN_EXPORT = 1e7  # a few seconds in COPASI
_MOST_INTERVALS = 200_000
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
        self.sbml, self.duration, self.intervals, self.notes = sbml, duration, intervals, notes
        self._steady, self._inputs = steady, [source] if source else []

    def save(self, path: FilePath) -> None:
        """Writes SBML, or a COPASI project that is ready to run if the name ends in .cps."""
        suffix = Path(path).suffix.lower()
        if suffix not in (".cps", ".xml", ".sbml"):
            raise GhostsensError(f"Cannot tell a format from the name '{path}'. End it in .xml or .cps.")
        text = (
            copasi_api.sbml_to_project(self.sbml, self.duration, self.intervals, _export_name(path))
            if suffix == ".cps"
            else self.sbml
        )
        write_atomically(path, text, self._inputs)

    def _next_steps(self, path: FilePath) -> str:
        export = Path(path).with_name(_export_name(path))
        course = f"duration {self.duration:g}, {self.intervals} intervals"
        if Path(path).suffix.lower() == ".cps":
            task = (
                "Time Course"
                if self._steady
                else f"Parameter Scan, which repeats the time course {copasi_api.REPEATS} times"
            )
            run = f"Open {path} in COPASI and run the task {task} ({course}). Its report writes {export}."
        else:
            repeat = "" if self._steady else ", some hundreds of times"
            run = (
                f"Run {path} with an exact stochastic method ({course}{repeat}), and save time and the "
                f"particle numbers of all species, with 12 or more digits, as {export}."
            )
        words = [
            "ghostsens",
            "analyze",
            str(path),
            str(export),
            *([] if self._steady else ["--times", f"{self.duration:g}"]),
        ]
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
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
) -> GhostModel:
    """The model with ghosts and shadows for some parameters, to run in COPASI or any exact simulator.

    Args:
        model: Anything that `load` takes; `set`, `system_size`, `counts`, `laws`, `one_way` and `two_way`
            are passed to it.
        parameters: Default: all that reach a propensity, or those of a model that already has ghosts.
        duration: Sets the file up for transient results up to this time. Default: for the steady state.
        intervals: The number of rows after the first. Default: chosen from the model.
    """
    duration, intervals = options.positive("duration", duration), options.whole("intervals", intervals, 1)
    model = load(
        model, set=set, system_size=system_size, counts=counts, laws=laws, one_way=one_way, two_way=two_way
    )
    names = options.texts("parameter", parameters) or (model._layout.parameters if model._layout else None)
    study = Study(model._network, Question(parameters=names))
    network = model._network
    timetable = Timetable(network)
    timetable.refuse_continuous_time("COPASI")
    future = forecast(network, duration or math.inf)
    steady_course = None if duration else _steady_course(network, future)
    if steady_course:
        duration, intervals = steady_course[0], intervals or steady_course[1]
    else:
        largest = float(future.path[0].max() if future.growing else future.path.max())
        refuse_if_hopeless(network, 0 if future.growing else future.events, largest, math.inf, "one run")
        first_rate = max(network.propensities.at(timetable.initial_state).sum(), 1e-300)
        duration = duration or _round(min(future.duration, 1e4 / first_rate)) or 1.0

    # Ghosts go on channels that are idle now, too: the user may yet change a value in COPASI.
    channels = {
        i
        for i, c in enumerate(study.network.channels)
        if any(p.stands_in(c.propensity) for p in study.parameters)
    }
    shadowed = sum(future.rates[i] for i in channels if varies(network.channels[i].propensity))
    shadow_rate = best_shadow_rate(shadowed / future.rates.sum() if shadowed else 0)
    document = read_sbml(model._sbml)
    layout = write_ghosts(
        document,
        network,
        model._starts,
        [p.label for p in study.parameters],
        channels,
        shadow_rate,
        _CLOCK_TICKS / duration,
    )
    notes = list(layout.notes)
    if general := [p.label for p, g in zip(study.parameters, study.scores.general, strict=True) if g]:
        notes.append(
            f"{listed(general)} is no plain factor of a rate, so it needs an export of every event "
            "(automatic step size), or `steady` or `transient`."
        )
    return GhostModel(
        libsbml.writeSBMLToString(document),
        duration,
        intervals or 100,
        notes,
        bool(steady_course),
        model._path,
    )


def _round(value: float) -> float:
    return float(f"{value:.1g}")


def _steady_course(network: Network, future: Forecast) -> tuple[float, int] | None:
    """A duration and a number of intervals that suit a steady state, if the rate equations have one."""
    relaxation, rate = future.relaxation(range(len(network.species))), float(future.rates.sum())
    last_step = Timetable(network).last_step()
    if future.growing or rate * relaxation < 0.1 or math.isinf(last_step):
        return None
    refuse_if_hopeless(network, rate * relaxation, float(future.path.max()), math.inf, "relaxing once")
    duration = max(_EVENTS_IN_AN_EXPORT / rate, 1000 * relaxation)
    # Between several stable states, the model moves far more slowly than the equations can tell.
    if len(attractors(network, future.path[-1], just_after(last_step))) < 2:
        duration = min(duration, 2e4 * relaxation)
    intervals = min(max(duration * rate / 50, 4 * duration / relaxation), _MOST_INTERVALS)
    return _round(2 * last_step + duration), int(_round(intervals))


def analyze(
    ghost_model: Any,
    exports: Any,
    *,
    times: float | Iterable[float] | None = None,
    observe: Names = None,
    parameters: Names = None,
    lag: float | None = None,
    burn_in: float | None = None,
    plain: bool = False,
    distribution: str | None = None,
    gain: Sequence[str] | None = None,
    mean_field: bool = False,
) -> Result:
    """Sensitivities from time courses of a ghost model that were simulated elsewhere.

    Args:
        ghost_model: The model that was run: from `add_ghosts`, or its file, also after COPASI has saved it.
        exports: A path or a DataFrame, or a list of them. Each may hold several runs.
        times: For a transient result, the times. Default: the steady state.
        parameters: Default: those that the ghosts were added for. Other options are as in `steady_state`.
    """
    settings, started = dict(locals()), time.time()
    model = load(settings.pop("ghost_model"))
    sources = list(exports) if isinstance(exports, list | tuple) else [exports]
    if model._layout is None:
        raise GhostsensError(
            "This model has no ghosts. Make a ghost model with `ghost`, run that, and analyze with that file."
        )
    if not sources:
        raise GhostsensError("There is no export to analyze. Give at least one file or DataFrame.")
    lag, burn_in = options.positive("lag", lag), options.positive("burn_in", burn_in, or_zero=True)
    moments = None if times is None else np.array(options.times(times))
    if moments is not None and (lag or burn_in is not None):
        raise GhostsensError(
            "--lag and --burn-in are for the steady state. Leave them out, or leave out --times."
        )
    question = make_question(settings | {"parameters": parameters or model._layout.parameters})
    study = Study(model._network, question, math.inf if moments is None else moments[-1])
    with one_thread():
        found = Exports(sources, study.network, model._layout, study.weights, _places(model))
        observed = {
            position for function in study.functions for position in study.network.positions_in(function)
        }
        if absent := sorted(observed & found.missing):
            raise missing_columns("every export", [study.network.state[i] for i in absent])
        noise = (1.0, 1.0 if found.every_firing else 1 + 1 / model._layout.shadow_rate)
        record = Record(_on_a_grid(found, moments), found.channels, not found.missing, noise)
        study, estimates = (
            recorded_steady(study, record, lag, burn_in)
            if moments is None
            else recorded_transient(study, record, moments)
        )
    for index, reason in found.unavailable.items():
        estimates.doubts.insert(
            0,
            Doubt(
                study.weighted & (np.arange(len(study.parameters)) == index),
                reason,
                "unsupported",
                True,
                True,
            ),
        )
    if found.missing:
        names = listed(study.network.state[i] for i in sorted(found.missing))
        estimates.notes.append(
            f"The export has no column for {names}, so no control variate was used. Export all species for "
            "smaller errors."
        )
        if moments is None:
            hidden = np.array([bool(found.missing & upstream) for upstream in study.upstream])
            estimates.doubts.append(
                Doubt(hidden[:, None], f"without {names} there is no telling whether the lag is long enough")
            )
    files = [os.fspath(source) for source in sources if isinstance(source, str | os.PathLike)]
    shown = {key: value for key, value in settings.items() if key != "exports"}
    shown |= {
        "times": moments,
        "observe": question.observe,
        "parameters": options.texts("parameter", parameters),
        "gain": question.gain,
    }
    run = {
        "engine": "export",
        "command": command(["analyze", *(files or ["EXPORT"])], model, shown),
    }
    return assemble(model, study, estimates, started, run, inputs=files)


def _places(model: Model) -> dict[str, tuple[str, float]]:
    """The compartment of each species: its display name, and its size unless that changes."""
    network, document = model._network, read_sbml(model._sbml)
    places = {}
    for species in document.getModel().getListOfSpecies():
        name = species.getCompartment()
        if (size := network.quantities.get(name)) is not None:
            volume = math.nan if varies(size) else value_of(size, network.constants)
            places[species.getId()] = network.display_names.get(name, name), volume
    return places


def _on_a_grid(exports: Exports, times: np.ndarray | None) -> list[Course]:
    runs = exports.runs
    if not exports.every_firing:
        return runs
    if times is not None:
        grid = np.unique(
            np.concatenate([np.linspace(a, b, 33) for a, b in zip([0, *times], times, strict=False)])
        )
        return [exports.hold(run, grid[grid <= run.times[-1] * (1 + 1e-9)]) for run in runs]
    spacing = 4 * sum(run.times[-1] - run.times[0] for run in runs) / sum(len(run.times) for run in runs)
    return [exports.hold(run, np.arange(run.times[0], run.times[-1], spacing)) for run in runs]
