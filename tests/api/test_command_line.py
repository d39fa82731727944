"""The command line: its streams, its files and its exit status."""

import io
import logging
import shlex
import subprocess
import sys

import pandas as pd
import pytest
from support import COLUMNS, MODELS, analyse, assert_agrees, cli, cli_process, expected, path_of

import ghostsens as gs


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
    assert "takes about 200 events" in cli("check", model, "--times", "10").stdout


@pytest.mark.parametrize(
    "words",
    [
        ["steady", "nowhere/model.xml"],
        ["steady", MODELS / "refused/too_many_particles.xml"],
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


@pytest.mark.parametrize(
    ("words", "decision"),
    [
        (["steady", "--events", "5e4"], "shows a relaxation time of"),
        (["transient", "--times", "1", "--runs", "600"], "A run takes about"),
    ],
    ids=["steady", "transient"],
)
def test_verbose_shows_decisions_on_standard_error_and_changes_nothing_else(words, decision):
    words = [*words, path_of("local_parameters"), "--seed", "1", "--workers", "1", "--format", "csv"]
    verbose = cli(*words, "--verbose")
    quiet = cli(*words)  # second, to show that the flag does not outlast its command
    assert (verbose.returncode, verbose.stdout) == (0, quiet.stdout)
    for text in (decision, "The route for the weights is", "Stopped by work"):
        assert text in verbose.stderr
    assert all(line.startswith("Note: ") for line in quiet.stderr.splitlines())
    assert not logging.getLogger("ghostsens").handlers
    assert logging.getLogger("ghostsens").level == logging.NOTSET
