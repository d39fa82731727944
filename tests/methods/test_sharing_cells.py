"""`answer_by`: two real methods share the cells of a study, and their answers are joined."""

import time

import numpy as np
import pytest
from sbml_builder import birth_death
from support import assert_near, network_of, said

from ghostsens.analysis.doubts import out_of_reach
from ghostsens.analysis.study import Study
from ghostsens.core.notes import Status
from ghostsens.core.settings import Question, Steady, Work
from ghostsens.engines.table import EngineChoice
from ghostsens.methods.method import answer_by
from ghostsens.methods.simulation import Simulation
from ghostsens.methods.theory import MasterEquation
from ghostsens.output.provenance import assemble


class Declining:
    """A method that declines some parameters beyond its own, and notes the cells that it is given."""

    def __init__(self, method, *labels):
        self.method = method
        self.labels = labels
        self.given = []

    def declines(self, study):
        columns = np.array([parameter.label in self.labels for parameter in study.parameters])
        return [*self.method.declines(study), out_of_reach(columns, "the test says so")]

    def answer(self, study, cells):
        self.given.append(cells.tolist())
        return self.method.answer(study, cells)


def reweighting():
    work = Work.of(events=3e5, seed=1, workers=1)
    return Simulation(
        engine=EngineChoice.of(estimator="reweighting"), work=work, steady=Steady(), started=time.time()
    )


def study_of(model, **asked):
    return Study(network_of(model), Question.of(**asked))


def result_of(answer):
    return assemble(
        answer.study.network,
        answer,
        checksums={},
        engine="copasi",
        command="",
        started=time.time(),
        inputs=(),
    )


@pytest.mark.parametrize("times", [None, [0.5, 2]], ids=["steady", "transient"])
@pytest.mark.parametrize("sampling_first", [True, False])
def test_each_cell_comes_from_the_method_that_took_it(sampling_first, times):
    study = study_of(birth_death("k/(1 + X/5)"), times=times, observe=["X", "var(X)"], parameters=["k", "g"])
    sampling = Declining(reweighting(), "g")
    theory = Declining(MasterEquation(), "k")
    answer = answer_by([sampling, theory] if sampling_first else [theory, sampling], study)
    assert sampling.given == [[[True, False]] * 2]
    assert theory.given == [[[False, True]] * 2]

    rows = answer.rows
    sampled = reweighting().answer(study, np.array(sampling.given[0])).rows
    exact = answer_by([MasterEquation()], study).rows
    assert (rows.status == Status.OK).all()
    assert rows.slope.value[..., 0] == pytest.approx(sampled.slope.value[..., 0], rel=1e-12)
    assert rows.stderr[..., 0] == pytest.approx(sampled.stderr[..., 0], rel=1e-12)
    assert rows.slope.value[..., 1] == pytest.approx(exact.slope.value[..., 1], rel=1e-6)
    assert rows.mean.value == pytest.approx(exact.mean.value, rel=1e-6)
    assert_near(rows.slope.value, rows.stderr, exact.slope.value, 0.05)

    result = result_of(answer)
    assert set(result.table.status) == {"ok"}
    assert result.run["estimator"] == ("control variate" if sampling_first else "exact")
    assert {"solver", "stopped_by"} <= result.run.keys()
    assert not said(result, "another method")


def test_a_later_method_that_is_left_no_cell_does_no_work():
    first = Declining(MasterEquation())
    second = Declining(reweighting())
    assert not answer_by([first, second], study_of(birth_death())).sampled
    assert (first.given, second.given) == ([[[True, True]]], [])


def test_a_cell_that_all_decline_goes_to_the_first_which_says_why():
    model = birth_death("piecewise(k, X < p, 1)", extra={"p": 3.5})
    sampling = Declining(reweighting(), "g")
    theory = Declining(MasterEquation())
    result = result_of(answer_by([sampling, theory], study_of(model, parameters=["k", "g", "p"])))
    assert (sampling.given, theory.given) == ([[[True, False, True]]], [[[False, True, False]]])
    assert result.table.status.tolist() == ["ok", "ok", "unsupported"]
    assert said(result, "moves a step")
    assert not said(result, "another method")
