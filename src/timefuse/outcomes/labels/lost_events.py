"""Warn of the events that no labelled row counts, since without them every risk is too low."""

import numpy as np
import pandas as pd

from timefuse.issues import warn
from timefuse.outcomes.labels.labelling import NO_SUBJECT, NO_TIME, Rows


def warn_of_lost_events(rows: Rows, event_ids: np.ndarray, waits: np.ndarray, slack: float, column: object) -> None:
    """`event_ids` number the event that each row leads to, or are −1. `waits` are the times until it, from `column`."""
    leading = rows.chosen & (event_ids >= 0)
    lost = np.flatnonzero(leading & ~np.isin(event_ids, event_ids[leading & rows.labelled]))
    if not len(lost):
        return
    # The row that comes nearest to being at risk says why none is.
    nearest_first = lost[np.argsort(-waits[lost], kind="stable")]
    lost = nearest_first[~pd.Series(event_ids[nearest_first]).duplicated().to_numpy()]
    no_subject, no_time = (rows.left_out_for(reason)[lost] for reason in (NO_SUBJECT, NO_TIME))
    placed = ~no_subject & ~no_time
    causes = [
        (no_subject, "on rows without a subject", f"fill in {rows.subject!r}"),
        (no_time, "on rows without a time", f"fill in {rows.time!r}"),
        (placed & np.isnan(waits[lost]), "without a time of their own", f"fill in {column!r}"),
        (
            placed & (np.abs(waits[lost]) <= slack),
            "at the very time of entry",
            f"add a short time, such as half a day, to their {column!r}, unless they were known at entry",
        ),
        (
            placed & (waits[lost] < -slack),
            "before any visit at risk",
            f"correct {column!r}, unless they are prevalent cases",
        ),
    ]
    total = len(np.unique(event_ids[leading]))
    for flagged, cause, remedy in causes:
        if flagged.any():
            tell_of_lost_events(int(flagged.sum()), total, cause, f"To count them, {remedy}.", column)


def tell_of_lost_events(n_lost: int, total: int, cause: str, remedy: str, column: object) -> None:
    warn(
        f"Events {cause} were left out: {n_lost:,} of {total:,}. {remedy}",
        kind="events_left_out",
        columns=[column],
        events=n_lost,
        of=total,
    )


def one_for_each_subject(rows: Rows, has_event: np.ndarray) -> np.ndarray:
    """Numbers for events that end a subject's follow-up. A row without a subject counts as another person's."""
    apart = rows.subjects.max(initial=0) + 1 + np.arange(len(has_event))
    return np.where(has_event, np.where(rows.subjects < 0, apart, rows.subjects), -1)
