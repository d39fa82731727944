"""From the arguments of a verb to what is asked, under each of its conditions."""

import hashlib
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ghostsens.api.series import Case, Each, in_turn
from ghostsens.core import interrupts
from ghostsens.core.options import Settings
from ghostsens.core.settings import Conditions, Question, Reading, Steady, Work
from ghostsens.core.wording import listed
from ghostsens.engine_table import EngineChoice
from ghostsens.loading.model import Loaded, in_parameter_set, open_model, with_values
from ghostsens.output.provenance import command_line
from ghostsens.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class Asked:
    model: Loaded
    question: Question
    choice: EngineChoice
    work: Work
    steady: Steady
    started: float  # when the time limit began, as time.time()

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Asked":
        """From those of a public function, by name."""
        started = time.time()
        question = Question.among(arguments)
        return cls(
            question=question,
            work=Work.among(arguments),
            choice=EngineChoice.among(arguments),
            steady=Steady.among(arguments),
            model=open_model(arguments["model"], Reading.among(arguments), question.horizon),
            started=started,
        )

    def problem(self) -> Problem:
        return Problem(self.model, self.question, self.choice, self.work, self.steady)

    def command(self, verb: str, own: Sequence[Settings]) -> str:
        settings = [self.model.reading, *own, self.question, self.choice, self.work, self.steady]
        return command_line(verb, [self.model.document.label], settings)


@interrupts.listening()
def for_each_condition(
    verb: str, analyse: Callable[[Asked], Each], arguments: Mapping[str, Any], own: Sequence[Settings] = ()
) -> Each:
    """One result, with the column `condition` if there are any. `own` are the verb's further settings."""
    conditions = Conditions.among(arguments)
    asked = Asked.of(arguments)
    asked = replace(asked, work=asked.work.seeded())
    # All are read first, so that a mistake in the last costs no work.
    models = {name: in_parameter_set(asked.model, name) for name in conditions.parameter_sets}
    models |= {name: with_values(asked.model, values) for name, values in conditions.conditions.items()}
    if not models:
        return analyse(asked)

    def under(model: Loaded, seed: int) -> Each:
        return analyse(replace(asked, model=model, work=replace(asked.work, seed=seed), started=time.time()))

    cases = [
        Case(columns={"condition": name}, text=f"the condition '{name}'", analyse=partial(under, model))
        for name, model in models.items()
    ]
    series = in_turn(cases, asked.work.seed)
    notes = []
    if series.left:
        left = listed(case.columns["condition"] for case in series.left)
        notes.append(f"The work was interrupted before it had finished {left}.")
    if series.lacked_time:
        notes.append("The time limit is for each condition, not for all of them together.")
    checksums = [(name, model.checksums["model_checksum"]) for name, model in models.items()]
    facts = {
        "model_checksum": hashlib.sha256(repr(checksums).encode()).hexdigest(),
        "seed": asked.work.seed,
        "command": asked.command(verb, [*own, conditions]),
        "seconds": round(time.time() - asked.started, 3),
    }
    return series.joined(facts, notes, preposition="Under")
