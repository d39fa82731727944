"""When sampling stops, its seeds, and its progress bar."""

import pytest
from sbml_builder import birth_death
from support import analyse, path_of, said

import ghostsens as gs
from ghostsens.core.settings import Work
from ghostsens.runner.budget import Budget


def test_the_progress_bar_stays_out_of_pipes_unless_asked_for(capsys):
    for progress in (None, True):
        analyse(birth_death(), precision=1e-6, max_seconds=2, progress=progress)
        assert ("%|" in capsys.readouterr().err) == bool(progress)


@pytest.mark.parametrize("seed", [0, 2**31, 10**30])
def test_the_seeds_of_tasks_are_distinct_in_copasi(seed):
    budget = Budget(Work(events=1, seed=seed, progress=False), workers=1, started=0)
    assert len({budget.next_seed() % (2**31 - 1) for _ in range(200_000)}) == 200_000


@pytest.mark.parametrize("times", [{}, {"times": 1}])
def test_precision_is_met(times):
    result = analyse(path_of("nanomolar"), precision=0.004, **times)
    table = result.table
    assert result.run["stopped_by"] == "precision"
    assert 0.001 < (table.stderr * table.value).max() / (table.sensitivity * table.value).abs().max() <= 0.004


def test_running_out_of_time_mentions_the_native_engine():
    result = analyse(path_of("nanomolar"), precision=1e-6, max_seconds=3, engine="copasi")
    assert result.run["stopped_by"] == "time"
    assert said(result, "--engine native")


def test_too_few_events_are_not_blamed_on_the_model():
    with pytest.raises(gs.GhostsensError, match="--events is too small"):
        analyse(birth_death(), times=1e6, events=1e5)


def test_no_time_at_all_still_gives_a_table():
    result = analyse("toggle_switch", max_seconds=1e-3)
    assert set(result.table.status) == {"unconverged"}
    assert result.table.sensitivity.isna().all()
    assert said(result, "The time limit")
