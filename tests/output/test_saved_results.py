"""Results as files."""

import json

import pandas as pd
import pytest
from support import COLUMNS, FORMATS, assert_agrees, expected

import ghostsens as gs


def test_a_saved_result_opens_whole(full, tmp_path):
    full.save(tmp_path / "r.json")
    content = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    assert list(content["rows"][0])[:11] == COLUMNS[:11]
    assert {"model_checksum", "versions", "seed", "engine", "lag", "events", "seconds"} <= content[
        "run"
    ].keys()
    opened = gs.read_result(tmp_path / "r.json")
    assert (opened.notes, opened.run, list(opened.tables)) == (full.notes, full.run, list(full.tables))
    for theirs, ours in zip(
        [opened.table, *opened.tables.values()], [full.table, *full.tables.values()], strict=True
    ):
        pd.testing.assert_frame_equal(theirs, ours, check_dtype=False)


def test_a_result_of_format_1_still_opens(tmp_path):
    result = gs.read_result(FORMATS / "result-1.json")
    assert_agrees(result.table, expected("reversible_binding", True), 0.02)
    assert {"correlation", "weights", "distribution"} <= result.tables.keys()
    result.report(tmp_path / "r.html")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format_version": 2}', "Upgrade"),
        ("[", "not a whole"),
        ('{"format_version": 1, "rows": [{"a": 1}]}', "not a whole"),
    ],
)
def test_other_files_are_refused(text, cause, tmp_path):
    (tmp_path / "r.json").write_text(text)
    with pytest.raises(gs.GhostsensError, match=cause):
        gs.read_result(tmp_path / "r.json")
