"""The forms that a model comes in, the limits on them, and damaged ones."""

import gzip
import random
import re
import zipfile

import libsbml
import pytest
from sbml_builder import birth_death, document, sbml
from support import analyse, network_of, path_of

import ghostsens as gs
from ghostsens.core import limits

TEXT = birth_death().replace('<species id="X"', '<species name="protéine" id="X"')


def archive(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as packed:
        for name, content in files.items():
            packed.writestr(name, content)
    return path


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.replace("UTF-8", "UTF-16").encode("utf-16"),
        TEXT.encode("utf-16"),
        TEXT.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        ("\n\n" + TEXT).replace("\n", "\r\n").encode(),
        TEXT.partition("?>")[2].encode(),
        gzip.compress(TEXT.encode()),
    ],
    ids=range(7),
)
def test_the_same_model_however_it_was_saved(content, tmp_path):
    path = tmp_path / "mon modèle (1).xml"
    path.write_bytes(content)
    assert gs.load(path).checksum == gs.load(TEXT).checksum
    assert network_of(path).display_names["X"] == "protéine"


def test_archives(tmp_path):
    manifest = (
        '<omexManifest><content location="./m/b.xml" master="true"/><content '
        'location="a.xml"/></omexManifest>'
    )
    two = {"a.xml": birth_death(start=1), "m/b.xml": birth_death(start=2)}
    assert gs.load(archive(tmp_path / "a.omex", two | {"manifest.xml": manifest})).species == {"X": 2}
    with pytest.raises(gs.GhostsensError, match="several models"):
        gs.load(archive(tmp_path / "b.omex", two))
    with pytest.raises(gs.GhostsensError, match="no SBML"):
        gs.load(archive(tmp_path / "c.omex", {"readme.txt": "nothing"}))


def hierarchy(definitions, submodels):
    parts = "".join(
        f'<comp:submodel comp:id="{name}" comp:modelRef="{of}"/>' for name, of in submodels.items()
    )
    return (
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1" '
        'comp:required="true" '
        'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1"><model id="top" '
        'substanceUnits="item">'
        f"<comp:listOfSubmodels>{parts}</comp:listOfSubmodels></model>{definitions}</sbml>"
    )


def test_hierarchical_models(tmp_path):
    inner = (
        re.search(r"<model.*</model>", birth_death(start=3), re.S)[0]
        .replace("<model", "<comp:modelDefinition")
        .replace("</model>", "</comp:modelDefinition>")
    )
    model = gs.load(
        hierarchy(
            f"<comp:listOfModelDefinitions>{inner}</comp:listOfModelDefinitions>",
            {"a": "built", "b": "built"},
        )
    )
    assert analyse(model, engine="fsp", parameters="a__k").table.sensitivity.tolist() == pytest.approx([1, 0])
    external = '<comp:externalModelDefinition comp:id="part" comp:source="part.xml" comp:modelRef="built"/>'
    files = {
        "top.xml": hierarchy(
            f"<comp:listOfExternalModelDefinitions>{external}</comp:listOfExternalModelDefinitions>",
            {"a": "part"},
        ),
        "part.xml": birth_death(start=3),
    }
    (folder := tmp_path / "mes modèles").mkdir()
    for name, text in files.items():
        (folder / name).write_text(text)
    assert (
        gs.load(folder / "top.xml").species
        == gs.load(archive(tmp_path / "all.omex", files)).species
        == {"a__X": 3}
    )


def project(name, path, stochastic):
    import basico

    live = basico.load_model(str(path_of(name)))
    live.getModel().setModelType(int(stochastic))
    basico.assign_report("Time-Course", basico.T.TIME_COURSE, str(path.with_name("report.txt")), model=live)
    basico.set_task_settings(basico.T.TIME_COURSE, {"scheduled": True}, model=live)
    basico.save_model(str(path), model=live)
    basico.remove_datamodel(live)
    return path


@pytest.mark.parametrize(("stochastic", "at_seven"), [(True, 0.2 * 49), (False, 0.2 * 42)])
def test_a_project_keeps_its_model_type_and_writes_no_report(stochastic, at_seven, tmp_path):
    model = gs.load(project("dimer_squared_odd_start", tmp_path / "mon modèle.cps", stochastic))
    network = network_of(model)
    assert network.propensities.at(network.declared_state)[0] == pytest.approx(at_seven)
    analyse(model, times=0.01, runs=8)
    assert [path.name for path in tmp_path.iterdir()] == ["mon modèle.cps"]


def test_a_project_that_copasi_cannot_open(tmp_path):
    text = project("nanomolar", tmp_path / "a.cps", True).read_text(encoding="utf-8")
    assert gs.load(text).species == {"X": 10}
    with pytest.raises(gs.GhostsensError, match=r"COPASI (crashed|could not)"):
        gs.load(re.sub(r'compartment="[^"]+"', 'compartment="gone"', text))


def test_examples_go_by_name_and_mistakes_get_the_nearest():
    assert gs.load("toggle_switch").species == {"U": 0, "V": 16}
    with pytest.raises(gs.GhostsensError, match="nearest: 'toggle_switch'"):
        gs.load("togle_switch")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("</listOfSpecies>", "</listOfSpecis>", "XML.*line {}"),
        ('value="8"', 'value="8,5"', "Line {}"),
        ("<times/>", "<tims/>", "Line {}"),
        ('stoichiometry="1"', 'stoichiometry="x"', "Line {}"),
    ],
)
def test_a_fault_gets_its_line(old, new, cause):
    with pytest.raises(gs.GhostsensError, match=cause.format(TEXT[: TEXT.index(old)].count("\n") + 1)):
        gs.load(TEXT.replace(old, new, 1))


def doubling_functions(body):
    doc = document(["make: -> X; f40(k)"], {"X": 0}, {"k": 1})
    for i in range(41):
        function = doc.getModel().createFunctionDefinition()
        function.setId(f"f{i}")
        function.setMath(libsbml.parseL3Formula(f"lambda(x, {body.format(f'f{i - 1}') if i else 'x + 1'})"))
    return doc


def nested(depth):
    return TEXT.replace("<ci> k </ci>", "<apply><exp/>" * depth + "<ci> k </ci>" + "</apply>" * depth)


@pytest.mark.parametrize(
    "make",
    [
        lambda: nested(150),
        lambda: nested(100_000),
        lambda: doubling_functions("{0}(x) + {0}(x)"),
        lambda: doubling_functions("{0}(x + sin(x))"),
        lambda: birth_death(
            "r40",
            extra={f"r{i}": 1 for i in range(41)},
            rules={f"r{i + 1}": f"r{i} + sin(r{i})" for i in range(40)},
        ),
        lambda: TEXT.replace("<ci> k </ci>", "<apply><plus/>" + "<ci>k</ci>" * 50_000 + "</apply>"),
        lambda: sbml(["r: 100000 A -> ; A^100000"], {"A": 1}),
        lambda: hierarchy(
            '<comp:listOfModelDefinitions><comp:modelDefinition id="a"><comp:listOfSubmodels><comp:submodel '
            'comp:id="s" '
            'comp:modelRef="a"/></comp:listOfSubmodels></comp:modelDefinition></comp:listOfModelDefinitions>',
            {"a": "a"},
        ),
    ],
)
def test_past_a_limit_is_refused(make):
    with pytest.raises(gs.GhostsensError, match="limit"):
        gs.load(make())


def test_long_sums_and_towers_of_powers_are_below_the_limits():
    long_sum = TEXT.replace("<ci> k </ci>", "<apply><plus/>" + "<ci>k</ci>" * 4000 + "</apply>")
    assert network_of(long_sum).propensities.at([0])[0] == 32000
    with pytest.raises(gs.GhostsensError, match="not a number"):
        gs.check(birth_death("k*9^(9^(9^9))"))


def test_files_that_expand_too_far_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MODEL_BYTES", 100_000)
    (tmp_path / "a.gz").write_bytes(gzip.compress(b" " * 10**6))
    (tmp_path / "a.xml").write_bytes(b" " * 10**6)
    for path in (tmp_path / "a.gz", tmp_path / "a.xml", archive(tmp_path / "a.omex", {"a.xml": " " * 10**6})):
        with pytest.raises(gs.GhostsensError, match="limit"):
            gs.load(path)
    with pytest.raises(gs.GhostsensError, match="entity"):
        gs.load('<!DOCTYPE sbml [<!ENTITY a "b">]>' + TEXT.partition("?>")[2])


def test_damaged_models_raise_only_our_own_error():
    chance, outcomes = random.Random(1), set()
    texts = [
        path_of(name).read_text()
        for name in (
            "nanomolar",
            "trigger_at_zero",
            "local_parameters",
            "derived_parameters",
            "reversible_binding",
        )
    ]
    texts.append(gs.add_ghosts(path_of("reversible_binding")).sbml)
    words = ["", "0", "-1", "NaN", "INF", "1e400", "X", "cell", "k", "true", "time", "a b", "é"]
    for _ in range(600):
        text = chance.choice(texts)
        for _ in range(chance.randint(1, 2)):
            pattern = chance.choice(
                [
                    r'(?<==")[^"]*(?=")',
                    r"(?<=<ci> )\w+",
                    r"<\w+[^<>]*/>",
                    r' \w+="[^"]*"',
                    r"(?s)<(\w+)[^<>/]*>((?!<\1).)*?</\1>",
                ]
            )
            if found := list(re.finditer(pattern, text)):
                spot = chance.choice(found)
                new = chance.choice(words) if pattern.startswith("(?<") else chance.choice(["", spot[0] * 2])
                text = text[: spot.start()] + new + text[spot.end() :]
        try:
            outcomes.add(type(gs.add_ghosts(text, duration=1)))
        except gs.GhostsensError as error:
            outcomes.add(type(error))
    assert outcomes == {gs.GhostModel, gs.GhostsensError}
