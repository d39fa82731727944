"""All elasticities of a clock's frequency and of a switch's rate of round trips, natively, in a minute.

    python benchmarks/paths.py REPRESSILATOR [--seconds 60]

REPRESSILATOR is the file of BIOMD0000000012. The rows are compared with central differences of ±5% between
independent runs, and for the switch with the fsp engine. The exit status is 1 if a row is not ok, has an
error of over 5% of the largest elasticity, or is over 4.5 errors from a reference.
"""

import argparse
import sys
import time

import numpy as np

import ghostsens as gs

PRECISION = 0.05
STEP = 0.05
FAR = 4.5
# Two species that take turns mark every cycle. A fixed level of PX would miss the low peaks.
CLOCK = "cycles(PX >= 2*PY, PY >= 2*PX)"
SWITCH = "cycles(U - V >= 10, V - U >= 10)"


def central_difference(model, observable, name, value, seconds, seed):
    """An elasticity and its error from the means alone, which no weight enters."""
    means = [
        gs.steady_state(
            model,
            observe=observable,
            parameters=name,
            set={name: value * np.exp(sign * STEP)},
            engine="native",
            plain=True,
            precision=1e-6,
            max_seconds=seconds,
            seed=seed + (sign > 0),
        ).table.iloc[0]
        for sign in (1, -1)
    ]
    up, down = (np.log(row["mean"]) for row in means)
    errors = [row.mean_stderr / row["mean"] for row in means]
    return (up - down) / (2 * STEP), np.hypot(*errors) / (2 * STEP)


def passes(model, observable, options, has_exact_values):
    began = time.time()
    table = gs.steady_state(
        model,
        observe=observable,
        engine="native",
        precision=0.9 * PRECISION,  # it bounds the sensitivity, and the elasticity has the mean's error too
        max_seconds=options.seconds,
        seed=options.seed,
    ).table
    worst = table.elasticity_stderr.max() / table.elasticity.abs().max()
    print(
        f"\n{observable} = {table['mean'][0]:.4g}; worst error {worst:.1%} in {time.time() - began:.0f} s\n"
    )
    print("| parameter | status | estimator | elasticity | differences | fsp |\n" + "| --- " * 6 + "|")

    exact = gs.steady_state(model, observe=observable, engine="fsp").table if has_exact_values else None
    misses = []
    for row in table.itertuples():
        seed = 100 * options.seed + 2 * row.Index
        theirs, error = central_difference(model, observable, row.parameter, row.value, options.side, seed)
        misses.append((row.elasticity - theirs) / np.hypot(row.elasticity_stderr, error))
        known = ""
        if exact is not None:
            misses.append((row.elasticity - exact.elasticity[row.Index]) / row.elasticity_stderr)
            known = f"{exact.elasticity[row.Index]:.3f}"
        ours = f"{row.elasticity:.3f} ± {row.elasticity_stderr:.3f}"
        cells = [row.parameter, row.status, row.estimator, ours, f"{theirs:.3f} ± {error:.3f}", known]
        print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\nThe largest miss is {np.abs(misses).max():.1f} errors.")
    return (table.status == "ok").all() and worst <= PRECISION and np.abs(misses).max() <= FAR


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("repressilator")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--side", type=float, default=15, help="Seconds for each side of a difference.")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    clock = passes(options.repressilator, CLOCK, options, has_exact_values=False)
    switch = passes("toggle_switch", SWITCH, options, has_exact_values=True)
    return 0 if clock and switch else 1


if __name__ == "__main__":
    sys.exit(main())
