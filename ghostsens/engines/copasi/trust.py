"""Whether this version of COPASI can be stepped through its memory.

See "How COPASI is driven" in docs/architecture.md.
"""

import math
import subprocess
import sys
from functools import cache

import numpy as np

from ghostsens.engines.copasi import bindings
from ghostsens.engines.copasi.simulator import CopasiSimulator
from ghostsens.engines.simulator import Quota
from ghostsens.model.algebra import ONE, ZERO, AtLeast, number, state_symbol
from ghostsens.model.network import Channel, Event, Network
from ghostsens.model.weights import Weights, count_term

TESTED_VERSIONS = ("4.49",)
_SECONDS_FOR_THE_TEST = 60
_PROGRAM = (
    "import sys; sys.path[:] = sys.argv[1:]; import ghostsens.engines.copasi.trust as t; t.known_answer()"
)
_RUNS = 2000
_MOST_ERRORS = 5


def distrust() -> str | None:
    """Why not, as a sentence without its full stop; None if it can."""
    version = bindings.version()
    if ".".join(version.split(".")[:2]) in TESTED_VERSIONS or _passes_the_test():
        return None
    return f"ghostsens has not been tested with COPASI {version}, and its fast route fails a check there"


@cache
def _passes_the_test() -> bool:
    """In a process of its own, since a wrong address could kill it."""
    command = [sys.executable, "-P", "-c", _PROGRAM, *sys.path]
    try:
        subprocess.run(command, capture_output=True, timeout=_SECONDS_FOR_THE_TEST, check=True)
    except subprocess.SubprocessError:
        return False
    return True


def known_answer() -> None:
    """Raises unless both routes get the answer, with an event and a restart for every run.

    X is made at the rate 1 until the first one sets off an event, which makes that 10. So at time 1 its mean
    is p + 10 (1 - p), with p = 1 - 1/e; and the weight of the rate has the mean 0.
    """
    count, rate = state_symbol("X"), state_symbol("rate")
    network = Network(
        name="known answer",
        species=("X",),
        variables=("rate",),
        start=(ZERO, ONE),
        channels=(Channel("make", (), (("X", 1),), ((0, 1),), propensity=rate, law=rate),),
        events=(Event("faster", AtLeast(count, ONE), ((1, number(10)),)),),
        constants={},
    )
    exact = CopasiSimulator(network, Weights.of(network, [{count_term(network, 0): 1.0}]))
    for simulator in (exact, exact.on_a_grid(probe_spacing=0.1, shadows={})):
        simulator.begin(1, Quota())
        samples = simulator.sample(np.tile([0.0, 1.0], (_RUNS, 1)), 0.0, np.ones((_RUNS, 1)))
        for values, mean in [(samples.states[0], 1 + 9 / math.e), (samples.weights, 0)]:
            if not abs(values.mean() - mean) < _MOST_ERRORS * values.std() / math.sqrt(_RUNS):
                raise AssertionError("COPASI does not give the known answer")
