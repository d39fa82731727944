"""The native engine: the network compiled to machine code, with exact weights.

It has two simulators. `lanes` runs small networks without events side by side, in vector code that is written
for each network. `graph` runs all others one at a time, in a single numba kernel that is driven by tables.
See "The native kernels" in docs/architecture.md.
"""

from ghostsens.engines.simulator import Simulator
from ghostsens.model.network import Network, Role
from ghostsens.model.twin import Twin
from ghostsens.model.weights import Weights

# Side by side, every lane works out every propensity at every step; past this a dependency graph wins.
MOST_CHANNELS_IN_LANES = 100
# In a twin that graph has three channels for one, each with the formulas of both copies, so it wins later.
MOST_COUPLED_CHANNELS_IN_LANES = 200


def native_simulator(network: Network, weights: Weights, algorithm: str = "") -> Simulator:
    """The native simulator that suits the network. It has no choice of algorithm."""
    # The imports wait until here because only the graph needs to load numba.
    if not _fires_only(network) or len(network.channels) > MOST_CHANNELS_IN_LANES:
        from ghostsens.engines.native.graph import GraphSimulator

        return GraphSimulator(network, weights, native_pairs)
    from ghostsens.engines.native.lanes import LaneSimulator

    return LaneSimulator(network, weights, native_pairs)


def native_pairs(twin: Twin) -> Simulator:
    """The native simulator that suits a twin."""
    single = twin.single
    if not _fires_only(single) or len(single.channels) > MOST_COUPLED_CHANNELS_IN_LANES:
        from ghostsens.engines.native.graph import GraphSimulator

        return GraphSimulator(twin.network, Weights.of(twin.network, []), native_pairs)
    from ghostsens.engines.native.lanes import CoupledLanes

    return CoupledLanes(twin.side_by_side, Weights.of(twin.side_by_side, []), native_pairs)


def _fires_only(network: Network) -> bool:
    """Whether nothing but firings changes the counts and the rates."""
    has_events = any(event.role is not Role.RECORDING for event in network.events)
    return not (has_events or network.uses_time or network.rate_rules)
