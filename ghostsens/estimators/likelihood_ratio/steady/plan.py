"""How a steady state is sampled. Live runs and exports make their plans with the same steps."""

from dataclasses import dataclass, replace

import numpy as np

from ghostsens.diagnostics.allowances import Visits
from ghostsens.diagnostics.occupancy import Occupancy
from ghostsens.diagnostics.rare_events import count_events
from ghostsens.diagnostics.tail_states import explore_steady_state
from ghostsens.estimators.likelihood_ratio.control_variate.steady import SteadyControls, fit_steady_controls
from ghostsens.study.study import Study


@dataclass(frozen=True, eq=False, kw_only=True)
class SteadyPlan:
    """A run is seen a fixed time or a fixed number of firings apart.

    Each such sample is a row of its time course. That is the meaning of "row" wherever runs are sampled;
    the rows of a result are the class `Rows`, and the `rows` of a `Doubt`.
    """

    spacing: float  # the time between rows; its mean, if they are `stride` firings apart
    stride: int | None = None
    stretch: float = 1.0  # how many times longer a correlation lasts if it is counted in such rows
    preaveraged: bool = False  # each waiting time is replaced by its mean
    ensemble: bool = False  # each run gives one sample
    lags: np.ndarray  # in rows, rising: those at which the correlation is summed
    given_lag: int | None = None  # in rows, if the user chose one
    relaxation: np.ndarray  # [function], in time; infinite where the pilot could not tell
    centre: np.ndarray  # a typical state; sums are taken about it, so that they lose no digits
    clock: float  # a time after all steps in time
    stuck: frozenset[int] = frozenset()  # parts of the state that can never change again
    controls: SteadyControls | None = None
    events_in_reach: np.ndarray | bool = True  # of those that wait for a count
    departures: Visits | None = None  # in a unit of time

    @property
    def longest_lag(self) -> int:
        """In rows. A run needs this much history before its first sample."""
        return int(self.lags[-1])

    def fitted(self, study: Study, trace: np.ndarray, tail_states: Occupancy | None = None) -> "SteadyPlan":
        """The plan with a control variate, if one helps, and with the events that are in reach.

        `trace`, [variable, chain, row], is a sample of states. It must not be among those that the plan is
        then used on. Its `tail_states` are found here, unless the caller has them.
        """
        events = count_events(study)
        if study.question.plain and not events.events:
            return self
        sample = Occupancy.of_chains(trace)
        if tail_states is None:
            tail_states = explore_steady_state(study, sample, trace[0].size, self.clock)
        in_reach = events.within_reach(sample, tail_states, np.array([self.clock]))
        if study.question.plain:
            return replace(self, events_in_reach=in_reach)

        time_between_samples = self.spacing * (self.longest_lag if self.ensemble else 1)
        controls = fit_steady_controls(study, trace, tail_states, time_between_samples, self.clock)
        return replace(self, controls=controls or self.controls, events_in_reach=in_reach)
