"""The master equation, as a method. See "The exact engine" in docs/method.md."""

import math
from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.answer import Answer, exact_answer
from ghostsens.analysis.doubts import Doubt
from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.reach import unreached_doubts
from ghostsens.analysis.study import Study
from ghostsens.core.errors import GhostsensError
from ghostsens.model.guards import notes_on_guards


@dataclass(frozen=True)
class MasterEquation:
    deadline: float = math.inf  # as time.time()

    def declines(self, study: Study) -> list[Doubt]:
        return unreached_doubts(study)

    def answer(self, study: Study, cells: np.ndarray) -> Answer:
        from ghostsens.theory.solve import solve_exactly  # its solvers take a second to import

        if study.question.needs_exact_weights:
            raise GhostsensError(
                "--hessian, --fisher and --reweight come from the weights of paths. Use --engine copasi "
                "or native."
            )
        # The terms of the weights are the derivatives of the propensities, which are all that it needs.
        weights = PathWeights(study, cells)
        estimates = solve_exactly(weights, self.deadline)
        return exact_answer(estimates).with_remarks(notes_on_guards(study.network, None), {})
