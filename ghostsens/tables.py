"""Estimates as the tables and notes of a result."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .analysis.basis import usable_species
from .analysis.estimates import Estimates
from .analysis.jackknife import Noisy
from .analysis.rows import distribution_rows, observable_rows, statistic, worst_status
from .analysis.study import Study
from .errors import GhostsensError, listed
from .model.parameters import select_parameters

_FEWEST_EFFECTIVE_SAMPLES = 50
_SMALLEST_EFFECTIVE_SHARE = 0.02
_POORLY_DETERMINED = 1e-3  # an eigenvalue, as a share of the largest


def _frame(axes: dict[str, Any], order: Sequence[str], **columns: Any) -> pd.DataFrame:
    """A long table. The columns broadcast over `axes`, and rows are sorted by the axes in `order`."""
    shape, names = tuple(map(len, axes.values())), list(axes)
    labels = {
        name: np.array(values, dtype=object if isinstance(values[0], str) else None).reshape(
            [-1 if n == name else 1 for n in names]
        )
        for name, values in axes.items()
    }
    turn = [names.index(name) for name in order]
    cells = {name: labels[name] for name in order} | columns
    return pd.DataFrame(
        {name: np.broadcast_to(values, shape).transpose(turn).ravel() for name, values in cells.items()}
    )


class Tables:
    def __init__(self, study: Study, estimates: Estimates) -> None:
        self._study, self._estimates = study, estimates
        self._rows = observable_rows(study, estimates)
        self._labels = [observable.label for observable in study.observables]
        self._parameters = [parameter.label for parameter in study.parameters]
        self._values = np.array([parameter.value for parameter in study.parameters])
        self._scales = np.array([parameter.scale for parameter in study.parameters])
        self._axes = {"time": estimates.times, "observable": self._labels, "parameter": self._parameters}
        self._inflation = np.broadcast_to(estimates.inflation, estimates.means.shape[1:])

    def main(self) -> pd.DataFrame:
        rows = self._rows
        elasticity, elasticity_stderr = rows.elasticity
        table = _frame(
            self._axes,
            ["observable", "parameter", "time"],
            value=self._values,
            mean=rows.mean.value,
            mean_stderr=rows.mean_stderr,
            sensitivity=rows.slope.value / self._scales + 0.0,
            stderr=rows.stderr / np.abs(self._scales),
            elasticity=elasticity.value * self._values / self._scales + 0.0,
            elasticity_stderr=elasticity_stderr * self._values / self._scales,
            status=rows.status,
        )
        if self._study.question.mean_field:
            table = table.join(self._mean_field())
        return table

    def _allowance(self) -> pd.DataFrame:
        """The part of each error that is no noise, which `merge` must not average out."""
        rows = self._rows
        elasticity, error = rows.elasticity
        relative = np.sqrt(np.maximum(error**2 - elasticity.stderr**2, 0))
        return _frame(
            self._axes,
            ["observable", "parameter", "time"],
            mean_stderr=rows.mean_allowance,
            stderr=rows.allowance / np.abs(self._scales),
            elasticity_stderr=relative * self._values / self._scales,
        )

    def _mean_field(self) -> pd.DataFrame:
        from .exact.mean_field import mean_field

        values, slopes = mean_field(self._study, self._estimates.times)
        # A variance has no deterministic counterpart.
        has_one = np.where([[o.statistic == "mean"] for o in self._study.observables], 1, np.nan)
        own = [members[0] for members in self._study.members]
        values, slopes = values[:, own, None] * has_one, slopes[:, own] * has_one
        with np.errstate(all="ignore"):
            elasticity = np.where(values != 0, slopes * self._values / values, np.nan)
        columns = {
            "mean_field_mean": values,
            "mean_field_sensitivity": slopes,
            "mean_field_elasticity": elasticity,
        }
        return _frame(self._axes, ["observable", "parameter", "time"], **columns)[list(columns)]

    def others(self) -> dict[str, pd.DataFrame]:
        question, estimates = self._study.question, self._estimates
        tables = {"allowance": self._allowance()} if estimates.weight_checks else {}
        if estimates.curve:
            tables["correlation"] = self._correlation()
        if estimates.weight_checks:
            tables["weights"] = pd.DataFrame({"parameter": self._parameters, **estimates.weight_checks})
        if estimates.covariance is not None:
            species = self._study.network.species
            axes = {"time": estimates.times, "species": species, "other_species": species}
            tables["covariance"] = _frame(axes, list(axes), covariance=estimates.covariance).dropna()
        if estimates.weight_variance is not None:
            axes = {"time": estimates.times, "parameter": self._parameters}
            tables["weight_variance"] = _frame(
                axes, ["parameter", "time"], variance=estimates.weight_variance
            )
        if self._study.bins:
            tables["distribution"] = self._distribution()
        if question.gain:
            tables["gain"] = self._gain(*question.gain)
        if question.hessian:
            tables["hessian"] = self._hessian()
        if estimates.information is not None:
            tables["fisher"], tables["directions"] = self._fisher(estimates.information)
        if question.reweight:
            tables["reweighted"] = self._reweighted()
        return tables

    def notes(self) -> list[str]:
        study, rows = self._study, self._rows
        notes = list(self._estimates.notes)
        explained = np.zeros(rows.status.shape, dtype=bool)
        for doubt in sorted(rows.doubts, key=lambda doubt: (doubt.status != "unsupported", not doubt.final)):
            if (mask := doubt.rows & ~explained).any():
                notes.append(f"{doubt.status.capitalize()}, {self._describe(mask)}: {doubt.reason}.")
                explained |= doubt.rows & (doubt.final or doubt.withheld)
        laws = [channel.propensity for channel in study.network.channels]
        if idle := [
            p.label for p in study.parameters if not any(map(p.stands_in, [*laws, *study.functions]))
        ]:
            notes.append(
                f"{listed(idle)} stands in no rate law. A reaction's own parameter is written reaction.name."
            )
        if study.question.gain and not rows.connected[self._labels.index(study.question.gain[1])].all():
            notes.append("The gain is unsupported for a parameter that does not move the signal.")
        unconnected = ~rows.connected & (rows.status == "ok")
        if unconnected.any() and not study.question.plain:
            notes.append(
                "A sensitivity of exactly 0 means that no chain of reactions leads from the parameter to the "
                "observable."
            )
        excluded = study.relevant & study.influence.assigned - set(usable_species(study))
        if self._estimates.weight_checks and not study.question.plain:
            if counts := [study.network.state[i] for i in sorted(excluded) if i < len(study.network.species)]:
                notes.append(
                    f"Events set {listed(counts)}, so the control variate leaves that out and falls back on "
                    "the plain weights there. The result is unbiased, but needs more work."
                )
            elif study.influence.events and self._estimates.controlled is not None:
                notes.append(
                    "Events set no count that matters, so the control variate holds across them as it is."
                )
        return notes

    def _describe(self, mask: np.ndarray) -> str:
        observables, parameters = mask.any(axis=(0, 2)), mask.any(axis=(0, 1))
        parts = [] if observables.all() else [listed(np.array(self._labels, dtype=object)[observables])]
        if not parameters.all() or parameters.size == 1:
            parts.append("by " + listed(np.array(self._parameters, dtype=object)[parameters]))
        if not mask.any(axis=(1, 2)).all():
            parts.append(
                "at time " + ", ".join(f"{t:g}" for t in self._estimates.times[mask.any(axis=(1, 2))][:6])
            )
        return " ".join(parts) or ("all rows" if mask.all() else "some rows")

    def _correlation(self) -> pd.DataFrame:
        study, curve = self._study, self._estimates.curve
        shown = [i for i, observable in enumerate(study.observables) if observable.statistic == "mean"]
        if not shown:
            return pd.DataFrame()
        functions = [study.members[i][0] for i in shown]
        hidden = np.where(self._rows.status[0, shown] == "unsupported", np.nan, 1 / self._scales)
        columns: dict[str, np.ndarray] = {}
        for k, (name, error) in enumerate([("correlation", "stderr"), ("controlled", "controlled_stderr")]):
            if k < curve["slopes"].shape[2]:
                noisy = Noisy.of(curve["slopes"][:, :, k, functions])
                columns |= {
                    name: noisy.value * hidden,
                    error: noisy.stderr * np.abs(hidden) * self._inflation[:, functions, None],
                }
        axes = {
            "lag": curve["lags"],
            "observable": [self._labels[i] for i in shown],
            "parameter": self._parameters,
        }
        chosen = np.arange(len(curve["lags"]))[:, None] == curve["chosen"][functions]
        return _frame(axes, ["observable", "parameter", "lag"], **columns, chosen=chosen[..., None])

    def _distribution(self) -> pd.DataFrame:
        study = self._study
        rows = distribution_rows(study, self._estimates)
        table = _frame(
            {"time": self._estimates.times, "q": study.support, "parameter": self._parameters},
            ["parameter", "time", "q"],
            probability=rows.mean.value,
            probability_stderr=rows.mean_stderr,
            sensitivity=rows.slope.value / self._scales,
            stderr=rows.stderr / np.abs(self._scales),
            status=rows.status,
            allowance=rows.allowance / np.abs(self._scales),
        )
        table.insert(0, "observable", study.question.distribution)
        # A value that no sample had is left out: its probability is small, not known to be zero.
        return table[table["probability"] > 0].reset_index(drop=True)

    def _gain(self, response: str, signal: str) -> pd.DataFrame:
        rows = self._rows
        elasticity, error = rows.elasticity
        i, j = self._labels.index(response), self._labels.index(signal)
        top, bottom = (Noisy(elasticity.value[:, k], elasticity.deviations[:, :, k]) for k in (i, j))
        clear = np.abs(bottom.value) > 4 * error[:, j]
        gain = top / Noisy(np.where(clear, bottom.value, np.nan), bottom.deviations)
        beyond_noise = np.maximum(error**2 - elasticity.stderr**2, 0)
        with np.errstate(all="ignore"):
            allowance = np.sqrt(beyond_noise[:, i] + beyond_noise[:, j] * gain.value**2) / np.abs(
                bottom.value
            )
        status = worst_status(
            rows.status[:, i], rows.status[:, j], np.where(np.isfinite(gain.value), "ok", "unconverged")
        )
        status = np.where(rows.connected[j], status, "unsupported")  # the parameter does not move the signal
        axes = {
            "response": [response],
            "signal": [signal],
            "time": self._estimates.times,
            "parameter": self._parameters,
        }
        return _frame(
            axes,
            ["response", "signal", "parameter", "time"],
            gain=gain.value,
            stderr=np.hypot(gain.stderr, allowance),
            status=status,
            allowance=allowance,
        )

    def _hessian(self) -> pd.DataFrame:
        study, estimates, count = self._study, self._estimates, len(self._parameters)
        functions = [members[0] for members in study.members]
        second = np.zeros((*estimates.slopes.shape[:2], len(functions), count, count))
        for column, (a, b) in enumerate(study.pairs, start=count):
            for i, f in enumerate(functions):
                value = estimates.slopes[:, :, f, column].copy()
                for one, other in [(a, b), (b, a)]:
                    value += (
                        estimates.slopes[:, :, study.explicit[f, one], other]
                        if (f, one) in study.explicit
                        else 0
                    )
                value -= estimates.means[:, :, study.explicit[f, a, b]] if (f, a, b) in study.explicit else 0
                second[:, :, i, a, b] = second[:, :, i, b, a] = value
        noisy, status = Noisy.of(second), self._rows.status
        # Second derivatives are not carried through events, nor through a statistic such as var().
        possible = np.array([len(p.seeds) == 1 for p in study.parameters]) & [
            [o.statistic == "mean"] for o in study.observables
        ]
        status = np.where(possible, status, "unsupported")
        status = worst_status(status[..., None], status[..., None, :])
        known = np.isfinite(self._rows.stderr) & possible
        factor = np.where(
            known[..., None] & known[..., None, :], 1 / np.outer(self._scales, self._scales), np.nan
        )
        return _frame(
            self._axes | {"other_parameter": self._parameters},
            ["observable", "parameter", "other_parameter", "time"],
            hessian=noisy.value * factor,
            stderr=noisy.stderr * np.abs(factor) * self._inflation[:, functions, None, None],
            status=status,
        )

    def _fisher(self, information: np.ndarray) -> tuple[pd.DataFrame, pd.DataFrame]:
        times = self._estimates.times
        seen = ~(self._rows.status == "unsupported").any(axis=(0, 1))
        hidden = np.where(np.outer(seen, seen), 1, np.nan)
        matrix = Noisy.of(information)
        axes = {"time": times, "parameter": self._parameters, "other_parameter": self._parameters}
        table = _frame(axes, list(axes), information=matrix.value * hidden, stderr=matrix.stderr * hidden)
        if not seen.any():
            return table, pd.DataFrame()
        inner = information[:, :, seen][..., seen]
        vectors = np.linalg.eigh(inner[0])[1]
        vectors *= np.sign(np.take_along_axis(vectors, np.abs(vectors).argmax(axis=1)[:, None], axis=1))
        values = Noisy.of(np.einsum("tad,rtab,tbd->rtd", vectors, inner, vectors, optimize=True))
        axes = {
            "time": times,
            "direction": np.arange(1, seen.sum() + 1),
            "parameter": np.array(self._parameters)[seen].tolist(),
        }
        return table, _frame(
            axes,
            list(axes),
            component=vectors.transpose(0, 2, 1),
            information=np.maximum(values.value, 0)[..., None],
            stderr=values.stderr[..., None],
            poorly_determined=(values.value < _POORLY_DETERMINED * values.value[:, -1:])[..., None],
        )

    def _refuse_unsupported_reweighting(self) -> None:
        study = self._study
        moved = {
            parameter.name for parameter in select_parameters(study.network, list(study.question.reweight))[1]
        }
        for doubt in self._rows.doubts:
            for index, parameter in enumerate(study.parameters):
                if doubt.rows[..., index].any() and doubt.status == "unsupported" and parameter.name in moved:
                    raise GhostsensError(
                        f"Cannot reweight '{parameter.label}': {doubt.reason}. Run the model again with "
                        "--set instead."
                    )

    def _reweighted(self) -> pd.DataFrame:
        study, estimates = self._study, self._estimates
        assert estimates.multiplier_means is not None and estimates.independent_samples is not None
        self._refuse_unsupported_reweighting()
        ratio, square = (
            np.broadcast_to(estimates.multiplier_means[..., k], estimates.means.shape) for k in (-2, -1)
        )
        own = [members[-1] for members in study.members]
        with np.errstate(all="ignore"):
            means = estimates.means + estimates.slopes[..., -2] / ratio
            share = np.nan_to_num(ratio[0] ** 2 / square[0])[:, own]
        effective = share * estimates.independent_samples[own]
        lost = Noisy.of(ratio[..., own] - 1).differs_from_zero(1e-5, floor=1e-9)
        if (
            (effective < _FEWEST_EFFECTIVE_SAMPLES).any()
            or (share < _SMALLEST_EFFECTIVE_SHARE).any()
            or lost.any()
        ):
            raise GhostsensError(
                f"Reweighting that far collapses: the effective sample size falls to {effective.min():.0f} "
                f"({share.min():.1%} of the samples). Choose a nearer value, or run the model again "
                "with --set."
            )
        values = [
            statistic(o.statistic, [means[..., f] for f in m])
            for o, m in zip(study.observables, study.members, strict=True)
        ]
        noisy = Noisy.of(np.stack(values, axis=-1))
        # The error itself needs the fourth moment of the ratio, which is about share^-6.
        status = np.where(effective * share**3 >= _FEWEST_EFFECTIVE_SAMPLES, "ok", "unconverged")
        return _frame(
            {"time": estimates.times, "observable": self._labels},
            ["observable", "time"],
            mean=noisy.value,
            stderr=noisy.stderr * self._inflation[:, own],
            effective_samples=effective,
            status=worst_status(
                status, np.where((self._rows.status == "unconverged").any(axis=2), "unconverged", "ok")
            ),
        )
