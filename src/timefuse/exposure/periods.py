"""The periods by which a ratio that changes is told."""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.exposure.adjusted_model import FitRows, infer
from timefuse.exposure.pooling import Estimated, pool_estimates
from timefuse.exposure.results import SIGNIFICANT, Period
from timefuse.findings.estimates import estimable_ratios
from timefuse.findings.results import Ratio
from timefuse.stats.regression import Regression
from timefuse.stats.selection import Selection

# A period holds at least this share of the events.
_SHORTEST = 0.05
_MOST_CUTS_TRIED = 24
# The level at which a third period is added, after Bonferroni's correction for the cuts that were tried.
_FURTHER = 0.01


class Steps(NamedTuple):
    """The timepoints at which a new period starts, and the largest score statistic that led to one."""

    cuts: list[int]
    z: float


class ConstantFit(NamedTuple):
    """The `fit` of `terms`, which are at the sample's rows. `exposed` are the places of the exposure's coefficients."""

    sample: FitRows
    fit: Regression
    terms: Array
    exposed: Array

    def with_steps(self, place: int, cuts: list[int]) -> Regression:
        """All of the exposure's coefficients step, and the steps of this one come first."""
        sample, terms = self.sample, self.terms
        steps = (sample.times >= np.array(cuts)[:, None]).astype(float)
        products = [terms[other] * steps for other in (place, *self.exposed[self.exposed != place])]
        return sample.fit(np.vstack([terms, *products, *([] if sample.is_cox else [steps])]), self.fit.coef)


def find_periods(constants: Iterator[ConstantFit], place: int, span: Array, p_change: float) -> tuple[Period, ...]:
    """The ratio of coefficient `place` on either side of the one or two steps that fit best.

    `constants` has a fit for each imputation, and the first places the steps. `span` holds the timepoints at which
    the coefficient can be estimated.
    """
    first = next(constants)
    cuts, largest = _best_steps(first, place, span)
    if not cuts:
        return ()
    analyses, correlations = [], []
    for constant in chain([first], constants):
        fit, changes = constant.with_steps(place, cuts), len(constant.terms) + np.arange(len(cuts))
        contrasts = np.zeros((len(cuts) + 1, len(fit.coef)))
        contrasts[:, place], contrasts[:, changes] = 1.0, np.tri(len(cuts) + 1, len(cuts), -1)
        analyses.append(Estimated(*infer(fit, contrasts)[:3]))
        correlations.append(fit.correlations_with_test(contrasts, changes))
    selection = Selection.of(largest, p_change, SIGNIFICANT)
    limits = selection.widened(pool_estimates(analyses).limits, np.mean(correlations, axis=0))
    bounds = pairwise([int(span[0]), *cuts, int(span[-1]) + 1])
    ratios = estimable_ratios(limits).T.tolist()
    return tuple(Period(low, high - 1, Ratio(*ratio)) for (low, high), ratio in zip(bounds, ratios, strict=True))


def _best_steps(constant: ConstantFit, place: int, span: Array) -> Steps:
    sample, fit, terms, _ = constant
    events = np.bincount(sample.times[sample.rarer], minlength=len(sample.starts) - 1)[span]
    before = (np.cumsum(events) - events) / max(events.sum(), 1)
    tried = np.unique(np.floor(before * _MOST_CUTS_TRIED), return_index=True)[1]
    centred = terms[place] - sample.time_means(terms[[place]])[0, sample.times]
    cuts, largest = list[int](), 0.0
    while len(cuts) < 2:
        distances = np.abs(before[tried, None] - [0.0, 1.0, *before[np.isin(span, cuts)]]).min(axis=1)
        candidates = span[tried[distances >= (_SHORTEST if cuts or distances.max() >= _SHORTEST else 1e-9)]]
        if not len(candidates):
            break
        tests = fit.scores(centred * (sample.times >= candidates[:, None]))
        best = int(tests.gain.argmax())
        if cuts and tests.p[best] * len(candidates) >= _FURTHER:
            break
        cuts, largest = sorted([*cuts, int(candidates[best])]), max(largest, abs(tests.z[best]))
        fit = constant.with_steps(place, cuts)
    return Steps(cuts, largest)
