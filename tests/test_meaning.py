"""What a model means: each rule of docs/models.md, on the propensities that come out."""

import libsbml
import numpy as np
import pytest
from sbml_builder import birth_death, document, sbml
from support import analyse, assert_near, path_of, row, said

import ghostsens as gs


def rates(model, **counts):
    network = gs.load(model)._network
    state = np.array(
        [counts.get(name, v) for name, v in zip(network.state, network.declared_state, strict=True)], float
    )
    return dict(zip((c.label for c in network.channels), network.propensities.at(state), strict=True))


def test_ids_that_mean_something_elsewhere_are_ordinary():
    values = {"lambda": 2, "gamma": 3, "E": 5, "Pi": 1, "inf": 1}
    model = sbml(
        ["in: -> I; lambda*E*Pi*inf", "S: I -> N; gamma*I", "def: N -> ; N"], {"I": 0, "N": 0}, values
    )
    result = analyse(model, engine="fsp", observe=["I", "N*Pi + inf"])
    assert row(result, "I", "gamma").sensitivity == pytest.approx(-10 / 9)
    assert row(result, "N*Pi + inf", "Pi").sensitivity == pytest.approx(20)


@pytest.mark.parametrize(
    ("law", "forward", "backward"),
    [
        ("kf*A - kb*B", 6, 15),
        ("cell*(kf*A - kb*B)/(1 + A + B)", 6 / 9, 15 / 9),
        ("kf*A*(1 - B/(A*kb))", 6, 10 / 3),
        ("-(kb*B - kf*A)", 6, 15),
        ("kf*(10 - B) - kb*B", 10, 15),
        ("piecewise(kf*A - kb*B, A > 1, 0)", 6, 15),
        ("kf*A*(A - 1)/2 - kb*B", 6, 15),
        ("kf*A/(1 + B)", 1, None),
        ("kf*A*(A - 1)", 12, None),
    ],
)
def test_reversible_laws_are_split(law, forward, backward):
    found = rates(sbml([f"r: A <-> B; {law}"], {"A": 3, "B": 5}, {"kf": 2, "kb": 3}))
    assert found == pytest.approx({"r": forward} | ({"r (backward)": backward} if backward else {}))


def test_a_split_keeps_the_net_rate_and_never_goes_negative():
    random = np.random.default_rng(1)
    for _ in range(25):
        terms = [
            f"{random.choice(['+', '-'])} "
            f"{random.integers(1, 5)}*{random.choice(['A', 'B', 'A*B', '(4 - B)', 'A/(1 + B)'])}"
            for _ in range(3)
        ]
        law, (a, b) = f"(3 - A)*({' '.join(terms)})", random.integers(0, 7, 2)
        split = rates(sbml([f"r: A <-> B; {law}"], {"A": int(a), "B": int(b)}))
        net = gs.load(sbml([f"r: A -> B; 1000 + {law}"], {"A": 1, "B": 1}), laws="stochastic")
        assert split["r"] - split.get("r (backward)", 0) == pytest.approx(
            rates(net, A=a, B=b)["r"] - 1000, abs=1e-9
        )


@pytest.mark.parametrize(
    ("equation", "law", "laws", "at_four"),
    [
        ("2 A -> B", "A^2", None, 12),
        ("A + A -> B", "A*A", None, 12),
        ("3 A -> B", "A^3", None, 24),
        ("2 A -> B", "A^2/(1 + A)", None, 12 / 5),
        ("2 A -> B", "5", None, 15 / 4),
        ("2 A -> B", "A*(A - 1)/2", None, 6),
        ("2 A -> B", "A*(A - 1)/2", "deterministic", 4.5),
        ("2 A -> B", "A^2", "stochastic", 16),
        ("A -> B", "A^2", None, 16),
    ],
)
def test_the_rule_for_repeated_reactants(equation, law, laws, at_four):
    model = gs.load(sbml([f"r: {equation}; {law}"], {"A": 4, "B": 0}), laws=laws)
    assert rates(model)["r"] == pytest.approx(at_four)
    assert rates(model, A=0)["r"] == 0
    assert any("A*(A-1)" in note for note in model.notes) == (at_four not in (6, 16))


def test_units_volumes_and_concentrations():
    model = gs.load(path_of("nanomolar"))
    per_nanomolar = 6.02214076e23 * 1e-9 * 2e-15
    assert model.species == {"X": 10}
    assert rates(model)["supply"] == pytest.approx(20 * per_nanomolar)
    result = analyse(model, engine="fsp", observe=["X", "[X]"], parameters="v")
    assert row(result, "X", "v")["mean"] / row(result, "[X]", "v")["mean"] == pytest.approx(per_nanomolar)


def test_conversion_factors_and_mixed_units():
    doc = document(["r: A -> B; k*A"], {"A": 3, "B": 0}, {"k": 2, "f": 5})
    doc.getModel().setConversionFactor("f")
    assert gs.load(doc)._network.channels[0].change == ((0, -5), (1, 5))
    assert rates(gs.load(doc, set={"f": 2.5})) == {"r": 15}
    doc.getModel().unsetConversionFactor()
    doc.getModel().getSpecies("B").setConversionFactor("f")
    assert gs.load(doc)._network.channels[0].change == ((0, -1), (1, 5))


def test_a_system_size_keeps_the_deterministic_limit():
    for size in (1e14, 1e16):
        table = analyse(
            path_of("nanomolar"),
            system_size=size,
            times=1,
            observe="[X]",
            parameters="v",
            mean_field=True,
            runs=8,
        ).table
        assert table.mean_field_mean[0] == pytest.approx(9.5464, rel=2e-2)
        assert gs.load(path_of("nanomolar"), system_size=size).species["X"] == round(8.302695 * 2e-15 * size)


def test_counts_overrides_the_unit():
    doc = document(["r: A -> ; k*A"], {"A": 30}, {"k": 1})
    doc.getModel().setSubstanceUnits("mole")
    with pytest.raises(gs.GhostsensError, match="--counts"):
        gs.transient(doc, 1)
    assert gs.load(doc, counts=True).species == {"A": 30}


def test_boundary_species_do_not_change_and_can_be_parameters():
    model = sbml(["r: S -> X; k*S", "d: X -> ; X"], {"$S": 4, "X": 0}, {"k": 2})
    result = analyse(model, engine="fsp", parameters=["S", "r"])
    assert result.table.observable.tolist() == ["X", "X"]
    assert result.table.sensitivity.tolist() == pytest.approx([2, 8])


@pytest.mark.parametrize("level", [(1, 2), (2, 1), (2, 4), (3, 1), (3, 2)])
def test_every_level(level):
    doc = document(["make: -> X; k", "decay: X -> ; g*X"], {"X": 3}, {"k": 8, "g": 2}, level=(2, 4))
    assert doc.setLevelAndVersion(*level, False)
    assert rates(libsbml.writeSBMLToString(doc)) == {"make": 8, "decay": 6}


def test_set_changes_parameters_counts_and_concentrations():
    model = gs.load(path_of("local_parameters"), set={"decay.k": 2, "X": 7})
    assert rates(model) == {"make": 10, "decay": 14}
    assert gs.load(path_of("nanomolar"), set={"[X]": 16.6}).species == {"X": 20}
    freed = gs.load(path_of("derived_parameters"), set={"g": 3})
    assert freed.parameters["g"] == 3
    with pytest.raises(gs.GhostsensError, match="assignment rule"):
        gs.load(path_of("derived_parameters"), set={"drive": 1})


def test_names_and_mistakes():
    doc = document(["make: -> X; k", "decay: X -> ; g*X"], {"X": 0}, {"k": 8, "g": 1})
    doc.getModel().getSpecies("X").setName("my protein")
    doc.getModel().getParameter("k").setName("rate of making")
    result = analyse(doc, engine="fsp", observe=["my protein", '2*"my protein"'], parameters="rate of making")
    assert result.table.sensitivity.tolist() == pytest.approx([1, 2])
    with pytest.raises(gs.GhostsensError, match="nearest: 'halflife'"):
        analyse(path_of("derived_parameters"), parameters="halflive")
    with pytest.raises(gs.GhostsensError, match="works it out from 'halflife'"):
        analyse(path_of("derived_parameters"), parameters="g")
    doc = libsbml.readSBMLFromFile(str(path_of("local_parameters")))
    doc.getModel().removeParameter("k")
    with pytest.raises(gs.GhostsensError, match=r"may mean 'make\.k' and 'decay\.k'"):
        analyse(doc, parameters="k")
    assert said(analyse(path_of("local_parameters"), parameters="k", engine="fsp"), "stands in no rate law")


def test_rounding_is_reported_and_refused_where_it_stops_everything():
    assert "WARNING" in gs.load(birth_death(start=0.3)).notes[0]
    with pytest.raises(gs.GhostsensError, match=r"rounds to no particles.*--system-size 1e\+07"):
        gs.load(sbml(["catch: S -> I; b*S*I"], {"S": 1, "I": 1.3e-6}, {"b": 1}))


@pytest.mark.parametrize(
    ("model", "parameter", "reason"),
    [
        (birth_death(extra={"n": 3}, initial={"X": "n*k"}), "k", "initial count"),
        (birth_death(extra={"p": 1}, events=[("time > p", {"X": "0"})]), "p", "decides when"),
        (
            birth_death(extra={"p": 1}, events=[("time > 1", {"X": "0"}, {"delay": "p/2"})]),
            "p",
            "decides when",
        ),
        (birth_death(events=[("time > 1", {"X": "k"})]), "k", "sets 'X' from it"),
        (birth_death("piecewise(k, time < p, 0)", extra={"p": 1}), "p", "moves a step"),
        (birth_death("piecewise(k, X < p, 0)", extra={"p": 3.5}), "p", "moves a step"),
        (birth_death("p", start=5, extra={"p": 0}), "p", "zero where its derivative is not"),
        (birth_death("p + k*X/(1 + X)", start=1, extra={"p": 0}), "p", "zero where its derivative is not"),
        (birth_death("k*(p - X)", extra={"p": 4}), "p", "zero where its derivative is not"),
    ],
)
def test_what_reweighting_cannot_see_is_unsupported(model, parameter, reason):
    result = analyse(model, times=2, parameters=[parameter, "g"], runs=300)
    hidden = row(result, "X", parameter)
    assert (hidden.status, row(result, "X", "g").status) == ("unsupported", "ok")
    assert np.isnan([hidden.sensitivity, hidden.stderr, hidden.elasticity]).all()
    assert said(result, reason)


def test_a_steady_state_forgets_an_initial_count_unless_it_is_conserved():
    forgotten = analyse(birth_death(initial={"X": "k/g"}), events=2e4)
    assert_near(row(forgotten, "X", "k").sensitivity, row(forgotten, "X", "k").stderr, 1, 0.01)
    kept = sbml(["r: A <-> B; k*A - B"], {"A": 0, "B": 0}, {"k": 5}, initial={"A": "2*k"})
    assert set(analyse(kept, events=2e4).table.status) == {"unsupported"}


def test_a_kink_is_no_step():
    model = birth_death("piecewise(k*(1 - X/c), 1 - X/c > 0, 0)", extra={"c": 6.5})
    up, down = (analyse(model, engine="fsp", set={"c": c}).table["mean"][0] for c in (6.501, 6.499))
    found = row(analyse(model, events=1e5), "X", "c")
    assert_near(found.sensitivity, found.stderr, (up - down) / 0.002, 0.03)


def algebraic():
    doc = document(["make: -> X; k"], {"X": 0}, {"k": 1})
    doc.getModel().createAlgebraicRule().setFormula("k - 1")
    return doc


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (algebraic(), "algebraic rule"),
        (birth_death("delay(X, 1)"), r"delay\(\) in the rate law of reaction 'make'"),
        (birth_death(events=[("X > 3", {"X": "0"}, {"delay": "1"})]), "'event0' has a delay"),
        (birth_death("k*X/(X + X^2)"), "'make' is not a number"),
        (birth_death("k/(X - 3)^2"), "'make' is not a number"),
        (birth_death("k*nothing"), "'nothing' in the rate law of reaction 'make' is not defined"),
        (birth_death("a", extra={"a": 1, "b": 1}, rules={"a": "b", "b": "a"}), "in a circle"),
        (birth_death(events=[("time > 1", {"X": "-4"})]), "'event0' sets a count below zero"),
        (birth_death(events=[("X > 3", {"X": "0"}), ("X < 1", {"X": "9"})]), "keeps setting off events"),
    ],
)
def test_refusals(model, cause, engine):
    with pytest.raises(gs.GhostsensError, match=cause):
        analyse(model, times=2, runs=200, engine=engine)
