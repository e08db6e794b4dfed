"""Why a visit's prediction is what it is: what each predictor adds, measured from a typical person at the same time.

The linear predictor is a sum over the model's columns, so with their typical values x̃ at timepoint t it is exactly

    η = (β₀ + Σ βⱼ·x̃ⱼ) + Σ βⱼ·(xⱼ − x̃ⱼ).

The first part is the baseline. The others are summed within each predictor, and each product stands by itself.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from timefuse.compiled import Array
from timefuse.estimators.fitted import Training
from timefuse.estimators.problem import make_design
from timefuse.features.curves import Scores
from timefuse.features.preprocess import Preprocessor, TimedRows
from timefuse.features.table import Table
from timefuse.features.terms import name_of
from timefuse.limits import check_memory

BASELINE = "(baseline)"
_BYTES_PER_LINE = 150.0


class Coefficients(NamedTuple):
    """`trajectories` are (model columns, timepoints, outputs), and `intercepts` (timepoints, outputs)."""

    trajectories: Array
    intercepts: Array
    outputs: Sequence[Hashable]


class _Lines(NamedTuple):
    """A place among the rows, the outputs and the predictors, which is −1 for the baseline; and what that adds."""

    rows: Array
    outputs: Array
    predictors: Array
    contributions: Array


def explain_visits(training: Training, coefficients: Coefficients, table: Table, index: pd.Index) -> pd.DataFrame:
    """The table of `Model.explain`. The `index` names the rows, unless it does not tell them apart."""
    terms = training.preprocessor.terms
    is_product = terms.roles == "product"
    predictors = np.where(is_product, len(terms.columns) + np.cumsum(is_product) - 1, terms.owners)
    names = np.array([*map(name_of, terms.columns), *terms.names[is_product], BASELINE], dtype=object)
    lines = _Lines(*map(np.concatenate, zip(*_lines(training, coefficients, table, predictors), strict=True)))
    order = np.lexsort((-np.abs(lines.contributions), lines.predictors >= 0, lines.outputs, lines.rows))
    lines = _Lines(*(part[order] for part in lines))
    columns = {
        "row": row_names(index)[lines.rows],
        "class": pd.Index(coefficients.outputs, tupleize_cols=False)[lines.outputs],
        "predictor": names[lines.predictors],
        "value": _values(table, lines),
        "contribution": lines.contributions,
    }
    return pd.DataFrame(columns)


def row_names(index: pd.Index) -> pd.Index:
    return index if index.is_unique and index.nlevels == 1 else pd.RangeIndex(len(index))


def _lines(training: Training, coefficients: Coefficients, table: Table, predictors: Array) -> Iterator[_Lines]:
    """A predictor has a line wherever it has an effect on that output at that timepoint."""
    trajectories, intercepts, _ = coefficients
    visits, used = TimedRows.arrange(table, table.order, training.timeline), np.asarray(trajectories.any(axis=2))
    n_lines = (np.count_nonzero(trajectories, axis=(0, 2)) + intercepts.shape[1]) @ np.diff(visits.starts)
    check_memory(_BYTES_PER_LINE * n_lines, "The explanations", "Explain fewer visits at a time.")
    typical = _typical_columns(training.preprocessor, used)
    design = make_design(training.preprocessor, table, visits)
    design.load(np.pad(used, ((0, 1), (0, 0))))
    for t in np.flatnonzero(np.diff(visits.starts)).tolist():
        rows = visits.rows[visits.starts[t] : visits.starts[t + 1]]
        for k, intercept in enumerate(intercepts[t]):
            columns = np.flatnonzero(trajectories[:, t, k])
            coef, (present, places) = trajectories[columns, t, k], np.unique(predictors[columns], return_inverse=True)
            sums = sparse.csr_array((coef, (places, np.arange(len(columns)))), shape=(len(present), len(columns)))
            added = sums @ (design.cells(columns, t) - typical[columns, t, None]) + 0.0
            baseline = np.full(len(rows), intercept + coef @ typical[columns, t])
            contributions = np.append(baseline, added)
            shown = np.repeat(np.append(-1, present), len(rows))
            yield _Lines(np.tile(rows, len(present) + 1), np.full(len(shown), k), shown, contributions)


def _typical_columns(learned: Preprocessor, used: Array) -> Array:
    """(model columns, timepoints) of someone with each median and commonest level, who has no gap and never changes.

    A saved model holds those only where it needs them: at least in the `used` cells.
    """
    terms, owners = learned.terms, learned.owners
    values = np.clip(learned.fills, *learned.limits_or_infinite).T
    typical = np.where((terms.roles == "linear")[:, None], values[owners], 0.0)
    levels = np.flatnonzero(terms.roles == "level")
    typical[levels] = learned.fills.T[owners[levels]] == (levels - terms.first_of(owners[levels]) + 1)[:, None]
    is_known = (learned.fills.T != 0) | np.array([[column.kind == "category"] for column in learned.columns])
    np.logical_or.at(is_known, owners, used)

    def score(scores: Scores) -> Array:
        """Where the median is not known, the cohort's average stands in."""
        return np.asarray(scores.at(typical[scores.column]) * is_known[owners[scores.column]])

    for place, history in zip(np.flatnonzero(terms.roles == "usual level"), learned.histories, strict=True):
        typical[place] = score(history.scores)
    for place, product in zip(np.flatnonzero(terms.roles == "product"), learned.products, strict=True):
        typical[place] = score(product.first) * score(product.second)
    for curve, places in zip(learned.curves, terms.of_curves, strict=True):
        typical[places] = curve.at(values[curve.column])
    return typical


def _values(table: Table, lines: _Lines) -> pd.Series:
    """What the visits themselves record. The baseline and a product have nothing."""
    values = np.full(len(lines.rows), np.nan, dtype=object)
    for j, places in pd.Series(lines.predictors).groupby(lines.predictors).indices.items():
        if 0 <= j < len(table.columns):
            column, given = table.columns[j], table.take(np.arange(len(table)), np.array([j]))[0][lines.rows[places]]
            if column.kind == "category":
                given = np.array([*column.levels, np.nan], dtype=object)[np.nan_to_num(given, nan=-1).astype(int)]
            elif column.kind == "date":
                given = pd.to_datetime(given.astype(np.float64), unit="D").round("s").to_numpy(dtype=object)
            values[places] = given
    return pd.Series(values, dtype=object).infer_objects()
