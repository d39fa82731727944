"""The pilots, on birth and death: X relaxes in 1/g, and its steady state has 2k events in a unit of time."""

import time

import numpy as np
import pytest
from sbml_builder import birth_death, sbml
from support import assert_near, network_of

import ghostsens as gs
from ghostsens.core.doubts import Cause
from ghostsens.core.settings import Question, Work
from ghostsens.engine_table import EngineChoice
from ghostsens.estimators.likelihood_ratio.steady.pilot import CHAINS, SteadyPilot
from ghostsens.estimators.likelihood_ratio.transient.pilot import TransientPilot
from ghostsens.runner.budget import Budget
from ghostsens.runner.scouting import Scout
from ghostsens.runner.workers import Workers
from ghostsens.study.scores import PathWeights
from ghostsens.study.study import Study

RELAXATION_FACTOR = 1.5  # how far off a relaxation time may be
SINK = sbml(["make: -> X; k", "decay: X -> Sink; X"], {"X": 0, "Sink": 0}, {"k": 8})


def budget_of(**work):
    return Budget(Work.of(seed=1, progress=False, **work), workers=1, started=time.time())


def scout_for(study, engine, budget):
    simulator = EngineChoice(engine=engine).simulator(study.network, PathWeights(study).summed)
    return Scout(simulator, budget, Workers(1))


def settled(model, engine, burn_in=None, budget=None, **asked):
    study = Study(network_of(model), Question.of(**asked))
    budget = budget or budget_of(events=4e6)
    pilot = SteadyPilot(study, scout_for(study, engine, budget), budget)
    pilot.settle(burn_in)
    return pilot


def transient_pilot(model, engine, budget):
    scout = scout_for(Study(network_of(model), Question.of(times=2)), engine, budget)
    return TransientPilot(scout, budget, scout.simulator.firing_cost)


@pytest.mark.parametrize(("k", "g"), [(8, 1), (0.2, 0.01), (300, 100)])
def test_the_relaxation_time_and_the_rate_are_found(k, g, engine):
    pilot = settled(birth_death(extra={"k": k, "g": g}), engine)
    assert 1 / RELAXATION_FACTOR < pilot.relaxation[0] * g < RELAXATION_FACTOR
    assert pilot.slowest == pilot.relaxation[0]
    assert pilot.rate == pytest.approx(2 * k, rel=0.05)
    assert pilot.doubts() == []


def test_a_far_start_is_discarded(engine):
    pilot = settled(birth_death(start=20_000), engine)
    assert pilot.elapsed - pilot.duration > np.log(20_000)  # the time in which the start dies away
    assert pilot.trace.max() < 35  # a Poisson count of mean 8 gets there once in 1e11 times
    assert pilot.trace.mean() == pytest.approx(8, rel=0.15)
    assert (pilot.ends == pilot.trace[:, :, -1].T).all()
    assert 1 / RELAXATION_FACTOR < pilot.slowest < RELAXATION_FACTOR


def test_a_burn_in_comes_before_the_trace_and_is_charged(engine):
    budget = budget_of(events=4e6)
    pilot = settled(birth_death(), engine, burn_in=5000.0, budget=budget)
    assert pilot.elapsed - pilot.duration >= 5000
    assert budget.spent == pytest.approx(CHAINS * 16 * pilot.elapsed, rel=0.02)


def test_a_sink_is_lost_and_the_rest_is_not(engine):
    pilot = settled(SINK, engine, observe=["X", "Sink"])
    assert pilot.losses.functions == {1}
    assert 1 / RELAXATION_FACTOR < pilot.slowest < RELAXATION_FACTOR
    (doubt,) = pilot.doubts()
    assert (doubt.cause, doubt.withheld, doubt.final) == (Cause.NO_STEADY_STATE, True, True)
    assert doubt.rows.ravel().tolist() == [False, True]


def test_a_sink_alone_is_refused(engine):
    with pytest.raises(gs.GhostsensError, match="'Sink' grows without bound"):
        settled(SINK, engine, observe="Sink")


def test_the_events_of_a_run_are_measured(engine):
    """The rate at the start would suggest 16."""
    events = 16 + 8 * (1 + np.exp(-2))
    edges = np.array([0.0, 0.5, 2.0])
    budget = budget_of(runs=12_000)
    pilot = transient_pilot(birth_death(), engine, budget)

    trial = pilot.trial(edges)
    assert pilot.firings_per_run == pytest.approx(events, rel=0.25)
    assert (trial[:, :, 0] == 0).all()

    runs_before = pilot.runs
    spent_before = budget.spent
    counts = pilot.runs_for_a_fit(edges)[0]  # [run, edge]
    assert pilot.firings_per_run == pytest.approx(events, rel=0.05)
    assert pilot.runs - runs_before == len(counts) < budget.runs / 10
    assert budget.spent - spent_before == pytest.approx(len(counts) * pilot.firings_per_run)
    assert_near(
        counts.mean(axis=0), counts.std(axis=0) / np.sqrt(len(counts)), 8 * (1 - np.exp(-edges)), 0.02
    )


def test_a_hopeless_run_is_refused_before_any_work(engine):
    budget = budget_of(events=1e5)
    with pytest.raises(gs.GhostsensError, match="one run"):
        transient_pilot(birth_death(), engine, budget).trial(np.array([0.0, 1e9]))
    assert budget.spent == 0
