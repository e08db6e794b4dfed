"""Decide what a column is: numbers, dates, categories or identifiers."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.errors import InputError, listing
from timefuse.reading.categories import number_categories, onto_levels, text_categories
from timefuse.reading.cells import MISSING_SIGNS, MISSING_WORDS, Cells
from timefuse.reading.conventions import Conventions
from timefuse.reading.dates import fits_format, parse_dates
from timefuse.reading.identifiers import parse_identifiers
from timefuse.reading.numbers import parse_numbers
from timefuse.reading.placeholders import doubt_far_dates, doubt_negative_codes
from timefuse.reading.raw import Log, RawColumn
from timefuse.reading.schema import Column
from timefuse.spelling import YES_NO, as_text, fold, is_id_name, tidy

Kind = Literal["number", "category", "date", "identifier", "time", "unknown"]

_NUMBER_WITH_UNIT = r"[+-]?[\d.,]*\d ?[\pL°%][\pL\d/²^]{0,7}"
_ALMOST_NUMBER = r"[<>≤≥]=? ?[+-]?[\d.,]+|\([\d.,]+\)|[\d.,]+[-*]"
_FEW_LEVELS = 10
_FIX = "Correct it, or declare it missing with `na_values`."


@dataclass
class ColumnReader:
    """Types one column. `kind` is what the options or the fitted model say that it is."""

    column: RawColumn
    kind: Kind
    na_values: list[Any]
    conventions: Conventions
    log: Log
    trained: Column | None = None

    def read(self) -> Any:
        values = self._read()
        if isinstance(values, np.ndarray) and values.dtype.kind == "M":
            doubt_far_dates(self.column, values, self.log)
        elif isinstance(values, np.ndarray) and self.kind in ("number", "unknown") and not self.column.value_labels:
            doubt_negative_codes(self.column, values, self.log)
        if self.kind == "category" and not isinstance(values, pd.Categorical):
            values = number_categories(values, self.column.levels, self.column.ordered)
        if self.kind == "category" and self.trained is not None:
            return onto_levels(values, self.trained, self.codes())
        return values

    def codes(self) -> dict[str, Any]:
        """The code behind each value label."""
        labels = self.column.value_labels.items()
        return {tidy(label): int(code) if as_text(code) != str(code) else code for code, label in labels}

    def _read(self) -> Any:
        values, types = self.column.values, pa.types
        if types.is_nested(values.type) or values.type == pa.binary():
            raise InputError(
                f"Column {self.column.name!r} holds lists, a matrix or raw bytes, not single values. "
                "Save it as plain columns, or `exclude` it."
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
        if is_number and self.kind != "date":
            return self._from_numbers(values.to_numpy(zero_copy_only=False))
        labels = self.column.value_labels
        if labels and not is_number:
            named = [labels.get(value, value) if value not in self.na_values else None for value in values.to_pylist()]
            return self._from_text(replace(self.column, values=pa.array(named, pa.string())))
        return self._from_text(self.column)

    def _cells(self, column: RawColumn) -> Cells:
        # A level that the file declares, or that the model knows, is a value even if it reads "NA".
        levels = [*(column.levels or ()), *(self.trained.levels if self.trained else ())]
        words = MISSING_WORDS - (set(map(fold, levels)) - {""})
        cells = Cells.of(column, words)
        if not self.na_values:
            return cells
        declared = {fold(as_text(code)) for code in self.na_values}
        remaining = Cells.of(column, words | declared)
        self._note_declared(cells.counts.sum() - remaining.counts.sum())
        return remaining

    def _note_declared(self, count: int) -> None:
        if count:
            self.log.notes.append(f"Column {self.column.name!r}: cells made missing by na_values: {count:,}.")

    def _from_dates(self, values: pa.Array) -> np.ndarray:
        # Microseconds, since nanoseconds end in the year 2262.
        values = values.cast(pa.timestamp("us", getattr(values.type, "tz", None)), safe=False)
        dates = pd.DatetimeIndex(values.to_pandas()).tz_localize(None).to_numpy(dtype="datetime64[us]")
        if self.na_values:
            declared = np.isin(np.datetime_as_string(dates, "D"), [str(code)[:10] for code in self.na_values])
            self._note_declared(int(declared.sum()))
            dates = np.where(declared, np.datetime64("NaT"), dates)
        return dates

    def _from_text(self, column: RawColumn) -> Any:
        cells = self._cells(column)
        may_be_date = self.kind in ("time", "unknown")
        if self.kind == "date" or (may_be_date and fits_format(cells, self.conventions.date_format)):
            return parse_dates(cells, self.conventions, expected=True)
        if self.kind == "category" and self._has_text_levels():
            return text_categories(cells, self.log)
        if self.kind == "unknown" and self._holds_codes(cells):
            self.log.notes.append(f"Column {column.name!r} holds codes, which were kept as text.")
            return text_categories(cells, self.log)

        numbers = parse_numbers(cells, self.conventions, self.log)
        strays = np.isnan(numbers)
        if strays.any() and (answers := self._yes_no(cells, numbers)) is not None:
            return self._from_numbers(cells.spread(answers, np.nan))
        if strays.any() and (self.kind == "number" or not strays.all()):
            gaps = cells.match(MISSING_SIGNS)
            if gaps.any() and (gaps == strays).all():
                self.log.notes.append(f"{cells.first(gaps)}, read as missing.")
            strays &= ~gaps
        if not strays.any():
            return self._from_numbers(cells.spread(numbers, np.nan))
        if may_be_date and (dates := parse_dates(cells, self.conventions, expected=False)) is not None:
            return dates
        if self.kind == "number":
            raise InputError(f"{cells.first(strays)}, but the model was fitted on numbers there. {_FIX}")
        if self.kind != "category" and _is_spoilt_measurement(cells, numbers, strays):
            raise InputError(
                f"{cells.first(strays)}, which is not a plain number, in a column of numbers. {_FIX} "
                "If the column holds categories, name it in `categorical`; "
                "or `exclude` it."
            )
        return text_categories(cells, self.log)

    def _has_text_levels(self) -> bool:
        if self.trained is not None:
            return any(isinstance(level, str) for level in self.trained.levels)
        return self.column.levels is not None

    def _holds_codes(self, cells: Cells) -> bool:
        """Whether digits would lose something as numbers: the zeros of 007, or the end of a long serial."""
        if not all(text.isdecimal() for text in cells.texts[:8].to_pylist()):
            return False
        padded = r"0\d+" if is_id_name(self.column.name) else r"00\d{2,}|0\d{4,}"
        return bool(cells.match(rf"{padded}|\d{{16,}}").any() and cells.match(r"\d+").all())

    def _yes_no(self, cells: Cells, numbers: np.ndarray) -> np.ndarray | None:
        """Yes and no as 1 and 0, which is what the same column holds in another export."""
        if len(numbers) > 50:
            return None
        words = [fold(text) for text in cells.texts.to_pylist()]
        answers = np.array([YES_NO.get(word, number) for word, number in zip(words, numbers, strict=True)], float)
        # A lone F is more likely female than false.
        lone_letter = (
            self.kind != "number"
            and self.trained is None
            and any(letter in words and 1 - YES_NO[letter] not in answers for letter in "tf")
        )
        if lone_letter or not np.isin(answers[~cells.match(MISSING_SIGNS)], (0, 1)).all() or np.isnan(answers).all():
            return None
        self.log.notes.append(f"Column {self.column.name!r}: read yes or true as 1, and no or false as 0.")
        return answers

    def _from_numbers(self, numbers: np.ndarray) -> Any:
        if self.na_values:
            codes = pd.to_numeric([str(code).replace(",", ".") for code in self.na_values], errors="coerce")
            labelled = [code for label, code in self.codes().items() if fold(label) in map(fold, self.na_values)]
            codes = np.append(codes, [code for code in labelled if not isinstance(code, str)])
            declared = np.isin(numbers, codes.astype(numbers.dtype if numbers.dtype.kind == "f" else float))
            self._note_declared(int(declared.sum()))
            numbers = np.where(declared, np.nan, numbers) if declared.any() else numbers
        if np.isinf(numbers).any():
            raise InputError(f"{self.column.cell(int(np.isinf(numbers).argmax()))}, which is infinite. {_FIX}")
        if self.column.value_labels and self.kind in ("category", "unknown"):
            named = self._by_value_labels(numbers)
            if named is not None:
                return named
        if numbers.dtype == np.float32:
            return numbers
        if numbers.dtype.kind == "i" or ((np.abs(numbers) < 2**53) & (numbers == np.round(numbers))).all():
            return numbers.astype(np.int64)
        return numbers.astype(np.float64)

    def _by_value_labels(self, numbers: np.ndarray) -> pd.Categorical | None:
        """Labelled codes as categories, or None for a measurement of which only some values have labels."""
        labels = self.column.value_labels
        positions, distinct = pd.factorize(numbers, sort=True)
        used = [code for code in distinct.tolist() if code in labels]
        if self.kind != "category" and len(used) * 2 <= len(distinct):
            if used:
                self.log.doubt(
                    f"Column {self.column.name!r} was read as numbers, since only some values have labels "
                    f"({listing(f'{as_text(code)} = {labels[code]}' for code in used)}). If these mean "
                    "missing, list them in `na_values`; for categories, use `categorical`."
                )
            return None
        names = [tidy(labels.get(code, "")) or as_text(code) for code in distinct.tolist()]
        column = replace(self.column, levels=names)
        return text_categories(Cells(column, pa.array(names, pa.string()), positions), self.log) if used else None

    def _identifiers(self) -> Any:
        column = self.column
        if pa.types.is_floating(column.values.type):
            texts = [None if value is None else as_text(value) for value in column.values.to_pylist()]
            column = replace(column, values=pa.array(texts, pa.string()))
        return parse_identifiers(self._cells(column), self.log)


def _is_spoilt_measurement(cells: Cells, numbers: np.ndarray, strays: np.ndarray) -> bool:
    """Whether a mix of numbers and text is a measurement with bad cells, and not levels like 1, 2, 3+."""
    numeric = ~np.isnan(numbers)
    if not numeric.any():
        return len(numbers) > 2 * _FEW_LEVELS and bool(cells.match(_NUMBER_WITH_UNIT).all())
    if len(numbers) > _FEW_LEVELS or (numbers[numeric] % 1 != 0).any():
        measured = numeric | cells.match(_ALMOST_NUMBER)
        return cells.share(measured) >= 0.5 or measured.mean() >= 0.5
    is_level = (cells.counts > 1) & ~cells.match(r"[<>≤≥#].*")
    return cells.share(numeric) >= 0.5 and not (is_level[strays].all() and cells.share(strays) >= 0.05)
