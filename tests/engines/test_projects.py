"""A COPASI file means here what it means in COPASI."""

import re
from contextlib import contextmanager
from dataclasses import replace

import basico
import numpy as np
import pytest
from support import MODELS, analyse, said

import ghostsens as gs
from ghostsens.engines.copasi.projects.infix import rewritten
from ghostsens.engines.copasi.projects.project import open_project
from ghostsens.loading import sources

MISREAD = MODELS / "misread"
# Each is the formula of a global quantity. Between them they have every kind of reference and operator.
FORMULAS = [
    "{X.ParticleNumber} / {Values[one]} + {[X]} / 1.0",
    "{Values[one]} / {[X]} + {[X]_0} + {X.InitialParticleNumber}",
    "{(lose).ParticleFlux} + {(lose).Flux} + {(lose).k1}",
    "{X.Rate}",
    "{X.ParticleNumberRate} + {Values[drift].Rate} + {Compartments[cell].Rate}",
    "{Values[k].InitialValue} * {Compartments[cell].InitialVolume}",
    "2*{Time} % 1.5*2 - -{Time} % 2 + {Time} mod 0.7 % 5",
    "0.5*(1 + tanh(({Time} - 2)/0.1))",
    "sign({Time} - 1.05) + max({Time}, 1.2) + floor(ceil({Time})/2)",
]


@contextmanager
def live_model(quantity_unit="#", grows=False, dimensionality=3, formulas=FORMULAS):
    model = basico.new_model(name="built", quantity_unit=quantity_unit, volume_unit="l")
    try:
        growth = {"status": "ode", "expression": "0.3"} if grows else {}
        basico.add_compartment("cell", 2.5, dimensionality=dimensionality, **growth)
        basico.add_species("X", "cell", 4)
        basico.add_parameter("k", 20)
        basico.add_parameter("one", model.getModel().getQuantity2NumberFactor())
        basico.add_parameter("drift", 1, status="ode", expression="0.1*[X]")
        basico.add_reaction("make", "-> X", mapping={"v": "k"})
        basico.add_reaction("lose", "X ->")
        for index, formula in enumerate(formulas):
            basico.add_parameter(f"f{index}", 0, status="assignment", expression=formula)
            assert model.getModel().getModelValue(f"f{index}").getExpression().count("<CN") == formula.count(
                "{"
            )
        yield model
    finally:
        basico.remove_datamodel(model)


def assert_follows_copasi(model, observed, time=2.3):
    """COPASI's own time course, against the rate equations of our reading."""
    course = basico.run_time_course(duration=time, intervals=1, model=model, r_tol=1e-10, a_tol=1e-14)
    theirs = course.rename(columns=lambda name: re.sub(r"Values\[(.*)\]", r"\1", name)).iloc[-1]
    typed = [f"[{name}]" if name in "XY" else name for name in observed]
    ours = analyse(model, engine="lna", times=time, observe=typed, parameters="k").table["mean"]
    np.testing.assert_allclose(ours, theirs[observed], rtol=1e-4)


@pytest.mark.parametrize(
    "options",
    [{}, {"quantity_unit": "nmol", "grows": True}, {"quantity_unit": "1", "dimensionality": 0}],
    ids=str,
)
def test_every_kind_of_reference_and_operator_follows_copasi(options):
    with live_model(**options) as model:
        assert_follows_copasi(model, ["X", "drift", *(f"f{index}" for index in range(len(FORMULAS)))])


@pytest.mark.parametrize("grows", [False, True])
def test_events_follow_copasi(grows):
    """The export drops their priorities, which here decide the last value of k."""
    with live_model(grows=grows, formulas=[]) as model:
        basico.add_event("late", "Time > 1", [("Values[k]", "5")])
        basico.add_event("early", "Time > 1", [("Values[k]", "50"), ("[X]", "[X]/2 + [X]_0")])
        basico.add_event("count", "Time > 1.5", [("X.ParticleNumber", "X.ParticleNumber + 7")])
        basico.add_event("divide", "Time > 2", [("Compartments[cell].Volume", "1"), ("[X]", "[X] + 1")])
        for name, priority in [("late", "1"), ("early", "2")]:
            model.getModel().getEvents().getByName(name).setPriorityExpression(priority)
        assert_follows_copasi(model, ["X"])


def test_a_rate_in_a_growing_volume_is_that_of_the_concentration():
    model = basico.load_model(str(MISREAD / "rate_growing_volume.cps"))
    try:
        assert_follows_copasi(model, ["X", "Y"])
    finally:
        basico.remove_datamodel(model)


def test_a_random_volume_and_a_blank_reaction_are_no_difference():
    with live_model(formulas=[]) as model:
        model.getModel().getCompartment(0).setInitialExpression("uniform(1, 2)")
        model.getModel().createReaction("blank")
        assert set(gs.load(model).species) == {"X"}


def test_a_reference_that_has_no_meaning_here_is_refused_by_name():
    with live_model(formulas=["{X.ParticleNumber}"]) as model:
        quantity = model.getModel().getModelValue("f0")
        quantity.setExpression(quantity.getExpression().replace("ParticleNumber", "TransitionTime"))
        with pytest.raises(gs.GhostsensError, match=r"formula of 'f0' uses X\.TransitionTime"):
            gs.load(model)


@pytest.mark.parametrize(
    ("name", "found"),
    [
        ("zero_dim", "reaction 'lose' changes 'X' is -20 in COPASI and -80 here"),
        ("particle_flux", "the value of 'k' is"),
        ("rate_of_one", "the value of 'v' is .* once the parameters are changed"),
        ("old_avogadro", "the trigger of event 'stop' is 1 in COPASI and 0 here"),
        ("whole_remainder", "the value of 'k' is"),
        ("rate_growing_volume", "the rate of 'Y' is"),
    ],
)
def test_the_comparison_with_copasi_catches_each_fault_of_the_plain_export(name, found, monkeypatch):
    def unmended(*arguments):
        project, plain = open_project(*arguments)
        return replace(project, sbml=plain, avogadro=6.02214076e23), plain

    monkeypatch.setattr(sources, "open_project", unmended)
    with pytest.raises(gs.GhostsensError, match=f"would not read this model as COPASI does: .*{found}"):
        gs.load(MISREAD / f"{name}.cps")


def test_a_result_from_before_merges_only_if_its_reading_was_right(tmp_path):
    text = (MISREAD / "old_avogadro.cps").read_text(encoding="utf-8")
    (tmp_path / "no_stop.cps").write_text(
        re.sub("<ListOfEvents>.*</ListOfEvents>", "", text, flags=re.S), "utf-8"
    )
    options = {"times": 1, "runs": 100, "seed": 2}
    assert (
        gs.merge([MISREAD / "no_stop-1.1.0.json", analyse(tmp_path / "no_stop.cps", **options)]).run["runs"]
        == 200
    )
    assert "former_checksum" not in analyse(MISREAD / "old_avogadro.cps", **options).run


def test_a_first_order_law_keeps_its_rate_in_a_deterministic_file(tmp_path):
    model = basico.load_model(str(MISREAD / "packet_decay.xml"))
    model.getModel().setModelType(0)
    (tmp_path / "m.cps").write_text(model.saveModelToString(), encoding="utf-8")
    basico.remove_datamodel(model)
    result = analyse(tmp_path / "m.cps", engine="fsp")
    assert result.table["mean"][0] == pytest.approx(40, rel=1e-4)
    assert said(result, "COPASI's own stochastic runs slow it down")


def test_a_start_in_the_steady_state_is_told_from_copasis():
    model = gs.load(MODELS / "kinds/start_in_steady_state.cps")
    assert said(analyse(model, times=1, engine="lna"), "starts at the fixed point")
    assert not said(analyse(model, times=1, engine="lna", start="initial"), "fixed point")


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ('Mod*V^(2/3) + "a % b"', 'Mod*V^(2/3) + "a % b"'),
        ("1 + 2*a % b/3 - 4", "1 + whole_remainder(2 * a, b / 3) - 4"),
        ("a % b % -c", "whole_remainder(whole_remainder(a, b), - c)"),
        ("if(a MOD 2 eq 0, sign(b), 1e-3)", "if(remainder(a, 2) eq 0 , sign(b) , 1e-3)"),
    ],
)
def test_remainders_keep_their_operands(formula, wanted):
    assert rewritten(formula, {}).replace("ghostsens_", "") == wanted
