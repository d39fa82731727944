"""An answer as the tables of a result. Their columns are listed in docs/reference.md."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core.notes import Status
from ghostsens.diagnostics.answer import Answer, Correlations, Fisher, MeanField, NearbyMeans
from ghostsens.diagnostics.checks import WeightChecks
from ghostsens.diagnostics.pooling import MAIN, allowance_table_of, error_columns, split
from ghostsens.diagnostics.rows import Estimator, Rows, is_fit_for_a_signal

_AXES = ("time", "observable", "parameter")  # of the arrays of the main table
_MAIN_ORDER = ("observable", "parameter", "time")


def long_table(axes: dict[str, Any], order: Sequence[str], **columns: Any) -> pd.DataFrame:
    """One row for each combination of the labels of some axes.

    Args:
        axes: The labels of each axis, in the order that the arrays have them.
        order: The axes as they sort the rows. They also become the first columns.
        columns: Arrays that broadcast over the axes.
    """
    names = list(axes)
    shape = tuple(len(labels) for labels in axes.values())
    arrays = {}
    for name in order:
        labels = np.array(axes[name], dtype=object if isinstance(axes[name][0], str) else None)
        arrays[name] = labels.reshape([-1 if other == name else 1 for other in names])
    arrays |= columns
    sorting = [names.index(name) for name in order]
    flat = {name: np.broadcast_to(array, shape).transpose(sorting).ravel() for name, array in arrays.items()}
    return pd.DataFrame(flat)


def status_labels(status: np.ndarray) -> np.ndarray:
    return np.array([each.label for each in Status], dtype=object)[status]


def _estimator_labels(rows: Rows) -> np.ndarray:
    """A row without a number has "none"."""
    labels = np.array(
        [Estimator(number).label or "none" for number in range(2 ** len(Estimator))], dtype=object
    )
    return labels[np.where(np.isnan(rows.slope.value), 0, rows.estimator)]


def main_arrays(answer: Answer) -> dict[str, np.ndarray]:
    """The chief columns of the main table, as [time, observable, parameter]. A mean has one parameter."""
    rows = answer.rows
    scales = np.array([parameter.scale for parameter in answer.study.parameters])
    no_error = np.nan if answer.approximate else 0.0  # an approximation is off by an unknown amount
    return {
        "mean": rows.mean.value.copy(),
        "mean_stderr": rows.mean.stderr + no_error,
        "sensitivity": rows.slope.value * (1 / scales) + 0.0,  # adding 0 turns -0 into 0
        "stderr": rows.stderr / np.abs(scales) + no_error,
        "status": status_labels(rows.status),
    }


class Tables:
    """Inside ghostsens a slope is per `Parameter.scale`. Here it becomes one per unit of the parameter."""

    def __init__(self, answer: Answer) -> None:
        study = answer.study
        self._answer = answer
        self._study = study
        self._rows = answer.rows
        self._values = np.array([parameter.value for parameter in study.parameters])
        self._scales = np.array([parameter.scale for parameter in study.parameters])
        # 1, or 0 for a parameter of value 0, whose elasticity is 0.
        self._per_ln_k = self._values / self._scales
        self._labels: dict[str, Any] = {
            "time": study.shown_times,
            "observable": [observable.label for observable in study.observables],
            "parameter": [parameter.label for parameter in study.parameters],
            "species": study.network.species,
            "q": study.support,
        }

    def _axes(self, *names: str) -> dict[str, Any]:
        """With their labels. An axis other_x has those of x."""
        return {name: self._labels[name.removeprefix("other_")] for name in names}

    def all(self) -> dict[str, pd.DataFrame]:
        """By name, with the main one under `MAIN`. Those with errors from samples have one of allowances."""
        answer = self._answer
        with_errors = {MAIN: self._main()}
        if answer.bins:
            with_errors["distribution"] = self._distribution(answer.bins)
        if self._study.question.gain:
            with_errors["gain"] = self._gain(*self._study.question.gain)
        if answer.hessian:
            with_errors["hessian"] = self._hessian(answer.hessian)

        tables = self._others()
        for name, table in with_errors.items():
            if answer.approximate:  # it is off by an unknown amount
                table[[column for column in table if column.endswith("stderr")]] = np.nan
            tables[name], allowances = split(name, table)
            if answer.sampled:
                tables[allowance_table_of(name)] = allowances
        return tables

    def _main(self) -> pd.DataFrame:
        mean_field = self._answer.mean_field
        rows = self._rows
        sensitivity = rows.slope * (1 / self._scales)
        elasticity = rows.elasticity() * self._per_ln_k
        return long_table(
            self._axes(*_AXES),
            _MAIN_ORDER,
            value=self._values,
            mean=rows.mean.value,
            **error_columns(rows.mean, "mean_"),
            sensitivity=sensitivity.value + 0.0,  # adding 0 turns -0 into 0
            **error_columns(sensitivity),
            elasticity=elasticity.value + 0.0,
            **error_columns(elasticity, "elasticity_"),
            status=status_labels(rows.status),
            **(self._mean_field_columns(mean_field) if mean_field else {}),
            estimator=_estimator_labels(rows),
        )

    def _others(self) -> dict[str, pd.DataFrame]:
        answer = self._answer
        tables = {}
        if answer.correlations:
            tables["correlation"] = self._correlation(answer.correlations)
        if answer.weight_checks:
            tables["weights"] = self._weights(answer.weight_checks)
        if answer.spread is not None:
            tables["spread"] = self._spread(answer.spread)
        if answer.covariance is not None:
            tables["covariance"] = self._covariance(answer.covariance)
        if answer.weight_variance is not None:
            axes = self._axes("time", "parameter")
            tables["weight_variance"] = long_table(
                axes, ["parameter", "time"], variance=answer.weight_variance
            )
        if answer.fisher:
            tables["fisher"] = self._fisher(answer.fisher)
            tables["directions"] = self._directions(answer.fisher)
        if answer.nearby:
            tables["reweighted"] = self._reweighted(answer.nearby)
        return tables

    def _mean_field_columns(self, mean_field: MeanField) -> dict[str, np.ndarray]:
        functions = [members[0] for members in self._study.functions.members]
        # A variance has no deterministic counterpart.
        is_mean = np.array([[observable.is_a_mean] for observable in self._study.observables])
        values = np.where(is_mean, mean_field.values[:, functions, None], np.nan)
        slopes = np.where(is_mean, mean_field.slopes[:, functions], np.nan)
        with np.errstate(all="ignore"):
            elasticity = np.where(values != 0, slopes * self._values / values, np.nan)
        return {
            "mean_field_mean": values,
            "mean_field_sensitivity": slopes,
            "mean_field_elasticity": elasticity,
        }

    def _correlation(self, curves: Correlations) -> pd.DataFrame:
        study = self._study
        shown = [index for index, each in enumerate(study.observables) if each.is_a_mean]
        if not shown:
            return pd.DataFrame()
        functions = [study.functions.members[index][0] for index in shown]
        scales = np.where(self._rows.status[0, shown] == Status.UNSUPPORTED, np.nan, self._scales)
        columns = {
            "correlation": curves.plain.value[:, functions] / scales,
            "stderr": curves.plain.stderr[:, functions] / np.abs(scales),
        }
        if curves.controlled:
            columns["controlled"] = curves.controlled.value[:, functions] / scales
            columns["controlled_stderr"] = curves.controlled.stderr[:, functions] / np.abs(scales)
        is_chosen = np.arange(len(curves.lags))[:, None] == curves.chosen[functions]
        observables = [study.observables[index].label for index in shown]
        axes = {"lag": curves.lags, "observable": observables} | self._axes("parameter")
        return long_table(axes, ["observable", "parameter", "lag"], **columns, chosen=is_chosen[..., None])

    def _spread(self, variances: np.ndarray) -> pd.DataFrame:
        study = self._study
        has_one = [each.is_a_mean and not each.is_over_all_time for each in study.observables]
        variances = variances[:, [members[0] for members in study.functions.members]]
        sd = np.where(has_one, np.sqrt(np.maximum(variances, 0)), np.nan)
        table = long_table(self._axes("time", "observable"), ["observable", "time"], sd=sd)
        return table.dropna().reset_index(drop=True)

    def _weights(self, checks: WeightChecks) -> pd.DataFrame:
        return long_table(
            self._axes("parameter"),
            ["parameter"],
            firings=checks.firings,
            mean_z=checks.mean_z,
            variance_ratio=checks.variance_ratio.value,
            variance_ratio_stderr=checks.variance_ratio.stderr,
        )

    def _covariance(self, covariance: np.ndarray) -> pd.DataFrame:
        axes = self._axes("time", "species", "other_species")
        return long_table(axes, list(axes), covariance=covariance).dropna()

    def _distribution(self, bins: Rows) -> pd.DataFrame:
        sensitivity = bins.slope * (1 / self._scales)
        errors = error_columns(sensitivity)
        table = long_table(
            self._axes("time", "q", "parameter"),
            ["parameter", "time", "q"],
            probability=bins.mean.value,
            **error_columns(bins.mean, "probability_"),
            sensitivity=sensitivity.value,
            stderr=errors.pop("stderr"),
            status=status_labels(bins.status),
            **errors,
        )
        table.insert(0, "observable", self._study.question.distribution)
        # A value that no sample had is left out: its probability is small, not known to be zero.
        return table[table["probability"] > 0].reset_index(drop=True)

    def _gain(self, response: str, signal: str) -> pd.DataFrame:
        """dln response / dln signal as each parameter changes: the ratio of their elasticities."""
        rows = self._rows
        top, bottom = map(self._study.observable_index, (response, signal))
        elasticity = rows.elasticity()
        divisor = elasticity.missing_unless(is_fit_for_a_signal(elasticity))
        gain = elasticity[:, top] / divisor[:, bottom]  # [time, parameter]
        # If nothing leads to the response, the gain is 0, however weak the effect on the signal is.
        has_an_effect = np.abs(elasticity.value[:, bottom]) > 0
        gain = gain.zero_unless(rows.connected[top] | ~has_an_effect)
        errors = error_columns(gain)

        status = np.where(np.isfinite(gain.value), Status.OK, Status.UNCONVERGED)
        status = np.max([status, rows.status[:, top], rows.status[:, bottom]], axis=0)
        moves_the_signal = rows.connected[bottom]
        return long_table(
            {"response": [response], "signal": [signal]} | self._axes("time", "parameter"),
            ["response", "signal", "parameter", "time"],
            gain=gain.value,
            stderr=errors.pop("stderr"),
            status=status_labels(np.where(moves_the_signal, status, Status.UNSUPPORTED)),
            **errors,
        )

    def _hessian(self, hessian: Rows) -> pd.DataFrame:
        count = len(self._scales)
        shape = (len(self._study.times), -1, count, count)
        second = hessian.slope.mapped(lambda array: array.reshape(*array.shape[:-3], *shape))
        second *= 1 / np.outer(self._scales, self._scales)
        return long_table(
            self._axes(*_AXES, "other_parameter"),
            ["observable", "parameter", "other_parameter", "time"],
            hessian=second.value,
            **error_columns(second),
            status=status_labels(hessian.status.reshape(shape)),
        )

    def _fisher(self, fisher: Fisher) -> pd.DataFrame:
        axes = self._axes("time", "parameter", "other_parameter")
        return long_table(
            axes, list(axes), information=fisher.information.value, stderr=fisher.information.stderr
        )

    def _directions(self, fisher: Fisher) -> pd.DataFrame:
        parameters = np.array(self._labels["parameter"])[fisher.supported].tolist()
        if not parameters:
            return pd.DataFrame()
        axes = self._axes("time") | {"direction": np.arange(len(parameters)) + 1, "parameter": parameters}
        return long_table(
            axes,
            list(axes),
            component=fisher.components,
            information=np.maximum(fisher.eigenvalues.value, 0)[..., None],
            stderr=fisher.eigenvalues.stderr[..., None],
            poorly_determined=fisher.poorly_determined[..., None],
        )

    def _reweighted(self, nearby: NearbyMeans) -> pd.DataFrame:
        return long_table(
            self._axes("time", "observable"),
            ["observable", "time"],
            mean=nearby.mean.value,
            stderr=nearby.mean.stderr,
            effective_samples=nearby.effective_samples,
            status=status_labels(nearby.status),
        )
