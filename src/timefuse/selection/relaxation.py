"""Let the folds say whether to choose the predictors first, and how strictly."""

from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.leniency import Leniency
from timefuse.estimators.problem import Learned, Problem
from timefuse.estimators.study import Study
from timefuse.progress import report
from timefuse.selection.crossval import CrossValidation
from timefuse.selection.fold_fits import Fold
from timefuse.selection.folds import Split
from timefuse.selection.grid import make_grid
from timefuse.selection.parallel import RunJobs
from timefuse.selection.plan import PenaltySearch
from timefuse.selection.shortlist import FEW_PREDICTORS, Shortlist, draw_shortlist, keeps_all
from timefuse.selection.walk import Walk

# A level between the strict one and all is tried only if it has this many times the predictors of the one before.
_MORE = 1.15
# In standard errors. A ridge term would not make up for a lasso that is so far behind.
_HOPELESS = 2.0
# Noise that fits a sample by chance does so in all its folds alike, which their standard error cannot show. So keeping
# all predictors must also gain this share of the loss, divided by the number of subjects.
_LUCK = 6.0


class Search(NamedTuple):
    """A search for penalties among the predictors of `study`, which were chosen with this `leniency`, if any.

    `learned` is the preprocessing of all rows and predictors, if it is known.
    """

    validation: CrossValidation
    walk: Walk
    study: Study
    leniency: Leniency | None
    learned: Learned | None


def begin_search(run: RunJobs, study: Study, plan: PenaltySearch, splits: list[Split]) -> Search:
    """With `relax`, each level is judged by its best model that is linear and constant in time."""
    if not plan.relax:
        return _search(run, study, plan, [Fold(split) for split in splits], None, None)
    report("choosing predictors")
    keep_all = plan.relax == "auto" and keeps_all(study)
    samples = [study.rows, *(train for train, _ in splits)]
    (shortlist, learned), *of_folds = drawn = run(_draw, [(rows, keep_all) for rows in samples])
    for rows, (chosen, _) in zip(samples, drawn, strict=True):
        study.shortlists[study.part(rows).rows_digest()] = chosen

    def search_at(level: Leniency) -> Search:
        folds = [
            Fold(split, chosen.applied(study, level).settings, preprocessing)
            for split, (chosen, preprocessing) in zip(splits, of_folds, strict=True)
        ]
        return _search(run, shortlist.applied(study, level), plan, folds, level, learned)

    if keep_all:
        return search_at(Leniency.EVERYTHING)
    levels = np.array([shortlist.levels, *(chosen.levels for chosen, _ in of_folds)])
    # In standard errors: the more predictors there are, the more noise a lenient level brings.
    caution = float(np.clip(np.log10(levels.shape[1] / FEW_PREDICTORS), 0, 1))
    lucky_gain = caution * _LUCK / len(np.unique(study.units[study.rows]))

    def wins(level: Leniency, losses: Array, others: Array) -> bool:
        # The associated predictors bring no more noise than the strict choice.
        errors = 0.0 if level == Leniency.ASSOCIATED else caution
        least = lucky_gain if level == Leniency.EVERYTHING else 0.0
        return _ahead(losses, others, errors) and best.validation.gain(others.mean(), losses.mean()) > least

    best = search_at(Leniency.STRICT)
    for level in _worth_trying(levels, may_keep_all=plan.relax == "auto"):
        other = search_at(level)
        losses = other.walk.lasso_losses(), best.walk.lasso_losses()
        # Many weak effects may show only under a ridge term.
        may_gain = level == Leniency.EVERYTHING and not _ahead(*losses[::-1], _HOPELESS)
        if may_gain and not wins(level, *losses):
            losses = other.walk.constant_losses(), best.walk.constant_losses()
        if wins(level, *losses):
            best = other
    return best


def _worth_trying(levels: Array, may_keep_all: bool) -> list[Leniency]:
    """Beyond the strict level. `levels` is (training sets, predictors)."""
    counts = [np.count_nonzero(levels <= level) for level in Leniency]
    between = [level for level in (Leniency.ASSOCIATED, Leniency.LENIENT) if counts[level] > _MORE * counts[level - 1]]
    return [*between, Leniency.EVERYTHING] if may_keep_all and counts[-1] > counts[0] else between


def _draw(study: Study, rows: Array, keep_all: bool) -> tuple[Shortlist, Learned]:
    return draw_shortlist(study.part(rows), keep_all)


def _search(
    run: RunJobs, study: Study, plan: PenaltySearch, folds: list[Fold], level: Leniency | None, learned: Learned | None
) -> Search:
    narrow = study.narrowed()
    linear = Problem(narrow.with_terms("linear"), learned if narrow is study else None)
    grid = make_grid(linear, plan.axes, study.settings.terms == "flexible")
    if learned is None and narrow is study and not linear.learned.screened:
        learned = linear.learned
    validation = CrossValidation(run, study, folds, grid, plan.scoring)
    walk = Walk(validation, len(study.rows), linear.shape[0] - 1, brisk=level is not None)
    return Search(validation, walk, study, level, learned)


def _ahead(losses: Array, others: Array, errors: float) -> bool:
    """Whether these losses of the folds are below the others by so many standard errors of the difference."""
    gains = others - losses
    return bool(gains.mean() > errors * gains.std(ddof=min(1, len(gains) - 1)) / np.sqrt(len(gains)))
