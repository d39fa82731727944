"""Putting a result together, with all that is needed to make it again."""

import platform
import shlex
import time
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from typing import Any

from ._version import __version__
from .analysis.estimates import Estimates
from .analysis.study import Study
from .display import model_tables
from .files import FilePath
from .loading import Model
from .result import Result
from .tables import Tables

_FLAGS = {"parameters": "parameter"}


def command(words: Iterable[str], model: Model, settings: Mapping[str, Any]) -> str:
    """The command line for a call. `words` are the command's name and any arguments after the model."""
    reading = model._given
    settings = {"set": reading.set, "system_size": reading.system_size, "counts": reading.counts, **settings}
    if reading.laws != "auto":
        settings["laws"] = reading.laws
    settings |= {"one_way": list(reading.one_way), "two_way": list(reading.two_way)}
    name, *files = words
    parts = ["ghostsens", name, model._label, *files]
    for key, value in settings.items():
        flag = "--" + _FLAGS.get(key, key).replace("_", "-")
        if key == "preaverage" and value is False:
            parts.append("--no-preaverage")
        elif value is True:
            parts.append(flag)
        elif value is None or value is False:
            continue
        elif isinstance(value, Mapping):
            parts += [word for item in value.items() for word in (flag, "{}={!r}".format(*item))]
        elif key in ("times", "values"):
            parts += [flag, ",".join(f"{number:.15g}" for number in value)]
        elif key == "gain":
            parts += [flag, *value]
        else:
            parts += [
                word for item in (value if isinstance(value, list) else [value]) for word in (flag, str(item))
            ]
    return shlex.join(parts)


def assemble(
    model: Model,
    study: Study,
    estimates: Estimates,
    started: float,
    run: Mapping[str, Any],
    notes: Iterable[str] = (),
    inputs: Iterable[FilePath] = (),
) -> Result:
    tables = Tables(study, estimates)
    main, others = tables.main(), tables.others()
    notes = [*model.notes, *tables.notes(), *notes]
    if study.question.mean_field and main["mean_field_mean"].isna().any():
        notes.append(
            "Mean-field values are missing for statistics, and where the rate equations do not settle."
        )
    network = study.network
    facts = {
        "model": model.name,
        "model_checksum": model.checksum,
        "versions": {
            "ghostsens": __version__,
            "python": platform.python_version(),
            **{name: version(name) for name in ("python-copasi", "copasi-basico", "python-libsbml", "numpy")},
        },
        "estimator": "plain" if study.question.plain else "control variate",
        "seed": None,
        "lag": None,
        "events": 0,
        "time_unit": network.time_unit,
        "units": {p.label: unit for p in study.parameters if (unit := network.units.get(p.name))},
        **({"reweight": dict(study.question.reweight)} if study.question.reweight else {}),
        **estimates.run,
        **run,
        "reactions": model_tables(model._network)["Reactions"].to_numpy().tolist(),
        "seconds": round(time.time() - started, 3),
    }
    return Result(main, others, notes, facts, [*filter(None, [model._path]), *inputs])
