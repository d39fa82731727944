"""Parameter sensitivities of stochastic SBML and COPASI models, with error bars, from one simulation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ghostsens._version import __version__
from ghostsens.core.errors import GhostsensError

if TYPE_CHECKING:
    from ghostsens.api.analyzing import analyze
    from ghostsens.api.checking import check
    from ghostsens.api.fitting import LogLikelihood, fit, likelihood
    from ghostsens.api.merging import merge
    from ghostsens.api.ranging import sobol
    from ghostsens.api.sensitivities import prepare, steady_state, transient
    from ghostsens.api.simulating import simulate
    from ghostsens.api.sweeping import sweep
    from ghostsens.ghost_model import GhostModel, add_ghosts
    from ghostsens.loading.model import Model, load
    from ghostsens.output.fit import Fit
    from ghostsens.output.indices import Indices
    from ghostsens.output.result import Result, read_result
    from ghostsens.output.runs import Runs
    from ghostsens.problem import Evaluation, Problem

# Imported on first use, so that `ghostsens --help` and worker processes start quickly.
_HOMES = {
    "api.sensitivities": ("prepare", "steady_state", "transient"),
    "problem": ("Evaluation", "Problem"),
    "api.sweeping": ("sweep",),
    "api.simulating": ("simulate",),
    "output.runs": ("Runs",),
    "api.ranging": ("sobol",),
    "output.indices": ("Indices",),
    "api.fitting": ("LogLikelihood", "fit", "likelihood"),
    "output.fit": ("Fit",),
    "api.checking": ("check",),
    "ghost_model": ("GhostModel", "add_ghosts"),
    "api.analyzing": ("analyze",),
    "loading.model": ("Model", "load"),
    "api.merging": ("merge",),
    "output.result": ("Result", "read_result"),
}

__all__ = [
    "Evaluation",
    "Fit",
    "GhostModel",
    "GhostsensError",
    "Indices",
    "LogLikelihood",
    "Model",
    "Problem",
    "Result",
    "Runs",
    "__version__",
    "add_ghosts",
    "analyze",
    "check",
    "fit",
    "likelihood",
    "load",
    "merge",
    "prepare",
    "read_result",
    "simulate",
    "sobol",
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
    hint = ". The command `steady` is the function `steady_state`" if name == "steady" else ""
    raise AttributeError(f"module 'ghostsens' has no attribute '{name}'{hint}")


def __dir__() -> list[str]:
    return sorted([*__all__, "plots"])
