"""The groups of `by`, and the test that an exposure's ratio differs between them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from timefuse.compiled import Array
from timefuse.errors import InputError, counted
from timefuse.exposure.exposure_model import ExposureModel
from timefuse.exposure.pooling import NO_TEST, JointTest
from timefuse.features.source import sorted_codes
from timefuse.findings.study_columns import StudyColumns
from timefuse.spelling import as_text

_MOST_GROUPS = 30


class Subgroups(NamedTuple):
    """`members` has a mask over all rows for each group. A row without a value is in none."""

    name: str
    members: dict[str, Array]

    @classmethod
    def read(cls, columns: StudyColumns, by: pd.Series) -> "Subgroups":
        table, name = columns.study.table, str(by.name)
        if len(by) != len(table):
            raise InputError(f"`by` has {counted(len(by), 'value')} but X has {len(table):,} rows; they must match.")
        codes, levels = sorted_codes(by)
        codes = _filled_if_fixed(codes, table.subjects)[columns.visits.rows]
        present = np.unique(codes[codes >= 0])
        if len(present) < 2:
            raise InputError(f"`by`: column {name!r} does not vary in the labelled rows, so it makes no groups.")
        if len(present) > _MOST_GROUPS:
            raise InputError(
                f"`by`: column {name!r} has {len(present):,} values; the limit is {_MOST_GROUPS}. "
                "Group it into a few bands first."
            )
        return cls(name, {as_text(levels[code]): codes == code for code in present})


def units_within(columns: StudyColumns, chosen: Array) -> Array:
    """What is independent among the chosen rows, numbered at all rows: clusters, or subjects if there is only one."""
    study, rows = columns.study, columns.visits.rows
    if not is_one_cluster(columns, chosen):
        return np.asarray(study.units[rows])
    return np.asarray(study.units.max() + 1 + study.table.subjects[rows])


def is_one_cluster(columns: StudyColumns, chosen: Array) -> bool:
    study = columns.study
    return study.inputs.cluster is not None and len(np.unique(study.units[columns.visits.rows[chosen]])) == 1


def _filled_if_fixed(codes: Array, subjects: Array) -> Array:
    """A trait that never changes within a subject, such as sex, holds at the visits that do not record it too."""
    known, of_subject = codes >= 0, np.full(subjects.max() + 1, -1)
    of_subject[subjects[known]] = codes[known]
    return of_subject[subjects] if (of_subject[subjects] == codes)[known].all() else codes


def compare_groups(models: Sequence[ExposureModel], place: int) -> JointTest:
    """Wald's test that one contrast's log ratio is the same in all groups in which it can be estimated.

    For their differences d from the first, dᵀV⁻¹d / (G − 1) is referred to F, with Satterthwaite's degrees of freedom.
    V comes of the units' influences, so that a subject or cluster may be in several groups.
    """
    models = [model for model in models if np.isfinite(model.log_ratios.estimate[place])]
    if len(models) < 2:
        return NO_TEST
    influence = np.zeros((len(models), max(model.sample.unit_codes[-1] for model in models) + 1))
    for own, model in zip(influence, models, strict=True):
        own[model.sample.unit_codes] = model.influence(np.eye(len(model.fit.coef))[[place]])[0]
    estimates, errors, freedoms = np.transpose([[own[place] for own in model.log_ratios[:3]] for model in models])
    differences, spread = estimates[1:] - estimates[0], influence[1:] - influence[0]
    statistic = differences @ np.linalg.pinv(spread @ spread.T) @ differences
    freedom = np.square(errors).sum() ** 2 / (errors**4 / freedoms).sum()
    return JointTest(float(fdtrc(len(differences), freedom, statistic / len(differences))), len(differences))
