"""What a run may claim: the stated exposures, the findings, and each predictor on its own."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from timefuse.analysis.cohort import Cohort
from timefuse.analysis.notices import Notices
from timefuse.estimators.study import Study
from timefuse.exposure import estimate_exposures, find_associations
from timefuse.exposure.results import Associations, Exposures
from timefuse.findings import Findings, find_in_study
from timefuse.findings.study_columns import StudyColumns
from timefuse.options.catalogue import Options, RunSettings


class Claims(NamedTuple):
    exposures: Exposures | None = None
    findings: Findings | None = None
    associations: Associations | None = None


def begin_claims(study: Study, cohort: Cohort, options: Options, notices: Notices) -> Callable[[Notices], Claims]:
    """Estimate the exposures, which may prove wrongly stated, and return the rest of the work.

    None of it rests on the penalised model.
    """
    settings, exposures = RunSettings.of(options), None
    if settings.fdr is None and not cohort.exposures:
        return lambda _: Claims()
    with notices.stage("Preparing the predictors"):
        columns = StudyColumns(study)
    if cohort.exposures:
        with notices.stage("Estimating the exposure"):
            exposures = estimate_exposures(columns, cohort.exposures, cohort.by, options.imputations, settings.seed)
    if settings.fdr is None:
        return lambda _: Claims(exposures)
    return partial(_search, columns, exposures, settings.fdr, settings.jobs)


def _search(columns: StudyColumns, exposures: Exposures | None, fdr: float, n_jobs: int, notices: Notices) -> Claims:
    with notices.stage("Testing effects and their changes"):
        findings = find_in_study(columns, fdr, n_jobs)
    with notices.stage("Testing each predictor on its own"):
        return Claims(exposures, findings, find_associations(columns, n_jobs))
