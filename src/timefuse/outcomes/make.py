"""Turn a status column, or an event and its time, into the outcome of each visit."""

from collections.abc import Hashable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.outcomes.censoring.weights import Censoring
from timefuse.outcomes.labelled import Labels, label_classes, label_survival
from timefuse.outcomes.labels.event_options import EventOptions
from timefuse.outcomes.labels.labelling import Rows, has_label
from timefuse.outcomes.time_scale import Span, Unit
from timefuse.reading.formats.frames import as_pandas, without_attrs


class Labelled(NamedTuple):
    X: pd.DataFrame
    y: pd.Series | pd.DataFrame
    weights: pd.Series


@dataclass(frozen=True, eq=False)
class Outcome:
    """Predictors and outcome, ready for ``fit(outcome.X, outcome.y, sample_weight=outcome.weights)``.

    Attributes
    ----------
    X : pandas.DataFrame
        Every input row, in order, without the columns that define the outcome.
    y : pandas.Series or pandas.DataFrame
        The outcome of each row of `X`, missing where the row is unlabelled.
    base_class : str or None
        ``"none"`` for classes made from events.
    left_out : dict
        How many rows are unlabelled, by reason.

    Examples
    --------
    >>> import pandas as pd
    >>> from timefuse import make_outcome
    >>> visits = pd.DataFrame({"id": [1, 2, 3], "age": 70, "stage": [1, 2, None]})
    >>> make_outcome(visits, subject="id", time="age", outcome="stage").left_out
    {'no outcome recorded': 1}
    """

    X: pd.DataFrame
    y: pd.Series | pd.DataFrame
    base_class: str | None
    left_out: dict[str, int]
    _censoring: Censoring | None = field(default=None, repr=False)

    @cached_property
    def weights(self) -> pd.Series:
        """For each row of `X`, the inverse of its chance of having a known outcome, to use as `sample_weight`.

        Without them, risks from censored data are too high. A row has weight 0 if it is unlabelled, or so late
        that no survivor could be seen at the horizon. All are 1 where nothing is censored, and for a Cox model.

        Examples
        --------
        >>> import pandas as pd
        >>> from timefuse import make_outcome
        >>> visits = pd.DataFrame({"id": range(4), "age": 70, "end": [71, 72, 76, 77], "died": [1, 0, 0, 0]})
        >>> made = make_outcome(visits, subject="id", time="age", event_time="end", event="died", horizon=5)
        >>> made.weights.round(1).tolist()
        [1.0, 0.0, 1.5, 1.5]
        """
        if self._censoring is None:
            return pd.Series(1.0, index=self.X.index, name="weight")
        self._censoring.warn()
        return pd.Series(self._censoring.weights(), index=self.X.index, name="weight")

    def labelled(self) -> Labelled:
        """`X`, `y` and `weights` of the labelled rows alone, for scikit-learn's scorers and `cross_val_predict`.

        The unlabelled visits then no longer lend their values to later ones.

        Examples
        --------
        >>> import pandas as pd
        >>> from timefuse import make_outcome
        >>> visits = pd.DataFrame({"id": [1, 2, 3], "age": 70, "stage": [1, 2, None]})
        >>> X, y, weights = make_outcome(visits, subject="id", time="age", outcome="stage").labelled()
        >>> y.tolist()
        [1, 2]
        """
        rows = has_label(self.y)
        y = self.y[rows]
        if isinstance(y, pd.Series) and not isinstance(y.dtype, np.dtype | pd.CategoricalDtype):
            # scikit-learn reads nullable integers as floats or as objects of unknown type.
            y = y.astype(getattr(y.dtype, "numpy_dtype", object) if y.dtype.kind in "biuf" else object)
        return Labelled(self.X[rows], y, self.weights[rows])


def censoring_of(outcome: Outcome) -> Censoring | None:
    """The recipe behind `outcome.weights`, or None where they are all 1."""
    return outcome._censoring


def make_outcome(
    visits: object,
    *,
    subject: Hashable = None,
    time: Hashable = None,
    outcome: Hashable = None,
    horizon: Span | None = None,
    absorbing: object = None,
    event_time: Hashable = None,
    event: Hashable = None,
    time_step: Span | None = None,
    keep_status: bool = False,
    censored: object = None,
    follow_up: Hashable = None,
    follow_up_unit: Unit | None = None,
    events: Mapping[str, object] | None = None,
    last_seen: Hashable = None,
    stop: Hashable = None,
    time_unit: Unit | None = None,
) -> Outcome:
    """Label each visit with a ready class, a later status, or the event that follows it.

    Parameters
    ----------
    visits : pandas, Polars or Arrow table
        One row per visit, in any order.
    subject, time : column name, optional
        Who was seen, and when. Without `subject` each row is another person, and without `time` all are seen at 0.
    outcome : column name, optional
        Alone, the label itself. With `horizon`, the status whose value at time + horizon is the label.
    horizon : float or str, optional
        How far to look ahead, in the unit of `time`. For dates, days or text such as ``"730 days"``.
    absorbing : class or list of classes, optional
        Classes of `outcome`, such as death, that hold from their first appearance on. A subject is
        no longer at risk from then.
    event_time, event : column name, optional
        When follow-up ends, on the scale of `time`, and why: 0 is censoring, and any other value names
        an event. The label is the event if it falls within `horizon`, ``"none"`` if follow-up reaches
        the horizon, and missing otherwise.
    time_step : float or str, optional
        Take the later status from the visit nearest to time + horizon, if it is within half of this. Events are
        always measured from the exact time.
    keep_status : bool, default False
        Keep the present status as a predictor of the later one. It becomes a category.
    censored : value or list of values, optional
        The values of `event` that mean censoring, where that is not just 0. ``"blank"`` stands for no value.
    follow_up : column name, optional
        In place of `event_time` or `last_seen`: the time from the subject's first visit to the end of follow-up.
    follow_up_unit : {"hours", "days", "weeks", "months", "years"}, optional
        The unit of `follow_up`. With `events` or `stop`, it says that their times run from the first visit.
    events : dict, optional
        In place of `event`: each event's name, with its flag and its time, as in ``{"cvd": ("CVD", "TIMECVD")}``.
        Or with one column of times, blank where the event did not happen. The first to happen counts.
    last_seen : column name, optional
        With `events` that have no flag: up to when a subject is known to have had none of them.
    stop : column name, optional
        In place of `event_time`: a row covers the time from `time` to `stop`, and `event` says what happened then.
        The label is the next event after the row's start, so events may recur.
    time_unit : {"hours", "days", "weeks", "months", "years"}, optional
        The unit of `time` and `horizon`. By default it is taken from the column's type or name; an age is in years.

    Returns
    -------
    Outcome
        With `X`, `y`, `weights`, `base_class` and `left_out`.

    Examples
    --------
    >>> import pandas as pd
    >>> from timefuse import make_outcome
    >>> visits = pd.DataFrame({"id": 1, "age": [70, 73, 76], "end": 77.5, "dementia": 1})
    >>> made = make_outcome(visits, subject="id", time="age", event_time="end", event="dementia", horizon=5)
    >>> made.y.tolist(), list(made.X.columns)
    (['none', '1', '1'], ['id', 'age'])
    """
    options = EventOptions(event_time, event, censored, follow_up, follow_up_unit, events, last_seen, stop)
    frame = as_pandas(visits)
    rows = _rows_of(frame, subject, time, time_unit)
    labels = label_classes(
        rows,
        options,
        outcome=outcome,
        horizon=horizon,
        absorbing=absorbing,
        time_step=time_step,
        keep_status=keep_status,
    )
    return _outcome(frame, rows, labels)


def make_survival_outcome(
    visits: object,
    *,
    subject: Hashable = None,
    time: Hashable = None,
    event_time: Hashable = None,
    event: Hashable = None,
    event_of_interest: object = None,
    horizon: Span | None = None,
    censored: object = None,
    follow_up: Hashable = None,
    follow_up_unit: Unit | None = None,
    events: Mapping[str, object] | None = None,
    last_seen: Hashable = None,
    stop: Hashable = None,
    time_unit: Unit | None = None,
) -> Outcome:
    """Give each visit the time from it to an event, for a Cox model.

    Parameters
    ----------
    visits : pandas, Polars or Arrow table
        One row per visit, in any order.
    subject, time : column name, optional
        Who was seen, and when. Without `subject` each row is another person, and without `time` all are seen at 0.
    event_time, event : column name
        When follow-up ends, on the scale of `time`, and why: 0 is censoring.
    event_of_interest : value of `event`, optional
        Needed when there are several events. The others count as censoring.
    horizon : float or str, optional
        Censor this long after each visit, or with `stop` this long after the subject's first start.
    censored, follow_up, follow_up_unit, events, last_seen, stop, time_unit : optional
        Other ways to give the end of follow-up, as in `make_outcome`.

    Returns
    -------
    Outcome
        Its `y` has the columns ``duration`` (in days for dates) and ``event`` (1 or 0), both NaN for
        rows that are not at risk. With `stop`, they are ``start``, ``stop`` and ``event``, on the scale of `time`
        (for dates, in days since 1970).

    Examples
    --------
    >>> import pandas as pd
    >>> from timefuse import make_survival_outcome
    >>> visits = pd.DataFrame({"id": [1, 1, 2], "age": [70, 73, 70], "end": [75, 75, 72], "died": [1, 1, 0]})
    >>> make_survival_outcome(visits, subject="id", time="age", event_time="end", event="died").y
       duration  event
    0       5.0    1.0
    1       2.0    1.0
    2       2.0    0.0
    """
    frame = as_pandas(visits)
    rows = _rows_of(frame, subject, time, time_unit)
    options = EventOptions(event_time, event, censored, follow_up, follow_up_unit, events, last_seen, stop)
    return _outcome(frame, rows, label_survival(rows, options, event_of_interest, horizon))


def _rows_of(frame: pd.DataFrame, subject: Hashable, time: Hashable, time_unit: Unit | None) -> Rows:
    """A table from `read_cohort` has the codes behind its value labels."""
    return Rows(without_attrs(frame), subject, time, time_unit, codes=frame.attrs.get("codes"))


def _outcome(given: pd.DataFrame, rows: Rows, labels: Labels) -> Outcome:
    X = rows.frame.drop(columns=labels.defining)
    censoring = None
    if labels.seen is not None and labels.seen.censored.any():
        censoring = Censoring(X.copy(deep=False), (rows.subject, rows.time), labels.seen)
    X.attrs = deepcopy(given.attrs)
    if rows.notes:
        X.attrs["notes"] = [*X.attrs.get("notes", []), *map(str, rows.notes)]
    return Outcome(X, labels.y, labels.base_class, rows.left_out, censoring)
