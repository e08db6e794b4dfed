"""The prediction model's own coefficients, in words. They are shrunk, and chosen to predict: no findings."""

from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.estimators.view import ModelView
from timefuse.plots.text import printable
from timefuse.report.wording import TextTable, Wording, in_turn, ratio_text

# More stretches than this are summed up by their ends and extremes.
_MOST_STRETCHES = 3
_THROUGH = {
    "usual level": "through its usual level",
    "change": "through its recent change",
    "product": "through a product",
}


class _Stretch(NamedTuple):
    """Neighbouring timepoints whose ratios read the same."""

    ratio: str
    first: int
    last: int


def coefficient_table(model: ModelView, words: Wording, most: int) -> TextTable:
    """From the strongest down. `model.strengths()` tells how many there are in all."""
    weight, several = model.strengths(), len(model.outputs) > 1
    if several:
        # As in a z statistic. By size alone, the noisy effects on a rare class would come first.
        counts = np.maximum(model.counts.sum(axis=0), 1)
        weight = weight / np.sqrt(1 / np.delete(counts, model.base) + 1 / counts[model.base])
    ranked = np.argsort(-weight, axis=None, kind="stable")[: min(most, np.count_nonzero(weight))]
    rows = [
        [
            words.predictor(model.terms.shown_names[shown]),
            *([words.outcome(model.outputs[k])] if several else []),
            _effect(model, int(shown), int(k), words),
        ]
        for shown, k in zip(*np.unravel_index(ranked, weight.shape), strict=True)
    ]
    header = ["Predictor", *(["Outcome"] if several else []), f"Penalised {model.ratio.replace('_', ' ')}"]
    return TextTable(header, rows, len(header))


def _effect(model: ModelView, shown: int, k: int, words: Wording) -> str:
    own = np.flatnonzero(model.terms.shown == shown)
    column, line, gap = model.columns[model.owners[own[0]]], model.trajectories[own[0], :, k], model.gap(shown)
    parts = []
    if (curve := model.curve(shown)) is not None and model.trajectories[
        own[model.terms.roles[own] == "bend"], :, k
    ].any():
        values, heights = curve
        parts.append(
            f"curved; for {values[-1]:.4g} against {values[0]:.4g}, {course((heights[-1] - heights[0])[:, k], words)}"
        )
    elif line.any() and model.terms.roles[own[0]] != "gap":
        per = f"against {printable(column.levels[0])}" if column.kind == "category" else "per unit"
        parts.append(f"{per}, {course(line, words)}")
    if gap is not None and gap[:, k].any():
        parts.append(f"when missing, {course(gap[:, k], words)}")
    used = model.terms.roles[own[model.trajectories[own, :, k].any(axis=1)]]
    parts += [phrase for role, phrase in _THROUGH.items() if role in used]
    # A product is listed under its first factor alone.
    return "; ".join(parts) or _THROUGH["product"]


def course(values: Array, words: Wording) -> str:
    """A trajectory of log ratios. Zeros at the ends are told by the periods; those between are part of the course."""
    held = np.flatnonzero(values) if values.any() else np.arange(len(values))
    stretches = []
    for ratio, run in groupby(range(held[0], held[-1] + 1), lambda t: ratio_text(values.item(t))):
        times = list(run)
        stretches.append(_Stretch(ratio, times[0], times[-1]))
    if len(stretches) == 1 and len(held) == len(values):
        return stretches[0].ratio + (" throughout" if len(values) > 1 else "")

    def tell(stretch: _Stretch) -> str:
        return f"{stretch.ratio} {words.when(stretch.first, stretch.last)}"

    if len(stretches) <= _MOST_STRETCHES:
        return in_turn(map(tell, stretches))
    inner = values[held[0] : held[-1] + 1]
    marks = held[0] + np.array([0, inner.argmin(), inner.argmax(), len(inner) - 1])
    landmarks = [each for each in stretches if ((each.first <= marks) & (marks <= each.last)).any()]
    moves = [
        f"{'rising' if values[after.first] > values[before.first] else 'falling'} to {tell(after)}"
        for before, after in pairwise(landmarks)
    ]
    return f"{tell(landmarks[0])}, {in_turn(moves)}"


def interval_table(intervals: pd.DataFrame, model: ModelView, words: Wording, most: int) -> TextTable:
    """The blocks of the strongest predictors, if there are too many to show all."""
    starts, ends = pd.Index(model.timeline.labels()), pd.Index(model.timeline.end_labels())
    several, terms = len(model.outputs) > 1, model.terms
    contrasts = {
        terms.names[j]: f"against {printable(model.columns[model.owners[j]].levels[0])}"
        for j in np.flatnonzero(terms.roles == "level")
    }
    strength = dict(zip(model.terms.shown_names, model.strengths().max(axis=1), strict=True))
    blocks = sorted(intervals.to_dict("records"), key=lambda row: -strength.get(row["predictor"], 0))
    rows = [
        [
            words.predictor(row["predictor"]),
            *([words.outcome(row["class"])] if several else []),
            words.period(starts.get_loc(row["from"]), ends.get_loc(row["to"])),
            printable(row.get("contrast") or contrasts.get(row["predictor"], "per 1")),
            row["note"] or "{} ({} to {})".format(*(ratio_text(row[n]) for n in ("coefficient", "lower", "upper"))),
            f"{row['n_subjects']:,}",
        ]
        for row in blocks[:most]
    ]
    header = ["Predictor", *(["Outcome"] if several else []), words.time, "Contrast", "Ratio (interval)"]
    return TextTable([*header, "Subjects"], rows, len(header))
