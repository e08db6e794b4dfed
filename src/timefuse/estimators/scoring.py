"""Scores over the labelled rows, for scikit-learn's model selection."""

from typing import Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from timefuse.compiled import Array
from timefuse.errors import InputError, counted
from timefuse.estimators.study import read_weights
from timefuse.features.source import Data, unmasked


class _Probabilistic(Protocol):
    classes_: Array

    def predict_proba(self, X: Data) -> Array: ...


def labelled_rows(y: Data, sample_weight: ArrayLike | None, n_rows: int) -> tuple[Array, Array, Array]:
    """Which rows have a label, and their labels and weights."""
    truth = np.asarray(unmasked(y), dtype=object).ravel()
    if len(truth) != n_rows:
        raise InputError(f"X has {counted(n_rows, 'row')} but y has {len(truth):,}; they must match.")
    labelled = ~pd.isna(truth)
    weights = read_weights(sample_weight, n_rows, labelled)[labelled]
    if not weights.any():
        raise InputError("y has no labelled row with a weight above zero to score.")
    return labelled, truth[labelled], weights


def log_loss_scorer(estimator: _Probabilistic, X: Data, y: Data, sample_weight: ArrayLike | None = None) -> float:
    """Give minus the mean log loss of the labelled rows, as a `scoring` for scikit-learn.

    scikit-learn's own scorers fail on unlabelled rows. Here those rows still lend their values to later visits.

    Parameters
    ----------
    estimator : fitted classifier, or a pipeline that ends in one
    X, y, sample_weight
        As for its `fit`.

    Examples
    --------
    >>> from sklearn.model_selection import GroupKFold, cross_val_score
    >>> from timefuse import MultinomialFusedLasso, make_outcome, simulate_cohort
    >>> visits, _ = simulate_cohort(200)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> model = MultinomialFusedLasso(0.05, 0.2, lambda0=0.1, time="age", subject="id")
    >>> scores = cross_val_score(model, data.X, data.y, groups=data.X["id"], cv=GroupKFold(3), scoring=log_loss_scorer)
    >>> bool((scores < 0).all())
    True
    """
    probabilities = estimator.predict_proba(X)
    labelled, truth, weights = labelled_rows(y, sample_weight, len(probabilities))
    given = (probabilities[labelled] * (truth[:, None] == estimator.classes_.astype(object))).sum(axis=1)
    # The floor is scikit-learn's. It also serves a class that the training rows lacked.
    return float(np.average(np.log(np.maximum(given, np.finfo(np.float64).eps)), weights=weights))
