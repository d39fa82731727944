"""What the steady and the transient sampler of the likelihood ratio have in common."""

from abc import abstractmethod
from typing import Generic

import numpy as np

from ghostsens.diagnostics.answer import Answer
from ghostsens.diagnostics.jackknife import TOTAL, S, Tally
from ghostsens.diagnostics.rows import Rows
from ghostsens.engines.simulator import Simulator
from ghostsens.estimators.likelihood_ratio.derived import with_derived
from ghostsens.estimators.likelihood_ratio.estimates import LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.rows import likelihood_ratio_answer
from ghostsens.runner.budget import Budget
from ghostsens.runner.survey import Surveyor
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study


class LikelihoodRatioSampler(Surveyor, Generic[S]):
    """Keeps the sums, and what has been worked out from them. A subclass sets `_is_estimated` back."""

    name = "Reweighting"

    def __init__(self, weights: PathWeights, simulator: Simulator, budget: Budget) -> None:
        super().__init__()
        self._weights = weights
        self._simulator = simulator
        self._budget = budget
        self._tally = Tally[S]()
        self._is_estimated = False
        self._estimates: LikelihoodRatioEstimates | None = None
        self._answer: Answer | None = None

    @abstractmethod
    def _estimated(self) -> LikelihoodRatioEstimates:
        """From the sums so far."""

    def estimates(self) -> LikelihoodRatioEstimates | None:
        """None if the sums are too few. Just after starting again, the earlier ones are all that there is."""
        if len(self._tally) > 1 and not self._is_estimated:
            self._estimates = self._estimated()
            self._answer = None
            self._is_estimated = True
        return self._estimates

    @property
    def study(self) -> Study:
        return self._weights.study

    def means(self) -> np.ndarray | None:
        estimates = self.estimates()
        return None if estimates is None else estimates.means[TOTAL]

    def look(self) -> list[Rows]:
        answer = self._rows_alone()
        return [] if answer is None else [answer.rows, *filter(None, [answer.bins])]

    def answer(self) -> Answer | None:
        answer = self._rows_alone()
        if answer is None or self._estimates is None:
            return None
        return with_derived(answer, self._estimates)

    def _rows_alone(self) -> Answer | None:
        estimates = self.estimates()
        if estimates is not None and self._answer is None:
            self._answer = likelihood_ratio_answer(estimates)
        return self._answer
