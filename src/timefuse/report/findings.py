"""A model's leading effects, in words."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any, NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.summary import find_breaks
from timefuse.estimators.view import view
from timefuse.plots.coefficients import strengths
from timefuse.plots.periods import period, start_text, time_name
from timefuse.plots.text import class_name, outcome_column, printable
from timefuse.report.analysis import Analysis
from timefuse.spelling import as_text

# More stretches than this are summed up by their ends and extremes.
_MOST_STRETCHES = 3
# An effect is said to weaken or strengthen when one end is at least this many times the other.
_NOTABLE_CHANGE = 1.5


@dataclass(frozen=True)
class Effect:
    """One predictor's trajectory for one class.

    `reference` is None for a measurement. `shape` continues "is associated with higher odds of …",
    `course` continues "The odds ratio is …", and `extent` is the range of the ratios.
    """

    predictor: str
    description: str | None
    reference: str | None
    label: str
    direction: str
    shape: str
    course: str
    extent: str
    change_points: list[str]


class _Stretch(NamedTuple):
    """Neighbouring timepoints whose ratios read the same."""

    ratio: str
    first: int
    last: int


def naming_classes(options: dict[str, Any]) -> AbstractContextManager[None]:
    """Call coded classes after the column that these flags take them from."""
    return outcome_column(options.get("event") or options["outcome"], holds_events="event" in options)


def find_effects(analysis: Analysis, most: int) -> list[Effect]:
    """From the leading one down."""
    model = analysis.model
    weight = strengths(model)
    if not analysis.is_cox:
        # As in a z statistic. By size alone, the noisy effects on a rare class would come first.
        rows = model.class_counts_.sum(axis=0)
        weight = weight / np.sqrt(1 / np.delete(rows, view(model).base) + 1 / rows[view(model).base])
    ranked = np.argsort(-weight, axis=None, kind="stable")[: min(most, np.count_nonzero(weight))]
    return [_effect(analysis, j, k) for j, k in zip(*np.unravel_index(ranked, weight.shape), strict=True)]


def ratio_text(coefficient: float) -> str:
    """The exponential, with enough digits to tell it from 0 and from 1."""
    if abs(coefficient) > 13:
        return f"exp({coefficient:.4g})"
    ratio = math.exp(coefficient)
    if ratio >= 10:
        return f"{ratio:,.{int(ratio < 100)}f}"
    needed = min(abs(coefficient) or 1, ratio / 10)
    return f"{ratio:.{min(max(2, math.ceil(-math.log10(needed))), 9)}f}"


def over_time(model: Any) -> str:
    name = time_name(model)
    return f"with {name}" if name.lower() == "age" else "over time"


def _effect(analysis: Analysis, j: int, k: int) -> Effect:
    model = analysis.model
    values = view(model).trajectories[j, :, k]
    column = view(model).columns[view(model).owners[j]]
    predictor, reference = printable(model.predictors_[j]), None
    if column.kind == "category":
        reference = f"{printable(column.name)} = {printable(column.levels[0])}"
        predictor = f"{printable(column.name)} = {predictor.removeprefix(printable(column.name) + '=')}"
    elif set(distinct := analysis.cohort.X[column.name].dropna().unique()) == {0, 1}:
        no, yes = map(as_text, sorted(distinct))
        predictor, reference = f"{predictor} = {yes}", f"{predictor} = {no}"
    breaks = find_breaks(values, view(model).timeline.points, model.trend_order)
    return Effect(
        predictor=predictor,
        description=column.label and printable(column.label),
        reference=reference,
        label=analysis.event if analysis.is_cox else class_name(view(model).outputs[k]),
        direction="higher" if values.max() > 0 else "lower",
        shape=_shape(model, values),
        course=_course(model, values),
        extent=" to ".join(dict.fromkeys(map(ratio_text, (values.min(), values.max())))),
        change_points=[start_text(model, t + 1) for t in np.flatnonzero(breaks).tolist()],
    )


def _shape(model: Any, values: Array) -> str:
    if values.min() < 0 < values.max():
        return " at some times and lower at others"
    held = np.flatnonzero(values)
    if len(held) < len(values):
        unbroken = np.ptp(held) < len(held)
        return f", but only {_when(model, held[0], held[-1]) if unbroken else 'at some times'}"
    size = np.abs(values)
    if {size[0], size[-1]} != {size.min(), size.max()} or size.max() < _NOTABLE_CHANGE * size.min():
        return ""
    return f", {'though less' if size[0] > size[-1] else 'and increasingly'} so {over_time(model)}"


def _course(model: Any, values: Array) -> str:
    # Zeros at the ends are told by the periods; those in between are part of the course.
    held = np.flatnonzero(values)
    stretches = []
    for ratio, run in groupby(range(held[0], held[-1] + 1), lambda t: ratio_text(values.item(t))):
        times = list(run)
        stretches.append(_Stretch(ratio, times[0], times[-1]))
    if len(stretches) == 1 and len(held) == len(values):
        return stretches[0].ratio + (" throughout" if len(values) > 1 else "")

    def tell(stretch: _Stretch) -> str:
        return f"{stretch.ratio} {_when(model, stretch.first, stretch.last)}"

    if len(stretches) <= _MOST_STRETCHES:
        return _in_turn([tell(each) for each in stretches])
    inner = values[held[0] : held[-1] + 1]
    marks = held[0] + np.array([0, inner.argmin(), inner.argmax(), len(inner) - 1])
    landmarks = [each for each in stretches if ((each.first <= marks) & (marks <= each.last)).any()]
    moves = [
        f"{'rising' if values[after.first] > values[before.first] else 'falling'} to {tell(after)}"
        for before, after in pairwise(landmarks)
    ]
    return f"{tell(landmarks[0])}, {_in_turn(moves)}"


def _in_turn(parts: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def _when(model: Any, first: int, last: int) -> str:
    text = period(model, first, last)
    if view(model).timeline.kind == "dates":
        return f"{'during' if ' to ' in text else 'on'} {text}"
    return f"at {time_name(model)} {text}"
