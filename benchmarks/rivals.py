"""The models that a user might pick instead. Each takes (train, test, classes) and gives test probabilities."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.feature_selection import f_classif
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold
from sklearn.preprocessing import SplineTransformer, StandardScaler

from benchmarks.peers import run_peer

# Beyond this many columns an EBM takes hours, so it gets those most related to the training rows' outcome.
_EBM_COLUMNS = 60


class Rows(NamedTuple):
    """`gaps` marks what was missing before imputation. The trees see it, and LightGBM sees the `history` too."""

    X: np.ndarray
    gaps: np.ndarray
    history: np.ndarray
    y: np.ndarray
    time: np.ndarray
    subject: np.ndarray


def _history(values, subject, time):
    """Each column's mean so far and its change since the visit before; the time since then, and the visits so far."""
    order = np.argsort(time, kind="stable")
    values, subject = values.assign(_time=time).iloc[order], subject[order]
    changes = values.groupby(subject).diff()
    values = values.loc[:, changes.fillna(0).ne(0).any()].drop(columns="_time", errors="ignore")
    if not values.shape[1]:
        return np.empty((len(time), 0))
    means = values.fillna(0).groupby(subject).cumsum() / values.notna().groupby(subject).cumsum()
    parts = [means, changes[[*values, "_time"]], values.groupby(subject).cumcount()]
    return pd.concat(parts, axis=1).sort_index().to_numpy(float)


def prepared(visits, codes, keys, train, test):
    """Both sides of a split: the last value carried forward, else the training median, and indicators for levels."""
    subject = pd.factorize(visits[keys["subject"]])[0]
    time = visits[keys["time"]].to_numpy(float) if "time" in keys else np.zeros(len(visits))
    given = visits.drop(columns=[keys["subject"], keys.get("time")], errors="ignore").reset_index(drop=True)
    order = np.argsort(time, kind="stable")
    carried = given.iloc[order].groupby(subject[order]).ffill().sort_index()
    coded = [*keys.get("categorical", ()), *carried.select_dtypes(exclude="number")]
    X = pd.get_dummies(carried, columns=coded).astype(float)
    history = _history(X, subject, time)
    X = X.fillna(X.iloc[train].median()).to_numpy()
    X, gaps = X[:, np.ptp(X[train], axis=0) > 0], given.isna().to_numpy()
    gaps = gaps[:, gaps[train].any(axis=0)]
    return [Rows(*(values[side] for values in (X, gaps, history, codes, time, subject))) for side in (train, test)]


def _inner_folds(train):
    return list(GroupKFold(4, shuffle=True, random_state=0).split(train.X, groups=train.subject))


def _probabilities(model, X, n_classes):
    probabilities = np.zeros((len(X), n_classes))
    probabilities[:, model.classes_.astype(int)] = model.predict_proba(X)
    return probabilities


def _with_spline(train, test):
    X, test_X = train.X, test.X
    if np.ptp(train.time):
        spline = SplineTransformer(n_knots=4).fit(train.time[:, None])
        X, test_X = (np.hstack([side.X, spline.transform(side.time[:, None])]) for side in (train, test))
    scaler = StandardScaler().fit(X)
    return scaler.transform(X), scaler.transform(test_X)


def _for_trees(*sides):
    return [np.column_stack([side.X, side.gaps, side.time]) for side in sides]


def pooled_ridge(train, test, n_classes):
    """Ever weaker penalties, with warm starts, until the inner loss has risen twice."""
    X, test_X = _with_spline(train, test)
    if X.shape[1] > len(X):  # the solution lies in the span of the rows
        span = np.linalg.qr(X.T)[0]
        X, test_X = X @ span, test_X @ span
    folds, values, losses = _inner_folds(train), 0.01 * 2.0 ** np.arange(22) / len(X), []
    models = [LogisticRegression(warm_start=True, max_iter=500) for _ in folds]
    for C in values:
        losses.append(0.0)
        for model, (inner, held) in zip(models, folds, strict=True):
            model.set_params(C=C).fit(X[inner], train.y[inner])
            hit = _probabilities(model, X[held], n_classes)[np.arange(len(held)), train.y[held]]
            losses[-1] -= np.log(np.maximum(hit, 1e-6)).sum()
        if len(losses) > 2 and losses[-1] > losses[-2] > min(losses):
            break
    best = LogisticRegression(C=values[np.argmin(losses)], max_iter=500).fit(X, train.y)
    return _probabilities(best, test_X, n_classes)


def pooled_lasso(train, test, n_classes, relax=False):
    """By glmnet, which is what most would use, and many times quicker here than scikit-learn's saga."""
    X, test_X = _with_spline(train, test)
    fold = np.empty(len(X))
    for number, (_, held) in enumerate(_inner_folds(train)):
        fold[held] = number
    # glmnet stops at a class that is next to absent from a fold; such rows are left out of its training.
    counts = np.array([np.bincount(train.y[fold != number], minlength=n_classes) for number in range(4)])
    kept = np.flatnonzero(counts.min(axis=0) >= 2)
    rows = np.isin(train.y, kept)
    probabilities = np.tile(np.bincount(train.y, minlength=n_classes) / len(X), (len(test_X), 1))
    found = run_peer("pooled_lasso.R", X=X[rows], y=train.y[rows], fold=fold[rows], test=test_X, relax=[relax])
    probabilities[:, kept] = found.reshape(len(kept), -1).T * rows.mean()
    return probabilities


def boosting(train, test, n_classes):
    """LightGBM with small or large trees, stopped early on inner folds of subjects, whose models are averaged."""
    import lightgbm

    X, test_X = (np.hstack([*_for_trees(side), side.history]) for side in (train, test))
    settings = {
        "learning_rate": 0.05 if n_classes < 5 else 0.1,
        "feature_fraction": 0.5 if X.shape[1] < 1000 else 0.1,
        "bagging_fraction": 0.7,
        "bagging_freq": 1,
        "lambda_l2": 5,
        "max_bin": 63,
        "num_threads": 1,
        "verbose": -1,
    } | ({"objective": "binary"} if n_classes == 2 else {"objective": "multiclass", "num_class": n_classes})
    runs = [
        lightgbm.cv(
            settings | {"num_leaves": leaves},
            lightgbm.Dataset(X, train.y),
            1000,
            _inner_folds(train),
            callbacks=[lightgbm.early_stopping(20, verbose=False)],
            return_cvbooster=True,
        )
        for leaves in (4, 16)
    ]
    best = min(runs, key=lambda run: next(run[name][-1] for name in run if name.endswith("-mean")))["cvbooster"]
    risk = np.mean(best.predict(test_X, num_iteration=best.best_iteration), axis=0)
    return np.column_stack([1 - risk, risk]) if n_classes == 2 else risk


def ebm(train, test, n_classes):
    """An explainable boosting machine, with a bag for each inner fold of subjects."""
    from interpret.glassbox import ExplainableBoostingClassifier

    X, test_X = _for_trees(train, test)
    if X.shape[1] > 2 * _EBM_COLUMNS:
        strength = np.nan_to_num(f_classif(X[:, :-1], train.y)[0])
        kept = np.append(np.argsort(-strength)[:_EBM_COLUMNS], -1)
        X, test_X = X[:, kept], test_X[:, kept]
    bags = np.ones((len(X), 4), dtype=np.int8)
    for number, (_, held) in enumerate(_inner_folds(train)):
        bags[held, number] = -1
    model = ExplainableBoostingClassifier(
        max_bins=64,
        max_interaction_bins=16,
        interactions=5 if n_classes == 2 else 0,
        outer_bags=4,
        learning_rate=0.03,
        early_stopping_rounds=50,
        n_jobs=1,
    )
    return _probabilities(model.fit(X, train.y, bags=bags), test_X, n_classes)


RIVALS = {
    "ridge": pooled_ridge,
    "lasso": pooled_lasso,
    "relaxed": partial(pooled_lasso, relax=True),
    "LightGBM": boosting,
    "EBM": ebm,
}
