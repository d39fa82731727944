"""`simulate`, and the conditions that every verb takes."""

import numpy as np
import pytest
from sbml_builder import birth_death, sbml
from scipy.stats import poisson
from support import AWKWARD_NAME, FORMATS, SEEDED, analyse, assert_near, cli, said

import ghostsens as gs

MODEL = birth_death(extra={"k": 8, "g": 0.5})


def mean_at(time, k=8):
    return k / 0.5 * (1 - np.exp(-0.5 * np.asarray(time)))


@pytest.mark.parametrize("engine", ["copasi", "native", "hybrid"])
def test_runs_have_the_right_distribution(engine):
    runs = gs.simulate(MODEL, [1, 3], runs=3000, engine=engine, **SEEDED)
    assert list(runs.table.columns) == ["run", "time", "X"]
    summary = runs.summary
    exact = mean_at([1, 3])
    assert_near(summary["mean"], summary.sd / 3000**0.5, exact, within=0.01)
    assert_near(summary.sd**2, summary.sd**2 * (2.2 / 3000) ** 0.5, exact, within=0.04)
    assert np.abs(summary.q95 - poisson.ppf(0.95, exact)).max() <= 1
    assert summary.rate_equations.to_numpy() == pytest.approx(exact, rel=1e-4)
    assert said(runs, "approximate") == (engine == "hybrid")


def test_one_run_at_times_of_its_own():
    runs = gs.simulate(MODEL, runs=1, **SEEDED)
    times = runs.table.time
    assert times[0] == 0
    assert 50 < len(times) < 200
    assert 6 < times.max() < 30  # some relaxation times
    assert runs.summary.sd.isna().all()


def test_the_workers_do_not_change_the_runs():
    one, two = (
        gs.simulate(MODEL, 400, runs=4000, engine="native", seed=3, workers=count) for count in (1, 2)
    )
    assert one.table.equals(two.table)


def test_a_peak_is_seen_between_the_times_and_no_helper_is_shown():
    table = gs.simulate(MODEL, 40, observe=["X", "peak(X)"], start="steady", engine="native", **SEEDED).table
    assert list(table.columns) == ["run", "time", "X", "peak(X)"]
    assert (table["peak(X)"] >= table.X).all()
    assert table["peak(X)"].mean() > table.X.mean() + 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observe": "var(X)"}, "statistic across runs"),
        ({"engine": "fsp"}, "gives no runs"),
        ({"runs": 10**9}, "past the limit"),
        ({"conditions": ["a: k=1", "a: k=2"]}, "a name of its own"),
        ({"conditions": "a: kk=1"}, "kk"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(gs.GhostsensError, match=message):
        gs.simulate(MODEL, 1, **options)


def test_conditions_stand_in_one_table():
    conditions = ["control", "drug: k=2"]
    runs = gs.simulate(MODEL, 3, runs=2000, conditions=conditions, engine="native", **SEEDED)
    assert list(runs.summary.condition) == ["control", "drug"]
    assert_near(runs.summary["mean"], runs.summary.sd / 2000**0.5, [mean_at(3), mean_at(3, k=2)], within=0.01)

    result = analyse(
        MODEL, times=3, parameters="g", conditions={"control": {}, "drug": {"k": 2}}, engine="fsp"
    )
    assert result.table["mean"].to_numpy() == pytest.approx([mean_at(3), mean_at(3, k=2)])
    assert {"control", "drug"} <= {text.get_text() for text in result.plot().figure.axes[0].get_xticklabels()}


def test_ranking_twice_on_one_axes_keeps_points_by_their_labels():
    first = analyse(MODEL, times=1, engine="fsp")
    ax = gs.plots.ranked(first)
    gs.plots.ranked(analyse(MODEL, times=50, parameters="g", engine="fsp"), ax)
    labels = [label.get_text() for label in ax.get_yticklabels()]
    points = np.vstack([bar.lines[0].get_xydata() for bar in ax.containers])
    assert len(points) == 3
    assert all((x > 0) == (labels[round(y)] == "k") for x, y in points)


@pytest.mark.parametrize("when", [{"times": 30}, {"times": 1, "start": "steady"}])
def test_cells_that_differ(when):
    """With a Poisson count around a lognormal mean m, the variance is m + (cv m)^2."""
    options = {"observe": ["X", "var(X)"], "parameters": "k", "engine": "native", "runs": 80_000}
    table = analyse(MODEL, cell_to_cell={"k": 0.25}, **when, **options).table
    assert_near(table["mean"], table.mean_stderr, [16, 32], within=0.03)
    assert_near(table.sensitivity, table.stderr, [2, 6], within=0.1)


def test_a_total_that_drifts_gets_a_warning():
    reactions = ["lose: A -> ; k*A", "gain: -> B; k*A"]
    assert said(gs.load(sbml(reactions, {"A": 100, "B": 0}, {"k": 1})), "WARNING")
    scaled = ["lose: A -> ; k*A", "gain: -> B; k*ratio*A"]
    assert said(gs.load(sbml(scaled, {"A": 100, "B": 0}, {"k": 1, "ratio": 5})), "WARNING")
    assert not said(gs.load(sbml(["turn: A -> B; k*A"], {"A": 100, "B": 0}, {"k": 1})), "WARNING")


def test_the_command_saves_what_opens_again(tmp_path):
    (tmp_path / "m.xml").write_text(MODEL.replace('id="X"', 'name="=&lt;script>$\\nope{$&amp;" id="X"'))
    files = ["--output", "r.json", "--plot", "r.png", "--report", "r.html"]
    done = cli(
        "simulate", "m.xml", "--times", "0:4:1", "--runs", 20, "--observe", AWKWARD_NAME, *files, cwd=tmp_path
    )
    assert done.returncode == 0, done.stderr
    runs = gs.read_result(tmp_path / "r.json")
    assert len(runs.table) == 100
    assert "<script>" not in (tmp_path / "r.html").read_text()
    assert np.size(gs.plots.histograms(runs, times=[1, 4])) == 2


@pytest.mark.parametrize(("name", "kind"), [("runs", gs.Runs), ("fit", gs.Fit), ("sobol", gs.Indices)])
def test_the_first_version_of_each_format_opens(name, kind, tmp_path):
    saved = gs.read_result(FORMATS / f"{name}-1.json")
    assert type(saved) is kind
    saved.report(tmp_path / "report.html")
    saved.save(tmp_path / "again.json")
    assert gs.read_result(tmp_path / "again.json").table.equals(saved.table)


def test_the_parameter_sets_of_a_copasi_file(tmp_path):
    import basico

    model = basico.import_sbml(MODEL)
    basico.add_parameter_set("as it is", model=model)
    basico.set_parameters("k", initial_value=2, model=model)
    basico.add_parameter_set("with a drug", model=model)
    basico.set_parameters("k", initial_value=5, model=model)
    basico.save_model(str(tmp_path / "m.cps"), model=model)
    basico.remove_datamodel(model)

    loaded = gs.load(tmp_path / "m.cps")
    assert "with a drug" in gs.check(loaded, times=3)
    table = analyse(
        loaded, times=3, parameters="g", parameter_sets=["as it is", "with a drug"], engine="fsp"
    ).table
    assert table["mean"].to_numpy() == pytest.approx([mean_at(3), mean_at(3, k=2)])
    with pytest.raises(gs.GhostsensError, match="no parameter set 'drug'"):
        gs.simulate(loaded, 3, parameter_sets="drug")
