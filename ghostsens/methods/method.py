"""The contract of a method, and how the methods for a study share its cells."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from ghostsens.analysis.answer import Answer
from ghostsens.analysis.doubts import Doubt, rows_in_doubt
from ghostsens.analysis.joining import joined
from ghostsens.analysis.quantities import Quantities
from ghostsens.analysis.study import Study


class Method(Protocol):
    """One way to answer a study. A cell is one observable and one parameter, at all times."""

    def declines(self, study: Study) -> list[Doubt]:
        """What the method cannot answer, as far as the model shows before any work.

        Returns:
            Doubts whose rows are [function, parameter], each with a reason for the user.
        """
        ...

    def answer(self, study: Study, cells: np.ndarray) -> Answer:
        """Does the work.

        Args:
            study: The question, resolved on a network.
            cells: Booleans [observable, parameter]: those that the method is to spend its effort on.

        Returns:
            Rows for all cells of the study. Each is right within its error, or has a doubt; that holds
            outside `cells` too. A method that is interrupted returns what it has.

        Raises:
            GhostsensError: If the model or the question rules out any answer.
        """
        ...


def answer_by(methods: Sequence[Method], study: Study) -> Answer:
    """Each cell goes to the first method that does not decline it, and the answers are joined.

    A cell that all decline goes to the first, which then says why.
    """
    shape = (len(study.times), len(study.observables), len(study.parameters))
    open_cells = np.ones(shape[1:], dtype=bool)
    takers = []
    for method in methods:
        declined = rows_in_doubt(Quantities(study).doubts(method.declines(study)), shape).all(axis=0)
        takers.append(open_cells & ~declined)
        open_cells &= declined
    takers[0] |= open_cells

    # The first is asked in any case, since the means come from it. It may also give the study its bins.
    answers = [methods[0].answer(study, takers[0])]
    for method, cells in zip(methods[1:], takers[1:], strict=True):
        if cells.any():
            answers.append(method.answer(answers[0].study, cells))
    answer = joined(answers)
    if not study.question.mean_field:
        return answer
    from ghostsens.theory.mean_field import mean_field  # its solvers take a second to import

    return replace(answer, mean_field=mean_field(answer.study))
