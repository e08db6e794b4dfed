"""The way in: from a study and the names of its exposures to their estimates."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import product

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing
from timefuse.estimators.parameter_checks import Predictors
from timefuse.estimators.study import Study
from timefuse.exposure.adjusted_model import Confounders, as_columns, count_visits, outcome_of
from timefuse.exposure.exposure_column import ExposureColumn
from timefuse.exposure.group_models import units_text
from timefuse.exposure.groups import Subgroups, is_one_cluster
from timefuse.exposure.imputation import Imputer, advised_count, count_imputations
from timefuse.exposure.pooled_analysis import PooledAnalysis
from timefuse.exposure.results import Exposure, ExposureEstimate, Exposures, Imputation
from timefuse.findings.study_columns import StudyColumns
from timefuse.spelling import as_text
from timefuse.threads import serial_blas

_FEW_UNITS = 30


def estimate_exposures(
    study: Study | StudyColumns,
    exposures: Sequence[Hashable],
    by: pd.Series | None = None,
    imputations: int | None = None,
    seed: int = 0,
) -> Exposures:
    """Each exposure's ratios given time alone, and given time and the study's `adjust_for`, and nothing else.

    One exposure is adjusted for another only if `adjust_for` names that, and never for itself. `by` has a value for
    each row of X, and repeats the estimates in each of its groups. `imputations` is as in `analyse`.
    """
    if imputations == 1:
        raise InputError("`imputations` must be 0, or at least 2: one would not show how uncertain the gaps are.")
    with serial_blas:
        columns = as_columns(study)
        study, inputs = columns.study, columns.study.inputs
        predictors = Predictors(list(inputs.names), inputs.predictor_positions())
        owners = dict.fromkeys(predictors.find(name, "exposure") for name in exposures)
        groups = None if by is None else Subgroups.read(columns, by)
        estimated = tuple(_estimate(columns, owner, groups, imputations, seed) for owner in owners)
    n_units = len(np.unique(study.units[study.rows]))
    ratio_name, base_class = outcome_of(study)
    return Exposures(
        exposures=estimated,
        by=groups.name if groups else None,
        groups=tuple(groups.members) if groups else (),
        timeline=columns.timeline,
        time_name=str(inputs.names[inputs.time]) if inputs.time is not None and inputs.by_name else "time",
        ratio_name=ratio_name,
        base_class=base_class,
        n_visits=len(study.rows),
        n_units=n_units,
        notes=tuple(_notes(columns, estimated, groups, n_units)),
    )


def _estimate(
    columns: StudyColumns, owner: int, groups: Subgroups | None, imputations: int | None, seed: int
) -> Exposure:
    exposure, confounders = ExposureColumn.read(columns, owner), Confounders.read(columns, besides=owner)
    if groups and groups.name == exposure.name:
        raise InputError(f"`by` and `exposure` both name column {exposure.name!r}, so no group has anyone to compare.")
    members = groups.members if groups else {}
    analyses = [PooledAnalysis(columns, exposure, members, "time", lambda _: None)]
    if confounders.names:
        analyses.append(PooledAnalysis(columns, exposure, members, "confounders", lambda _: confounders))
    n_incomplete, imputation, obstacle = count_visits(columns, exposure.observed & ~confounders.complete), None, ""
    if count := count_imputations(imputations, n_incomplete, count_visits(columns, exposure.observed)):
        imputer = Imputer(columns, exposure, confounders)
        if not (obstacle := imputer.obstacle()):
            imputed = imputer.impute(members.values(), seed)
            analyses.append(pooled := PooledAnalysis(columns, exposure, members, "imputed", imputed.confounders))
            pooled.extend_to(count)
            if imputations is None:
                pooled.extend_to(advised_count(pooled.missing_information))
            imputation = Imputation(pooled.count, imputer.gaps)
    contrasts = product(range(len(columns.study.target.outputs)), range(len(exposure.terms)), analyses)
    far_out = {exposure.name: exposure.far_out, **confounders.far_out}
    return Exposure(
        name=exposure.name,
        levels=exposure.levels,
        confounders=confounders.names,
        n_missing=count_visits(columns, ~exposure.observed),
        n_incomplete=n_incomplete,
        far_out=tuple(name for name, rows in far_out.items() if (rows & exposure.observed).any()),
        estimates=tuple(estimate for k, place, analysis in contrasts for estimate in analysis.estimates(k, place)),
        imputation=imputation,
        not_imputed=obstacle,
    )


def _notes(
    columns: StudyColumns, exposures: Sequence[Exposure], groups: Subgroups | None, n_units: int
) -> Iterator[str]:
    n_rows = len(columns.study.rows)
    for exposure in exposures:
        name = exposure.name
        if exposure.n_missing:
            yield f"{exposure.n_missing:,} of {n_rows:,} labelled rows had no {name!r}, so could not be used."
        if exposure.n_incomplete and not exposure.imputation:
            yield (
                f"{exposure.n_incomplete:,} of the {n_rows - exposure.n_missing:,} labelled rows with {name!r} lacked "
                "a confounder, so could not be used for the estimates given confounders."
            )
        if exposure.not_imputed:
            yield f"Those gaps could not be imputed, as {exposure.not_imputed}."
        told = [estimate for estimate in exposure.estimates if estimate.adjustment in ("time", exposure.adjustment)]
        if lacking := dict.fromkeys(_describe(estimate) for estimate in told if estimate.obstacle):
            yield f"Some ratios of {name!r} cannot be estimated: {listing(lacking)}."
    if groups:
        yield from _group_notes(columns, groups)
    if n_units < _FEW_UNITS:
        yield f"With only {units_text(columns, n_units)}, the exposure's intervals are rough."


def _group_notes(columns: StudyColumns, groups: Subgroups) -> Iterator[str]:
    if n_outside := count_visits(columns, ~np.any(list(groups.members.values()), axis=0)):
        yield f"{n_outside:,} of {len(columns.study.rows):,} labelled rows had no {groups.name!r}, so joined no group."
    if single := [name for name, rows in groups.members.items() if is_one_cluster(columns, rows)]:
        which = "each group" if len(single) == len(groups.members) else f"each of {listing(map(repr, single))}"
        yield (
            f"In {groups.name!r}, {which} is one cluster. Its interval takes its subjects as independent, so holds for "
            "that cluster alone."
        )


def _describe(estimate: ExposureEstimate) -> str:
    group = "" if estimate.group is None else f" in group {estimate.group!r}"
    return f"{estimate.contrast.words} for {as_text(estimate.outcome)!r}{group} ({estimate.obstacle})"
