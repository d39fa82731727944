"""Where the work is done changes nothing; and what happens when it is disturbed."""

import os
import signal
import threading

import pandas as pd
import pytest
from support import analyse, assert_agrees, expected, path_of, said

import ghostsens as gs
from ghostsens.sampling import budget, workers

JOBS = [{"events": 3e5}, {"times": 1, "runs": 3000}]


@pytest.fixture(autouse=True)
def _send_everything(monkeypatch):
    monkeypatch.setattr(workers, "_WORTH_STARTING", 0)
    monkeypatch.setattr(workers, "_WORTH_SENDING", 0)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.table, second.table, check_exact=True)
    assert first.run["events"] == second.run["events"]


def after_some_work(monkeypatch, action, calls=12):
    """Runs the action once, in the midst of a round."""
    spend, count = budget.Budget.spend, iter(range(10**9))

    def spend_and_act(self, events):
        spend(self, events)
        if next(count) == calls:
            action()

    monkeypatch.setattr(budget.Budget, "spend", spend_and_act)
    return count


@pytest.mark.parametrize("job", JOBS, ids=str)
def test_any_number_of_workers_gives_the_same_result(job, engine):
    alone, together = (analyse(path_of("nanomolar"), engine=engine, seed=0, workers=n, **job) for n in (1, 2))
    assert_same(alone, together)
    assert not alone.table.equals(analyse(path_of("nanomolar"), engine=engine, seed=2**31, **job).table)
    assert alone.run["runs"] == 3000 if "runs" in job else alone.run["events"] == pytest.approx(3e5, rel=0.05)


def test_a_killed_worker_is_replaced(monkeypatch):
    undisturbed = analyse(path_of("nanomolar"), **JOBS[0])
    count = after_some_work(
        monkeypatch, lambda: os.kill(next(iter(workers._Pool.executor._processes)), signal.SIGTERM), calls=7
    )
    assert_same(analyse(path_of("nanomolar"), workers=2, **JOBS[0]), undisturbed)
    assert next(count) > 8


@pytest.mark.parametrize("count", [1, 2])
def test_ctrl_c_returns_what_there_is(count, monkeypatch):
    after_some_work(monkeypatch, lambda: signal.raise_signal(signal.SIGINT), calls=40)
    result = analyse(path_of("nanomolar"), times=1, precision=1e-6, workers=count)
    assert said(result, "interrupted")
    assert_agrees(result.table, expected("nanomolar", False), 0.1)


def test_ctrl_c_before_any_estimate_gives_no_numbers(monkeypatch):
    after_some_work(monkeypatch, lambda: signal.raise_signal(signal.SIGINT), calls=0)
    table = analyse(path_of("nanomolar")).table
    assert set(table.status) == {"unconverged"}
    assert table.sensitivity.isna().all()


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.xdist_group("cluster")
@pytest.mark.parametrize("job", JOBS, ids=str)
def test_a_cluster_gives_the_same_result(job, engine, client):
    scheduler = client if engine == "native" else client.scheduler.address
    assert_same(
        analyse(path_of("nanomolar"), engine=engine, scheduler=scheduler, **job),
        analyse(path_of("nanomolar"), engine=engine, **job),
    )
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 8


@pytest.mark.xdist_group("cluster")
def test_also_when_a_worker_of_the_cluster_is_killed(client, monkeypatch):
    undisturbed, before = analyse(path_of("nanomolar"), events=1e6), set(client.run(os.getpid).values())
    after_some_work(monkeypatch, lambda: os.kill(min(before), signal.SIGKILL), calls=8)
    assert_same(analyse(path_of("nanomolar"), events=1e6, scheduler=client), undisturbed)
    assert min(before) not in client.run(os.getpid).values()


@pytest.mark.xdist_group("cluster")
def test_a_worker_with_another_version_is_refused(client):
    def set_version(version):
        import ghostsens

        ghostsens.__version__ = version

    client.run(set_version, "0.9.0")
    try:
        with pytest.raises(gs.GhostsensError, match=r"a worker has ghostsens version 0\.9\.0"):
            analyse(path_of("nanomolar"), events=1e5, scheduler=client)
    finally:
        client.run(set_version, gs.__version__)


@pytest.mark.parametrize("by_address", [True, False])
def test_losing_the_scheduler_gives_what_there_is(by_address, monkeypatch):
    import dask
    from distributed import Client, LocalCluster

    settings = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),  # for its attempts to reconnect
        LocalCluster(dashboard_address=None, **settings) as cluster,
        Client(cluster.scheduler_address) as own,
    ):
        after_some_work(monkeypatch, lambda: cluster.sync(cluster.scheduler.close), calls=100)
        scheduler = cluster.scheduler_address if by_address else own
        result = analyse(path_of("nanomolar"), times=1, precision=1e-6, scheduler=scheduler)
    assert said(result, "scheduler or all its workers were lost")
    assert_agrees(result.table, expected("nanomolar", False), 0.1)


def test_calls_from_several_threads_do_not_mix():
    results = {}
    threads = [
        threading.Thread(
            target=lambda s=seed: results.update(
                {s: analyse(path_of("nanomolar"), times=1, runs=500, seed=s)}
            )
        )
        for seed in (1, 2)
    ]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert_same(results[2], analyse(path_of("nanomolar"), times=1, runs=500, seed=2))


def test_merging(tmp_path):
    parts = [analyse(path_of("nanomolar"), events=5e4 * seed, seed=seed) for seed in (1, 2, 3)]
    parts[0].save(tmp_path / "first.json")
    merged = gs.merge([tmp_path / "first.json", *parts[1:]])
    assert_agrees(merged.table, expected("nanomolar", True), 0.02)
    assert (merged.table.stderr < 0.9 * parts[2].table.stderr).all()
    assert merged.run["events"] == sum(part.run["events"] for part in parts)
    other = {
        "same seed, 2": parts[1],
        "different models": analyse(path_of("nanomolar"), events=5e4, seed=4, set={"v": 21}),
        "different observables": analyse(path_of("nanomolar"), events=5e4, seed=4, parameters="v"),
    }
    for cause, part in other.items():
        with pytest.raises(gs.GhostsensError, match=cause):
            gs.merge([merged, part])
