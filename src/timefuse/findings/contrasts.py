"""The step in a predictor that its ratio is told for. Steps are round numbers, and so no one's own value."""

from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.findings.comparison import Comparison, Form, Forms
from timefuse.findings.results import Contrast, Setting, Shape
from timefuse.spelling import as_text

_GRID = 25
_MOST_NAMED = 3
# An end of a curve gets a contrast if it is this many times further from the reference than the usual ones are.
_MUCH_FURTHER = 3.0
# More rows than one subject is likely to have.
_COMMON_ROWS = 50


class Contrasts(NamedTuple):
    """`differences` has a row for each contrast: what it adds to the linear and to any spline terms.

    Under a modifier, a last column holds the modifier's linear term. A curve is drawn at `grid`, against `reference`.
    Among codes, `separating` marks the contrasts whose level lacks an outcome by more than chance.
    """

    shape: Shape
    contrasts: tuple[Contrast, ...]
    differences: Array
    reference: float = 0.0
    grid: Array = np.empty(0)
    separating: Array | None = None


def choose_contrasts(comparison: Comparison, forms: Forms, j: int, with_end: bool = False) -> Contrasts:
    """A column has the same steps for every class. Under a modifier each is told at a low and a high value of that.

    `with_end` gives a curve a contrast at its end, even where the usual ones show much of it.
    """
    plain, modifier = _unmodified(comparison, forms, j, with_end), forms[j].modifier
    if modifier is None:
        return plain
    other, settings = comparison.predictor(modifier), _low_and_high(comparison, modifier)
    contrasts = tuple(
        contrast._replace(setting=setting) for setting in settings.values() for contrast in plain.contrasts
    )
    differences = [
        np.pad(plain.differences, ((0, 0), (0, 1)), constant_values=(value - other.centre) / other.scale)
        for value in settings
    ]
    separating = None if plain.separating is None else np.tile(plain.separating, len(settings))
    return plain._replace(contrasts=contrasts, differences=np.vstack(differences), separating=separating)


def linear_contrast(seen: Array, is_date: bool) -> Contrast:
    """The higher of two values against the lower, or else a round step near one standard deviation."""
    ordered = np.sort(seen).astype(np.float64)
    steps = np.diff(ordered)
    steps = steps[steps > 0]
    if len(steps) == 1:
        if not may_be_named(ordered):
            return Contrast.pair("the higher", "the lower value", float(steps[0]))
        return _against(ordered[-1], ordered[0], is_date)
    if not len(steps) and np.isin(ordered[:1], (0, 1)).all():
        return _against(1.0, 0.0, is_date)
    spread = _spread(ordered)
    per = max(round_step(1.25 * max(spread, steps.min(initial=spread * 10))), float(_are_whole(ordered)))
    return Contrast("step", per, unit="day" if is_date else "")


def may_be_named(seen: Array) -> bool:
    """Whether a column's two values may be printed: the rarer is a round code, or too common to be one person's."""
    values, counts = np.unique(seen, return_counts=True)
    rarer = float(values[counts.argmin()])
    return rarer == float(f"{rarer:.2g}") or counts.min() >= min(_COMMON_ROWS, 0.2 * len(seen))


def _seen(comparison: Comparison, j: int) -> Array:
    values, observed = comparison.columns.without_outliers(j)
    return values[comparison.columns.once & (observed if observed.any() else True)].astype(np.float64)


def _unmodified(comparison: Comparison, forms: Forms, j: int, with_end: bool) -> Contrasts:
    predictor, form, is_date = comparison.predictor(j), forms[j], comparison.columns.is_date(j)
    if len(predictor.levels) and (form.curved or not predictor.line_is_checkable):
        is_other = predictor.levels != predictor.reference_level
        reference, others = predictor.reference_level, predictor.levels[is_other]
        contrasts = tuple(_against(level, reference, is_date) for level in others)
        differences = predictor.differences(others, reference, form.curved)
        separating = predictor.level_separates[is_other] | predictor.level_separates[~is_other]
        return Contrasts("category", contrasts, differences, separating=separating)
    if form.curved and predictor.may_curve:
        return _on_curve(comparison, form, j, with_end)
    if comparison.columns.levels(j):
        contrast = _level_against(comparison, forms, j)
    else:
        contrast = linear_contrast(_seen(comparison, j), is_date)
    shape: Shape = "linear" if contrast.kind == "step" else "category"
    return Contrasts(shape, (contrast,), predictor.differences(np.array([contrast.per]), 0.0, False))


def _on_curve(comparison: Comparison, form: Form, j: int, with_end: bool) -> Contrasts:
    """About the 10th and the 90th percentile against the median, and an end of the curve if these show little of it."""
    predictor, seen = comparison.predictor(j), _seen(comparison, j)
    tail, low, reference, high, top = _round_quantiles(seen)
    ends, against = [tail, top], [value for value in (low, high) if value != reference]
    if not against:  # nearly all rows have one value
        _, first, middle, last, _ = _round_quantiles(seen[seen != np.median(seen)])
        ends, against = [first, last], [middle]
    if form.curve is not None:
        sizes = np.abs(predictor.differences(np.array(ends + against), reference, True) @ form.curve)
        if sizes[:2].max() > (1.001 if with_end else _MUCH_FURTHER) * sizes[2:].max():
            against = sorted([*against, ends[sizes[:2].argmax()]])
    contrasts = tuple(_against(value, reference, comparison.columns.is_date(j)) for value in against)
    grid = np.union1d(np.linspace(ends[0], ends[1], _GRID), [reference, *against])
    return Contrasts("curve", contrasts, predictor.differences(np.array(against), reference, True), reference, grid)


def _low_and_high(comparison: Comparison, j: int) -> dict[float, Setting]:
    """Two values of a modifier."""
    columns, predictor = comparison.columns, comparison.predictor(j)
    if columns.levels(j):
        return {0.0: Setting("without", columns.names[j]), 1.0: Setting("with", columns.names[j])}
    tail, low, _, high, top = _round_quantiles(_seen(comparison, j))
    values = [predictor.lowest, predictor.highest]
    if not predictor.two_valued:
        values = [low, high] if low < high else [tail, top]
    return {value: Setting("at", columns.names[j], _told(value, columns.is_date(j))) for value in values}


def _level_against(comparison: Comparison, forms: Forms, j: int) -> Contrast:
    reference, *others = map(as_text, comparison.columns.levels(j))
    levels = dict(zip(comparison.columns.family(j), others, strict=True))
    rest = [
        reference,
        *(level for i, level in levels.items() if i not in forms and not comparison.against_reference(j)),
    ]
    if len(rest) <= _MOST_NAMED:
        return Contrast("pair", level=levels[j], reference=tuple(rest))
    apart = [level for i, level in levels.items() if i in forms and i != j]
    return Contrast("rest", level=levels[j], left_out=tuple(apart))


def _against(value: float, reference: float, is_date: bool) -> Contrast:
    return Contrast.pair(_told(value, is_date), _told(reference, is_date), float(f"{value - reference:.12g}"))


def _told(value: float, is_date: bool) -> str:
    if is_date:
        return str(np.datetime64(round(value), "D"))
    # A value that was read in single precision has only its first digits right.
    return f"{value:.7g}" if value == float(np.float32(value)) and value != round(value) else f"{value:.12g}"


def _are_whole(values: Array) -> bool:
    return bool((values == np.round(values)).all())


def _spread(ordered: Array) -> float:
    """The standard deviation, unless a long tail sets it. In a normal sample the cap is twice the deviation."""
    low, high = ordered[[len(ordered) // 10, -1 - len(ordered) // 10]]
    return float(min(ordered.std(), 0.8 * (high - low) or np.inf)) or 1.0


def _round_quantiles(values: Array) -> list[float]:
    """The quantiles at 2.5%, 10%, 50%, 90% and 97.5%, to as few digits as keep the middle three apart."""
    quantiles = np.quantile(values, [0.025, 0.1, 0.5, 0.9, 0.975])
    finest = min(gap for gap in (*np.diff(quantiles[1:4]), _spread(np.sort(values))) if gap > 0)
    step = max(10.0 ** np.floor(np.log10(finest / 2)), float(_are_whole(values)))
    return [float(f"{round(value / step) * step:.12g}") + 0.0 for value in quantiles]


def round_step(size: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that is at most `size`."""
    power = int(np.floor(np.log10(size)))
    return max(step for digit in (0.5, 1, 2, 5) if (step := float(f"{digit}e{power}")) <= size)
