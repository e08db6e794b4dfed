"""Give columns only to the curves, gaps, history terms and products that the training rows speak for.

A pilot lasso, with a λ1 of √log(p + 1) times its noise, leaves residuals. Terms are then taken by their score tests.
The result depends on the training rows alone, and not on the penalties, so a fold screens once for its whole search.
"""

from collections.abc import Iterator

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.forward_selection import Residuals, select_forward
from timefuse.estimators.pilot import Pilot, sample_of
from timefuse.estimators.study import Study
from timefuse.features.candidate_terms import Bend, CandidateTerms, Gap, Term
from timefuse.features.curves import RANK, U_SHAPE
from timefuse.features.past import HistoryTerms
from timefuse.features.preprocess import Preprocessor, TimedRows
from timefuse.features.table import in_batches
from timefuse.solver.design import Design
from timefuse.threads import serial_blas

# The |z| that a term must exceed. The more candidates of a kind there are, the more is asked.
_BEND_Z, _GAP_Z, _HISTORY_Z, _PRODUCT_Z = 3.3, 2.0, 3.0, 3.8
# A skewed predictor, or one whose linear effect reaches this |z|, so often has a smooth curve that a small cohort
# loses by waiting for proof. The first has a threshold of 0 for its rank, and the second for its U shape too.
_EFFECT_Z = 1.0
# Only so many of the linear model's columns are offered terms, and so many of their pairs are tested.
_SHORTLIST, _MOST_PAIRS = 50, 100
# Of a longer list, this many of the strongest are taken, and beyond those only what chance would not explain.
_SURE_PLACES = 20
# A term that needs more rows than this to show would gain next to nothing.
_SAMPLE = 20_000
# Fewer are enough for a hint, which is sought in all columns.
_SAMPLE_FOR_HINTS = 4000


def named_history(study: Study, linear: Preprocessor, visits: TimedRows) -> tuple[HistoryTerms, ...]:
    """The history terms that the user asked for, untested."""
    rows = sample_of(study, visits, _SAMPLE)[0]
    wanted = study.settings.extras.history_of & np.isfinite(study.settings.factors)
    histories: dict[int, HistoryTerms] = {}
    for columns in in_batches(np.flatnonzero(wanted[linear.owners]), len(rows)):
        offers = CandidateTerms(linear, study.table, rows, study.weights[rows], columns).histories()
        histories |= {term.scores.column: term for term, _ in offers if isinstance(term, HistoryTerms)}
    return tuple(histories.values())


@serial_blas
def with_screened_terms(
    study: Study, learned: Preprocessor, visits: TimedRows, design: Design, varies: Array
) -> Preprocessor:
    """`design` holds the columns of `learned` at the `visits`, standardised. Only those in `varies` vary."""
    kinds, linear = study.settings.screened, learned.linear()
    allowed = np.isfinite(study.settings.factors)[learned.owners]
    if not len(usable := np.flatnonzero((varies & allowed)[: len(linear.owners)])):
        return learned
    pilot = Pilot(study, visits, design)
    pilot.solve(allowed, np.sqrt(np.log(np.count_nonzero(allowed) + 1)))
    fit, strengths = pilot.residuals(), pilot.strengths()
    rows, sampled = sample_of(study, visits, _SAMPLE)
    columns, with_effect = usable, learned.owners[strengths > _EFFECT_Z]
    if len(usable) > _SHORTLIST:
        if "curves" in kinds:
            strengths = np.maximum(strengths, hints_of_curves(study, learned, visits, design, fit))
        clear = np.count_nonzero(strengths[usable] > np.sqrt(2 * np.log(len(usable))))
        n_places = int(np.clip(clear, _SURE_PLACES, _SHORTLIST))
        columns = np.sort(usable[np.argsort(-strengths[usable], kind="stable")[:n_places]])
    fit = fit.take(sampled)
    if not fit.values.any():
        return learned
    candidates = CandidateTerms(linear, study.table, rows, study.weights[rows], columns)
    terms, values = list[Term](), list[Array]()
    for term, column in offered_terms(candidates, kinds, fit, _MOST_PAIRS):
        terms.append(term)
        values.append(column.astype(np.float32))
    if not terms:
        return learned
    # The more predictors there are, the more terms would pass by chance.
    raised = np.sqrt(
        np.square([_threshold(term, with_effect) for term in terms]) + 2 * np.log(max(len(usable) / _SHORTLIST, 1.0))
    )
    taken = select_forward(np.array(values), raised, candidates.straight(), fit)
    return candidates.added_to(learned, [terms[place] for place in taken])


def offered_terms(
    candidates: CandidateTerms, kinds: frozenset[str], fit: Residuals, most_pairs: int
) -> Iterator[tuple[Term, Array]]:
    if "curves" in kinds:
        yield from candidates.bends()
        yield from candidates.gaps()
    if "history" in kinds:
        yield from candidates.histories()
    if "interactions" in kinds:
        yield from candidates.products(fit.values, fit.curvature, most_pairs)


def _threshold(term: Term, with_effect: Array) -> float:
    """`with_effect` lists input columns."""
    if isinstance(term, Bend):
        untested = term.number in (RANK, U_SHAPE) if term.column in with_effect else term.number == RANK and term.skewed
        return 0.0 if untested else _BEND_Z
    return _GAP_Z if isinstance(term, Gap) else _HISTORY_Z if isinstance(term, HistoryTerms) else _PRODUCT_Z


def hints_of_curves(study: Study, learned: Preprocessor, visits: TimedRows, design: Design, fit: Residuals) -> Array:
    """For each column, about the |z| of its square or of its being missing, whichever is larger."""
    table, hints = study.table, np.zeros(design.n_predictors)
    numeric = table.may_bend[learned.owners]
    for residuals in fit.values[np.argsort(-fit.curvature.sum(axis=1))[:2]]:
        above, below = np.maximum(residuals, 0.0), np.maximum(-residuals, 0.0)
        if numeric.any() and above.any() and below.any():
            variances = np.square([design.moments(side)[1] for side in (above, below)])
            error = np.sqrt(2 * sum(side @ side / side.sum() ** 2 for side in (above, below)))
            difference = np.abs(variances[0] - variances[1]) / (variances.mean(axis=0) + 1e-300)
            hints = np.maximum(hints, numeric * difference / error)
    rows, sampled = sample_of(study, visits, _SAMPLE_FOR_HINTS)
    residuals, of_gaps = fit.values[:, sampled].astype(np.float32), np.zeros(len(table.columns))
    residuals -= residuals.mean(axis=1, keepdims=True)
    for own in in_batches(table.imputable, len(rows)):
        missing = table.missing(rows, own).astype(np.float32)
        shares = missing.mean(axis=1, keepdims=True)
        variances = shares * (1 - shares) * np.square(residuals).sum(axis=1) + 1.0
        of_gaps[own] = (np.abs(missing @ residuals.T) / np.sqrt(variances)).max(axis=1)
    # A category's gap needs only one of its levels on the list.
    hints = np.maximum(hints, of_gaps[learned.owners] * (np.diff(learned.owners, prepend=-1) > 0))
    by_subject = [np.bincount(table.subjects[visits.rows], own) for own in fit.values]
    return hints * np.linalg.norm(fit.values) / (np.linalg.norm(by_subject) + 1e-300)  # as if clustered
