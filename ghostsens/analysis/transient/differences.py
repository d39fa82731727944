"""A network linearised about some runs, by differences of one particle."""

import numpy as np

from ghostsens.analysis.basis import usable_species
from ghostsens.analysis.study import Study
from ghostsens.model.algebra import ZERO, Larger, substitute

# More runs give smoother means, and cost more.
_MOST_CELLS = 200_000  # differences times runs and times
_FEWEST_RUNS = 32


class Differences:
    """The mean change of the drift and of the functions for one more particle of each usable species."""

    def __init__(self, study: Study) -> None:
        network = study.network
        self.usable = usable_species(study)
        self._steps = network.stoichiometry[:, self.usable]  # [channel, species]
        propensities = [Larger(channel.propensity, ZERO) for channel in network.channels]
        exprs = [*propensities, *study.functions.exprs]
        self._shape = (len(exprs), len(self.usable))

        # The matrix [expression, by species] is sparse, so only its entries that can differ from 0 are kept.
        column_of = {position: column for column, position in enumerate(self.usable)}
        self._rows = []
        self._columns = []
        differences = []
        for row, expr in enumerate(exprs):
            for position in sorted(network.positions_in(expr)):
                if position in column_of:
                    count = network.symbols[position]
                    differences.append(substitute(expr, {count: count + 1}) - expr)
                    self._rows.append(row)
                    self._columns.append(column_of[position])
        self._program = network.compile(differences)

    def __call__(self, states: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means over some runs, [variable, run, time].

        Returns:
            The change of the drift, [time, species, by species].
            The change of the functions, [time, function, by species].
        """
        most_runs = max(_FEWEST_RUNS, _MOST_CELLS // (len(self._rows) * len(times) + 1))
        states = states[:, :most_runs]
        values = self._program(states.reshape(len(states), -1), np.tile(times, states.shape[1]))
        values = np.where(np.isfinite(values), values, 0)
        means = values.reshape(-1, *states.shape[1:]).mean(axis=1)  # [entry, time]

        slopes = np.zeros((len(times), *self._shape))
        slopes[:, self._rows, self._columns] = means.T
        channels = len(self._steps)
        return self._steps.T @ slopes[:, :channels], slopes[:, channels:]
