"""What is predicted, classes or times to an event: reading it, its loss, and scoring held-out rows."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import column_or_1d

from timefuse.compiled import Array
from timefuse.errors import InputError, counted, listing, private
from timefuse.estimators.parameter_checks import Ties
from timefuse.features.intervals import cut_into_intervals, occupied, split_into_episodes
from timefuse.features.preprocess import TimedRows
from timefuse.features.source import Data, Source, sorted_codes, unmasked
from timefuse.features.timeline import Timeline
from timefuse.limits import MAX_CLASSES
from timefuse.solver.cox_loss import CoxLoss
from timefuse.solver.loss import Loss
from timefuse.solver.multinomial_loss import MultinomialLoss
from timefuse.spelling import find_class

# Takes the linear predictors of the training and the held-out rows, and the name of a loss; gives its mean.
Scorer = Callable[[Array, Array, str], float]


@dataclass(frozen=True)
class ClassTarget:
    """`codes` index `classes`, with −1 for a row without a label. `trained_on` settles `base`."""

    codes: Array
    classes: Array
    requested_base: int | None
    base: int = 0
    name: str | None = None
    scorings: ClassVar[tuple[str, ...]] = ("log_loss", "misclassification", "brier")
    has_intercept: ClassVar[bool] = True
    entries: ClassVar[None] = None

    @classmethod
    def read(cls, y: Data, base_class: Hashable) -> "ClassTarget":
        named, y = getattr(y, "name", None), unmasked(y)
        if not isinstance(y, pd.Series):
            mixed = isinstance(y, list | tuple) and any(isinstance(label, str) for label in y)
            array = np.asarray(y, dtype=object if mixed else None)
            if array.dtype.kind == "c":
                raise InputError("Complex data not supported: y.")
            y = pd.Series(array if array.ndim == 1 else column_or_1d(array, warn=True))
        codes, found = sorted_codes(y)
        name = "y" if y.name is None else f"The outcome {y.name!r}"
        if any(isinstance(label, float) and not label.is_integer() for label in found):
            raise InputError(
                f"Unknown label type: continuous. {name} holds values such as {private(listing(found[::-1], 3))}. "
                "Group it into classes first."
            )
        if len(found) > MAX_CLASSES:
            raise InputError(
                f"{name} has {len(found):,} classes; the limit is {MAX_CLASSES}. If it is continuous, "
                "group it into classes first."
            )
        classes = np.array(found, dtype=object if any(isinstance(label, str) for label in found) else None)
        base = None if base_class is None else found.index(find_class(found, base_class, "`base_class`"))
        return cls(codes, classes, base, name=named if isinstance(named, str) and named else None)

    @property
    def labelled(self) -> Array:
        return self.codes >= 0

    @property
    def strata(self) -> Array:
        """What folds should balance."""
        return self.codes

    def strata_at(self, visits: TimedRows) -> Array:
        return self.codes[visits.rows]

    def ends_row(self, visits: TimedRows) -> Array:
        """All true, as only start–stop rows are split."""
        return np.ones(len(visits.rows), dtype=bool)

    @property
    def values(self) -> Array:
        return self.codes.astype(np.float64)

    @property
    def outputs(self) -> list[Hashable]:
        return np.delete(self.classes, self.base).tolist()

    def trained_on(self, rows: Array, weights: Array) -> "ClassTarget":
        """With the base class settled by these rows."""
        counts = np.bincount(self.codes[rows], weights[rows], len(self.classes))
        if np.count_nonzero(counts) < 2:
            only = self.classes.tolist()[counts.argmax()]
            raise InputError(
                f"The outcome has only one class, {only!r}, among the rows used; at least two are needed. "
                "Check the outcome column and the horizon."
            )
        return replace(self, base=int(counts.argmax()) if self.requested_base is None else self.requested_base)

    def _labels(self, rows: Array) -> Array:
        """Codes with the base class last, as the solver has them."""
        codes = self.codes[rows]
        return np.where(codes == self.base, len(self.classes) - 1, codes - (codes > self.base))

    def loss(self, visits: TimedRows, weights: Array, absent: str, symmetric: bool = False) -> Loss:
        return MultinomialLoss(self._labels(visits.rows), weights, visits.starts, len(self.classes), absent, symmetric)

    def scorer(self, train: TimedRows, test: TimedRows, sample_weights: Array) -> Scorer:
        codes, share = self.codes[test.rows], sample_weights[test.rows] / sample_weights[test.rows].sum()
        truth = (codes, np.arange(len(codes)))

        def score(_: Array, eta: Array, scoring: str) -> float:
            logs = class_log_probabilities(eta, self.base)
            if scoring == "log_loss":
                return -float(logs[truth] @ share)
            if scoring == "misclassification":
                return float((logs.argmax(axis=0) != codes) @ share)
            errors = np.exp(logs)
            errors[truth] -= 1.0
            return float(np.square(errors).sum(axis=0) @ share)

        return score


def class_log_probabilities(eta: Array, base: int) -> Array:
    """(classes, rows) from the linear predictors of the classes other than the base."""
    logs = np.concatenate([eta[:base], np.zeros_like(eta[:1]), eta[base:]])
    logs -= logs.max(axis=0)
    return logs - np.log(np.exp(logs).sum(axis=0))


class Episodes(NamedTuple):
    """Each is at risk over (entry, duration], and ends in an event or not. Without entries, from a duration of 0 on."""

    durations: Array
    events: Array
    entries: Array | None


@dataclass(frozen=True)
class SurvivalTarget:
    """`values` has a row (duration, event) for each visit, NaN where the visit is not at risk.

    For start–stop rows it holds (stop, event), and `entries` holds the starts.
    """

    values: Array
    efron: bool
    entries: Array | None = None
    name: ClassVar[None] = None
    scorings: ClassVar[tuple[str, ...]] = ("log_loss",)
    has_intercept: ClassVar[bool] = False
    outputs: ClassVar[list[Hashable]] = ["event"]

    @classmethod
    def read(cls, y: Data, ties: Ties = "efron") -> "SurvivalTarget":
        given = _survival_columns(y)
        values, entries = given[:, -2:].copy(), given[:, 0].copy() if given.shape[1] == 3 else None
        values[np.isnan(given).any(axis=1)] = np.nan
        end, event = values.T
        rules = {"a duration must be finite and not negative": (end < 0) | np.isinf(end)}
        if entries is not None:
            rules = {
                "start and stop must be finite": np.isinf(entries) | np.isinf(end),
                "the stop must come after the start, or the row is never at risk": end <= entries,
            }
        rules["an event must be 1, or 0 if censored"] = ~np.isin(event, (0, 1)) & ~np.isnan(event)
        for rule, wrong in rules.items():
            if wrong.any():
                raise InputError(
                    f"y, row {wrong.argmax()}: {rule}, but the row is {private(given[wrong.argmax()].tolist())}."
                )
        return cls(values, ties == "efron", entries)

    @property
    def labelled(self) -> Array:
        return ~np.isnan(self.values[:, 0])

    @property
    def strata(self) -> Array:
        """What folds should balance."""
        return (self.values[:, 1] == 1).astype(np.int64)

    def trained_on(self, rows: Array, weights: Array) -> "SurvivalTarget":
        if not self.values[rows, 1].any():
            raise InputError("No row has an event, so there is nothing to fit. Check the event column and the horizon.")
        return self

    def start_times(self, times: Array | None, name: Hashable, dates: bool = False) -> Array:
        """Each row's start. `times` are those of X's time column `name`, if there is one, which must say the same."""
        assert self.entries is not None
        if times is None:
            return self.entries
        differs = self.labelled & ~np.isclose(times, self.entries, rtol=1e-6, atol=0.0)
        differs &= ~(dates & (np.abs(times - self.entries) < 1))  # a local time against the same instant in UTC
        if differs.any():
            row = int(differs.argmax())
            raise InputError(
                f"`time`: column {name!r} must hold each row's start, as y does, but they differ in "
                f"{counted(int(differs.sum()), 'row')}: row {row} has {private(times[row])} and "
                f"{private(self.entries[row])}. Put both on one time axis, or leave `time` out."
            )
        return np.where(self.labelled, self.entries, times)

    def _spans(self, rows: Array) -> tuple[Array, Array]:
        assert self.entries is not None
        return self.entries[rows], self.values[rows, 0]

    def intervals(self, timeline: Timeline, rows: Array) -> Timeline:
        """The timeline cut into intervals that suit these rows."""
        if timeline.kind == "ordered categories":
            raise InputError("`time`: start–stop rows need numbers or dates as times, not ordered categories.")
        return self.occupied(cut_into_intervals(timeline, *self._spans(rows), self.values[rows, 1] == 1), rows)

    def occupied(self, timeline: Timeline, rows: Array) -> Timeline:
        return occupied(timeline, *self._spans(rows))

    def split(self, timeline: Timeline, rows: Array) -> TimedRows:
        return split_into_episodes(timeline, rows, *self._spans(rows))

    def episodes(self, visits: TimedRows) -> Episodes:
        """The outcome of each of these visits. A start–stop row is cut down to the interval of each episode."""
        durations, events = self.values[visits.rows].T
        if self.entries is None:
            return Episodes(durations, events == 1, None)
        assert visits.cuts is not None, "start–stop rows must be split into episodes"
        bounds, t = np.concatenate([[-np.inf], visits.cuts, [np.inf]]), visits.timepoints()
        entries, exits = np.maximum(self.entries[visits.rows], bounds[t]), np.minimum(durations, bounds[t + 1])
        return Episodes(exits, (events == 1) & (exits == durations), entries)

    def ends_row(self, visits: TimedRows) -> Array:
        """Whether each episode is the last of its row."""
        return np.asarray(self.episodes(visits).durations == self.values[visits.rows, 0])

    def strata_at(self, visits: TimedRows) -> Array:
        return self.episodes(visits).events.astype(np.int64)

    def loss(self, visits: TimedRows, weights: Array, absent: str = "", symmetric: bool = False) -> CoxLoss:
        durations, events, entries = self.episodes(visits)
        return CoxLoss(durations, events, weights, visits.starts, self.efron, entries)

    def scorer(self, train: TimedRows, test: TimedRows, sample_weights: Array) -> Scorer:
        """What the held-out rows add to the partial likelihood (Verweij and van Houwelingen 1993).

        Their own partial likelihood would be useless at a timepoint where few of them are at risk.
        """
        order = np.argsort(np.concatenate([train.timepoints(), test.timepoints()]), kind="stable")
        both = TimedRows(np.concatenate([train.rows, test.rows])[order], train.starts + test.starts, train.cuts)
        joint, alone = (self.loss(visits, sample_weights[visits.rows]) for visits in (both, train))
        total = float(sample_weights[test.rows] @ self.ends_row(test))

        def score(train_eta: Array, eta: Array, _: str) -> float:
            together = np.hstack([train_eta, eta]).take(order, axis=1)
            return (joint.expand(together).value - alone.expand(train_eta).value) / total

        return score


def _survival_columns(y: Data) -> Array:
    """(rows, 2 or 3): duration and event, or start, stop and event. Columns with those names may come in any order."""
    if isinstance(y, np.ndarray) and y.dtype.names:
        fields = np.roll(y.dtype.names, -(y.dtype[0].kind == "b"))  # scikit-survival's records have the event first
        y = pd.DataFrame({name: unmasked(y[name]) for name in fields.tolist()})
    shape = getattr(y, "shape", None) or np.asarray(y).shape
    if len(shape) != 2 or len((source := Source(y)).names) not in (2, 3):
        raise InputError(
            "y must have two columns, duration and event, as make_survival_outcome gives; "
            "or three: start, stop and event."
        )
    usual = ["duration", "event"] if len(source.names) == 2 else ["start", "stop", "event"]
    names = usual if set(usual) == set(source.names) else source.names
    matrix, places = source.numbers([source.names.index(name) for name in names])
    return matrix[:, places].astype(np.float64)


Target = ClassTarget | SurvivalTarget
