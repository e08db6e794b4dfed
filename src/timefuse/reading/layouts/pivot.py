"""Turn a row per measurement (test, result) into a row per visit, and notice such a table."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from timefuse.errors import InputError
from timefuse.issues import Fix
from timefuse.reading.adam import AdamTable
from timefuse.reading.layouts.matching import NamedTable, combined, first_filled, shared_codes, varies_within
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn, Values, check_size
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.values.cells import MISSING_WORDS, Spellings
from timefuse.reading.values.column_types import ColumnReader
from timefuse.spelling import as_names, as_text, fold

_NAMES = re.compile(
    r"test|param|variable|measure|analyte|item|question|concept|loinc|marker|attribute|^(name|key|lab)$"
)
_VALUES = re.compile(r"value|result|^aval$|stres[nc]$|orres$|answer|reading")
_UNITS = re.compile(r"(?<![a-z])(units?|uom)(?![a-z])|resu$|^avalu$|valueuom")
_MOST_MEASURES = 5_000
_MOST_EXAMINED = 40
_ROWS_EXAMINED = 20_000


def pivoted(table: NamedTable, options: ReadOptions, log: Log, is_joined: bool) -> NamedTable:
    named, valued = (table.column(name, "`pivot`") for name in as_names(options.pivot))
    subject, time = table.column(options.subject, "`subject`"), table.find(options.time)
    measures = _measures(named, valued, options, log)
    if not len(measures.categories):
        raise InputError(f"`pivot`: column {named.name!r} is empty, so it names no measurement.")
    measure = measures.codes.astype(int)
    log.skip("rows that name no measurement", int((measure < 0).sum()))
    visit = shared_codes([subject], "identifier", options)[0]
    if time is not None:
        visit = combined(visit, shared_codes([time], "time", options)[0])
    visit = _with_repeats_apart(visit, measure, named, valued, options, log, is_joined)
    n_visits = int(visit.max()) + 1
    check_size(n_visits, len(measures.categories))

    columns, needed = [], set(map(fold, [*options.needed, *options.subject_parts]))
    for column in table.columns:
        if column not in (named, valued):
            is_key = column in (subject, time)
            codes = visit if is_key else shared_codes([column], "category", options)[0]
            is_needed = is_key or fold(column.name) in needed
            if is_needed or _describes_visits(column, codes, visit, measure, options, log):
                rows = first_filled(codes, visit, n_visits)
                columns.append(column.take(np.where(rows < 0, first_filled(visit, visit, n_visits), rows)))
    rows, kept = np.full((len(measures.categories), n_visits), -1), np.flatnonzero(visit >= 0)
    rows[measure[kept], visit[kept]] = kept
    for code in (present := pd.unique(measure[kept])):
        columns.append(
            replace(valued, name=as_text(measures.categories[code]), label=None, original=None).take(rows[code])
        )
    log.note(f"Made a column of {valued.name!r} for each name in {named.name!r}: {len(present):,}.", kind="pivoted")
    return NamedTable(table.name, columns)


def _measures(named: RawColumn, valued: RawColumn, options: ReadOptions, log: Log) -> pd.Categorical:
    """What each row measures. Na is sodium, and so is an NA that has values, unless the file spells sodium Na."""
    spellings = Spellings.of(named, {""})
    texts = spellings.texts.to_pylist()
    reads_na = np.array([fold(text) == "na" for text in texts], dtype=bool)
    if "Na" in texts:
        blank = spellings.spread(np.array(texts) == "NA", False)
        named = replace(named.take(np.where(blank, -1, np.arange(len(blank)))), levels=["Na"])
    elif reads_na.any():
        rows = np.flatnonzero(spellings.spread(reads_na, False))
        if len(Spellings.of(valued.take(rows), MISSING_WORDS).texts):
            named = replace(named, levels=[texts[reads_na.argmax()]])
            log.doubt(
                f"In {named.name!r}, NA was taken to name a measurement, such as sodium. If not, `exclude` it.",
                kind="sodium",
            )
    return pd.Categorical(ColumnReader(named, "category", [], options, log).read())


def _with_repeats_apart(
    visit: np.ndarray,
    measure: np.ndarray,
    named: RawColumn,
    valued: RawColumn,
    options: ReadOptions,
    log: Log,
    is_joined: bool,
) -> np.ndarray:
    """The new row of each old one. A second value at one visit, or one without a subject or time, gets its own."""
    visit_codes, visits = pd.factorize(visit)
    cells = visit_codes * (measure.max() + 2) + measure
    rows = np.flatnonzero(pd.Series(cells).duplicated(keep=False).to_numpy() & (measure >= 0))
    repeats = pd.DataFrame({"cell": cells[rows], "is_placed": visit[rows] >= 0}, index=rows)
    repeats["value"] = shared_codes([valued.take(rows)], "identifier", options)[0]
    needless = _needless(repeats, options.time_step is not None, is_joined, log)
    repeats = repeats[~needless]

    number = np.zeros(len(visit), dtype=np.int64)
    number[repeats.index] = repeats.groupby("cell").cumcount()
    _tell_of_clashes(np.flatnonzero((number > 0) & (visit >= 0)), named, valued, options, log)
    kept = measure >= 0
    kept[rows[needless]] = False
    new_rows = np.full(len(visit), -1)
    new_rows[kept] = pd.factorize((visit_codes + number * len(visits))[kept])[0]
    return new_rows


def _needless(repeats: pd.DataFrame, in_steps: bool, is_joined: bool, log: Log) -> np.ndarray:
    """Which of the rows that measure the same at the same time can go. In steps, the last value counts."""
    filled = repeats["value"] >= 0
    is_copy = repeats.duplicated(keep="last" if in_steps else "first")
    needless = (is_copy | (~filled & filled.groupby(repeats["cell"]).transform("any"))) & repeats["is_placed"]
    log.skip("repeats of a measurement that add no value", int(needless.sum()))
    if in_steps and is_joined:  # a joined table has one row for each moment
        earlier = repeats["cell"].mask(needless).duplicated(keep="last") & repeats["is_placed"] & ~needless
        log.skip("earlier values of a measurement at the same moment", int(earlier.sum()))
        needless |= earlier
    return needless.to_numpy(dtype=bool)


def _tell_of_clashes(rows: np.ndarray, named: RawColumn, valued: RawColumn, options: ReadOptions, log: Log) -> None:
    if not len(rows):
        return
    if options.time_step is not None:
        told = f"Of several values of one measurement at one moment, the last in the file counts ({len(rows):,})."
        log.note(told, kind="repeated_measurement")
    elif not (options.is_real(valued.name) or options.recipe is not None):
        real = Fix("as_is", [valued.name])
        log.suspect(
            f"{named.cell(int(rows[0]))} again, with another value for the same subject and time ({len(rows):,} such "
            f"rows). Give a `time_step`, which takes the last; or keep one value; or give {real} to make each a visit "
            "of its own.",
            real,
            kind="repeated_measurement",
        )


def _describes_visits(
    column: RawColumn, codes: np.ndarray, visit: np.ndarray, measure: np.ndarray, options: ReadOptions, log: Log
) -> bool:
    """Whether a column has one value for each visit, unlike the units and flags of single measurements."""
    by_measure = varies_within(codes, measure)
    if _UNITS.search(fold(column.name)) and len(by_measure) and len(varies_within(codes, visit)):
        real = Fix("as_is", [column.name])
        if not options.is_real(column.name):
            log.suspect(
                f"{column.cell(int(by_measure[0]))}, but the same measurement has another unit above. "
                f"Convert the values to one unit; or give {real} if the two mean the same.",
                real,
                kind="second_unit",
            )
    elif len(by_measure) or codes.max() < 1:
        if not len(varies_within(codes, visit)):
            return True
        tell = log.doubt if options.may_be_returned(column.name) else log.note
        told = f"Column {column.name!r} differs within a visit, so `pivot` left it out. `exclude` does so quietly."
        tell(told, kind="not_pivoted", column=column.name)
        return False
    log.note(
        f"Column {column.name!r} describes the measurements, so `pivot` left it out.",
        kind="not_pivoted",
        column=column.name,
    )
    return False


def suspect_unpivoted(values: Mapping[str, Values], subject: str, time: str, options: ReadOptions, log: Log) -> None:
    """Stop where one column names a measurement and another holds the values of all of them."""
    others = [name for name in values if name not in (subject, time)]
    if len(others) > _MOST_EXAMINED and not AdamTable(values).parameter:
        return
    subjects = pd.factorize(values[subject])[0]
    if subjects.max() < 0:
        return
    rows = np.flatnonzero(subjects <= subjects.max() * _ROWS_EXAMINED / len(subjects))
    visit = combined(subjects[rows], pd.factorize(values[time][rows])[0])
    pair = _name_and_value({name: values[name][rows] for name in others}, subject, visit)
    if pair and not any(map(options.is_real, pair)):
        pivot, real = Fix("pivot", pair), Fix("as_is", pair[1:])
        # Whatever else is odd in that column comes from the mixture.
        log.withdraw(pair[1])
        log.suspect(
            f"Column {pair[1]!r} seems to hold several measurements, which {pair[0]!r} names. For a column each, "
            f"give {pivot}. If it is one measurement, give {real}.",
            pivot,
            real,
            kind="needs_pivot" if _NAMES.search(fold(pair[0])) and _VALUES.search(fold(pair[1])) else "may_need_pivot",
        )


def _name_and_value(values: Mapping[str, Values], subject: str, visit: np.ndarray) -> list[str] | None:
    like_names, like_values = ([name for name in values if words.search(fold(name))] for words in (_NAMES, _VALUES))
    standard = AdamTable([subject, *values])
    if (
        standard.parameter
        and standard.value
        and not standard.censoring
        and len(pd.unique(values[standard.parameter])) > 1
    ):
        return [standard.parameter, standard.value]
    repeated = pd.Series(visit).duplicated(keep=False).to_numpy() & (visit >= 0)
    if repeated.mean() < 0.5 and not (like_names and like_values):
        return None
    codes = {name: pd.factorize(column)[0] for name, column in values.items()}
    varying = [name for name in values if len(varies_within(codes[name], visit))]
    for named in dict.fromkeys(like_names + varying):
        if not 2 <= codes[named].max() + 1 <= min(_MOST_MEASURES, len(visit) / 4):
            continue
        cells = pd.DataFrame({"visit": visit, "name": codes[named]})[repeated]
        tells_apart = repeated.mean() >= 0.5 and cells.duplicated().mean() < 0.1
        is_text = values[named].dtype.kind == "O"
        # Beside the name of a test stands its one result; beside "left eye" stand many.
        free = [name for name in varying if len(varies_within(codes[name], codes[named]))]
        for valued in (name for name in dict.fromkeys(like_values + free) if name != named):
            n_hints, apart = (
                (named in like_names) + (valued in like_values),
                _scales_differ(values[valued], codes[named]),
            )
            if n_hints == 2 and (tells_apart or (apart and is_text)):
                return [named, valued]
            if tells_apart and apart and len(free) <= 1 + bool(is_text or n_hints):
                return [named, valued]
    return None


def _scales_differ(values: Values, groups: np.ndarray) -> bool:
    """Whether the groups explain most of the variance in the ranks of the numbers."""
    if values.dtype.kind == "M":
        return False
    ranks = pd.to_numeric(pd.Series(values, dtype=object), errors="coerce").rank()
    return bool(
        ranks.nunique() > 2 and ranks.groupby(groups).transform("mean")[ranks.notna()].var() > 0.6 * ranks.var()
    )
