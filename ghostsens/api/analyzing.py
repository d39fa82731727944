"""`analyze`: sensitivities from the time courses of a ghost model that was run elsewhere."""

import os
import time
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from ghostsens.core.errors import GhostsensError
from ghostsens.core.settings import Question, Reading, Steady
from ghostsens.estimators.likelihood_ratio.recorded.answer import answer_from_exports
from ghostsens.loading.model import Names, open_model
from ghostsens.output.provenance import assemble, command_line
from ghostsens.output.result import Result
from ghostsens.solvers.ode.mean_field import with_mean_field
from ghostsens.study.study import Study


def analyze(
    ghost_model: Any,
    exports: Any,
    *,
    times: float | Iterable[float] | None = None,
    observe: Names = None,
    parameters: Names = None,
    lag: float | None = None,
    burn_in: float | None = None,
    plain: bool = False,
    distribution: str | None = None,
    gain: Sequence[str] | None = None,
    mean_field: bool = False,
) -> Result:
    """Sensitivities from time courses of a ghost model that were simulated elsewhere.

    Args:
        ghost_model: The model that was run: from `add_ghosts`, or its file, also after COPASI has saved it.
        exports: A path or a DataFrame, or a list of them. Each may hold several runs.
        times: For a transient result, the times. Default: the steady state.
        parameters: Default: those that the ghosts were added for. Other options are as in `steady_state`.
    """
    arguments = dict(locals())
    started = time.time()
    model = open_model(ghost_model, Reading())
    sources = list(exports) if isinstance(exports, list | tuple) else [exports]
    if model.layout is None:
        raise GhostsensError(
            "This model has no ghosts. Make a ghost model with `ghost`, run that, and analyze with that file."
        )
    if not sources:
        raise GhostsensError("There is no export to analyze. Give at least one file or DataFrame.")
    steady = Steady.among(arguments)
    question = Question.among(arguments)
    if not question.steady and steady != Steady():
        raise GhostsensError(
            "--lag and --burn-in are for the steady state. Leave them out, or leave out --times."
        )

    with_ghosts = tuple(model.layout.parameters)
    study = Study(model.network, replace(question, parameters=question.parameters or with_ghosts))
    answer = with_mean_field(answer_from_exports(study, sources, model.document.sbml, model.layout, steady))

    files = [os.fspath(source) for source in sources if isinstance(source, str | os.PathLike)]
    words = [model.document.label, *(files or ["EXPORT"])]
    return assemble(
        model.network,
        answer,
        checksums=model.checksums,
        engine="export",
        command=command_line("analyze", words, [model.reading, question, steady]),
        started=started,
        inputs=[*model.document.files, *files],
    )
