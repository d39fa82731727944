"""Parameter sensitivities of stochastic SBML and COPASI models, with error bars, from one simulation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ._version import __version__
from .errors import GhostsensError

if TYPE_CHECKING:
    from .api import steady_state, transient
    from .checking import check
    from .export_route import GhostModel, add_ghosts, analyze
    from .loading import Model, load
    from .merging import merge
    from .result import Result, read_result
    from .sweeping import sweep

# Imported on first use, so that `ghostsens --help` and worker processes start quickly.
_HOMES = {
    "api": ("steady_state", "transient"),
    "sweeping": ("sweep",),
    "checking": ("check",),
    "export_route": ("GhostModel", "add_ghosts", "analyze"),
    "loading": ("Model", "load"),
    "merging": ("merge",),
    "result": ("Result", "read_result"),
}

__all__ = [
    "GhostModel",
    "GhostsensError",
    "Model",
    "Result",
    "__version__",
    "add_ghosts",
    "analyze",
    "check",
    "load",
    "merge",
    "read_result",
    "steady_state",
    "sweep",
    "transient",
]


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    if name == "plots":
        return import_module(".plots", __name__)
    raise AttributeError(f"module 'ghostsens' has no attribute '{name}'")


def __dir__() -> list[str]:
    return sorted([*__all__, "plots"])
