"""The tables of a fit, and the notes on its rows."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ghostsens.core.notes import WARNING, Status
from ghostsens.core.settings import Fitting
from ghostsens.core.wording import capitalized, each_of, listed
from ghostsens.diagnostics.jackknife import Z95
from ghostsens.fitting.data import Group, measured_in
from ghostsens.fitting.estimates import Estimates
from ghostsens.fitting.uncertainty import WIDEST_INTERVAL
from ghostsens.fitting.unknowns import Unknowns

UNDETERMINED = "undetermined"
MISFIT = "misfit"
_MOST_BARS = 50
_TAIL = 1e-3  # of the model's distribution, which a histogram leaves out beyond the data
_AT_A_BOUND = 1e-3  # in the log
_TIED = 0.5  # a correlation
_WIDEST_BY_CURVATURE = 0.25  # an error in the log; a wider interval is seldom a parabola's
_OTHER_TIMES = (1 / 2, 2)  # factors on the first and the last time of the data


def candidates_for(groups: Sequence[Group], fitting: Fitting, with_other_times: bool) -> list[Group]:
    """What might be measured next: all that the data have, in as many cells as their typical group."""
    times = sorted({group.time for group in groups})
    if with_other_times and (known := [time for time in times if 0 < time < math.inf]):
        between = np.sqrt(np.multiply(known[1:], known[:-1]))
        others = [known[0] * _OTHER_TIMES[0], *between, known[-1] * _OTHER_TIMES[1]]
        times = sorted({*times, *(float(f"{time:.2g}") for time in others)})
    conditions = [group.condition for group in groups]
    conditions += [
        tuple((dict(conditions[0]) | dict(own)).items()) for own in fitting.design_conditions.values()
    ]
    measured = tuple(measured_in(groups))
    size = np.array([round(np.median([group.size for group in groups]))])
    # It has a size, and no counts yet.
    blank = replace(
        groups[0], measured=measured, counts=np.zeros((0, len(measured)), int), cells=size, rows=()
    )
    return [
        replace(blank, condition=condition, time=time)
        for condition in dict.fromkeys(conditions)
        for time in fitting.design_times or times
    ]


@dataclass(frozen=True, eq=False)
class FitTables:
    found: Estimates
    unknowns: Unknowns

    @cached_property
    def _errors(self) -> np.ndarray:
        return np.sqrt(np.diag(self.found.covariance))

    @cached_property
    def _profile_ends(self) -> np.ndarray:
        """[below or above, unknown], as distances. NaN where there is no profile."""
        ends = np.full((2, len(self.unknowns)), np.nan)
        for profile in self.found.profiles:
            ends[int(profile.side > 0), profile.index] = profile.end
        return ends

    @cached_property
    def _room(self) -> np.ndarray:
        return np.abs([self.unknowns.low, self.unknowns.high] - self.found.point)

    @cached_property
    def _is_at_a_bound(self) -> np.ndarray:
        return np.asarray((self._room < _AT_A_BOUND).any(axis=0))

    @cached_property
    def _is_open(self) -> np.ndarray:
        """[unknown]. An interval may end at a bound that is near, as that of an efficiency does at 1."""
        return np.asarray((np.minimum(self._profile_ends, self._room) > WIDEST_INTERVAL).any(axis=0))

    @cached_property
    def _has_a_rival(self) -> np.ndarray:
        return np.asarray(
            np.any([self.found.differs_in(each) for each in (self.found.point, *self.found.rivals)], axis=0)
        )

    @cached_property
    def _is_undetermined(self) -> np.ndarray:
        is_known = ~np.isnan(self._errors)
        is_wide = Z95 * self._errors > WIDEST_INTERVAL
        return np.asarray(
            is_known
            & (
                self.found.information.undetermined
                | is_wide
                | self._is_open
                | self._is_at_a_bound
                | self._has_a_rival
            )
        )

    @cached_property
    def _is_rough(self) -> np.ndarray:
        lacks_a_profile = np.isnan(self._profile_ends).any(axis=0)
        # One that is tied to a wide one bends with it, and has a small error just where it is far off.
        is_tied = np.abs(self._correlation_matrix) > _TIED
        is_wide = is_tied[:, self._errors > _WIDEST_BY_CURVATURE].any(axis=1)
        return np.asarray(lacks_a_profile & is_wide & ~self._is_undetermined)

    @cached_property
    def _correlation_matrix(self) -> np.ndarray:
        return np.asarray(self.found.covariance / np.outer(self._errors, self._errors))

    def main(self) -> pd.DataFrame:
        found = self.found
        unknowns = self.unknowns
        has_a_profile = ~np.isnan(self._profile_ends).any(axis=0)
        distances = np.minimum(np.where(has_a_profile, self._profile_ends, Z95 * self._errors), self._room)
        # Of an undetermined one, only an end that a profile has found is worth anything.
        distances[self._is_undetermined & ~(has_a_profile & np.isfinite(self._profile_ends))] = np.nan
        distances[:, self._has_a_rival] = np.nan
        ends = unknowns.values(found.point + distances * [[-1], [1]])
        low, high = np.where(unknowns.signs > 0, ends, ends[::-1])
        estimates = unknowns.values(found.point)

        status = np.full(
            len(unknowns), (Status.OK if found.is_exact else Status.APPROXIMATE).label, dtype=object
        )
        status[self._is_rough] = Status.APPROXIMATE.label
        status[self._is_undetermined] = UNDETERMINED
        status[:] = MISFIT if found.test.fails else status
        status[:] = Status.UNCONVERGED.label if found.doubt else status
        return pd.DataFrame(
            {
                "parameter": list(unknowns.labels),
                "estimate": estimates,
                "stderr": np.where(self._is_undetermined, np.nan, np.abs(estimates) * self._errors),
                "low": low,
                "high": high,
                "status": status,
                "interval": np.where(
                    np.isnan(distances).all(axis=0), "none", np.where(has_a_profile, "profile", "curvature")
                ),
            }
        )

    def further(self) -> dict[str, pd.DataFrame]:
        return {
            "histograms": pd.concat(list(self._histograms()), ignore_index=True),
            "profiles": self._profiles(),
            "correlations": self._correlations(),
            "design": self._design(),
        }

    def _histograms(self) -> Iterator[pd.DataFrame]:
        for group, marginals in self.found.histograms.items():
            for name, counts, (values, chances) in zip(
                group.measured, group.counts.T, marginals, strict=True
            ):
                totals = np.cumsum(chances)
                likely = values[(totals > _TAIL) & (totals - chances < 1 - _TAIL)]
                low = min(counts.min(), likely.min(initial=counts.min()))
                span = max(counts.max(), likely.max(initial=0)) - low + 1
                width = math.ceil(span / _MOST_BARS)
                edges = low + width * np.arange(math.ceil(span / width) + 1)
                columns = {
                    "condition": group.condition_text,
                    "time": group.time,
                    "observable": name,
                    "low": edges[:-1],
                    "high": edges[1:] - 1,
                    "cells": np.histogram(counts, edges - 0.5, weights=group.cells)[0],
                    "expected": group.size * np.histogram(values, edges - 0.5, weights=chances)[0],
                }
                yield _without_empty_conditions(pd.DataFrame(columns))

    def _profiles(self) -> pd.DataFrame:
        points = [(each.index, 0.0, 0.0) for each in self.found.profiles]
        points += [(each.index, *point) for each in self.found.profiles for point in each.points()]
        rows = [
            (self.unknowns.labels[index], self.unknowns.values(self.found.point + shift)[index], drop)
            for index, shift, drop in sorted(set(points))
        ]
        return pd.DataFrame(rows, columns=["parameter", "value", "drop"])

    def _correlations(self) -> pd.DataFrame:
        labels = np.array(self.unknowns.labels)
        columns = {
            "parameter": np.repeat(labels, len(labels)),
            "other_parameter": np.tile(labels, len(labels)),
            "correlation": self._correlation_matrix.ravel(),
        }
        return pd.DataFrame(columns).dropna()

    def _design(self) -> pd.DataFrame:
        """The factor on the errors from each further experiment, the best first."""
        information = self.found.information
        now = np.linalg.inv(information.covariance)
        rows = []
        for group, of_one_cell in self.found.candidates.items() if len(now) else ():
            ratios = np.sqrt(
                np.diag(np.linalg.inv(now + group.size * of_one_cell)) / np.diag(information.covariance)
            )
            best = int(np.argmin(ratios))
            typical = math.exp(np.log(ratios).mean())
            rows.append(
                (
                    group.condition_text,
                    group.time,
                    group.size,
                    typical,
                    self.unknowns.labels[best],
                    ratios[best],
                )
            )
        columns = ["condition", "time", "cells", "error_ratio", "parameter", "its_error_ratio"]
        table = pd.DataFrame(rows, columns=columns).sort_values("error_ratio", ignore_index=True)
        return _without_empty_conditions(table)

    def notes(self) -> Iterator[str]:
        found = self.found
        labels = np.array(self.unknowns.labels)
        if found.doubt:
            yield (
                f"Unconverged: {found.doubt}. Go on from here with --set-from, or allow more --max-seconds "
                "or --starts."
            )
        if found.test.fails:
            test = found.test
            yield (
                f"{WARNING}the model does not describe the data (chi-square {test.chi_square:.0f} on "
                f"{test.degrees_of_freedom} degrees of freedom), so no error of a fit holds. --plot shows "
                "where it misses. Fit more parameters, try --cell-to-cell or --efficiency, or change the "
                "model."
            )
        elif not found.doubt and math.isnan(found.test.p_value):
            yield "The data are too few to test whether the model describes them."
        if (at_a_bound := self._is_undetermined & self._is_at_a_bound).any():
            yield (
                f"Undetermined: {each_of(labels[at_a_bound].tolist())} ended at a bound. See if --range "
                "allows enough."
            )
        for rival in [each for each in found.rivals if found.differs_in(each).any()][:1]:
            values = zip(labels, self.unknowns.values(rival), strict=True)
            other = ", ".join(f"'{label}' = {value:.3g}" for label, value in values)
            yield f"Undetermined: another fit is about as good, with {other}. --range chooses between them."
        if (in_the_open := self._is_undetermined & ~self._is_at_a_bound & ~self._has_a_rival).any():
            combinations = found.information.combinations(labels.tolist(), in_the_open)
            known = f" They determine only {', and '.join(combinations)}." if combinations else ""
            yield (
                f"Undetermined: the data leave {listed(labels[in_the_open].tolist(), most=len(labels))} "
                f"open by more than a factor of 10.{known} Fix one with --set, or see --table design."
            )
        if self._is_rough.any() and not found.test.fails:
            yield (
                f"Approximate: {each_of(labels[self._is_rough].tolist())} has a wide interval that comes "
                "from the curvature alone, and may be lopsided."
            )
        design = self._design()
        if len(design) and not (found.doubt or found.test.fails):
            best = design.iloc[0]
            where = "in the steady state" if math.isinf(best["time"]) else f"at time {best['time']:g}"
            where += f" with {best['condition']}" if best.get("condition") else ""
            yield capitalized(
                f"to measure next: {best['cells']:,} more cells {where} would make the errors "
                f"{1 - best['error_ratio']:.0%} smaller. --table design ranks the choices."
            )


def _without_empty_conditions(table: pd.DataFrame) -> pd.DataFrame:
    return table if table["condition"].any() else table.drop(columns="condition")
