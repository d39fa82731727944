"""Results as files, tables, pictures and pages; and the command line."""

import io
import json
import shlex
import subprocess
import sys
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sbml_builder import birth_death
from support import MODELS, ROOT, analyse, assert_agrees, cli, cli_process, expected, path_of

import ghostsens as gs

COLUMNS = [
    "observable",
    "parameter",
    "time",
    "value",
    "mean",
    "mean_stderr",
    "sensitivity",
    "stderr",
    "elasticity",
    "elasticity_stderr",
    "status",
]
HOSTILE = "=<script>$\\nope{$&"


@pytest.fixture(scope="module")
def full():
    model = (
        birth_death(extra={"p": 0}, make="k + p*X*0")
        .replace('id="X"', 'name="=&lt;script>$\\nope{$&amp;" id="X"')
        .replace('id="built"', 'name="&lt;script>" id="m"')
    )
    return analyse(
        model,
        observe=[HOSTILE, "var(X)"],
        distribution="X",
        gain=("X^2", "X"),
        hessian=True,
        fisher=True,
        reweight={"k": 8.2},
        mean_field=True,
        events=1e5,
    )


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def test_a_saved_result_opens_whole(full, tmp_path):
    full.save(tmp_path / "r.json")
    content = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    assert list(content["rows"][0])[:11] == COLUMNS
    assert {"model_checksum", "versions", "seed", "engine", "lag", "events", "seconds"} <= content[
        "run"
    ].keys()
    opened = gs.read_result(tmp_path / "r.json")
    assert (opened.notes, opened.run, list(opened.tables)) == (full.notes, full.run, list(full.tables))
    for theirs, ours in zip(
        [opened.table, *opened.tables.values()], [full.table, *full.tables.values()], strict=True
    ):
        pd.testing.assert_frame_equal(theirs, ours, check_dtype=False)


def test_a_result_of_format_1_still_opens(tmp_path):
    result = gs.read_result(ROOT / "tests/formats/result-1.json")
    assert_agrees(result.table, expected("reversible_binding", True), 0.02)
    assert {"correlation", "weights", "distribution"} <= result.tables.keys()
    result.report(tmp_path / "r.html")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format_version": 2}', "Upgrade"),
        ("[", "not a whole"),
        ('{"format_version": 1, "rows": [{"a": 1}]}', "not a whole"),
    ],
)
def test_other_files_are_refused(text, cause, tmp_path):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(gs.GhostsensError, match=cause):
        gs.read_result(tmp_path / "r.json")


class Tags(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data


def test_names_stay_text(full, tmp_path):
    full.report(tmp_path / "r.html")
    page = Tags((tmp_path / "r.html").read_text(encoding="utf-8"))
    for html in (page, Tags(full._repr_html_())):
        assert HOSTILE in html.text
        assert "script" not in dict(html.tags)
    images = [attributes["src"] for tag, attributes in page.tags if tag == "img"]
    assert len(images) >= 3
    assert all(source.startswith("data:") for source in images)
    assert full.run["command"] in page.text
    full.save(tmp_path / "r.csv")
    assert pd.read_csv(tmp_path / "r.csv").observable[0] == "'" + HOSTILE


def test_a_model_shows_as_tables():
    text = Tags(gs.load("stochastic_focusing")._repr_html_()).text
    assert "kr/(S + K)" in text
    assert "290" in text


@pytest.mark.parametrize("name", ["ranked", "correlation", "heat_map", "distribution", "weights"])
def test_plots_take_and_return_axes(name, full):
    figure, axes = plt.subplots(2 if name in ("distribution", "weights") else 1)
    assert getattr(gs.plots, name)(full, axes) is axes
    figure.savefig(io.BytesIO())
    assert all(ax.has_data() for ax in np.ravel(axes))


def test_a_ranked_plot_shows_the_table():
    result = analyse(
        birth_death(extra={"n": 2}, initial={"X": "n"}), times=1, parameters=["g", "k", "n"], runs=200
    )
    ax = result.plot()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["k", "g", "n"]
    assert ax.containers[0].lines[0].get_xdata()[:2].tolist() == result.table.elasticity[:2].tolist()
    assert [text.get_text() for text in ax.texts] == ["unsupported"]


def test_plot_picks_the_fitting_picture():
    assert analyse(birth_death(), times=[0, 1, 2, 3], runs=100).plot().get_xlabel() == "time"
    assert analyse(birth_death(), times=1, observe=[f"X>{i}" for i in range(6)], runs=100).plot().images
    assert gs.sweep(birth_death(), "k", [1, 2], engine="fsp").plot().get_xlabel() == "k"
    assert len(analyse(birth_death(), distribution="X", engine="fsp").plot()) == 2


@pytest.mark.parametrize(
    "options",
    [
        {"precision": 0},
        {"precision": "high"},
        {"events": 1.5},
        {"runs": 2},
        {"seed": -1},
        {"workers": 0},
        {"engine": "gillespie"},
        {"observe": []},
        {"times": -1},
        {"times": "1"},
        {"set": {"k": float("nan")}},
        {"runs": 10, "events": 10},
        {"gain": "X"},
        {"counts": True, "system_size": 2},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(gs.GhostsensError, match="--" + next(iter(options))):
        gs.transient(birth_death(), **{"times": 1} | options)


def test_results_go_to_standard_output_and_notes_to_standard_error():
    done = cli_process(
        "transient",
        path_of("reversible_binding"),
        "--times",
        "1",
        "--runs",
        "2e3",
        "--seed",
        "0",
        "--observe",
        "C",
        "--format",
        "csv",
    )
    table = pd.read_csv(io.StringIO(done.stdout))
    assert (done.returncode, list(table.columns)) == (0, COLUMNS)
    assert_agrees(table, expected("reversible_binding", False), 0.02)
    assert (
        done.stderr
        == "Note: Reversible reaction 'binding' was split into a forward and a backward channel.\n"
    )


def test_the_recorded_command_reproduces_a_result(tmp_path):
    result = analyse(
        path_of("nanomolar"),
        observe=["X>12", "[X]"],
        parameters="Km",
        set={"v": 21},
        events=5e4,
        lag=5,
        preaverage=False,
    )
    done = cli(
        *shlex.split(result.run["command"])[1:],
        "--output",
        "r.json",
        "--plot",
        "r.svg",
        "--report",
        "r.html",
        cwd=tmp_path,
    )
    assert (done.returncode, done.stdout) == (0, "")
    pd.testing.assert_frame_equal(gs.read_result(tmp_path / "r.json").table, result.table, check_dtype=False)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["r.html", "r.json", "r.svg"]


def test_the_export_route_on_the_command_line(tmp_path):
    from exporting import run_project

    made = cli(
        "ghost", path_of("dimer_combinatorial"), "--output", "my ghost.cps", "--duration", "50", cwd=tmp_path
    )
    run_project(tmp_path / "my ghost.cps", "Scan")
    done = cli(*shlex.split(made.stdout.partition("2. ghostsens")[2]), "--format", "csv", cwd=tmp_path)
    assert_agrees(pd.read_csv(io.StringIO(done.stdout)), expected("dimer_combinatorial", False), 0.03)


def test_sweep_merge_and_check_on_the_command_line(tmp_path):
    model = path_of("local_parameters")
    for seed in "12":
        cli(
            "sweep",
            model,
            "--vary",
            "make.k",
            "--values",
            "5,10",
            "--events",
            "5e4",
            "--seed",
            seed,
            "--output",
            f"{seed}.json",
            cwd=tmp_path,
        )
    merged = pd.read_csv(
        io.StringIO(cli("merge", "1.json", "2.json", "--format", "csv", cwd=tmp_path).stdout)
    )
    assert_agrees(merged[merged.swept_value == 10], expected("local_parameters", True), 0.02)
    assert "takes about 2e+02 events" in cli("check", model, "--times", "10").stdout


@pytest.mark.parametrize(
    "words",
    [
        ["steady", "nowhere/model.xml"],
        ["steady", MODELS / "refused/rate_rule.xml"],
        ["steady", "toggle_switch", "--set", "beta"],
        ["steady", "toggle_switch", "--output", "nowhere/r.csv"],
        ["steady", path_of("nanomolar"), "--output", path_of("nanomolar")],
        ["transient", "toggle_switch"],
        ["analyze", "toggle_switch", MODELS / "expected.csv"],
    ],
)
def test_a_bad_call_exits_with_2_and_one_message(words):
    done = cli(*words)
    assert (done.returncode, done.stdout, done.stderr.count("Error")) == (2, "", 1)


def test_a_refusal_shows_no_traceback():
    done = cli_process("steady", MODELS / "refused/drains_below_zero.xml")
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)


def test_help_loads_nothing_heavy():
    code = (
        "import sys, ghostsens.cli; print({'numpy', 'sympy', 'pandas', 'libsbml', 'COPASI'} & "
        "sys.modules.keys())"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "set()\n"
    )


def test_the_progress_bar_stays_out_of_pipes_unless_asked_for(capsys):
    for progress in (None, True):
        analyse(birth_death(), precision=1e-6, max_seconds=2, progress=progress)
        assert ("%|" in capsys.readouterr().err) == bool(progress)
