"""The way in: from data, or from a study, to findings."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from timefuse.errors import InputError, counted, listing
from timefuse.estimators.cox import CoxFusedLasso
from timefuse.estimators.model import study_of
from timefuse.estimators.multinomial import MultinomialFusedLasso
from timefuse.estimators.parameter_checks import check_between
from timefuse.estimators.study import Study
from timefuse.estimators.targets import ClassTarget
from timefuse.findings.comparison import Comparison, comparisons
from timefuse.findings.estimates import Estimates
from timefuse.findings.gaps import Attenuated
from timefuse.findings.results import Effect, Findings
from timefuse.findings.search import ENTRIES_PER_ROW, EffectSearch
from timefuse.findings.study_columns import StudyColumns
from timefuse.limits import return_freed_memory
from timefuse.progress import report
from timefuse.spelling import as_text
from timefuse.threads import in_threads, serial_blas
from timefuse.warning import warn

_FEW_UNITS = 30


def find_effects(
    X: Any,
    y: Any,
    *,
    time: Any = None,
    subject: Any = None,
    time_step: Any = None,
    base_class: Any = None,
    fdr: float = 0.05,
    adjust_for: Any = None,
    cluster: Any = None,
    sample_weight: Any = None,
    categorical: Any = None,
    time_invariant: Any = "auto",
    history: Any = False,
) -> pd.DataFrame:
    """Find the predictors that have an effect, and the times at which it changes, at a false discovery rate.

    Unlike the coefficients of a model tuned to predict, these are few, unshrunk, and have intervals. Tests
    and intervals allow for any dependence between the visits of a subject.

    Parameters
    ----------
    X : data frame or 2-D array
        A row for each visit, with the time, the subject and the predictors.
    y : labels, or columns of duration and event, or of start, stop and event
        Classes give odds ratios against the base class; durations give Cox's hazard ratios. A row with a start
        and a stop is at risk between them, and effects may change along that time.
    time, subject, time_step, base_class, categorical, time_invariant
        As for `MultinomialFusedLasso`. Without `subject`, each row is taken for another person.
    fdr : float
        The share of the effects, and of the changes, that may be expected to be false.
    adjust_for : list of columns, optional
        Confounders. They are always in, are marked `adjusted`, and change over time only on strong evidence.
    cluster : column, optional
        Groups of subjects, such as families, that are not independent.
    sample_weight : one number per row, optional
        Survey or inverse-probability weights. Their scale does not matter.
    history : list of columns, optional
        Their mean so far and their change since the last visit are candidates too, as "bmi (mean so far)".

    Returns
    -------
    DataFrame
        A row for each effect, stretch of time and contrast; none if nothing is found. `odds_ratio` or
        `hazard_ratio`, with `lower` and `upper`, is for the step in `contrast`, from time `from` to `to`.
        `kind` is "constant", "steps" or "drift". docs/reference/findings.md explains every column.

    Examples
    --------
    >>> from timefuse import make_outcome, simulate_cohort
    >>> visits, _ = simulate_cohort(n_predictors=12)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> found = find_effects(data.X, data.y, time="age", subject="id", base_class="normal")
    >>> found.loc[found["predictor"] == "digit_symbol", ["class", "contrast", "kind"]].to_numpy().tolist()
    [['dementia', 'per 10', 'steps'], ['dementia', 'per 10', 'steps']]
    """
    options = {"time": time, "subject": subject, "time_step": time_step, "cluster": cluster, "history": history}
    options |= {"adjust_for": adjust_for, "categorical": categorical, "time_invariant": time_invariant}
    if not _is_survival(y):
        study = study_of(MultinomialFusedLasso(base_class=base_class, **options), X, y, sample_weight)
    elif base_class is None:
        study = study_of(CoxFusedLasso(**options), X, y, sample_weight)
    else:
        raise InputError("`base_class` is for classes, but y holds durations and events.")
    findings = find_in_study(study, fdr)
    for sentence in findings.not_estimable:
        warn(sentence)
    return findings.table


def _is_survival(y: Any) -> bool:
    if getattr(getattr(y, "dtype", None), "names", None):
        return True
    shape = getattr(y, "shape", None) or np.asarray(y, dtype=object).shape
    return len(shape) == 2 and shape[1] != 1


def find_in_study(source: Study | StudyColumns, fdr: float = 0.05, n_jobs: int | None = None) -> Findings:
    """The findings in the study's rows. The work runs in up to `n_jobs` threads, by default one for each core."""
    fdr, n_jobs = check_between(fdr, 0, 1, "`fdr`"), n_jobs or -1
    with serial_blas:
        columns = source if isinstance(source, StudyColumns) else StudyColumns(source)
        study, by_class = columns.study, list(comparisons(columns))
        compared = [comparison for _, comparison in by_class if comparison]
        n_candidates = int((columns.varies & ~columns.adjusted).sum()) * len(compared)
        search = EffectSearch(compared, n_candidates, fdr, n_jobs)
        crowded = [own.label for own, chosen in zip(compared, search.selections, strict=True) if chosen.is_full]
        return_freed_memory()
        report(f"estimating {len(search.q_change):,} effects")
        effects = [effect for k, own in enumerate(compared) for effect in _estimated(own, k, search, n_jobs)]
    n_units = len(np.unique(study.units[study.rows]))
    if n_units < _FEW_UNITS:
        has_clusters = study.inputs.cluster is not None
        units = counted(n_units, "cluster" if has_clusters else "subject")
        advice = " With so few, `adjust_for` them instead." if has_clusters else ""
        warn(f"With only {units}, even a strong effect may not be found.{advice}")
    inputs, target = study.inputs, study.target
    findings = Findings(
        effects=tuple(sorted(effects, key=lambda effect: np.inf if effect.adjusted else effect.q_effect)),
        timeline=columns.timeline,
        time_name=str(inputs.names[inputs.time]) if inputs.time is not None and inputs.by_name else "time",
        ratio_name="hazard_ratio",
        base_class=None,
        fdr=fdr,
        n_candidates=n_candidates,
        n_units=n_units,
        allows_for_gaps=any(isinstance(comparison.likelihood, Attenuated) for comparison in compared),
        not_estimable=_untested(columns, [label for label, comparison in by_class if comparison is None], crowded),
    )
    if not isinstance(target, ClassTarget):
        return findings
    classes = tuple(target.classes.tolist())
    return replace(
        findings, ratio_name="odds_ratio", base_class=classes[target.base], outcome_name=target.name, classes=classes
    )


def _estimated(comparison: Comparison, k: int, search: EffectSearch, n_jobs: int) -> list[Effect]:
    """The effects of comparison k. Once their model is fitted, each is worked out by itself."""
    if not (forms := search.selections[k].forms):
        return []
    comparison.allow_for_gaps(forms)
    estimates, columns = Estimates(comparison, forms), sorted(forms)
    q_effect, q_change = search.q_effect, search.q_change
    estimates.fitted.fit.leverage_correction  # noqa: B018 (once, not in each thread)

    def effect(j: int) -> Effect:
        return estimates.effect(j, q_effect.get((k, j), np.nan), q_change[k, j], search.selection_of_change(k, j))

    entries = ENTRIES_PER_ROW * len(comparison.rows) * len(columns)
    effects = in_threads(effect, [(j,) for j in columns], n_jobs, entries)
    comparison.forget_fits()
    return effects


def _untested(columns: StudyColumns, apart: list[Hashable], crowded: list[Hashable]) -> tuple[str, ...]:
    idle: list[Hashable] = list(columns.names[~columns.varies])
    reasons = {
        "These predictors do not vary in the labelled rows, so were not tested": idle,
        "These classes never occur at the same time as the base class, so were not tested": apart,
        "These outcomes have so many effects that the search stopped, and weaker ones are missing": crowded,
    }
    return tuple(f"{why}: {listing(repr(as_text(name)) for name in names)}." for why, names in reasons.items() if names)
