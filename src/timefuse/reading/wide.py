"""Stack a wide table (mmse_65, mmse_66, …) into one row per subject and time."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa

from timefuse.errors import InputError, listing
from timefuse.reading.raw import Log, RawColumn
from timefuse.spelling import fold

_SEPARATED = re.compile(r"(.+?)[_. -]+(?:w|wave|v|visit|t|y|year|age)?[_ ]?(\d+(?:\.\d+)?)", re.IGNORECASE)
_JOINED = re.compile(r"(.*[^\d_. -])(\d+)")

Groups = dict[str, dict[float, RawColumn]]


def stack(columns: list[RawColumn], time: str, known: Collection[str], log: Log) -> tuple[list[RawColumn], list[str]]:
    """The long table, and the names of its stacked columns. `known` names those of a fitted model."""
    known = set(map(fold, known))
    loose = [column for column in columns if fold(column.name) not in known]
    groups = _repeated(loose, _SEPARATED, known) or _repeated(loose, _JOINED, known)
    if not groups:
        raise InputError("`wide` needs columns that end in their time, such as mmse_65 and mmse_66.")
    times = sorted({moment for group in groups.values() for moment in group})
    n_rows = len(columns[0].values)
    rows, steps = np.divmod(np.arange(n_rows * len(times)), len(times))

    stacked = [_stacked(stem, group, times, steps * n_rows + rows) for stem, group in groups.items()]
    used = {id(column) for group in groups.values() for column in group.values()}
    fixed = [_repeated_down(column, rows, len(times)) for column in columns if id(column) not in used]
    _check_fixed([column for column in fixed if fold(column.name) not in known], groups, times, log)
    log.notes.append(f"Stacked {listing(groups, 12)} over the times {listing((f'{t:g}' for t in times), 12)}.")
    if fold(time) in map(fold, groups):
        # With age_1, age_2, … the endings only number the waves.
        return fixed + stacked, list(groups)
    if any(fold(column.name) == fold(time) for column in fixed):
        raise InputError(
            f"`time` names the new column for the endings of a wide table, but {time!r} is a column "
            "already. Choose another name, or `exclude` that column."
        )
    return [*fixed, RawColumn(time, pa.array(np.array(times)[steps])), *stacked], list(groups)


def _check_fixed(fixed: list[RawColumn], groups: Groups, times: list[float], log: Log) -> None:
    stems = set(map(fold, groups))
    endings: dict[str, list[str]] = {}
    for column in fixed:
        if fold(column.name) in stems:
            raise InputError(
                f"Column {column.name!r} has the name that `wide` gives to a stacked series. "
                "Add its time to its name, rename it, or `exclude` it."
            )
        if (match := _JOINED.fullmatch(column.name)) and float(match[2]) in times:
            endings.setdefault(fold(match[1]), []).append(column.name)
    # A series left unstacked shows later values to earlier visits.
    if series := [name for names in endings.values() if len(names) > 1 for name in names]:
        log.doubt(
            f"Columns {listing(map(repr, series))} were not stacked, so each holds at every visit. If their "
            "endings are times, put an underscore before them, as in mmse_65."
        )


def _repeated(columns: list[RawColumn], pattern: re.Pattern[str], known: set[str]) -> Groups:
    groups: Groups = {}
    stems: dict[str, str] = {}
    for column in columns:
        if (match := pattern.fullmatch(column.name)) and not column.name.startswith("Unnamed: "):
            group = groups.setdefault(stems.setdefault(fold(match[1]), match[1]), {})
            if (other := group.setdefault(float(match[2]), column)) is not column:
                raise InputError(f"Columns {other.name!r} and {column.name!r} are for the same time. Rename one.")
    # The study's times are those of its longest series: il_6 and il_10 among ages are not a series.
    series = [set(group) for stem, group in groups.items() if len(group) > 1 or fold(stem) in known]
    longest = max(series, key=lambda times: (len(times), series.count(times)), default=set())
    times = longest.union(*(other for other in series if other & longest))
    span = (min(times, default=np.inf), max(times, default=np.inf))
    return {
        stem: group
        for stem, group in groups.items()
        if times.intersection(group) or fold(stem) in known or (len(group) > 1 and span[0] < min(group) < span[1])
    }


def _repeated_down(column: RawColumn, rows: np.ndarray, n_times: int) -> RawColumn:
    return replace(column, values=column.values.take(rows), place=lambda row: column.place(row // n_times))


def _stacked(stem: str, group: dict[float, RawColumn], times: list[float], order: np.ndarray) -> RawColumn:
    members = [group[moment] for moment in sorted(group)]
    types = {member.values.type for member in members if member.values.null_count < len(member.values)}
    numeric = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in types)
    common = next(iter(types)) if len(types) == 1 else pa.float64() if numeric else pa.string()
    gap = pa.nulls(len(members[0].values), common)
    parts = [group[t].values if t in group and group[t].values.null_count < len(gap) else gap for t in times]

    value_labels: dict[object, str] = {}
    for member in members:
        for code, label in member.value_labels.items():
            if fold(value_labels.setdefault(code, label)) != fold(label):
                raise InputError(
                    f"Column {member.name!r} labels code {code} as {label!r}, but an earlier {stem!r} column "
                    f"labels it as {value_labels[code]!r}. Code all times alike."
                )

    def place(row: int) -> str:
        member = group[times[row % len(times)]]
        return f"{member.place(row // len(times))} under {member.name!r}"

    levels = list(dict.fromkeys(level for member in members for level in member.levels or ()))
    labels = {member.label for member in members}
    return RawColumn(
        stem,
        pa.concat_arrays([part.cast(common) for part in parts]).take(order),
        place,
        label=labels.pop() if len(labels) == 1 else None,
        levels=levels or None,
        ordered=all(member.ordered for member in members),
        value_labels=value_labels,
    )
