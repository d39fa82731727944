"""The export route, on real exports by COPASI, basico and libRoadRunner."""

import io
import random

import numpy as np
import pandas as pd
import pytest
from exporting import roadrunner_runs, run_project
from sbml_builder import birth_death, sbml
from support import CASES, assert_agrees, assert_near, expected, path_of, question, row, said, slow_if

import ghostsens as gs

GENERAL = {"K", "Km", "beta", "gamma"}
QUICK = {"nanomolar", "dimer_combinatorial", "event_while_idle", "trigger_at_zero"}


@pytest.mark.parametrize(("name", "steady"), [slow_if(case[0] not in QUICK, *case) for case in CASES])
def test_a_project_run_in_copasi_reaches_the_exact_values(name, steady, tmp_path):
    rows = expected(name, steady)
    ghost = gs.add_ghosts(
        path_of(name), **({} if steady else {"duration": rows.time.max(), "intervals": 120})
    )
    ghost.save(tmp_path / "ghost.cps")
    run_project(tmp_path / "ghost.cps", "Time-Course" if steady else "Scan")
    result = gs.analyze(ghost, tmp_path / "ghost-export.txt", **question(rows))
    assert_agrees(result.table, rows[~rows.parameter.isin(GENERAL)], 0.1)
    general = result.table[result.table.parameter.isin(GENERAL) & (result.table.sensitivity != 0)]
    assert (general.status == "unsupported").all()
    assert said(result, "Export every event") == bool(len(general))


@pytest.mark.parametrize(
    ("name", "course"),
    [
        ("reversible_binding", (3000, 20_000)),
        ("dimer_combinatorial", (50, 50, 1000)),
        ("nanomolar", (2000, None)),
        ("nanomolar", (1, None, 1000)),
    ],
)
def test_roadrunner_on_a_grid_and_event_by_event(name, course):
    rows, ghost = expected(name, len(course) == 2), gs.add_ghosts(path_of(name))
    table = roadrunner_runs(ghost.sbml, *course)
    assert_agrees(gs.analyze(ghost, table, **question(rows)).table, rows, 0.05)


def test_copasi_event_by_event_gives_any_parameter(tmp_path):
    ghost = gs.add_ghosts(path_of("nanomolar"), duration=1000)
    ghost.save(tmp_path / "ghost.cps")
    run_project(tmp_path / "ghost.cps", AutomaticStepSize=True, series=tmp_path / "series.txt")
    assert_agrees(gs.analyze(ghost, tmp_path / "ghost-export.txt").table, expected("nanomolar", True), 0.05)
    with pytest.raises(gs.GhostsensError, match="rounded to 6 digits"):
        gs.analyze(ghost, tmp_path / "series.txt")


def named(size):
    text = sbml(
        ["make: -> X; k", "decay: X -> Y; g*X", "lose: Y -> ; Y"],
        {"X": 0, "Y": 0},
        {"k": 8, "g": 1},
        size=size,
    )
    return text.replace('species id="X"', 'species name="my X, café" id="X"').replace(
        'species id="Y"', 'species name="X" id="Y"'
    )


@pytest.mark.parametrize("size", [1, 2, 0.5, 1e-15])
def test_names_or_ids_and_counts_or_concentrations(size, tmp_path):
    import basico

    ghost = gs.add_ghosts(named(size), duration=1000, intervals=4000)
    live = basico.load_model_from_string(ghost.sbml)
    settings = {
        "duration": 1000,
        "intervals": 4000,
        "method": "directMethod",
        "seed": 1,
        "use_seed": True,
        "model": live,
    }
    frames = [
        basico.run_time_course(use_numbers=numbers, use_sbml_id=ids, **settings)
        for numbers in (True, False)
        for ids in (True, False)
    ]
    basico.remove_datamodel(live)
    ghost.save(tmp_path / "ghost.cps")
    run_project(tmp_path / "ghost.cps", series=tmp_path / "series.txt")
    for export in [*frames, tmp_path / "series.txt", tmp_path / "ghost-export.txt"]:
        table = gs.analyze(ghost, export).table
        assert_near(table.sensitivity * table.value, table.stderr * table.value, [8, -8, 8, 0], 0.05)


@pytest.fixture(scope="module")
def ghost():
    return gs.add_ghosts(birth_death())


@pytest.fixture(scope="module")
def frame(ghost):
    return roadrunner_runs(ghost.sbml, 750, 3000)


def saved(frame, **options):
    return frame.to_csv(index=False, lineterminator="\n", **{"sep": "\t"} | options)


def workbook(frame):
    buffer = io.BytesIO()
    frame.to_excel(buffer, index=False, startrow=2, startcol=1)
    return buffer.getvalue()


VARIANTS = {
    "commas": lambda f: saved(f, sep=","),
    "semicolons and decimal commas": lambda f: saved(f, sep=";", decimal=","),
    "quoted decimal commas": lambda f: saved(f, sep=",", decimal=","),
    "spaces": lambda f: saved(f, sep=" "),
    "all quoted": lambda f: saved(f, quoting=1),
    "byte-order mark": lambda f: saved(f).encode("utf-8-sig"),
    "UTF-16": lambda f: saved(f).encode("utf-16"),
    "UTF-16 unmarked": lambda f: saved(f).encode("utf-16-le"),
    "Windows": lambda f: ("Süß, 1. Lauf\n" + saved(f)).replace("\n", "\r\n").encode("cp1252"),
    "a line of units": lambda f: saved(f).replace("\n", "\ns\tn\tn\tn\tn\n", 1),
    "a title": lambda f: "Time course of my model\n\n" + saved(f),
    "comments": lambda f: "# made today\n# " + saved(f) + "# the end\n",
    "empty rows": lambda f: saved(f, sep=";").replace("\n5.0;", "\n\n;;;;\n5.0;") + "\n\n",
    "trailing separators": lambda f: saved(f).replace("\n", "\t\n"),
    "no last line end": lambda f: saved(f).rstrip(),
    "upper case": lambda f: saved(f).upper(),
    "other order": lambda f: saved(f[f.columns[::-1]]),
    "an index and a remark": lambda f: f.assign(remark="fine").to_csv(),
    "particle numbers": lambda f: saved(
        f.rename(columns=lambda c: c[1:-1] + ".ParticleNumber" if c != "time" else "Time")
    ),
    "workbook": workbook,
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_same_result_however_it_was_saved(variant, ghost, frame, tmp_path):
    content, path = VARIANTS[variant](frame), tmp_path / "my données"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    pd.testing.assert_frame_equal(gs.analyze(ghost, path).table, gs.analyze(ghost, frame).table)


def deterministic(ghost):
    import roadrunner

    return roadrunner.RoadRunner(ghost.sbml).simulate(0, 100, 1000)


SPOILT = {
    "deterministic run": lambda g, f: deterministic(g),
    "no column for 'G_decay'": lambda g, f: f.drop(columns="[G_decay]"),
    "no column for 'X'": lambda g, f: f.drop(columns="[X]"),
    "Line 3002 .* is cut off": lambda g, f: saved(f)[:-12],
    "cut off": lambda g, f: saved(f.astype({"[G_decay]": int}))[:-2],
    "same run is given twice": lambda g, f: [f, f[:2000]],
    "same run": lambda g, f: saved(f) + "\n" + saved(f),
    "starts at 5": lambda g, f: roadrunner_runs(gs.add_ghosts(birth_death(start=5)).sbml, 100, 400),
    "does not move at the rate": lambda g, f: roadrunner_runs(
        gs.add_ghosts(birth_death(), set={"g": 1.2}).sbml, 750, 3000
    ),
    "do not add up": lambda g, f: roadrunner_runs(
        g.sbml.replace('species="X" stoichiometry="1"', 'species="X" stoichiometry="2"', 1), 100, 400
    ),
    "more values than": lambda g, f: saved(f, sep=";", decimal=",").replace(";", ","),
    "both commas and points": lambda g, f: saved(f).replace("\n5.0\t", "\n5,0\t"),
    "'oops' under 'time'": lambda g, f: saved(f).replace("\n5.0\t", "\noops\t"),
    "Line 2 .* '#N/A' under 'time'": lambda g, f: saved(f).replace("\n0.0\t", "\n#N/A\t"),
    "no header": lambda g, f: saved(f, header=False),
    "at least two rows": lambda g, f: saved(f[:0]),
}


@pytest.mark.parametrize("cause", SPOILT)
def test_what_would_spoil_a_weight_is_refused(cause, ghost, frame, tmp_path):
    export = SPOILT[cause](ghost, frame)
    if isinstance(export, str):
        (tmp_path / "export.txt").write_text(export)
        export = tmp_path / "export.txt"
    with pytest.raises(gs.GhostsensError, match=cause):
        gs.analyze(ghost, export)


def test_ghost_counts_rounded_by_copasi_are_refused(tmp_path):
    ghost = gs.add_ghosts(birth_death(), set={"k": 1000}, duration=1200, intervals=2000)
    ghost.save(tmp_path / "ghost.cps")
    run_project(tmp_path / "ghost.cps", series=tmp_path / "series.txt")
    with pytest.raises(gs.GhostsensError, match="rounded to 6 digits"):
        gs.analyze(ghost, tmp_path / "series.txt")


def test_repeats_with_a_fixed_seed_and_incomplete_runs_are_refused(ghost):
    one = roadrunner_runs(ghost.sbml, 1, 4)
    with pytest.raises(gs.GhostsensError, match="same run"):
        gs.analyze(ghost, pd.concat([one] * 200), times=1)
    with pytest.raises(gs.GhostsensError, match=r"Run 50.*cut off"):
        gs.analyze(ghost, roadrunner_runs(ghost.sbml, 1, 4, 50)[:-1], times=1)


def test_several_files_and_short_runs_that_agree_by_chance(ghost):
    parts = [roadrunner_runs(ghost.sbml, 0.2, 1, 3000, seed) for seed in (1, 2)]
    assert parts[0][parts[0].time > 0].duplicated().any()
    result = gs.analyze(ghost, parts, times=0.2, parameters="k")
    assert result.run["runs"] == 6000
    assert said(result, "plain estimator was used")
    assert_near(result.table.sensitivity, result.table.stderr, 1 - np.exp(-0.2), 0.04)


def test_a_grid_too_coarse_for_the_control_variate_does_not_bias_it():
    ghost = gs.add_ghosts(birth_death(), set={"k": 160, "g": 20})
    table = gs.analyze(ghost, roadrunner_runs(ghost.sbml, 2, 8, 6000), times=2).table
    assert_near(table.sensitivity * table.value, table.stderr * table.value, [8, -8], 0.15)


def test_a_parameter_that_an_event_set_and_nobody_reset_is_caught():
    ghost = gs.add_ghosts(path_of("induction_event"), duration=5)
    with pytest.raises(gs.GhostsensError, match="not reset between runs"):
        gs.analyze(ghost, roadrunner_runs(ghost.sbml, 5, 50, 200, reset="reset"), times=5)


def test_growth_is_no_steady_state():
    ghost = gs.add_ghosts(sbml(["make: -> X; k"], {"X": 0}, {"k": 5}))
    result = gs.analyze(ghost, roadrunner_runs(ghost.sbml, 1000, 2000))
    assert result.table.status.tolist() == ["unconverged"]
    assert said(result, "`transient`")


def test_a_parameter_without_a_ghost_is_unsupported():
    ghost = gs.add_ghosts(birth_death(), parameters="k")
    result = gs.analyze(ghost, roadrunner_runs(ghost.sbml, 1000, 3000), parameters=["k", "g"])
    assert result.table.status.tolist() == ["ok", "unsupported"]
    assert said(result, "has no ghost")


def test_missing_species_leave_the_plain_weights():
    ghost = gs.add_ghosts(path_of("expression_from_zero"), parameters="k")
    result = gs.analyze(
        ghost, roadrunner_runs(ghost.sbml, 5, 10, 1500).drop(columns="[M]"), times=5, observe="N"
    )
    assert said(result, "no control variate")
    assert_near(row(result, "N", "k").sensitivity, row(result, "N", "k").stderr, 24.80958, 0.06)


def test_damaged_exports_raise_only_our_own_error(ghost, frame, tmp_path):
    chance, outcomes = random.Random(1), set()
    originals = [
        saved(frame[:300]).encode(),
        saved(frame[:300], sep=";", decimal=",").encode("utf-16"),
        workbook(frame[:40]),
    ]
    pieces = [
        b"\0",
        b"\n",
        b'"',
        b",",
        b"\t",
        b"-",
        b"e999",
        b"nan",
        b"#",
        b"\xff",
        b"time",
        b"[X]",
        b"9" * 30,
        b"\n0\t0\t0\t0\t0\n",
    ]
    for _ in range(120):
        data = bytearray(chance.choice(originals))
        for _ in range(chance.randint(1, 3)):
            place = chance.randrange(min(len(data), chance.choice([40, 10**6])) + 1)
            data[place : place + chance.choice([0, 1, 5, 10**6])] = chance.choice(pieces)
        (tmp_path / "fuzz").write_bytes(data)
        try:
            outcomes.add(type(gs.analyze(ghost, tmp_path / "fuzz", plain=True)))
        except gs.GhostsensError as error:
            outcomes.add(type(error))
    assert outcomes == {gs.Result, gs.GhostsensError}


def test_an_export_of_one_row_is_refused():
    ghost = gs.add_ghosts(birth_death())
    with pytest.raises(gs.GhostsensError):
        gs.analyze(ghost, roadrunner_runs(ghost.sbml, 1, 10).iloc[:1])
