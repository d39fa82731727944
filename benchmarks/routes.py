"""Time to precision in COPASI for each way to get a weight, relative to what ghostsens chooses by itself.

    python benchmarks/routes.py

The measure is seconds times variance, as the geometric mean over the rows that are not exact.
"""

from contextlib import ExitStack
from unittest.mock import patch

import numpy as np
from peers import timed
from sbml_builder import sbml

import ghostsens as gs
from ghostsens.engines.copasi.simulator import CopasiSimulator
from ghostsens.estimators.likelihood_ratio.steady import planner
from ghostsens.estimators.likelihood_ratio.steady.sampler import SteadySampler


def shadows(rate):
    """Gives each channel of the weights a shadow of this rate; with None, gives none a shadow."""
    on_a_grid = CopasiSimulator.on_a_grid

    def forced(self, probe_spacing, shadows):
        channels = [] if rate is None else self.weights.channels.tolist()
        return on_a_grid(self, probe_spacing, dict.fromkeys(channels, rate))

    return (CopasiSimulator, "on_a_grid", forced)


def denser_rows(factor):
    """The planner spaces rows in proportion to their cost."""
    row_cost = planner.row_cost
    return (planner, "row_cost", lambda *arguments: row_cost(*arguments) / factor)


# Each is a list of patches: an object, the name of an attribute, and its replacement.
ROUTES = {
    "every firing": [(CopasiSimulator, "tuned", lambda self, *_, **__: self)],
    "random times alone": [shadows(None), (SteadySampler, "start_again_if_needed", lambda self: False)],
    "shadows alone, c = 0.25": [shadows(0.25)],
    "shadows alone, c = 1": [shadows(1.0)],
    "shadows alone, c = 4": [shadows(4.0)],
    "rows 5 times as dense": [denser_rows(5)],
    "rows 5 times as sparse": [denser_rows(1 / 5)],
}
# The channel `part` has the share |z|/Z of its reaction, so a factor on it is -1/Z times the parameter's log.
SPLIT = {
    ("stochastic_focusing", "R", "K", 1): sbml(
        [
            "a: -> S; 500",
            "b: S -> ; 100*S",
            "part: -> R; 81/(S + 0.09)^2",
            "rest: -> R; 900*S/(S + 0.09)^2",
            "d: R -> ; R",
        ],
        {"S": 5, "R": 290},
    ),
    ("toggle_switch", "U", "beta", 10): sbml(
        [
            "part: -> U; a*z/10",
            "rest: -> U; a*(1 - z/10)",
            "b: U -> ; U",
            "c: -> V; 16/(1 + U)",
            "d: V -> ; V",
        ],
        {"U": 0, "V": 16},
        {"a": 0, "z": 0},
        rules={"a": "50/(1 + V^2.5)", "z": "2.5*ln(V + 1e-30)*V^2.5/(1 + V^2.5)"},
    ),
}


def cost(model, changes=(), events=6e6, **options):
    options |= {"events": events, "seed": 1, "workers": 1, "estimator": "reweighting"}
    with ExitStack() as stack:
        for change in changes:
            stack.enter_context(patch.object(*change))
        result, seconds = timed(lambda: gs.steady_state(model, **options))
    table = result.table[result.table.elasticity_stderr > 0]
    errors = (table.stderr * table.value)[table.stderr > 2e-6 * table.sensitivity.abs()]
    return seconds * np.exp(np.log(errors**2).mean())


def main():
    cost("stochastic_focusing", events=1e5)
    print("| model | route | with the control variate | plain |\n| --- | --- | --- | --- |")
    for model, options in [
        ("constitutive_expression", {"observe": "N"}),
        ("stochastic_focusing", {"observe": "R", "parameters": ["ks", "kd", "kr"], "events": 3e6}),
    ]:
        chosen = [cost(model, plain=plain, **options) for plain in (False, True)]
        for route, changes in ROUTES.items():
            ratios = [
                cost(model, changes, plain=plain, **options) / c
                for plain, c in zip((False, True), chosen, strict=True)
            ]
            print(f"| {model} | {route} | {ratios[0]:.1f} | {ratios[1]:.1f} |", flush=True)
    for (model, observe, parameter, bound), split in SPLIT.items():
        ratios = [
            bound**2
            * cost(split, observe=observe, parameters="part", plain=plain)
            / cost(model, observe=observe, parameters=parameter, plain=plain)
            for plain in (False, True)
        ]
        print(
            f"| {model}, {parameter} | split channels on a grid | {ratios[0]:.1f} | {ratios[1]:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
