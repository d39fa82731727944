"""The exact likelihood of counts and its gradient, by a finite state projection."""

import math
import time
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.stats import binom

from ghostsens.core.errors import GhostsensError
from ghostsens.core.settings import STEADY_START
from ghostsens.core.tolerances import ROUNDING
from ghostsens.engine_table import FSP, EngineChoice
from ghostsens.fitting.data import Group, Impossible, cannot_be_made
from ghostsens.fitting.experiments import Experiment, experiments_of
from ghostsens.fitting.unknowns import Unknowns
from ghostsens.loading.model import Loaded, with_values
from ghostsens.model.rewrites.delays import PLACES
from ghostsens.model.rewrites.lead_in import with_a_lead
from ghostsens.preparation import lacking, ready, time_to_settle
from ghostsens.runner.scouting import refuse_obstacles
from ghostsens.solvers.fsp.boxes import first_box, grown
from ghostsens.solvers.fsp.listing import Box, Lister, Listing
from ghostsens.solvers.fsp.projection import Distribution, Projection
from ghostsens.solvers.fsp.time_limit import TimeLimit, too_many_states
from ghostsens.solvers.ode.mean_field import forecast
from ghostsens.study.scores import PathWeights, reached_cells
from ghostsens.study.study import Study

_LOST_CELLS = (
    1e-3  # that may be expected outside the box, which bounds the error of a log likelihood near its top
)
_FEWEST_CELLS = 1000  # fewer get as good a box
_FAR_TOO_SMALL = 1e3  # a box that leaks so many times too much grows faster
_NEEDLESSLY_LARGE = 1e-25  # a box that leaks less is not kept for the next values
_MOST_GROWTHS = 30
_GROWTHS_FOR_THE_DATA = 4  # a count that is still not among the states is one that the model cannot make
_MARGIN_IN_DEVIATIONS = 3  # beyond the data, so that paths which overshoot a count and come back are kept
_MOST_OUTCOMES = 5e6  # in the joint distribution of a group, times the unknowns
_LEAST_INFORMATIVE = 1e-12  # the slopes of less likely outcomes have too few digits
_STEP = 1e-3  # of a log, for a parameter that no derivative of the rates shows
# Of steps in time, where rates vary. The probabilities are some twenty times more precise.
_SEARCH_TOLERANCE = 1e-3
_FINE_TOLERANCE = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution:
    """At one point. Slopes are by the logs of the unknowns."""

    groups: Sequence[Group]
    tables: list[np.ndarray]  # for each group, [each measured count, ..., 1 + unknown]: P, and its slopes
    leak: float
    states: int

    @cached_property
    def _of_the_data(self) -> np.ndarray:
        """[outcome of any group, 1 + unknown]"""
        return np.vstack(
            [table[*group.counts.T] for group, table in zip(self.groups, self.tables, strict=True)]
        )

    @cached_property
    def cells(self) -> np.ndarray:
        return np.concatenate([group.cells for group in self.groups])

    @cached_property
    def log_likelihood(self) -> float:
        probabilities = self._of_the_data[:, 0]
        return float(self.cells @ np.log(probabilities)) if probabilities.min() > 0 else -math.inf

    @property
    def scores(self) -> np.ndarray:
        """[outcome, unknown]: the slopes of ln P."""
        return self._of_the_data[:, 1:] / self._of_the_data[:, :1]

    @property
    def least_likely(self) -> str:
        """The row of the data."""
        rows = [row for group in self.groups for row in group.rows]
        return rows[np.argmin(self._of_the_data[:, 0])]

    @property
    def information(self) -> np.ndarray:
        """That of all the cells."""
        return np.tensordot([group.size for group in self.groups], self.informations(), 1)

    def informations(self) -> np.ndarray:
        """[group, unknown, unknown]: the Fisher information of one cell, from what is measured in it."""
        found = []
        for table in self.tables:
            likely = table[table[..., 0] > _LEAST_INFORMATIVE]
            found.append(likely[:, 1:].T @ (likely[:, 1:] / likely[:, :1]))
        return np.array(found)


class Likelihood:
    """It keeps its boxes and lists of states from one point to the next."""

    def __init__(self, model: Loaded, groups: Sequence[Group], unknowns: Unknowns) -> None:
        self.unknowns = unknowns
        experiments = experiments_of(model, groups, unknowns.of_the_model)
        self.groups = [group for experiment in experiments for group in experiment.groups]
        most_leak = _LOST_CELLS / max(sum(group.size for group in groups), _FEWEST_CELLS)
        self._solvers = [_Solver(experiment, unknowns, most_leak) for experiment in experiments]

    def at(
        self,
        point: np.ndarray,
        seconds: float = math.inf,
        closely: bool = False,
        most_states: float = math.inf,
    ) -> Solution:
        """Raises a GhostsensError if the model cannot be solved there, or not within the seconds.

        `closely` takes a larger box and finer steps, to show the error of the usual ones.
        """
        with closing(TimeLimit(time.time(), seconds, False, most_states)) as limit:
            solved = [solver.tables(point, limit, closely) for solver in self._solvers]
        return Solution(
            groups=self.groups,
            tables=[table for tables, _ in solved for table in tables],
            leak=max(projection.leak for _, projection in solved),
            states=max(projection.size for _, projection in solved),
        )


class _Solver:
    def __init__(self, experiment: Experiment, unknowns: Unknowns, most_leak: float) -> None:
        self._experiment = experiment
        self._unknowns = unknowns
        self._most_leak = most_leak
        self._box: Box | None = None
        self._kept: dict[Any, Listing] = {}
        model = experiment.model
        refuse_obstacles(model.network)
        # The projection goes on to the stationary distribution, however long that takes at other values.
        starts_steady = model.reading.start == STEADY_START and not experiment.question.steady
        self._lead = time_to_settle(model.network) if starts_steady else 0.0
        if why := lacking(FSP, self._study(unknowns.start).network):
            raise GhostsensError(f"{why}. Use --engine native.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def _study(self, point: np.ndarray) -> Study:
        question = self._experiment.question
        network = with_values(self._experiment.model, self._unknowns.in_the_model(point)).network
        if self._lead:
            network = with_a_lead(network, self._lead)
        return Study(ready(network, question, EngineChoice(engine=FSP.name), PLACES[0]), question)

    def tables(
        self, point: np.ndarray, limit: TimeLimit, closely: bool
    ) -> tuple[list[np.ndarray], Projection]:
        study = self._study(point)
        count = len(self._unknowns.of_the_model)
        is_reached = reached_cells(study).all(axis=0) & (np.arange(len(study.parameters)) < count)
        projection, tables = self._solved(study, is_reached, limit, closely)
        box = projection.box
        for index in np.flatnonzero(~is_reached[:count]):
            sides = []
            for step in (_STEP, -_STEP):
                other = self._study(point + step * np.eye(len(point))[index])
                solved = self._projection(other, is_reached & False, box, limit, closely)
                sides.append(self._marginals(other, solved, tables))
            for table, above, below in zip(tables, *sides, strict=True):
                table[..., 1 + index] = (above - below)[..., 0] / (2 * _STEP)
        groups = self._experiment.groups
        return [
            self._detected(table, group, point) for table, group in zip(tables, groups, strict=True)
        ], projection

    def _projection(
        self, study: Study, is_reached: np.ndarray, box: Box, limit: TimeLimit, closely: bool
    ) -> Projection:
        weights = PathWeights(study, np.tile(is_reached, (len(study.observables), 1)))
        lister = Lister(study, limit, self._kept)
        if study.question.steady:
            lister.timetable.steady_clock()  # refuses a model that has none
        centre = np.where(np.isfinite(box.high), (np.nan_to_num(box.low) + np.nan_to_num(box.high)) / 2, 0)
        return Projection(
            weights, lister, box, centre, limit, _FINE_TOLERANCE if closely else _SEARCH_TOLERANCE
        )

    def _solved(
        self, study: Study, is_reached: np.ndarray, limit: TimeLimit, closely: bool
    ) -> tuple[Projection, list[np.ndarray]]:
        """In a box that holds the data, and nearly all of the probability."""
        box = self._box or self._first_box(study)
        if closely:
            box = grown(box, np.ones((2, len(box.low))), 0.0)
        for_the_data = 0
        for _ in range(_MOST_GROWTHS):
            projection = self._projection(study, is_reached, box, limit, closely)
            if projection.leak > self._most_leak:
                box = grown(box, projection.leaks, _FAR_TOO_SMALL * self._most_leak)
            elif (row := self._row_outside(study, projection)) is None:
                if not closely:
                    self._box = box if projection.leak > _NEEDLESSLY_LARGE or for_the_data else None
                return projection, self._marginals(study, projection)
            elif (for_the_data := for_the_data + 1) > _GROWTHS_FOR_THE_DATA:
                raise cannot_be_made(row)
            else:
                box = grown(box, np.ones((2, len(box.low))), 0.0)
        raise too_many_states("probability keeps leaving the truncation as that grows")

    def _first_box(self, study: Study) -> Box:
        box = first_box(study, forecast(study.network, study.horizon))
        low = box.low.copy()
        high = box.high.copy()
        for group in self._experiment.groups:
            for name, largest in zip(group.measured, group.counts.max(axis=0, initial=0), strict=True):
                held = list(
                    study.network.positions_in(*study.observables[study.observable_index(name)].arguments)
                )
                low[held] = np.minimum(low[held], 0)
                high[held] = np.maximum(
                    high[held], math.ceil(largest + _MARGIN_IN_DEVIATIONS * math.sqrt(largest))
                )
        return Box(low=low, high=high)

    def _counts(self, study: Study, projection: Projection, group: Group) -> tuple[np.ndarray, Distribution]:
        """[measured, state], with the distribution of those states."""
        distribution = projection.distributions[self._experiment.time_index(group)]
        functions = [study.functions.moments[study.observable_index(name)][0] for name in group.measured]
        values = study.functions.evaluate(distribution.states, distribution.time)[functions]
        counts = np.round(values)
        for name, own, whole in zip(group.measured, values, counts, strict=True):
            if (own < 0).any() or (np.abs(own - whole) > ROUNDING * (1 + whole)).any():
                raise Impossible(
                    f"In the model, '{name}' is not always a whole number from 0 up, and so is no count. "
                    "Name the column after a species, or a sum of species."
                )
        return counts.astype(np.int64), distribution

    def _row_outside(self, study: Study, projection: Projection) -> str | None:
        """The first of the data whose counts no state has."""
        for group in self._experiment.groups:
            counts, _ = self._counts(study, projection, group)
            shape = self._shape(counts, group)
            is_there = np.zeros(shape, dtype=bool)
            is_there[*counts] = True
            for axis, name in enumerate(group.measured):
                efficiency, place = self._unknowns.efficiency(name, self._unknowns.start)
                if efficiency < 1 or place is not None:  # any fewer may be seen
                    is_there = np.flip(np.logical_or.accumulate(np.flip(is_there, axis), axis), axis)
            if len(absent := np.flatnonzero(~is_there[*group.counts.T])):
                return group.rows[absent[0]]
        return None

    def _shape(self, counts: np.ndarray, group: Group) -> tuple[int, ...]:
        shape = 1 + np.maximum(counts.max(axis=1, initial=0), group.counts.max(axis=0, initial=0))
        if np.prod(shape, dtype=float) * (1 + len(self._unknowns)) > _MOST_OUTCOMES:
            raise too_many_states("what is measured has too many combinations of counts")
        return tuple(shape)

    def _marginals(
        self, study: Study, projection: Projection, like: Sequence[np.ndarray] = ()
    ) -> list[np.ndarray]:
        """Of the true counts. `like` gives their shapes."""
        columns = 1 + len(self._unknowns.of_the_model)
        tables = []
        for index, group in enumerate(self._experiment.groups):
            counts, distribution = self._counts(study, projection, group)
            shape = like[index].shape[:-1] if like else self._shape(counts, group)
            outcomes = np.ravel_multi_index(tuple(counts), shape, mode="clip")
            table = np.zeros((math.prod(shape), 1 + len(self._unknowns)))
            for column in range(columns):
                table[:, column] = np.bincount(outcomes, distribution.solution[:, column], len(table))
            tables.append(table.reshape(*shape, -1))
        return tables

    def _detected(self, table: np.ndarray, group: Group, point: np.ndarray) -> np.ndarray:
        """Each molecule is seen or missed by itself."""
        for axis, name in enumerate(group.measured):
            efficiency, place = self._unknowns.efficiency(name, point)
            if efficiency == 1 and place is None:
                continue
            true = np.arange(table.shape[axis])
            table = np.moveaxis(table, axis, 0)
            table = np.tensordot(binom.pmf(true[:, None], true, efficiency), table, 1)
            if place is not None:  # dP(y)/dln e = y P(y) - (y + 1) P(y + 1)
                flux = table[..., 0] * true.reshape(-1, *[1] * (table.ndim - 2))
                table[..., 1 + place] -= np.diff(flux, axis=0, append=0)
            table = np.moveaxis(table, 0, axis)
        return table
