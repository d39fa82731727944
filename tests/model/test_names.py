"""How ids, names and formulas of observables are understood."""

import random

import libsbml
import pytest
from sbml_builder import birth_death, document, sbml
from support import analyse, path_of, row, said

import ghostsens as gs


def test_ids_that_mean_something_elsewhere_are_ordinary():
    values = {"lambda": 2, "gamma": 3, "E": 5, "Pi": 1, "inf": 1}
    model = sbml(
        ["in: -> I; lambda*E*Pi*inf", "S: I -> N; gamma*I", "def: N -> ; N"], {"I": 0, "N": 0}, values
    )
    result = analyse(model, engine="fsp", observe=["I", "N*Pi + inf"])
    assert row(result, "I", "gamma").sensitivity == pytest.approx(-10 / 9)
    assert row(result, "N*Pi + inf", "Pi").sensitivity == pytest.approx(20)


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


def test_random_observables_raise_only_our_own_error(tmp_path):
    chance, model, outcomes = random.Random(1), gs.load(birth_death()), set()
    tokens = [
        "X",
        "k",
        "[X]",
        "(",
        ")",
        "+",
        "-",
        "^",
        "/",
        "0",
        "1e999",
        "var(",
        "cov(",
        "min(",
        "root(",
        ",",
        ">",
        "==",
        "&&",
        "!",
        '"',
        "é",
        " ",
        ".",
        "time",
        "%",
        "lambda(",
        "piecewise(",
    ]
    formulas = ["".join(chance.choices(tokens, k=chance.randint(1, 6))) for _ in range(500)]
    for formula in [
        *formulas,
        f"__import__('os').mkdir('{tmp_path}/run')",
        "(" * 3000 + "X" + ")" * 3000,
        "-" * 5000 + "X",
    ]:
        try:
            outcomes.add(type(analyse(model, times=1, observe=formula, runs=8, plain=True)))
        except gs.GhostsensError as error:
            outcomes.add(type(error))
    assert outcomes == {gs.Result, gs.GhostsensError}
    assert not list(tmp_path.iterdir())


def test_an_id_that_is_also_the_name_of_another_gets_a_warning():
    crossed = birth_death().replace('id="k"', 'id="k" name="g"').replace('id="g"', 'id="g" name="k"')
    result = analyse(crossed, engine="fsp", set={"k": 2})
    assert row(result, "X", "k")["mean"] == pytest.approx(2)
    assert result.run["names"]["k"] == "g (id k)"
    assert said(result, "If you meant what has that name, type g.")
