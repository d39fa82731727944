"""The linear noise approximation, as a method. See docs/method.md."""

from dataclasses import dataclass, replace

import numpy as np

from ghostsens.analysis.answer import Answer, exact_answer
from ghostsens.analysis.doubts import Cause, Doubt
from ghostsens.analysis.rows import Estimator
from ghostsens.analysis.study import Study
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Status
from ghostsens.sampling.tasks import one_thread


@dataclass(frozen=True)
class LinearNoise:
    deadline: float  # as time.time()

    def declines(self, study: Study) -> list[Doubt]:
        return []

    def answer(self, study: Study, cells: np.ndarray) -> Answer:
        from ghostsens.theory.linear_noise.solve import solve_linear_noise  # its solvers are slow to import

        if study.question.needs_exact_weights or study.distribution:
            raise GhostsensError(
                "The lna engine has no paths and no distribution. Leave out --hessian, --fisher, --reweight "
                "and --distribution, or use --engine native."
            )
        with one_thread():
            answer = exact_answer(solve_linear_noise(study, self.deadline))
        rows = answer.rows
        reason = "the rate equations and the linear noise approximation give no error bar"
        doubt = Doubt(cause=Cause.APPROXIMATION, rows=rows.status == Status.OK, reason=reason)
        rows = replace(
            rows, doubts=[*rows.doubts, doubt], estimator=np.full(rows.status.shape, Estimator.LNA)
        )
        return replace(answer, rows=rows, approximate=True, facts={"estimator": "linear noise"})
