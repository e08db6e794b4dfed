"""Tell which values of an event column mean censoring, and stop where that would be a guess."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from difflib import get_close_matches

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing, private
from timefuse.issues import Fix, Suspected, warn
from timefuse.outcomes.labels.labelling import Rows
from timefuse.outcomes.labels.trained_values import (
    coded_anew,
    in_trained_spelling,
    quoted,
    value_text,
    values_to_remember,
)
from timefuse.outcomes.time_scale import words
from timefuse.reading.endpoint_names import is_death_name
from timefuse.reading.recipe import Codes, OutcomeValues
from timefuse.spelling import as_names, as_text, fold, level_key

NO_EVENT = "none"
CENSORED = -1

_BLANK = "blank"
_SURELY_CENSORED = {NO_EVENT, "no event", "censored", "censor", "alive"}
_MAYBE_CENSORED = re.compile(
    r"\b(lost|loss (to|of) f|ltfu?\b|lfu\b|withdr|drop(ped)? ?out|dropped|cens(o|u|$)|cnsr|zensiert|alive|living"
    r"|surviv(ed|or|ing)|[eo]\w*migrat|moved|relocat|transfer|refus|declined$|discontinu|complete[dr]|ongoing|active$"
    r"|still\b|administrativ|end of|(study|follow ?up) (end|clos)|eos$|left\b(?! (v|h|a))|unknown$|untrace|unreach"
    r"|free$|healthy$|well$|none$|no\b|not\b|without\b|perdu|vivant|lebend|vivo$)"
)
_FLAG_WORD = re.compile(r".*(cnsr|censor|censur|zensi|cens$).*|(is)?(alive|lost|survived|survivor|free)|eventfree|ltfu")


@dataclass(frozen=True)
class EventCodes:
    positions: np.ndarray  # per row: in `names`, or CENSORED, or NaN
    names: list[str]
    blank_is_censored: bool = False

    def with_blanks(self, positions: np.ndarray) -> np.ndarray:
        """Blanks count as censored where the user says so."""
        return np.nan_to_num(positions, nan=CENSORED) if self.blank_is_censored else positions


def read_event_codes(rows: Rows, name: Hashable, censored: object, of_event: str | None = None) -> EventCodes:
    """`of_event` names the one of `events` whose flag this column is."""
    option, role = ("`event`", "event") if of_event is None else ("`events`", f"events:{of_event}")
    column, file_codes = rows.frame[name], rows.codes.get(name, {})
    codes, distinct = pd.factorize(column)
    values = list(map(value_text, distinct))
    if column.dtype.kind in "fM" and len(values) > 2 and not all(value.lstrip("-").isdecimal() for value in values):
        times = "times belong in `event_time`" if option == "`event`" else "the flag comes before its time"
        raise InputError(
            f"{option}: column {name!r} holds values such as {private(listing(values, 3))}, not kinds of event. "
            f"It takes the column with 0 for censored; {times}."
        )
    named = as_names(censored)
    if (trained := rows.trained_values(role)) is None:
        censoring = _censoring(name, values, named, file_codes, option)
        rows.outcomes[role] = values_to_remember(column, rows.subjects, file_codes, censoring)
    else:
        values, censoring = _as_trained(name, values, named, file_codes, option, trained)
    events = sorted(set(values) - censoring)
    # A later cohort may lack one of several events.
    if not events and (rows.trained is None or of_event is None):
        raise InputError(f"{option}: column {name!r} has no event, only censoring ({quoted(censoring) or 'blanks'}).")
    if NO_EVENT in map(fold, events):
        raise InputError(
            f"{option}: column {name!r} marks censoring with {quoted(censoring)} and also has an event called "
            f"{NO_EVENT!r}, which is the name of the class without an event. Rename that event, or add it to "
            "`censored`."
        )
    position = {event: index for index, event in enumerate(events)}
    positions = np.array([position.get(value, CENSORED) for value in values] + [np.nan])[codes]
    return EventCodes(positions, events, _BLANK in map(fold, named))


def _censoring(name: object, values: list[str], named: list[object], file_codes: Codes, option: str) -> set[str]:
    return _declared(name, values, named, file_codes) if named else _evident(name, values, file_codes, option)


def _as_trained(
    name: object, values: list[str], named: list[object], file_codes: Codes, option: str, trained: OutcomeValues
) -> tuple[list[str], set[str]]:
    """The values in training's spelling, and those of them that mean censoring."""
    spelling = in_trained_spelling(values, file_codes, trained)
    if trained.censoring is None:
        censoring = _censoring(name, values, named, file_codes, option)
    else:
        censoring = _censoring_as_trained(name, spelling, named, file_codes, option, trained)
    events = [value for value in values if value not in censoring]
    unknown = [value for value in events if spelling[value] not in trained.values]
    spelling |= {value: value for value in unknown}
    if unknown and len(events) == len(trained.values) == 1:
        spelling[events[0]] = trained.values[0]
        warn(
            f"In column {name!r}, {quoted(events)} was taken for the event that training called "
            f"{quoted(trained.values)}, and {quoted(censoring) or 'nothing'} for censoring.",
            kind="event_renamed",
            columns=[name],
        )
    elif unknown and trained.values:
        warn(f"Column {name!r} has events that training did not: {quoted(unknown)}.", kind="new_event", columns=[name])
    return [NO_EVENT if value in censoring else spelling[value] for value in values], {NO_EVENT}


def _censoring_as_trained(
    name: object, spelling: dict[str, str], named: list[object], file_codes: Codes, option: str, trained: OutcomeValues
) -> set[str]:
    values, known_censoring = list(spelling), set(trained.censoring or ())
    as_events = {value for value in values if spelling[value] in trained.values}
    as_censoring = {value for value in values if spelling[value] in known_censoring}
    by_code = {value for value in values if value in file_codes and fold(value) != fold(spelling[value])}
    against_labels = any(map(_sounds_censored, by_code & as_events)) or any(map(is_death_name, by_code & as_censoring))

    unknown = set(values) - as_events - as_censoring
    listed = {value for value in unknown if level_key(value) in map(level_key, named)}
    unknown -= listed
    evident = _plainly_censored(values, file_codes)
    censoring = as_censoring | listed | (evident & unknown)
    new_events = unknown - censoring
    lacks_an_event = not set(trained.values) <= set(spelling.values())
    lacks_censoring = bool(known_censoring) and not (as_censoring or listed)
    fits = not any(map(_sounds_censored, new_events))
    if unknown and (lacks_an_event or lacks_censoring):
        # Other values then stand for those of training, so the column must tell its own meaning, and the same.
        is_renamed = not as_events and len(new_events) == len(trained.values) == 1
        agrees = bool(evident) and not evident & as_events and (as_censoring <= evident or not evident & unknown)
        fits = fits and agrees and (is_renamed or not new_events)
    if against_labels or not fits:
        raise coded_anew(option, name, values, trained)
    return censoring


def _plainly_censored(values: list[str], file_codes: Codes) -> set[str]:
    zeros = {value for value in values if file_codes.get(value) == 0}
    zeros = zeros or {value for value in values if level_key(value) == "0"}
    return zeros or {value for value in values if fold(value) in _SURELY_CENSORED}


def _evident(name: object, values: list[str], file_codes: Codes, option: str) -> set[str]:
    censoring = _plainly_censored(values, file_codes)
    events = set(values) - censoring
    if doubtful := {value for value in events if _sounds_censored(value) and fold(value) != NO_EVENT}:
        likely = doubtful | {value for value in censoring if _sounds_censored(value) or level_key(value) == "0"}
        fix = Fix("censored", sorted(likely))
        raise Suspected(
            f"{option}: in column {name!r}, {quoted(doubtful)} would count as an event, but sounds like censoring. "
            f"List the values that mean censoring: probably {private(fix)}.",
            fix,
            kind="censoring_unclear",
            columns=[name],
        )
    coded = all(level_key(value).isdecimal() for value in values)
    if coded and events and any(map(_FLAG_WORD.fullmatch, words(name))):
        raise Suspected(
            f"{option}: column {name!r} is named like a censoring flag, in which 1 or yes means no event. If it is "
            "one, use `censored=1`. If 1 is the event, use `censored=0`.",
            Fix("censored", 1),
            Fix("censored", 0),
            kind="censoring_unclear",
            columns=[name],
        )
    if not censoring and len(events) > 1:
        guess = " (`censored=1` for the coding 1 = censored, 2 = event)" if events == {"1", "2"} else ""
        fixes = [Fix("censored", 1)] if guess else []
        raise Suspected(
            f"{option}: column {name!r} has no 0, so each of {quoted(events)} would count as an event. List the "
            f"values that mean censoring in `censored`{guess}. If nobody is censored, use `censored=0`.",
            *fixes,
            Fix("censored", 0),
            kind="censoring_unclear",
            columns=[name],
        )
    return censoring


def _declared(name: object, values: list[str], named: list[object], file_codes: Codes) -> set[str]:
    """The values that the user names, as they are spelt or by the code behind a value label."""
    found = {
        as_text(wanted): {value for value in values if level_key(value) == level_key(wanted)}
        or {value for value in values if value in file_codes and level_key(file_codes[value]) == level_key(wanted)}
        for wanted in named
    }
    censoring = set().union(*found.values())
    events = set(values) - censoring
    doubtful = set(filter(_sounds_censored, events))
    for wanted, matches in found.items():
        # A second cohort may lack one of the reasons, so a value that is absent is an error only if it seems misspelt.
        misspelt = not censoring or doubtful or get_close_matches(fold(wanted), map(fold, events), cutoff=0.7)
        if not matches and misspelt and level_key(wanted) not in ("0", _BLANK):
            raise InputError(f"`censored`: column {name!r} has no value {wanted!r}. It holds {quoted(values)}.")
    if forgotten := {value for value in events if fold(value) in _SURELY_CENSORED - {NO_EVENT}}:
        raise InputError(f"`censored` must list every value that means no event, so also {quoted(forgotten)}.")
    if doubtful:
        warn(
            f"In column {name!r}, {quoted(doubtful)} counts as an event, since `censored` does not list it.",
            kind="censoring_as_event",
            columns=[name],
        )
    return censoring


def _sounds_censored(value: str) -> bool:
    text = " ".join(words(value)) if not level_key(value).isdecimal() else ""
    return bool(_MAYBE_CENSORED.search(text)) and not re.search(r"\b(died|dead|death|deceased)\b(?! free)", text)
