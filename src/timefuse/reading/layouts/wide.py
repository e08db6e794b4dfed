"""Stack a wide table (mmse_65, mmse_66, …) into one row per subject and time."""

import re
from itertools import chain

import numpy as np
import pyarrow as pa

from timefuse.errors import InputError, listing
from timefuse.issues import Fix, Suspected
from timefuse.reading.layouts.wide_names import (
    Member,
    Series,
    find_series,
    patterns_of,
    same_time,
    series_by_pattern,
    unstacked_series,
    with_bare_names,
    worded_pattern,
)
from timefuse.reading.log import Log
from timefuse.reading.raw import Code, RawColumn
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.values.cells import MISSING_WORDS, Spellings
from timefuse.reading.values.placeholders import may_say_no_answer
from timefuse.reading.values.visit_names import times_of
from timefuse.spelling import as_names, fold

# The pattern of a first wave whose names have no time in them: bmi, beside bmi_2 and bmi_3.
_BARE = "{name}"
_ZERO_OR_ONE = r"[01](?:[.,]0)?|(?i:yes|no|true|false|checked|unchecked)"


def stack(columns: list[RawColumn], options: ReadOptions, log: Log) -> tuple[list[RawColumn], list[str]]:
    """The long table, and the names of its stacked columns."""
    time, by_name = str(options.time), {column.name: column for column in columns}
    known = set(map(fold, options.needed))
    named = chain(
        *map(as_names, (options.subject, options.subject_parts, options.birth_date, options.ages, options.as_is))
    )
    unstacked = known | set(map(fold, named))
    loose = [name for name in by_name if fold(name) not in unstacked]
    series = _series(loose, known, options)
    if not series:  # a later file that is long already
        return columns, []
    if _BARE in as_names(options.wide_pattern):
        series = with_bare_names(series, by_name)
    used = {member.name for member in chain(*series.values())}
    if len(used) < sum(column.name in used for column in columns):
        raise InputError("Column names are repeated among those to stack. Rename the columns.")
    if options.recipe is None:
        _check_unstacked([name for name in loose if name not in used], series, options, log)
    if options.recipe is None and not options.wide_pattern:
        _check_tick_boxes({stem: series[stem] for stem in filter(options.may_be_returned, series)}, by_name, log)

    # With age_1, age_2, … the endings only tell the waves apart.
    stems = set(map(fold, series))
    has_time = fold(time) in stems
    time_of = _wave_times(series, has_time, options, log)
    times = sorted(set(time_of.values()))
    ages = [stem for stem in series if re.search(r"(?<![a-z])age", fold(stem))]
    if (
        fold(time) == "age"
        and ages
        and not has_time
        and times[-1] < 10
        and not (options.recipe or options.is_real(time))
    ):
        real = Fix("as_is", [time])
        log.suspect(
            f"The new column {time!r} would hold the numbers of the waves. For the ages, give "
            f"{Fix('time', ages[0])}; if those numbers are ages, {real}.",
            real,
            kind="waves_as_ages",
        )
    n_rows = len(columns[0].values)
    rows, steps = np.divmod(np.arange(n_rows * len(times)), len(times))
    stacked = [
        _stacked(stem, _by_time(members, time_of, by_name), times, steps * n_rows + rows, _is_unchecked(stem, options))
        for stem, members in series.items()
    ]
    fixed = [column.take(rows) for column in columns if column.name not in used]
    for column in fixed:
        if fold(column.name) in stems:
            first = Fix("wide_pattern", [_BARE, *(as_names(options.wide_pattern) or patterns_of(series))])
            raise Suspected(
                f"Column {column.name!r} has the name that `wide` gives to a stacked series. If names without a "
                f"wave are the first wave, give {first}. Otherwise rename it, or `exclude` it.",
                first,
                Fix("exclude", [column.name]),
                kind="series_name_taken",
            )
    over = f"{len(times)} waves" if has_time else f"the times {listing((f'{t:g}' for t in times), 12)}"
    log.note(f"Stacked {listing(series, 12)} over {over}.", kind="stacked")
    if has_time:
        return fixed + stacked, list(series)
    if any(fold(column.name) == fold(time) for column in fixed):
        raise Suspected(
            f"`time` names the new column for the endings of a wide table, but {time!r} is a column "
            "already. Choose another name, or `exclude` that column.",
            kind="time_name_taken",
        )
    return [*fixed, RawColumn(time, pa.array(np.array(times, dtype=float)[steps])), *stacked], list(series)


def _is_unchecked(name: str, options: ReadOptions) -> bool:
    return options.is_real(name) or not options.may_be_returned(name)


def _series(names: list[str], known: set[str], options: ReadOptions) -> Series:
    if options.wide_pattern:
        patterns = [pattern for pattern in as_names(options.wide_pattern) if pattern != _BARE]
        series = series_by_pattern(names, patterns, known, options.visit_times)
    else:
        series = find_series(names, str(options.time), known, options.visit_times)
    if series or options.recipe is not None:
        return series
    pattern = worded_pattern(names, str(options.time))
    fix = Fix("wide_pattern", [pattern or "r{time}{name}"])
    raise Suspected(
        "`wide` needs columns that end in their time or hold it, such as mmse_65 and r2mmse. "
        f"For other names, give a pattern such as {fix}. Waves that are words or letters may need `time_order` too.",
        *([fix] if pattern else []),
        kind="no_series",
    )


def _check_unstacked(names: list[str], series: Series, options: ReadOptions, log: Log) -> None:
    left = [
        member
        for member in unstacked_series(names, series, options.visit_times)
        if not _is_unchecked(member.name, options)
    ]
    if not left:
        return
    names = [member.name for member in left]
    # A pattern for one series alone cannot catch other columns.
    few = len({member.stem for member in left}) <= 3
    patterns = [
        m.pattern.replace("{name}", m.stem)
        if few and isinstance(m.when, float) and m.pattern.count("{name}") == 1 and "___" not in m.stem
        else m.pattern
        for m in left
    ]
    both = Fix(
        "wide_pattern", list(dict.fromkeys([*(as_names(options.wide_pattern) or patterns_of(series)), *patterns]))
    )
    real = Fix("as_is", names)
    log.suspect(
        f"Columns {listing(map(repr, names))} look like waves but were not stacked, so later values would be known "
        f"at earlier visits. To stack them, give {both}. If they hold at every visit, give "
        f"{real if len(names) <= 6 else 'their names in `as_is`'}; or `exclude` them.",
        both,
        real,
        Fix("exclude", names),
        kind="unstacked_waves",
    )


def _check_tick_boxes(series: Series, columns: dict[str, RawColumn], log: Log) -> None:
    """Stop at a series of zeros and ones, such as race_1 to race_6, whose times or style no other has."""
    binary = {stem: members for stem, members in series.items() if all(_is_binary(columns[m.name]) for m in members)}
    times = {member.when for stem in series if stem not in binary for member in series[stem]}
    patterns = patterns_of({stem: members for stem, members in series.items() if stem not in binary})
    for members in binary.values():
        names = [member.name for member in members]
        set_apart = "__" in members[0].pattern and members[0].pattern not in patterns
        if len(times) > 1 and (set_apart or sum(member.when not in times for member in members) > 1):
            real, waves = Fix("as_is", names), Fix("wide_pattern", patterns_of(series))
            log.halt(
                f"Columns {listing(map(repr, names))} look like tick boxes, unlike the other series. "
                f"To leave them unstacked, give {real}; if they are waves, {waves}.",
                real,
                waves,
                kind="tick_boxes",
            )


def _is_binary(column: RawColumn) -> bool:
    return not pa.types.is_nested(column.values.type) and bool(
        Spellings.of(column, MISSING_WORDS).match(_ZERO_OR_ONE).all()
    )


def _wave_times(series: Series, has_time: bool, options: ReadOptions, log: Log) -> dict[str, float]:
    members = sorted(series.values(), key=len, reverse=True)
    waves = list(dict.fromkeys(fold(member.wave) for member in chain(*members)))
    try:
        times = times_of(waves, "the waves in the column names", options, Log() if has_time else log)
    except Suspected:
        if not has_time:
            raise
        times = list(range(len(waves)))
    return dict(zip(waves, times, strict=True))


def _by_time(members: list[Member], time_of: dict[str, float], columns: dict[str, RawColumn]) -> dict[float, RawColumn]:
    group: dict[float, RawColumn] = {}
    for member in members:
        if (other := group.setdefault(time_of[fold(member.wave)], columns[member.name])).name != member.name:
            raise same_time(other.name, member.name)
    return group


def _stacked(
    stem: str, group: dict[float, RawColumn], times: list[float], order: np.ndarray, is_real: bool
) -> RawColumn:
    members = [group[moment] for moment in sorted(group)]
    types = {member.values.type for member in members if member.values.null_count < len(member.values)}
    numeric = all(pa.types.is_integer(kind) or pa.types.is_floating(kind) or kind == pa.bool_() for kind in types)
    common = next(iter(types)) if len(types) == 1 else pa.float64() if numeric else pa.string()
    gap = pa.nulls(len(members[0].values), common)
    parts = [group[t].values if t in group and group[t].values.null_count < len(gap) else gap for t in times]

    value_labels: dict[Code, str] = {}
    for member in members:
        for code, label in member.value_labels.items():
            both = value_labels.setdefault(code, label), label
            if fold(both[0]) != fold(label) and not is_real and not all(map(may_say_no_answer, both)):
                real = Fix("as_is", [stem])
                raise Suspected(
                    f"Column {member.name!r} labels code {code} as {label!r}, but an earlier {stem!r} column "
                    f"labels it as {value_labels[code]!r}. Code all times alike; or give {real} if they mean the same.",
                    real,
                    kind="labels_differ",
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
        conventions=members[0].conventions,
        uncomputed=next((member.uncomputed for member in members if member.uncomputed), None),
    )
