"""`sobol`: which parameters matter over their whole ranges."""

import math
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ghostsens.api.conditions import Asked, for_each_condition
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import WHY_IT_ENDED
from ghostsens.core.settings import USUAL_FOLD, Variation, Work
from ghostsens.core.wording import capitalized, each_of
from ghostsens.diagnostics.answer import Answer
from ghostsens.engine_table import DEFAULT_ENGINE, Engine, EngineChoice
from ghostsens.loading.model import Names, network_for, with_values
from ghostsens.model.parameters import select_parameters
from ghostsens.model.rewrites.guards import notes_on_guards
from ghostsens.model.rewrites.paths import notes_on_paths
from ghostsens.output.indices import Indices
from ghostsens.ranges.indices import DEFAULT_PRECISION, Found
from ghostsens.ranges.sampling import indices_by_simulation
from ghostsens.ranges.space import Space
from ghostsens.ranges.surrogate import indices_by_solving
from ghostsens.ranges.tables import IndexTables
from ghostsens.runner.call import Call
from ghostsens.study.study import Study
from ghostsens.succession import Job


def sobol(
    model: Any,
    times: float | Iterable[float] | None = None,
    *,
    observe: Names = None,
    parameters: Names = None,
    fold: float | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    engine: str = DEFAULT_ENGINE,
    precision: float | None = None,
    max_seconds: float | None = None,
    runs: int | None = None,
    events: float | None = None,
    seed: int | None = None,
    workers: int | None = None,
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
) -> Indices:
    """Sobol indices: the share of an outcome's variance that each parameter causes, as all vary over ranges.

    They are those of the observable's expectation, or of a statistic such as "fano(X)". Chance is no effect.

    Args:
        times: Default: the steady state.
        parameters: Those to vary. Default: all; or, with `ranges` and no `fold`, those that have a range.
        fold: Each is log-uniform from value/fold to value*fold. Default: 3.
        ranges: Those that have their own, such as {"k": (0.1, 10)}.
        precision: Stop once every index has this standard error. Default: 0.02.

    The other options are those of `transient`.
    """
    arguments = dict(locals())
    variation = Variation.among(arguments)
    return for_each_condition("sobol", partial(_indices, variation), arguments, [variation])


def _indices(variation: Variation, asked: Asked) -> Indices:
    varying, ranges, notes = _with_ranges(variation, asked)

    def do(study: Study, call: Call, engine: Engine) -> Found:
        _refuse_unless_possible(study)
        space = Space.of(study, ranges)
        if engine.simulator:
            return indices_by_simulation(space, study, call)
        problem = replace(varying, choice=EngineChoice(engine=engine.name)).problem()

        def solve(values: np.ndarray, seconds: float) -> Answer:
            job = Job("sobol", lambda study, call, engine: engine.answer(study, call))
            changes = dict(zip(ranges, values.tolist(), strict=True))
            return problem.do(
                job, changes, Work(max_seconds=seconds, progress=False), time.time(), True
            ).found

        return indices_by_solving(space, study, call, solve)

    widest = max(math.sqrt(max(high / low, low / high)) for low, high in ranges.values())
    goal = f"reach an error of {asked.work.precision or DEFAULT_PRECISION:g}"
    done = varying.problem().do(
        Job("sobol", do, (variation,), goal, slowdown=widest), {}, asked.work, asked.started
    )
    found = done.found
    network = done.study.network
    is_exact = done.engine.is_exact and done.engine.in_particles
    tables = IndexTables(found, done.study, Space.of(done.study, ranges), is_exact)
    notes += [*map(str, [*notes_on_paths(network), *notes_on_guards(network, None)]), *tables.notes()]
    if not is_exact:
        notes.append(f"The rows are approximate, since they come from {done.engine.title}.")
    if found.stop in WHY_IT_ENDED:
        worst = np.nanmax(found.indices.stderr, initial=0)
        notes.append(
            f"{WHY_IT_ENDED[found.stop]} with errors of up to {worst:.2g}. More --max-seconds would lower "
            "them."
        )
    facts = {
        "seed": asked.work.seed,
        **found.facts,
        "ranges": {name: list(ends) for name, ends in ranges.items()},
        "stopped_by": found.stop.value,
    }
    done = replace(
        done.without_notes_on(ranges), model=asked.model, command=asked.command("sobol", [variation])
    )
    return Indices(
        tables.main(), tables.further(), done.notes(notes), done.run(facts), asked.model.document.files
    )


def _with_ranges(
    variation: Variation, asked: Asked
) -> tuple[Asked, dict[str, tuple[float, float]], list[str]]:
    """What is asked of the parameters that vary, in the middle of their ranges; those ranges; and notes."""
    named = asked.question.parameters
    network = network_for(asked.model, (*named, *variation.ranges))
    ranged = select_parameters(network, list(variation.ranges))[1] if variation.ranges else ()
    others = select_parameters(network, named)[1] if named or variation.fold or not ranged else ()
    fold = variation.fold or USUAL_FOLD
    ranges = {
        each.name: (each.label, (each.value / fold, each.value * fold)) for each in others if each.value
    }
    ranges |= {each.name: (each.label, variation.ranges[each.label]) for each in ranged}
    notes = []
    if zeros := [each.label for each in others if each.name not in ranges]:
        on_zeros = (
            f"{capitalized(each_of(zeros))} is 0, which no factor changes. To vary it, give it a --range."
        )
        if named or not ranges:
            raise GhostsensError(on_zeros)
        notes.append(on_zeros)
    if len(ranges) > len(ranged):
        which = "other " * bool(ranged)
        notes.append(
            f"Each {which}parameter ranges from 1/{fold:g} to {fold:g} times its value, evenly on a log "
            "scale."
        )
    is_outside = [
        each
        for each in ranged
        if not variation.ranges[each.label][0] <= each.value <= variation.ranges[each.label][1]
    ]
    middles = {each.label: math.sqrt(math.prod(variation.ranges[each.label])) for each in is_outside}
    question = replace(asked.question, parameters=tuple(label for label, _ in ranges.values()))
    return (
        replace(asked, model=with_values(asked.model, middles), question=question),
        dict(ranges.values()),
        notes,
    )


def _refuse_unless_possible(study: Study) -> None:
    for parameter in study.parameters:
        if parameter.name in study.network.in_stoichiometry:
            raise GhostsensError(
                f"'{parameter.label}' sets a stoichiometry, which cannot range. Name the other parameters."
            )
    for observable in study.observables:
        if observable.is_over_all_time:
            raise GhostsensError(
                f"'{observable.label}' needs an end here. Give --times, with --start steady if need be."
            )
