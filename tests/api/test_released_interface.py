"""What worked with release 1 (commit 29e6a8b) still does. Things may be added, but not changed or removed."""

import json

import pytest
from interface import interface
from support import FORMATS, analyse, assert_agrees, expected, path_of, said

import ghostsens as gs

RELEASED = json.loads((FORMATS / "interface-1.json").read_text(encoding="utf-8"))


def breaks(released, today, place):
    """What is gone or different, and what is new but cannot be left out, as lines to read."""
    if isinstance(released, list):
        return [f"{place}: {item} is gone" for item in released if item not in today]
    if not (isinstance(released, dict) and isinstance(today, dict)):
        may_now_be_repeated = place.endswith("repeatable") and today is True
        return [] if released == today or may_now_be_repeated else [f"{place}: was {released}, is {today}"]

    found = []
    for name, part in released.items():
        if name in today:
            found += breaks(part, today[name], f"{place} > {name}")
        else:
            found.append(f"{place}: {name} is gone")
    for name in today.keys() - released.keys():
        use = today[name].get("use") if isinstance(today[name], dict) else today[name]
        if isinstance(use, str) and use.endswith("required"):
            found.append(f"{place}: {name} is new and required")
    return found


@pytest.fixture(scope="module")
def today():
    return interface()


@pytest.mark.xdist_group("interface")
@pytest.mark.parametrize("part", RELEASED)
def test_all_of_the_release_is_still_there(part, today):
    assert breaks(RELEASED[part], today[part], part) == []


@pytest.mark.parametrize(
    ("changed", "broken"),
    [
        ({"f": {"a": "default 1", "b": "default 2"}, "columns": ["y", "x"], "g": {"a": "required"}}, False),
        ({"f": {"a": "default 2"}, "columns": ["x"]}, True),
        ({"f": {}, "columns": ["x"]}, True),
        ({"f": {"a": "default 1", "b": "required"}, "columns": ["x"]}, True),
        ({"f": {"a": "default 1"}, "columns": ["y"]}, True),
    ],
)
def test_only_additions_pass_the_comparison(changed, broken):
    assert bool(breaks({"f": {"a": "default 1"}, "columns": ["x"]}, changed, "")) == broken


def test_a_result_of_format_1_merges_with_a_new_one():
    old = gs.read_result(FORMATS / "result-1.json")
    new = analyse(path_of("reversible_binding"), observe="C", distribution="C", events=1e5, seed=2)
    for parts in ([FORMATS / "result-1.json", new], [new, old]):
        merged = gs.merge(parts)
        assert_agrees(merged.table, expected("reversible_binding", True), 0.02)
        assert (merged.table.stderr < old.table.stderr).all()
        assert sorted(merged.run["seeds"]) == [1, 2]
        assert merged.run["events"] == old.run["events"] + new.run["events"]
        assert merged.tables["distribution"].query("parameter == 'kon'").probability.sum() == pytest.approx(
            1, abs=0.01
        )
        assert said(merged, "saved by an earlier ghostsens")
