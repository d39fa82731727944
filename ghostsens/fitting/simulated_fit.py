"""A fit by the method of simulated moments, for models whose states are too many to list."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import lsq_linear
from scipy.stats import chi2

from ghostsens.core import interrupts
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Stop
from ghostsens.core.settings import Work
from ghostsens.engine_table import EngineChoice
from ghostsens.fitting.data import Group
from ghostsens.fitting.estimates import AS_GOOD, Estimates, TestOfFit
from ghostsens.fitting.moments import Simulated, Simulations, contributions, moments_of
from ghostsens.fitting.uncertainty import Information
from ghostsens.fitting.unknowns import Unknowns
from ghostsens.loading.model import Loaded
from ghostsens.runner.budget import Budget

logger = logging.getLogger(__name__)

# The approach, by damped steps on few runs.
_ROUGH_RUNS = 512
_MOST_APPROACHES = 25
_LONGEST_STEP = 1.0  # in the log of any unknown
_ARRIVED = 0.08
_ROUGHLY = 0.4  # an approach that ends so near an earlier fit is on its way there
_ROUGHNESS = 0.05  # no moment counts as known better than this share, since its slopes are not
_SHARE_FOR_OTHER_STARTS = 0.4  # of the time; after that, no further one is begun
# The last steps.
_RUNS_FOR_A_CELL = 16  # their noise adds 3% to an error
_FINE_RUNS = (4096, 200_000)
_SLOPE_RUNS = 2048
_MOST_SLOPE_RUNS = 16 * _SLOPE_RUNS
_MOST_LAST_STEPS = 10
_CLEAR = 3.0  # times its noise, for information to count
_WELL_KNOWN = 12.0  # with less, the slopes get more runs
_SHORT_STEP = 2.5  # errors; the slopes are good enough for so far
_RANK = 1e-9  # of a correlation matrix; a combination of moments that scatters less says nothing new


def _whitening(covariance: np.ndarray) -> np.ndarray:
    """[combination, moment]: those that are independent, with an error of 1."""
    sizes = np.sqrt(np.diag(covariance))
    sizes[sizes == 0] = np.inf
    amounts, directions = np.linalg.eigh(covariance / np.outer(sizes, sizes))
    kept = amounts > _RANK
    return np.asarray((directions[:, kept] / np.sqrt(amounts[kept])).T / sizes)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Linearised:
    """The model near a point, in combinations of moments that have an error of 1."""

    residuals: np.ndarray
    halves: np.ndarray  # [2, combination, unknown]: slopes from two independent sets of runs
    variances: np.ndarray  # [unknown]: the sum of the squared errors of either

    @cached_property
    def slopes(self) -> np.ndarray:
        return np.asarray(self.halves.mean(axis=0))

    @cached_property
    def information(self) -> Information:
        """The square of noisy slopes would hold information that is not there. This product does not."""
        first, second = self.halves
        information = Information.of(first.T @ second)
        directions = information.directions
        noise = np.maximum(
            np.sum(((first - second) @ directions) ** 2, axis=0) / 2, self.variances @ directions**2
        )
        return replace(information, noise=_CLEAR * noise)

    @cached_property
    def gain(self) -> np.ndarray:
        """[unknown, combination]: the step for each residual. There is none along a flat direction."""
        information = self.information
        clear = information.directions[:, ~information.is_flat]
        return np.asarray(-clear / information.amounts[~information.is_flat] @ clear.T @ self.slopes.T)

    @property
    def test(self) -> TestOfFit:
        """Hansen's. It allows for the noise in the slopes along the step."""
        step = self.gain @ self.residuals
        rest = self.residuals + self.slopes @ step
        degrees = len(rest) - int(np.sum(~self.information.is_flat))
        statistic = float(rest @ rest / (1 + self.variances @ step**2 / 2 / len(rest)))
        return TestOfFit(
            chi_square=statistic, degrees_of_freedom=degrees, p_value=float(chi2.sf(statistic, degrees))
        )


class SimulatedFit:
    def __init__(
        self,
        model: Loaded,
        groups: Sequence[Group],
        unknowns: Unknowns,
        choice: EngineChoice,
        work: Work,
        budget: Budget,
    ) -> None:
        self._model = model
        self._unknowns = unknowns
        self._choice = choice
        self._work = work
        self._budget = budget
        self._simulations = Simulations(model, groups, unknowns, choice, self._work_for)
        self._groups = self._simulations.groups
        self._runs = work.runs or int(
            np.clip(_RUNS_FOR_A_CELL * max(each.size for each in groups), *_FINE_RUNS)
        )
        self._slope_runs = _SLOPE_RUNS
        self._evaluations = 0
        self._finished: list[Estimates] = []
        self._failures: list[str] = []
        self._stop = Stop.PRECISION
        self._best: tuple[float, Estimates] | None = None

        # Far from the fit, moments are compared by their logs, in which they are much nearer to linear.
        measured, errors, scales = [], [], []
        for group in self._groups:
            own = contributions(group.counts, group.cells, moments_of(group))
            means = group.cells @ own / group.size
            error = np.sqrt((group.cells @ (own - means) ** 2 + 1) / group.size**2)
            variances = {
                moment[0]: mean
                for moment, mean in zip(moments_of(group), means, strict=True)
                if len(set(moment)) < len(moment)
            }
            spread = [
                math.sqrt(variances[each[0]] * variances[each[1]]) if len(set(each)) > 1 else 0
                for each in moments_of(group)
            ]
            measured.append(means)
            errors.append(error)
            scales.append(error + spread)
        self._measured = np.concatenate(measured)
        self._scales = np.concatenate(scales)
        self._rough_errors = np.hypot(
            np.concatenate(errors) / np.hypot(self._measured, self._scales), _ROUGHNESS
        )

    def _work_for(self, runs: int) -> Work:
        if interrupts.was_interrupted():
            raise KeyboardInterrupt
        self._budget.spend(0)
        seconds = max(self._budget.seconds_left, 1e-3)
        return replace(
            self._work, runs=runs, seed=self._budget.next_seed(), max_seconds=seconds, progress=False
        )

    def estimates(self, starts: Sequence[np.ndarray], candidates: Sequence[Group]) -> Estimates:
        try:
            for point, simulated in self._ranked(starts):
                try:
                    near = self._approached(point, simulated)
                    if all(each.differs_in(near, _ROUGHLY).any() for each in self._finished):
                        self._finish(near)
                except GhostsensError as error:
                    if self._budget.seconds_left > 0:
                        self._failures.append(f"A search ended early. {error}")
                if self._budget.share_of_the_time > _SHARE_FOR_OTHER_STARTS:
                    break
            assert self._best is not None
            found = self._best[1]
            if candidates and not found.doubt:
                with suppress(GhostsensError):
                    more = self._informations(found.point, candidates)
                    self._best = (0.0, replace(found, candidates=found.candidates | more))
        except KeyboardInterrupt:
            if self._best is None:
                raise
            self._stop = Stop.INTERRUPT
        interrupts.hold()
        assert self._best is not None
        found = self._best[1]
        rivals = [
            each.point for each in self._finished if each.test.chi_square < found.test.chi_square + AS_GOOD
        ]
        found = replace(found, rivals=rivals)
        lacked_time = self._stop is Stop.PRECISION and self._budget.seconds_left <= 0
        facts = {"log_likelihood": None, "evaluations": self._evaluations, "runs": self._runs}
        return replace(
            found,
            stop=Stop.TIME if lacked_time else self._stop,
            facts=facts,
            notes=[*self._simulations.notes, *self._failures[:1]],
        )

    def _rough_residuals(self, simulated: Simulated) -> np.ndarray:
        gaps = np.arcsinh(simulated.moments / self._scales) - np.arcsinh(self._measured / self._scales)
        return np.asarray(gaps / self._rough_errors)

    def _distance(self, simulated: Simulated) -> float:
        return float(np.sum(self._rough_residuals(simulated) ** 2))

    def _cells(self, point: np.ndarray, runs: int) -> Simulated:
        simulated = self._simulations.cells(point, runs)
        self._evaluations += 1
        nothing = Information.of(np.zeros((len(point), len(point))))
        no_test = TestOfFit(chi_square=math.nan, degrees_of_freedom=0, p_value=math.nan)
        doubt = "the search was still on its way, and these are the best values so far"
        self._keep(
            simulated, self._found(point, simulated, nothing, math.nan * nothing.covariance, no_test, doubt)
        )
        return simulated

    def _keep(self, simulated: Simulated, found: Estimates) -> None:
        """One that has converged comes before all others, and one with errors before those without."""

        def rank(distance: float, each: Estimates) -> tuple[bool, bool, float]:
            return (
                bool(each.doubt),
                each.test.degrees_of_freedom == 0 and np.isnan(each.covariance).any(),
                distance,
            )

        candidate = (self._distance(simulated), found)
        if self._best is None or rank(*candidate) <= rank(*self._best):
            self._best = candidate

    def _ranked(self, starts: Sequence[np.ndarray]) -> list[tuple[np.ndarray, Simulated]]:
        tried = [(starts[0], self._cells(starts[0], _ROUGH_RUNS))]
        for start in starts[1:]:
            with suppress(GhostsensError):
                tried.append((start, self._cells(start, _ROUGH_RUNS)))
        return sorted(tried, key=lambda each: self._distance(each[1]))

    def _approached(self, point: np.ndarray, simulated: Simulated) -> np.ndarray:
        """Gauss-Newton steps in a trust region."""
        unknowns = self._unknowns
        radius = _LONGEST_STEP
        for _ in range(_MOST_APPROACHES if len(point) else 0):
            slopes, errors = self._simulations.slopes(point, _ROUGH_RUNS, simulated)
            units = (np.hypot(simulated.moments, self._scales) * self._rough_errors)[:, None]
            damping = np.diag(1 + np.linalg.norm(errors / units, axis=0))
            matrix = np.vstack([slopes / units, damping])
            wanted = np.append(-self._rough_residuals(simulated), 0 * point)
            while True:
                bounds = (
                    np.maximum(unknowns.low - point, -radius),
                    np.minimum(unknowns.high - point, radius),
                )
                step = lsq_linear(matrix, wanted, bounds, "bvls").x
                if (length := np.abs(step).max()) < _ARRIVED:
                    return np.asarray(point + step)
                with suppress(GhostsensError):
                    if self._distance(there := self._cells(point + step, _ROUGH_RUNS)) < self._distance(
                        simulated
                    ):
                        break
                radius = length / 2
            point, simulated, radius = point + step, there, min(2 * radius, _LONGEST_STEP)
            logger.info(
                "The fit is at %s, at a distance of %.4g.", unknowns.values(point), self._distance(simulated)
            )
        return point

    def _finish(self, point: np.ndarray) -> None:
        """With the weights that the model itself gives the moments, until a step is short beside the
        errors."""
        unknowns = self._unknowns
        for _ in range(_MOST_LAST_STEPS):
            simulated = self._cells(point, self._runs)
            of_the_data = [
                scatter / group.size for scatter, group in zip(simulated.scatter, self._groups, strict=True)
            ]
            # One cell with one particle more: the model may have shown none where the data have some.
            floor = np.concatenate(
                [
                    np.full(len(each), group.size**-2.0)
                    for each, group in zip(of_the_data, self._groups, strict=True)
                ]
            )
            whitening = _whitening(block_diag(*of_the_data) + simulated.noise + np.diag(floor))
            halves, errors = self._halves(self._simulations, point, simulated)
            model = _Linearised(
                residuals=whitening @ (simulated.moments - self._measured),
                halves=whitening @ halves,
                variances=np.sum(whitening**2 @ errors**2, axis=0),
            )
            information = model.information
            step = model.gain @ model.residuals
            step *= _LONGEST_STEP / np.abs(step).max(initial=_LONGEST_STEP)
            step = np.clip(point + step, unknowns.low, unknowns.high) - point
            flat = information.directions[:, information.is_flat]
            covariance = model.gain @ model.gain.T + flat @ flat.T @ information.covariance
            # Where the model misses the data, the noise in the slopes moves the estimates by more.
            misfit = (
                max(1.0, model.test.chi_square / max(model.test.degrees_of_freedom, 1))
                if model.test.fails
                else 1.0
            )
            is_short = np.sum((model.slopes @ step) ** 2) < misfit * (len(step) + _SHORT_STEP**2)
            doubt = (
                "" if is_short else "the search had not come to rest, and these are the best values so far"
            )
            found = self._found(point + step, simulated, information, covariance, model.test, doubt)
            self._keep(simulated, replace(found, candidates=_of_one_cell(self._groups, simulated, halves)))
            logger.info(
                "Last steps: %s, with information %s over %s.", step, information.amounts, information.noise
            )

            is_rough = (information.amounts * _CLEAR < _WELL_KNOWN * np.asarray(information.noise)).any()
            has_time = self._budget.share_of_the_time < _SHARE_FOR_OTHER_STARTS / 2
            if is_rough and has_time and self._slope_runs < _MOST_SLOPE_RUNS:
                self._slope_runs *= 4
                self._best = self._best and (math.inf, self._best[1])  # the next is better, however far
            elif is_short:
                self._finished.append(found)
                return
            point = point + step

    def _halves(
        self, simulations: Simulations, point: np.ndarray, simulated: Simulated
    ) -> tuple[np.ndarray, np.ndarray]:
        (first, errors), (second, others) = (
            simulations.slopes(point, self._slope_runs, simulated) for _ in range(2)
        )
        return np.array([first, second]), np.hypot(errors, others) / math.sqrt(2)

    def _informations(self, point: np.ndarray, candidates: Sequence[Group]) -> dict[Group, np.ndarray]:
        simulations = Simulations(self._model, candidates, self._unknowns, self._choice, self._work_for)
        simulated = simulations.cells(point, _FINE_RUNS[0])
        return _of_one_cell(simulations.groups, simulated, self._halves(simulations, point, simulated)[0])

    def _found(
        self,
        point: np.ndarray,
        simulated: Simulated,
        information: Information,
        covariance: np.ndarray,
        test: TestOfFit,
        doubt: str,
    ) -> Estimates:
        histograms = {}
        for group, counts in zip(self._groups, simulated.counts, strict=True):
            tallies = [np.unique(np.round(column), return_counts=True) for column in counts.T]
            histograms[group] = [(values, times / len(counts)) for values, times in tallies]
        engine = self._choice.chosen
        return Estimates(
            point=point,
            information=information,
            covariance=covariance,
            test=test,
            histograms=histograms,
            engine=engine.name,
            is_exact=engine.is_exact,
            doubt=doubt,
        )


def _of_one_cell(
    groups: Sequence[Group], simulated: Simulated, halves: np.ndarray
) -> dict[Group, np.ndarray]:
    """The information in its moments."""
    informations = {}
    edges = np.cumsum([len(scatter) for scatter in simulated.scatter])[:-1]
    for group, scatter, own in zip(groups, simulated.scatter, np.split(halves, edges, axis=1), strict=True):
        first, second = _whitening(scatter) @ own
        found = Information.of(first.T @ second)
        informations[group] = found.directions * np.maximum(found.amounts, 0) @ found.directions.T
    return informations
