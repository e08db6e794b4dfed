"""What was found, with all that is needed to tell and draw it. Nothing here is one subject's data.

Times are positions among `Findings.timeline.points`. A figure that cannot be estimated is NaN.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import counted, listing
from timefuse.features.timeline import Timeline
from timefuse.spelling import as_text

Kind = Literal["constant", "steps", "drift"]
Shape = Literal["linear", "category", "curve"]
# Why a ratio has no interval: too few subjects, or a separation of the outcomes on one side of 1 or on both.
Obstacle = Literal["too few", "far above", "far below", "separated"]

_SEPARATES = "the predictor separates the outcomes, or nearly"
OBSTACLES: dict[Obstacle, str] = {
    "too few": "too few subjects carry it, or other predictors explain it",
    "far above": f"{_SEPARATES}, with a ratio far above 1",
    "far below": f"{_SEPARATES}, with a ratio far below 1",
    "separated": _SEPARATES,
}


class Ratio(NamedTuple):
    """An odds or hazard ratio with its 95% interval."""

    value: float
    lower: float
    upper: float


class RatioBand(NamedTuple):
    """Ratios with pointwise 95% intervals, one for each of `at`."""

    at: Array
    value: Array
    lower: Array
    upper: Array


class Setting(NamedTuple):
    """Where a modifier is held: at a `value`, or with or without a level of a category."""

    kind: Literal["at", "with", "without"]
    predictor: str
    value: str = ""

    @property
    def words(self) -> str:
        return f"at {self.predictor} = {self.value}" if self.kind == "at" else f"{self.kind} {self.predictor}"


class Contrast(NamedTuple):
    """What a ratio compares. Its text is made from this record, and is never read back.

    A "step" is a rise by `per`, in the `unit` if there is one. A "pair" sets `level` against `reference`, which holds
    one value or a few. "rest" sets `level` against all other levels but those `left_out`.
    """

    kind: Literal["step", "pair", "rest"]
    per: float = 1.0
    level: str = ""
    reference: tuple[str, ...] = ()
    left_out: tuple[str, ...] = ()
    unit: str = ""
    setting: Setting | None = None

    @classmethod
    def pair(cls, level: str, reference: str, per: float = 1.0) -> "Contrast":
        return cls("pair", per, level, (reference,))

    @property
    def words(self) -> str:
        """Such as "per 10", "current against never" or "31 against 26"."""
        rest = "the other levels" + (f", leaving out {listing(self.left_out)}" if self.left_out else "")
        return self._text("against", rest)

    @property
    def brief(self) -> str:
        """For a figure or a narrow column."""
        return self._text("vs", "the rest")

    def _text(self, against: str, rest: str) -> str:
        if self.kind == "step":
            parts = ["per", f"{self.per:.12g}", self.unit and self.unit + ("" if self.per == 1 else "s")]
        else:
            parts = [self.level, against, rest if self.kind == "rest" else " or ".join(self.reference)]
        if self.setting is not None:
            parts.append(self.setting.words)
        return " ".join(filter(None, parts))


class Stretch(NamedTuple):
    """Timepoints `first` to `last`, with a ratio for each contrast. Under a drift that is the stretch's mean.

    `change` holds the earliest and the latest timepoint at which the stretch may start, if a step starts it.
    Among intervals they count the intervals' edges, of which the last is the end of time.
    `alone` are the same ratios given time alone.
    """

    first: int
    last: int
    ratios: tuple[Ratio, ...]
    change: tuple[int, int] | None
    alone: tuple[Ratio, ...] = ()


class LateAgainstEarly(NamedTuple):
    """For each contrast, the ratio from timepoint `cut` on, divided by the ratio before it."""

    cut: int
    ratios: tuple[Ratio, ...]


class RatioCurve(NamedTuple):
    """The ratio at each value of a predictor against `reference`, averaged over time."""

    reference: float
    band: RatioBand


class Correlate(NamedTuple):
    """Another predictor, beside which the one that was found is no longer needed."""

    predictor: str
    correlation: float


class Modifier(NamedTuple):
    """A predictor that moves with time, and on whose value an effect depends. `p` tests their product."""

    predictor: str
    p: float


class Disagreement(NamedTuple):
    """How an adjusted ratio differs from that given time alone, where, and which predictors make it so."""

    kind: Literal["direction", "larger", "smaller"]
    stretch: int
    contrast: int
    responsible: tuple[str, ...]


@dataclass(frozen=True)
class Effect:
    """One predictor for one class against the base. `over_time` has a band for each contrast.

    An `adjusted` effect was asked for and not found, so it has no `q_effect`. `leading` is the contrast that shows
    the effect, or its change, best. Under a `modifier` each contrast is told at a low and a high value of that.
    `n_far_out` rows counted as gaps, as their value lies far from all others. `obstacle` is why a ratio is missing.
    `predictor` is the input `column`, or one of its levels. The ratios are not adjusted for its `follow_ups`, which are
    recorded at only some of its values.
    """

    predictor: str
    column: str
    outcome: Hashable
    kind: Kind
    shape: Shape
    adjusted: bool
    q_effect: float
    q_change: float
    contrasts: tuple[Contrast, ...]
    stretches: tuple[Stretch, ...]
    over_time: tuple[RatioBand, ...]
    late_against_early: LateAgainstEarly | None
    curve: RatioCurve | None
    correlates: tuple[Correlate, ...]
    obstacle: Obstacle | None = None
    leading: int = 0
    modifier: Modifier | None = None
    n_far_out: int = 0
    disagreement: Disagreement | None = None
    follow_ups: tuple[str, ...] = ()
    is_narrow_change: bool = False

    def note(self, ratio: Ratio) -> str:
        """For the table's row of one of its ratios."""
        notes = []
        if self.obstacle is not None and np.isnan(ratio.value):
            notes.append(f"not estimable: {OBSTACLES[self.obstacle]}")
        if self.modifier is not None:
            notes.append(f"an interaction with {self.modifier.predictor}, which moves with time")
        if self.n_far_out:
            notes.append(f"{counted(self.n_far_out, 'value')} far from all others counted as missing")
        if self.follow_ups:
            notes.append(f"not adjusted for {listing(self.follow_ups)}, recorded at only some of its values")
        if self.is_narrow_change:
            notes.append("widened towards no change, as a change that was searched for can be overstated")
        return "; ".join(notes)


@dataclass(frozen=True)
class Findings:
    """`effects` run from the surest down, adjustments last. `base_class` is None for the Cox model.

    `n_candidates` counts the pairs of predictor and class that were tested, and `n_units` the subjects or clusters.
    `not_estimable` lists what could not be tested, as sentences. With `allows_for_gaps`, some ratios were corrected for
    the gaps in other effects.
    """

    effects: tuple[Effect, ...]
    timeline: Timeline
    time_name: str
    ratio_name: Literal["odds_ratio", "hazard_ratio"]
    base_class: Hashable
    fdr: float
    n_candidates: int
    n_units: int
    not_estimable: tuple[str, ...]
    outcome_name: str | None = None
    classes: tuple[Hashable, ...] = ()
    allows_for_gaps: bool = False

    @property
    def found(self) -> tuple[Effect, ...]:
        """The effects other than adjustments."""
        return tuple(effect for effect in self.effects if not effect.adjusted)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each effect, stretch of time and contrast."""
        types = {
            **{"predictor": object, "class": None, "from": int, "to": int, "shape": object, "per": float},
            **{"contrast": object, self.ratio_name: float, "lower": float, "upper": float},
            **{"q_effect": float, "q_change": float, "change_earliest": int, "change_latest": int},
            **{"kind": object, "adjusted": bool, "late_from": int},
            **dict.fromkeys(("late_against_early", "late_lower", "late_upper"), float),
            **{"correlates": object, "note": object},
            **dict.fromkeys(("alone", "alone_lower", "alone_upper"), float),
        }
        table = pd.DataFrame([row for effect in self.effects for row in _rows(effect)], columns=list(types))
        table = table.astype({name: kind for name, kind in types.items() if kind})
        for name in (name for name, kind in types.items() if kind is int):
            timeline = edges_of(self.timeline) if name in ("change_earliest", "change_latest") else self.timeline
            times = pd.Series(timeline.end_labels() if name == "to" else timeline.labels())
            chosen = times if name in ("from", "to") or times.dtype.kind != "i" else times.astype(float)
            table[name] = chosen.reindex(table[name]).to_numpy()
        table.attrs = {
            "time": self.time_name,
            "outcome": self.outcome_name,
            "classes": list(map(as_text, self.classes)),
        }
        table.attrs["base_class"] = None if self.base_class is None else as_text(self.base_class)
        return table


def edges_of(timeline: Timeline) -> Timeline:
    """The times at which a change may lie: the timepoints, or the edges of intervals."""
    if timeline.end is None:
        return timeline
    return replace(timeline, points=np.append(timeline.points, timeline.end), step=None, end=None)


def _rows(effect: Effect) -> Iterator[tuple[object, ...]]:
    """A time that is missing is −1."""
    halves = effect.late_against_early
    correlates = "; ".join(f"{name} (r = {correlation:.2f})" for name, correlation in effect.correlates)
    for first, last, ratios, change, alone in effect.stretches:
        for place, contrast in enumerate(effect.contrasts):
            yield (
                *(effect.predictor, effect.outcome, first, last, effect.shape),
                *(contrast.per, contrast.words, *ratios[place]),
                *(effect.q_effect, effect.q_change, *(change or (-1, -1)), effect.kind, effect.adjusted),
                *((halves.cut, *halves.ratios[place]) if halves else (-1, np.nan, np.nan, np.nan)),
                *(correlates, effect.note(ratios[place]), *(alone[place] if alone else [np.nan] * 3)),
            )
