"""Chained equations (van Buuren and Groothuis-Oudshoorn 2011) by predictive mean matching (Little 1988), on arrays.

Each variable in turn is regressed on all else, and each of its gaps takes the value of a donor whose prediction is
close. So a category stays a category, and a number is one that was seen. Every step weights both the regression and the
donors by a new Bayesian bootstrap of the independent units, which draws their uncertainty (Heitjan and Little 1991).

scikit-learn's `IterativeImputer` would not serve: it knows neither categories nor subjects, and draws no coefficients
that the gaps share. The regressions are scikit-learn's, and the search for donors is SciPy's.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from timefuse.compiled import Array
from timefuse.stats.sandwich import cluster_sums

# Over the variables, for each imputation. With a share f of gaps, a sweep leaves about f² of the last one's error.
_SWEEPS = 3
# On standardised terms this is worth a tenth of a row. It only settles collinear terms.
_RIDGE = 0.1
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 5, 20
# A cell with fewer donors than this draws on all.
_DONORS_PER_CELL = 50
_MOST_CORRELATION = 0.999


class Variable(NamedTuple):
    """`values` are (columns, rows): a number, or the indicators of a category's levels. They are NaN in its gaps.

    A `fixed` variable has one value for each subject, or none. `uses_groups` lets the groups' terms predict it.
    """

    values: Array
    fixed: bool
    uses_groups: bool = True

    @property
    def gaps(self) -> Array:
        return np.asarray(np.isnan(self.values[0]))


class KnownValues(NamedTuple):
    """What is known of every row. The rows come subject by subject, and `subjects` number those from 0.

    `units` number what is independent. A row of weight 0 is no donor, but tells of its subject. Terms are
    (terms, rows), and `subject_terms` are the same at all of a subject's rows. A donor comes from the same one of the
    `cells` where that has enough.
    """

    subjects: Array
    units: Array
    weights: Array
    cells: Array
    terms: Array
    subject_terms: Array
    group_terms: Array


def draw_donors(variables: Sequence[Variable], setting: KnownValues, rng: np.random.Generator) -> Iterator[list[Array]]:
    """Independent imputations without end. Each has for each variable the rows whose values fill its gaps."""
    chain = _Chain(variables, setting, rng)
    n_sweeps = _SWEEPS if sum(variable.gaps.any() for variable in variables) > 1 else 1
    while True:
        # One long chain would hardly move where two close variables are missing together.
        chain.restart()
        yield [chain.sweep() for _ in range(n_sweeps)][-1]


class _Terms:
    """Standardised predictors in blocks: of each subject, and of each row. A row has its subject's too."""

    def __init__(self, blocks: Sequence[tuple[Array, bool]], subjects: Array) -> None:
        self._subjects, self._sizes = subjects, np.bincount(subjects)
        repeated = len(self._sizes) < len(subjects)
        self._varies = [repeated and not fixed for _, fixed in blocks]
        widths = np.array([len(values) for values, _ in blocks])
        bounds = np.cumsum([1, *widths, *(widths * self._varies)])
        places = list(map(np.arange, bounds[:-1], bounds[1:]))
        self._of_subject, self._of_row = places[: len(blocks)], places[len(blocks) :]
        self.by_subject = np.zeros((bounds[len(blocks)], len(self._sizes)))
        self.by_row = np.zeros((bounds[-1], len(subjects))) if repeated else self.by_subject
        self.by_subject[0] = self.by_row[0] = 1.0
        for block, (values, _) in enumerate(blocks):
            if not np.isnan(values).any():
                self.update(block, values)

    def update(self, block: int, values: Array) -> None:
        values = _standardised(values)
        means = cluster_sums(values, self._subjects, len(self._sizes)) / self._sizes
        self.by_subject[self._of_subject[block]] = means
        self.by_row[self._of_subject[block]] = means.take(self._subjects, axis=1)
        if self._varies[block]:
            self.by_row[self._of_row[block]] = values

    def places(self, blocks: Sequence[int], fixed: bool) -> Array:
        """Of these blocks' terms, in `by_subject` if `fixed` and else in `by_row`."""
        places = np.concatenate([level[block] for block in blocks for level in (self._of_subject, self._of_row)])
        return np.asarray(places[places < len(self.by_subject if fixed else self.by_row)])


class _Chain:
    """In the first sweep a variable is predicted by those that are complete by then, which is a close start."""

    def __init__(self, variables: Sequence[Variable], setting: KnownValues, rng: np.random.Generator) -> None:
        self._variables, self._setting, self._rng = variables, setting, rng
        subjects, blocks = setting.subjects, [(variable.values, variable.fixed) for variable in variables]
        blocks += [(setting.group_terms, False), (setting.terms, False), (setting.subject_terms, True)]
        self._terms = _Terms(blocks, subjects)
        self._firsts = np.flatnonzero(np.diff(subjects, prepend=-1))
        self._subject_weights = np.bincount(subjects, setting.weights) / np.bincount(subjects, setting.weights > 0)
        self._subject_cells = np.maximum.reduceat(np.where(setting.weights > 0, setting.cells, 0), self._firsts)

    def restart(self) -> None:
        for place, variable in enumerate(self._variables):
            if variable.gaps.any():
                self._terms.update(place, np.zeros_like(variable.values))

    def sweep(self) -> list[Array]:
        donors = []
        for place, variable in enumerate(self._variables):
            gaps = variable.gaps
            donors.append(self._draw(place, variable) if gaps.any() else np.empty(0, dtype=np.int64))
            if gaps.any():
                completed = variable.values.copy()
                completed[:, gaps] = variable.values[:, donors[-1]]
                self._terms.update(place, completed)
        return donors

    def _draw(self, place: int, variable: Variable) -> Array:
        setting, rng = self._setting, self._rng
        bootstrap = rng.exponential(size=setting.units.max() + 1)[setting.units]
        blocks = [place] if variable.uses_groups else [place, len(self._variables)]
        left_out = self._terms.places(blocks, variable.fixed)
        if not variable.fixed:
            weights = setting.weights * bootstrap * ~variable.gaps
            predicted = _predict(self._terms.by_row, left_out, variable.values, weights)
            return _match_visits(variable.values, predicted, weights, setting, rng)
        values, gaps = variable.values[:, self._firsts], variable.gaps[self._firsts]
        weights = self._subject_weights * bootstrap[self._firsts] * ~gaps
        predicted = _predict(self._terms.by_subject, left_out, values, weights)
        donors = np.arange(len(gaps))
        donors[gaps] = _Donors(predicted, weights, self._subject_cells, rng).match(predicted[:, gaps], gaps)
        return np.asarray(self._firsts[donors[setting.subjects[variable.gaps]]])


def _standardised(values: Array) -> Array:
    centred = values - values.mean(axis=1, keepdims=True)
    deviations = centred.std(axis=1, keepdims=True)
    return np.asarray(centred / np.where(deviations > 1e-12 * np.abs(values).max(initial=1.0), deviations, np.inf))


def _predict(terms: Array, left_out: Array, values: Array, weights: Array) -> Array:
    """(columns, rows), by weighted least squares on the terms that are not `left_out`."""
    from sklearn.linear_model import ridge_regression  # slow to import, and most runs impute nothing

    rows = np.flatnonzero(weights)
    roots, known = np.sqrt(weights[rows] / weights[rows].mean()), values[:, rows]
    centre = np.average(known, axis=1, weights=weights[rows])[:, None]
    design = terms.take(rows, axis=1)
    design[left_out] = 0.0
    design *= roots
    coef = ridge_regression(design.T, ((known - centre) * roots).T, _RIDGE, solver="cholesky", check_input=False)
    return np.asarray(centre + coef.reshape(len(values), -1) @ terms)


def _match_visits(
    values: Array, predicted: Array, weights: Array, setting: KnownValues, rng: np.random.Generator
) -> Array:
    """Donors for a variable that changes within subjects, under a random intercept.

    With n other visits known, whose residuals sum to s and correlate by ρ, a prediction gains ρ·s / (1 + (n − 1)·ρ).
    A subject's gaps are filled in turn and then count as known, so that they resemble each other as visits do.
    """
    subjects, gaps = setting.subjects, np.isnan(values[0])
    n_subjects, missing = int(subjects[-1]) + 1, np.flatnonzero(gaps)
    residuals = np.where(gaps, 0.0, values - predicted)
    if (unfitted := ~gaps & (weights == 0)).any():
        residuals[:, unfitted] -= residuals[:, unfitted].mean(axis=1, keepdims=True)
    sums, counts = cluster_sums(residuals, subjects, n_subjects), np.bincount(subjects, ~gaps)
    other_sums, n_others = sums[:, subjects] - residuals, counts[subjects] - ~gaps
    covariance = (residuals * other_sums) @ weights / max(weights @ n_others, 1e-300)
    variance = np.square(residuals) @ weights / weights.sum()
    correlation = np.clip(covariance / (variance + 1e-300), 0.0, _MOST_CORRELATION)[:, None]

    def gain(total: Array, n: Array) -> Array:
        return np.asarray(correlation * total / (1 + (n - 1) * correlation))

    strangers = _Donors(predicted, weights, setting.cells, rng)
    acquainted = _Donors(predicted + gain(other_sums, n_others), weights * (n_others > 0), setting.cells, rng)
    # The turns double in size, so that a long series takes few.
    turns = np.frexp(np.arange(len(missing)) - np.searchsorted(subjects[missing], subjects[missing]))[1]
    donors = np.empty(len(gaps), dtype=np.int64)
    for turn in range(turns.max() + 1):
        rows = missing[turns == turn]
        holders = subjects[rows]
        expected = predicted[:, rows] + gain(sums[:, holders], counts[holders])
        is_known = (counts[holders] > 0) & (len(acquainted) >= _DONORS_PER_CELL)
        for pool, chosen in ((acquainted, is_known), (strangers, ~is_known)):
            donors[rows[chosen]] = pool.match(expected[:, chosen], rows[chosen])
        sums += cluster_sums(values[:, donors[rows]] - predicted[:, rows], holders, n_subjects)
        counts += np.bincount(holders, minlength=n_subjects)
    return donors[missing]


class _Donors:
    """The rows of positive weight, found by their predictions."""

    def __init__(self, predicted: Array, weights: Array, cells: Array, rng: np.random.Generator) -> None:
        self._predicted, self._weights, self._cells, self._rng = predicted, weights, cells, rng
        self._rows = np.flatnonzero(weights)
        self._is_large = np.bincount(cells[self._rows], minlength=cells.max() + 1) >= _DONORS_PER_CELL
        # Where all terms are categories, predictions tie, and the same few donors would always be found.
        self._jitter = 1e-6 * (np.ptp(predicted) or np.abs(predicted).max() or 1.0)
        self._trees: dict[int, tuple[Array, KDTree]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def _points(self, predicted: Array) -> Array:
        return np.asarray(predicted.T + self._jitter * self._rng.random(predicted.T.shape))

    def _tree(self, cell: int) -> tuple[Array, KDTree]:
        if cell not in self._trees:
            rows = self._rows if cell < 0 else self._rows[self._cells[self._rows] == cell]
            points = self._points(self._predicted[:, rows])
            self._trees[cell] = rows, KDTree(points, leafsize=32, compact_nodes=False, balanced_tree=False)
        return self._trees[cell]

    def match(self, predicted: Array, recipients: Array) -> Array:
        """For each recipient one of the nearest donors, drawn in proportion to its weight."""
        cells = np.where(self._is_large[self._cells[recipients]], self._cells[recipients], -1)
        donors = np.empty(len(cells), dtype=np.int64)
        for cell in np.unique(cells).tolist():
            (rows, tree), chosen = self._tree(cell), cells == cell
            count = min(int(np.clip(np.sqrt(len(rows)) / 2, _FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS)), len(rows))
            nearest = rows[tree.query(self._points(predicted[:, chosen]), count)[1].reshape(-1, count)]
            reached = np.cumsum(self._weights[nearest], axis=1)
            drawn = (reached < self._rng.random((len(nearest), 1)) * reached[:, -1:]).sum(axis=1)
            donors[chosen] = nearest[np.arange(len(nearest)), drawn]
        return donors
