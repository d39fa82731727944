"""Every engine on events, steps in time and awkward laws."""

import numpy as np
import pytest
from sbml_builder import birth_death, document, sbml
from support import ALL_ENGINES, analyse, assert_matches_fsp, assert_near, row, said

GATED = {"make": "k*on", "extra": {"on": 1}}
TRICKY = {
    "two steps within one waiting time": birth_death("piecewise(50*k, time >= 1 && time <= 1.02, 0)"),
    "periodic steps": birth_death("piecewise(k, time - floor(time/0.7)*0.7 < 0.2, 0)"),
    "steps from a sine": birth_death("piecewise(k, sin(5*time) > 0.3, 1)"),
    "repeated dosing": birth_death(
        "k/8", extra={"next": 0.5}, events=[("time >= next", {"X": "X + 5", "next": "next + 0.6"})]
    ),
    "an event at an instant": birth_death(events=[("time == 1.5", {"X": "20"})]),
    "an event at time 0": birth_death(events=[("time >= 0", {"X": "20"})]),
    "a fixed delay": birth_death(**GATED, events=[("time > 0.5", {"on": "0"}, {"delay": "1"})]),
    "a reset by a count": birth_death(events=[("X >= 10", {"X": "6"})]),
    "hysteresis": birth_death(**GATED, events=[("X > 8", {"on": "0"}), ("X == 6", {"on": "1"})]),
    "a trigger that turns false by itself": birth_death(**GATED, events=[("X >= 5", {"on": "1 - on"})]),
    "a trigger that is true at 0": birth_death(**GATED, events=[("X <= 4", {"on": "1.2 - on"})]),
    "a cascade": birth_death(**GATED, events=[("X > 4", {"on": "0.5"}), ("on < 1", {"X": "0"})]),
    "a law with sides that start equal": birth_death("piecewise(k, X > 0, 1)"),
    "a guarded division": birth_death("piecewise(k/X, X > 0, 2*k)"),
    "a floor that jumps by two": sbml(
        ["make: -> 4 X; k/(1 + floor(X/2))", "decay: X -> ; g*X"], {"X": 0}, {"k": 8, "g": 1}
    ),
    "a repressor that starts at zero": birth_death("k/(1 + (X/g)^2.5)"),
    "an activator in a denominator": birth_death("1 + k/(1 + (g/X)^2.5)"),
    "a rate that an event sets from a parameter": birth_death(**GATED, events=[("X > 3", {"on": "g/4"})]),
    "a volume that an event changes": birth_death("k*cell", events=[("time > 1", {"cell": "3"})]),
}


@pytest.mark.parametrize("name", TRICKY)
def test_simulation_agrees_with_the_master_equation(name, engine):
    assert_matches_fsp(
        TRICKY[name],
        0.12,
        engine=engine,
        times=2,
        parameters=["k", "g"],
        runs=2500,
    )


def test_the_master_equation_has_the_events_right():
    """Against means worked out by hand, and derivatives against differences of those."""
    exact = {
        "two steps within one waiting time": 400 * (np.exp(-0.98) - np.exp(-1)),
        "repeated dosing": 1 - np.exp(-2) + 5 * sum(np.exp(t - 2) for t in (0.5, 1.1, 1.7)),
        "an event at an instant": 8 + 12 * np.exp(-0.5),
        "an event at time 0": 8 + 12 * np.exp(-2),
        "a fixed delay": 8 * (np.exp(-0.5) - np.exp(-2)),
        "steps from a sine": sum(
            np.exp(t - 2) * (8 if np.sin(5 * t) > 0.3 else 1) for t in np.arange(5e-6, 2, 1e-5)
        )
        * 1e-5,
    }
    for name, mean in exact.items():
        assert analyse(TRICKY[name], engine="fsp", times=2, parameters="k").table["mean"][0] == pytest.approx(
            mean, rel=1e-4
        )
    model = TRICKY["a rate that an event sets from a parameter"]
    up, middle, down = (
        analyse(model, engine="fsp", times=2, parameters="g", set={"g": g}).table for g in (1.001, 1, 0.999)
    )
    assert middle.sensitivity[0] == pytest.approx((up["mean"][0] - down["mean"][0]) / 0.002, rel=1e-4)


@ALL_ENGINES
def test_priorities_persistence_and_the_moment_of_an_event(engine):
    events = [
        ("time >= 1", {"A": "1"}, {"priority": "1"}),
        ("time >= 1", {"A": "2", "B": "A + 10"}, {"priority": "2"}),
        ("time >= 1", {"C": "A"}, {"priority": "0", "use_trigger_values": False}),
        ("time >= 1 && A < 1", {"D": "7"}, {"priority": "0", "persistent": False}),
        ("time > 1", {"E": "5"}),
    ]
    model = sbml(
        ["make: -> X; k"], dict.fromkeys(["X", "$A", "$B", "$C", "$D", "$E"], 0), {"k": 1}, events=events
    )
    table = analyse(model, engine=engine, times=[1, 2], observe=list("ABCDE"), runs=16).table
    assert table["mean"].tolist() == pytest.approx([1, 1, 10, 10, 1, 1, 0, 0, 0, 5], abs=1e-4)


def test_a_steady_state_waits_for_the_last_timed_event(engine):
    model = birth_death(**GATED, events=[("time > 500", {"on": "3"})])
    found = row(analyse(model, engine=engine, parameters="k", events=3e5), "X", "k")
    assert_near([found["mean"], found.sensitivity], [found.mean_stderr, found.stderr], [24, 3], 0.01)


def test_the_control_variate_says_what_it_does_about_events():
    assert said(
        analyse(TRICKY["a reset by a count"], times=2, runs=100), "makes a precise result take longer"
    )
    assert not said(analyse(TRICKY["hysteresis"], times=2, runs=100), "take longer")


def chain(length):
    reactions = ["make: -> X0; k"] + [
        f"r{i}: X{i} -> {f'X{i + 1}' * (i + 1 < length)}; g{i}*X{i}" for i in range(length)
    ]
    return sbml(
        reactions, {f"X{i}": 5 for i in range(length)}, {"k": 50} | {f"g{i}": 10 + i for i in range(length)}
    )


def test_a_large_network(engine):
    assert_matches_fsp(chain(70), 0.03, engine=engine, times=0.3, observe=["X2", "X69"], runs=600)


def test_every_operation_is_the_same_in_every_engine():
    law = (
        "k*(2 + sin(X) + cos(g*X)/2 + tanh(X - g) + arctan(X)) / (1 + exp(-X) + ln(1 + X) + abs(X - 3.5*g))"
        " + factorial(min(X, 3))/6 + piecewise(1, X != 2 || !(X <= 4), 0) + ceil(X/9) + sqrt(X + g)"
    )
    for engine in ("copasi", "native"):
        assert_matches_fsp(birth_death(law, level=(3, 2)), 0.05, engine=engine, times=2, runs=1500)


@ALL_ENGINES
@pytest.mark.parametrize("moment", ["time >= 0", "time >= 1", "Z >= 1"])
def test_equal_priorities_go_in_any_order(moment, engine):
    events = [
        (moment, {"u": f"10*u + {digit}"}, {"priority": "1", "use_trigger_values": False})
        for digit in (1, 2, 3)
    ]
    model = sbml(["make: -> Z; k/(1 + Z)"], {"Z": 0}, {"k": 10, "u": 0}, events=events)
    table = analyse(model, engine=engine, times=2, observe=["u==123", "u==312"], runs=2500, plain=True).table
    assert_near(table["mean"], table.mean_stderr, 1 / 6, 0.07)


@ALL_ENGINES
def test_a_concentration_has_its_value_from_the_trigger_and_its_volume_from_the_execution(engine):
    events = [
        ("time > 1", {"cell": "2", "p": "0"}, {"priority": "2"}),
        ("time > 1", {"X": "p"}, {"priority": "1"}),
    ]
    doc = document(["make: -> Z; k", "idle: X -> ; 0*X"], {"X": 0, "Z": 0}, {"k": 1, "p": 10}, events=events)
    doc.getModel().getSpecies("X").setHasOnlySubstanceUnits(False)
    assert analyse(doc, engine=engine, times=2, observe="X", runs=16).table["mean"][0] == pytest.approx(
        20, rel=1e-4
    )


def test_a_law_that_is_a_polynomial_in_the_counts_but_not_in_time():
    dose = "piecewise(5, time > 1, 0)"
    model = sbml([f"decay: X -> ; g*X*{dose}/(1 + {dose})"], {"X": 100}, {"g": 1.2})
    found = row(analyse(model, times=2, runs=400), "X", "g")
    assert_near(found.sensitivity, found.stderr, -100 / 1.2 * np.exp(-1), 0.02)


@ALL_ENGINES
def test_an_event_that_rounding_puts_just_after_the_time_of_interest_has_happened(engine):
    model = birth_death(extra={"a": 0.1, "b": 0.2}, events=[("time >= a + b", {"X": "X + 20"})])
    assert 0.1 + 0.2 > 0.3
    table = analyse(model, engine=engine, times=0.3, parameters="k").table
    assert_near(table["mean"], table.mean_stderr, 20 + 8 * (1 - np.exp(-0.3)), within=0.01)
