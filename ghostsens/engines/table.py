"""The engines by name, and what each can do. No other code looks at an engine's name.

Importing this is cheap: an engine's own modules are loaded when it is asked for a simulator.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import TYPE_CHECKING

from ghostsens.core.errors import GhostsensError
from ghostsens.core.options import Choice, Settings, option

if TYPE_CHECKING:
    from ghostsens.engines.simulator import Simulator
    from ghostsens.model.network import Network
    from ghostsens.model.weights import Weights

DIRECT_METHOD = "direct"


class Approach(Enum):
    """How an engine gets its answer."""

    SIMULATION = auto()
    MASTER_EQUATION = auto()
    LINEAR_NOISE = auto()
    EXPORT = auto()  # it runs a ghost model, and the table is analysed


class _Unnamed(str):
    """The name of the default engine, where the user has named none. Another may then stand in for it."""


@dataclass(frozen=True, kw_only=True)
class Engine:
    """One way to run a model.

    Attributes:
        name: What `--engine` calls it.
        title: What messages call it.
        approach: How it gets its answer.
        simulator: Makes its simulator from a network, the weights to sum and the name of an algorithm.
            None unless its approach is simulation.
        continuous_time: Whether it can follow rate rules, and rates that vary continuously with time.
        algorithms: What `--algorithm` may choose among. Empty if there is no choice.
        faster: The name of an engine to suggest when the time runs out.
        distrust: Says why the installed version of an outside program cannot be relied on, if it cannot.
    """

    name: str
    title: str
    approach: Approach = Approach.SIMULATION
    simulator: "Callable[[Network, Weights, str], Simulator] | None" = None
    continuous_time: bool
    algorithms: tuple[str, ...] = ()
    faster: str | None = None
    distrust: Callable[[], str | None] | None = None


def _copasi(network: "Network", weights: "Weights", algorithm: str) -> "Simulator":
    from ghostsens.engines.copasi.simulator import CopasiSimulator

    return CopasiSimulator(network, weights, algorithm)


def _distrust_of_copasi() -> str | None:
    from ghostsens.engines.copasi.trust import distrust

    return distrust()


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
    distrust=_distrust_of_copasi,
)
NATIVE = Engine(name="native", title="the native engine", simulator=_native, continuous_time=True)
FSP = Engine(name="fsp", title="the fsp engine", approach=Approach.MASTER_EQUATION, continuous_time=False)
LNA = Engine(name="lna", title="the lna engine", approach=Approach.LINEAR_NOISE, continuous_time=True)
BASICO = Engine(
    name="basico", title="basico", approach=Approach.EXPORT, continuous_time=False, faster=COPASI.name
)

ENGINES = {engine.name: engine for engine in (COPASI, NATIVE, FSP, LNA, BASICO)}
DEFAULT_ENGINE: str = _Unnamed(COPASI.name)


@dataclass(frozen=True, kw_only=True)
class EngineChoice(Settings):
    engine: str = option(
        Choice(tuple(ENGINES)),
        f"Default: {COPASI.name}, or {NATIVE.name} for what that cannot simulate.",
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
        make = self.chosen.simulator
        assert make is not None
        if network.integrals or network.tallies:
            from ghostsens.engines.recording import RecordingSimulator

            return RecordingSimulator.of(network, weights, self.simulator)
        if network.cycle is None:
            return make(network, weights, self.algorithm)
        from ghostsens.engines.clocked import ClockedSimulator

        return ClockedSimulator.of(network, weights, lambda inner, own: make(inner, own, self.algorithm))
