"""The hybrid engine, against formulas, the exact values of other tests, and properties of its runs."""

import libsbml
import numpy as np
import pandas as pd
import pytest
import random_networks
from sbml_builder import birth_death, document, sbml
from scipy.linalg import expm
from scipy.stats import poisson
from support import MODELS, analyse, assert_near, network_of, question, said

import ghostsens as gs
from ghostsens.engines.hybrid.simulator import HybridSimulator
from ghostsens.engines.simulator import Quota, Resolution
from ghostsens.model.weights import Weights
from ghostsens.solvers.ode.escapes import escaping_species

pytestmark = pytest.mark.xdist_group("hybrid")  # so that the kernel is compiled only once

OUTBREAK = sbml(
    ["catch: S + I -> 2 I; b*S*I/1e6", "heal: I -> R; g*I"], {"S": 1e6, "I": 2, "R": 0}, {"b": 0.5, "g": 0.25}
)
# One or two molecules of enzyme come and go slowly, and each turns over 100,000 times in a unit of time.
ENZYME = sbml(
    [
        "make: -> E; k",
        "lose: E -> ; g*E",
        "waste: C -> ; g*C",
        "bind: E -> C; 1e6*E",
        "turn: C -> E + P; 1e5*C",
        "decay: P -> ; P",
    ],
    {"E": 0, "C": 0, "P": 0},
    {"k": 1.5, "g": 1},
)
FAST_AND_FEW = ["make: -> S; 5e6*k", "decay: S -> ; 1e6*S", "react: -> R; 9e4/(S + K)", "lose: R -> ; R"]


def hybrid(model, **options):
    return analyse(model, engine="hybrid", **options)


def runs_of(model, times, runs, **resolution):
    network = network_of(model)
    simulator = HybridSimulator(network, Weights.of(network, [])).resolved(Resolution(**resolution))
    simulator.begin(1, Quota())
    starts = simulator.timetable.draw_starts(runs, np.random.default_rng(1))
    return simulator.sample(starts, 0.0, np.tile(times, (runs, 1)))


def assert_right(table, exact, within):
    """`exact` is df/dln k by parameter."""
    assert set(table.status) == {"approximate"}
    assert_near(
        table.sensitivity * table.value, table.stderr * table.value, table.parameter.map(exact), within
    )


def test_one_infection_can_become_a_million():
    """An outbreak dies out with the chance (g/b)^2."""
    table = hybrid(OUTBREAK, times=400, observe="R > 10000", runs=24_000).table
    assert_right(table, {"b": 0.5, "g": -0.5}, within=0.12)
    assert_near(table["mean"], table.mean_stderr, 0.75, within=0.02)


def test_a_hundred_million_cells_can_die_out():
    model = sbml(["divide: X -> 2 X; b*X", "die: X -> ; d*X"], {"X": 1e8}, {"b": 0.4, "d": 1})
    table = hybrid(model, times=30, observe="X == 0", runs=16_000).table

    def cure(b, d):
        return np.exp(-1e8 * (d - b) / (d * np.exp((d - b) * 30) - b))

    exact = {"b": (cure(0.4004, 1) - cure(0.3996, 1)) * 500, "d": (cure(0.4, 1.001) - cure(0.4, 0.999)) * 500}
    assert_right(table, exact, within=0.12)


def test_a_scarce_enzyme_that_binds_fast():
    table = hybrid(ENZYME, times=12, observe="P", runs=4000).table
    mean = 1.5 * 1e5 * 10 / 11
    assert_right(table, {"k": mean, "g": -mean}, within=0.1)
    assert_near(table["mean"], table.mean_stderr, mean, within=0.03)


def test_a_rate_is_averaged_over_a_scarce_species_that_is_too_fast_to_follow():
    model = sbml(FAST_AND_FEW, {"S": 5, "R": 0}, {"k": 1, "K": 0.09})
    table = hybrid(model, times=3, observe="R", runs=1500).table
    count = np.arange(60)
    rates = 9e4 * -np.expm1(-3) * poisson.pmf(count, 5) / (count + 0.09)
    assert_right(table, {"k": rates @ (count - 5), "K": -0.09 * rates @ (1 / (count + 0.09))}, within=0.03)
    assert_near(table["mean"], table.mean_stderr, rates.sum(), within=0.01)


def test_it_declines_where_that_average_is_a_guess():
    model = sbml(["make: -> 4 S; 1e6*k", *FAST_AND_FEW[1:]], {"S": 5, "R": 0}, {"k": 1, "K": 0.09})
    result = hybrid(model, times=3, observe="R", runs=1000)
    assert set(result.table.status) == {"unconverged"}
    assert any("coarser runs give another result" in note for note in result.notes)


@pytest.mark.parametrize(("mean", "half"), [(40, 20), (700, 400)])
def test_a_steep_law_is_averaged_over_many_particles_too(mean, half):
    reactions = ["make: -> A; 1e4*k", "lose: A -> ; 1e4*A", f"react: -> R; 1e6/(1 + (A/{half})^8)"]
    table = hybrid(sbml(reactions, {"A": mean, "R": 0}, {"k": mean}), times=10, observe="R", runs=1500).table
    count = np.arange(3 * mean)
    made = 1e7 * poisson.pmf(count, mean) / (1 + (count / half) ** 8)
    assert_right(table, {"k": made @ (count - mean)}, within=0.03)


@pytest.mark.parametrize(
    ("inside", "mean", "by_ln_k"), [("X^2", 30, 55), ("X > 7", poisson.sf(7, 5), 5 * poisson.pmf(7, 5))]
)
def test_an_average_over_time_has_the_noise_that_steps_damp(inside, mean, by_ln_k):
    model = birth_death(start=5, extra={"k": 5})
    table = hybrid(model, times=1e4, observe=f"average({inside})", runs=1000).table
    assert_right(table, {"k": by_ln_k, "g": -by_ln_k}, within=0.01)
    assert_near(table["mean"], table.mean_stderr, mean, within=0.01)


def test_a_species_that_saturation_holds_tightly_is_not_averaged_across_a_pole():
    """The law has a pole 100 particles above the total, which Poisson's law would reach."""
    reactions = [
        "on: -> A; 1e6*(1e4 - A)/(1.01e4 - A)",
        "off: A -> ; 2e4*A/(100 + A)",
        "count: -> R; 1e4 - A",
    ]
    ends = runs_of(sbml(reactions, {"A": 9998, "R": 0}, {}), [100.0], 16).ends
    # The free sites are a chain of births and deaths.
    free = np.arange(1, 60)
    chances = np.cumprod(2e4 * (1e4 - free + 1) / (1.01e4 - free + 1) / (1e6 * free / (100 + free)))
    assert ends[:, 1].mean() == pytest.approx(100 * free @ chances / (1 + chances.sum()), rel=0.06)


BURSTS = ["copy: -> M; 2", "cut: M -> ; M", "make: -> P; 1000*M", "lose: P -> ; P"]


def test_a_rate_is_averaged_over_bursts_from_upstream():
    """The variance of P is 501 times its mean."""
    model = sbml([*BURSTS, "react: -> R; 1e-6*P^2"], {"M": 2, "P": 2000, "R": 0}, {})
    run, check = (
        runs_of(model, [1e5], 16, **each).ends[:, 2].mean() / 1e5
        for each in ({}, vars(Resolution().for_a_check))
    )
    assert run == pytest.approx(5.002, rel=0.02)
    assert check == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize(
    ("reactions", "species"),
    [
        ([*BURSTS, "react: -> R; c*M*P"], {"M": 2, "P": 2000}),
        (
            ["a: -> A; 5", "b: A -> ; A", "d: -> B; 5", "e: B -> ; B", "r: -> R; c/(1 + A^4)/(1 + B^4)"],
            {"A": 5, "B": 5},
        ),
    ],
    ids=["covariance", "interaction"],
)
def test_it_declines_where_the_noise_of_two_species_acts_together(reactions, species):
    result = hybrid(sbml(reactions, species | {"R": 0}, {"c": 1e3}), times=1e5, observe="R", runs=200)
    assert set(result.table.status) == {"unconverged"}
    assert said(result, "coarser runs give another result")


@pytest.mark.parametrize(("people", "status"), [(200, "unconverged"), (2000, "approximate")])
def test_it_declines_where_damped_noise_could_end_an_infection(people, status):
    """Among 200 it is over after two million time units, in most runs. Among 2,000 it never is."""
    reactions = [f"catch: S + I -> 2 I; b*S*I/{people}", "heal: I -> S; I"]
    model = sbml(reactions, {"S": 0.6 * people, "I": 0.4 * people}, {"b": 1.5})
    result = hybrid(model, times=2e6, observe="I", runs=400)
    assert set(result.table.status) == {status}
    options = {"observe": "I", "engine": "hybrid", "seed": 1, "workers": 1}
    runs = gs.simulate(model, times=[2e6], runs=8, **options)
    indices = gs.sobol(model, 2e6, fold=1.1, runs=600, **options)
    for each in (result, runs, indices):
        assert bool(said(each, "long steps miss that")) == (status == "unconverged")


@pytest.mark.parametrize(("size", "escaping"), [(1, {0, 1}), (100, set())])
def test_only_a_small_switch_is_flipped_by_its_noise(size, escaping):
    network = network_of(gs.load("toggle_switch", system_size=size))
    assert escaping_species(network, np.array([50.0, 0.0]) * size, 0.0, 1e6) & {0, 1} == escaping


def test_a_short_pulse_is_not_stepped_over():
    model = sbml(["make: -> X; 1000 + a*exp(-((time - 37)/0.05)^2)"], {"X": 0}, {"a": 1e6})
    table = hybrid(model, times=100, runs=400).table
    assert_right(table, {"a": 5e4 * np.sqrt(np.pi)}, within=0.02)


def test_a_trigger_that_is_one_firing_away():
    """The wait is exponential, with a rate of 1."""
    model = sbml(["decay: X -> ; g*X"], {"X": 1000}, {"g": 1e-3})
    table = hybrid(model, times=20, observe="wait(X < 1000)", runs=12_000).table
    assert_right(table, {"g": -1}, within=0.1)


def test_noise_crosses_a_threshold_as_often_as_it_should():
    model = birth_death(start=200, extra={"k": 200, "hit": 0}, events=[("X > 229", {"hit": "1"})])
    hits = runs_of(model, [5.0], 4000).ends[:, 1]
    count = np.arange(100.0, 230)
    generator = np.diag(np.full(129, 200.0), 1) + np.diag(count[1:], -1) - np.diag(200 + count)
    exact = 1 - expm(5 * generator)[100].sum()
    assert_near(hits.mean(), hits.std() / np.sqrt(len(hits)), exact, within=0.03)


@pytest.mark.parametrize("mean", [5, 2000])
def test_a_fast_species_has_all_its_variance(mean):
    model = birth_death(start=mean, extra={"k": 1e5 * mean, "g": 1e5})
    counts = runs_of(model, [1.0, 2.0], 3000, shows_noise=True).states.ravel()
    assert (counts == np.round(counts)).all()
    assert_near(counts.mean(), np.sqrt(mean / len(counts)), mean, within=0.01)
    assert_near(counts.var(), mean * np.sqrt(2.2 / len(counts)), mean, within=0.03)


def test_the_sensitivity_of_a_variance_in_a_steady_state():
    table = hybrid(birth_death(start=300, extra={"k": 300}), observe="var(X)", events=1.6e7).table
    assert_right(table, {"k": 300, "g": -300}, within=0.1)


def test_a_distribution():
    model = birth_death(extra={"k": 200})
    bins = hybrid(model, times=1, distribution="X", parameters="k", runs=70_000).tables["distribution"]
    bins = bins.query("status == 'approximate'")
    mean = 200 * -np.expm1(-1)
    exact = poisson.pmf(bins.q, mean) * (bins.q - mean) / 200
    assert bins.probability.sum() > 0.95
    assert (abs(bins.sensitivity - exact) < 4.5 * bins.stderr).all()
    assert bins.stderr.max() < 0.3 * exact.max()


def test_the_time_at_which_a_fluid_crosses_a_threshold():
    model = sbml(["make: -> P; k", "decay: P -> ; g*P"], {"P": 0}, {"k": 2e6, "g": 1})
    table = hybrid(model, times=5, observe="wait(P >= 1e6)", runs=1500).table
    assert_right(table, {"k": -1, "g": 1 - np.log(2)}, within=0.04)
    assert_near(table["mean"], table.mean_stderr, np.log(2), within=0.02)


def test_the_size_of_a_burst():
    """Each of k bursts adds m."""
    model = document(["burst: -> X; k"], {"X": 0}, {"k": 1e6, "m": 5})
    model.getModel().getReaction("burst").getProduct(0).setId("size")
    assignment = model.getModel().createInitialAssignment()
    assignment.setSymbol("size")
    assignment.setMath(libsbml.parseL3Formula("m"))
    table = hybrid(model, times=1, parameters="m", runs=600).table
    assert_right(table, {"m": 5e6}, within=0.03)


@pytest.mark.parametrize(
    "name", ["kinds/growing_volume", "kinds/delayed_event", "kinds/extrinsic_noise", "reach/bolus"]
)
def test_rules_delays_draws_and_doses(name):
    path = MODELS / f"{name}.xml"
    exact = pd.read_csv(path.with_name("expected.csv")).query("file == @path.name")
    table = hybrid(path, runs=6000, **question(exact)).table
    assert_right(table, dict(zip(exact.parameter, exact.sensitivity * exact.value, strict=True)), within=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_counts_are_whole_and_never_negative_and_totals_hold(seed):
    random = np.random.default_rng(seed)
    kon, koff, kcat, back = 10 ** random.uniform([-3, 0, 0, -1], [1, 5, 4, 1])
    reactions = [f"a: E + S -> C; {kon}*E*S", f"b: C -> E + S; {koff}*C", f"c: C -> E + P; {kcat}*C"]
    totals = np.round(10 ** random.uniform([0, 2], [3, 6]))
    model = sbml([*reactions, f"d: P -> S; {back}*P"], {"E": totals[0], "S": totals[1], "C": 0, "P": 0}, {})
    e, s, c, p = states = runs_of(model, np.linspace(0.2, 2, 5), 40).states
    assert (states >= 0).all()
    assert (states == np.round(states)).all()
    assert (e + c == totals[0]).all()
    assert (s + c + p == totals[1]).all()


@pytest.mark.parametrize("seed", range(4))
def test_the_means_of_random_networks_at_large_counts_are_those_of_the_rate_equations(seed):
    model = gs.load(random_networks.problem(seed, most_states=600).sbml, system_size=1e9)
    found = hybrid(model, times=1, runs=600).table
    both = found.merge(analyse(model, times=1, engine="lna").table, on=["observable", "parameter"])
    both = both.query("status_x == 'approximate'")
    assert len(both) > len(found) / 2
    assert_near(both.mean_x, both.mean_stderr_x, both.mean_y, within=0.02)


def test_a_hill_law_of_a_fluid_that_runs_out_stays_a_number():
    problem = random_networks.problem(1035, most_states=2000)
    result = hybrid(problem.sbml, observe=problem.observe, system_size=10, seed=1035, events=5e6)
    assert np.isfinite(result.table["mean"]).all()


def test_the_work_does_not_grow_with_the_counts():
    small, large = (runs_of(birth_death(extra={"k": k}), [5.0], 16).work for k in (1e5, 1e11))
    assert large < 2 * small


def test_fewer_pairs_than_parameters_lean_on_the_rate_equations():
    """Each step of a cascade multiplies the steady count by k/g, so every elasticity is 1 or -1."""
    steps = range(30)
    reactions = [f"make{i}: -> X{i}; k{i}*{f'X{i - 1}' if i else 1e6}" for i in steps]
    reactions += [f"lose{i}: X{i} -> ; g{i}*X{i}" for i in steps]
    model = sbml(reactions, {f"X{i}": 1e6 for i in steps}, {f"{kind}{i}": 1 for kind in "kg" for i in steps})
    table = analyse(model, engine="hybrid", times=100, observe="X29", runs=180).table
    exact = np.where(table.parameter.str.startswith("k"), 1e6, -1e6)
    # Without them, each slope would have the noise of the other 59, which is about its own size.
    assert_near(table.sensitivity, table.stderr, exact, 0.1)


def test_a_check_is_coupled_to_its_run():
    check = vars(Resolution().for_a_check)
    fine, coarse = (runs_of(OUTBREAK, [400.0], 400, **each).ends[:, 2] > 1e4 for each in ({}, check))
    assert 0.6 < fine.mean() < 0.9
    assert (fine == coarse).mean() > 0.98


def test_a_finer_resolution_is_nearer_to_the_truth():
    model = sbml(["decay: X -> ; X"], {"X": 1e14}, {})
    coarse, fine = (
        runs_of(model, [10.0], 8, fineness=each).ends.mean() / 1e14 / np.exp(-10) for each in (2, 4)
    )
    assert 0 < 3 * abs(fine - 1) < abs(coarse - 1) < 0.1


def test_a_seed_repeats_it_on_any_number_of_workers():
    one, two = (hybrid(ENZYME, times=2, observe="P", runs=800, workers=each).table for each in (1, 2))
    pd.testing.assert_frame_equal(one, two)


def test_results_name_the_error_of_the_approximation_and_merge():
    jobs = [hybrid(OUTBREAK, times=30, observe="I", runs=2000, seed=seed) for seed in (1, 2)]
    merged = gs.merge(jobs)
    assert (merged.tables["allowance"].approximation != 0).all()
    assert (merged.table.stderr < np.maximum(*(job.table.stderr for job in jobs))).all()
    assert "ok" not in set(merged.table.status)


def test_what_needs_weights_is_refused():
    with pytest.raises(gs.GhostsensError, match="need every reaction to fire"):
        hybrid(OUTBREAK, times=1, hessian=True)


def test_a_model_that_explodes_is_refused():
    model = sbml(["grow: 2 X -> 3 X; k*X*X"], {"X": 1000}, {"k": 1})
    with pytest.raises(gs.GhostsensError, match="without bound"):
        hybrid(model, times=1, runs=100)


def test_an_event_that_every_run_has_is_not_rare_among_many_particles():
    # X is reset at t = 1, so that X(1.5) = 1.5 k - 1e6. Hardly any sample is one firing from the trigger.
    model = sbml(["make: -> X; k"], {"X": 0}, {"k": 1e6}, events=[("X >= 1e6", {"X": "0"})])
    table = analyse(model, engine="hybrid", times=1.5, runs=400).table
    assert table.status.tolist() == ["approximate"]
    assert_near(table.sensitivity, table.stderr, 1.5, 0.02)
