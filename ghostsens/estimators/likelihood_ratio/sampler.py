"""What the steady and the transient sampler of the likelihood ratio have in common."""

import logging
from abc import abstractmethod

import numpy as np

from ghostsens.core.notes import Status
from ghostsens.diagnostics.answer import Answer
from ghostsens.diagnostics.jackknife import TOTAL
from ghostsens.diagnostics.rows import Rows
from ghostsens.engines.simulator import Simulator
from ghostsens.estimators.likelihood_ratio.derived import hessian_of, with_derived
from ghostsens.estimators.likelihood_ratio.estimates import LikelihoodRatioEstimates
from ghostsens.estimators.likelihood_ratio.rows import likelihood_ratio_answer
from ghostsens.runner.budget import Budget
from ghostsens.runner.survey import Surveyor
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

logger = logging.getLogger(__name__)


class LikelihoodRatioSampler(Surveyor):
    name = "Reweighting"

    def __init__(self, weights: PathWeights, simulator: Simulator, budget: Budget) -> None:
        super().__init__(budget)
        self._weights = weights
        self._simulator = simulator

    @abstractmethod
    def _estimated(self) -> LikelihoodRatioEstimates:
        """From the sums so far."""

    def _new_look(self) -> list[Rows]:
        self._estimates = self._estimated()
        self._answer = likelihood_ratio_answer(self._estimates)
        return [self._answer.rows, *filter(None, [self._answer.bins])]

    @property
    def study(self) -> Study:
        return self._weights.study

    def means(self) -> np.ndarray | None:
        return self._estimates.means[TOTAL] if self.look() else None

    def answer(self) -> Answer | None:
        return with_derived(self._answer, self._estimates) if self.look() else None

    def has_further_doubts(self) -> bool:
        if not (self.study.question.hessian and self.look()):
            return False
        hessian = hessian_of(self._estimates, self._answer.rows)
        has_a_number = np.isfinite(hessian.stderr)
        return bool((has_a_number & (hessian.status == Status.UNCONVERGED)).any())

    def _log_the_plan(self, features: int) -> None:
        route = self._simulator.route
        logger.info("The control variate has %d features. The route for the weights is: %s.", features, route)
