"""The answer of an engine that simulates: the likelihood ratio first, with coupled pairs in reserve."""

import math
import time
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ghostsens.core.doubts import ALL_ROWS, Cause, Doubt
from ghostsens.core.errors import GhostsensError
from ghostsens.core.notes import Note, Stop, Topic
from ghostsens.core.settings import Question, Steady, Work
from ghostsens.diagnostics.answer import Answer, empty_answer
from ghostsens.engines.simulator import Overrun, Resolution
from ghostsens.estimators.coupled.recruiter import Pairs, Recruiter
from ghostsens.estimators.likelihood_ratio.steady.sampler import SteadySampler
from ghostsens.estimators.likelihood_ratio.transient.sampler import Planned, TransientSampler, UnlikeThePilot
from ghostsens.model.algebra import ONE, TIME, ZERO, Above, polynomial_degree, substitute
from ghostsens.model.rewrites.guards import notes_on_guards
from ghostsens.runner.budget import Budget
from ghostsens.runner.call import Call
from ghostsens.runner.rounds import sample_in_rounds
from ghostsens.runner.schedule import Schedule
from ghostsens.runner.survey import Surveyor
from ghostsens.runner.tasks import one_thread
from ghostsens.runner.workers import Workers
from ghostsens.study.scores import PathWeights, reached_cells, unreached_doubts
from ghostsens.study.study import Study

_SECONDS_WORTH_WORKERS = 2  # with this much fixed work, the processes start while the pilot runs
# A longer job gains more from a control variate that fits its own values than that pilot costs.
_MOST_RUNS_TO_SHARE = 2048
_MOST_SECONDS_TO_SHARE = 0.5
_NEGLIGIBLE_DEPARTURES = 1e-8  # in a run
_SEED_OF_A_SHARED_PILOT = 2**63  # no user's, in practice
_SECONDS_OF_A_SHARED_PILOT = 60


def simulate_approximately(study: Study, call: Call) -> Answer:
    """On a simulator that has a resolution in place of weights."""
    if needs_every_firing(study.question, call.steady, call.estimator):
        raise GhostsensError(
            "--plain, --hessian, --fisher, --reweight, --estimator reweighting and the options for the lag "
            "need every reaction to fire. Leave them out, or use --engine native."
        )
    after_the_start = {Above(TIME, ZERO): ONE}  # only before that is an average the value itself
    is_curved = [polynomial_degree(substitute(expr, after_the_start)) > 1 for expr in study.functions.exprs]
    resolution = Resolution(shows_noise=any(is_curved) or bool(study.distribution))
    make = call.simulator
    call = replace(
        call, estimator="pairs", simulator=lambda *arguments: make(*arguments).resolved(resolution)
    )
    answer = _sampled(study, call, None)
    if not resolution.shows_noise:
        answer = replace(answer, spread=None)
    reason = (
        "abundant and fast species were not simulated particle by particle, and the errors allow for that"
    )
    return answer.with_doubts([Doubt(cause=Cause.APPROXIMATION, rows=ALL_ROWS, reason=reason)])


def simulate(study: Study, call: Call) -> Answer:
    if planned := _shared_pilot(study, call):
        with suppress(UnlikeThePilot):
            return _sampled(study, call, planned)
    return _sampled(study, call, None)


def _shared_pilot(study: Study, call: Call) -> Planned | None:
    """That of the centre of the neighbourhood, if the job is so short that one of its own would slow it."""
    nearby = call.neighbourhood
    runs = call.work.runs or math.inf
    if (
        nearby is None
        or runs > _MOST_RUNS_TO_SHARE
        or study.question.steady
        or study.distribution
        or study.network.lead
    ):
        return None
    if runs not in nearby.kept:
        try:
            nearby.kept[runs] = _pilot_at(nearby.centre(), call)
        except GhostsensError:  # the centre may be refused, where these values are not
            nearby.kept[runs] = None
    planned: Planned | None = nearby.kept[runs]
    return planned if planned and _fits(nearby.centre(), study) else None


def _pilot_at(centre: Study, call: Call) -> Planned | None:
    """It has a seed of its own, so that an evaluation does not depend on those before it."""
    # Pairs take their steps from where the model goes, so they need a pilot at the very values.
    if call.estimator == "pairs" or not reached_cells(centre).all():
        return None
    weights = PathWeights(centre)
    simulator = call.simulator(centre.network, weights.summed)
    simulator.compile()
    work = Work(
        runs=call.work.runs,
        seed=_SEED_OF_A_SHARED_PILOT,
        max_seconds=_SECONDS_OF_A_SHARED_PILOT,
        progress=False,
    )
    with closing(Workers(1)) as workers, closing(Budget(work, 1, time.time())) as budget, one_thread():
        try:
            planned = TransientSampler(weights, simulator, budget, workers).run_the_pilot()
        except Overrun:
            return None
    seconds = (work.runs or 0) * planned.firings_per_run * simulator.firing_cost
    # The chance of a departure changes by orders of magnitude within a neighbourhood.
    departures = planned.plan.departures
    may_depart = departures is not None and departures.rates.sum() > _NEGLIGIBLE_DEPARTURES
    return planned if seconds < _MOST_SECONDS_TO_SHARE and not may_depart else None


def _fits(centre: Study, study: Study) -> bool:
    """Whether a control variate for the one is a function of what changes in the other, from one start."""

    def structure(each: Study) -> tuple[Any, ...]:
        changes = [channel.change for channel in each.network.channels]
        influence = each.influence
        sets = (each.links.relevant, influence.live_channels, influence.changing, influence.assigned)
        return each.network.state, changes, influence.events, influence.state.tolist(), sets

    return structure(centre) == structure(study) and bool(reached_cells(study).all())


def _sampled(study: Study, call: Call, planned: Planned | None) -> Answer:
    if not (study.question.fisher or planned):  # that information is of whole paths
        study = study.until_decided()
    pairs = _use_of_pairs(study, call)
    cells = np.ones((len(study.observables), len(study.parameters)), dtype=bool)
    weights = PathWeights(study, cells & (pairs is not Pairs.ALWAYS))
    work = call.work
    with closing(Workers(work.workers, work.scheduler)) as workers, one_thread():
        simulator = call.simulator(study.network, weights.summed)
        simulator.compile()
        if (work.events or 0) * simulator.firing_cost > _SECONDS_WORTH_WORKERS:
            workers.warm_up(type(simulator).__module__, __name__)
        with closing(Budget(work, workers.count, call.started, call.probation)) as budget:

            def likelihood_ratio(weights: PathWeights) -> Surveyor:
                if study.question.steady:
                    return SteadySampler(weights, simulator, budget, workers, call.steady)
                return TransientSampler(weights, simulator, budget, workers, planned)

            def of_rate_constants(with_bins: Study) -> Surveyor:
                sampler = likelihood_ratio(PathWeights(with_bins, cells & ~weights.scores.general))
                sampler.name = "Reweighting of the rate constants"
                return sampler

            is_slowed = simulator.slowed_by_general_weights and weights.scores.general.any()
            schedule = Schedule(
                study,
                likelihood_ratio(weights),
                Recruiter(study, pairs, simulator, budget, workers),
                budget,
                on_a_faster_route=of_rate_constants if is_slowed else None,
            )
            stop = sample_in_rounds(schedule, budget, workers)
            answer = schedule.answer() or _nothing_yet(
                study, unreached_doubts(study) if pairs is Pairs.NEVER else []
            )
            typical = schedule.typical()

    facts = {
        "seed": work.seed,
        "events": int(budget.spent),
        "workers": workers.count,
        "stopped_by": stop.value,
    }
    if not study.question.steady and budget.runs_done:
        facts["runs"] = budget.runs_done
    notes = notes_on_guards(study.network, *((typical.states, typical.times) if typical else (None,)))
    return answer.with_remarks([*notes, *_notes_on_stop(stop, budget, call.faster_engine)], facts)


def needs_every_firing(question: Question, steady: Steady, estimator: str) -> bool:
    return question.plain or estimator == "reweighting" or _is_about_reweighting(question, steady)


def _is_about_reweighting(question: Question, steady: Steady) -> bool:
    """Whether the options ask for what only that gives, or say how it is to be done."""
    return question.needs_exact_weights or replace(steady, burn_in=None) != Steady()


def _use_of_pairs(study: Study, call: Call) -> Pairs:
    question = study.question
    is_about_reweighting = _is_about_reweighting(question, call.steady)
    if call.estimator == "pairs":
        if question.plain or is_about_reweighting:
            raise GhostsensError(
                "--plain, --hessian, --fisher, --reweight and the options for the lag belong to "
                "reweighting. Leave them out, or leave out --estimator pairs."
            )
        return Pairs.ALWAYS
    if question.plain or call.estimator == "reweighting":
        return Pairs.NEVER
    return Pairs.IF_UNREACHED if is_about_reweighting else Pairs.IF_FASTER


def _nothing_yet(study: Study, declined: list[Doubt]) -> Answer:
    reason = "the run was stopped before it had any estimate"
    stopped = Doubt(cause=Cause.SHORT_RUN, rows=ALL_ROWS, reason=reason, withheld=True)
    return empty_answer(study, [*declined, stopped])


def _notes_on_stop(stop: Stop, budget: Budget, faster_engine: str | None) -> list[Note]:
    if stop is Stop.INTERRUPT:
        text = "The run was interrupted; this is what there was so far."
    elif stop is Stop.LOST_CLUSTER:
        text = "The Dask scheduler or all its workers were lost; this is what there was so far."
    elif stop is Stop.TIME:
        goal = "the work was done"
        if budget.precision:
            goal = f"a precision of {budget.precision:g} was reached in every row"
        faster = f", or --engine {faster_engine}, which is many times faster" if faster_engine else ""
        text = (
            f"The time limit of {budget.max_seconds:g} s came before {goal}. Try a larger "
            f"--max-seconds{faster}."
        )
    else:
        return []
    return [Note(Topic.RUN, text)]
