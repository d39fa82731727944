"""Which rows of a main table matter most."""

import numpy as np
import pandas as pd

from ghostsens.core.findings import Findings, is_as_claimed
from ghostsens.core.wording import counted

_FEWEST_PARAMETERS = 3  # for each observable that is shown at all


def parameter_ranks(table: pd.DataFrame) -> pd.Series:
    """For each row, its parameter's place among those of its observable, from 0 for the largest effect.

    The place is the same at all times and swept values. A number in doubt may be any size, so it is last.
    """
    is_trusted = is_as_claimed(table)
    effects = pd.DataFrame({"any": (table["sensitivity"] * table["value"]).abs().fillna(-1)})
    effects["trusted"] = effects["any"].where(is_trusted, -1)
    keys = [table["observable"], table["parameter"]]
    largest = effects.groupby(keys, sort=False).max()
    in_order = largest.sort_values(["trusted", "any"], ascending=False, kind="stable")
    ranks = in_order.groupby(level="observable").cumcount()
    return pd.Series(ranks.reindex(pd.MultiIndex.from_arrays(keys)).to_numpy(), index=table.index)


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """The main table observable by observable and time by time, the largest effects first."""
    observable_order = pd.factorize(table["observable"])[0]
    keys = [parameter_ranks(table), table["time"], observable_order]  # the last counts most
    if "swept_value" in table:
        keys.append(table["swept_value"])
    if "condition" in table:
        keys.append(pd.factorize(table["condition"])[0])
    return table.iloc[np.lexsort(keys)]


def excerpt(result: Findings, most_rows: int | None) -> tuple[pd.Index, str]:
    """The rows of the main table to show, and sentences that say which they are; none if that is all."""
    table = result.table
    if most_rows is None or len(table) <= most_rows:
        return table.index, ""

    limits = []
    chosen = table
    observables = table["observable"].unique()
    if table["time"].nunique() > 1:
        chosen = chosen[chosen["time"] == table["time"].max()]
        limits.append("at the last time")
    values = table["swept_value"].nunique() if "swept_value" in table else 1
    if values * _FEWEST_PARAMETERS > most_rows:
        chosen = chosen[chosen["swept_value"] == table["swept_value"].iloc[-1]]
        values = 1
        limits.append("at the last swept value")

    values *= table["condition"].nunique() if "condition" in table else 1
    parameters = table["parameter"].nunique()
    shown_parameters = min(max(most_rows // (values * len(observables)), _FEWEST_PARAMETERS), parameters)
    shown_observables = max(most_rows // (values * shown_parameters), 1)
    chosen = chosen[parameter_ranks(table)[chosen.index] < shown_parameters]
    chosen = chosen[chosen["observable"].isin(observables[:shown_observables])]
    if shown_observables < len(observables):
        limits.insert(0, f"for the first {shown_observables} of {len(observables)} observables")
    if shown_parameters < parameters:
        limits.insert(0, f"the {shown_parameters} strongest of {parameters} parameters")

    text = f"These are {len(chosen)} of {len(table):,} rows: {', '.join(limits)}."
    left_out = table.drop(chosen.index)
    if doubtful := int((~is_as_claimed(left_out)).sum()):
        text += f" Not ok among the others: {counted(doubtful, 'row')}."
    return chosen.index, text
