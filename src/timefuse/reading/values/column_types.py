"""Decide what a column is: numbers, dates, categories or identifiers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from timefuse.errors import InputError, listing, private
from timefuse.issues import Fix, Suspected
from timefuse.reading.column_schema import Column
from timefuse.reading.log import Log
from timefuse.reading.raw import Code, RawColumn, Values
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.values.bounds import apply_rule, find_bounds
from timefuse.reading.values.categories import number_categories, onto_levels, text_categories
from timefuse.reading.values.cells import MISSING_SIGNS, MISSING_WORDS, Spellings
from timefuse.reading.values.code_lists import DIAGNOSIS_NAME, differ_as_text_alone, holds_codes
from timefuse.reading.values.conventions import Ambiguous
from timefuse.reading.values.dates import dates_in_digits, fits_format, is_compact, parse_dates
from timefuse.reading.values.elapsed import elapsed_hours
from timefuse.reading.values.identifiers import parse_identifiers
from timefuse.reading.values.numbers import parse_numbers
from timefuse.reading.values.placeholders import date_codes, number_codes
from timefuse.reading.values.plain_numbers import Plain
from timefuse.reading.values.recoding import check_recoding, recoded
from timefuse.reading.values.value_labels import codes_by_label, labelled_categories, without_non_answers
from timefuse.reading.values.visit_names import BASELINE
from timefuse.spelling import YES_NO, as_text, fold

Kind = Literal["number", "category", "date", "identifier", "time", "unknown"]

_NUMBER_WITH_UNIT = r"[+-]?[\d.,]*\d ?[\pL°%][\pL\d/²^]{0,7}"
_ALMOST_NUMBER = r"[<>≤≥]=? ?[+-]?[\d.,]+|\([\d.,]+\)|[\d.,]+[-*]"
_FEW_LEVELS = 10
_FIRST_VISITS = f"(?i:{BASELINE}|screening)"
# In a new file with fewer rows, a real extreme can seem to stand apart.
_FEWEST_NEW_ROWS = 200
_CALENDAR = np.datetime64("0001-01-01"), np.datetime64("10000-01-01")
_FIX = "Correct it, or declare it missing with `na_values`."


@dataclass
class ColumnReader:
    """Types one column. `kind` is what the options or the recipe say that it is."""

    column: RawColumn
    kind: Kind
    na_values: list[Code]
    options: ReadOptions
    log: Log
    # The recipe's column of this name
    known: Column | None = None
    # Whether it says when something happened: a visit, a birth or an event.
    is_moment: bool = False
    plain: Plain | None = None
    valid_range: tuple[float, float] | None = None
    reference: str | None = None
    # Whether `categorical` names it
    is_declared: bool = False
    recoding: Mapping[str, str] | None = None
    suspected_codes: Sequence[Code] = field(default=(), init=False)
    # Whether its cells were hours and minutes
    is_elapsed: bool = field(default=False, init=False)
    # The codes behind the names that `recoding` gave
    new_codes: dict[str, Code] | None = field(default=None, init=False)

    @property
    def codes(self) -> dict[str, Code]:
        """The code behind each label."""
        if self.new_codes is not None:
            return self.new_codes
        return codes_by_label(self.column) or self.column.codes

    @property
    def is_optional(self) -> bool:
        """Whether the model does without it, so that nothing in it is a fault."""
        recipe = self.options.recipe
        if recipe is None or self.known is None or self.known.name not in recipe.optional:
            return False
        return fold(self.column.name) not in map(fold, self.options.role_columns)

    def may_be_plain(self) -> bool:
        column = self.column
        return (
            self.kind in ("number", "time", "unknown")
            and column.values.type == pa.string()
            and column.levels is None
            and self.recoding is None
            and not (column.value_labels or column.uncomputed or DIAGNOSIS_NAME.search(column.name))
            and column.conventions.decimal != ","
            and not is_compact(column.conventions.date_format)
        )

    def read(self) -> Values:
        values = self._typed() if self.recoding is None else self._recoded(self.recoding)
        if not (isinstance(values, pd.Categorical) and self.kind == "category" and self.known is not None):
            return values
        known_codes = self.options.recipe.meanings.codes if self.options.recipe else {}
        return onto_levels(values, self.codes, self.known, known_codes.get(str(self.known.name), {}))

    def _recoded(self, recoding: Mapping[str, str]) -> Values:
        name = self.column.name
        old = pd.Categorical(replace(self, kind="category", known=None, recoding=None).read())
        old_codes = codes_by_label(self.column) or self.column.codes
        if self.options.recipe is None:
            check_recoding(name, old, old_codes, recoding, self.log)
        new, self.new_codes = recoded(old, old_codes, recoding)
        if self.kind != "number":
            return new
        if len(new.categories) and new.categories.dtype.kind not in "iuf":
            raise Suspected(
                f"After `recode`, column {name!r} holds text, but the model was fitted on numbers there.",
                kind="text_among_numbers",
            )
        return np.asarray(new, dtype=float)

    def _typed(self) -> Values:
        if self.column.showed_point:
            self.column.conventions.decimals_seen.setdefault(".", self.column.name)
        if self.plain and self.plain.twofold:
            self._settle_point()
        if self.plain and self.plain.clear and not (self.na_values or self.valid_range or self.is_moment):
            return self.plain.numbers
        if self.column.uncomputed and not self._is_real:
            raise self._uncomputed()
        values = self._from_numbers(self.plain.numbers) if self.plain else self._read()
        if self.valid_range and values.dtype.kind not in "iuf" and self.column.levels is None:
            self._refuse_range()
        if isinstance(values, np.ndarray) and self.kind != "identifier":
            if values.dtype.kind == "M":
                values = self._in_calendar(values)
            if self.kind == "category":
                values = number_categories(values, self.column.levels, self.column.ordered)
            elif not self._is_real:
                self._check_placeholders(values)
        return values

    def as_text(self) -> pd.Categorical:
        """The cells of a column that could not be typed."""
        values = self.column.values
        if pa.types.is_nested(values.type) or values.type == pa.binary():
            values = pa.nulls(len(values))
        return text_categories(Spellings.of(replace(self.column, values=values), MISSING_WORDS), Log())

    @property
    def _is_real(self) -> bool:
        return self.options.is_real(self.column.name)

    @property
    def _is_literal(self) -> bool:
        return self.options.is_literal(self.column.name)

    def _refuse_range(self) -> None:
        """A pattern may match text and dates too, and labelled codes are numbers underneath."""
        if fold(self.column.name) in map(fold, self.options.ranges) and not self.column.value_labels:
            raise InputError(f"`valid_range` is for numbers, but column {self.column.name!r} holds none.")

    def _settle_point(self) -> None:
        conventions = self.column.conventions
        if not conventions.settled:
            raise Ambiguous("Other columns must first show the decimal mark.", kind="decimal_mark")
        may_have_commas = conventions.delimiter == ";" or conventions.usual_decimal == ","
        if not conventions.has_point() and (conventions.decimals_seen or may_have_commas):
            self.plain = None

    def _uncomputed(self) -> Suspected:
        unread, blank = Fix("exclude", [self.column.name]), Fix("as_is", [self.column.name])
        return Suspected(
            f"Column {self.column.name!r} has formulas without a stored value, the first in {self.column.uncomputed}. "
            f"Open the workbook in a spreadsheet program, recalculate and save it. Or give {unread}, or {blank} "
            "to read those cells as missing.",
            unread,
            blank,
            kind="uncomputed_formulas",
        )

    def _check_placeholders(self, values: np.ndarray) -> None:
        name, is_date = self.column.name, values.dtype.kind == "M"
        if self.kind == "time" and self.options.visit_times:
            return
        codes = date_codes(values) if is_date else number_codes(values, self.kind == "time")
        if not codes:
            return
        self.suspected_codes = codes
        rows = np.flatnonzero(np.isin(values.astype("M8[D]") if is_date else values, np.array(codes, values.dtype)))
        missing, real = Fix("na_values", {name: codes}), Fix("as_is", [name])
        cause = (
            f"{self.column.where(int(rows[0]))}, holds {private(listing(codes, 8))}"
            + (f" ({len(rows):,} such cells in all)" if len(rows) > 1 else "")
            + ", apart from the other values."
        )
        # Where the dates that matter have been named, the others are never used.
        is_unused = is_date and self.options.ages is not None and not self.is_moment
        if is_unused or (self.known and not is_date and len(values) < _FEWEST_NEW_ROWS):
            self.log.doubt(f"{cause} If that means missing, list it in `na_values`.", kind="missing_code")
        else:
            advice = f"If that means missing, give {missing}; if the values are real, {real}."
            self.log.suspect(f"{cause} {advice}", missing, real, kind="missing_code", column=name)

    def _read(self) -> Values:
        values, types = self.column.values, pa.types
        if types.is_nested(values.type) or values.type == pa.binary():
            raise Suspected(
                f"Column {self.column.name!r} holds lists, a matrix or raw bytes, not single values. "
                "Save it as plain columns, or `exclude` it.",
                Fix("exclude", [self.column.name]),
                kind="nested_values",
            )
        if self.kind == "identifier":
            return self._identifiers()
        if self.kind == "unknown" and self.column.levels is not None:
            self.kind = "category"
        if types.is_timestamp(values.type) or types.is_date(values.type):
            if self.kind in ("number", "category"):
                return self._from_text(self.column)
            return self._from_dates(values)
        if types.is_duration(values.type):
            return self._from_numbers((values.to_pandas() / pd.Timedelta(days=1)).to_numpy())
        if types.is_boolean(values.type) or types.is_decimal(values.type) or types.is_float16(values.type):
            values = values.cast(pa.float64())
        is_number = types.is_integer(values.type) or types.is_floating(values.type)
        if is_number:
            return self._from_numbers(values.to_numpy(zero_copy_only=False))
        labels = self.column.value_labels
        if labels and not is_number:
            named = [labels.get(value, value) if value not in self.na_values else None for value in values.to_pylist()]
            return self._from_text(replace(self.column, values=pa.array(named, pa.string())))
        return self._from_text(self.column)

    def _cells(self, column: RawColumn) -> Spellings:
        # A level that the file declares, or that the model knows, is a value even if it reads "NA".
        levels = [*(column.levels or ()), *(self.known.levels if self.known else ())]
        words = MISSING_WORDS - (set(map(fold, levels)) - {""})
        cells = Spellings.of(column, words)
        if self.na_values:
            declared = {fold(as_text(code)) for code in self.na_values}
            remaining = Spellings.of(column, words | declared)
            self._note_declared(cells.counts.sum() - remaining.counts.sum())
            cells = remaining
        if self._is_literal or (self.known and "?" in self.known.levels):
            return cells
        if not (unknown := pc.equal(cells.texts, "?").to_numpy(zero_copy_only=False)).any():
            return cells
        self.log.note(
            f"Column {column.name!r}: question marks ({cells.counts[unknown].sum():,}) were read as missing.",
            kind="question_marks",
        )
        return cells.without(unknown)

    def _note_declared(self, count: int) -> None:
        if count:
            self.log.note(
                f"Column {self.column.name!r}: cells made missing by `na_values`: {count:,}.",
                kind="declared_missing",
                cells=int(count),
            )

    def _from_dates(self, values: pa.Array) -> np.ndarray:
        # Microseconds, since nanoseconds end in the year 2262.
        values = values.cast(pa.timestamp("us", getattr(values.type, "tz", None)), safe=False)
        return pd.DatetimeIndex(values.to_pandas()).tz_localize(None).to_numpy(dtype="datetime64[us]")

    def _in_calendar(self, dates: np.ndarray) -> np.ndarray:
        """Dates without the declared codes, and without those that no calendar can show."""
        if self.na_values:
            declared = np.isin(np.datetime_as_string(dates, "D"), [str(code)[:10] for code in self.na_values])
            self._note_declared(int(declared.sum()))
            dates = np.where(declared, np.datetime64("NaT", "D"), dates)
        if (beyond := (dates < _CALENDAR[0]) | (dates >= _CALENDAR[1])).any():
            self.log.doubt(
                f"{self.column.where(int(beyond.argmax()))}, holds a date outside the years 1 to 9999. "
                f"Such dates ({beyond.sum():,}) were read as missing.",
                kind="impossible_date",
            )
            dates = np.where(beyond, np.datetime64("NaT", "D"), dates)
        return dates

    def _from_text(self, column: RawColumn) -> Values:
        cells, conventions = self._cells(column), column.conventions
        may_be_date = self.kind in ("time", "unknown")
        if self.kind == "date" and not cells.match(r"-?\d+").all():
            return parse_dates(cells, expected=True)
        if (may_be_date or self.kind == "date") and fits_format(cells, conventions.date_format):
            return parse_dates(cells, expected=True)
        if self.kind == "category" and self._has_text_levels():
            return text_categories(cells, self.log)
        if self.kind == "category" and self.known is None and differ_as_text_alone(cells):
            return text_categories(cells, self.log)
        if (hours := self._elapsed(cells)) is not None:
            self.is_elapsed = True
            self.column.label = self.column.label or f"{self.column.name} (hours)"
            return self._from_numbers(cells.spread(hours, np.nan))
        if self.kind == "unknown" and not (self.is_moment or self._is_literal) and self._holds_codes(cells):
            self.log.note(f"Column {column.name!r} holds codes, which were kept as text.", kind="codes_as_text")
            return text_categories(cells, self.log)

        numbers = parse_numbers(cells, self.log)
        strays = np.isnan(numbers)
        if not strays.any():
            return self._from_numbers(cells.spread(numbers, np.nan))
        if (answers := self._yes_no(cells, numbers)) is not None:
            return self._from_numbers(cells.spread(answers, np.nan))
        measured, bounds = numbers, None
        if self.kind != "category":
            bounds = find_bounds(cells, numbers, must_be_numbers=self.kind == "number" or self._was_number)
        if bounds is not None:
            measured = parse_numbers(bounds.cells, self.log)
            strays = np.isnan(measured)
        gaps = cells.match(MISSING_SIGNS) & (self.kind == "number" or not strays.all())
        strays &= ~gaps
        if not strays.any():
            if gaps.any():
                count = cells.counts[gaps].sum()
                self.log.note(
                    f"Column {column.name!r}: signs among numbers ({count:,}) were read as missing.",
                    kind="signs_as_missing",
                )
            if bounds is not None:
                measured = apply_rule(bounds, measured, self.options, self.is_moment, self.log)
            return self._from_numbers(cells.spread(measured, np.nan))
        if may_be_date and (dates := parse_dates(cells, expected=False)) is not None:
            return dates
        self._check_strays(cells, numbers, strays)
        return text_categories(cells, self.log)

    @property
    def _was_number(self) -> bool:
        return self.known is not None and self.known.kind == "number"

    def _elapsed(self, cells: Spellings) -> np.ndarray | None:
        are_names = self.kind == "category" or (self.kind == "time" and self.options.visit_times)
        if are_names or (self.kind == "unknown" and self._is_literal and not self.is_moment):
            return None
        return elapsed_hours(cells, self.log, expected=self.is_moment or self.kind == "number")

    def _holds_codes(self, cells: Spellings) -> bool:
        # 01022024 is a date, and not a padded code.
        if len(cells.texts) and cells.match(r"\d{8}").all():
            digits = cells.spread(cells.texts.cast(pa.float64()).to_numpy(), np.nan)
            if dates_in_digits(self.column, digits, expected=False) is not None:
                return False
        try:
            return holds_codes(cells, self.log)
        except Suspected as error:
            if isinstance(error, Ambiguous) or not self._is_real:
                raise
            return False

    def _check_strays(self, cells: Spellings, numbers: np.ndarray, strays: np.ndarray) -> None:
        """Refuse text among numbers, unless the column is one of categories or of names of visits."""
        name = self.column.name
        # A word that several cells hold is a code, and not one person's data.
        recurring = strays.sum() <= 5 and (cells.counts[strays] >= 3).all()
        missing = [Fix("na_values", {name: cells.texts.filter(pa.array(strays)).to_pylist()})] if recurring else []
        if self.kind == "number":
            raise Suspected(
                f"{cells.first(strays)}, but the model was fitted on numbers there. {_FIX}",
                *missing,
                kind="text_among_numbers",
            )
        if self.kind == "time" and (self.options.visit_times or cells.match(_FIRST_VISITS)[strays].all()):
            return
        if self.kind != "category" and _is_spoilt_measurement(cells, numbers, strays):
            raise Suspected(
                f"{cells.first(strays)}, which is not a plain number, in a column of numbers. {_FIX} "
                "If the column holds categories, name it in `categorical`; or `exclude` it.",
                *missing,
                Fix("exclude", [name]),
                Fix("categorical", [name]),
                kind="text_among_numbers",
            )

    def _has_text_levels(self) -> bool:
        if self.known is not None:
            return any(isinstance(level, str) for level in self.known.levels)
        return self.column.levels is not None

    def _yes_no(self, cells: Spellings, numbers: np.ndarray) -> np.ndarray | None:
        """Yes and no as 1 and 0, which is what the same column holds in another export."""
        if len(numbers) > 50:
            return None
        words = [fold(text) for text in cells.texts.to_pylist()]
        answers = np.array([YES_NO.get(word, number) for word, number in zip(words, numbers, strict=True)], float)
        # A lone F is more likely female than false.
        lone_letter = (
            self.kind != "number"
            and self.known is None
            and any(letter in words and 1 - YES_NO[letter] not in answers for letter in "tf")
        )
        if lone_letter or not np.isin(answers[~cells.match(MISSING_SIGNS)], (0, 1)).all() or np.isnan(answers).all():
            return None
        self.log.note(f"Column {self.column.name!r}: read yes or true as 1, and no or false as 0.", kind="yes_no")
        return answers

    def _from_numbers(self, numbers: np.ndarray) -> Values:
        column = self.column
        if self.na_values:
            numbers = self._without_declared(numbers)
        if self.valid_range:
            numbers = self._within(numbers, *self.valid_range)
        if np.isinf(numbers).any():
            row = int(np.isinf(numbers).argmax())
            raise Suspected(
                f"{column.cell(row)}, which is infinite. {_FIX}",
                Fix("na_values", {column.name: ["inf", "-inf"]}),
                kind="infinite",
            )
        if column.value_labels and not self._is_literal:
            numbers = without_non_answers(column, numbers, self.known, self._is_real, self.log)
        if column.value_labels and self.kind in ("category", "unknown"):
            named = labelled_categories(column, numbers, self.kind == "category", self.log)
            if named is not None:
                return named
        if (dates := self._as_dates(numbers)) is not None:
            return dates
        if numbers.dtype == np.float32:
            return numbers
        if numbers.dtype.kind == "i" or (_are_whole(numbers[:100]) and _are_whole(numbers)):
            return numbers.astype(np.int64, copy=False)
        return numbers.astype(np.float64, copy=False)

    def _without_declared(self, numbers: np.ndarray) -> np.ndarray:
        codes = pd.to_numeric([str(code).replace(",", ".") for code in self.na_values], errors="coerce")
        words = set(map(fold, self.na_values))
        labelled = [code for label, code in codes_by_label(self.column).items() if fold(label) in words]
        codes = np.append(codes, [code for code in labelled if not isinstance(code, str)])
        declared = np.isin(numbers, codes.astype(numbers.dtype if numbers.dtype.kind == "f" else float))
        self._note_declared(int(declared.sum()))
        return np.where(declared, np.nan, numbers) if declared.any() else numbers

    def _within(self, numbers: np.ndarray, low: float, high: float) -> np.ndarray:
        if not (outside := (numbers < low) | (numbers > high)).any():
            return numbers
        count, filled = outside.sum(), np.count_nonzero(~np.isnan(numbers))
        told = (
            f"Column {self.column.name!r}: values outside `valid_range` were read as missing: {count:,} of {filled:,}."
        )
        if count > filled / 4:
            self.log.doubt(
                f"{told} Check that the range is in the column's unit.",
                kind="outside_valid_range",
                cells=int(count),
                filled=int(filled),
            )
        else:
            self.log.note(told, kind="outside_valid_range", cells=int(count), filled=int(filled))
        return np.where(outside, np.nan, numbers)

    def _as_dates(self, numbers: np.ndarray) -> np.ndarray | None:
        """Numbers such as 20240325 as dates, unless the model was fitted on them as numbers."""
        if self.kind in ("number", "category") or (self._was_number and not self.options.birth_date):
            return None
        if self.kind != "date" and self._is_literal and not (self.is_moment and self.options.birth_date):
            return None
        dates = dates_in_digits(self.column, numbers, expected=self.is_moment or self.kind == "date")
        if dates is not None:
            self.log.note(
                f"Column {self.column.name!r} holds dates written as digits. `as_is` keeps numbers.",
                kind="dates_in_digits",
            )
        elif self.kind == "date":
            return parse_dates(self._cells(self.column), expected=True)
        return dates

    def _identifiers(self) -> Values:
        column = self.column
        if pa.types.is_floating(column.values.type):
            texts = [None if value is None else as_text(value) for value in column.values.to_pylist()]
            column = replace(column, values=pa.array(texts, pa.string()))
        return parse_identifiers(self._cells(column), self.log)


def _is_spoilt_measurement(cells: Spellings, numbers: np.ndarray, strays: np.ndarray) -> bool:
    """Whether a mix of numbers and text is a measurement with bad cells, and not levels like 1, 2, 3+."""
    numeric = ~np.isnan(numbers)
    if not numeric.any():
        return len(numbers) > 2 * _FEW_LEVELS and bool(cells.match(_NUMBER_WITH_UNIT).all())
    if len(numbers) > _FEW_LEVELS or (numbers[numeric] % 1 != 0).any():
        measured = numeric | cells.match(_ALMOST_NUMBER)
        return cells.share(measured) >= 0.5 or measured.mean() >= 0.5
    is_level = (cells.counts > 1) & ~cells.match(r"[<>≤≥#].*")
    return cells.share(numeric) >= 0.5 and not (is_level[strays].all() and cells.share(strays) >= 0.05)


def _are_whole(numbers: np.ndarray) -> bool:
    return np.array_equal(numbers, np.rint(numbers)) and bool(np.abs(numbers).max(initial=0) < 2**53)
