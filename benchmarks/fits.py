"""Fits: how often their intervals hold, whether redundancy is flagged, and the time against pyABC.

    python benchmarks/fits.py exact [--sets 200]
    python benchmarks/fits.py simulated [--sets 200]
    python benchmarks/fits.py abc FOLDER

The first two fit data that are drawn from known values, starting twofold off. They then do so with a model
that has a redundant parameter. The exit status is 1 if the coverage is outside 92 to 98%, or a redundant
parameter goes unflagged. The last needs telegraph.xml and telegraph.csv in FOLDER.
"""

import argparse
import logging
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

import ghostsens as gs

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from sbml_builder import sbml

TRUTH = {"kon": 0.6, "km": 12.0, "g": 1.0}
START = {"kon": 1.2, "km": 6.0, "g": 0.5}
TIMES = [0.5, 1.5, 4]
CELLS = 300  # at each time


def gene(values, making="km"):
    reactions = [
        "on: Off -> On; kon*Off",
        "off: On -> Off; 1.5*On",
        f"make: -> M; {making}*On",
        "decay: M -> ; g*M",
    ]
    return gs.load(sbml(reactions, {"Off": 1, "On": 0, "M": 0}, values))


def drawn(model, seed):
    """Each time has cells of its own."""
    runs = gs.simulate(
        model, TIMES, observe="M", runs=CELLS * len(TIMES), engine="native", seed=seed, workers=1
    ).table
    return runs[runs.run % len(TIMES) == np.searchsorted(TIMES, runs.time)].drop(columns="run")


def coverage(engine, sets, redundant_sets):
    truth = gene(TRUTH)
    start = gene(START)
    options = {"engine": engine, "starts": 1, "workers": 1}
    rows = []
    for seed in range(sets):
        fit = gs.fit(start, drawn(truth, seed), parameters=list(TRUTH), seed=sets + seed, **options)
        rows.append(fit.table.assign(truth=list(TRUTH.values())))
    rows = pd.concat(rows)
    ok = rows[rows.status == "ok"]
    holds = (ok.low <= ok.truth) & (ok.truth <= ok.high)
    print(f"{len(ok)} of {len(rows)} rows are ok, and {holds.mean():.1%} of those hold the truth.")
    print("By parameter:", holds.groupby(ok.parameter).mean().round(3).to_dict())
    print("Statuses:", rows.status.value_counts().to_dict(), flush=True)

    redundant = gene(START | {"copies": 1.5}, making="km*copies")
    flagged = others = 0
    for seed in range(redundant_sets):
        fit = gs.fit(
            redundant, drawn(truth, seed), parameters=[*TRUTH, "copies"], seed=sets + seed, **options
        )
        status = fit.table.set_index("parameter").status
        flagged += (status[["km", "copies"]] == "undetermined").all()
        others += (status[["kon", "g"]] == "ok").all()
    print(
        f"The redundant pair is flagged in {flagged} of {redundant_sets} sets. The others are ok in {others}."
    )
    return 0.92 <= holds.mean() <= 0.98 and flagged == redundant_sets


def against_abc(folder, times_as_long):
    """pyABC gets our own engine as its simulator, and the best summaries that we know: the histograms."""
    import pyabc

    logging.disable(logging.INFO)
    names = ["kon", "koff", "km", "g"]
    model = gs.load(folder / "telegraph.xml")
    data = pd.read_csv(folder / "telegraph.csv")
    began = time.perf_counter()
    ours = gs.fit(model, data, parameters=names, seed=1, workers=1).table
    seconds = time.perf_counter() - began
    widths = np.log(ours.high / ours.low).to_numpy()

    times = sorted(data.time.unique())
    cells = data.groupby(["dose", "time"]).size().max()
    edges = [1, 2, 4, 7, 11, 16, 24]

    def summary(groups):
        return {"shares": np.concatenate([[np.mean(counts < edge) for edge in edges] for counts in groups])}

    def simulated(logs):
        groups = []
        for dose in sorted(data.dose.unique()):
            values = {name: float(np.exp(logs[name])) for name in names} | {"dose": float(dose)}
            runs = gs.simulate(model, times, observe="M", runs=cells, set=values, engine="native", workers=1)
            groups += [rows.M for _, rows in runs.table.groupby("time")]
        return summary(groups)

    start = np.log([model.parameters[name] for name in names])
    prior = {
        name: pyabc.RV("uniform", own - np.log(10), 2 * np.log(10))
        for name, own in zip(names, start, strict=True)
    }
    abc = pyabc.ABCSMC(
        simulated, pyabc.Distribution(**prior), pyabc.PNormDistance(), 100, sampler=pyabc.SingleCoreSampler()
    )
    with tempfile.TemporaryDirectory() as scratch:
        abc.new(f"sqlite:///{scratch}/abc.db", summary(rows.M for _, rows in data.groupby(["dose", "time"])))
        began = time.perf_counter()
        history = abc.run(max_walltime=timedelta(seconds=times_as_long * seconds))
        spent = time.perf_counter() - began
        sample, weights = history.get_distribution()
        spread = np.sqrt(np.diag(np.cov(sample[names].T, aweights=weights)))
        print(
            f"pyABC took {spent / seconds:.0f} times our {seconds:.1f} s, in {history.n_populations} rounds."
        )
        print(f"Its intervals over ours are {(2 * 1.96 * spread / widths).round(1)}.")
    return True


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=["exact", "simulated", "abc"])
    parser.add_argument("folder", type=Path, nargs="?")
    parser.add_argument("--sets", type=int, default=200)
    parser.add_argument("--redundant-sets", type=int, default=40)
    parser.add_argument("--times-as-long", type=float, default=30)
    options = parser.parse_args()
    if options.what == "abc":
        return against_abc(options.folder, options.times_as_long)
    return coverage("fsp" if options.what == "exact" else "native", options.sets, options.redundant_sets)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
