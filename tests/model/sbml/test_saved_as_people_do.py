"""Files whose meaning is partly outside plain SBML, or easily misread: each is right, or refused by name."""

import re

import libsbml
import numpy as np
import pytest
from sbml_builder import document
from support import ALL_ENGINES, TRAPS, analyse, assert_near, row, said

import ghostsens as gs

FILES = TRAPS / "files"


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("bioscrape_delay.xml", "'r0' has a bioscrape delay"),
        ("required_spatial.xml", "requires the SBML package 'spatial'"),
        ("undeclared_parameter.xml", "'_rateLaw1', which is not declared. Declare it"),
    ],
)
def test_what_cannot_be_simulated_is_refused_by_name(name, cause):
    with pytest.raises(gs.GhostsensError, match=cause):
        gs.load(FILES / name)


def test_times_count_from_the_start_of_a_project():
    result = analyse(FILES / "start_time.cps", engine="fsp", times=2)
    assert result.table["mean"][0] == pytest.approx(10 * (np.exp(-1) - np.exp(-2)), rel=1e-5)
    assert said(result, "starts at time 5")


def test_a_whole_conversion_factor_scales_the_jump():
    assert analyse(FILES / "conversion_factor.xml", engine="fsp", times=10, observe="var(X)").table["mean"][
        0
    ] == pytest.approx(1000)
    doc = libsbml.readSBMLFromFile(str(FILES / "conversion_factor.xml"))
    doc.getModel().setExtentUnits("mole")
    assert analyse(doc, engine="fsp", times=10, observe="var(X)").table["mean"][0] == pytest.approx(100)


def test_a_constraint_gets_a_note():
    assert said(gs.load(FILES / "constraint.xml"), "Constraint 'X < 8' is not enforced")


@ALL_ENGINES
def test_halving_a_count_keeps_its_mean(engine):
    result = analyse(FILES / "divide.xml", engine=engine, times=3.5, parameters="k", runs=6000, plain=True)
    assert_near(result.table["mean"], result.table.mean_stderr, 27.5, 0.0025)
    assert said(result, "rounded up or down at random")
    assert said(
        gs.add_ghosts(FILES / "divide.xml", duration=4), "WARNING: in the ghost model, event '_E0' rounds"
    )


@pytest.mark.parametrize("name", ["master_no_ext.omex", "model_and_submodel.omex", "sedml_master.omex"])
def test_an_archive_gives_its_master_model(name):
    model = gs.load(FILES / name)
    assert list(model.parameters.values()) == [1]
    assert said(model, "were not applied") == (name == "sedml_master.omex")


@pytest.mark.parametrize(
    ("name", "when", "advice", "options", "mean"),
    [
        ("counts_called_moles.xml", {}, " --counts", {}, 10),
        (
            "tiny_volume.xml",
            {"times": 1},
            " --set cell=1 --counts",
            {"set": {"cell": 1}},
            10 + 10 / np.e,
        ),
    ],
)
def test_the_advice_on_units_works(name, when, advice, options, mean):
    with pytest.raises(gs.GhostsensError, match=re.escape(advice)) as refusal:
        analyse(FILES / name, **when)
    assert analyse(FILES / name, counts=True, engine="fsp", **options, **when).table["mean"][
        0
    ] == pytest.approx(mean)
    species, count = re.search(r"--molecules (\w+)=([\d.e+]*\d)", str(refusal.value)).groups()
    assert not said(gs.load(FILES / name, molecules={species: float(count)}), "WARNING")


def test_faults_in_a_drawing_do_not_matter():
    drawing = (
        'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1" layout:required="false" '
    )
    doc = document(["make: -> X; k"], {"X": 0}, {"k": 1}, level=(2, 4))
    text = libsbml.writeSBMLToString(doc).replace("<sbml ", f"<sbml {drawing}")
    assert libsbml.readSBMLFromString(text).getNumErrors(libsbml.LIBSBML_SEV_ERROR)
    assert gs.load(text).parameters == {"k": 1}


def test_a_rate_rule_with_a_constant_rate_is_a_clock():
    doc = document(["make: -> X; piecewise(k, T < 4, 0)"], {"X": 0}, {"k": 8, "T": 1, "speed": 2})
    doc.getModel().getParameter("T").setConstant(False)
    rule = doc.getModel().createRateRule()
    rule.setVariable("T")
    rule.setFormula("speed")
    assert row(analyse(doc, engine="fsp", times=3), "X", "k").sensitivity == pytest.approx(1.5, rel=1e-5)
