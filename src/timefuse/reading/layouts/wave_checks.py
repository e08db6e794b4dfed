"""Checks that keep the waves of a study from making false visits, or from being known too early."""

import re
from collections.abc import Mapping, MutableMapping
from itertools import chain

import numpy as np
import pandas as pd

from timefuse.errors import listing
from timefuse.issues import Fix, Suspected
from timefuse.reading.layouts.matching import NamedTable, varies_within
from timefuse.reading.layouts.wide_names import evident_series
from timefuse.reading.log import Log
from timefuse.reading.raw import Values
from timefuse.reading.read_options import ReadOptions
from timefuse.spelling import fold

_OF_A_WAVE = re.compile(r"^(?:r|w|wave)_?\d+_?[a-z]|[_. ](?:w|wave|visit)[_ ]?\d+$", re.IGNORECASE)
_TOOK_PART = re.compile(r"^in_?(w|wave|study)?$|present|attend|particip|respon|interview|took_?part|complete|seen")


def suspect_wide(table: NamedTable, options: ReadOptions) -> None:
    """Stop at a table with a row per subject whose time is absent, or is one column of a series."""
    time, subject = table.find(options.time), table.find(options.subject)
    if subject is None or (time and (options.is_real(time.name) or not re.search(r"[\d_. ]", time.name))):
        return
    if len(subject.values.unique()) < len(table):
        return
    names = [column.name for column in table.columns if column is not subject]
    series = {stem: members for stem, members in evident_series(names, str(options.time)).items() if len(members) > 1}
    shown, wide = listing((repr(member.name) for member in chain(*series.values())), 4), Fix("wide", True)
    if time is None and series:
        raise Suspected(
            f"`time`: there is no column {options.time!r}, and {shown} look like waves. To stack them, give {wide}.",
            wide,
            kind="wide_table",
        )
    for stem, members in series.items():
        if time and len(series) > 1 and time.name in (member.name for member in members):
            real = Fix("as_is", [time.name])
            raise Suspected(
                f"Columns {shown} look like waves, so later values would be known at the first. To stack them, "
                f"give {wide} and {Fix('time', stem)}. To read each row as one visit, give {real}.",
                real,
                kind="wide_table",
            )


def suspect_wave_columns(values: Mapping[str, Values], subject: str, options: ReadOptions, log: Log) -> None:
    """Stop at columns such as bmi_w1 and bmi_w2 in a long table, which repeat at each of a subject's visits."""
    names = [name for name in values if _OF_A_WAVE.search(name) and not options.is_real(name)]
    if len(names) < 2 or (subjects := pd.factorize(values[subject])[0]).max() + 1 == len(subjects):
        return
    for members in evident_series(names, "").values():
        names = [member.name for member in members]
        if len(names) > 1 and not any(len(varies_within(pd.factorize(values[name])[0], subjects)) for name in names):
            unread, real = Fix("exclude", names), Fix("as_is", names)
            log.suspect(
                f"Columns {listing(map(repr, names))} look like waves but stand at every visit, so later values "
                f"would be known at earlier visits. Give {unread}; or {real} if all were known from the start.",
                unread,
                real,
                kind="waves_at_every_visit",
            )


def rows_with_a_visit(
    values: MutableMapping[str, Values], series: list[str], time: str | None, log: Log
) -> np.ndarray | None:
    """Which rows of a stacked table have a value. A series that only says who took part is taken out."""
    if not series:
        return None
    filled = {name: ~np.asarray(pd.isna(values[name])) for name in series}
    # Exports leave a tick box at 0 for a wave that never took place.
    filled |= {name: filled[name] & np.asarray(values[name] != 0) for name in series if "___" in name}
    n_filled = np.sum(list(filled.values()), axis=0)
    for name in series:
        if name == time or len(filled) < 2 or values[name].dtype.kind not in "iuf":
            continue
        flags, alone = np.asarray(values[name]), filled[name] & (n_filled == 1)
        if not alone.any() or (flags[alone] != 0).any() or (flags[filled[name] & ~alone] != 1).any():
            continue
        if _TOOK_PART.search(fold(name)):
            log.note(
                f"By its name and its values, column {name!r} only says who took part in each wave. It was left out.",
                kind="attendance_series",
            )
            n_filled -= filled.pop(name)
            del values[name]
        elif time not in series:
            log.doubt(
                f"Column {name!r} is 0 wherever a wave has no other value, and those waves count as visits. "
                "If it says who took part, `exclude` it.",
                kind="attendance_series",
            )
    log.skip("times of a wide row without any value", int((n_filled == 0).sum()))
    return n_filled > 0
