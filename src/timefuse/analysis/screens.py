"""Check the predictors of a cohort once it is labelled."""

from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from timefuse.analysis.endpoint_advice import settle_endpoints, warn_of_listed
from timefuse.analysis.spread_visits import Screened, SpreadVisits
from timefuse.analysis.supplied_keys import KeyColumns
from timefuse.errors import listing
from timefuse.issues import warn
from timefuse.options.catalogue import Options
from timefuse.outcomes.column_batches import in_blocks, is_number, numbers, without_columns
from timefuse.outcomes.labelled import Labels
from timefuse.outcomes.labels.labelling import Rows
from timefuse.outcomes.screening.checks import require_predictors, screen_predictors
from timefuse.outcomes.screening.hindsight import HindsightSearch, recorded_for_one_class, summaries_of_status
from timefuse.outcomes.screening.leaks import warn_of_leaks
from timefuse.outcomes.screening.pooling import pool_rare_levels
from timefuse.reading.column_schema import Column
from timefuse.reading.visits import Visits
from timefuse.spelling import find_names

# A column is looked at in full only if these first rows could be a flag's.
_FIRST_ROWS = 50


@dataclass
class ColumnFacts:
    """What a recipe keeps of the predictors. It is gathered as they pass, since a spread table's are never all here."""

    columns: list[Column] = field(default_factory=list)
    flags: list[Hashable] = field(default_factory=list)
    booleans: list[str] = field(default_factory=list)

    def add(self, predictors: pd.DataFrame) -> None:
        numeric = []
        for position, (name, dtype) in enumerate(predictors.dtypes.items()):
            self.columns.append(Column(name, "number") if is_number(dtype) else Column.of(predictors[name]))
            if is_number(dtype):
                numeric.append(position)
            if dtype.kind == "b":
                self.booleans.append(str(name))
        for block in in_blocks(numeric, len(predictors)):
            likely = np.array(block)[_are_flags(predictors.iloc[:_FIRST_ROWS].iloc[:, block])]
            if len(likely):
                self.flags += predictors.columns[likely[_are_flags(predictors.iloc[:, likely])]].tolist()


def _are_flags(frame: pd.DataFrame) -> np.ndarray:
    values = numbers(frame)
    return np.asarray(((values == 0) | (values == 1) | np.isnan(values)).all(axis=0))


def screen_cohort(
    X: pd.DataFrame,
    labels: Labels,
    keys: KeyColumns,
    options: Options,
    spread: SpreadVisits | None,
    visits: Visits,
    facts: ColumnFacts,
) -> Screened:
    """Leave out the columns that cannot be predictors, and stop at those that record other endpoints."""
    rows = Rows(X[list(keys.names)], *keys.names)
    screen = _ColumnScreen(rows, labels, options, facts, whole=spread is None)
    screened = spread.screen(X, list(keys.names), screen.part) if spread else screen.part(X)
    if screen.search is not None:
        for frame in visits.unused():
            screen.search.look_at(frame)
        settle_endpoints(
            screen.search.other_endpoints(), screen.unvouched, options, options.time_unit or rows.time_scale().unit
        )
    return screened


class _ColumnScreen:
    """Screens a whole table, or the batches of a spread one in turn."""

    def __init__(self, rows: Rows, labels: Labels, options: Options, facts: ColumnFacts, whole: bool) -> None:
        self._y, self._subject, self._time = labels.y, rows.subject, rows.time
        self._rows, self._options, self._facts, self._whole = rows, options, facts, whole
        ending = labels.ending
        self._status = labels.y if ending is None else ending.status
        self.search = None if ending is None else HindsightSearch(rows, ending)
        self.unvouched: set[Hashable] = set()

    def part(self, X: pd.DataFrame) -> Screened:
        options, subject, time = self._options, self._subject, self._time
        categorical = find_names(X, options.categorical, "", optional=True)
        hindsight = self._hindsight(without_columns(X, [subject, time]))
        X, unfit = screen_predictors(
            X,
            subject=subject,
            time=time,
            categorical=categorical,
            y=None if options.paper else self._y,  # under `paper`, any column may be filled from later visits
            time_invariant=find_names(X, options.time_invariant, "", optional=True),
            whole=self._whole,
        )
        vouched = set(find_names(X, options.as_is, "", optional=True))
        copies = {name: what for name, what in hindsight.items() if name in X and name not in vouched}
        if copies and options.predictors:
            warn_of_listed(copies)
        elif copies:
            warn(
                f"Left out as a leak from the future: {listing(f'{name!r} {what}' for name, what in copies.items())}. "
                "Use `exclude` to leave a column out without this warning, or `as_is` if it was known at every visit.",
                kind="leak",
                columns=copies,
            )
            X, unfit = X.drop(columns=list(copies)), unfit | copies
        if self._whole:
            require_predictors(len(X.columns.drop([subject, time])) + len(unfit), unfit)
        chosen = find_names(X, list(options.reference or ()), "", optional=True)
        X, pooled, thin = pool_rare_levels(
            X, subject=subject, time=time, categorical=categorical, chosen=chosen, whole=self._whole
        )
        warn_of_leaks(X, self._y, subject=subject, time=time)
        self._facts.add(without_columns(X, [subject, time]))
        self.unvouched |= {*X} - vouched
        return Screened(X, unfit | thin, pooled)

    def _hindsight(self, predictors: pd.DataFrame) -> dict[Hashable, str]:
        found = {}
        if isinstance(self._status, pd.Series):
            found = summaries_of_status(predictors, self._status, self._rows)
        if self.search is not None:
            return found | self.search.look_at(predictors)
        return found | (recorded_for_one_class(predictors, self._y) if isinstance(self._y, pd.Series) else {})
