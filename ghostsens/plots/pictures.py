"""The choice of a picture for a result."""

from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from ghostsens.core.findings import Findings
from ghostsens.plots.curves import distribution, over_time, sweep
from ghostsens.plots.overviews import RANKED_OBSERVABLES, heat_map, ranked


def has_many_observables(table: pd.DataFrame) -> bool:
    """Whether the main table has more observables than `ranked` shows by default."""
    return table["observable"].nunique() > RANKED_OBSERVABLES


def has_time_course(table: pd.DataFrame) -> bool:
    """Whether the main table has enough times for a curve."""
    return table["time"].nunique() > 2


def default_picture(result: Findings, ax: Any) -> Any:
    """Draws the picture that suits the result, and returns its axes. `ax` is as for `style.axes_for`."""
    table = result.table
    if "swept_value" in table:
        return sweep(result, ax)
    if "distribution" in result.tables and not isinstance(ax, Axes):  # it needs a pair
        return distribution(result, ax)
    if has_many_observables(table):
        return heat_map(result, ax)
    if has_time_course(table):
        return over_time(result, ax)
    return ranked(result, ax)
