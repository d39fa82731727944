"""Whatever disturbs a command, the work that is done reaches the user."""

import json
import os
import signal
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from sbml_builder import birth_death
from support import ROOT, analyse, calls_of, cli, said

import ghostsens as gs
from ghostsens.engines.native import compiler
from ghostsens.runner import workers

QUICK = ["transient", "constitutive_expression", "--times", "1", "--engine", "fsp"]
COMMAND = [sys.executable, "-m", "ghostsens"]
ON_LINUX = pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc, /dev/full or fork")


@ON_LINUX
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_to_the_whole_job_leaves_its_result(number, tmp_path):
    words = ["sweep", "stochastic_focusing", "--vary", "ks", "--values", "500,600,700", "--times", "0.1"]
    words += ["--precision", "1e-5", "--workers", "2", "--verbose", "--output", tmp_path / "r.json"]
    with subprocess.Popen(
        [*COMMAND, *words], stderr=subprocess.PIPE, text=True, start_new_session=True
    ) as job:
        rounds = (line for line in job.stderr if "tasks, predicted" in line)
        for _ in range(4):
            next(rounds)
        for _ in range(2 if number == signal.SIGTERM else 1):  # as `timeout` does
            os.killpg(job.pid, number)
        assert "Traceback" not in job.stderr.read()
    result = gs.read_result(tmp_path / "r.json")
    assert (job.returncode, result.run["stopped_by"]) == (0, "interrupt")
    assert result.table.sensitivity.notna().any()
    assert said(result, "To finish it, give --values 500,600,700.")


def test_ctrl_c_between_the_values_of_a_sweep_keeps_the_finished_ones(monkeypatch):
    answer = gs.Problem.answer

    def interrupted_at_the_third(problem, values, *rest):
        if values["k"] == 3:
            signal.raise_signal(signal.SIGINT)
        return answer(problem, values, *rest)

    monkeypatch.setattr(gs.Problem, "answer", interrupted_at_the_third)
    for engine in ("fsp", "native"):
        result = gs.sweep(birth_death(), "k", [1, 2, 3, 4], times=1, engine=engine, runs=64)
        assert {1, 2} <= set(result.table.swept_value) <= {1, 2, 3}
        assert result.run["stopped_by"] == "interrupt"
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


def test_a_value_that_is_refused_does_not_cost_the_others():
    result = gs.sweep(birth_death(), "X", [1, -5, 2], times=1, engine="fsp")
    assert set(result.table.swept_value) == {1, 2}
    assert said(result, "WARNING: X = -5 has no rows. Species 'X' starts below zero.")


@ON_LINUX
@pytest.mark.parametrize("flag", ["--output", "--plot", "--report"])
@pytest.mark.parametrize("place", ["/proc/r", "x" * 300])
def test_a_place_that_cannot_be_written_is_refused_before_the_work(flag, place, monkeypatch, tmp_path):
    calls = calls_of(monkeypatch, gs, "transient")
    done = cli(*QUICK, flag, place + (".png" if flag == "--plot" else ".html"), cwd=tmp_path)
    assert (done.returncode, calls) == (2, [])
    assert done.stderr.startswith("Error: Cannot write")


@ON_LINUX
def test_a_disk_that_fills_up_sends_the_result_to_the_screen(tmp_path):
    done = cli(*QUICK, "--format", "json", "--output", "/dev/full", "--report", tmp_path / "r.html")
    assert done.returncode == 2
    assert "No space left on device" in done.stderr
    assert json.loads(done.stdout)["rows"]
    assert (tmp_path / "r.html").exists()


@ON_LINUX
@pytest.mark.parametrize("is_full", [False, True], ids=["closed pipe", "full disk"])
def test_a_failing_standard_output_does_not_stop_the_files(is_full, tmp_path):
    reading, writing = os.pipe()
    os.close(reading)
    with open("/dev/full" if is_full else writing, "w") as output:
        words = [*COMMAND, *QUICK, "--plot", tmp_path / "p.png"]
        done = subprocess.run(words, stdout=output, stderr=subprocess.PIPE, text=True, check=False)
    assert (tmp_path / "p.png").exists()
    assert done.returncode == (2 if is_full else 0)
    assert done.stderr.splitlines()[-1].startswith("Error: Cannot write to standard" if is_full else "Wrote")


def test_workers_need_no_disk(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "missing"))
    with workers._packed(len) as packed:
        assert isinstance(packed, bytes)


def test_a_report_is_not_passed_off_as_a_pdf(tmp_path):
    assert "End the name in .html" in cli(*QUICK, "--report", tmp_path / "r.pdf").stderr
    with pytest.raises(gs.GhostsensError, match="HTML page"):
        analyse(birth_death(), engine="fsp").report(tmp_path / "r.pdf")
    assert list(tmp_path.iterdir()) == []


def test_an_option_that_is_given_twice_drops_nothing_in_silence():
    done = cli(*QUICK, "--times", "2:3:1", "--format", "csv", "--format", "json")
    assert {row["time"] for row in json.loads(done.stdout)["rows"]} == {1, 2, 3}
    assert "--format is given 2 times, and only the last counts" in done.stderr


@ON_LINUX
def test_calls_in_the_users_own_processes_end(tmp_path):
    code = """
import multiprocessing, os
import ghostsens as gs
from ghostsens.runner import workers
workers._WORTH_STARTING = workers._WORTH_SENDING = 0

def call(seed=1):
    result = gs.transient("constitutive_expression", 1, runs=2000, seed=seed, workers=2, engine="native")
    return result.table.sensitivity.sum(), result.run["workers"]

if __name__ == "__main__":
    total, count = call()
    assert count == 2 and multiprocessing.active_children()
    if (child := os.fork()) == 0:
        os._exit(call() != (total, 1))
    assert os.waitpid(child, 0)[1] == 0
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.map(call, [1]) == [(total, 1)]
    assert call() == (total, 2)
"""
    (tmp_path / "script.py").write_text(code)
    subprocess.run([sys.executable, tmp_path / "script.py"], check=True, timeout=120)


def test_kernels_of_two_systems_do_not_share_a_file(monkeypatch, tmp_path):
    monkeypatch.setenv("GHOSTSENS_CACHE", str(tmp_path))
    code = "define i32 @entry() {\n  ret i32 7\n}"
    compiler.entry_point.__wrapped__(code)
    assert compiler.llvm.get_process_triple() in compiler.target_of_the_code()
    monkeypatch.setattr(
        compiler, "target_of_the_code", lambda: ("x86_64-apple-darwin", *compiler.processor())
    )
    compiler.entry_point.__wrapped__(code)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize(("machine", "newest_allowed"), [("x86_64", False), ("arm64", True)])
def test_intel_macs_get_the_last_numba_with_wheels_for_them(machine, newest_allowed):
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    mac = {"sys_platform": "darwin", "platform_machine": machine}
    own = [each for each in map(Requirement, listed) if each.name == "numba"]
    in_force = [each for each in own if each.marker is None or each.marker.evaluate(mac)]
    assert all("0.62.1" in each.specifier for each in in_force)
    assert all("0.63.0" in each.specifier for each in in_force) == newest_allowed
