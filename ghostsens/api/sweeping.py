"""`sweep`: one analysis for each of several values."""

import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any

from ghostsens.api.conditions import Asked, for_each_condition
from ghostsens.api.sensitivities import refuse_unknown_options
from ghostsens.api.series import Case, in_turn
from ghostsens.core.options import Numbers
from ghostsens.core.settings import Reading, Sweep
from ghostsens.model.sbml.reader import note_on_a_set_value
from ghostsens.output.naming import names_in, with_names
from ghostsens.output.result import Result


def sweep(
    model: Any,
    vary: str,
    values: Iterable[float],
    *,
    times: float | Iterable[float] | None = None,
    **settings: Any,
) -> Result:
    """One analysis for each of several values of a parameter, in one result.

    Each table gains the columns `swept` (the name) and `swept_value`. With `times` the analysis is
    `transient`, else `steady_state`; other options go to that, and any budget is for each value.
    """
    refuse_unknown_options(times, settings)
    swept = Sweep(vary=vary, values=Numbers().checked("--values", values))
    return for_each_condition(
        "sweep", partial(_swept, swept), settings | {"model": model, "times": times}, [swept]
    )


def _swept(swept: Sweep, asked: Asked) -> Result:
    problem = asked.problem()
    vary = swept.vary
    names = names_in(asked.model.network)

    def at(value: float, seed: int) -> Result:
        changed = Reading.of(set={vary: value}).set
        return problem.answer(changed, replace(asked.work, seed=seed), time.time()).result()

    cases = [
        Case(
            columns={"swept": vary, "swept_value": value},
            text=f"{names.get(vary, vary)} = {value:g}",
            analyse=partial(at, value),
            obvious=[with_names(str(note_on_a_set_value(vary, value)), names)],
        )
        for value in swept.values
    ]
    series = in_turn(cases, asked.work.seed)
    notes = []
    if left := tuple(case.columns["swept_value"] for case in series.left):
        notes.append(
            f"The sweep was interrupted. To finish it, give {' '.join(Numbers().words('--values', left))}."
        )
    if series.lacked_time:
        notes.append("The time limit is for each value of a sweep, not for all of them together.")
    facts = {
        **asked.model.checksums,
        "seed": asked.work.seed,
        "command": asked.command("sweep", [swept]),
        "seconds": round(time.time() - asked.started, 3),
    }
    return series.joined(facts, notes, preposition="At")
