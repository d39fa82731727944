"""The choice of a picture for a result."""

from collections.abc import Callable
from typing import Any

import pandas as pd
from matplotlib.axes import Axes

from ghostsens.core.findings import Findings
from ghostsens.plots.courses import over_time
from ghostsens.plots.curves import distribution, sweep
from ghostsens.plots.overviews import RANKED_OBSERVABLES, conditions, heat_map, ranked


def has_time_course(table: pd.DataFrame) -> bool:
    """Whether the main table has enough times for a curve."""
    return table["time"].nunique() > 2


def fitting_picture(result: Findings, on_one_axes: bool = False) -> Callable[..., Any]:
    table = result.table
    if "condition" in table:
        return conditions
    if "swept_value" in table:
        return sweep
    if "distribution" in result.tables and not on_one_axes:
        return distribution
    if table["observable"].nunique() > RANKED_OBSERVABLES:
        return heat_map
    return over_time if has_time_course(table) else ranked


def default_picture(result: Findings, ax: Any) -> Any:
    """Draws the picture that suits the result, and returns its axes. `ax` is as for `style.axes_for`."""
    return fitting_picture(result, on_one_axes=isinstance(ax, Axes))(result, ax)
