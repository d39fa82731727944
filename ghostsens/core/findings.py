"""The data of a result, which is all that tables, plots and files are made from."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from ghostsens.core.files import FilePath
from ghostsens.core.notes import Status

# Those of any table that hold an id, or what the user typed for one.
ID_COLUMNS = (
    "observable",
    "parameter",
    "other_parameter",
    "response",
    "signal",
    "swept",
    "species",
    "other_species",
)


class Findings:
    """`Result` adds the methods that users call, and documents these attributes."""

    def __init__(
        self,
        table: pd.DataFrame,
        tables: Mapping[str, pd.DataFrame],
        notes: Iterable[str],
        run: Mapping[str, Any],
        inputs: Iterable[FilePath] = (),
    ) -> None:
        self.table = table
        self.tables = {name: frame for name, frame in tables.items() if len(frame)}
        self.notes = list(dict.fromkeys(notes))
        self.run = dict(run)
        self.inputs = tuple(inputs)


def own_names_of(result: Findings) -> dict[str, str]:
    """The model's name for each id that has one. A result of an earlier ghostsens has none."""
    names = result.run.get("names")
    if not isinstance(names, dict):
        return {}
    # If the user asked once by the id and once by the name, the two must still be told apart.
    typed = {text for column in ID_COLUMNS if column in result.table for text in result.table[column]}
    return {str(key): str(name) for key, name in names.items() if not {key, name} <= typed}


def as_shown(result: Findings) -> Findings:
    """A copy for people to read, with the model's own names in place of its ids."""
    names = own_names_of(result)

    def renamed(table: pd.DataFrame) -> pd.DataFrame:
        columns = [column for column in ID_COLUMNS if column in table]
        return table.assign(**{each: table[each].map(lambda text: names.get(text, text)) for each in columns})

    run = {key: fact for key, fact in result.run.items() if key != "names"}
    if isinstance(units := run.get("units"), dict):
        run["units"] = {names.get(label, label): unit for label, unit in units.items()}
    tables = {name: renamed(table) for name, table in result.tables.items()}
    return Findings(renamed(result.table), tables, result.notes, run)


def is_as_claimed(table: pd.DataFrame) -> pd.Series:
    """Which rows are ok, or are an approximation that says so."""
    return table["status"].isin([Status.OK.label, Status.APPROXIMATE.label])


def column_of(observable: str) -> str:
    """Its title in a table of runs, whose other columns it must not hide."""
    return f"{observable} (observable)" if observable in ("condition", "run", "time") else observable
