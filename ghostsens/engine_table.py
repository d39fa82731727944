"""The engines by name, and what each can do. No other code looks at an engine's name.

Importing this is cheap: an engine's own modules are loaded when it is used.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Flag, auto
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from ghostsens.core.errors import GhostsensError
from ghostsens.core.options import Choice, Settings, option

if TYPE_CHECKING:
    from ghostsens.diagnostics.answer import Answer
    from ghostsens.engines.simulator import Simulator
    from ghostsens.model.network import Network
    from ghostsens.model.weights import Weights
    from ghostsens.runner.call import Call
    from ghostsens.study.study import Study

DIRECT_METHOD = "direct"


class Feature(Flag):
    """Something in a network that not every engine can follow. `preparation.lacking` finds and words them."""

    FLOW = auto()  # rate rules, and triggers whose moment no formula gives
    TIMED_RATES = auto()  # those that vary continuously with time
    FLOWING_PEAKS = auto()
    DRAWS = auto()
    CHANCE_PATHS = auto()  # reached() and cycles()
    CYCLE = auto()
    DELAYS = auto()
    FRACTIONS = auto()
    PATHS = auto()
    LEAD = auto()


_NOTHING = Feature(0)


class _Unnamed(str):
    """The name of the default engine, where the user has named none. Another may then stand in for it."""


def _later(name: str) -> Callable[..., Any]:
    """The function "module:name", which is imported when it is called."""
    return lambda *arguments: resolve_name(f"ghostsens.{name}")(*arguments)


@dataclass(frozen=True, kw_only=True)
class Engine:
    """One way to run a model.

    Attributes:
        name: What `--engine` calls it.
        title, verb: What messages call it, and what they say that it cannot do with what it lacks.
        answer: Gives rows for all cells of a study. Each is right within its error, or has a doubt. If it is
            interrupted, it returns what it has.
        simulator: Makes its simulator from a network, the weights to sum and the name of an algorithm.
        lacks: What it cannot follow.
        most_channels: With more, it is too slow to load them in the default time, unless it is named.
        in_particles: Whether it counts whole particles, where the others follow the laws as written.
        is_exact: Whether its simulator fires every reaction, and so can sum weights.
        gives_a_likelihood: Whether `fit` can have the probability of every count from it.
        algorithms: What `--algorithm` may choose among. Empty if there is no choice.
        faster: The name of an engine to suggest when the time runs out.
        distrust: Says why the installed version of an outside program cannot be relied on, if it cannot.
    """

    name: str
    title: str
    verb: str = "simulate exactly"
    answer: "Callable[[Study, Call], Answer]"
    simulator: "Callable[[Network, Weights, str], Simulator] | None" = None
    lacks: Feature = _NOTHING
    most_channels: float = math.inf
    in_particles: bool = True
    is_exact: bool = True
    gives_a_likelihood: bool = False
    algorithms: tuple[str, ...] = ()
    faster: str | None = None
    distrust: Callable[[], str | None] | None = None


_SIMULATE = _later("estimators.simulation:simulate")
NATIVE = Engine(
    name="native",
    title="the native engine",
    answer=_SIMULATE,
    simulator=_later("engines.native:native_simulator"),
    lacks=Feature.FLOWING_PEAKS,
)
COPASI = Engine(
    name="copasi",
    title="COPASI",
    answer=_SIMULATE,
    simulator=_later("engines.copasi.simulator:CopasiSimulator"),
    lacks=Feature.FLOW | Feature.TIMED_RATES | Feature.FLOWING_PEAKS,
    most_channels=500,  # they take four seconds to load, and their coupled pairs half a minute
    algorithms=(DIRECT_METHOD, "gibson-bruck"),
    faster=NATIVE.name,
    distrust=_later("engines.copasi.trust:distrust"),
)
HYBRID = Engine(
    name="hybrid",
    title="the hybrid engine",
    verb="simulate",
    answer=_later("estimators.simulation:simulate_approximately"),
    simulator=_later("engines.hybrid.simulator:HybridSimulator"),
    is_exact=False,
)
FSP = Engine(
    name="fsp",
    title="the fsp engine",
    verb="follow",
    answer=_later("solvers.fsp.answer:answer_exactly"),
    lacks=Feature.FLOW | Feature.FLOWING_PEAKS | Feature.DRAWS | Feature.CYCLE | Feature.DELAYS,
    gives_a_likelihood=True,
)
LNA = Engine(
    name="lna",
    title="the lna engine",
    verb="follow",
    answer=_later("solvers.lna.solve:answer_approximately"),
    lacks=Feature.DRAWS | Feature.CHANCE_PATHS,
    in_particles=False,
)
BASICO = Engine(
    name="basico",
    title="a ghost model in COPASI",
    answer=_later("estimators.likelihood_ratio.recorded.through_basico:answer_through_basico"),
    lacks=~_NOTHING,
    faster=COPASI.name,
)

ENGINES = {engine.name: engine for engine in (COPASI, NATIVE, HYBRID, FSP, LNA, BASICO)}
DEFAULT_ENGINE: str = _Unnamed(COPASI.name)


@dataclass(frozen=True, kw_only=True)
class EngineChoice(Settings):
    engine: str = option(
        Choice(tuple(ENGINES)),
        "Default: the first of copasi, native, hybrid and lna that can do the job in the time.",
        default=DEFAULT_ENGINE,
    )
    algorithm: str = option(
        Choice(COPASI.algorithms), f"COPASI's method. Default: {DIRECT_METHOD}.", default=DIRECT_METHOD
    )

    estimator: str = option(
        Choice(("auto", "reweighting", "pairs")),
        "Default: auto, the better one for each row.",
        default="auto",
    )

    def __post_init__(self) -> None:
        if self.estimator != "auto" and self.chosen.simulator is None:
            raise GhostsensError("--estimator chooses how to sample. Leave it out with this engine.")
        if self.algorithm != DIRECT_METHOD and self.algorithm not in self.chosen.algorithms:
            raise GhostsensError(
                "--algorithm chooses among COPASI's methods. Leave it out with another engine."
            )

    @property
    def chosen(self) -> Engine:
        return ENGINES[self.engine]

    @property
    def is_left_open(self) -> bool:
        """Whether the user has asked for nothing that only the default engine has."""
        return isinstance(self.engine, _Unnamed) and self.algorithm == DIRECT_METHOD

    def simulator(self, network: "Network", weights: "Weights") -> "Simulator":
        from ghostsens.engines.wrappers import ClockedSimulator, RecordingSimulator

        make = self.chosen.simulator
        assert make is not None
        if network.integrals and not self.chosen.is_exact:  # it follows their rules like any others
            network = replace(network, integrals=())
        if network.integrals or network.tallies:
            return RecordingSimulator.of(network, weights, self.simulator)
        if network.cycle is None:
            return make(network, weights, self.algorithm)
        return ClockedSimulator.of(network, weights, lambda inner, own: make(inner, own, self.algorithm))
