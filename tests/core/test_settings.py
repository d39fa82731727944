"""Options: how they are checked, and that functions, command line and recorded command have the same."""

import inspect

import numpy as np
import pytest
from sbml_builder import birth_death
from support import cli

import ghostsens as gs
from ghostsens.core.settings import Conditions, Question, Reading, Steady, Sweep, TimeCourse, Work
from ghostsens.engine_table import EngineChoice

ANALYSIS = [Reading, Question, EngineChoice, Work, Conditions]
GROUPS = [*ANALYSIS, Steady, Sweep, TimeCourse]
ON_THE_START = {"start", "step"}
OPTIONS = {option.name: option for group in GROUPS for option in group.options()}

# Between them they give every option that a command records.
EXAMPLES = [
    Reading.of(molecules={"X": 500}, cell_to_cell={"k": 0.25}),
    Conditions.of(conditions={"control": {}, "a drug": {"k": 1 / 3, "[X]": 5}}, parameter_sets=["set: 1"]),
    Reading.of(set={"k": 0.1 + 0.2, "[X]": -1e-30, "a=b": 1}, system_size=6.02214076e23, laws="auto"),
    Reading.of(counts=True, one_way=["a", "b"], two_way="c", start="steady", step={"k": 2}),
    Question.of(times=[2, 0, 1e-7], observe=["-X", "cov(U, V)"], parameters=["make.k", "rate of making"]),
    Question.of(plain=True, distribution="U-V", gain=("R", "-S"), mean_field=True),
    Question.of(hessian=True, fisher=True, reweight={"k": 8.2, "g": 1 / 3}),
    EngineChoice.of(engine="native"),
    EngineChoice.of(estimator="pairs"),
    EngineChoice.of(algorithm="gibson-bruck"),
    Work.of(precision=1e-3, max_seconds=0.5, events=1e12, seed=10**30 + 1),
    Work.of(runs=8, seed=0),
    Steady.of(lag=1 / 3, burn_in=0, method="ensemble", preaverage=False),
    Steady.of(lag_steps=30, preaverage=True),
    Sweep.of(vary="make.k", values=[-1.5, 1e20, 0]),
    TimeCourse.of(duration=2.5, intervals=10),
]


def names_in(*groups):
    return {option.name for group in groups for option in group.options()}


def test_values_come_back_in_one_form():
    question = Question.of(
        times=np.array([2, 1, 2]), observe="X", parameters=iter(["k", "g"]), gain=["R", "S"]
    )
    assert question == Question(times=(1.0, 2.0), observe=("X",), parameters=("k", "g"), gain=("R", "S"))
    assert Question.of(times=np.int64(2)).times == (2.0,)
    assert repr(Work.of(events=1e7).events) == "10000000"


def test_none_stands_for_the_default_only_where_that_is_to_leave_the_option_out():
    assert Question.of(times=None, observe=None, reweight=None) == Question()
    with pytest.raises(gs.GhostsensError, match="--plain must be True or False, not None"):
        Question.of(plain=None)
    with pytest.raises(gs.GhostsensError, match="--engine must be one of"):
        EngineChoice.of(engine=None)


def test_a_group_takes_its_own_from_among_other_options():
    assert Steady.among({"lag": 2, "seed": -1}) == Steady(lag=2.0)


def test_defaults_and_what_has_no_bearing_on_a_result_give_no_words():
    assert [group().words() for group in GROUPS] == [[]] * len(GROUPS)
    assert Work.of(workers=2, scheduler=object(), progress=True, seed=0).words() == ["--seed", "0"]


def test_the_examples_have_every_recorded_option():
    words = {word for settings in EXAMPLES for word in settings.words()}
    assert [option.flag for option in OPTIONS.values() if option.recorded and option.flag not in words] == []


def handed_on(monkeypatch, function, *words):
    """The keywords with which a command calls a public function."""
    keywords = {}

    def note_and_stop(model, **given):
        keywords.update(given)
        raise gs.GhostsensError("Noted.")

    # In the module's dictionary, since setattr would leave the lazily imported function there afterwards.
    monkeypatch.setitem(vars(gs), function, note_and_stop)
    assert cli(*words).stderr == "Error: Noted.\n"
    return keywords


def assert_read_back(settings, monkeypatch, folder):
    if isinstance(settings, TimeCourse):
        given = handed_on(
            monkeypatch, "add_ghosts", "ghost", "m.xml", "--output", folder / "g.xml", *settings.words()
        )
    else:
        required = [] if isinstance(settings, Sweep) else ["--vary", "k", "--values", "1"]
        given = handed_on(monkeypatch, "sweep", "sweep", "m.xml", *required, *settings.words())
    assert type(settings).among(given) == settings


@pytest.mark.parametrize("settings", EXAMPLES, ids=lambda settings: settings.words()[0])
def test_the_command_line_reads_the_words_back(settings, monkeypatch, tmp_path):
    assert_read_back(settings, monkeypatch, tmp_path)


@pytest.mark.parametrize(
    "settings", [Question.of(times=1 / 3), Sweep.of(vary="k", values=1 / 3)], ids=["times", "values"]
)
def test_lists_of_numbers_are_read_back_with_every_digit(settings, monkeypatch, tmp_path):
    assert_read_back(settings, monkeypatch, tmp_path)


@pytest.mark.parametrize(
    ("function", "names"),
    [
        ("steady_state", names_in(*ANALYSIS, Steady) - {"times", *ON_THE_START}),
        ("transient", names_in(*ANALYSIS)),
        ("load", names_in(Reading)),
        ("add_ghosts", names_in(Reading, TimeCourse) - ON_THE_START - {"cell_to_cell"} | {"parameters"}),
        ("check", names_in(Reading) - ON_THE_START | {"times", "observe", "parameters", "engine", "full"}),
        ("analyze", names_in(Question) - {"hessian", "fisher", "reweight"} | {"lag", "burn_in"}),
        ("sweep", names_in(Sweep) | {"times"}),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_every_option_is_an_argument_with_the_same_default(function, names):
    arguments = inspect.signature(getattr(gs, function)).parameters
    assert arguments.keys() - {"model", "source", "ghost_model", "exports", "settings"} == names
    defaults = {name: each.default for name, each in arguments.items() if each.default is not each.empty}
    for group in GROUPS:
        assert group.among(defaults) == group()


@pytest.mark.parametrize(
    "options",
    [
        {"precision": 0},
        {"precision": "high"},
        {"events": 1.5},
        {"runs": 2},
        {"seed": -1},
        {"workers": 0},
        {"engine": "gillespie"},
        {"observe": []},
        {"times": -1},
        {"times": "1"},
        {"set": {"k": float("nan")}},
        {"runs": 10, "events": 10},
        {"gain": "X"},
        {"counts": True, "system_size": 2},
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises(gs.GhostsensError, match="--" + next(iter(options))):
        gs.transient(birth_death(), **{"times": 1} | options)
