"""Whether exact distributions describe the data."""

import numpy as np
from scipy.stats import chi2

from ghostsens.fitting.data import Group
from ghostsens.fitting.estimates import TestOfFit
from ghostsens.fitting.likelihood import Solution

_FEWEST_EXPECTED = 10  # cells in a bin
_MOST_BINS = 20


def pearsons_test(solution: Solution) -> TestOfFit:
    """The unknowns take no degrees of freedom, which is cautious."""
    tallies = []  # the cells that are seen in some bins, and those that are due
    quantiles = []  # of the cells of small groups: the model's chance of less, and of as much at most
    for group, table in zip(solution.groups, solution.tables, strict=True):
        totals = np.cumsum(np.maximum(table[..., 0].ravel(), 0))
        outcomes = np.ravel_multi_index(tuple(group.counts.T), table.shape[:-1])
        if group.size >= 2 * _FEWEST_EXPECTED:
            tallies.append(_in_bins(group, outcomes, group.size * totals))
        else:
            quantiles += [
                (totals[each - 1] * (each > 0), totals[each]) for each in np.repeat(outcomes, group.cells)
            ]
    if (bins := min(len(quantiles) // _FEWEST_EXPECTED, _MOST_BINS)) > 1:
        # Each cell is spread over its quantiles, which are uniform if the model is right.
        below = sum(np.interp(np.linspace(0, 1, bins + 1)[1:-1], own, [0, 1]) for own in quantiles)
        tallies.append(
            (np.diff(below, prepend=0, append=len(quantiles)), np.full(bins, len(quantiles) / bins))
        )
    statistic = float(sum(np.sum((seen - due) ** 2 / due) for seen, due in tallies))
    degrees = sum(len(seen) - 1 for seen, _ in tallies)
    return TestOfFit(
        chi_square=statistic, degrees_of_freedom=degrees, p_value=float(chi2.sf(statistic, degrees))
    )


def _in_bins(group: Group, outcomes: np.ndarray, totals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of neighbouring outcomes. `totals` are the cells that are due up to each."""
    least = max(_FEWEST_EXPECTED, group.size / _MOST_BINS)
    ends: list[int] = []  # the last outcome of each bin but the last
    while (end := int(np.searchsorted(totals, (totals[ends[-1]] if ends else 0) + least))) < len(totals):
        if totals[-1] - totals[end] < _FEWEST_EXPECTED:
            break
        ends.append(end)
    seen = np.bincount(np.searchsorted(ends, outcomes), group.cells, len(ends) + 1)
    return seen, np.diff([0, *totals[ends], group.size])
