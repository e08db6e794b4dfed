"""Let the folds say whether to choose the predictors first, and how strictly."""

from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.problem import Learned, Problem
from timefuse.estimators.study import Study
from timefuse.progress import report
from timefuse.selection.crossval import CrossValidation
from timefuse.selection.fold_fits import Fold
from timefuse.selection.folds import Split
from timefuse.selection.grid import make_grid
from timefuse.selection.parallel import RunJobs
from timefuse.selection.plan import PenaltySearch
from timefuse.selection.shortlist import EVERYTHING, LENIENT, STRICT, Shortlist, draw_shortlist
from timefuse.selection.walk import Walk

# A model of so few predictors can be read as it is. From ten times as many on, keeping more must gain a standard error.
_FEW = 15
# In standard errors. A ridge term would not make up for a lasso that is so far behind.
_HOPELESS = 2.0


class Search(NamedTuple):
    """A search for penalties among the predictors of `study`, which were kept at this `rate` if it was relaxed.

    `learned` is the preprocessing of all rows and predictors, if it is known.
    """

    validation: CrossValidation
    walk: Walk
    study: Study
    rate: float | None
    learned: Learned | None


def begin_search(run: RunJobs, study: Study, plan: PenaltySearch, splits: list[Split]) -> Search:
    """With `relax`, each rate is judged by its best model that is linear and constant in time."""
    if not plan.relax:
        return _search(run, study, plan, [Fold(split) for split in splits], None, None)
    report("choosing predictors")
    (shortlist, learned), *of_folds = run(_draw, [(study.rows,), *((train,) for train, _ in splits)])

    def at_rate(rate: float) -> Search:
        folds = [
            Fold(split, chosen.applied(study, rate).settings, preprocessing)
            for split, (chosen, preprocessing) in zip(splits, of_folds, strict=True)
        ]
        return _search(run, shortlist.applied(study, rate), plan, folds, rate, learned)

    rates = np.array([shortlist.rates, *(chosen.rates for chosen, _ in of_folds)])
    hurdle = float(np.clip(np.log10(len(shortlist.rates) / _FEW), 0.0, 1.0))
    best = at_rate(STRICT)
    # Among few predictors there is little between the lenient choice and all.
    if (rates == LENIENT).any() and (hurdle > 0 or plan.relax != "auto"):
        other = at_rate(LENIENT)
        best = other if _ahead(other.walk.lasso_losses(), best.walk.lasso_losses(), hurdle) else best
    if plan.relax == "auto" and (rates > best.rate).any():
        other = at_rate(EVERYTHING)
        lassos = other.walk.lasso_losses(), best.walk.lasso_losses()
        if _ahead(*lassos, hurdle):
            return other
        # Many weak effects show only under a ridge term.
        if hurdle > 0 and not _ahead(*lassos[::-1], _HOPELESS):
            return other if _ahead(other.walk.constant_losses(), best.walk.constant_losses(), hurdle) else best
    return best


def _draw(study: Study, rows: Array) -> tuple[Shortlist, Learned]:
    return draw_shortlist(study.part(rows))


def _search(
    run: RunJobs, study: Study, plan: PenaltySearch, folds: list[Fold], rate: float | None, learned: Learned | None
) -> Search:
    narrow = study.narrowed()
    linear = Problem(narrow.with_terms("linear"), learned if narrow is study else None)
    grid = make_grid(linear, plan.axes, study.settings.terms == "flexible")
    if learned is None and narrow is study and not linear.learned.screened:
        learned = linear.learned
    validation = CrossValidation(run, study, folds, grid, plan.scoring)
    walk = Walk(validation, len(study.rows), linear.shape[0] - 1, brisk=rate is not None)
    return Search(validation, walk, study, rate, learned)


def _ahead(losses: Array, others: Array, errors: float) -> bool:
    """Whether these losses of the folds are below the others by so many standard errors of the difference."""
    gains = others - losses
    return bool(gains.mean() > errors * gains.std(ddof=min(1, len(gains) - 1)) / np.sqrt(len(gains)))
