"""`fit` and `likelihood`. A birth and death gives Poisson counts, whose likelihood is known."""

import pickle
import signal

import numpy as np
import pandas as pd
import pytest
from sbml_builder import birth_death, sbml
from scipy.optimize import brentq
from scipy.stats import nbinom, poisson
from support import SEEDED, assert_near, cli, said

import ghostsens as gs
from ghostsens.fitting.search import Searcher

MODEL = birth_death(extra={"k": 3, "g": 1})
QUICK = SEEDED | {"starts": 1}


def mean_at(time, k=8, g=0.5):
    return k / g * (1 - np.exp(-g * np.asarray(time)))


def cells(times=(0.5, 2, 8), count=300, share=1):
    time = np.repeat(times, count)
    return pd.DataFrame({"time": time, "X": np.random.default_rng(1).poisson(share * mean_at(time))})


DATA = cells()


def log_likelihood(k, g, share=1):
    return poisson.logpmf(DATA.X, share * mean_at(DATA.time, k, g)).sum()


@pytest.mark.parametrize(
    "values", [(8, 0.5, 1), (0.5, 2, 0.9), (30, 0.3, 0.4)], ids=["true", "far", "thinned"]
)
def test_the_likelihood_and_its_gradient_are_exact(values):
    function = pickle.loads(pickle.dumps(gs.likelihood(MODEL, DATA, parameters=["k", "g", "efficiency"])))
    found, gradient = function.with_gradient(values)
    assert found == pytest.approx(log_likelihood(*values), rel=1e-7)
    steps = 1e-6 * np.eye(3)
    slopes = [(log_likelihood(*(values + step)) - log_likelihood(*(values - step))) / 2e-6 for step in steps]
    assert gradient == pytest.approx(slopes, rel=1e-4)
    assert function({"k": -1}) == -np.inf


def test_the_gradient_by_the_time_of_a_step():
    model = birth_death(make="piecewise(k, time > w, 0)", extra={"k": 8, "g": 0.5, "w": 0.2})
    _, gradient = gs.likelihood(model, DATA, parameters="w").with_gradient()
    above, below = (poisson.logpmf(DATA.X, mean_at(DATA.time - w)).sum() for w in (0.2001, 0.1999))
    assert gradient[0] == pytest.approx((above - below) / 2e-4, rel=1e-3)


def test_a_steady_state_has_the_known_estimate_error_and_profile():
    counts = np.array([0, 1, 0, 3, 1, 0, 2, 1])
    row = gs.fit(MODEL, pd.DataFrame({"X": counts}), parameters="k", **QUICK).table.iloc[0]
    ends = [brentq(lambda k: 8 * (k - 1 - np.log(k)) - 1.92, *between) for between in ((0.1, 1), (1, 9))]
    assert (row.status, row.interval) == ("ok", "profile")
    assert [row.estimate, row.stderr, row.low, row.high] == pytest.approx([1, 8**-0.5, *ends], rel=0.025)


@pytest.mark.parametrize(("engine", "status"), [("fsp", "ok"), ("native", "ok"), ("hybrid", "approximate")])
def test_both_routes_find_the_truth_with_a_known_efficiency(engine, status):
    fit = gs.fit(
        MODEL, cells(share=0.6), parameters=["k", "g"], efficiency={"X": 0.6}, engine=engine, **QUICK
    )
    assert set(fit.table.status) == {status}
    assert_near(fit.table.estimate / [8, 0.5], fit.table.stderr / [8, 0.5], 1, within=0.06)
    assert fit.run["p_value"] > 0.001


@pytest.mark.parametrize("engine", ["fsp", "native"])
def test_a_redundant_parameter_is_named_with_its_combination(engine):
    fit = gs.fit(MODEL, cells(share=0.6), parameters=["k", "g", "efficiency"], engine=engine, **QUICK)
    table = fit.table.set_index("parameter")
    assert list(table.status) == ["undetermined", "ok", "undetermined"]
    assert table.loc["k", ["stderr", "low", "high"]].isna().all()
    assert said(fit, "only 'k' * 'efficiency'")


@pytest.mark.parametrize("engine", ["fsp", "native"])
def test_bursts_do_not_pass_for_poisson_counts(engine):
    data = pd.DataFrame({"X": nbinom.rvs(4, 0.4, size=500, random_state=1)})
    fit = gs.fit(MODEL, data, parameters="k", engine=engine, **QUICK)
    assert list(fit.table.status) == ["misfit"]
    assert said(fit, "WARNING: the model does not describe the data")


def test_conditions_several_species_and_missing_values():
    model = sbml(["both: -> A + B; k*dose", "one: -> A; j"], {"A": 0, "B": 0}, {"k": 2, "j": 1, "dose": 1})
    data = pd.DataFrame(
        {"dose": [1, 2, 2], "time": 1, "A": [3, 6, np.nan], "B": [1, 4, 5], "cells": [2, 1, 3]}
    )
    exact = poisson.logpmf([1, 2, 4, 2, 5], [2, 1, 4, 1, 4]) @ [2, 2, 1, 1, 3]
    assert gs.fit(model, data).run["log_likelihood"] == pytest.approx(exact)
    with pytest.raises(gs.GhostsensError, match="Row 1 of the data has counts that the model cannot make"):
        gs.fit(model, data.assign(B=[1, 7, 5]))


def test_a_model_that_is_too_large_goes_to_simulation():
    names = "ABCDEF"
    reactions = [f"m{x}: -> {x}; {'k' if x == 'A' else 20}" for x in names] + [
        f"d{x}: {x} -> ; {x}" for x in names
    ]
    model = sbml(reactions, dict.fromkeys(names, 0), {"k": 5})
    counts = np.random.default_rng(1).poisson(20 * (1 - np.exp(-2)), (200, len(names)))
    fit = gs.fit(
        model,
        pd.DataFrame(counts, columns=list(names)).assign(time=2),
        parameters="k",
        max_seconds=150,
        **QUICK,
    )
    assert fit.run["engine"] == "native"
    assert said(fit, "fitted by simulation")
    assert_near(fit.table.estimate, fit.table.stderr, 20, within=0.03)


def test_a_bound_gets_no_tidy_interval():
    fit = gs.fit(MODEL, DATA, ranges={"k": (1, 4)}, set={"g": 0.5}, **SEEDED)
    assert fit.table.estimate[0] == pytest.approx(4, rel=1e-3)
    assert list(fit.table.status) == ["misfit"]
    assert fit.table.stderr.isna().all()
    assert said(fit, "bound")


def test_design_prefers_what_tells_the_parameters_apart():
    fit = gs.fit(MODEL, cells(times=(6, 8)), parameters=["k", "g"], design_times=[1, 7, 30], **QUICK)
    design = fit.tables["design"].set_index("time")
    assert design.index[0] == 1

    def information(time, k, g):
        slopes = np.array([mean_at(time, k, g), (mean_at(time, k, g * 1.0001) - mean_at(time, k, g)) / 1e-4])
        return 300 * np.outer(slopes, slopes) / mean_at(time, k, g)

    now, more = (
        sum(information(time, *fit.table.estimate) for time in times) for times in ((6, 8), (6, 8, 1))
    )
    ratios = np.sqrt(np.diag(np.linalg.inv(more)) / np.diag(np.linalg.inv(now)))
    assert design.error_ratio[1] == pytest.approx(ratios.prod() ** 0.5, rel=0.01)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_gives_the_best_so_far(number, monkeypatch):
    monkeypatch.setattr(Searcher, "climb", lambda *_: signal.raise_signal(number))
    fit = gs.fit(MODEL, DATA, parameters=["k", "g"], **QUICK)
    assert fit.run["stopped_by"] == "interrupt"
    assert set(fit.table.status) == {"unconverged"}
    assert fit.run["log_likelihood"] == pytest.approx(log_likelihood(3, 1))


def test_a_saved_fit_sets_the_values_of_another_command(tmp_path):
    (tmp_path / "m.xml").write_text(MODEL)
    DATA.to_csv(tmp_path / "d.csv", index=False)
    files = ["--output", "f.json", "--plot", "f.png", "--report", "f.html"]
    done = cli(
        "fit", "m.xml", "d.csv", "--parameter", "k", "--parameter", "g", "--workers", 1, *files, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    values = gs.read_result(tmp_path / "f.json").values
    cli("steady", "m.xml", "--set-from", "f.json", "--engine", "fsp", "--output", "s.json", cwd=tmp_path)
    assert gs.read_result(tmp_path / "s.json").table["mean"][0] == pytest.approx(values["k"] / values["g"])
    assert cli("fit", "m.xml", "d.csv", "--output", "d.csv", cwd=tmp_path).returncode == 2


def test_and_its_size(tmp_path):
    (tmp_path / "m.xml").write_text(MODEL)
    fit = gs.fit(tmp_path / "m.xml", DATA, parameters=["k", "g"], system_size=2, starts=1, workers=1)
    fit.save(tmp_path / "f.json")
    cli("steady", "m.xml", "--set-from", "f.json", "--engine", "fsp", "--output", "s.json", cwd=tmp_path)
    mean = gs.read_result(tmp_path / "s.json").table["mean"][0]
    assert mean == pytest.approx(2 * fit.values["k"] / fit.values["g"])


@pytest.mark.parametrize(("runs", "warns"), [([1, 2, 3], False), ([1, 1, 2], True)])
def test_only_a_cell_that_is_followed_over_time_gets_a_warning(runs, warns):
    data = pd.DataFrame({"run": runs, "time": [1, 2, 2], "X": [3, 5, 4]})
    assert bool(said(gs.fit(MODEL, data, workers=1), "follow 1 cell over time")) == warns


SAVED = {
    "plain": "time,X\n0.5,2\n2,4\n2,1\n",
    "German": "Time (min);X;Bemerkung\r\n0,5;2,0;gut\r\n\r\n2;4;\r\n2;1;\r\n;;\r\n",
    "title": "Counts of X at each time\n\ntime\tX\nmin\tmolecules\n0.5\t2\n2\t4\n2\t1\n2\tNA",
    "another case": "TIME,x\n0.5,2\n2,4\n2,1\n",
    "from R": '"","time","X"\n"1",0.5,2\n"2",2,4\n"3",2,1\n',
    "comments": "\ufeff# time X cells\n0.5 2 1\n# a note\n2 4 1\n2 1 1\n2 9 0\n",
}


@pytest.mark.parametrize("way", [*SAVED, "workbook", "by its name"])
def test_data_as_people_save_them(way, tmp_path):
    path = tmp_path / "data"
    table = pd.DataFrame({"time": [0.5, 2, 2], "X": [2, 4, 1]})
    if way == "workbook":
        table.to_excel(path := path.with_suffix(".xlsx"), startrow=2, index=False)
    elif way == "by its name":
        table.rename(columns={"X": "my mRNA"}).to_csv(path, encoding="utf-16")
    else:
        path.write_bytes(SAVED[way].encode())
    found = gs.likelihood(MODEL.replace('id="X"', 'name="my mRNA" id="X"'), path)()
    assert found == pytest.approx(poisson.logpmf(table.X, mean_at(table.time, 3, 1)).sum())


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("time,X\n1,2\n1,2.5\n", {}, "Line 3 of 'data' has '2.5' under 'X'"),
        ("time,X\n1,-2\n", {}, "Line 2 .* whole number"),
        ("time,X\n1,2\n1,many\n", {}, "Line 3 .* not a number"),
        ("time,X\n1,2\n0,5,2\n", {}, "Line 3 .* more values"),
        ("time,X\n0,2\n1,2\n", {}, "Line 2 .* cannot make"),
        ("time,X\n0,2\n1,2\n", {"engine": "native"}, "Line 2 .* cannot make"),
        ("time,Y\n1,2\n", {}, "No column"),
        ("time,X\n", {}, "no cells"),
        ("time,X,X\n1,2,3\n", {}, "two columns"),
        ("time,X,k\n1,2,3\n", {"parameters": "k"}, "is a column of the data"),
        ("time,X\n1,2\n", {"parameters": "X"}, "whole number of particles"),
        ("time,X\n1,2\n", {"efficiency": {"X": 2}}, "--efficiency takes"),
        ("time,X\n1,2\n", {"engine": "lna"}, "cannot fit counts"),
    ],
)
def test_refusals(text, options, message, tmp_path):
    (tmp_path / "data").write_text(text)
    with pytest.raises(gs.GhostsensError, match=message):
        gs.fit(MODEL, tmp_path / "data", workers=1, **options)


@pytest.mark.parametrize("engine", ["fsp", "native"])
def test_a_steady_state_is_that_after_the_last_change(engine):
    model = birth_death(make="k*piecewise(2, time > 50, 1)", extra={"k": 5, "g": 1})
    data = pd.DataFrame({"X": np.random.default_rng(1).poisson(6, 500)})
    table = gs.fit(model, data, parameters="k", engine=engine, **QUICK).table
    assert_near(table.estimate, table.stderr, 3, within=0.03)


def test_a_steady_state_of_cells_that_differ():
    random = np.random.default_rng(1)
    spread = np.log(1.25) ** 0.5
    data = pd.DataFrame({"X": random.poisson(8 * random.lognormal(-(spread**2) / 2, spread, 1000))})
    table = gs.fit(MODEL, data, parameters="k", cell_to_cell={"k": 0.5}, **QUICK).table
    assert list(table.status) == ["ok"]
    assert_near(table.estimate, table.stderr, 8, within=0.03)


def test_a_condition_that_is_a_step_at_time_zero():
    model = birth_death(make="k*dose", extra={"k": 2, "g": 1, "dose": 1})
    data = pd.DataFrame({"dose": [3, 5], "time": 1, "X": [4, 6]})
    exact = poisson.logpmf(data.X, 2 * (data.dose - (data.dose - 1) / np.e)).sum()
    assert gs.likelihood(model, data, start="steady", step={"dose": 9})() == pytest.approx(exact)


def test_names_with_spaces_in_a_fit_by_simulation():
    model = MODEL.replace('id="X"', 'name="my mRNA" id="X"')
    table = gs.fit(
        model, DATA.rename(columns={"X": "my mRNA"}), parameters=["k", "g"], engine="native", **QUICK
    ).table
    assert_near(table.estimate / [8, 0.5], table.stderr / [8, 0.5], 1, within=0.06)


@pytest.mark.parametrize("engine", ["fsp", "native"])
def test_two_fits_that_are_equally_good(engine):
    """Two steps in a row take as long in either order."""
    model = sbml(["one: A -> B; a*A", "two: B -> C; b*B"], {"A": 10, "B": 0, "C": 0}, {"a": 0.5, "b": 2})
    time = np.repeat([0.3, 1, 2, 4], 400)
    done = 1 - (3 * np.exp(-0.6 * time) - 0.6 * np.exp(-3 * time)) / 2.4
    data = pd.DataFrame({"time": time, "C": np.random.default_rng(1).binomial(10, done)})
    fit = gs.fit(model, data, ranges={"a": (0.1, 10), "b": (0.1, 10)}, engine=engine, starts=6, **SEEDED)
    assert set(fit.table.status) == {"undetermined"}
    assert said(fit, "another fit is about as good")


def test_cells_at_scattered_times_are_tested_together():
    random = np.random.default_rng(1)
    data = pd.DataFrame({"time": np.linspace(2, 6, 60), "X": random.geometric(1 / 15, 60)})
    assert list(gs.fit(MODEL, data, parameters="k", **QUICK).table.status) == ["misfit"]
