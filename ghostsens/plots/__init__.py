"""Pictures of a result. Each function draws on the axes that it is given, or on new ones, and returns them.

Series differ in marker and line as well as in colour, so they survive printing in grey. An estimate that
is not `ok` is hollow or on grey, and one that is missing is marked, never drawn as zero.
"""

from ghostsens.plots.courses import over_time
from ghostsens.plots.curves import distribution, sweep
from ghostsens.plots.diagnostics import correlation, weights
from ghostsens.plots.fits import correlations, fitted, profiles
from ghostsens.plots.indices import indices, main_effects
from ghostsens.plots.overviews import conditions, heat_map, ranked
from ghostsens.plots.trajectories import histograms, runs

__all__ = [
    "conditions",
    "correlation",
    "correlations",
    "distribution",
    "fitted",
    "heat_map",
    "histograms",
    "indices",
    "main_effects",
    "over_time",
    "profiles",
    "ranked",
    "runs",
    "sweep",
    "weights",
]
