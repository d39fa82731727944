"""The checks that simulator and weights agree."""

from sbml_builder import birth_death
from support import analyse, assert_near, path_of, row, said

from ghostsens.ghosts import driven


def test_the_weights_pass_their_checks(engine):
    checks = analyse(path_of("nanomolar"), engine=engine, events=4e5).tables["weights"]
    assert (checks.mean_z.abs() < 4.5).all()
    assert_near(checks.variance_ratio, checks.variance_ratio_stderr, 1, 0.03)


def test_a_gap_between_simulator_and_weights_is_caught(monkeypatch):
    written = driven.driven_model

    def with_faster_decay(network, *arguments, **keywords):
        return written(network.with_constants({"g": 1.05}), *arguments, **keywords)

    monkeypatch.setattr(driven, "driven_model", with_faster_decay)
    result = analyse(birth_death(), events=3e5, plain=True)
    assert row(result, "X", "g").status == "unconverged"
    assert said(result, "fails its checks")
