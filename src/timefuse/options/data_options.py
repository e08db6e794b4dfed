"""The options that say how a file is read, and what its columns are."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated as A
from typing import Any

from timefuse.errors import InputError
from timefuse.options.group import Group
from timefuse.options.kinds import (
    Codes,
    Count,
    DataFrame,
    Groups,
    Key,
    Kind,
    NamedColumns,
    Names,
    Span,
    Switch,
    Tables,
    Text,
    Texts,
)
from timefuse.spelling import as_text, comma_list


class Conditions(Groups):
    """A column and the values to keep in each text: site=A,B."""

    def _parse(self, texts: list[str]) -> dict[str, list[str]]:
        from timefuse.reading.read_options import parse_conditions

        try:
            return parse_conditions(texts)
        except InputError:
            raise ValueError(
                "a column and the values to keep, as in site=A,B or age=50: (no expression is evaluated)"
            ) from None


class Ranges(Names):
    """Texts such as sbp=60:260, or in Python a mapping to pairs of limits."""

    def read(self, value: Any) -> list[str]:
        if not isinstance(value, Mapping):
            return super().read(value)
        from timefuse.reading.read_options import parse_ranges

        try:
            return [f"{name}={as_text(low)}:{as_text(high)}" for name, (low, high) in parse_ranges(value).items()]
        except InputError:
            raise ValueError("columns with their lowest and highest values, as in sbp=60:260") from None


class References(NamedColumns):
    def _parse(self, texts: list[str]) -> dict[str, str]:
        from timefuse.reading.read_options import parse_references

        try:
            return parse_references(texts)
        except InputError:
            raise ValueError("a column and a level, as in smoking=never") from None


class Recodings(Kind[dict[str, dict[str, str]]]):
    """A column with its old and new values in each text: sex=1:men,2:women. Quotes set off a colon or a comma."""

    repeatable = True

    def read(self, value: Any) -> dict[str, dict[str, str]]:
        from timefuse.reading.read_options import parse_recodings

        try:
            return parse_recodings(value)
        except InputError:
            raise ValueError("a column with its old and new values, as in sex=1:men,2:women") from None

    def as_typed(self, value: dict[str, dict[str, str]]) -> list[str]:
        texts = []
        for name, recoding in value.items():
            pairs = [":".join(map(_quoted_at_colons, pair)) for pair in recoding.items()]
            texts.append(f"{name}={comma_list(pairs)}")
        return texts


def _quoted_at_colons(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if ":" in text or '"' in text else text


class ColumnLabels(Kind[dict[str, str]]):
    """A column and its label in each text, in which a comma means nothing."""

    repeatable = True

    def read(self, value: Any) -> dict[str, str]:
        from timefuse.reading.read_options import parse_labels

        try:
            return parse_labels(value)
        except InputError:
            raise ValueError("a column and what to call it, as in 'sbp=Systolic pressure, mmHg'") from None

    def as_typed(self, value: dict[str, str]) -> list[str]:
        return [f"{name}={label}" for name, label in value.items()]


@dataclass(frozen=True, kw_only=True)
class ColumnOptions(Group):
    """Columns (COLS is a comma list, and may hold patterns such as lab_*)"""

    subject: A[str | None, Key("COLS", "The column, or columns, that identify a person.", common=True)] = None
    time: A[str | None, Text("COL", "The age, wave or date of a visit.", common=True)] = None
    time_step: A[float | str | None, Span("S", "Bin the times; for dates, days or text like 26W.", common=True)] = None
    predictors: A[list[str] | None, Names("COLS", "The only predictors, besides those with a role.", common=True)] = (
        None
    )
    exclude: A[list[str] | None, Names("COLS", "Columns to leave out. All others are predictors.", common=True)] = None
    categorical: A[list[str] | None, Names("COLS", "Columns whose numbers are categories.", common=True)] = None
    reference: A[dict[str, str] | None, References("COL=LEVEL", "The level that the others are set against.")] = None
    time_invariant: A[
        list[str] | None,
        Names("COLS", "Predictors whose gaps a later visit may fill. Default: none; with --paper, detected."),
    ] = None


@dataclass(frozen=True, kw_only=True)
class FileOptions(Group):
    """How the file was saved (detected unless given)"""

    wide: A[bool | None, Switch("", "One row per subject, with columns like mmse_65.", True)] = None
    join: A[
        list[Path | DataFrame] | None,
        Tables("FILE", "Add a file's columns, by subject or by subject and time. Repeatable."),
    ] = None
    sheet: A[str | None, Text("NAME", "The sheet of a workbook, by name or number from 1.")] = None
    table: A[str | None, Text("NAME", "The table in an R or xpt file that holds several.")] = None
    header: A[int | None, Count("N", "The line or row with the columns' names, from 1.", 1)] = None
    encoding: A[str | None, Text("NAME", "The encoding of a text file, such as cp1252.")] = None
    delimiter: A[str | None, Text("CHAR", "The character between the cells of a text file.")] = None
    decimal: A[str | None, Text("CHAR", "The decimal mark: a point or a comma.")] = None
    date_format: A[str | None, Text("FORMAT", "How dates are written, such as %d/%m/%Y.")] = None

    @property
    def joined_files(self) -> list[Path]:
        return [table for table in self.join or () if isinstance(table, Path)]


@dataclass(frozen=True, kw_only=True)
class ReadingOptions(FileOptions):
    """What its rows and values mean"""

    where: A[
        dict[str, list[str]] | None,
        Conditions("COL=VALUES", "Keep only the rows with these values, or in a range such as age=50:. Repeatable."),
    ] = None
    na_values: A[
        dict[str, list[str]] | None,
        Codes("CODES", "Codes for a missing value: -9,-8 in all columns, or mmse=99 in one. Repeatable."),
    ] = None
    valid_range: A[
        list[str] | None, Ranges("COL=LOW:HIGH", "Values outside this range are missing, as in sbp=60:260.")
    ] = None
    recode: A[
        dict[str, dict[str, str]] | None,
        Recodings("COL=OLD:NEW", "New values for a column, as in sex=1:men,2:women. Equal ones merge. Repeatable."),
    ] = None
    labels: A[dict[str, str] | None, ColumnLabels("COL=TEXT", "What the report calls a column. Repeatable.")] = None
    limits: A[
        list[str] | None,
        Names("RULE", "How to read <3 or 78+: half (the default), limit or missing; or by column, as in crp=limit."),
    ] = None
    as_is: A[list[str] | None, Names("COLS", "Columns whose suspicious values or names are real.")] = None
    wide_pattern: A[
        list[str] | None, Texts("PATTERN", "How wide columns are named, such as r{time}{name}. Repeatable.")
    ] = None
    pivot: A[list[str] | None, Names("NAME,VALUE", "One row per measurement, named and valued in these columns.")] = (
        None
    )
    birth_date: A[str | None, Text("COL", "Turn the dates of visits and events into ages in years.")] = None
    time_order: A[list[str] | None, Names("NAMES", "The names of the visits, from the first to the last.")] = None
