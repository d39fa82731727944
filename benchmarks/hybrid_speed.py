"""How fast plain runs of the hybrid engine are, on one core.

    python benchmarks/hybrid_speed.py counts PUBLISHED [--only 0163 0185]
    python benchmarks/hybrid_speed.py peers MULTISCALE --published PUBLISHED [--only 0163 0185]

`counts` runs published models at a cell's size, and at 10 and 100 times that. It fails if ten times the
counts take over 1.5 times as long, or if ten times the pairs take over 1.2 times the memory.

`peers` compares with the three hybrid methods and the adaptive tau-leap of COPASI, and with the TauHybrid
of GillesPy2, on every model of MULTISCALE and the published ones named. No set-up is timed. A peer is left
out if it fails, or if its mean is over 4 errors and 2% from the exact one; one that ends no run within
--seconds counts as taking that long. It fails unless the best peer takes 10 times as long as ghostsens.
"""

import argparse
import logging
import multiprocessing
import resource
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
from peers import timed
from runs import in_particles
from sbml_builder import sbml

import ghostsens as gs
from ghostsens.core.settings import Reading
from ghostsens.loading.model import open_model

RUNS = 512
MOST_SLOWING = 1.5
MOST_MEMORY = 1.2
LEAST_GAIN = 10
SET_UP_SECONDS = 120
WRONG_ERRORS, WRONG_SHARE = 4, 0.02
STEADY_HORIZON = 12  # for a model that has no other time


def published(folder, only):
    for row in pd.read_csv(folder / "index.csv").itertuples():
        if any(text in row.file for text in only):
            yield (
                row.file[-8:-4],
                folder / row.file,
                row.time,
                None if np.isnan(row.system_size) else row.system_size,
            )


def our_runs(model, horizon):
    """Seconds for one run, and the last counts of all, [run, species]."""
    run = partial(gs.simulate, model, times=[horizon], engine="hybrid", seed=1, workers=1, progress=False)
    run(runs=8)
    set_up = timed(lambda: run(runs=8))[1]
    runs, seconds = timed(lambda: run(runs=RUNS + 8))
    return (seconds - set_up) / RUNS, runs.table.drop(columns=["run", "time"])


def counts(options):
    print("| model | ms for a run | at 10 times the counts | at 100 times | memory at 10 times the pairs |")
    print("| --- | --- | --- | --- | --- |")
    good = True
    for name, path, horizon, size in published(options.folder, options.only):
        seconds = [
            our_runs(gs.load(path, system_size=(size or 1) * each), horizon)[0] for each in (1, 10, 100)
        ]
        slowing = np.divide(seconds[1:], seconds[:-1])
        peaks = []
        for runs in (1000, 10_000):
            gs.transient(path, horizon, system_size=size, engine="hybrid", runs=runs, seed=1, workers=1)
            peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        good &= slowing.max() <= MOST_SLOWING and peaks[1] <= MOST_MEMORY * peaks[0]
        figures = f"{slowing[0]:.2f} | {slowing.prod():.2f} | {peaks[1] / peaks[0]:.2f}"
        print(f"| {name} | {1000 * seconds[0]:.2g} | {figures} |", flush=True)
    return good


def by_copasi(method, species, reactions, horizon):
    import basico

    logging.getLogger("basico").setLevel(logging.CRITICAL)
    lines = [
        f"r{index}: {' + '.join(left)} -> {' + '.join(right)}; {law}"
        for index, (_, law, left, right) in enumerate(reactions)
    ]
    basico.load_model_from_string(sbml(lines, species, {}))
    settings = {"method": method, "intervals": 10, "max_steps": 2**31 - 1, "use_numbers": True}

    def run():
        course = basico.run_time_course(duration=horizon, **settings)
        assert course.index[-1] >= 0.999 * horizon
        return [course.iloc[-1].get(name, start) for name, start in species.items()]

    return run


def by_gillespy(species, reactions, horizon):
    import gillespy2

    model = gillespy2.Model("model")
    model.add_species([gillespy2.Species(name, count, mode="dynamic") for name, count in species.items()])
    for index, (_, law, *sides) in enumerate(reactions):
        left, right = ({name: side.count(name) for name in side} for side in sides)
        model.add_reaction(gillespy2.Reaction(f"r{index}", left, right, propensity_function=law))
    model.timespan(np.linspace(0, horizon, 11))
    solver = gillespy2.TauHybridCSolver(model=model)

    def run():
        course = solver.run()
        return [course[name][-1] for name in species]

    return run


PEERS = {name: partial(by_copasi, name) for name in ("hybrid", "hybridlsoda", "hybridode45", "adaptivesa")}
PEERS["TauHybrid"] = by_gillespy


def keep_running(peer, arguments, pipe):
    with suppress(Exception):
        run = PEERS[peer](*arguments)
        pipe.send(None)
        while True:
            pipe.send(timed(run))


def their_runs(peer, arguments, seconds):
    """As `our_runs`, or None if it fails. It has a process of its own, since a run may never end."""
    ours, theirs = multiprocessing.Pipe()
    process = multiprocessing.Process(target=keep_running, args=(peer, arguments, theirs))
    process.start()
    theirs.close()
    found = []
    try:
        if ours.poll(SET_UP_SECONDS):
            ours.recv()
        end = time.time() + seconds
        while len(found) < RUNS and time.time() < end and ours.poll(end - time.time()):
            found.append(ours.recv())
    except EOFError:
        return None
    finally:
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        process.kill()
    return np.mean([each[1] for each in found] or [seconds]), np.array([each[0] for each in found])


def is_wrong(values, exact, spread):
    return abs(np.mean(values) - exact) > WRONG_ERRORS * spread / len(values) ** 0.5 + WRONG_SHARE * abs(
        exact
    )


def peers(options):
    """The exact mean is that of expected.csv where it has one for a species; else of 32 native runs."""
    cases = []
    for file, rows in pd.read_csv(options.folder / "expected.csv").groupby("file"):
        row = rows.iloc[0]
        horizon = row.time if np.isfinite(row.time) else STEADY_HORIZON
        cases.append(
            (Path(file).stem, gs.load(options.folder / file), horizon, {row.observable: row["mean"]})
        )
    for name, path, horizon, size in published(options.published, options.only) if options.published else ():
        model = gs.load(path, system_size=size)
        exact = gs.simulate(model, times=[horizon], engine="native", runs=32, seed=1, workers=1).table
        cases.append((name, model, horizon, exact.drop(columns=["run", "time"]).mean().to_dict()))

    print(f"| model | ms for a run | {' | '.join(PEERS)} |\n|{' --- |' * (2 + len(PEERS))}")
    good = True
    for name, model, horizon, exact in cases:
        names = list(open_model(model, Reading()).network.species)
        seconds, ours = our_runs(model, horizon)
        known = {each: mean for each, mean in exact.items() if each in names and each in ours}
        # A mean of 32 runs has an error of its own.
        slack = {each: ours[each].std() / 32**0.5 * (len(exact) > 1) for each in known}

        def any_wrong(columns, known=known, ours=ours, slack=slack):
            return any(
                is_wrong(columns[each], mean, np.hypot(ours[each].std(), slack[each] * len(columns) ** 0.5))
                for each, mean in known.items()
            )

        cells = []
        for peer in PEERS:
            found = their_runs(peer, (*in_particles(model), horizon), options.seconds)
            if found is None:
                cells.append("fails")
            elif len(found[1]) and any_wrong(pd.DataFrame(found[1], columns=names)):
                cells.append(f"wrong ({found[0] / seconds:,.0f})")
            else:
                good &= found[0] >= LEAST_GAIN * seconds
                cells.append(f"{'' if len(found[1]) else 'over '}{found[0] / seconds:,.1f}")
        good &= not any_wrong(ours)
        figure = f"{1000 * seconds:.2g}{', wrong' * any_wrong(ours)}"
        print(f"| {name} | {figure} | {' | '.join(cells)} |", flush=True)
    return good


def main():
    parts = {part.__name__: part for part in (counts, peers)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("what", choices=parts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--published", type=Path)
    parser.add_argument("--only", nargs="+", default=["0163", "0185", "0665"])
    parser.add_argument("--seconds", type=float, default=3)
    options = parser.parse_args()
    return 0 if parts[options.what](options) else 1


if __name__ == "__main__":
    sys.exit(main())
