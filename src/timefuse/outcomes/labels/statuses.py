"""Label visits by a status column: the present status, or the subject's status at the horizon."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from pandas.api.extensions import ExtensionArray

from timefuse.errors import InputError, private
from timefuse.issues import Fix, warn
from timefuse.outcomes.censoring.observation import Observation
from timefuse.outcomes.labels.labelling import HORIZON, Rows
from timefuse.outcomes.labels.lost_events import one_for_each_subject, warn_of_lost_events
from timefuse.outcomes.labels.trained_values import status_as_trained, value_text, values_to_remember
from timefuse.outcomes.time_scale import Span, words
from timefuse.reading.recipe import OutcomeValues
from timefuse.spelling import as_names, as_text, find_class, level_key

_NO_STATUS, _DISAGREEMENT = -1, -2
_MANY_CLASSES = 20
# A class is seen at visits if this share of its records, of at least so many, come when a visit would.
_ON_SCHEDULE, _FEWEST_RECORDS = 0.75, 10
_DEATH_WORDS = (["dead"], ["died"], ["death"], ["deceased"])


def status_classes(
    rows: Rows, column: Hashable, absorbing: object, horizon: Span | None, time_step: Span | None
) -> tuple[pd.Series, Observation | None]:
    status, trained = rows.frame[column], rows.trained_values("outcome")
    if trained is not None:
        status = status_as_trained(status, rows.codes.get(column, {}), trained)
    codes, classes = _classes(status)
    if classes.dtype.kind == "i" and len(classes) > _MANY_CLASSES:
        _doubt_measurement(column, codes)
    classes = _fractions_as_text(codes, classes)
    named = _absorbing_classes(classes, absorbing, trained)
    if trained is None:
        named_texts = list(map(value_text, named))
        rows.outcomes["outcome"] = values_to_remember(
            status, rows.subjects, rows.codes.get(column, {}), (), named_texts
        )
    absorbs = np.isin(codes, [list(classes).index(name) for name in named])
    seen = None
    if horizon is not None:
        if not as_names(absorbing):
            _doubt_death(column, classes)
        codes, seen = _later_status(rows, column, codes, absorbs, horizon, time_step)
        hint = f" Try another {HORIZON}, or match visits by `time_step`."
        rows.require_some(f"A horizon of {horizon}", hint)
    else:
        if named:
            time_scale = rows.time_scale()
            first = _first_time(rows.subjects, time_scale.values, absorbs)
            rows.leave_out(time_scale.values > first + time_scale.slack, "after an absorbing class")
        rows.leave_out(codes < 0, "no outcome recorded")
        rows.require_some(f"Column {column!r}", "")
    labels = classes.take(np.where(rows.labelled, codes, -1), allow_fill=True)
    if isinstance(labels, pd.Categorical):
        labels = labels.remove_unused_categories()
    return pd.Series(labels, index=rows.frame.index, name=column), seen


def _absorbing_classes(classes: ExtensionArray, absorbing: object, trained: OutcomeValues | None) -> list[object]:
    """A later cohort may lack one that training had."""
    lacking = set(map(level_key, trained.values if trained else ())) - set(map(level_key, classes))
    return [find_class(classes, name, "`absorbing`") for name in as_names(absorbing) if level_key(name) not in lacking]


def _fractions_as_text(codes: np.ndarray, classes: ExtensionArray) -> ExtensionArray:
    """A few fractions that recur are a rating, such as 0, 0.5, 1 and 2. An estimator would take them for amounts."""
    values = np.asarray(classes)
    if values.dtype.kind != "f" or not (values % 1).any():
        return classes
    recur = len(values) <= _MANY_CLASSES and np.median(np.bincount(codes[codes >= 0])) > 2
    if not (recur or isinstance(classes, pd.Categorical)):
        return classes
    return pd.Categorical(list(map(as_text, values)), categories=list(map(as_text, np.sort(values))))


def _doubt_measurement(column: Hashable, codes: np.ndarray) -> None:
    """Many whole numbers are more often a score than classes, and surely so if few of them recur."""
    counts = np.bincount(codes[codes >= 0])
    message = (
        f"`outcome`: column {column!r} looks continuous ({len(counts):,} different numbers in "
        f"{counts.sum():,} rows). Group it into classes, or name it in `categorical` if each "
        "number is a class; in Python, give it the category dtype."
    )
    if np.median(counts) <= 2:
        raise InputError(message)
    warn(message, kind="many_classes", columns=[column], classes=len(counts))


def _doubt_death(column: Hashable, classes: ExtensionArray) -> None:
    for name in classes:
        if words(name) in _DEATH_WORDS:
            warn(
                f"Column {column!r} has the class {private(repr(name))}, but no class absorbs. A death then counts "
                "only where it is recorded at the very horizon, and its risk is too low. Name it in `absorbing`.",
                Fix("absorbing", [str(name)]),
                kind="death_not_absorbing",
                columns=[column],
            )


def _classes(status: pd.Series) -> tuple[np.ndarray, ExtensionArray]:
    """Codes and distinct values, the latter in an array that can hold a gap without changing type."""
    codes, distinct = pd.factorize(status)
    content = pd.api.types.infer_dtype(distinct)
    if content in ("floating", "mixed-integer-float"):
        numbers = distinct.to_numpy(dtype=float)
        if np.isinf(numbers).any():
            raise InputError(f"`outcome`: column {status.name!r} holds an infinity, not a class.")
        if (numbers == np.round(numbers)).all() and np.abs(numbers).max(initial=0) < 2**53:
            return codes, pd.array(numbers, dtype="Int64")
    if content in ("integer", "boolean"):
        return codes, pd.array(distinct.tolist(), dtype="Int64" if content == "integer" else "boolean")
    return codes, distinct.array


def _first_time(subjects: np.ndarray, times: np.ndarray, flagged: np.ndarray) -> np.ndarray:
    """For each row, the earliest time at which its subject has a flagged row; infinite if never."""
    usable = flagged & (subjects >= 0) & ~np.isnan(times)
    first = np.full(subjects.max(initial=0) + 1, np.inf)
    np.minimum.at(first, subjects[usable], times[usable])
    return first[subjects]


def _nearest_record(visits: pd.DataFrame, records: pd.DataFrame, tolerance: float) -> pd.Series:
    """For each visit, the code of the later record that is nearest to its target. At a tie, the earlier counts."""
    visits, records = visits.sort_values("target"), records.sort_values("seen")
    before, after = (
        pd.merge_asof(
            visits, records, left_on="target", right_on="seen", by="subject", direction=direction, tolerance=tolerance
        )
        for direction in ("backward", "forward")
    )
    # A horizon shorter than half a step could otherwise label a visit with its own status.
    early_by, late_by = before["target"] - before["seen"], after["seen"] - after["target"]
    is_nearer = (before["seen"] > before["own_time"]) & ~(late_by < early_by)
    return before["code"].where(is_nearer, after["code"]).fillna(_NO_STATUS).astype(int).set_axis(visits.index)


def _dated_classes(records: pd.DataFrame, absorbing: np.ndarray, slack: float) -> list[int]:
    """The absorbing classes that are recorded when they happen, as deaths are, and not at the next visit.

    The time since the previous record then falls outside the usual range for visits much more often than theirs does.
    """
    gaps, codes = records.groupby("subject")["seen"].diff(), records["code"]
    shortest, longest = gaps[~codes.isin(absorbing)].quantile([0.05, 0.95])
    is_usual = gaps.dropna().between(shortest - slack, longest + slack).groupby(codes).agg(["size", "mean"])
    at_visits = is_usual.index[(is_usual["size"] >= _FEWEST_RECORDS) & (is_usual["mean"] >= _ON_SCHEDULE)]
    return [code for code in absorbing if code not in at_visits]


def status_as_category(status: pd.Series) -> pd.Series:
    """Classes are no amounts, even where they are written as numbers."""
    if isinstance(status.dtype, pd.CategoricalDtype):
        return status
    codes, classes = _classes(status)
    return pd.Series(classes.take(codes, allow_fill=True), index=status.index).astype(object).astype("category")


def _warn_of_lost_ends(rows: Rows, absorbs: np.ndarray, waits: np.ndarray, slack: float) -> None:
    """An absorbing class is lost if it has no dated record, or if no row at risk comes before it."""
    is_dated = np.isin(rows.subjects, rows.subjects[absorbs & rows.placed])
    event_ids = one_for_each_subject(rows, is_dated | (absorbs & ~rows.placed))
    # A class that is seen at the first visit began before it.
    warn_of_lost_events(rows, event_ids, np.where(waits <= slack, -np.inf, waits), slack, rows.time)


def _later_status(
    rows: Rows, column: Hashable, codes: np.ndarray, absorbs: np.ndarray, horizon: Span, step: Span | None
) -> tuple[np.ndarray, Observation]:
    if rows.subject is None or rows.time is None:
        raise InputError(f"{HORIZON} needs `subject` and `time` to find the later visit.")
    time_scale = rows.time_scale()
    # Visits at one time of day keep to the calendar, whatever summer time does.
    if time_scale.utc_offset is not None and np.nanstd(time_scale.values % 1) > time_scale.slack:
        time_scale = time_scale.as_instants()
    times, slack = time_scale.values, time_scale.slack
    span = time_scale.span(horizon, HORIZON)
    targets = times + span
    absorbed_at = _first_time(rows.subjects, times, absorbs)

    # An absorbing class overrules whatever is recorded beside or after its first appearance.
    counts = np.where(times < absorbed_at - slack, codes >= 0, absorbs & (times <= absorbed_at + slack))
    records = pd.DataFrame({"subject": rows.subjects, "seen": times, "code": codes})[counts & rows.placed]
    records = records.groupby(["subject", "seen"], as_index=False)["code"].agg(["min", "max"])
    records["code"] = np.where(records["min"] == records["max"], records["min"], _DISAGREEMENT)

    rows.leave_out(times >= absorbed_at - slack, "not at risk: already in an absorbing class")
    at_risk = rows.labelled.copy()
    _warn_of_lost_ends(rows, absorbs, absorbed_at - times, slack)
    tolerance = slack + (0 if step is None else time_scale.span(step, "`time_step`") / 2)
    visits = pd.DataFrame({"subject": rows.subjects, "own_time": times + slack, "target": targets})
    # A death soon after the horizon says nothing of the status at it, but a diagnosis at a late visit does.
    is_dated = records["code"].isin(_dated_classes(records, np.unique(codes[absorbs]), slack))
    later = _nearest_record(visits[at_risk], records[~is_dated], tolerance)
    later = later.reindex(visits.index, fill_value=_NO_STATUS).to_numpy(copy=True)
    absorbed = at_risk & (absorbed_at <= targets + slack)
    later[absorbed] = records.groupby("subject")["code"].last().loc[rows.subjects[absorbed]]
    rows.leave_out(later == _NO_STATUS, "no status recorded at the horizon")
    rows.leave_out(later == _DISAGREEMENT, "rows at the horizon disagree on the status")

    ever_ends, attended = np.isfinite(absorbed_at), rows.placed & (times < absorbed_at - slack)
    last_record = np.where(
        ever_ends,
        absorbed_at,
        -_first_time(rows.subjects, -times, counts | attended),
    )
    ended = rows.labelled & np.isin(later, codes[absorbs])
    status = rows.frame[column]
    return later, Observation(
        rows.subjects, time_scale, span, at_risk, rows.labelled, ended, last_record - times, ever_ends, status, attended
    )
