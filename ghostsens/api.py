"""The public functions that compute sensitivities."""

import inspect
import math
import secrets
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any

import numpy as np

from . import options
from .analysis.estimates import Doubt, Estimates
from .analysis.study import Question, Study
from .engines.simulator import Overrun, Simulator
from .errors import GhostsensError
from .loading import READING_OPTIONS, load
from .provenance import assemble, command
from .result import Result
from .sampling.budget import Budget
from .sampling.cluster import ClusterLost
from .sampling.steady_run import SteadyOptions, SteadyRun
from .sampling.tasks import one_thread
from .sampling.transient_run import FEWEST_RUNS, TransientRun
from .sampling.workers import Workers

Names = str | Sequence[str] | None


def steady_state(
    model: Any,
    *,
    observe: Names = None,
    parameters: Names = None,
    engine: str = "copasi",
    precision: float | None = None,
    max_seconds: float | None = None,
    events: float | None = None,
    runs: int | None = None,
    plain: bool = False,
    seed: int | None = None,
    workers: int | None = None,
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    distribution: str | None = None,
    gain: Sequence[str] | None = None,
    hessian: bool = False,
    fisher: bool = False,
    reweight: Mapping[str, float] | None = None,
    mean_field: bool = False,
    algorithm: str = "direct",
    scheduler: Any = None,
    progress: bool | None = None,
    lag: float | None = None,
    lag_steps: int | None = None,
    burn_in: float | None = None,
    method: str = "time-average",
    preaverage: bool | None = None,
) -> Result:
    """How the steady-state means of observables depend on parameters.

    Args:
        model: Anything that `load` takes; `set`, `system_size`, `counts`, `laws`, `one_way` and `two_way`
            are passed to it.
        observe: Formulas such as "R", "R^2", "U-V>5", "[R]" or "var(R)". Default: all species that change.
        parameters: Ids, "reaction.local" or reaction ids. Default: all that reach a propensity.
        engine: "copasi", "native" or "fsp".
        precision: Stop when each error of df/dln k is at most this share of the observable's largest
            df/dln k. Default 0.05.
        max_seconds: Stop by then with what there is. Default 60.
        events, runs: A fixed amount of work instead. `runs` is for the ensemble method.
        plain: Use the paper's estimators, with no variance reduction.
        seed: With fixed work, the same seed gives the same result for any number of workers.
        workers: Processes to use. Default: all cores.
        distribution: A whole-number formula q; adds the table "distribution" with P(q) and dP(q)/dk.
        gain: (response, signal); adds the table "gain" with dln response / dln signal.
        hessian: Adds the table "hessian" of second derivatives.
        fisher: Adds the tables "fisher" and "directions": the Fisher information of the path.
        reweight: Nearby parameter values; adds the table "reweighted" with the means there.
        mean_field: Adds columns with the deterministic mean, sensitivity and elasticity.
        algorithm: COPASI's "direct" or "gibson-bruck".
        scheduler: The address of a Dask scheduler, or a Dask client, to work on.
        progress: Whether to show a progress bar. Default: in a terminal or a notebook.
        lag, lag_steps: The lag of the correlation function, in time or in firings. Default: from the data.
        burn_in: Time to discard before the pilot. Default: from the data.
        method: "time-average" along long runs, or "ensemble" with one sample from each run.
        preaverage: Replace waiting times by their means. Default: with the native engine, where valid.
    """
    settings = dict(locals())
    if lag is not None and lag_steps is not None:
        raise GhostsensError("--lag and --lag-steps exclude each other. Give one of them.")
    steady = SteadyOptions(
        options.positive("lag", lag),
        options.whole("lag_steps", lag_steps, 1),
        options.positive("burn_in", burn_in, or_zero=True),
        options.choice("method", method, ("time-average", "ensemble")),
        None if preaverage is None else options.flag("preaverage", preaverage),
    )
    return _compute(steady_state, settings, np.array([math.inf]), steady)


def transient(
    model: Any,
    times: float | Iterable[float],
    *,
    observe: Names = None,
    parameters: Names = None,
    engine: str = "copasi",
    precision: float | None = None,
    max_seconds: float | None = None,
    events: float | None = None,
    runs: int | None = None,
    plain: bool = False,
    seed: int | None = None,
    workers: int | None = None,
    set: Mapping[str, float] | None = None,
    system_size: float | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    distribution: str | None = None,
    gain: Sequence[str] | None = None,
    hessian: bool = False,
    fisher: bool = False,
    reweight: Mapping[str, float] | None = None,
    mean_field: bool = False,
    algorithm: str = "direct",
    scheduler: Any = None,
    progress: bool | None = None,
) -> Result:
    """How the means of observables at given times depend on parameters, over runs from the initial state.

    The options are those of `steady_state`.
    """
    times = options.times(times)
    return _compute(transient, dict(locals()), np.array(times), None)


def make_question(settings: Mapping[str, Any]) -> Question:
    gain, distribution = options.texts("gain", settings.get("gain")), settings.get("distribution")
    if gain is not None and len(gain) != 2:
        raise GhostsensError("--gain takes two observables: the response, then the signal.")
    if distribution is not None and options.texts("distribution", distribution) != [distribution]:
        raise GhostsensError("--distribution takes one formula, such as U-V.")
    return Question(
        observe=options.texts("observe", settings.get("observe")),
        parameters=options.texts("parameter", settings.get("parameters")),
        distribution=distribution,
        gain=(gain[0], gain[1]) if gain else None,
        reweight=options.values("reweight", settings.get("reweight")),
        **{
            name: options.flag(name, settings.get(name, False))
            for name in ("plain", "hessian", "fisher", "mean_field")
        },
    )


def changed_options(function: Callable[..., Result], settings: Mapping[str, Any]) -> dict[str, Any]:
    """The options that bear on the result and differ from their defaults, as a command would give them."""
    question, defaults = make_question(settings), inspect.signature(function).parameters
    given = {
        **settings,
        "observe": question.observe,
        "parameters": question.parameters,
        "gain": question.gain,
    }
    elsewhere = ("scheduler", "progress", "workers")
    return {k: v for k, v in given.items() if k not in elsewhere and v != defaults[k].default}


def make_simulator(study: Study, engine: str, algorithm: str) -> Simulator:
    if engine == "native":
        from .engines.native import native_simulator

        return native_simulator(study.network, study.weights)
    from .engines.copasi import CopasiSimulator

    return CopasiSimulator(study.network, study.weights, algorithm)


def _compute(
    function: Callable[..., Result], settings: dict[str, Any], times: np.ndarray, steady: SteadyOptions | None
) -> Result:
    started = time.time()
    question = make_question(settings)
    engine = options.choice("engine", settings["engine"], ("copasi", "native", "fsp"))
    algorithm = options.choice("algorithm", settings["algorithm"], ("direct", "gibson-bruck"))
    if algorithm != "direct" and engine != "copasi":
        raise GhostsensError("--algorithm chooses among COPASI's methods. Leave it out with another engine.")
    seed = options.whole("seed", settings["seed"], 0)
    work: dict[str, Any] = {
        "precision": options.positive("precision", settings["precision"]),
        "max_seconds": options.positive("max_seconds", settings["max_seconds"]),
        "events": options.whole("events", settings["events"], 1),
        "runs": options.whole("runs", settings["runs"], FEWEST_RUNS),
        "seed": secrets.randbelow(10**9) if seed is None else seed,
    }
    if work["events"] and work["runs"]:
        raise GhostsensError("--events and --runs exclude each other. Give one of them.")
    count = options.whole("workers", settings["workers"], 1)
    reading = {name: settings.pop(name) for name in READING_OPTIONS}
    model = load(settings.pop("model"), **reading)
    study = Study(model._network, question, times[-1])

    given = changed_options(function, settings | work)
    run: dict[str, Any] = {
        "engine": engine,
        "command": command(["steady" if steady else "transient"], model, given),
    }
    if engine == "fsp":
        from .exact.solve import solve_exactly

        study, estimates = solve_exactly(study, times, started + (work["max_seconds"] or math.inf))
        return assemble(model, study, estimates, started, run | {"estimator": "exact"})

    with closing(Workers(count, settings["scheduler"])) as workers, one_thread():
        simulator = make_simulator(study, engine, algorithm)
        if (work["events"] or 0) * simulator.event_cost > 2:
            workers.warm_up(type(simulator).__module__, SteadyRun.__module__)
        with closing(
            Budget(**work, workers=workers.count, progress=settings["progress"], started=started)
        ) as budget:
            job = (
                SteadyRun(study, simulator, budget, workers, steady)
                if steady
                else TransientRun(study, simulator, budget, workers, times)
            )
            try:
                job.execute()
            except KeyboardInterrupt:
                budget.stopped_by = "interrupt"
            except ClusterLost:
                budget.stopped_by = "lost cluster"
            except Overrun:
                budget.stopped_by = "time"
            found = job.estimates()
        run |= {
            "seed": work["seed"],
            "events": int(budget.spent),
            "workers": workers.count,
            "stopped_by": budget.stopped_by,
        }
        if engine == "copasi":
            run["algorithm"] = algorithm
        if found is None:
            study = Study(
                model._network, Question(question.observe, question.parameters, plain=True), times[-1]
            )
        return assemble(
            model,
            job.study if found else study,
            found or _nothing_yet(study, times),
            started,
            run,
            _remarks_on_stop(budget, engine),
        )


def _nothing_yet(study: Study, times: np.ndarray) -> Estimates:
    means = np.full((3, len(times), len(study.functions)), np.nan)
    doubt = Doubt(np.array(True), "the run was stopped before it had any estimate", withheld=True)
    return Estimates(
        times, means, np.repeat(means[..., None], len(study.parameters), axis=-1), doubts=[doubt]
    )


def _remarks_on_stop(budget: Budget, engine: str) -> list[str]:
    if budget.stopped_by == "interrupt":
        return ["The run was interrupted; this is what there was so far."]
    if budget.stopped_by == "lost cluster":
        return ["The Dask scheduler or all its workers were lost; this is what there was so far."]
    if budget.stopped_by != "time":
        return []
    goal = (
        f"a precision of {budget.precision:g} was reached in every row"
        if budget.precision
        else "the work was done"
    )
    faster = ", or --engine native, which is many times faster" if engine == "copasi" else ""
    return [f"The {budget.max_seconds:g} seconds ran out before {goal}. Try a larger --max-seconds{faster}."]
