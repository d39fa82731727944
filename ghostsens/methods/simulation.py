"""Sampling on a live engine, as a method: reweighting (docs/method.md) and coupled pairs (docs/pairs.md)."""

from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from ghostsens.analysis.answer import Answer, empty_answer
from ghostsens.analysis.doubts import ALL_ROWS, Cause, Doubt
from ghostsens.analysis.path_weights import PathWeights
from ghostsens.analysis.reach import unreached_doubts
from ghostsens.analysis.study import Study
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Stop, Topic
from ghostsens.core.settings import Steady, Work
from ghostsens.engines.table import Engine, EngineChoice
from ghostsens.model.guards import notes_on_guards
from ghostsens.sampling.budget import Budget
from ghostsens.sampling.pairs.recruiter import Pairs, Recruiter
from ghostsens.sampling.rounds import sample_in_rounds
from ghostsens.sampling.schedule import Schedule
from ghostsens.sampling.scouting import Scout
from ghostsens.sampling.steady.sampler import SteadySampler
from ghostsens.sampling.survey import ReweightingSampler
from ghostsens.sampling.tasks import one_thread
from ghostsens.sampling.transient.sampler import TransientSampler
from ghostsens.sampling.workers import Workers

_SECONDS_WORTH_WORKERS = 2  # with this much fixed work, the processes start while the pilot runs


@dataclass(frozen=True, kw_only=True)
class Simulation:
    engine: EngineChoice
    work: Work
    steady: Steady
    started: float  # as time.time(); the time limit counts from here

    def declines(self, study: Study) -> list[Doubt]:
        return unreached_doubts(study) if self._pairs(study) is Pairs.NEVER else []

    def _pairs(self, study: Study) -> Pairs:
        question = study.question
        # These ask for what only reweighting gives, or say how it is to be done.
        is_about_reweighting = question.needs_exact_weights or replace(self.steady, burn_in=None) != Steady()
        if self.engine.estimator == "pairs":
            if question.plain or is_about_reweighting:
                raise GhostsensError(
                    "--plain, --hessian, --fisher, --reweight and the options for the lag belong to "
                    "reweighting. Leave them out, or leave out --estimator pairs."
                )
            return Pairs.ALWAYS
        if question.plain or self.engine.estimator == "reweighting":
            return Pairs.NEVER
        return Pairs.IF_UNREACHED if is_about_reweighting else Pairs.IF_FASTER

    def answer(self, study: Study, cells: np.ndarray) -> Answer:
        pairs = self._pairs(study)
        weights = PathWeights(study, cells & (pairs is not Pairs.ALWAYS))
        with closing(Workers(self.work.workers, self.work.scheduler)) as workers, one_thread():
            simulator = self.engine.simulator(study.network, weights.summed)
            if (self.work.events or 0) * simulator.event_cost > _SECONDS_WORTH_WORKERS:
                workers.warm_up(type(simulator).__module__, Schedule.__module__)
            with closing(Budget(self.work, workers.count, self.started)) as budget:

                def reweighting(weights: PathWeights) -> ReweightingSampler:
                    if study.question.steady:
                        return SteadySampler(weights, simulator, budget, workers, self.steady)
                    return TransientSampler(weights, simulator, budget, workers)

                def of_rate_constants(with_bins: Study) -> ReweightingSampler:
                    return reweighting(PathWeights(with_bins, cells & ~weights.scores.general))

                is_slowed = simulator.slowed_by_general_weights and weights.scores.general.any()
                schedule = Schedule(
                    study,
                    cells,
                    reweighting(weights),
                    Recruiter(study, cells, pairs, Scout(simulator, budget, workers), budget),
                    budget,
                    on_a_faster_route=of_rate_constants if is_slowed else None,
                )
                stop = sample_in_rounds(schedule, budget, workers)
                answer = schedule.answer() or _nothing_yet(study, self.declines(study))
                typical = schedule.typical()

        facts = {
            "seed": self.work.seed,
            "events": int(budget.spent),
            "workers": workers.count,
            "stopped_by": stop.value,
        }
        if not study.question.steady and budget.runs_done:
            facts["runs"] = budget.runs_done
        if self.engine.chosen.algorithms:
            facts["algorithm"] = self.engine.algorithm
        notes = notes_on_guards(study.network, *((typical.states, typical.times) if typical else (None,)))
        return answer.with_remarks([*notes, *_notes_on_stop(stop, budget, self.engine.chosen)], facts)


def _nothing_yet(study: Study, declined: list[Doubt]) -> Answer:
    reason = "the run was stopped before it had any estimate"
    stopped = Doubt(cause=Cause.SHORT_RUN, rows=ALL_ROWS, reason=reason, withheld=True)
    return empty_answer(study, [*declined, stopped])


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
            f"The time limit of {budget.max_seconds:g} s came before {goal}. Try a larger "
            f"--max-seconds{faster}. `check` offers commands, with the time that each needs."
        )
    else:
        return []
    return [Note(Topic.RUN, text)]
