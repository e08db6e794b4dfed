"""Notice results that are too good to be true. They mostly come of a predictor that records the outcome itself."""

from collections.abc import Iterable

import numpy as np

from timefuse.analysis.claims import Claims
from timefuse.errors import listing
from timefuse.findings.results import Ratio
from timefuse.performance.evaluation import Evaluation
from timefuse.spelling import fold

_HUGE_RATIO = 1000
_NEAR_PERFECT = 0.97
_ADVICE = "recorded after the outcome, or derived from it. If so, leave it out with `exclude`."


def alarms(claims: Claims, evaluation: Evaluation | None, leading: list[str], status: str | None) -> list[str]:
    """`leading` are the model's predictors, the strongest first.

    The present `status` may all but settle the later one, so its ratios raise no alarm.
    """
    return [*_huge_ratios(claims, status), *_perfect_score(evaluation, leading)]


def _any_huge(ratios: Iterable[Ratio]) -> bool:
    return any(ratio.value >= _HUGE_RATIO or ratio.value <= 1 / _HUGE_RATIO for ratio in ratios)


def _huge_ratios(claims: Claims, status: str | None) -> list[str]:
    estimates = claims.exposures.estimates if claims.exposures else ()
    columns = {estimate.predictor: estimate.predictor for estimate in estimates if _any_huge([estimate.ratio])}
    for effect in claims.findings.effects if claims.findings else ():
        separates = effect.obstacle in ("far above", "far below") and not effect.adjusted
        if separates or _any_huge(ratio for stretch in effect.stretches for ratio in stretch.ratios):
            columns[effect.predictor] = effect.column
    names = [name for name, column in columns.items() if status is None or fold(column) != fold(status)]
    if not names:
        return []
    return [
        f"The ratio of {listing(map(repr, names))} is beyond {_HUGE_RATIO:,} to 1, which a risk "
        f"factor hardly ever reaches. Check whether such a column was {_ADVICE}"
    ]


def _perfect_score(evaluation: Evaluation | None, leading: list[str]) -> list[str]:
    if evaluation is None:
        return []
    own = evaluation.scores.set_index("model").loc["timefuse"]
    # Among visits at the same time, so that age alone cannot raise the alarm.
    name, score = ("concordance", own["concordance"]) if "concordance" in own else ("AUC", own["auc_same_time"])
    if not np.isfinite(score) or score < _NEAR_PERFECT:
        return []
    return [
        f"The model is nearly perfect ({name} {score:.3f}), which is rare in a real cohort. Check whether one of its "
        f"leading predictors ({', '.join(map(repr, leading[:3]))}) was {_ADVICE}"
    ]
