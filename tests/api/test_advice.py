"""Each command that is offered works as it stands."""

import io
import re
import shlex

import libsbml
import pandas as pd
import pytest
from sbml_builder import ROTOR, birth_death, document, sbml
from support import MODELS, cli

import ghostsens as gs


def in_unit(kind, start):
    doc = document(
        ["make: -> X; k", "decay: X -> ; g*X", "use: E -> ; g*E"], {"X": 0, "E": start}, {"k": 0.5, "g": 1}
    )
    doc.getModel().getUnitDefinition("substance").getUnit(0).setKind(kind)
    return libsbml.writeSBMLToString(doc)


def offered(text):
    return [shlex.split(line)[1:] for line in re.findall(r"^  ghostsens .*", text, re.M)]


@pytest.mark.parametrize(
    "model",
    [
        in_unit(libsbml.UNIT_KIND_MOLE, 30),
        in_unit(libsbml.UNIT_KIND_GRAM, 0.01),
        sbml(["catch: S + I -> 2 I; b*S*I"], {"S": 0.99, "I": 0.01}, {"b": 1}),
        (MODELS / "refused/too_many_particles.xml").read_text(encoding="utf-8"),
    ],
    ids=["moles", "grams", "fractions", "many"],
)
def test_every_offer_runs_and_keeps_the_elasticities(model, tmp_path):
    (tmp_path / "my model.xml").write_text(model, encoding="utf-8")
    refusal = cli("transient", "my model.xml", "--times", "1", cwd=tmp_path)
    commands = offered(refusal.stderr)
    assert refusal.returncode == 2
    assert len(commands) > 1

    tables = []
    for words in commands:
        done = cli(*words, "--seed", "1", "--workers", "1", "--format", "csv", cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        assert "rounds to no particles" not in done.stderr
        tables.append(pd.read_csv(io.StringIO(done.stdout)))
    assert set(tables[0].status) <= {"ok", "approximate"}
    assert tables[0].elasticity.to_numpy() == pytest.approx(tables[-1].elasticity, abs=0.25)


def test_check_recognises_an_oscillation():
    period = re.search(
        r"oscillate, with a period of about (\S+)\.", gs.check(ROTOR.replace('value="0.02"', 'value="0"'))
    )
    assert float(period[1]) == pytest.approx(3.7, abs=0.4)
    assert "oscillate" not in gs.check(birth_death())


def test_a_quick_model_gets_no_advice():
    assert not offered(gs.check(birth_death(), times=1))


# Nine runs in ten die out within a few events, and the others grow to 1e13 particles.
BOOM_OR_BUST = sbml(["divide: X -> 2 X; b*X", "die: X -> ; X"], {"X": 1}, {"b": 1.1})


def test_a_first_run_that_dies_out_does_not_hide_a_hopeless_model():
    with pytest.raises(gs.GhostsensError, match="too large"):
        gs.transient(BOOM_OR_BUST, 300, engine="native", seed=1, workers=1)
