"""`sweep`: one analysis for each of several values."""

import inspect
import secrets
import time
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from . import options
from .api import changed_options, steady_state, transient
from .errors import GhostsensError, suggest
from .loading import READING_OPTIONS, load
from .provenance import command
from .result import Result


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
    analysis = steady_state if times is None else transient
    known = inspect.signature(analysis).parameters
    for name in settings.keys() - known.keys():
        raise GhostsensError(f"`{analysis.__name__}` has no option '{name}'. {suggest(name, known)}")
    started, values = time.time(), options.numbers_in("values", values)
    reading = {name: settings.pop(name) for name in READING_OPTIONS if name in settings}
    base = load(model, **reading)
    seed = options.whole("seed", settings.pop("seed", None), 0)
    seed = secrets.randbelow(10**9) if seed is None else seed
    settings |= {} if times is None else {"times": options.times(times)}
    results = []
    for value, own_seed in zip(
        values, np.random.SeedSequence(seed).generate_state(len(values)).tolist(), strict=True
    ):
        results.append(analysis(load(base, set={vary: value}), seed=own_seed, **settings))
        if results[-1].run.get("stopped_by") in ("interrupt", "lost cluster"):
            break
    points = list(zip(values, results, strict=False))

    def joined(name: str | None) -> pd.DataFrame:
        parts = [(value, r.table if name is None else r.tables.get(name)) for value, r in points]
        table = pd.concat(
            [t.assign(swept=vary, swept_value=v) for v, t in parts if t is not None], ignore_index=True
        )
        return table[["swept", "swept_value", *table.columns[:-2]]]

    everywhere = [note for note in results[0].notes if all(note in result.notes for result in results)]
    notes = [
        f"At {vary} = {value:g}: {note}"
        for value, result in points
        for note in result.notes
        if note not in everywhere and not note.startswith(f"{vary} was set to")
    ]
    shown = changed_options(analysis, settings | {"seed": seed})
    run = {
        key: results[0].run[key]
        for key in ("model", "versions", "engine", "estimator", "time_unit", "units", "reactions")
    } | {
        "model_checksum": base.checksum,
        "seed": seed,
        "lag": max((result.run["lag"] for result in results if result.run["lag"]), default=None),
        "events": sum(result.run["events"] for result in results),
        "command": command(["sweep"], base, {"vary": vary, "values": values, **shown}),
        "seconds": round(time.time() - started, 3),
    }
    tables = {
        name: joined(name) for name in dict.fromkeys(name for result in results for name in result.tables)
    }
    return Result(joined(None), tables, everywhere + notes, run, results[0]._inputs)
