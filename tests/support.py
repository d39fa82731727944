"""The models with exact answers, and the comparison that every statistical test makes."""

import io
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ghostsens as gs
from ghostsens.cli import main

ROOT = Path(__file__).parents[1]
MODELS = ROOT / "tests/models"
EXPECTED = pd.read_csv(MODELS / "expected.csv")
SEEDED = {"seed": 1, "workers": 1}


def path_of(name):
    own = MODELS / f"{name}.xml"
    return own if own.exists() else ROOT / "sbml_examples" / f"{name}.xml"


def expected(name, steady):
    return EXPECTED[(EXPECTED.file == f"{name}.xml") & (np.isinf(EXPECTED.time) == steady)]


CASES = list(
    dict.fromkeys((row.file.removesuffix(".xml"), bool(np.isinf(row.time))) for row in EXPECTED.itertuples())
)


def slow_if(condition, *values):
    return pytest.param(*values, marks=[pytest.mark.slow] * condition)


def question(rows):
    times = {} if np.isinf(rows.time).all() else {"times": list(rows.time.unique())}
    return {"observe": list(rows.observable.unique()), "parameters": list(rows.parameter.unique()), **times}


def analyse(model, **options):
    return (gs.transient if "times" in options else gs.steady_state)(model, **SEEDED | options)


def assert_near(estimate, stderr, exact, within):
    """Within 4.5 errors of the exact values, with errors under `within` times the largest of those."""
    estimate, stderr, exact = np.broadcast_arrays(
        *(np.asarray(x, dtype=float) for x in (estimate, stderr, exact))
    )
    assert estimate.size
    assert (np.abs(estimate - exact) <= 4.5 * stderr + 1e-6 * np.abs(exact)).all(), (estimate, stderr, exact)
    assert (stderr <= within * np.abs(exact).max()).all(), (stderr, exact)


def assert_agrees(table, exact, within):
    """Means and sensitivities of a result's table against a table of exact ones."""
    both = table.merge(exact, on=["observable", "parameter", "time"], suffixes=("", "_exact"))
    assert len(both) == len(exact)
    assert (both.status == "ok").all(), both
    for _, rows in both.groupby("observable"):
        assert_near(
            rows.sensitivity * rows.value,
            rows.stderr * rows.value,
            rows.sensitivity_exact * rows.value,
            within,
        )
        assert_near(rows["mean"], rows.mean_stderr, rows.mean_exact, within)


def assert_matches_fsp(model, within, **options):
    exact = analyse(
        model, engine="fsp", **{k: v for k, v in options.items() if k in ("observe", "parameters", "times")}
    )
    result = analyse(model, **options)
    assert_agrees(result.table, exact.table, within)
    return result


def row(result, observable, parameter):
    table = result.table
    return table[(table.observable == observable) & (table.parameter == parameter)].iloc[-1]


def said(result, text):
    return any(text in note for note in result.notes)


def cli(*words, cwd="."):
    """The command line in this process, which saves seconds of imports for each call."""
    out, err, words = io.StringIO(), io.StringIO(), list(map(str, words))
    with chdir(cwd), redirect_stdout(out), redirect_stderr(err), pytest.raises(SystemExit) as ended:
        main(words)
    return subprocess.CompletedProcess(words, ended.value.code, out.getvalue(), err.getvalue())


def cli_process(*words):
    command = [sys.executable, "-m", "ghostsens", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, encoding="utf-8", check=False, timeout=120)
