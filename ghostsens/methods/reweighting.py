"""Reweighting on a live engine, as a method. See docs/method.md."""

from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ghostsens.analysis.answer import Answer, empty_answer, reweighted_answer
from ghostsens.analysis.doubts import ALL_ROWS, Cause, Doubt
from ghostsens.analysis.estimates import ReweightedEstimates
from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.reach import unreached_doubts
from ghostsens.analysis.study import Study
from ghostsens.core.notes import Note, Stop, Topic
from ghostsens.core.settings import Steady, Work
from ghostsens.engines.table import Engine, EngineChoice
from ghostsens.sampling.budget import Budget
from ghostsens.sampling.rounds import Sampler, sample_in_rounds
from ghostsens.sampling.steady.sampler import SteadySampler
from ghostsens.sampling.tasks import one_thread
from ghostsens.sampling.transient.sampler import TransientSampler
from ghostsens.sampling.workers import Workers

_SECONDS_WORTH_WORKERS = 2  # with this much fixed work, the processes start while the pilot runs


@dataclass(frozen=True, kw_only=True)
class Reweighting:
    engine: EngineChoice
    work: Work
    steady: Steady
    started: float  # as time.time(); the time limit counts from here

    def declines(self, study: Study) -> list[Doubt]:
        return unreached_doubts(study)

    def answer(self, study: Study, cells: np.ndarray) -> Answer:
        weights = PathWeights(study, cells)
        with closing(Workers(self.work.workers, self.work.scheduler)) as workers, one_thread():
            simulator = self.engine.simulator(study.network, weights.summed)
            if (self.work.events or 0) * simulator.event_cost > _SECONDS_WORTH_WORKERS:
                workers.warm_up(type(simulator).__module__, SteadySampler.__module__)
            with closing(Budget(self.work, workers.count, self.started)) as budget:
                sampler: Sampler[ReweightedEstimates]
                if study.question.steady:
                    sampler = SteadySampler(weights, simulator, budget, workers, self.steady)
                else:
                    sampler = TransientSampler(weights, simulator, budget, workers)
                stop = sample_in_rounds(sampler, cells, budget, workers)
                estimates = sampler.estimates()

            if estimates is None:
                reason = "the run was stopped before it had any estimate"
                stopped = Doubt(cause=Cause.SHORT_RUN, rows=ALL_ROWS, reason=reason, withheld=True)
                answer = empty_answer(study, [*weights.declined, stopped])
            else:
                answer = reweighted_answer(estimates)

        facts = {
            "seed": self.work.seed,
            "events": int(budget.spent),
            "workers": workers.count,
            "stopped_by": stop.value,
        }
        if self.engine.chosen.algorithms:
            facts["algorithm"] = self.engine.algorithm
        return answer.with_remarks(_notes_on_stop(stop, budget, self.engine.chosen), facts)


def _notes_on_stop(stop: Stop, budget: Budget, engine: Engine) -> list[Note]:
    if stop is Stop.INTERRUPT:
        text = "The run was interrupted; this is what there was so far."
    elif stop is Stop.LOST_CLUSTER:
        text = "The Dask scheduler or all its workers were lost; this is what there was so far."
    elif stop is Stop.TIME:
        goal = "the work was done"
        if budget.precision:
            goal = f"a precision of {budget.precision:g} was reached in every row"
        faster = f", or --engine {engine.faster}, which is many times faster" if engine.faster else ""
        text = (
            f"The {budget.max_seconds:g} seconds ran out before {goal}. Try a larger --max-seconds{faster}."
        )
    else:
        return []
    return [Note(Topic.RUN, text)]
