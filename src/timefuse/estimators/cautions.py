"""Warnings for fits that reached their optimum, and still should not be believed."""

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import listing
from timefuse.estimators.problem import Problem
from timefuse.estimators.targets import ClassTarget
from timefuse.features.table import in_batches
from timefuse.solver.penalty import Lambdas
from timefuse.warning import warn

# No real effect has a ratio of 10,000 between two groups, or across two standard deviations.
_INCREDIBLE = np.log(1e4)
# Only suspects are read: those with a large log ratio per SD, or with a weak lasso, under which a rare group can
# reach such a ratio while it stays small per SD.
_LARGE, _WEAK = 2.0, 0.005


def warn_of_separation(problem: Problem, lambdas: Lambdas, coef: Array) -> None:
    """`coef` is a solution. Each column is judged at the timepoint of its largest coefficient."""
    spread = problem.moments[1] / problem.design.scale[:-1]
    per_sd = np.abs(coef[:-1]).max(axis=(1, 2)) * spread
    lasso = lambdas.lambda1 * problem.layout.factors[:-1] * problem.design.n_times / problem.weights.sum()
    selected = np.flatnonzero((per_sd > _LARGE) | ((per_sd > 0) & (lasso < _WEAK * spread)))
    sizes = np.abs(coef[selected]).max(axis=1)
    peaks, cells = sizes.argmax(axis=1), np.zeros((len(coef), coef.shape[2]), dtype=bool)
    cells[selected, peaks] = True
    problem.design.load(cells)
    steps = np.zeros(len(selected))
    for t in np.unique(peaks).tolist():
        for own in in_batches(np.flatnonzero(peaks == t), problem.design.sizes[t]):
            values = problem.design.block(selected[own], t)
            low, high = values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
            binary = ((values == low) | (values == high)).all(axis=1) & (values.shape[1] > 2)
            deviation = np.minimum(values.std(axis=1), spread[selected[own]])
            steps[own] = np.where(binary, (high - low)[:, 0], 2 * deviation)
    separating = selected[sizes.max(axis=1) * steps > _INCREDIBLE]
    if not len(separating):
        return
    terms, settings = problem.preprocessor.terms, problem.study.settings
    owners = terms.owners[separating]
    if settings.adjusted[owners].all():
        remedy = "Merge rare levels or classes, or check that it is not recorded after the outcome."
    elif (settings.factors[owners] == 0).any():
        remedy = "A `penalty_factor` of 0 frees it at every timepoint. To keep a confounder in, use `adjust_for`."
    else:
        remedy = "Check that it is not recorded after the outcome, and raise `lambda1` or `lambda_ridge`."
    names = listing(map(repr, terms.shown_names[np.unique(terms.shown[separating])]))
    warn(
        f"Separation: the ratio for {names} is beyond 10,000, so it decides the outcome in some rows, and its size "
        f"means nothing. {remedy}"
    )


def warn_of_few_subjects(problem: Problem) -> None:
    study = problem.study
    strata, subjects = study.target.strata[study.rows], study.table.subjects[study.rows]
    if isinstance(study.target, ClassTarget):
        names = {k: f"class {label!r}" for k, label in enumerate(study.target.classes.tolist())}
    else:
        names = {1: "the event"}
    # The rows come subject by subject.
    few = [name for k, name in names.items() if np.count_nonzero(np.diff(subjects[strata == k], prepend=-1)) in (1, 2)]
    if few:
        warn(
            f"All rows of {listing(few)} come from one or two subjects, so its effects describe those people and "
            "nobody else. Merge rare classes, leave those rows unlabelled, or use more data."
        )
