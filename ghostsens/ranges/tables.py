"""The tables of Sobol indices, and the notes on their rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ghostsens.core.notes import Status
from ghostsens.core.wording import listed
from ghostsens.output.tables import long_table, status_labels
from ghostsens.ranges.indices import Found
from ghostsens.ranges.space import BINS, Space, reach, where_in
from ghostsens.study.study import Study

_ORDER = ("observable", "parameter", "time")
_MOST_FAILURES = 1000  # that are listed


@dataclass(frozen=True, eq=False)
class IndexTables:
    found: Found
    study: Study
    space: Space
    is_exact: bool

    @cached_property
    def _axes(self) -> dict[str, list[str] | np.ndarray]:
        study = self.study
        return {
            "time": study.shown_times,
            "observable": [each.label for each in study.observables],
            "parameter": [each.label for each in study.parameters],
        }

    @cached_property
    def _is_reached(self) -> np.ndarray:
        return np.broadcast_to(reach(self.study), self.found.indices.value.shape[1:])

    @cached_property
    def _has_no_number(self) -> np.ndarray:
        """An index is a share of the variance, of which there may be none."""
        return np.asarray(self._is_reached & ~(self.found.variance.value > 0)[..., None])

    def main(self) -> pd.DataFrame:
        indices = self.found.indices
        status = np.full(self._is_reached.shape, Status.OK if self.is_exact else Status.APPROXIMATE)
        for rows, _ in self.found.doubts:
            status[rows & self._is_reached] = Status.UNCONVERGED
        status[self._has_no_number] = Status.UNCONVERGED
        (first, total), (first_error, total_error) = np.where(
            self._has_no_number, np.nan, [indices.value, indices.stderr]
        )
        return long_table(
            self._axes,
            _ORDER,
            first_order=first,
            first_order_stderr=first_error,
            total=total,
            total_stderr=total_error,
            status=status_labels(status),
        )

    def further(self) -> dict[str, pd.DataFrame]:
        found = self.found
        first, total = found.indices.allowance
        effects = long_table(
            self._axes | {"bin": np.arange(BINS)},
            (*_ORDER, "bin"),
            value=np.broadcast_to(self.space.bin_middles.T, found.effects.value.shape),
            mean=found.effects.value,
            mean_stderr=found.effects.stderr,
        )
        return {
            "variation": self._variation(),
            "main_effects": effects.drop(columns="bin"),
            "allowance": long_table(self._axes, _ORDER, first_order=first, total=total),
            "failures": self._failures(),
        }

    def _variation(self) -> pd.DataFrame:
        """Of cells that differ in their parameters as well as by chance.

        A statistic has no value in one cell.
        """
        variance, chance = self.found.variance, self.found.chance
        if chance is None:
            return pd.DataFrame()
        share = variance / (variance - chance * -1.0)
        table = long_table(
            {name: self._axes[name] for name in ("time", "observable")},
            ("observable", "time"),
            variance=variance.value + chance.value,
            from_parameters=share.value,
            stderr=share.stderr,
            from_chance=1 - share.value,
        )
        means = [each.label for each in self.study.observables if each.is_a_mean]
        return table[table["observable"].isin(means) & (table["variance"] > 0)].reset_index(drop=True)

    def _failures(self) -> pd.DataFrame:
        failed = self.found.failed[:_MOST_FAILURES]
        if not len(failed):
            return pd.DataFrame()
        axes = {"point": np.arange(len(failed)), "parameter": self._axes["parameter"]}
        return long_table(axes, ("point", "parameter"), value=self.space.values(failed))

    def notes(self) -> Iterator[str]:
        found = self.found
        labels = np.array(self._axes["observable"])

        def which(rows: np.ndarray) -> str:
            if (rows == self._is_reached).all():
                return "all rows"
            return "some rows of " + listed(labels[rows.any(axis=(0, 2))].tolist())

        for rows, reason in found.doubts:
            if (mentioned := rows & self._is_reached & ~self._has_no_number).any() or rows is True:
                yield f"Unconverged, {which(mentioned if mentioned.any() else self._is_reached)}: {reason}."
        if self._has_no_number.any():
            yield (
                f"Unconverged, {which(self._has_no_number)}: the observable was not seen to vary with the "
                "parameters, so there is nothing to share out among them."
            )
        if len(found.failed):
            where = where_in(list(self._axes["parameter"]), found.failed)
            yield (
                f"The model fails in about {len(found.failed) / found.facts['points']:.1%} of the "
                f"ranges{where}. --table failures lists such values."
            )
        if not self._is_reached.all():
            yield (
                "An index of exactly 0 means that no chain of reactions leads from the parameter to the "
                "observable."
            )
