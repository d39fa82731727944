"""What tests share: models with exact answers, ways to call ghostsens, and the statistical comparison."""

import io
import subprocess
import sys
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ghostsens as gs
from ghostsens.cli import main
from ghostsens.core.settings import Reading
from ghostsens.diagnostics.jackknife import Sums
from ghostsens.loading.model import open_model

ROOT = Path(__file__).parents[1]
MODELS = ROOT / "tests/models"
TRAPS = MODELS / "traps"
FORMATS = ROOT / "tests/formats"
EXPECTED = pd.read_csv(MODELS / "expected.csv")
SEEDED = {"seed": 1, "workers": 1}
AWKWARD_NAME = "=<script>$\\nope{$&"  # means something to spreadsheets, browsers and matplotlib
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
    "estimator",
]

ALL_ENGINES = pytest.mark.parametrize("engine", ["copasi", "native", "fsp"])
WHEN = pytest.mark.parametrize("when", [{}, {"times": 1}], ids=["steady", "transient"])

# Within 4.5 errors of this size, an estimate is off by two thirds at most.
LOOSEST = 0.15


def opened(source):
    """All that ghostsens holds of a model, from anything that `load` takes."""
    return open_model(source, Reading())


def network_of(source):
    return opened(source).network


def layout_of(source):
    return opened(source).layout


def calls_of(monkeypatch, owner, name):
    """A list that gains the positional arguments of each call of a function, which works as before."""
    original = getattr(owner, name)
    calls = []

    def recording(*arguments, **keywords):
        calls.append(arguments)
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, name, recording)
    return calls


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
    assert within <= LOOSEST, "so loose a comparison would pass nearly anything"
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


def assert_same_sums(first, second, but=()):
    """Two records of sums agree to rounding in all fields, at any depth, but the named ones."""
    for name in {field.name for field in fields(first)} - set(but):
        ours, theirs = getattr(first, name), getattr(second, name)
        if isinstance(ours, Sums):
            assert_same_sums(ours, theirs, but)
        elif ours is None:
            assert theirs is None, name
        else:
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9, err_msg=name)
