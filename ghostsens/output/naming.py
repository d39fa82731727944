"""The model's own names in place of its ids, in what people read. Scripts get the ids."""

import re
from collections.abc import Mapping

from ghostsens.model.names import own_names
from ghostsens.model.network import Network

# An id as a message quotes it.
_QUOTED_ID = re.compile(r"'(?P<id>[\w.]+)(?P<direction> \(backward\))?'")


def names_in(network: Network) -> dict[str, str]:
    """By id. A reaction may share a name with a species or a parameter, as its place tells them apart."""
    reactions = set(network.reaction_ids)
    names = own_names(reactions, network.display_names)
    names |= own_names(set(network.quantity_ids) - reactions, network.display_names)
    return dict(sorted(names.items()))


def with_names(message: str, names: Mapping[str, str]) -> str:
    """An id in a suggested option is not quoted, and so stays."""

    def renamed(found: re.Match[str]) -> str:
        return f"'{names.get(found['id'], found['id'])}{found['direction'] or ''}'"

    return _QUOTED_ID.sub(renamed, message)
