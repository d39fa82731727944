"""Speed and memory, as ratios measured side by side. Run it alone on the machine.

    python benchmarks/speed.py copasi BIOMODELS_FOLDER
    python benchmarks/speed.py native BIOMODELS_FOLDER
    python benchmarks/speed.py sizes
    python benchmarks/speed.py clocks CLASSICS_FOLDER

Our figures are for whole calls, with pilot, fit and analysis, after the imports.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import peers
from peers import timed

import ghostsens as gs


def report(what, figure):
    print(f"| {what} | {figure} |", flush=True)


def rate(call, model, warm, work, unit="events", workers=1, **options):
    """The events or runs a second of reweighting, after a shorter call that compiles and starts workers."""
    model = gs.load(model)
    options |= {"seed": 1, "workers": workers, "estimator": "reweighting"}
    call(model, **options, **{unit: warm})
    result, seconds = timed(lambda: call(model, **options, **{unit: work}))
    return result.run[unit] / seconds


def fresh(code, **environment):
    """For `code` in a new process: its seconds, its peak memory in MB (on Linux), and what it prints."""
    lines = [
        "import time, ghostsens as gs, ghostsens.api.sensitivities",
        "peak = lambda pid: int(open(f'/proc/{pid}/status').read().split('VmHWM:')[1].split()[0]) / 1e3",
        "began = time.time()",
        code,
        "print(time.time() - began, peak('self'))",
    ]
    done = subprocess.run(
        [sys.executable, "-c", "\n".join(lines)],
        capture_output=True,
        text=True,
        check=True,
        env=os.environ | environment,
    )
    *said, last = done.stdout.splitlines()
    seconds, megabytes = map(float, last.split())
    return seconds, megabytes, " ".join(said)


def scaling(engine, events):
    one, two = (
        rate(gs.steady_state, "constitutive_expression", events / 8, events, engine=engine, workers=n)
        for n in (1, 2)
    )
    report(f"two workers over one, at {events:.0e} events", f"{two / one:.2f}")


def memory(engine, events):
    for work in (events / 10, events):
        _, parent, worker = fresh(
            "from multiprocessing import active_children\n"
            "from ghostsens.runner.workers import Workers\n"
            "Workers(2).warm_up()\n"  # once they are up, even a short job goes to them
            f"gs.steady_state('constitutive_expression', engine={engine!r}, events={work}, workers=2)\n"
            "print(max(peak(child.pid) for child in active_children()))"
        )
        report(f"peak memory at {work:.0e} events: worker, parent", f"{float(worker):.0f}, {parent:.0f} MB")


def copasi(folder):
    ours, bare = (
        rate(gs.steady_state, "constitutive_expression", 1e6, 4e7),
        peers.copasi_rate("constitutive_expression", 3e7),
    )
    report(
        "constitutive_expression, four weights: events a second over bare COPASI",
        f"{ours / bare:.2f} ({ours:.1e})",
    )
    for path, time, runs, loops, options in [
        (peers.ROOT / "tests/models/dimer_combinatorial.xml", 50, 50_000, 2000, {}),
        (folder / "BIOMD0000000560.xml", 730, 3000, 100, {"parameters": "kbinAlk1Alk5"}),
    ]:
        ours = rate(gs.transient, path, 64, runs, "runs", times=time, **options)
        report(
            f"{path.stem}: runs a second over a loop of run_time_course",
            f"{ours * peers.copasi_seconds(path, time, loops):.1f} ({ours:,.0f})",
        )
    scaling("copasi", 8e7)
    memory("copasi", 8e7)
    command = [Path(sys.executable).with_name("ghostsens"), "--help"]
    seconds = [timed(lambda: subprocess.run(command, capture_output=True, check=True))[1] for _ in range(5)]
    report("ghostsens --help", f"{np.median(seconds):.2f} s")


def native(folder):
    for name in peers.PAPER:
        others = {
            "rebop": peers.rebop_rate(name),
            "libRoadRunner": peers.roadrunner_rate(name),
            "COPASI": peers.copasi_rate(name),
        }
        best = max(others, key=others.get)
        ours = [
            rate(gs.steady_state, name, 3e7, events, engine="native", preaverage=p)
            for p, events in [(True, 2e9), (False, 1e9)]
        ]
        report(
            f"{name}: pre-averaged and exact times, over {best} ({others[best]:.1e})",
            " and ".join(f"{r / others[best]:.1f} ({r:.1e})" for r in ours),
        )
    large_networks(folder)
    scaling("native", 3e9)
    memory("native", 3e9)
    compiling(folder)


def large_networks(folder):
    expected = pd.read_csv(folder / "expected.csv")
    for row in expected[expected.reactions >= 100].itertuples():
        model, duration = gs.load(folder / row.file), row.time
        while True:  # one long run, so that COPASI's cost of starting does not count
            run = gs.transient(
                model, duration, observe=row.observable, engine="native", runs=8, plain=True, workers=1
            ).run
            if (events := run["events"] / (8 + run["pilot_runs"])) > 3e5:
                break
            duration *= 4
        bare = events / (
            peers.copasi_seconds(folder / row.file, duration)
            - peers.copasi_seconds(folder / row.file, duration * 1e-9)
        )
        ours = rate(
            gs.transient,
            model,
            int(16 * events),
            5e7,
            times=duration,
            observe=row.observable,
            engine="native",
        )
        report(
            f"{row.file[:-4]}, {row.reactions} reactions, all parameters: over bare COPASI",
            f"{ours / bare:.1f} ({ours:.1e})",
        )


def compiling(folder):
    for model in ("toggle_switch", str(folder / "BIOMD0000000293.xml")):
        with tempfile.TemporaryDirectory() as cache:
            call = f"gs.transient({model!r}, 1e-3, engine='native', runs=64, plain=True, workers=1)"
            first, second = (fresh(call, GHOSTSENS_CACHE=cache)[0] for _ in range(2))
        report(
            f"{Path(model).stem}: a first short call, and one with cached kernels",
            f"{first:.1f} and {second:.1f} s",
        )


def sizes():
    from exporting import roadrunner_runs
    from sbml_builder import birth_death, sbml

    ghost = gs.add_ghosts(birth_death())
    frame = roadrunner_runs(ghost.sbml, 5e5, 10**7)
    frame[frame.columns[1:]] = frame[frame.columns[1:]].astype(int)
    with tempfile.TemporaryDirectory() as folder:
        ghost.save(f"{folder}/ghost.xml")
        for rows in (10**6, 10**7):
            np.savetxt(f"{folder}/export.txt", frame[:rows], "%.12g", "\t", header="\t".join(frame.columns))
            seconds, peak, _ = fresh(f"gs.analyze('{folder}/ghost.xml', '{folder}/export.txt')")
            report(f"analyze, an export of {rows:.0e} rows", f"{seconds:.1f} s, {peak:.0f} MB")
    for burst, k in [(1, 500), (10, 40)]:
        reactions = [
            f"mx: -> {burst} X; a/(1 + Y/c)",
            f"my: -> {burst} Y; b/(1 + X/c)",
            "dx: X -> ; g*X",
            "dy: Y -> ; h*Y",
        ]
        model = sbml(reactions, {"X": 0, "Y": 0}, {"a": k, "b": k, "c": 1000, "g": 1, "h": 1})
        seconds, peak, said = fresh(f"print(gs.steady_state({model!r}, engine='fsp').run['states'])")
        report(
            f"fsp, {int(said):,} states of two species made {burst} at a time, five parameters",
            f"{seconds:.0f} s, {peak:.0f} MB",
        )


def clocks(folder):
    """Whether memory grows with the work, on models that take both reweighting and pairs."""
    for name, options in [
        ("BIOMD0000000021", {"times": 72, "system_size": 100, "engine": "native"}),
        ("BIOMD0000000035", {"times": 40, "counts": True, "engine": "copasi"}),
    ]:
        path = str(folder / f"{name}.xml")
        for seconds in (4, 40):
            limits = {"max_seconds": seconds, "precision": 1e-4, "workers": 1, "seed": 1}
            _, peak, _ = fresh(f"gs.transient({path!r}, **{options | limits!r})")
            report(f"{name}, {options['engine']}: peak memory in {seconds} s", f"{peak:.0f} MB")


if __name__ == "__main__":
    print("| what | measured |\n| --- | --- |")
    benchmarks = {"copasi": copasi, "native": native, "sizes": sizes, "clocks": clocks}
    benchmarks[sys.argv[1]](*map(Path, sys.argv[2:]))
