"""`sweep`: one analysis for each of several values."""

import pytest
from sbml_builder import birth_death
from support import assert_near

import ghostsens as gs


def test_a_sweep_returns_one_table():
    options = {"parameters": "ks", "gain": ("R", "S"), "seed": 1, "workers": 1}
    result, exact = (
        gs.sweep("stochastic_focusing", "ks", [800, 1500], engine=e, events=2e7, **options)
        for e in ("native", "fsp")
    )
    gain = result.tables["gain"]
    assert result.table.swept_value.tolist() == result.table.value.tolist() == [800, 800, 1500, 1500]
    assert_near(gain.gain, gain.stderr, exact.tables["gain"].gain, 0.03)
    with pytest.raises(gs.GhostsensError, match="nearest: 'precision'"):
        gs.sweep("stochastic_focusing", "ks", [1], precison=1)


@pytest.mark.parametrize(
    ("options", "cause"),
    [([{"start": "steady"}, {}], "different starts"), ([{"engine": "fsp"}] * 2, "by simulation")],
)
def test_sweeps_merge_only_as_their_parts_would(options, cause):
    parts = [
        gs.sweep(birth_death(), "k", [8], times=1, runs=64, seed=seed, workers=1, **own)
        for seed, own in enumerate(options)
    ]
    with pytest.raises(gs.GhostsensError, match=cause):
        gs.merge(parts)
