"""`simulate`: against the SBML Discrete Stochastic Model Test Suite, and the time against other simulators.

    python benchmarks/runs.py suite FOLDER [--engine native]
    python benchmarks/runs.py speed FOLDER [--only TEXT]

For the first, FOLDER has the cases of that suite. With n runs, sqrt(n) (mean - expected) / sd is standard
normal; the exit status is 1 if any is beyond 4.5, or a variance is as far off. For the second, it is the
folder of classics.py. Each simulator gets one core and the same propensities. A slow one does fewer runs,
and its time is scaled to 1,000.
"""

import argparse
import sys
from pathlib import Path

import classics
import numpy as np
import pandas as pd
import sympy
from peers import example, timed

import ghostsens as gs
from ghostsens.core.settings import Reading
from ghostsens.loading.model import open_model
from ghostsens.model.algebra import fold

RUNS = 1000
ROWS = 100
EXAMPLES = {"constitutive_expression": 200, "stochastic_focusing": 20, "toggle_switch": 200}


def suite(options):
    runs = 10_000
    worst = {}
    for case in sorted(path for path in options.folder.iterdir() if path.is_dir()):
        expected = pd.read_csv(case / f"{case.name}-results.csv")
        names = [title.removesuffix("-mean") for title in expected if title.endswith("-mean")]
        asked = {"observe": names, "runs": runs, "engine": options.engine, "seed": 1, "workers": 1}
        table = gs.simulate(case / f"{case.name}-sbml-l3v1.xml", expected.time, counts=True, **asked).table
        misses = [0.0]
        for name in names:
            values = table[name].to_numpy().reshape(runs, -1)
            mean, sd = (expected[f"{name}-{what}"].to_numpy() for what in ("mean", "sd"))
            squares = (values - mean) ** 2
            with np.errstate(all="ignore"):
                misses += list(np.abs(values.mean(axis=0) - mean) / (sd + 1e-9) * runs**0.5)
                misses += list(
                    np.nan_to_num(np.abs(squares.mean(axis=0) - sd**2) / squares.std(axis=0)) * runs**0.5
                )
        worst[case.name] = max(misses)
    print(
        f"{len(worst)} cases; the worst miss is {max(worst.values()):.1f} errors, in "
        f"{max(worst, key=worst.get)}."
    )
    return max(worst.values()) < 4.5


def in_particles(model):
    """Our reading of it: the counts, and (propensity, reactants, products) for each channel.

    A law of mass action is given as its constant, which rebop is fastest with.
    """
    network = open_model(model, Reading()).network
    symbols = {own: sympy.Symbol(f"x{index}") for index, own in enumerate(network.symbols)}
    reactions = []
    for channel, steps in zip(network.channels, network.stoichiometry.astype(int), strict=True):
        law = fold(channel.propensity, network.constants).xreplace(symbols)
        factors = [each for each in sympy.Mul.make_args(law) if not each.is_number]
        is_mass_action = all(each.is_Symbol for each in factors)
        needs = [
            int(each in factors) if is_mass_action else max(-step, 0)
            for each, step in zip(symbols.values(), steps, strict=True)
        ]
        sides = (
            [f"x{index}" for index, count in enumerate(side) for _ in range(count)]
            for side in (needs, needs + steps)
        )
        constant = float(law.subs(dict.fromkeys(factors, 1))) if is_mass_action else None
        reactions.append((constant, str(law).replace("**", "^"), *sides))
    return {f"x{index}": int(count) for index, count in enumerate(network.rounded_start)}, reactions


def by_rebop(model, end):
    import rebop

    species, reactions = in_particles(model)
    simulator = rebop.Gillespie()
    for constant, law, reactants, products in reactions:
        simulator.add_reaction(law if constant is None else constant, reactants, products)
    return lambda: simulator.run(species, tmax=end, nb_steps=ROWS)


def by_roadrunner(model, end):
    import antimony
    import roadrunner

    species, reactions = in_particles(model)
    lines = [f"{' + '.join(left)} => {' + '.join(right)}; {law}" for _, law, left, right in reactions]
    lines += [f"species {name} = {count}" for name, count in species.items()]
    antimony.loadAntimonyString("\n".join(lines))
    simulator = roadrunner.RoadRunner(antimony.getSBMLString())
    simulator.setIntegrator("gillespie")
    simulator.integrator.variable_step_size = False
    simulator.integrator.max_output_rows = 10**9

    def run():
        simulator.reset()
        simulator.simulate(0, end, ROWS + 1)

    return run


def seconds_of(run):
    count = int(np.clip(1 / timed(run)[1], 1, RUNS))
    return timed(lambda: [run() for _ in range(count)])[1] * RUNS / count


def speed(options):
    models = [(name, gs.load(example(name)), end) for name, end in EXAMPLES.items()]
    for rows in classics.cases(options.folder, options.only):
        models.append((rows.file.iloc[0], classics.load(options.folder, rows.iloc[0]), rows.time.iloc[0]))
    print("| model | native, seconds | rebop over that | libRoadRunner over that | no engine named |")
    print("| --- | --- | --- | --- | --- |")
    for name, model, end in models:
        asked = {"times": np.linspace(0, end, ROWS + 1), "seed": 1, "workers": 1}
        gs.simulate(model, runs=1, engine="native", **asked)  # it compiles
        ours = timed(
            lambda model=model, asked=asked: gs.simulate(model, runs=RUNS, engine="native", **asked)
        )[1]
        plain, seconds = timed(lambda model=model, asked=asked: gs.simulate(model, runs=RUNS, **asked))
        rebop, roadrunner = (seconds_of(peer(model, end)) / ours for peer in (by_rebop, by_roadrunner))
        print(
            f"| {name} | {ours:.2f} | {rebop:.1f} | {roadrunner:.1f} | {seconds / ours:.1f} "
            f"({plain.run['engine']}) |",
            flush=True,
        )
    return True


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    scripts = {"suite": suite, "speed": speed}
    parser.add_argument("what", choices=scripts)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--engine", default="native")
    parser.add_argument("--only", nargs="+", default=[""])
    options = parser.parse_args()
    return scripts[options.what](options)


if __name__ == "__main__":
    sys.exit(0 if main() else 1)
