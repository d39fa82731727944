"""The public functions that compute sensitivities."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ghostsens.api.computing import compute
from ghostsens.api.loading import Names, open_model
from ghostsens.core.options import Times
from ghostsens.core.settings import Question, Reading, Steady, Work
from ghostsens.engines.table import DEFAULT_ENGINE, EngineChoice
from ghostsens.output.result import Result


def steady_state(
    model: Any,
    *,
    observe: Names = None,
    parameters: Names = None,
    engine: str = DEFAULT_ENGINE,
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
    estimator: str = "auto",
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
        engine: "copasi", "native", "fsp", "lna" or "basico". Default: COPASI, or native for what that cannot
            simulate.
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
        estimator: "reweighting", "pairs" (coupled pairs of runs), or "auto" for the better one in each row.
        scheduler: The address of a Dask scheduler, or a Dask client, to work on.
        progress: Whether to show a progress bar. Default: in a terminal or a notebook.
        lag, lag_steps: The lag of the correlation function, in time or in firings. Default: from the data.
        burn_in: Time to discard before the pilot. Default: from the data.
        method: "time-average" along long runs, or "ensemble" with one sample from each run.
        preaverage: Replace waiting times by their means. Default: with the native engine, where valid.
    """
    started = time.time()
    question = Question.of(
        observe=observe,
        parameters=parameters,
        plain=plain,
        distribution=distribution,
        gain=gain,
        hessian=hessian,
        fisher=fisher,
        reweight=reweight,
        mean_field=mean_field,
    )
    work = Work.of(
        precision=precision,
        max_seconds=max_seconds,
        events=events,
        runs=runs,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    choice = EngineChoice.of(engine=engine, algorithm=algorithm, estimator=estimator)
    reading = Reading.of(
        set=set, system_size=system_size, counts=counts, laws=laws, one_way=one_way, two_way=two_way
    )
    steady = Steady.of(lag=lag, lag_steps=lag_steps, burn_in=burn_in, method=method, preaverage=preaverage)
    return compute(open_model(model, reading), question, choice, work, steady, started)


def transient(
    model: Any,
    times: float | Iterable[float],
    *,
    observe: Names = None,
    parameters: Names = None,
    engine: str = DEFAULT_ENGINE,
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
    estimator: str = "auto",
    scheduler: Any = None,
    progress: bool | None = None,
    start: str | None = None,
    step: Mapping[str, float] | None = None,
) -> Result:
    """How the means of observables at given times depend on parameters, over runs from the initial state.

    Args:
        start, step: As in `load`. The other options are those of `steady_state`.
    """
    started = time.time()
    question = Question.of(
        times=Times().checked("--times", times),
        observe=observe,
        parameters=parameters,
        plain=plain,
        distribution=distribution,
        gain=gain,
        hessian=hessian,
        fisher=fisher,
        reweight=reweight,
        mean_field=mean_field,
    )
    work = Work.of(
        precision=precision,
        max_seconds=max_seconds,
        events=events,
        runs=runs,
        seed=seed,
        workers=workers,
        scheduler=scheduler,
        progress=progress,
    )
    choice = EngineChoice.of(engine=engine, algorithm=algorithm, estimator=estimator)
    reading = Reading.of(
        set=set,
        system_size=system_size,
        counts=counts,
        laws=laws,
        one_way=one_way,
        two_way=two_way,
        start=start,
        step=step,
    )
    return compute(open_model(model, reading), question, choice, work, Steady(), started)
