"""A finding's ratio given time alone, and which predictors account for its difference from the adjusted one.

By the formula for omitted variables, leaving out a predictor with the fitted term h adds to the finding's coefficients
the regression of h on the finding's own terms (Gelbach 2016). That is exact in a linear model. Here it is weighted by
the information, and only ranks the predictors: odds and hazard ratios also shrink when any risk factor is left out.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np

from timefuse.compiled import Array
from timefuse.findings.comparison import Comparison, FittedTerms, Forms
from timefuse.findings.results import Disagreement, Ratio, Stretch
from timefuse.stats.likelihood import centre_by_time

# Two ratios differ greatly if one is this many times the other, and its logarithm this many times the other's.
_TIMES_THE_RATIO, _TIMES_THE_LOG = 1.2, 2.0
# A ratio this near to 1 has no direction.
_NO_DIRECTION = np.log(1.05)
# Predictors are named, the weightiest first, until they make up this share of what all those that push that way do.
_SHARE_EXPLAINED, _MOST_NAMED = 0.8, 5
# None is named that accounts for less than this share of the difference.
_LEAST_SHARE = 0.1


def forms_alone(comparison: Comparison, forms: Forms, j: int) -> Forms:
    """Effect j without the others, or a modifier. Other levels of its category stay, to keep its contrast."""
    family = comparison.columns.family(j) if comparison.columns.levels(j) else [j]
    return {i: replace(forms[i], modifier=None) for i in family if i in forms}


def disagreement(
    comparison: Comparison, fitted: FittedTerms, j: int, stretches: Sequence[Stretch], differences: Array
) -> Disagreement | None:
    """The ratio of effect j that differs most from its value alone, if any differs in direction or greatly.

    `fitted` is the model of all effects. `differences` are as in `Contrasts`, without a modifier's column.
    """
    found = [
        (np.log(alone.value / adjusted.value), kind, place, contrast)
        for place, stretch in enumerate(stretches)
        for contrast, (adjusted, alone) in enumerate(zip(stretch.ratios, stretch.alone, strict=True))
        if (kind := _kind(adjusted, alone))
    ]
    if not found:
        return None
    gap, kind, place, contrast = max(found, key=lambda own: abs(own[0]))
    parts = _contributions(comparison, fitted, j, stretches[place], differences[contrast])
    return Disagreement(kind, place, contrast, _weightiest({name: part / gap for name, part in parts.items()}))


def _kind(adjusted: Ratio, alone: Ratio) -> Literal["direction", "larger", "smaller"] | None:
    """Each must lie outside the other's interval, so that chance alone rarely makes a disagreement."""
    given, single = np.log(adjusted.value), np.log(alone.value)
    overlap = adjusted.lower <= alone.value <= adjusted.upper or alone.lower <= adjusted.value <= alone.upper
    if overlap or not abs(given - single) > np.log(_TIMES_THE_RATIO):
        return None
    if given * single < 0 and abs(single) > _NO_DIRECTION and not adjusted.lower <= 1 <= adjusted.upper:
        return "direction"
    if abs(given) > _TIMES_THE_LOG * abs(single):
        return "larger"
    return "smaller" if abs(single) > _TIMES_THE_LOG * abs(given) else None


def _contributions(
    comparison: Comparison, fitted: FittedTerms, j: int, stretch: Stretch, difference: Array
) -> dict[str, float]:
    """What leaving out each other predictor adds to one log ratio of effect j. A category's levels count together."""
    columns, predictor, forms = comparison.columns, comparison.predictor(j), fitted.forms
    own = forms_alone(comparison, forms, j)
    inside = (comparison.times >= stretch.first) & (comparison.times <= stretch.last) & predictor.observed
    weights = fitted.fit.local.curvature * inside
    levels = columns.family(j) if columns.levels(j) and comparison.against_reference(j) else own
    terms = [predictor.linear, *(predictor.spline if forms[j].curved else ())]
    terms += [comparison.predictor(i).linear for i in levels if i != j]
    centred = centre_by_time(np.array(terms), weights, comparison.starts)
    slopes = np.linalg.pinv((centred * weights) @ centred.T)[: len(difference)]
    by_column = fitted.fit.columns.products((difference @ slopes @ centred * weights)[None])[0]
    parts: dict[str, float] = defaultdict(float)
    for i in forms.keys() - own.keys():
        name = columns.input_name(i)
        places = fitted.of_effect(i)
        parts[name] += float(by_column[places] @ fitted.fit.coef[places])
    return parts


def _weightiest(shares: dict[str, float]) -> tuple[str, ...]:
    ranked = sorted((name for name in shares if shares[name] > 0), key=lambda name: (-shares[name], name))
    sizes = np.array([shares[name] for name in ranked])
    needed = (np.cumsum(sizes) - sizes < _SHARE_EXPLAINED * sizes.sum()) & (sizes >= _LEAST_SHARE)
    return tuple(ranked[: min(int(needed.sum()), _MOST_NAMED)])
