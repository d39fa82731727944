"""The identity of a model, by which saved results are merged."""

import hashlib

from ghostsens.model.network import Network


def checksum(network: Network) -> str:
    """A hash of what is simulated. It is the same for two files that differ only in form.

    What goes in, and its repr, must stay as it is for a model whose meaning has not changed.
    """
    content = [network.state, network.start, sorted(network.constants.items()), network.events]
    content += [(channel.change, channel.propensity) for channel in network.channels if not channel.standby]
    # These are left out where there are none, as they were before models could have them.
    content += network.rate_rules
    content += [(index, event.delay) for index, event in enumerate(network.events) if event.delay != 0]
    return hashlib.sha256(repr(content).encode()).hexdigest()
