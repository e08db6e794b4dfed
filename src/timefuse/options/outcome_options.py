"""The options that define the outcome, and the sample."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from typing import Annotated as A

from timefuse.options.group import Group
from timefuse.options.kinds import (
    Key,
    Names,
    OneOf,
    Pairs,
    Span,
    Switch,
    Text,
    Typed,
)
from timefuse.vocabulary import DAYS_IN


class EventColumns(Pairs[str | tuple[str, str]]):
    """A flag and a time, or text. Only the table can tell whether a colon in the text parts two columns."""

    def _read_one(self, value: object) -> str | tuple[str, str]:
        column = Text("", "")
        if not isinstance(value, list | tuple):
            return column.read(value)
        if len(value) != 2:
            raise ValueError("a flag and a time for each event, or a column of times")
        return column.read(value[0]), column.read(value[1])

    def as_typed(self, value: dict[str, str | tuple[str, str]]) -> Typed:
        return super().as_typed({name: own if isinstance(own, str) else ":".join(own) for name, own in value.items()})


@dataclass(frozen=True, kw_only=True)
class StatusOptions(Group):
    """An outcome that is a status at each visit"""

    outcome: A[str | None, Text("COL", "A visit's class; with --horizon, a later one's.", common=True)] = None
    absorbing: A[list[str] | None, Names("CLASSES", "Classes, such as death, that never end.", common=True)] = None
    keep_status: A[bool | None, Switch("", "Use the present status to predict the later one.")] = None


@dataclass(frozen=True, kw_only=True)
class FollowUpOptions(Group):
    """An outcome that is an event"""

    event_time: A[str | None, Text("COL", "Or: when follow-up ended, on the scale of --time.", common=True)] = None
    event: A[str | None, Text("COL", "Why it ended: 0 is censoring, others name events.", common=True)] = None
    censored: A[list[str] | None, Names("VALUES", "The values of --event that mean censoring.")] = None
    follow_up: A[str | None, Text("COL", "In place of --event-time: the time since the first visit.")] = None
    follow_up_unit: A[
        str | None,
        OneOf("UNIT", "That of --follow-up, --events or --stop, which then run from the first visit.", tuple(DAYS_IN)),
    ] = None
    events: A[
        dict[str, str | tuple[str, str]] | None,
        EventColumns(
            "NAME=FLAG:TIME",
            "Or: several events. The first to happen counts.",
            common=True,
        ),
    ] = None
    last_seen: A[str | None, Text("COL", "With --events NAME=COL: when follow-up ended for those without any.")] = None
    stop: A[str | None, Text("COL", "In place of --event-time: a row runs from --time, or 0, to this time.")] = None

    @property
    def event_times(self) -> list[str]:
        """The columns that may say when follow-up ended."""
        from timefuse.outcomes.labels.event_options import interpretations

        of_events = (str(names[-1]) for given in (self.events or {}).values() for names in interpretations(given))
        return [name for name in (self.event_time, self.last_seen, self.stop, *of_events) if name is not None]

    def columns_of_events(self, columns: Collection[Hashable] | None = None) -> list[str]:
        """The flags and times that `events` names in a table with these columns; or all that it may name."""
        from timefuse.outcomes.labels.event_options import event_columns, interpretations

        given = (self.events or {}).values()
        if columns is None:
            return [str(name) for entry in given for names in interpretations(entry) for name in names]
        return [str(name) for entry in given for name in event_columns(entry, columns)]


@dataclass(frozen=True, kw_only=True)
class OutcomeOptions(FollowUpOptions, StatusOptions):
    """Either kind of outcome"""

    horizon: A[float | str | None, Span("H", "How far ahead to predict, in the unit of --time.", common=True)] = None
    time_unit: A[
        str | None, OneOf("UNIT", "That of --time and --horizon: hours, days, weeks, months or years.", tuple(DAYS_IN))
    ] = None
    censoring_weights: A[
        bool | None,
        Switch("", "Weight visits for the chance that their outcome is known. Default: on but for --paper.", True),
    ] = None

    @property
    def has_outcome(self) -> bool:
        return bool(self.outcome or self.given(FollowUpOptions))


@dataclass(frozen=True, kw_only=True)
class Sampling(Group):
    """How the sample was drawn"""

    weights: A[str | None, Text("COL", "Survey weights.")] = None
    cluster: A[
        str | None,
        Key("COLS", "A family or site, by one column or several, which folds and standard errors keep together."),
    ] = None
    repeated: A[
        str | None, OneOf("WHAT", "keep or drop exact repeats of a row. Needed if there are any.", ("keep", "drop"))
    ] = None
