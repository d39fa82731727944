"""The ghost model: valid, faithful to the user's file, and the same after COPASI has saved it."""

import libsbml
import numpy as np
import pytest
from exporting import roadrunner_runs, run_project
from sbml_builder import birth_death, document, sbml
from support import CASES, FORMATS, assert_near, layout_of, network_of, path_of

import ghostsens as gs
from ghostsens.engines.copasi.projects.project import open_project

NAMES = list(dict.fromkeys(name for name, _ in CASES))
ODD = [
    sbml(
        ["r: S + A + A <-> B; k*S*A^2 - 2*B", "d: B -> ; piecewise(B, B > 2, 0)"],
        {"$S": 2.5, "A": 9.2, "B": 0},
        {"k": 0.1},
        size=3,
    ),
    birth_death(
        "k*on*frozen",
        extra={"on": 1, "frozen": 0},
        initial={"frozen": "2*on"},
        events=[("X > 3", {"on": "g/2", "X": "X/2"})],
    ),
]


def problems(text):
    doc = libsbml.readSBMLFromString(text)
    doc.setConsistencyChecks(libsbml.LIBSBML_CAT_UNITS_CONSISTENCY, False)
    doc.checkConsistency()
    errors = [doc.getError(i) for i in range(doc.getNumErrors())]
    return [error.getMessage() for error in errors if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]


def assert_same_dynamics(first, second):
    a, b = network_of(first), network_of(second)
    assert gs.load(first).species == gs.load(second).species
    states = np.random.default_rng(1).integers(0, 12, (len(a.state), 40)).astype(float)
    theirs = dict(
        zip(
            (c.label for c in b.channels),
            zip(b.propensities(states), b.stoichiometry, strict=True),
            strict=True,
        )
    )
    assert len(a.channels) == len(b.channels)
    for channel, rates, steps in zip(a.channels, a.propensities(states), a.stoichiometry, strict=True):
        assert theirs[channel.label][0] == pytest.approx(rates, rel=1e-9, abs=1e-12)
        assert (theirs[channel.label][1] == steps).all()


@pytest.mark.parametrize("model", [*map(path_of, NAMES), *ODD], ids=[*NAMES, "boundary", "variables"])
def test_a_ghost_model_is_valid_and_has_the_same_dynamics(model):
    ghost = gs.add_ghosts(model)
    assert problems(ghost.sbml) == []
    assert_same_dynamics(model, ghost)
    again = gs.add_ghosts(ghost)
    assert problems(again.sbml) == []
    assert_same_dynamics(model, again)
    assert layout_of(again) == layout_of(ghost)


def test_ids_and_annotations_stay_and_nothing_collides():
    doc = document(
        ["make: -> Q_make; ghosts", "shadow_decay: -> X; 1", "decay: Q_make -> G_decay; Q_make*k"],
        {"Q_make": 0, "G_decay": 0, "X": 0},
        {"ghosts": 2, "k": 1},
    )
    for element in (doc.getModel(), doc.getModel().getReaction("decay"), doc.getModel().getSpecies("X")):
        element.setAnnotation('<mine:note xmlns:mine="urn:mine">kept</mine:note>')
    before = libsbml.writeSBMLToString(doc)
    ghost = gs.add_ghosts(doc)
    assert libsbml.writeSBMLToString(doc) == before
    assert problems(ghost.sbml) == []
    assert ghost.sbml.count(">kept<") == 3
    assert layout_of(ghost).ghosts == {"make": "Q_make_", "decay": "Q_decay"}
    assert_same_dynamics(doc, ghost)


@pytest.mark.parametrize(
    "name", ["dimer_combinatorial", "dimer_squared_odd_start", "nanomolar", "reversible_binding"]
)
def test_copasi_takes_the_laws_as_they_are(name):
    import basico

    live = basico.load_model_from_string(gs.add_ghosts(path_of(name)).sbml)
    assert live.getModel().getModelType() == 1
    counts = basico.get_species(model=live).set_index("sbml_id").initial_particle_number
    assert counts[list(gs.load(path_of(name)).species)].tolist() == pytest.approx(
        list(gs.load(path_of(name)).species.values())
    )
    basico.remove_datamodel(live)


@pytest.mark.parametrize(
    "name", ["local_parameters", "reversible_binding", "nanomolar", "derived_parameters", "trigger_at_zero"]
)
def test_the_layout_survives_copasi(name, tmp_path):
    ghost = gs.add_ghosts(path_of(name), duration=2)
    ghost.save(tmp_path / "ghost.cps")
    run_project(tmp_path / "ghost.cps")
    exported = open_project((tmp_path / "resaved.cps").read_text(encoding="utf-8"))[1]
    for copy in (tmp_path / "resaved.cps", exported):
        assert layout_of(copy) == layout_of(ghost)
        assert (
            gs.load(copy).parameters.items()
            >= {
                k: v for k, v in gs.load(ghost).parameters.items() if k in layout_of(ghost).parameters
            }.items()
        )
    assert_same_dynamics(path_of(name), tmp_path / "resaved.cps")


def test_a_ghost_model_of_format_1_still_works():
    path = FORMATS / "ghost-1.xml"
    table = gs.analyze(
        path, roadrunner_runs(path.read_text(encoding="utf-8"), 3000, 30_000), observe="C"
    ).table
    assert_near(table.sensitivity * table.value, table.stderr * table.value, [1.629305, -1.629305], 0.02)
    assert layout_of(FORMATS / "ghost-1.cps") == layout_of(path)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('version="1">{', 'version="2">{', "Upgrade"),
        ("shadow_rate", "rate", "damaged"),
        ('id="shadow_decay"', 'id="other"', "is gone"),
    ],
)
def test_a_spoilt_ghost_model_is_refused(old, new, cause):
    text = gs.add_ghosts(birth_death()).sbml
    assert old in text
    with pytest.raises(gs.GhostsensError, match=cause):
        gs.load(text.replace(old, new))


def test_the_input_is_never_overwritten(tmp_path):
    path = tmp_path / "model.xml"
    path.write_text(birth_death())
    with pytest.raises(gs.GhostsensError, match="is an input"):
        gs.add_ghosts(path).save(path)
    assert path.read_text() == birth_death()


def test_a_ghost_project_keeps_the_ids(tmp_path):
    doc = document(["make: -> P; k", "decay: P -> ; g*P"], {"P": 0}, {"k": 8, "g": 1})
    for name, shown in {"P": "protein", "k": "rate of making", "decay": "loss", "cell": "the cell"}.items():
        doc.getModel().getElementBySId(name).setName(shown)
    gs.add_ghosts(doc).save(tmp_path / "ghost.cps")
    run_project(tmp_path / "ghost.cps")
    for project in ("ghost.cps", "resaved.cps"):
        table = gs.analyze(tmp_path / project, tmp_path / "ghost-export.txt", observe="P").table
        assert table.parameter.tolist() == ["k", "g"]
        assert_near(table.sensitivity * table.value, table.stderr * table.value, [8, -8], 0.02)
