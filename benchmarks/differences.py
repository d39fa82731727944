"""What it takes to reach errors of 0.5%: ghostsens against central differences of +-5% over independent
COPASI runs, on one core.

    python benchmarks/differences.py BIOMODELS_FOLDER

The cost of the differences is extrapolated from the variance of the mean in a short run and from bare
COPASI's speed; their bias and burn-in are not held against them. Ours is measured where it says so, and
otherwise extrapolated from a shorter run.
"""

import sys
from pathlib import Path

import pandas as pd
import peers
from peers import timed

import ghostsens as gs

PRECISION, STEP = 0.005, 0.05
BIOMODELS = ["BIOMD0000000560.xml", "BIOMD0000000101.xml", "BIOMD0000000573.xml"]


def compare(name, call, seconds_per_event, **work):
    result, seconds = timed(lambda: call(seed=1, workers=1, **work))
    table, events = result.table, result.run["events"]
    target = PRECISION * (table.sensitivity * table.value).abs().groupby(table.observable).transform("max")
    more = 1 if "precision" in work else ((table.stderr * table.value / target) ** 2).max()
    # Each parameter takes two runs, and the difference has sqrt(2) times the error of one.
    runs = 2 * table.parameter.nunique() * ((2**0.5 * table.mean_stderr / (2 * STEP) / target) ** 2).max()
    theirs = runs * (result.run["simulated_time"] * peers.PAPER[name][2] if name in peers.PAPER else events)
    ours = (
        f"{events * more:.1e} events, {seconds * more:,.0f} s ({'measured' if more == 1 else 'extrapolated'})"
    )
    their_seconds = theirs * seconds_per_event(result.run)
    print(
        f"| {name} | {ours} | {theirs / (events * more):,.1f} | {their_seconds / (seconds * more):,.1f} |",
        flush=True,
    )


def main():
    folder = Path(sys.argv[1])
    gs.steady_state("stochastic_focusing", events=1e5)
    print("| model | ghostsens | times fewer events | times less time |\n| --- | --- | --- | --- |")
    for name in peers.PAPER:
        work = {"events": 1.5e7} if name == "toggle_switch" else {"precision": PRECISION}
        compare(
            name,
            lambda name=name, **k: gs.steady_state(name, **k),
            lambda _, name=name: 1 / peers.copasi_rate(name),
            **work,
        )
    for row in pd.read_csv(folder / "expected.csv").query("file in @BIOMODELS").itertuples():
        path = folder / row.file

        def per_event(run, path=path, row=row):
            return (
                peers.copasi_seconds(path, row.time, 50) * (run["runs"] + run["pilot_runs"]) / run["events"]
            )

        def call(path=path, row=row, **options):
            return gs.transient(path, row.time, observe=row.observable, parameters=row.parameter, **options)

        compare(path.stem, call, per_event, runs=2000)


if __name__ == "__main__":
    main()
