"""What a model means: each rule of docs/models.md, on the propensities that come out."""

import libsbml
import numpy as np
import pytest
from sbml_builder import birth_death, document, sbml
from support import analyse, network_of, path_of, row

import ghostsens as gs


def rates(model, **counts):
    network = network_of(model)
    state = np.array(
        [counts.get(name, v) for name, v in zip(network.state, network.declared_state, strict=True)], float
    )
    return dict(zip((c.label for c in network.channels), network.propensities.at(state), strict=True))


@pytest.mark.parametrize(
    ("equation", "law", "laws", "at_four"),
    [
        ("2 A -> B", "A^2", None, 12),
        ("A + A -> B", "A*A", None, 12),
        ("3 A -> B", "A^3", None, 24),
        ("2 A -> B", "A^2/(1 + A)", None, 12 / 5),
        ("2 A -> B", "4*A", None, 16),
        ("2 A -> B", "4*A", "deterministic", 12),
        ("10 A -> B", "20*A/(1 + A)", None, 16),
        ("3 A -> B", "A^2", None, 12),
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
    assert network_of(doc).channels[0].change == ((0, -5), (1, 5))
    assert rates(gs.load(doc, set={"f": 2.5})) == {"r": 15}
    doc.getModel().unsetConversionFactor()
    doc.getModel().getSpecies("B").setConversionFactor("f")
    assert network_of(doc).channels[0].change == ((0, -1), (1, 5))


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


def test_rounding_is_reported_and_refused_where_it_stops_everything():
    assert "WARNING" in gs.load(birth_death(start=0.3)).notes[0]
    with pytest.raises(gs.GhostsensError, match=r"rounds to no particles.*--system-size 1e\+07"):
        gs.transient(sbml(["catch: S -> I; b*S*I"], {"S": 1, "I": 1.3e-6}, {"b": 1}), 1)
