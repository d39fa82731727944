"""Files that are easily read as something other than their author meant."""

import gzip
import json
import sys

import antimony
import numpy as np
import pandas as pd
import pytest
import roadrunner
from exporting import roadrunner_runs
from sbml_builder import birth_death, sbml, with_draws
from support import MODELS, analyse, assert_agrees, cli, network_of, question, row, said

import ghostsens as gs

MISREAD = MODELS / "misread"
EXPECTED = pd.read_csv(MISREAD / "expected.csv")
ANTIMONY = "model m\n  make: => X; k\n  lose: X => ; g*X\n  k = 4; g = 0.5; X = 0\nend\n"


def steady_mean(model, observable="X", **options):
    return analyse(model, engine="fsp", observe=observable, **options).table["mean"][0]


@pytest.mark.parametrize("name", EXPECTED.file.unique())
def test_each_file_gives_its_exact_values(name):
    rows = EXPECTED[EXPECTED.file == name]
    options = question(rows) | {"counts": rows.options.eq("--counts").any()}
    work = {"runs": 20_000} if "times" in options else {}
    assert_agrees(analyse(MISREAD / name, engine="native", **options, **work).table, rows, 0.15)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (MISREAD / "two_rules.xml", "'k' has 2 rules, 'early' and 'late'"),
        (birth_death(rules={"k": "g"}, rates={"k": "g"}), "'k' has 2 rules, 'g' and 'the rate g'"),
        (
            birth_death(initial={"X": "g", "k": "2"}).replace('symbol="k"', 'symbol="X"'),
            "'X' has 2 initial assignments",
        ),
        (
            birth_death(events=[("time > 1", {"X": "1", "k": "2"})]).replace('variable="k"', 'variable="X"'),
            "'X' has 2 assignments in event 'event0'",
        ),
        (
            (MISREAD / "two_rules.xml").read_text().replace("<ci>late</ci>", "<ci>early</ci>"),
            "rule_frequency=0 in its bioscrape annotation",
        ),
    ],
    ids=["two rules", "rule and rate", "two starts", "two assignments", "a rule for one moment"],
)
def test_rival_formulas_are_refused_by_name(model, cause):
    with pytest.raises(gs.GhostsensError, match=cause):
        gs.load(model)


@pytest.mark.parametrize("formula", ["max(X)", "min(X)", "var(2*max(X))"])
def test_the_largest_of_one_value_is_refused(formula):
    with pytest.raises(gs.GhostsensError, match="compares two or more values at one moment"):
        analyse(birth_death(), times=1, observe=formula)


def test_a_package_that_is_used_is_still_refused():
    text = (MISREAD / "unused_arrays.xml").read_text()
    empty = text.replace("<listOfCompartments>", "<arrays:listOfDimensions/><listOfCompartments>")
    assert steady_mean(empty) == pytest.approx(8)
    used = '<arrays:listOfDimensions><arrays:dimension arrays:size="k"/></arrays:listOfDimensions>'
    with pytest.raises(gs.GhostsensError, match="requires the SBML package 'arrays'"):
        gs.load(empty.replace("<arrays:listOfDimensions/>", used))


@pytest.mark.parametrize(
    ("level", "stated"),
    [((3, 1), 'level="3" version="2"'), ((3, 1), 'level="2" version="4"'), ((2, 4), 'level="2" version="1"')],
)
def test_a_level_that_contradicts_the_namespace_is_read_by_the_content(level, stated):
    text = birth_death(level=level)
    model = gs.load(text.replace('level="{}" version="{}"'.format(*level), stated))
    assert model.checksum == gs.load(text).checksum
    assert said(model, "but has the namespace of Level {} Version {}".format(*level))


def test_or_else_that_cause_is_named():
    text = (
        birth_death().replace('level="3" version="1"', 'level="2" version="4"').replace(' fast="false"', "")
    )
    with pytest.raises(gs.GhostsensError, match="calls itself SBML Level 2 Version 4, but has the namespace"):
        gs.load(text)


def test_an_undefined_t_is_the_time_and_a_defined_one_is_not():
    result = analyse(MISREAD / "gillespy_time.xml", counts=True, engine="fsp", times=3)
    assert result.table["mean"][0] == pytest.approx(8 * (1 - np.exp(-1)) * np.exp(-0.5), rel=1e-5)
    assert said(result, "read as the time")
    assert steady_mean(birth_death("k*t", extra={"t": 2})) == pytest.approx(16)


def test_a_compressed_export_is_read(tmp_path):
    ghost = gs.add_ghosts(birth_death(), duration=1)
    text = roadrunner_runs(ghost.sbml, 1, 10, 50).to_csv(index=False)
    (tmp_path / "runs.csv").write_text(text)
    packed = gzip.compress(text.encode())
    (tmp_path / "runs.csv.gz").write_bytes(packed)
    plain, compressed = (gs.analyze(ghost, tmp_path / name, times=1) for name in ("runs.csv", "runs.csv.gz"))
    pd.testing.assert_frame_equal(plain.table, compressed.table)
    (tmp_path / "cut.gz").write_bytes(packed[: len(packed) // 2])
    with pytest.raises(gs.GhostsensError, match="Cannot unpack"):
        gs.analyze(ghost, tmp_path / "cut.gz", times=1)


def test_one_gene_in_moles_is_first_offered_as_counts():
    with pytest.raises(gs.GhostsensError) as refusal:
        analyse(MISREAD / "one_gene_moles.xml")
    assert "--counts" in str(refusal.value).splitlines()[1]


def test_no_parameter_is_left_out_without_a_word():
    assert "Parameters: 'kb', 'g' and 'm'" in gs.check(MISREAD / "burst_size.xml")
    dosed = birth_death(extra={"dose": 3, "unused": 1}, events=[("time >= 1", {"X": "X + dose"})])
    assert said(analyse(dosed, times=2, engine="fsp"), "'dose' acts only through")
    assert not said(analyse(dosed, times=2, engine="fsp", parameters="k"), "acts only through")


def test_defaults_that_a_release_has_added_do_not_stop_a_merge():
    bursts = with_draws(
        ["fire: -> T; k"],
        {"T": 0, "X": 0},
        {"k": 2, "m": 4},
        events=[("T > 0", {"T": "0", "X": "X + poisson(m)"})],
    )
    old, new = (
        analyse(bursts, times=1, observe="X", engine="native", runs=600, seed=seed) for seed in (1, 2)
    )
    old.table = old.table[old.table.parameter == "k"]
    merged = gs.merge([old, new])
    assert list(merged.table.parameter) == ["k"]
    assert said(merged, "rows of 'm' were left out")


def test_the_symbol_for_avogadro_has_its_standard_value_and_gives_counts_back():
    text = birth_death("k/avogadro", events=[("X*avogadro == 3", {"k": "0", "g": "0"})]).replace(
        '"item"', '"mole"'
    )
    assert steady_mean(birth_death(), "X*avogadro/8") == pytest.approx(6.02214179e23, rel=1e-8)
    assert analyse(text, engine="fsp", times=30).table["mean"][0] == pytest.approx(3, rel=1e-6)


def test_a_result_from_before_the_standard_value_still_merges():
    """Its model had today's constant in the symbol and in the mole."""
    in_moles = [
        birth_death(f"k/{constant}", start=5e-24).replace('"item"', '"mole"')
        for constant in ("avogadro", "6.02214076e23")
    ]
    parts = [analyse(model, times=1, runs=100, seed=seed) for seed, model in enumerate(in_moles)]
    assert parts[0].run["model_checksum"] != parts[1].run["model_checksum"]
    assert gs.merge(parts).run["runs"] == 200


@pytest.mark.parametrize(
    ("name", "old_reading", "option"),
    [
        ("reduced_enzyme.xml", {"two_way": "bind"}, "--two-way bind"),
        ("packet_decay.xml", {"laws": "deterministic"}, "--laws deterministic"),
    ],
)
def test_a_merge_of_two_readings_names_the_option_that_restores_the_old(name, old_reading, option):
    saved = gs.read_result(MISREAD / f"{name.removesuffix('.xml')}-1.1.0.json")
    options = {"times": 1, "runs": 100, "seed": 2}
    with pytest.raises(gs.GhostsensError, match=option):
        gs.merge([saved, analyse(MISREAD / name, **options)])
    assert gs.merge([saved, analyse(MISREAD / name, **options, **old_reading)]).run["runs"] == 200


def test_a_merge_names_the_options_in_which_two_commands_differ():
    parts = [analyse(birth_death(), times=1, runs=100, seed=k, set={"k": k}) for k in (1, 2)]
    with pytest.raises(gs.GhostsensError, match="--set k=1, and another with --set k=2"):
        gs.merge(parts)


def test_a_result_with_sorted_keys_merges_alike(tmp_path):
    parts = [analyse(birth_death(), times=[1, 2], runs=200, distribution="X", seed=seed) for seed in (1, 2)]
    parts[0].save(tmp_path / "a.json")
    content = json.loads((tmp_path / "a.json").read_text())
    (tmp_path / "sorted.json").write_text(json.dumps(content, sort_keys=True))
    for order in (1, -1):
        merged, wanted = (
            gs.merge([first, parts[1]][::order]) for first in (tmp_path / "sorted.json", parts[0])
        )
        pd.testing.assert_frame_equal(merged.table, wanted.table)
        pd.testing.assert_frame_equal(
            merged.tables["distribution"], wanted.tables["distribution"], check_like=True
        )


def test_antimony_is_read_as_text_and_as_a_file(tmp_path):
    antimony.loadAntimonyString("model users_own\n  a = 1\nend")
    assert steady_mean(ANTIMONY) == pytest.approx(8)
    assert antimony.getMainModuleName() == "users_own"
    (tmp_path / "m.ant").write_text("\ufeff# a comment\r\n" + ANTIMONY, encoding="utf-8")
    assert "8" in cli("steady", tmp_path / "m.ant", "--engine", "fsp").stdout
    assert cli("check", "J: -> X; k; X -> ; X; k = 3; X = 0").returncode == 0
    with pytest.raises(gs.GhostsensError, match=r"Antimony model cannot be read.*line 2"):
        gs.load(ANTIMONY.replace("; k\n", "; k*(\n"))


def test_without_the_extra_antimony_is_told_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "antimony", None)
    with pytest.raises(gs.GhostsensError, match="pip install antimony"):
        gs.load(ANTIMONY)


def test_a_roadrunner_gives_its_present_parameters_and_its_initial_state():
    runner = roadrunner.RoadRunner(sbml(["make: S -> X; k*S"], {"X": 2, "$S": 1}, {"k": 8}))
    runner["k"] = 3
    runner["S"] = 2
    runner.simulate(0, 5, 2)
    result = analyse(runner, engine="fsp", times=1)
    assert row(result, "X", "k")["mean"] == pytest.approx(2 + 3 * 2)
    assert said(result, "present values were taken for 'k' and 'S'")


def test_a_pysb_model_is_read():
    """PySB and BioNetGen are no part of the test extra, since PySB asks for an older sympy."""
    pysb = pytest.importorskip("pysb")
    model = pysb.Model("m", _export=False)
    protein = pysb.Monomer("A", _export=False)
    making, loss = (pysb.Parameter(name, value, _export=False) for name, value in [("k", 4), ("g", 0.5)])
    for part in (protein, making, loss):
        model.add_component(part)
    for rule in [("make", None >> protein(), making), ("lose", protein() >> None, loss)]:
        model.add_component(pysb.Rule(*rule, _export=False))
    assert steady_mean(model, "var(__s0)") == pytest.approx(8)
    assert len(network_of(model).channels) == 2
