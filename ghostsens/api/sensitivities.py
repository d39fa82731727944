"""The public functions that compute sensitivities."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from ghostsens.api.conditions import Asked, for_each_condition
from ghostsens.core.errors import GhostsensError
from ghostsens.core.options import Times
from ghostsens.core.settings import Conditions
from ghostsens.core.wording import suggest
from ghostsens.engine_table import DEFAULT_ENGINE
from ghostsens.loading.model import Names
from ghostsens.output.result import Result
from ghostsens.problem import Problem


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
    molecules: Mapping[str, float] | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    cell_to_cell: Mapping[str, float] | None = None,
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
    conditions: Any = None,
    parameter_sets: Names = None,
    lag: float | None = None,
    lag_steps: int | None = None,
    burn_in: float | None = None,
    method: str = "time-average",
    preaverage: bool | None = None,
) -> Result:
    """How the steady-state means of observables depend on parameters.

    Args:
        model: Anything that `load` takes; `set`, `system_size`, `molecules`, `counts`, `laws`,
            `one_way`, `two_way` and `cell_to_cell` are passed to it.
        observe: Formulas such as "R", "R^2", "U-V>5", "[R]" or "var(R)". Default: all species that change.
        parameters: Ids, "reaction.local" or reaction ids. Default: all that reach a propensity.
        engine: "copasi", "native", "hybrid", "fsp", "lna" or "basico". Default: COPASI if it can reach the
            precision in the time, and otherwise the first of native, hybrid and lna that can.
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
        conditions: Such as {"control": {}, "drug": {"k": 2}}, or as texts, ["control", "drug: k=2"]. Each is
            analysed, and the column `condition` tells them apart.
        parameter_sets: The names of some that a .cps file has. Each is a condition.
        lag, lag_steps: The lag of the correlation function, in time or in firings. Default: from the data.
        burn_in: Time to discard before the pilot. Default: from the data.
        method: "time-average" along long runs, or "ensemble" with one sample from each run.
        preaverage: Replace waiting times by their means. Default: with the native engine, where valid.
    """
    return for_each_condition("steady", _answered, dict(locals()))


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
    molecules: Mapping[str, float] | None = None,
    counts: bool = False,
    laws: str | None = None,
    one_way: Names = None,
    two_way: Names = None,
    cell_to_cell: Mapping[str, float] | None = None,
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
    conditions: Any = None,
    parameter_sets: Names = None,
    start: str | None = None,
    step: Mapping[str, float] | None = None,
) -> Result:
    """How the means of observables at given times depend on parameters, over runs from the initial state.

    Args:
        start, step: As in `load`. The other options are those of `steady_state`.
    """
    times = Times().checked("--times", times)  # no times would be the steady state
    return for_each_condition("transient", _answered, dict(locals()))


def prepare(
    model: Any,
    times: float | Iterable[float] | None = None,
    *,
    observe: Names = None,
    parameters: Names = None,
    engine: str = DEFAULT_ENGINE,
    **options: Any,
) -> Problem:
    """A question that is to be answered at many values, as in a fit. The model is read once.

    With `times` the other options are those of `transient`, and without them those of `steady_state`. Any
    that say how much to work are the defaults of `Problem.evaluate`.
    """
    refuse_unknown_options(times, options)
    given = {"model": model, "times": times, "observe": observe, "parameters": parameters, "engine": engine}
    if Conditions.among(options) != Conditions():
        raise GhostsensError("A problem is of one model. Give the values of a condition to `evaluate`.")
    problem = Asked.of(given | options).problem()
    problem.refuse_if_faulty()
    return problem


def refuse_unknown_options(times: Any, options: Mapping[str, Any]) -> None:
    analysis = steady_state if times is None else transient
    known = inspect.signature(analysis).parameters
    for name in options.keys() - known.keys():
        raise GhostsensError(f"`{analysis.__name__}` has no option '{name}'. {suggest(name, known)}")


def _answered(asked: Asked) -> Result:
    return asked.problem().answer({}, asked.work, asked.started).result()
