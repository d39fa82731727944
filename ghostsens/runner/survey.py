"""What the runs of the model itself have shown, for the samplers that come after them."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from ghostsens.core.doubts import Cause, Doubt
from ghostsens.diagnostics.allowances import Visits
from ghostsens.runner.rounds import Sampler
from ghostsens.study.study import Study

# These say that the runs have not shown all that the model does, which no other estimator can mend.
_ABOUT_THE_MODEL = (Cause.NO_STEADY_STATE, Cause.SHORT_RUN, Cause.UNEXPLORED)


@dataclass(frozen=True, eq=False, kw_only=True)
class Typical:
    """Where the model is during a run."""

    states: np.ndarray  # [variable, sample]
    times: np.ndarray | float
    duration: float  # in which a change of a rate can act
    is_a_sample: bool = True  # otherwise it is the path of the rate equations


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    typical: Typical
    rate: float  # firings per time in one run
    departures: Visits | None = None  # in a run or, in a steady state, in a unit of time
    firings_in_a_row: float = 0.0  # so many cost as much as a stop does
    controls: Any = None  # over time, the surveyor's control variate, which other estimators may use too
    # In a steady state:
    relaxation: float = 0.0  # the slowest; infinite while the pilot cannot tell
    clock: float = 0.0  # a time after all steps in time
    settled: float = 0.0  # the time by which a run from the initial state is there


def about_the_model(doubts: list[Doubt]) -> list[Doubt]:
    """Those of the doubts of a surveyor that hold for every estimator."""
    return [doubt for doubt in doubts if doubt.cause in _ABOUT_THE_MODEL]


class Surveyor(Sampler):
    """A sampler whose runs are those of the model itself, at its own values."""

    @property
    @abstractmethod
    def study(self) -> Study:
        """With the bins of a distribution, once the sampler is prepared."""

    @abstractmethod
    def survey(self) -> Survey:
        """Once it is prepared."""

    @abstractmethod
    def means(self) -> np.ndarray | None:
        """Of the study's functions, [time, function]. None while the samples are too few."""
