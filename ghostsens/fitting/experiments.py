"""The model under each condition of the data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from ghostsens.core.settings import Question, Reading
from ghostsens.fitting.data import Group, measured_in
from ghostsens.loading.model import Loaded, Model, open_model


@dataclass(frozen=True, eq=False, kw_only=True)
class Experiment:
    """The groups of cells that one solution of the model serves."""

    model: Loaded
    question: Question
    groups: list[Group]

    def time_index(self, group: Group) -> int:
        return self.question.times.index(group.time) if self.question.times else 0


def experiments_of(model: Loaded, groups: Sequence[Group], parameters: tuple[str, ...]) -> list[Experiment]:
    """A condition gives the value before time 0 too, unless --step names the same parameter."""
    experiments = []
    for condition, is_steady in dict.fromkeys((group.condition, math.isinf(group.time)) for group in groups):
        own = [
            group for group in groups if (group.condition, math.isinf(group.time)) == (condition, is_steady)
        ]
        stepped = {name: value for name, value in condition if name in model.reading.step}
        changed = {name: value for name, value in condition if name not in stepped}
        times = () if is_steady else tuple(sorted({group.time for group in own}))
        experiment = Experiment(
            model=open_model(Model(model), Reading(set=changed, step=stepped)),
            question=Question(times=times, observe=tuple(measured_in(own)), parameters=parameters),
            groups=own,
        )
        experiments.append(experiment)
    return experiments
