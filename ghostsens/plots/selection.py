"""Which rows of a result a picture shows, and which of their numbers."""

from typing import Any, NamedTuple

import pandas as pd

from ghostsens.core.errors import GhostsensError
from ghostsens.core.findings import Findings, is_as_claimed
from ghostsens.core.wording import suggest

SLOPE = "sensitivity × value"
ELASTICITY = "elasticity"
_VISIBLE_ERROR = 1e-4  # of the largest value


class Measure(NamedTuple):
    """What a picture shows for each row of a table."""

    value: pd.Series  # NaN where there is no estimate
    error: pd.Series  # one standard error
    label: str  # for an axis

    @property
    def has_visible_errors(self) -> bool:
        """Those of an exact answer are too small to be seen."""
        return bool((self.error > _VISIBLE_ERROR * self.value.abs().max()).any())

    def label_with(self, interval: str) -> str:
        """`interval` is what shows the errors, such as "band"."""
        return f"{self.label},  95% {interval}" if self.has_visible_errors else self.label


def slopes_of(table: pd.DataFrame) -> Measure:
    """Sensitivities per ln k, which can be compared between parameters."""
    return Measure(table["sensitivity"] * table["value"], table["stderr"] * table["value"].abs(), SLOPE)


def elasticities_of(table: pd.DataFrame) -> Measure:
    return Measure(value=table["elasticity"], error=table["elasticity_stderr"], label=ELASTICITY)


def measure_of(table: pd.DataFrame) -> Measure:
    """Elasticities; or slopes, if every observable has a mean too near zero for some elasticity."""
    undefined = table["elasticity"].isna() & table["sensitivity"].notna()
    if undefined.groupby(table["observable"]).any().all():
        return slopes_of(table)
    return elasticities_of(table)


def has_doubtful(table: pd.DataFrame, measure: Measure) -> bool:
    """Whether some row has a number to draw, but is not ok."""
    return bool((~is_as_claimed(table) & measure.value.notna()).any())


def table_of(result: Findings, name: str, how: str) -> pd.DataFrame:
    """One of the further tables. `how` tells the user how to get it, if the result has none."""
    if name not in result.tables:
        raise GhostsensError(f"This result has no table '{name}'. {how}")
    return result.tables[name]


def only(table: pd.DataFrame, column: str, wanted: Any, default: Any = None) -> pd.DataFrame:
    """The rows with the wanted value or values; without any, the default, or all."""
    if wanted is None:
        wanted = default
    if wanted is None or column not in table:
        return table
    values = list(wanted) if isinstance(wanted, list | tuple) else [wanted]
    values = [_in_full(value, table[column]) for value in values]
    if absent := set(values) - set(table[column]):
        value = absent.pop()
        known = map(str, table[column].unique())
        raise GhostsensError(f"The result has no {column} '{value}'. {suggest(str(value), known)}")
    return table[table[column].isin(values)]


def _in_full(value: Any, known: pd.Series) -> Any:
    """A reaction's own parameter may be given without the reaction, if only one has that name."""
    local = [each for each in known.unique() if isinstance(each, str) and each.endswith(f".{value}")]
    return local[0] if len(local) == 1 and value not in set(known) else value


def one_observable(table: pd.DataFrame, observable: str | None) -> pd.DataFrame:
    """The rows of an observable; by default, of the first."""
    return only(table, "observable", observable, default=table["observable"].iloc[0])


def one_time(table: pd.DataFrame, time: float | None) -> pd.DataFrame:
    """The rows at a time; by default, at the last."""
    return only(table, "time", time, default=table["time"].max())


def last_of_sweep(table: pd.DataFrame) -> pd.DataFrame:
    """The rows at the last value of a sweep, or all if it is no sweep."""
    if "swept_value" not in table:
        return table
    return only(table, "swept_value", table["swept_value"].iloc[-1])


def one_moment(table: pd.DataFrame, time: float | None) -> pd.DataFrame:
    """The rows at one time, and at the last value of any sweep."""
    return last_of_sweep(one_time(table, time))


def strongest_of(table: pd.DataFrame, column: str, effect: pd.Series, most: int) -> list[str]:
    """The names in a column that have the largest effect in any row, the strongest first."""
    largest = effect.abs().groupby(table[column], sort=False).max()
    ranking = largest.fillna(-1).sort_values(ascending=False, kind="stable")
    return list(ranking.index[:most])


def series_of(table: pd.DataFrame, effect: pd.Series, most: int) -> list[str]:
    """The strongest parameters in the model's order, so that each keeps its style from picture to picture."""
    strongest = strongest_of(table, "parameter", effect, most)
    return [name for name in table["parameter"].unique() if name in strongest]
