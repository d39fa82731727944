"""Where the work is done changes nothing; and what happens when it is disturbed."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager

import pandas as pd
import pytest
from support import analyse, assert_agrees, expected, path_of, said

import ghostsens as gs
from ghostsens.runner.budget import Budget
from ghostsens.runner.workers import Workers

JOBS = [{"events": 3e5}, {"times": 1, "runs": 3000}]


@pytest.fixture(autouse=True)
def _send_everything(monkeypatch):
    """Short work would stay in this process, so all of it is passed off as an hour's."""
    run_tasks = Workers.map
    monkeypatch.setattr(
        Workers, "map", lambda self, job, tasks, quota, seconds: run_tasks(self, job, tasks, quota, 3600)
    )


def local_workers():
    """Their process ids. The workers of a Dask cluster are children too, of another class."""
    return {child.pid for child in multiprocessing.active_children() if "loky" in type(child).__module__}


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.table, second.table, check_exact=True)
    assert first.run["events"] == second.run["events"]


@contextmanager
def after_some_work(action, calls):
    """Runs the action once, after so many pieces of work. Fails if it never comes to that."""
    spend = Budget.spend
    charged = 0

    def spend_and_act(self, *work):
        nonlocal charged
        spend(self, *work)
        charged += 1
        if charged == calls + 1:
            action()

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Budget, "spend", spend_and_act)
        yield
    assert charged > calls, "the run ended before it could be disturbed"


def press_ctrl_c():
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("job", JOBS, ids=str)
def test_any_number_of_workers_gives_the_same_result(job, engine):
    alone, together = (analyse(path_of("nanomolar"), engine=engine, seed=0, workers=n, **job) for n in (1, 2))
    assert len(local_workers()) == 2
    assert_same(alone, together)
    assert not alone.table.equals(analyse(path_of("nanomolar"), engine=engine, seed=2**31, **job).table)
    assert alone.run["runs"] == 3000 if "runs" in job else alone.run["events"] == pytest.approx(3e5, rel=0.05)


def test_a_killed_worker_is_replaced():
    undisturbed = analyse(path_of("nanomolar"), **JOBS[0])
    at_the_time = set()

    def kill_one():
        at_the_time.update(local_workers())
        os.kill(min(at_the_time), signal.SIGTERM)

    with after_some_work(kill_one, calls=7):
        disturbed = analyse(path_of("nanomolar"), workers=2, **JOBS[0])
    assert len(local_workers() - at_the_time) == 2, "the run never needed new processes"
    assert_same(disturbed, undisturbed)


@pytest.mark.parametrize("count", [1, 2])
def test_ctrl_c_returns_what_there_is(count):
    with after_some_work(press_ctrl_c, calls=40):
        result = analyse(path_of("nanomolar"), times=1, precision=1e-6, workers=count)
    assert result.run["stopped_by"] == "interrupt"
    assert said(result, "interrupted")
    assert_agrees(result.table, expected("nanomolar", False), 0.1)


def test_ctrl_c_before_any_estimate_gives_no_numbers():
    with after_some_work(press_ctrl_c, calls=0):
        result = analyse(path_of("nanomolar"))
    assert result.run["stopped_by"] == "interrupt"
    assert set(result.table.status) == {"unconverged"}
    assert result.table.sensitivity.isna().all()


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
def test_also_when_a_worker_of_the_cluster_is_killed(client):
    undisturbed, before = analyse(path_of("nanomolar"), events=3e6), set(client.run(os.getpid).values())
    tasks_done = []

    def executed():
        return client.run(lambda dask_worker: dask_worker.state.executed_count)

    def kill_one():
        tasks_done.append(executed())
        os.kill(min(before), signal.SIGKILL)

    with after_some_work(kill_one, calls=8):
        disturbed = analyse(path_of("nanomolar"), events=3e6, scheduler=client)
    assert_same(disturbed, undisturbed)
    went_on = [count > tasks_done[0].get(worker, 0) for worker, count in executed().items()]
    assert any(went_on), "no task was left when the worker was killed"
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
def test_losing_the_scheduler_gives_what_there_is(by_address):
    import dask
    from distributed import Client, LocalCluster

    settings = {"n_workers": 1, "processes": False, "protocol": "tcp", "host": "127.0.0.1"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),  # for its attempts to reconnect
        LocalCluster(dashboard_address=None, **settings) as cluster,
        Client(cluster.scheduler_address) as own,
        after_some_work(lambda: cluster.sync(cluster.scheduler.close), calls=100),
    ):
        scheduler = cluster.scheduler_address if by_address else own
        result = analyse(path_of("nanomolar"), times=1, precision=1e-6, scheduler=scheduler)
    assert result.run["stopped_by"] == "lost cluster"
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


def test_a_worker_that_is_replaced_for_its_memory_gives_no_raw_warning():
    code = """
import os, time
from ghostsens.runner.workers import _Pool

def grow(megabytes):
    vars(os).setdefault("held", []).append(b"x" * megabytes * 10**6)
    time.sleep(1.1 if megabytes else 0)  # loky looks at the memory once a second
    return os.getpid()

print(len(set(_Pool.start(1).map(grow, [0, 400, 0, 0, 0, 0, 0]))))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout.strip(), done.stderr) == ("2", "")
