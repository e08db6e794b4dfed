"""The options of `read_cohort`, checked and in one shape each."""

import csv
import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from typing import Any, Literal, get_args

from narwhals.typing import IntoFrame

from timefuse.errors import InputError
from timefuse.reading.recipe import Recipe
from timefuse.spelling import as_names, as_text, comma_list, find_names, fits_pattern, fold, is_pattern, items, tidy

Source = str | os.PathLike[str] | IntoFrame
Step = float | str | timedelta
Names = str | Sequence[str] | None
Codes = str | float | Sequence[str | float]
MissingCodes = Codes | Mapping[str | None, Codes] | Mapping[str, Codes] | None
TimeOrder = Sequence[str] | Mapping[str, float] | None
LimitRule = Literal["half", "limit", "missing"]
Limits = Names | Mapping[str | None, str] | Mapping[str, str]
Where = Names | Mapping[str, Codes]
Ranges = Names | Mapping[str, str | Sequence[float | None]]
References = Names | Mapping[str, str | float]
Recodings = Names | Mapping[str, Mapping[Any, Any]]
Labels = Names | Mapping[str, str]

NOT_A_PREDICTOR = "not named as a predictor"


@dataclass
class ReadOptions:
    """The fields are the keywords of `read_cohort`, but for those that have a comment."""

    subject: str | None = None
    time: str | None = None
    categorical: Names = None
    exclude: Names = None
    na_values: MissingCodes = None
    wide: bool = False
    sheet: str | int | None = None
    table: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    wide_pattern: Names = None
    time_order: TimeOrder = None
    birth_date: str | None = None
    ages: Names = None
    pivot: Sequence[str] | None = None
    join: Source | Sequence[Source] | None = None
    limits: Limits = None
    as_is: Names = None
    header: int | None = None
    keep: Names = None
    predictors: Names = None
    where: Where = None
    valid_range: Ranges = None
    reference: References = None
    recode: Recodings = None
    labels: Labels = None
    time_step: Step | None = None
    # The columns that may define the outcome or the sample, and so are no measurements
    outcome_columns: Sequence[str] = ()
    # Those that have one value for a subject
    fixed_columns: Sequence[str] = ()
    # One column of categories, or the comma list of several
    cluster: str | None = None
    # Training's decisions, by which a later table is read
    recipe: Recipe | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` must be '.' or ',', but is {self.decimal!r}.")
        if self.date_format is not None and "%" not in self.date_format:
            raise InputError(f"`date_format` must look like '%d/%m/%Y', but is {self.date_format!r}.")
        if self.header is not None and (not isinstance(self.header, int) or self.header < 1):
            raise InputError(f"`header` must be the number of a row, counted from 1, but is {self.header!r}.")
        if self.pivot and (len(as_names(self.pivot)) != 2 or fold(self.pivot[0]) == fold(self.pivot[1])):
            raise InputError("`pivot` takes two columns: the one that names the measurement, then its value.")
        if self.recipe is not None:
            self.subject, self.time = self.subject or self.recipe.subject, self.time or self.recipe.time
        self.wide = bool(self.wide or self.wide_pattern)
        if self.wide and self.time is None:
            self.time = "time"
        for option, role in (("wide", "subject"), ("pivot", "subject"), ("join", "subject"), ("birth_date", "time")):
            used = self.joined if option == "join" else getattr(self, option)
            if used and getattr(self, role) is None and (option != "wide" or self.recipe is None):
                raise InputError(f"`{option}` needs `{role}`, to tell whose visits the rows are, and when.")
        if not (self.pivot and self.time):
            self.time_step = None
        self.limit_rules = _limit_rules(self.limits)
        self.visit_times = _visit_times(self.time_order)
        self.conditions = parse_conditions(self.where)
        self.ranges = parse_ranges(self.valid_range)
        self.references = parse_references(self.reference)
        self.recodings = parse_recodings(self.recode)
        self.column_labels = parse_labels(self.labels)

    @property
    def joined(self) -> list[Source]:
        if isinstance(self.join, list | tuple):
            return list(self.join)
        return [] if self.join is None else [self.join]  # type: ignore[list-item]

    def in_training(self, option: str) -> Any:
        """What an option was in training, as a flag gives it."""
        return self.recipe.read_options.get(option) if self.recipe else None

    @cached_property
    def population(self) -> dict[str, list[str]]:
        """The conditions that chose the rows of training."""
        return parse_conditions(self.in_training("where"))

    @cached_property
    def subject_parts(self) -> list[str]:
        """The columns that identify a person together, unless a column has the whole comma list as its name."""
        return _parts(self.subject)

    @cached_property
    def cluster_parts(self) -> list[str]:
        return _parts(self.cluster)

    @cached_property
    def role_columns(self) -> list[str]:
        """Those that are read whatever `predictors` says, and that a pattern in `exclude` passes over."""
        roles = (self.subject, self.time, self.birth_date, self.ages, self.keep, self.outcome_columns)
        return [name for names in roles for name in as_names(names)]

    @property
    def columns_by_option(self) -> dict[str, list[str]]:
        """The names and patterns in the options that say how to read a column's values."""
        with_codes = self.na_values if isinstance(self.na_values, Mapping) else ()
        return {
            "predictors": as_names(self.predictors),
            "categorical": as_names(self.categorical),
            "valid_range": list(self.ranges),
            "reference": list(self.references),
            "recode": list(self.recodings),
            "labels": list(self.column_labels),
            "limits": [name for name in self.limit_rules if name],
            "na_values": [name for name in with_codes if name is not None],
        }

    def may_be_returned(self, name: str) -> bool:
        """Whether `predictors` leaves this column in. It is for checks made before all columns are known."""
        chosen = [*as_names(self.predictors), *self.role_columns]
        return self.predictors is None or bool(find_names([name], chosen, "", optional=True))

    def missing_codes(self, names: Iterable[str]) -> Callable[[str, bool], list[str | float]]:
        """The user's codes for a missing value, from the name of a column and whether it holds ids."""
        given = self.na_values if isinstance(self.na_values, Mapping) else {None: self.na_values}
        names, general, specific = list(names), as_names(given.get(None)), dict[str, list[str | float]]()  # type: ignore[call-overload]
        for key, codes in given.items():
            for name in find_names(names, key, "`na_values`", optional=True, spared=as_names(self.subject)):
                specific.setdefault(name, []).extend(as_names(codes))
        # A code such as 99 is also somebody's id.
        for_ids = [code for code in general if not str(code).removesuffix(".0").isdecimal()]
        return lambda name, holds_ids: (for_ids if holds_ids else general) + specific.get(name, [])

    @cached_property
    def required(self) -> list[str]:
        """The columns that a later table must have."""
        return [*(str(column.name) for column in self.recipe.required), *as_names(self.keep)] if self.recipe else []

    @cached_property
    def needed(self) -> list[str]:
        """Those, and the ones that are read if it has them."""
        if self.recipe is None:
            return []
        of_model = [str(column.name) for column in self.recipe.columns]
        return [*of_model, *as_names(self.keep), *self.outcome_columns, *(self.cluster_parts or as_names(self.cluster))]

    @cached_property
    def wanted(self) -> list[str]:
        """Names by which to know the header, and the sheet with the data."""
        names = self.required or [*as_names(self.subject), *as_names(self.time)]
        if self.wide or self.pivot or self.joined:
            names = as_names(self.subject)
        return [part for name in names for part in (name == self.subject and self.subject_parts) or [name]]

    def is_real(self, name: str) -> bool:
        """Whether the user vouches for what looks suspicious in a column."""
        return self.is_literal(name) or any(fits_pattern(name, x) for x in as_names(self.as_is) if is_pattern(x))

    def is_literal(self, name: str) -> bool:
        """Whether `as_is` has this very name, which also turns off what reading would do unasked."""
        return fold(name) in map(fold, as_names(self.as_is))

    def has_own_range(self, name: str) -> bool:
        """Whether `valid_range` gives both limits under this very name, and so vouches for what lies between."""
        return any(fold(key) == fold(name) and math.isfinite(high - low) for key, (low, high) in self.ranges.items())

    def limit_rule(self, name: str) -> LimitRule | None:
        return self.limit_rules.get(fold(name), self.limit_rules.get(None))


def one_name(subject: Names) -> str | None:
    """Several columns of ids as the comma list that names their combination."""
    names = as_names(subject)
    return comma_list(map(str, names)) if len(names) > 1 else next(iter(names), None)


def _parts(key: object) -> list[str]:
    parts = items(key) if isinstance(key, str) else []
    return parts if len(parts) > 1 else []


def parse_conditions(where: Where) -> dict[str, list[str]]:
    """The values or ranges to keep, by column."""
    conditions: dict[str, list[str]] = {}
    if isinstance(where, Mapping):
        pairs = [(name, list(map(as_text, as_names(values)))) for name, values in where.items()]
    else:
        pairs = [(name, items(values)) for name, _, values in (str(text).partition("=") for text in as_names(where))]
    for name, values in pairs:
        if not (name and values) or str(name).rstrip().endswith(("<", ">", "!")) or values[0].startswith("="):
            raise InputError(
                "`where` takes a column and the values to keep, as in etype=2, site=A,B or age=50:. It evaluates "
                f"no expression, and cannot use the one for {name!r}."
            )
        conditions.setdefault(str(name).strip(), []).extend(values)
    return conditions


def parse_ranges(ranges: Ranges) -> dict[str, tuple[float, float]]:
    """The lowest and the highest valid value, by column. A limit that is left out is infinite."""
    texts = items(ranges) if isinstance(ranges, str) else as_names(ranges)
    parsed = {}
    for name, limits in ranges.items() if isinstance(ranges, Mapping) else (str(x).rpartition("=")[::2] for x in texts):
        try:
            ends = limits.split(":") if isinstance(limits, str) else limits
            low, high = (
                x if end is None or end == "" else float(end)
                for end, x in zip(ends, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError):
            low = high = math.nan
        if not (name and low <= high):
            raise InputError(
                "`valid_range` takes a column with its lowest and highest value, as in sbp=60:260 or crp=0:, "
                f"but has {f'{name}={limits}' if name else limits!r}."
            )
        parsed[str(name).strip()] = low, high
    return parsed


def parse_references(references: References) -> dict[str, str]:
    """The reference level, by column. It may hold an equals sign itself, as in age=>=65."""
    if isinstance(references, Mapping):
        return {as_text(name): as_text(level) for name, level in references.items()}
    pairs = []
    for text in map(str, as_names(references)):
        # A comma starts another pair only if each part is one.
        parts = items(text) if all("=" in part for part in items(text)) else [text]
        pairs += [part.partition("=")[::2] for part in parts]
    if not all(name and level for name, level in pairs):
        raise InputError(f"`reference` takes a column and a level, as in smoking=never, but is {references!r}.")
    return {name.strip(): level.strip() for name, level in pairs}


def parse_recodings(recodings: Recodings) -> dict[str, dict[str, str]]:
    """By column, the new text of each old value. An empty text makes it missing."""
    wrong = InputError(
        "`recode` takes a column with its old and new values, as in sex=1:men,2:women, or in Python a dict of dicts."
    )
    parsed: dict[str, dict[str, str]] = {}
    entries: list[tuple[Any, list[Any]]]
    if isinstance(recodings, Mapping):
        if not all(isinstance(recoding, Mapping) for recoding in recodings.values()):
            raise wrong
        entries = [(name, list(recoding.items())) for name, recoding in recodings.items()]
    else:
        texts = [str(text).partition("=") for text in as_names(recodings)]
        entries = [(name, list(csv.reader(items(pairs), delimiter=":"))) for name, _, pairs in texts]
    for name, pairs in entries:
        if not (as_text(name) and pairs) or any(
            len(pair) != 2 or isinstance(pair[1], Mapping | list | tuple) for pair in pairs
        ):
            raise wrong
        recoding = parsed.setdefault(as_text(name).strip(), {})
        recoding |= {
            as_text(old).strip(): "" if new is None or new != new else as_text(new).strip() for old, new in pairs
        }
    return parsed


def parse_labels(labels: Labels) -> dict[str, str]:
    """What to call each column. A comma in a label means nothing."""
    pairs = labels.items() if isinstance(labels, Mapping) else [str(x).partition("=")[::2] for x in as_names(labels)]
    if not all(as_text(name) and isinstance(label, str) and label.strip() for name, label in pairs):
        raise InputError("`labels` takes a column and what to call it, as in 'sbp=Systolic pressure, mmHg'.")
    return {as_text(name).strip(): tidy(label) for name, label in pairs}


def _limit_rules(limits: Limits) -> dict[str | None, LimitRule]:
    """By the folded name of the column, and under None for all others."""
    entries = limits.items() if isinstance(limits, Mapping) else (str(x).rpartition("=")[::2] for x in as_names(limits))
    rules: dict[str | None, LimitRule] = {}
    for column, rule in entries:
        known = [known for known in get_args(LimitRule) if known == fold(rule)]
        if not known:
            raise InputError(f"`limits` must be 'half', 'limit' or 'missing', but is {rule!r}.")
        rules[fold(column) if column else None] = known[0]
    return rules


def _visit_times(order: TimeOrder) -> dict[str, float]:
    """A list is numbered from 0, unless its items give their own times, as in "m6=6"."""
    names = [as_text(name) for name in as_names(order)]
    times: Sequence[str | float] = range(len(names))
    if isinstance(order, Mapping):
        times = list(order.values())
    elif any("=" in name for name in names):
        names, times = [name.rpartition("=")[0] for name in names], [name.rpartition("=")[2] for name in names]
    try:
        numbers = [float(time) for time in times]
    except (TypeError, ValueError):
        numbers = [math.nan]
    if not all(map(math.isfinite, numbers)) or not all(names) or len(set(map(fold, names))) < len(names):
        raise InputError("`time_order` must name each visit once, and give a number for all of them or for none.")
    return dict(zip(names, numbers, strict=True))
