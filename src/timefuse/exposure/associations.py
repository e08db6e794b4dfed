"""Every predictor on its own, given time and the confounders.

One pass gives each column's score test and an estimate. The few estimates that it leaves rough get their own fit.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtr

from timefuse.compiled import Array
from timefuse.errors import counted, listing
from timefuse.estimators.study import Study
from timefuse.exposure.adjusted_model import (
    NEAR,
    Confounders,
    FitRows,
    Side,
    as_columns,
    count_visits,
    fit_with_needed,
    infer,
    intercept_basis,
    margins_of,
    outcome_of,
    sides_of,
)
from timefuse.exposure.column_scan import scan
from timefuse.exposure.contrast_steps import contrast_of
from timefuse.exposure.null_model import ColumnTests, NullModel
from timefuse.exposure.results import Associations
from timefuse.findings.comparison import Comparison
from timefuse.findings.estimates import estimable_ratios
from timefuse.findings.results import Contrast
from timefuse.findings.study_columns import StudyColumns
from timefuse.spelling import as_text
from timefuse.stats.likelihood import centre_by_time
from timefuse.stats.multiplicity import q_values
from timefuse.threads import in_threads, serial_blas

_Z = float(ndtri(0.975))
# The matrix entries that a column's test reads for each row, roughly. It decides whether threads pay.
_ENTRIES_PER_ROW = 10


def find_associations(study: Study | StudyColumns, n_jobs: int | None = None) -> Associations:
    """Each predictor's ratio for each class, given time and the study's `adjust_for`, with its q-value.

    A predictor enters as a straight line, or level by level, with one effect at all times, in the rows where it is
    observed. The confounders themselves are not listed.
    """
    with serial_blas:
        columns = as_columns(study)
        stated, sides = Confounders.read(columns), sides_of(columns)
        confounders = stated.without_far_out()
        samples = [(side, FitRows.of(columns, side, confounders.complete)) for side in sides]
        classes = [_ClassTests(columns, confounders, side, sample) for side, sample in samples if sample]
        trimmed = [*stated.far_out, *(_test_all(columns, classes, n_jobs or -1) if classes else [])]
    ratio_name, base_class = outcome_of(columns.study)
    names = ["predictor", "class", "contrast", ratio_name, "lower", "upper", "p"]
    tables = [pd.DataFrame(dict(zip(names, own.columns_of_table(), strict=True))) for own in classes]
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=names).astype({"p": float})
    tested = table["p"].notna().to_numpy()
    table["q"] = np.nan
    table.loc[tested, "q"] = q_values(table["p"].to_numpy()[tested])
    table = table.sort_values("p", kind="stable")
    contrasts = [contrast for tests in classes for contrast in tests.contrasts]
    in_order = tuple(contrasts[row] for row in table.index)
    table = table.reset_index(drop=True)
    absent = [side for side, sample in samples if sample is None]
    notes = tuple(_notes(columns, confounders, table, absent, trimmed))
    return Associations(table, in_order, confounders.names, ratio_name, base_class, notes)


class _ClassTests:
    """One class's null model, and what is known so far of each of the model's columns."""

    def __init__(self, columns: StudyColumns, confounders: Confounders, side: Side, sample: FitRows) -> None:
        self._columns, self._side, self._complete = columns, side, confounders.complete
        linear, splines = confounders.terms(side)
        time_terms = intercept_basis(sample)[:, columns.visits.timepoints()]
        fit, self._terms, _ = fit_with_needed(sample, np.vstack([time_terms, *linear.values()]), splines)
        self.null = NullModel(sample, fit, self._terms[len(time_terms) :, sample.rows])
        width = len(columns.names)
        self._z, self._log_ratios, self._margins = np.full((3, width), np.nan)
        self.rough, self._contrasts = np.zeros(width, dtype=bool), [Contrast("step")] * width
        self._with_reference: dict[int, Array | None] = {}

    def record(self, columns: Array, contrasts: Sequence[Contrast], tests: ColumnTests) -> None:
        self._z[columns], self._log_ratios[columns], self.rough[columns] = tests.z, tests.log_ratio, tests.rough
        self._margins[columns] = _Z * tests.std_error
        for j, contrast in zip(columns, contrasts, strict=True):
            self._contrasts[j] = contrast

    def test(self, j: int) -> None:
        """For a column that the pass over the table left: a level of a category, or one filled from other visits."""
        columns = self._columns
        values, observed = columns.without_outliers(j)
        if levels := columns.levels(j):
            level = as_text(levels[j - columns.family(j)[0] + 1])
            has_reference = self._reference_rows(j) is not None
            contrast = Contrast.pair(level, as_text(levels[0])) if has_reference else Contrast("rest", level=level)
        else:
            contrast = contrast_of(values[observed & columns.once], columns.is_date(j))
        self.record(np.array([j]), [contrast], self.null.screen(self._in_steps(j, contrast)[None]))

    def _reference_rows(self, j: int) -> Array | None:
        """Those at the reference level of j's category. None if, as in the findings, j is set against all others."""
        columns, owner, rows = self._columns, self._columns.owners[j], self.null.sample.rows
        if owner not in self._with_reference:
            is_against = Comparison(columns, self._side.label, rows, self._side.events[rows]).against_reference(j)
            reference = ~np.any([columns[i].values for i in columns.family(j)], axis=0) if is_against else None
            self._with_reference[owner] = reference
        return self._with_reference[owner]

    def _in_steps(self, j: int, contrast: Contrast) -> Array:
        """The column at all rows, with NaN in those that its ratio does not rest on."""
        values, observed = self._columns.without_outliers(j)
        if self._columns.levels(j) and (reference := self._reference_rows(j)) is not None:
            observed = observed & (reference | (values == 1))
        return np.where(observed, values.astype(np.float64) / contrast.per, np.nan)

    def refit(self, j: int) -> None:
        """Replace a rough estimate by the maximum likelihood estimate, with Wald's interval."""
        values, sample = self._in_steps(j, self._contrasts[j]), self.null.sample
        if np.isnan(values[sample.rows]).any():
            own_rows = FitRows.of(self._columns, self._side, self._complete & ~np.isnan(values))
            assert own_rows is not None, "a column without both outcomes counts as separating them"
            sample = own_rows
        values = values[sample.rows] - values[sample.rows].mean()
        within = centre_by_time(values, sample.likelihood.weights, sample.starts)
        terms = np.vstack([self._terms[:, sample.rows], values - within, within])
        fit = sample.fit(terms, np.append(self.null.fit.coef, [0.0, self._log_ratios[j]]), NEAR)
        found = infer(fit, np.eye(len(terms))[-1:])
        self._log_ratios[j], self._margins[j] = found.estimate[0], margins_of(found)[0]

    @property
    def contrasts(self) -> list[Contrast]:
        """Those of the table's rows."""
        return [self._contrasts[j] for j in np.flatnonzero(~self._columns.adjusted)]

    def columns_of_table(self) -> tuple[object, ...]:
        """Where Wald's interval and the score test disagree at 5%, the limit nearer 1 is the one the test implies."""
        listed = np.flatnonzero(~self._columns.adjusted)
        names, words = self._columns.names[listed], [contrast.words for contrast in self.contrasts]
        is_amount = np.array([contrast.kind == "step" for contrast in self.contrasts], dtype=bool)
        p = _p_values(self._z[listed], len(self.null.sample.unit_codes), is_amount)
        z, log_ratios, far = -ndtri(p / 2), self._log_ratios[listed], self._margins[listed]
        size, rises = np.abs(log_ratios), log_ratios > 0
        near = np.where((size > far) == (z > _Z), far, _Z * size / z)
        limits = log_ratios - np.where(rises, near, far), log_ratios + np.where(rises, far, near)
        return (
            names,
            [self._side.label] * len(listed),
            words,
            *estimable_ratios(np.array([log_ratios, *limits])),
            p,
        )


def _p_values(z: Array, n_units: int, is_amount: Array) -> Array:
    """The variance of z comes of the same n scores as its sum, so z² < n and the normal tail is too heavy.

    An amount therefore gets Student's test of those scores, t = z·√((n − 1) / (n − z²)), but no p below that of n
    equal signs. The scores of a two-valued column may all be of one size, for which that test would be too liberal.
    """
    t = np.abs(z) * np.sqrt((n_units - 1) / np.maximum(n_units - z * z, 1e-9))
    normal = 2 * ndtr(-np.abs(z))
    student = np.maximum(2 * stdtr(max(n_units - 1, 1), -t), np.minimum(0.5 ** (n_units - 1), normal))
    return np.where(is_amount, student, normal)


def _test_all(columns: StudyColumns, classes: list[_ClassTests], n_threads: int) -> list[str]:
    """Returns the names of the columns that have values far out."""
    table, left = columns.study.table, ~columns.adjusted
    trimmed = np.zeros(len(left), dtype=bool)
    owners, firsts = np.unique(columns.owners, return_index=True)
    numeric = table.is_numeric[owners] & left[firsts]
    first_of = dict(zip(owners.tolist(), firsts.tolist(), strict=True))
    arguments = (columns.visits.rows, [own.null for own in classes], len(owners))
    for block, parts in table.by_columns(scan, owners[numeric], *arguments):
        for places, contrasts, own_trimmed, tests in parts:
            scanned = np.array([first_of[owner] for owner in block[places].tolist()])
            left[scanned], trimmed[scanned] = False, own_trimmed
            for own, own_tests in zip(classes, tests, strict=True):
                own.record(scanned, contrasts, own_tests)

    def finish(j: int) -> None:
        trimmed[j] |= (columns[j].observed != columns.without_outliers(j).observed).any()
        for own in classes:
            if left[j]:
                own.test(j)
            if own.rough[j]:
                own.refit(j)

    for batch in columns.batches(np.flatnonzero(left | np.any([own.rough for own in classes], axis=0)).tolist()):
        entries = _ENTRIES_PER_ROW * len(columns.weights) * len(batch)
        in_threads(finish, [(j,) for j in batch], n_threads, entries)
    return columns.names[trimmed].tolist()


def _notes(
    columns: StudyColumns, confounders: Confounders, table: pd.DataFrame, absent: list[Side], trimmed: list[str]
) -> Iterator[str]:
    if n_incomplete := count_visits(columns, ~confounders.complete):
        rows = f"{counted(n_incomplete, 'row')} of {len(columns.study.rows):,}"
        yield f"The associations leave out {rows} for want of a confounder."
    if trimmed:
        yield f"In the associations, values far from all others count as gaps in {listing(map(repr, trimmed))}."
    if absent:
        yield f"These classes have no rows to compare: {listing(repr(as_text(side.label)) for side in absent)}."
    untested = table["p"].isna()
    given = "time and confounders" if confounders.names else "time"
    reasons = {
        f"These predictors do not vary at equal {given}, or are known in one class only, so are untested": untested,
        "These predictors separate the outcomes, or too few rows bear on them, so have a p-value but no ratio": (
            table["lower"].isna() & ~untested
        ),
    }
    for why, rows in reasons.items():
        if rows.any():
            yield f"{why}: {listing(repr(as_text(name)) for name in table.loc[rows, 'predictor'].unique())}."
