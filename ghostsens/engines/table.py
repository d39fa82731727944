"""The engines by name, and what each can do. No other code looks at an engine's name.

Importing this is cheap: an engine's own modules are loaded when it is asked for a simulator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from ghostsens.core.errors import GhostsensError
from ghostsens.core.options import Choice, Settings, option

if TYPE_CHECKING:
    from ghostsens.engines.simulator import Simulator
    from ghostsens.model.network import Network
    from ghostsens.model.weights import Weights

DIRECT_METHOD = "direct"


@dataclass(frozen=True, kw_only=True)
class Engine:
    """One way to run a model.

    Attributes:
        name: What `--engine` calls it.
        title: What messages call it.
        simulator: Makes its simulator from a network, the weights to sum and the name of an algorithm.
            None for an engine that solves equations, and has no paths.
        continuous_time: Whether it can follow a rate that varies continuously with time.
        algorithms: What `--algorithm` may choose among. Empty if there is no choice.
        faster: The name of an engine to suggest when the time runs out.
    """

    name: str
    title: str
    simulator: "Callable[[Network, Weights, str], Simulator] | None"
    continuous_time: bool
    algorithms: tuple[str, ...] = ()
    faster: str | None = None


def _copasi(network: "Network", weights: "Weights", algorithm: str) -> "Simulator":
    from ghostsens.engines.copasi.simulator import CopasiSimulator

    return CopasiSimulator(network, weights, algorithm)


def _native(network: "Network", weights: "Weights", algorithm: str) -> "Simulator":
    from ghostsens.engines.native import native_simulator

    return native_simulator(network, weights)


COPASI = Engine(
    name="copasi",
    title="COPASI",
    simulator=_copasi,
    continuous_time=False,
    algorithms=(DIRECT_METHOD, "gibson-bruck"),
    faster="native",
)
NATIVE = Engine(name="native", title="the native engine", simulator=_native, continuous_time=True)
FSP = Engine(name="fsp", title="the fsp engine", simulator=None, continuous_time=False)

ENGINES = {engine.name: engine for engine in (COPASI, NATIVE, FSP)}


@dataclass(frozen=True, kw_only=True)
class EngineChoice(Settings):
    engine: str = option(Choice(tuple(ENGINES)), f"Default: {COPASI.name}.", default=COPASI.name)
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
            raise GhostsensError(
                "--estimator chooses how to sample. Leave it out with an engine that does not."
            )
        if self.algorithm != DIRECT_METHOD and self.algorithm not in self.chosen.algorithms:
            raise GhostsensError(
                "--algorithm chooses among COPASI's methods. Leave it out with another engine."
            )

    @property
    def chosen(self) -> Engine:
        return ENGINES[self.engine]

    def simulator(self, network: "Network", weights: "Weights") -> "Simulator":
        assert self.chosen.simulator is not None
        return self.chosen.simulator(network, weights, self.algorithm)
