"""Seeded random small networks, and how a sampled result for one compares with the exact engine.

A network has 2 to 4 species. Each is meant to have a mean between 0.01 and 100, and a lifetime between
0.01 and 100. Each is made by a law of one kind, decays, and may be removed in a second way.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from sbml_builder import sbml

import ghostsens as gs
from ghostsens.core.settings import Reading
from ghostsens.loading.model import open_model
from ghostsens.solvers.ode.mean_field import forecast

MOST_STATES = 6000  # by a rough count; the exact engine then needs seconds
MOST_LIFETIMES = 30  # of the fastest species, in a transient; the exact engine takes time with them
MAKING = ["constant", "burst", "catalysed", "converted", "activated", "repressed", "saturating", "threshold"]
REMOVING = ["none", "none", "pairs", "annihilation", "saturating", "threshold"]


@dataclass(frozen=True)
class Problem:
    seed: int
    sbml: str
    observe: list
    time: float  # infinite for the steady state
    reactions: list

    def solve(self, **options):
        if math.isinf(self.time):
            return gs.steady_state(self.sbml, observe=self.observe, **options)
        return gs.transient(self.sbml, self.time, observe=self.observe, **options)


class Builder:
    def __init__(self, random, most_states):
        self.random = random
        # Each species has six states or more, by the rough count.
        self.names = list("ABCD"[: min(random.integers(2, 5), int(math.log(most_states, 7)))])
        self.means = self.draw_means(most_states)
        self.decays = {name: self.decades(-2, 2) for name in self.names}
        self.reactions = []
        self.parameters = {}

    def decades(self, low, high):
        return 10 ** self.random.uniform(low, high)

    def draw_means(self, most_states):
        while True:
            means = {name: self.decades(-2, 2) for name in self.names}
            if math.prod(mean + 8 * math.sqrt(mean) + 5 for mean in means.values()) < most_states:
                return means

    def parameter(self, name, value):
        self.parameters[name] = float(f"{value:.3g}")
        return name

    def threshold(self, name):
        """From the bulk of the distribution to far out in its tail."""
        mean = self.means[name]
        return max(0, math.floor(mean + self.random.uniform(-1, 4) * math.sqrt(mean)))

    def half_point(self, name, species):
        return self.parameter(name, max(self.means[species], 0.5) * self.decades(-0.5, 0.5))

    def make(self, x):
        earlier = self.names[: self.names.index(x)]
        kind = self.random.choice(MAKING)
        flux = self.means[x] * self.decays[x]
        if not earlier and kind in ("catalysed", "converted", "saturating"):
            kind = "constant"
        # Laws that vanish or grow with their regulator look only upstream: nothing dies out or explodes.
        y = self.random.choice(earlier if kind in ("catalysed", "converted", "saturating") else self.names)
        k, equation = f"k{x}", f"-> {x}"
        if kind == "constant":
            law = self.parameter(k, flux)
        elif kind == "burst":
            size = int(self.random.integers(2, 5))
            equation, law = f"-> {size} {x}", self.parameter(k, flux / size)
        elif kind == "catalysed":
            law = f"{self.parameter(k, flux / self.means[y])}*{y}"
        elif kind == "converted":
            rate = min(flux / self.means[y], self.decays[y])
            equation, law = f"{y} -> {x}", f"{self.parameter(k, rate)}*{y}"
        elif kind == "saturating":
            law = f"{self.parameter(k, 2 * flux)}*{y}/({self.half_point(f'K{x}', y)} + {y})"
        elif kind == "threshold":
            level = self.decades(-1, 1)
            law = f"{self.parameter(k, flux)}*piecewise({level:.2g}, {y} > {self.threshold(y)}, 1)"
        else:
            hill = self.parameter(f"n{x}", self.random.uniform(1, 4))
            ratio = f"({y}/{self.half_point(f'K{x}', y)})^{hill}"
            top = f"(0.1 + {ratio})" if kind == "activated" else "1"
            law = f"{self.parameter(k, 2 * flux)}*{top}/(1 + {ratio})"
        self.reactions.append(f"make{x}: {equation}; {law}")

    def remove(self, x):
        decay, mean = self.decays[x], self.means[x]
        self.reactions.append(f"decay{x}: {x} -> ; {self.parameter(f'g{x}', decay)}*{x}")
        kind = self.random.choice(REMOVING)
        c, rate = f"c{x}", decay * self.decades(-1, 1)
        if kind == "pairs":
            text = f"2 {x} -> ; {self.parameter(c, rate / max(mean, 1))}*{x}*({x} - 1)/2"
        elif kind == "annihilation":
            y = self.random.choice([name for name in self.names if name != x])
            text = f"{x} + {y} -> ; {self.parameter(c, rate / max(self.means[y], 1))}*{x}*{y}"
        elif kind == "saturating":
            half = self.half_point(f"M{x}", x)
            text = f"{x} -> ; {self.parameter(c, rate * max(mean, 1))}*{x}/({half} + {x})"
        elif kind == "threshold":
            text = f"{x} -> ; piecewise({self.parameter(c, rate)}*{x}, {x} > {self.threshold(x)}, 0)"
        else:
            return
        self.reactions.append(f"remove{x}: {text}")


def problem(seed, most_states=MOST_STATES):
    """Draws until the rate equations put every mean into the range that was aimed at."""
    random = np.random.default_rng([seed, 10])
    while True:
        drawn = draw(seed, random, most_states)
        # Not by support.py, which needs pytest: the benchmarks use this module too.
        network = open_model(drawn.sbml, Reading()).network
        means = forecast(network, drawn.time).path[-1]
        if 0.01 <= means.min() <= means.max() <= 100:
            return drawn


def draw(seed, random, most_states):
    builder = Builder(random, most_states)
    for name in builder.names:
        builder.make(name)
        builder.remove(name)
    from_zero = random.random() < 0.5
    start = {name: 0 if from_zero else round(mean) for name, mean in builder.means.items()}
    time = math.inf
    if random.random() < 0.5:
        lifetime = 1 / builder.decays[random.choice(builder.names)]
        longest = MOST_LIFETIMES / max(builder.decays.values())
        time = float(f"{min(lifetime * builder.decades(-1, 0.7), longest):.2g}")
    observe = list(builder.names)
    if random.random() < 0.3:
        observe.append(f"var({random.choice(builder.names)})")
    return Problem(seed, sbml(builder.reactions, start, builder.parameters), observe, time, builder.reactions)


def compared(sampled, exact):
    """The rows of a sampled table with `z`, their miss in standard errors, and `error`, their standard
    error as a share of the observable's largest df/dln k. Zeros by structure are left out."""
    rows = pd.merge(sampled, exact, on=["observable", "parameter", "time", "value"], suffixes=("", "_exact"))
    largest = (rows.sensitivity_exact * rows.value).abs().groupby(rows.observable).transform("max")
    rows["z"] = (rows.sensitivity - rows.sensitivity_exact).abs() / np.hypot(rows.stderr, rows.stderr_exact)
    rows["error"] = rows.stderr * rows.value / largest
    both_zero = (rows.sensitivity == 0) & (rows.sensitivity_exact.abs() <= rows.stderr_exact)
    return rows[(rows.status_exact == "ok") & ~both_zero]
