"""Confidence intervals that survive selection: choose on some subjects, estimate on the others."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import stats

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.block_table import Blocks, as_contrasts, find_blocks
from timefuse.estimators.model import Model
from timefuse.estimators.parameter_checks import check_between
from timefuse.estimators.problem import Problem
from timefuse.estimators.targets import ClassTarget
from timefuse.features.source import Data
from timefuse.features.terms import ModelColumns
from timefuse.resampling.refitting import Seed
from timefuse.resampling.weighting import SampleWeight, weighted_study
from timefuse.selection.folds import draw_subsample, read_seed
from timefuse.selection.plan import plan_of
from timefuse.selection.tuning import choose_model
from timefuse.solver.polish import MAX_PARAMETERS
from timefuse.solver.refit import Refit
from timefuse.solver.structure import Basis, find_basis
from timefuse.stats.influence import FEWEST_SUBJECTS
from timefuse.threads import serial_blas


def confidence_intervals(
    estimator: Model,
    X: Data,
    y: ArrayLike,
    *,
    sample_weight: SampleWeight = None,
    level: float = 0.95,
    fraction: float = 0.5,
    random_state: Seed = 0,
) -> pd.DataFrame:
    """Give intervals for selected blocks, valid although the blocks were chosen from the data.

    One part of the subjects chooses the penalties, the predictors and the change points. That model is
    refitted without penalty on the other part, with rows weighted by `sample_weight` alone, a free intercept for
    each timepoint, and standard errors clustered by subject, or by `cluster`. The intervals are for the population
    coefficients of the selected model, whose blocks may differ from those of a fit to all subjects.

    Parameters
    ----------
    estimator : any timefuse estimator
        It is not changed. A CV estimator is tuned on the first part alone; give a plain one only penalties
        that were not chosen on these data.
    X, y
        As for its `fit`.
    sample_weight : array or Outcome, optional
        As in `evaluate`. A model that was fitted with weights needs them here too.
    level : float
    fraction : float
        The share of the subjects that chooses the model.
    random_state
        The seed of the split. Fix it before you look: trying several voids the coverage.

    Returns
    -------
    DataFrame
        A row for each block, as in `summary`, with `std_error`, `lower` and `upper`, the same as ratios, and
        `n_subjects`. Where a block cannot be estimated its figures are missing and `note` says why. With
        `trend_order` above 0 the figures are for the mean of a piece. With flexible terms, `shape` and
        `contrast` say what is compared: for a curve, two values that the choosing part picked.

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, confidence_intervals, make_outcome, simulate_cohort
    >>> visits, _ = simulate_cohort(300)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> estimator = MultinomialFusedLasso(0.04, 0.3, weighting="equal", time="age", subject="id")
    >>> list(confidence_intervals(estimator, data.X, data.y))[4:8]
    ['coefficient', 'std_error', 'lower', 'upper']
    """
    check_between(level, 0, 1, "level")
    study, weights = weighted_study(estimator, X, y, sample_weight, insist=True)
    choosing, estimating = draw_subsample(study, check_between(fraction, 0, 1, "fraction"), read_seed(random_state))
    if not len(estimating):
        raise InputError(f"`fraction={fraction:g}` leaves no subject to estimate with. Lower it.")
    own = weights.learned_on(study, choosing)
    first = replace(study, weights=own).part(choosing[own[choosing] > 0])
    choice = choose_model(first, plan_of(estimator))
    problem = Problem(choice.applied(first))
    coef = problem.solve(choice.lambdas).coef
    terms, slopes = problem.preprocessor.terms, problem.to_own_units(coef)[0]
    effects, shapes, compared, loads = as_contrasts(slopes, terms, problem.totals(problem.sample_weights).sum(axis=1))
    blocks = find_blocks(effects, problem.timeline.points, study.settings.trend_order)
    blocks = Blocks(*np.array(blocks)[:, np.argsort(terms.shown[blocks.columns], kind="stable")])
    is_predictor = np.arange(len(coef)) < len(coef) - 1
    held = np.where(is_predictor[:, None, None], coef == 0, not study.target.has_intercept)
    basis = find_basis(coef, problem.layout, held, is_predictor)
    if len(basis.columns) > MAX_PARAMETERS:
        raise InputError(
            f"The selected model has {len(basis.columns):,} parameters; at most {MAX_PARAMETERS:,} can be refitted. "
            "Use larger penalties, or `criterion='cv_1se'`."
        )

    rest = problem.held_out(estimating)
    subjects, row_weights = study.table.subjects[rest.visits.rows], study.weights[rest.visits.rows]
    contrasts = _block_means(blocks, basis, terms, loads / problem.design.scale[:-1, None])
    with serial_blas:
        refit = Refit(rest.design, study.target.loss(rest.visits, row_weights / row_weights.mean(), "per_time"), basis)
        estimates, errors, freedom = refit.estimate(contrasts, study.units[rest.visits.rows])
        unidentified, diverging = refit.unidentified(contrasts), refit.diverging(contrasts)
    starts = rest.visits.starts
    n_subjects = np.array(
        [len(np.unique(subjects[starts[a] : starts[b + 1]])) for a, b in zip(blocks.first, blocks.last, strict=True)],
        dtype=int,
    )
    reasons = {
        f"not estimable: fewer than {FEWEST_SUBJECTS} subjects": n_subjects < FEWEST_SUBJECTS,
        "not estimable: the predictor separates the outcomes": diverging,
        "not estimable: the predictor or outcome does not vary, or other blocks explain it": unidentified,
        "not estimable: it rests on too few subjects": ~(freedom >= 2),
    }
    notes = np.select(list(reasons.values()), list(reasons), "")
    estimates, errors = (np.where(notes == "", figure, np.nan) for figure in (estimates, errors))
    margin = stats.t.ppf((1 + level) / 2, np.maximum(freedom, 1)) * errors

    table = blocks.table(
        terms.shown_names[terms.shown], study.target.outputs, problem.timeline.labels(), problem.timeline.end_labels()
    )
    table = table.assign(coefficient=estimates, std_error=errors, lower=estimates - margin, upper=estimates + margin)
    ratio = "odds_ratio" if isinstance(study.target, ClassTarget) else "hazard_ratio"
    with np.errstate(over="ignore"):
        for suffix, column in (("", "coefficient"), ("_lower", "lower"), ("_upper", "upper")):
            table[ratio + suffix] = np.exp(table[column])
    if terms.added.any():
        table["shape"], table["contrast"] = (words[blocks.columns, blocks.outputs] for words in (shapes, compared))
    return table.assign(n_subjects=n_subjects, note=notes)


def _block_means(blocks: Blocks, basis: Basis, terms: ModelColumns, loads: Array) -> Array:
    """Each block's mean effect as a combination of the parameters. A curve's sums its columns times their `loads`."""
    contrasts = np.zeros((len(blocks.columns), len(basis.columns)))
    curves = {own[0]: own for own in terms.of_curves}
    for row, (column, output, first, last) in zip(contrasts, zip(*blocks, strict=True), strict=True):
        own = np.isin(basis.columns, curves.get(column, column)) & (basis.outputs == output)
        row[own] = basis.shapes[own, first : last + 1].mean(axis=1) * loads[basis.columns[own], output]
    return contrasts
