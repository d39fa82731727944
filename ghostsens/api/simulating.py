"""`simulate`: the runs themselves."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.api.conditions import Asked, for_each_condition
from ghostsens.core.findings import column_of
from ghostsens.core.notes import WHY_IT_ENDED, Note, Stop, Topic
from ghostsens.core.settings import Question, Reading, Simulation
from ghostsens.engine_table import DEFAULT_ENGINE
from ghostsens.loading.model import Names, open_model
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.model.rewrites.guards import notes_on_guards
from ghostsens.model.rewrites.paths import notes_on_paths
from ghostsens.output.runs import Runs
from ghostsens.preparation import with_plain_events
from ghostsens.problem import Done
from ghostsens.solvers.ode.escapes import on_escapes
from ghostsens.succession import Job
from ghostsens.trajectories import Trajectories, simulate_runs, telling_times

_QUANTILES = {"q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95}
_ON_THE_HYBRID_ENGINE = (
    "These runs are approximate: abundant and fast species were not simulated particle by particle."
)


def simulate(
    model: Any,
    times: float | Iterable[float] | None = None,
    *,
    observe: Names = None,
    runs: int | None = None,
    engine: str = DEFAULT_ENGINE,
    seed: int | None = None,
    max_seconds: float | None = None,
    workers: int | None = None,
    histograms: float | Iterable[float] | None = None,
    conditions: Any = None,
    parameter_sets: Names = None,
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    molecules: Mapping[str, float] | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    cell_to_cell: Mapping[str, float] | None = None,
    start: str | None = None,
    step: Mapping[str, float] | None = None,
    algorithm: str = "direct",
    scheduler: Any = None,
    progress: bool | None = None,
) -> Runs:
    """Single runs of a model, each of which is one cell or one population.

    Args:
        times: When the runs are seen. Default: about 100 times, until the rate equations have settled.
        observe: Formulas that have a value in one run, such as "R", "U-V" or "peak(R)". Default: all species
            that change.
        runs: Default 100.
        max_seconds: Stop by then with the runs that are complete. Default: no limit.
        histograms: The times at which `plot` is to draw histograms, in place of the courses.

    The other options are those of `transient`.
    """
    arguments = dict(locals())
    simulation = Simulation.among(arguments)
    asked = Question.among(arguments).times
    if not asked:
        network = open_model(model, Reading.among(arguments)).network
        asked = tuple(telling_times(with_plain_events(network, PLACES[1])))
    arguments |= {"times": sorted({*asked, *simulation.histograms}), "runs": None}
    return for_each_condition("simulate", partial(_simulated, simulation), arguments, [simulation])


def _simulated(simulation: Simulation, asked: Asked) -> Runs:
    job = Job(
        verb="simulate",
        do=partial(simulate_runs, simulation.runs),
        settings=(simulation,),
        goal=f"finish {simulation.runs:,} runs",
        has_parameters=False,
        may_solve=False,
    )
    done = asked.problem().do(job, {}, asked.work, asked.started)
    found = done.found
    network = done.study.network
    notes: list[Any] = [*notes_on_paths(network), *notes_on_guards(network, None)]
    if not done.engine.is_exact:
        notes.append(_ON_THE_HYBRID_ENGINE)
    if found.escaping:
        notes.append(Note(Topic.METHOD, f"{on_escapes(network, found.escaping)}.", warning=True))
    if found.stop is not Stop.WORK:
        notes.append(f"{WHY_IT_ENDED[found.stop]} after {len(found.values):,} of {simulation.runs:,} runs.")
    facts: dict[str, Any] = {
        "seed": asked.work.seed,
        "events": int(found.firings),
        "runs": len(found.values),
        "workers": found.workers,
        "stopped_by": found.stop.value,
    }
    if simulation.histograms:
        facts["histograms"] = list(simulation.histograms)
    return Runs(
        _table(done),
        {"summary": _summary(done)},
        done.notes(notes),
        done.run(facts),
        asked.model.document.files,
    )


def _table(done: Done[Trajectories]) -> pd.DataFrame:
    runs, times, _ = done.found.values.shape
    columns = [column_of(observable.label) for observable in done.study.observables]
    table = pd.DataFrame(done.found.values.reshape(runs * times, -1), columns=columns, copy=False)
    table.insert(0, "time", np.tile(done.study.shown_times, runs))
    table.insert(0, "run", np.repeat(np.arange(runs), times))
    return table


def _summary(done: Done[Trajectories]) -> pd.DataFrame:
    values = done.found.values.transpose(2, 1, 0)  # [observable, time, run]
    observables, times, runs = values.shape
    quantiles = np.quantile(values, list(_QUANTILES.values()), axis=2)
    columns = {
        "mean": values.mean(axis=2),
        "sd": values.std(axis=2, ddof=1) if runs > 1 else np.full((observables, times), np.nan),
        **dict(zip(_QUANTILES, quantiles, strict=True)),
        "rate_equations": done.found.by_the_rate_equations.T,
    }
    return pd.DataFrame(
        {
            "observable": np.repeat([observable.label for observable in done.study.observables], times),
            "time": np.tile(done.study.shown_times, observables),
            **{name: column.ravel() for name, column in columns.items()},
        }
    )
