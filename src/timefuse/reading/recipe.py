"""What training decided about the meaning of a table. A later table is read by it, and nothing is decided anew."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

from timefuse.reading.column_schema import Column

# The code behind each value label.
Codes = Mapping[str, float | str]


@dataclass(frozen=True)
class OutcomeValues:
    """What a column of the outcome held: its classes or events, and the values that meant censoring.

    `censoring` is None where it is to be found anew. Text that few subjects had is not listed.
    """

    values: tuple[str, ...]
    censoring: tuple[str, ...] | None = ()
    codes: Codes = field(default_factory=dict)


@dataclass(frozen=True)
class Meanings:
    """The part of a recipe that neither a model's columns nor its options tell. Formats 1 to 3 have none of it."""

    # The predictors that held only 0 and 1
    flags: tuple[Hashable, ...] = ()
    # By the name of a category
    codes: Mapping[str, Codes] = field(default_factory=dict)
    # Under "outcome", "event", or "events:" and the name of an event
    outcomes: Mapping[str, OutcomeValues] = field(default_factory=dict)
    # What turned a length of follow-up into the unit of the time
    follow_up_factor: float | None = None
    # Whether follow-up began at time 0 for every subject
    starts_at_zero: bool = False


@dataclass(frozen=True)
class Recipe:
    """`columns` are the subject, the time and the predictors. A later table may lack the `optional` ones.

    The options are held as flags give them. Those about how a file was saved bind no other file.
    """

    columns: tuple[Column, ...]
    subject: str | None = None
    time: str | None = None
    cluster: str | None = None
    optional: frozenset[Hashable] = frozenset()
    meanings: Meanings = Meanings()
    # Whether a Cox model's axis is follow-up itself, so that its outcome is a start, a stop and an event
    has_intervals: bool = False
    read_options: Mapping[str, object] = field(default_factory=dict)
    outcome_options: Mapping[str, object] = field(default_factory=dict)

    @property
    def required(self) -> list[Column]:
        return [column for column in self.columns if column.name not in self.optional]
