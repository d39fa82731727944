"""Sobol indices: how often their intervals hold, published models, and the cost against SALib.

    python benchmarks/ranges.py coverage FOLDER [--seeds 100] [--precision 0.02] [--only TEXT]
    python benchmarks/ranges.py salib FOLDER
    python benchmarks/ranges.py classics FOLDER [--only TEXT] [--seconds 300]

For the first two, FOLDER has models and an expected.csv with the columns file, time, options, observable,
parameter, first_order and total. Coverage counts the indices from 0.01 up, since those references are too
rough for the errors of smaller ones. The exit status is 1 if it is outside 92 to 98%. The last takes the
folder of classics.py.
"""

import argparse
import sys
import time
from functools import partial
from pathlib import Path

import classics
import numpy as np
import pandas as pd
from peers import timed

import ghostsens as gs
from ghostsens.core.settings import Reading
from ghostsens.engine_table import EngineChoice
from ghostsens.engines.simulator import Quota
from ghostsens.loading.model import open_model
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Weights

ORDERS = ["first_order", "total"]


def cases(folder, only):
    for name, rows in pd.read_csv(folder / "expected.csv").groupby("file", sort=False):
        if any(text in name for text in only):
            first = rows.iloc[0]
            times = None if np.isinf(first.time) else first.time
            asked = {"times": times, "observe": first.observable, "fold": float(first.options.split()[-1])}
            yield folder / name, asked | {"parameters": list(rows.parameter)}, rows[ORDERS].to_numpy()


def coverage(options):
    everything = []
    for path, asked, exact in cases(options.folder, options.only):
        model = gs.load(path)
        misses = []
        for seed in range(options.seeds):
            table = gs.sobol(
                model, **asked, engine=options.engine, precision=options.precision, seed=seed, workers=1
            ).table
            errors = table[[f"{order}_stderr" for order in ORDERS]].to_numpy()
            counts = (exact >= 0.01) & (table.status == "ok").to_numpy()[:, None]
            misses += list(np.abs(table[ORDERS].to_numpy() - exact)[counts] / errors[counts])
        share = len(misses) / options.seeds / np.sum(exact >= 0.01)
        print(
            f"{path.stem}: {share:.0%} ok, {np.mean(np.array(misses) < 1.96):.1%} covered, worst "
            f"{max(misses):.1f}",
            flush=True,
        )
        everything.append(np.mean(np.array(misses) < 1.96))
    return all(0.92 <= each <= 0.98 for each in everything)


def averaged_runs(path, asked):
    """A function from values, [point, parameter], to the mean of some native runs at each, all in one
    batch."""
    network = open_model(path, Reading()).network
    single = Twin(network, asked["parameters"], range(len(network.channels))).single
    simulator = EngineChoice(engine="native").simulator(single, Weights.of(single, []))
    name, _, level = asked["observe"].partition(">=")

    def means(values, repeats, seed):
        starts = np.repeat(
            np.hstack([np.tile(network.rounded_start, (len(values), 1)), values]), repeats, axis=0
        )
        simulator.begin(seed, Quota())
        counts = simulator.sample(starts, 0.0, np.full((len(starts), 1), asked["times"])).ends[
            :, network.state.index(name)
        ]
        return (counts >= float(level) if level else counts).reshape(-1, repeats).mean(axis=1)

    return means, np.array([network.constants[each] for each in asked["parameters"]])


def against_salib(options):
    """The cost is seconds times the mean squared miss of all indices, so that a bias counts."""
    from SALib.analyze.sobol import first_order, separate_output_values, total_order
    from SALib.sample.sobol import sample

    print("| model | our error | SALib's cost over ours (best repeats) | with a call for each point |")
    print("| --- | --- | --- | --- |")
    for path, asked, exact in cases(options.folder, options.only):
        if asked["times"] is None:
            continue
        model = gs.load(path)
        means, values = averaged_runs(path, asked)
        count = len(values)
        problem = {"num_vars": count, "names": asked["parameters"], "bounds": [[-1, 1]] * count}

        def ours(seed, model=model, asked=asked):
            return (
                gs.sobol(model, **asked, engine="native", precision=0.01, seed=seed, workers=1)
                .table[ORDERS]
                .to_numpy()
            )

        def theirs(seed, points, repeats, problem=problem, means=means, values=values, asked=asked):
            exponents = sample(problem, points, calc_second_order=False, seed=seed)
            outcomes = means(values * asked["fold"] ** exponents, repeats, seed)
            outcomes = (outcomes - outcomes.mean()) / outcomes.std()
            a, b, mixed, _ = separate_output_values(outcomes, len(values), points, False)
            return np.array([[first_order(a, each, b), total_order(a, each, b)] for each in mixed.T]).reshape(
                -1, 2
            )

        def measured(estimate, *arguments, exact=exact):
            estimate(options.seeds, *arguments)  # it compiles
            began = time.process_time()
            squares = np.mean([(estimate(seed, *arguments) - exact) ** 2 for seed in range(options.seeds)])
            return (time.process_time() - began) / options.seeds, squares

        seconds, squares = measured(ours)
        each_run = measured(theirs, 64, 16)[0] / (64 * 16)
        one_call = partial(gs.simulate, model, asked["times"], runs=1, engine="native", workers=1)
        one_call()
        call = (
            timed(
                lambda call=one_call, name=asked["parameters"][0]: [
                    call(set={name: 1 + i / 99}) for i in range(20)
                ]
            )[1]
            / 20
        )
        in_one_batch, by_calls = [], []
        for repeats in (4, 16, 64, 256, 1024):
            points = 2 ** max(4, round(np.log2(seconds / each_run / repeats)))
            own_seconds, own_squares = measured(theirs, points, repeats)
            in_one_batch.append((own_seconds * own_squares / (seconds * squares), repeats))
            by_calls.append(
                ((own_seconds + call * points * (count + 2)) * own_squares / (seconds * squares), repeats)
            )
        best = (f"{ratio:.1f} ({repeats})" for ratio, repeats in map(min, (in_one_batch, by_calls)))
        print(f"| {path.stem} | {squares**0.5:.4f} | {' | '.join(best)} |", flush=True)
    return True


def published(options):
    for rows in classics.cases(options.folder, options.only):
        first = rows.iloc[0]
        model = classics.load(options.folder, first)
        asked = {"observe": first.observable, "fold": 2, "precision": 0.025, "max_seconds": options.seconds}
        found = gs.sobol(model, first.time, **asked, seed=1, workers=options.workers)
        table = found.table
        leading = table.nlargest(3, "total")
        print(
            f"{first.file}: {len(table)} parameters, {(table.status != 'unconverged').sum()} trusted, "
            f"{found.run['engine']}, {found.run['seconds']:.0f} s, errors of the leading three up to "
            f"{leading[[f'{order}_stderr' for order in ORDERS]].max().max():.3f}",
            flush=True,
        )
    return True


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    scripts = {"coverage": coverage, "salib": against_salib, "classics": published}
    parser.add_argument("what", choices=scripts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--engine", default="native")
    parser.add_argument("--precision", type=float, default=0.02)
    parser.add_argument("--seconds", type=float, default=300)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    return scripts[options.what](options)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
