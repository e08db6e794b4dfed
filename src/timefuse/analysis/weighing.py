"""Weight the labelled rows for the survey's design and for censoring."""

from collections.abc import Hashable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.analysis.spread_visits import SpreadVisits
from timefuse.analysis.supplied_keys import KeyColumns
from timefuse.errors import InputError, listing
from timefuse.options.catalogue import Options
from timefuse.outcomes.censoring.weights import Censoring, CensoringSummary
from timefuse.outcomes.column_batches import without_columns
from timefuse.outcomes.labelled import Labels
from timefuse.outcomes.labels.labelling import has_label
from timefuse.outcomes.labels.lost_events import tell_of_lost_events
from timefuse.resampling.weighting import Weights


class Weighed(NamedTuple):
    """`used` marks the rows that have a label and a weight, and `left_out` counts those without a weight."""

    weights: Weights
    used: np.ndarray
    left_out: dict[str, int]
    summary: CensoringSummary | None


def weigh_rows(
    frame: pd.DataFrame,
    predictors: list[Hashable],
    labels: Labels,
    keys: KeyColumns,
    design: dict[str, str],
    options: Options,
    spread: SpreadVisits | None,
) -> Weighed:
    used, left_out = has_label(labels.y), dict[str, int]()
    survey = _survey_weights(frame[design["weights"]], used) if "weights" in design else None
    warn_of_loss = partial(_warn_of_weightless_events, labels, keys.subjects(frame))
    censoring = None
    if options.weights_for_censoring and labels.seen is not None and labels.seen.censored.any():
        # Sites may differ in dropout, although a cluster is no predictor of the outcome.
        explanatory = [*predictors, *filter(None, [design.get("cluster")])]
        censoring = Censoring(without_columns(frame, labels.defining), (keys.subject, keys.time), labels.seen).using(
            columns=explanatory,
            survey_weights=survey,
            more=partial(spread.other_columns, frame.index) if spread else None,
        )
        censoring.warn()
        in_time = used & (censoring.weights() > 0)
        cause = "after visits too late for anyone to be followed to the horizon"
        warn_of_loss(used, in_time, cause, "Alone they would overstate risks. A shorter `horizon` keeps more of them.")
        used, left_out = in_time, dict(censoring.summary().left_out)
    if survey is not None and (weightless := used & (survey == 0)).any():
        warn_of_loss(
            used, used & ~weightless, "with a survey weight of 0", f"To count them, fill in {design['weights']!r}."
        )
        used = used & ~weightless
        left_out["survey weight of 0"] = int(weightless.sum())
    return Weighed(Weights(survey, censoring), used, left_out, censoring.summary() if censoring else None)


def _warn_of_weightless_events(
    labels: Labels, subjects: np.ndarray, before: np.ndarray, after: np.ndarray, cause: str, remedy: str
) -> None:
    """Counts the subjects whose event is on no row that is still used."""
    if isinstance(labels.y, pd.DataFrame):
        has_event = (labels.y["event"] == 1).to_numpy()
    elif labels.seen is not None:
        has_event = labels.seen.ended
    else:
        return
    total, kept = (len(np.unique(subjects[has_event & rows])) for rows in (before, after))
    if kept < total:
        tell_of_lost_events(total - kept, total, cause, remedy, getattr(labels.y, "name", "event"))


def _survey_weights(column: pd.Series, labelled: np.ndarray) -> np.ndarray:
    """Scaled to a mean of 1, since they say who counts for more and not how many were seen."""
    if column.dtype.kind not in "iuf":
        raise InputError(f"`weights`: column {column.name!r} must hold numbers.")
    values = column.to_numpy(dtype=float, na_value=np.nan)
    if (wrong := (np.isnan(values) & labelled) | np.isinf(values) | (values < 0)).any():
        raise InputError(
            f"`weights`: column {column.name!r} is missing, negative or infinite in data rows "
            f"{listing(np.flatnonzero(wrong) + 1)}. Give each visit its weight, or 0 to leave it out."
        )
    values = np.nan_to_num(values)
    if not values[labelled].any():
        raise InputError(f"`weights`: column {column.name!r} is 0 on every labelled row.")
    return values / values[labelled & (values > 0)].mean()
