"""All that an engine gets beside the study."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ghostsens.core.settings import Steady, Work
from ghostsens.engines.simulator import Simulator
from ghostsens.ghosts.layout import Layout
from ghostsens.model.network import Network
from ghostsens.model.weights import Weights
from ghostsens.runner.probation import Probation
from ghostsens.study.study import Study


@dataclass(frozen=True, eq=False, kw_only=True)
class GhostCourse:
    """A ghost model, and the time course that suits it."""

    sbml: str
    layout: Layout
    network: Network  # as `analyze` would read it back
    duration: float
    intervals: int


@dataclass(frozen=True, eq=False, kw_only=True)
class Neighbourhood:
    """What evaluations of one problem at nearby values may share.

    Attributes:
        centre: Gives the study at values that are the same for all of them.
        kept: Whatever an engine has stored for this centre.
        kept_for_all: The same for all values with this structure.
    """

    centre: Callable[[], Study]
    kept: dict[Any, Any]
    kept_for_all: dict[Any, Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Call:
    work: Work
    steady: Steady
    started: float  # as time.time(); the time limit counts from here
    estimator: str
    simulator: Callable[[Network, Weights], Simulator]  # if the engine simulates
    faster_engine: str | None  # to suggest when the time runs out
    ghost_course: Callable[[], GhostCourse]
    neighbourhood: Neighbourhood | None = None
    probation: Probation | None = None
