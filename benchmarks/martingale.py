"""A trial of a martingale control, beside the estimators that ghostsens has.

    python benchmarks/martingale.py CLASSICS [--only 0010] [--seconds 10]

For any phi_j(t, x) that is frozen over each interval of a grid, let M be the sum over channels j of the
integral of phi_j (dQ_j - a_j dt). For a factor on the rate of channel j, without bias,

    d<f>/dln k = < integral of phi_j a_j dt > + Cov(f - M, W)

phi_j is fitted as the step of channel j times the adjoint of the rate equations along the pilot's runs. That
is regressed on the counts and on radial functions of their square roots.

The script prints the variance of plain reweighting over that with the control, for the worst of the
reactions' factors, and the variance with the control over that of `--estimator auto` in the same time.
All is native.
"""

import argparse
import time
from pathlib import Path

import numpy as np
from classics import UNREACHABLE, cases, load

import ghostsens as gs
from ghostsens.core.settings import Question, Reading
from ghostsens.engine_table import EngineChoice
from ghostsens.engines.simulator import Quota
from ghostsens.loading.model import open_model
from ghostsens.model.weights import Weights, count_term
from ghostsens.study.study import Study

INTERVALS = 100
PILOT_RUNS = 512
RADIAL_FUNCTIONS = 80
RIDGE = 1e-3
BATCH = 256


def adjoints(study, states, width):
    """[interval, run, variable], by the implicit Euler rule. `states` is [variable, run, edge]."""
    network = study.network
    one_more = np.eye(len(states))[:, :, None]

    def by_one_particle(program, at):
        return np.stack([program(at + step) - program(at) for step in one_more], axis=-1)

    adjoint = by_one_particle(study.functions.values, states[:, :, -1])[0]
    found = []
    for edge in reversed(range(INTERVALS)):
        slopes = by_one_particle(network.propensities, states[:, :, edge])
        transposed = np.einsum("cv,crb->rbv", network.stoichiometry, slopes)
        adjoint = np.linalg.solve(np.eye(len(states)) - width * transposed, adjoint[..., None])[..., 0]
        found.append(adjoint)
    return np.array(found[::-1])


def fitted(states, labels):
    """The function from states, [variable, run], to a fit of the labels, [run, variable]."""
    scale = np.sqrt(states).std(axis=1, keepdims=True) + 1
    centres = (np.sqrt(states) / scale)[:, :RADIAL_FUNCTIONS]

    def features(at):
        roots = np.sqrt(at) / scale
        squares = (roots**2).sum(axis=0)[:, None] + (centres**2).sum(axis=0) - 2 * roots.T @ centres
        return np.column_stack([np.ones(at.shape[1]), (at / scale**2).T, np.exp(-squares / len(at))])

    x = features(states)
    coefficients = np.linalg.solve(x.T @ x + RIDGE * len(x) * np.eye(x.shape[1]), x.T @ labels)
    return lambda at: features(at) @ coefficients


def trial(study, seconds):
    """The largest error of a slope, without and with the control, after so long. The fit costs nothing."""
    network = study.network
    terms = [count_term(network, index) for index in range(len(network.channels))]
    simulator = EngineChoice(engine="native").simulator(network, Weights.of(network, [{t: 1} for t in terms]))
    simulator.begin(1, Quota())
    edges = np.linspace(0, study.horizon, INTERVALS + 1)
    width = edges[1]

    def sample(runs):
        return simulator.sample(
            np.tile(simulator.timetable.initial_state, (runs, 1)), 0.0, np.tile(edges, (runs, 1))
        )

    pilot = sample(PILOT_RUNS).states
    labels = adjoints(study, pilot, width)
    fits = [fitted(pilot[:, :, k], labels[k]) for k in range(INTERVALS)]

    began = time.time()
    parts = []
    while time.time() - began < seconds:
        runs = sample(BATCH)
        phi = np.stack([fit(runs.states[:, :, k]) for k, fit in enumerate(fits)], 1) @ network.stoichiometry.T
        martingale = (phi * np.diff(runs.weights, axis=1)).sum(axis=(1, 2))
        # The trapezoid rule is good enough for a variance. An estimator would need the exact integrals.
        rates = network.propensities(runs.states.reshape(len(pilot), -1)).T.reshape(BATCH, len(edges), -1)
        direct = (phi * (rates[:, 1:] + rates[:, :-1])).sum(axis=1) * width / 2
        parts.append(
            (study.functions.values(runs.states[:, :, -1])[0], martingale, runs.weights[:, -1], direct)
        )

    f, martingale, weights, direct = map(np.concatenate, zip(*parts, strict=True))
    plain = (f - f.mean())[:, None] * weights
    controlled = direct + (f - martingale - f.mean())[:, None] * weights
    return np.array([plain.std(axis=0).max(), controlled.std(axis=0).max()]) / np.sqrt(len(f))


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+", default=[""])
    parser.add_argument("--seconds", type=float, default=10)
    options = parser.parse_args()
    print("| model | variance, plain over controlled | cost, controlled over auto |\n| --- | --- | --- |")
    for reference in cases(options.folder, options.only):
        first = reference.iloc[0]
        model = load(options.folder, first)
        network = open_model(model, Reading()).network
        errors = trial(
            Study(network, Question(times=(first.time,), observe=(first.observable,))), options.seconds
        )
        factors = list(dict.fromkeys(channel.reaction for channel in network.channels))
        work = {"engine": "native", "workers": 1, "seed": 1, "precision": UNREACHABLE}
        ours = gs.transient(
            model,
            first.time,
            observe=first.observable,
            parameters=factors,
            max_seconds=options.seconds,
            **work,
        )
        ratios = (errors[0] / errors[1]) ** 2, (errors[1] / ours.table.stderr.max()) ** 2
        print(f"| {first.file[-8:-4]} | {ratios[0]:.2g} | {ratios[1]:.2g} |", flush=True)


if __name__ == "__main__":
    main()
