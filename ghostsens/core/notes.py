"""What a result says beside its numbers: notes, the status of a row, and why a run ended.

Code decides by these types, never by the wording of a message.
"""

from dataclasses import dataclass
from enum import Enum, IntEnum, StrEnum, auto

WARNING = "WARNING: "  # begins such a note in a result, which keeps its notes as text


class Topic(Enum):
    """What a note is about."""

    SIZE = auto()  # that noise cannot matter at this one; it comes before all others
    FILE = auto()  # how the model was got out of the user's file
    SET_VALUE = auto()  # a value that the user changed
    UNITS = auto()  # how amounts became particles
    LAWS = auto()  # how a rate law became propensities
    START = auto()  # where runs start
    ROUNDING = auto()  # of the initial counts
    ROUNDING_EVENT = auto()  # an event that can set a count to a fraction
    IGNORED = auto()  # a part of the model that has no effect
    GHOSTS = auto()  # what a ghost model cannot do, or what it recorded when it was made
    METHOD = auto()  # how the numbers were worked out
    ROWS = auto()  # why some rows are as they are
    RUN = auto()  # why the work ended early


@dataclass(frozen=True)
class Note:
    """A remark for the user, in whole sentences."""

    topic: Topic
    text: str
    warning: bool = False  # the result may not be what the user meant

    def __str__(self) -> str:
        return WARNING + self.text if self.warning else self.text


class Status(IntEnum):
    """How far a row can be trusted. Larger is worse, so the worst of several is their maximum."""

    OK = 0
    APPROXIMATE = 1
    UNCONVERGED = 2
    UNSUPPORTED = 3

    @classmethod
    def of(cls, label: str) -> "Status":
        """A label that this version does not know is not to be trusted."""
        return cls.__members__.get(label.upper(), cls.UNCONVERGED)

    @property
    def label(self) -> str:
        """As the column `status` has it."""
        return self.name.lower()


class Stop(StrEnum):
    """Why sampling ended. The values are what `Result.run["stopped_by"]` holds."""

    PRECISION = "precision"
    WORK = "work"
    TIME = "time"
    INTERRUPT = "interrupt"
    LOST_CLUSTER = "lost cluster"


WHY_IT_ENDED = {
    Stop.TIME: "The time ran out",
    Stop.INTERRUPT: "The work was interrupted",
    Stop.LOST_CLUSTER: "The Dask cluster was lost",
}
