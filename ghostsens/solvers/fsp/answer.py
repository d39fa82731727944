"""The fsp engine. See "The exact engine" in docs/method.md."""

from contextlib import closing

from ghostsens.core.errors import GhostsensError
from ghostsens.diagnostics.answer import Answer, exact_answer
from ghostsens.diagnostics.joining import joined
from ghostsens.estimators.coupled.design import has_no_neighbours
from ghostsens.model.rewrites.guards import notes_on_guards
from ghostsens.runner.call import Call
from ghostsens.solvers.fsp.differences import ExactDifferences
from ghostsens.solvers.fsp.solve import solve_exactly
from ghostsens.solvers.fsp.time_limit import DEFAULT_SECONDS, TimeLimit
from ghostsens.study.scores import PathWeights, reached_cells
from ghostsens.study.study import Study


def answer_exactly(study: Study, call: Call) -> Answer:
    """By derivatives of the propensities where those show a parameter's effect, and else by differences."""
    if study.question.needs_exact_weights:
        raise GhostsensError(
            "--hessian, --fisher and --reweight come from the weights of paths. Use --engine copasi or "
            "native."
        )
    has_neighbours = [has_no_neighbours(study, index) is None for index in range(len(study.parameters))]
    by_differences = ~reached_cells(study) & has_neighbours
    kept = call.neighbourhood.kept_for_all if call.neighbourhood else None
    seconds = call.work.max_seconds or DEFAULT_SECONDS
    with closing(TimeLimit(call.started, seconds, call.work.progress)) as limit:
        # The terms of the scores are the derivatives of the propensities, which are all that it needs.
        estimates = solve_exactly(PathWeights(study, ~by_differences), limit, kept)
        answers = [exact_answer(estimates).with_remarks(notes_on_guards(study.network, None), {})]
        if by_differences.any():
            answers.append(ExactDifferences(limit, kept).answer(estimates.study, by_differences))
    return joined(answers)
