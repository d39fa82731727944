"""The data of a result, which is all that tables, plots and files are made from."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd


class Findings:
    """`Result` adds the methods that users call, and documents these attributes."""

    def __init__(
        self,
        table: pd.DataFrame,
        tables: Mapping[str, pd.DataFrame],
        notes: Iterable[str],
        run: Mapping[str, Any],
    ) -> None:
        self.table = table
        self.tables = {name: frame for name, frame in tables.items() if len(frame)}
        self.notes = list(dict.fromkeys(notes))
        self.run = dict(run)
