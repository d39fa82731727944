"""An answer as the tables of a result. Their columns are listed in docs/reference.md."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ghostsens.core.notes import Status
from ghostsens.diagnostics.answer import Answer, Correlations, Fisher, Hessian, MeanField, NearbyMeans
from ghostsens.diagnostics.checks import WeightChecks
from ghostsens.diagnostics.rows import Estimator, Rows

_AXES = ("time", "observable", "parameter")  # of the arrays of the main table
_MAIN_ORDER = ("observable", "parameter", "time")

# Nearer to zero than this many errors, the signal's elasticity is no fit divisor.
_CLEAR_OF_ZERO = 4


def _long_table(axes: dict[str, Any], order: Sequence[str], **columns: Any) -> pd.DataFrame:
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
        "mean_stderr": rows.mean_stderr + no_error,
        "sensitivity": rows.slope.value / scales + 0.0,  # adding 0 turns -0 into 0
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

    def main(self) -> pd.DataFrame:
        mean_field = self._answer.mean_field
        rows = self._rows
        numbers = main_arrays(self._answer)
        status = numbers.pop("status")
        elasticity, allowance = rows.elasticity()
        table = _long_table(
            self._axes(*_AXES),
            _MAIN_ORDER,
            value=self._values,
            **numbers,
            elasticity=elasticity.value * self._per_ln_k + 0.0,
            elasticity_stderr=np.hypot(elasticity.stderr, allowance) * self._per_ln_k,
            status=status,
            **(self._mean_field_columns(mean_field) if mean_field else {}),
            estimator=_estimator_labels(rows),
        )
        return self._without_made_up_errors(table)

    def _without_made_up_errors(self, table: pd.DataFrame) -> pd.DataFrame:
        """An approximation is off by an unknown amount."""
        if self._answer.approximate:
            table[[name for name in table if name.endswith("stderr")]] = np.nan
        return table

    def others(self) -> dict[str, pd.DataFrame]:
        answer = self._answer
        tables = {}
        if answer.sampled:
            tables["allowance"] = self._allowance()
        if answer.correlations:
            tables["correlation"] = self._correlation(answer.correlations)
        if answer.weight_checks:
            tables["weights"] = self._weights(answer.weight_checks)
        if answer.covariance is not None:
            tables["covariance"] = self._covariance(answer.covariance)
        if answer.weight_variance is not None:
            axes = self._axes("time", "parameter")
            tables["weight_variance"] = _long_table(
                axes, ["parameter", "time"], variance=answer.weight_variance
            )
        if answer.bins:
            tables["distribution"] = self._distribution(answer.bins)
        if self._study.question.gain:
            tables["gain"] = self._without_made_up_errors(self._gain(*self._study.question.gain))
        if answer.hessian:
            tables["hessian"] = self._hessian(answer.hessian)
        if answer.fisher:
            tables["fisher"] = self._fisher(answer.fisher)
            tables["directions"] = self._directions(answer.fisher)
        if answer.nearby:
            tables["reweighted"] = self._reweighted(answer.nearby)
        return tables

    def _mean_field_columns(self, mean_field: MeanField) -> dict[str, np.ndarray]:
        functions = [members[0] for members in self._study.functions.members]
        # A variance has no deterministic counterpart.
        is_mean = np.array([[observable.statistic == "mean"] for observable in self._study.observables])
        values = np.where(is_mean, mean_field.values[:, functions, None], np.nan)
        slopes = np.where(is_mean, mean_field.slopes[:, functions], np.nan)
        with np.errstate(all="ignore"):
            elasticity = np.where(values != 0, slopes * self._values / values, np.nan)
        return {
            "mean_field_mean": values,
            "mean_field_sensitivity": slopes,
            "mean_field_elasticity": elasticity,
        }

    def _allowance(self) -> pd.DataFrame:
        """The part of each error that is no noise, which `merge` must not average out."""
        _, of_elasticity = self._rows.elasticity()
        return _long_table(
            self._axes(*_AXES),
            _MAIN_ORDER,
            mean_stderr=self._rows.mean_allowance,
            stderr=self._rows.allowance / np.abs(self._scales),
            elasticity_stderr=of_elasticity * self._per_ln_k,
        )

    def _correlation(self, curves: Correlations) -> pd.DataFrame:
        study = self._study
        shown = [index for index, each in enumerate(study.observables) if each.statistic == "mean"]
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
        return _long_table(axes, ["observable", "parameter", "lag"], **columns, chosen=is_chosen[..., None])

    def _weights(self, checks: WeightChecks) -> pd.DataFrame:
        return _long_table(
            self._axes("parameter"),
            ["parameter"],
            firings=checks.firings,
            mean_z=checks.mean_z,
            variance_ratio=checks.variance_ratio.value,
            variance_ratio_stderr=checks.variance_ratio.stderr,
        )

    def _covariance(self, covariance: np.ndarray) -> pd.DataFrame:
        axes = self._axes("time", "species", "other_species")
        return _long_table(axes, list(axes), covariance=covariance).dropna()

    def _distribution(self, bins: Rows) -> pd.DataFrame:
        table = _long_table(
            self._axes("time", "q", "parameter"),
            ["parameter", "time", "q"],
            probability=bins.mean.value,
            probability_stderr=bins.mean_stderr,
            sensitivity=bins.slope.value / self._scales,
            stderr=bins.stderr / np.abs(self._scales),
            status=status_labels(bins.status),
            allowance=bins.allowance / np.abs(self._scales),
        )
        table.insert(0, "observable", self._study.question.distribution)
        # A value that no sample had is left out: its probability is small, not known to be zero.
        return table[table["probability"] > 0].reset_index(drop=True)

    def _gain(self, response: str, signal: str) -> pd.DataFrame:
        """dln response / dln signal as each parameter changes: the ratio of their elasticities."""
        rows = self._rows
        top, bottom = map(self._study.observable_index, (response, signal))
        elasticity, allowance = rows.elasticity()
        of_signal = elasticity[:, bottom]
        signal_error = np.hypot(of_signal.stderr, allowance[:, bottom])
        is_clear = np.abs(of_signal.value) > _CLEAR_OF_ZERO * signal_error
        gain = elasticity[:, top] / of_signal.missing_unless(is_clear)  # [time, parameter]
        with np.errstate(all="ignore"):
            allowance = np.hypot(allowance[:, top], allowance[:, bottom] * gain.value)
            allowance /= np.abs(of_signal.value)

        status = np.where(np.isfinite(gain.value), Status.OK, Status.UNCONVERGED)
        status = np.max([status, rows.status[:, top], rows.status[:, bottom]], axis=0)
        moves_the_signal = rows.connected[bottom]
        return _long_table(
            {"response": [response], "signal": [signal]} | self._axes("time", "parameter"),
            ["response", "signal", "parameter", "time"],
            gain=gain.value,
            stderr=np.hypot(gain.stderr, allowance),
            status=status_labels(np.where(moves_the_signal, status, Status.UNSUPPORTED)),
            allowance=allowance,
        )

    def _hessian(self, hessian: Hessian) -> pd.DataFrame:
        scales = np.outer(self._scales, self._scales)
        return _long_table(
            self._axes(*_AXES, "other_parameter"),
            ["observable", "parameter", "other_parameter", "time"],
            hessian=hessian.value / scales,
            stderr=hessian.stderr / np.abs(scales),
            status=status_labels(hessian.status),
        )

    def _fisher(self, fisher: Fisher) -> pd.DataFrame:
        axes = self._axes("time", "parameter", "other_parameter")
        return _long_table(
            axes, list(axes), information=fisher.information.value, stderr=fisher.information.stderr
        )

    def _directions(self, fisher: Fisher) -> pd.DataFrame:
        parameters = np.array(self._labels["parameter"])[fisher.supported].tolist()
        if not parameters:
            return pd.DataFrame()
        axes = self._axes("time") | {"direction": np.arange(len(parameters)) + 1, "parameter": parameters}
        return _long_table(
            axes,
            list(axes),
            component=fisher.components,
            information=np.maximum(fisher.eigenvalues.value, 0)[..., None],
            stderr=fisher.eigenvalues.stderr[..., None],
            poorly_determined=fisher.poorly_determined[..., None],
        )

    def _reweighted(self, nearby: NearbyMeans) -> pd.DataFrame:
        return _long_table(
            self._axes("time", "observable"),
            ["observable", "time"],
            mean=nearby.mean.value,
            stderr=nearby.mean.stderr,
            effective_samples=nearby.effective_samples,
            status=status_labels(nearby.status),
        )
