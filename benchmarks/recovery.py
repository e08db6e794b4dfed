"""The paper's whole protocol on a simulated cohort of its size, 924 × 1050 × 34. Its own cohort is not public."""

from functools import partial

import numpy as np
import pandas as pd

import timefuse as tf

KEYS = {"time": "age", "subject": "id"}
AGES = np.arange(65, 99)


def trajectories(blocks):
    """{(predictor, class): coefficient by age} from a table of blocks."""
    found = {}
    for predictor, label, first, last, value in blocks[["predictor", "class", "from", "to", "coefficient"]].itertuples(
        index=False
    ):
        found.setdefault((predictor, label), np.zeros(len(AGES)))[(first <= AGES) & (last >= AGES)] = value
    return {key: values for key, values in found.items() if values.any()}


def recovery(model, importance, truth):
    true, fitted = trajectories(truth), trajectories(model.summary())
    ranked = importance.groupby("class").head(15)
    n_true = n_near = n_fitted = n_false = 0
    for key, values in true.items():
        steps, fitted_steps = np.diff(values), np.diff(fitted.get(key, np.zeros(len(AGES))))
        changes, fitted_changes = np.flatnonzero(steps), np.flatnonzero(fitted_steps)
        match = (np.abs(changes[:, None] - fitted_changes) <= 2) & (
            np.outer(steps[changes], fitted_steps[fitted_changes]) > 0
        )
        n_true, n_near = n_true + len(changes), n_near + match.any(axis=1).sum()
        n_fitted, n_false = n_fitted + len(fitted_changes), n_false + (~match.any(axis=0)).sum()
    return {
        "true effects selected": f"{len(true.keys() & fitted.keys())} of {len(true)}",
        "among their class's 15 most important": len(
            true.keys() & set(zip(ranked["predictor"], ranked["class"], strict=True))
        ),
        "false effects selected": len(fitted.keys() - true.keys()),
        "true change points found within 2 years": f"{n_near} of {n_true}",
        "other change points in true effects": f"{n_false} of {n_fitted}",
    }


def run(out):
    visits, truth = tf.simulate_cohort(924, 1050)
    data = tf.make_outcome(visits, **KEYS, outcome="status", horizon=10, absorbing="death")
    columns = {}
    for name, make in (
        ("paper protocol", tf.MultinomialFusedLassoCV.paper),
        ("estimator's defaults", tf.MultinomialFusedLassoCV),
        ("relaxed, as in `analyse`", partial(tf.MultinomialFusedLassoCV, relax="auto")),
    ):
        model = make(**KEYS, base_class="normal").fit(data.X, data.y)
        importance = tf.stability_importance(model, data.X, data.y, retune=name == "paper protocol")
        size = {"rows × columns × ages": f"{data.y.count():,} × {len(model.predictors_):,} × {len(model.times_)}"}
        chosen = {"λ1, λ2": "{lambda1:.2g}, {lambda2:.2g}".format(**model.best_params_)}
        columns[name] = size | chosen | recovery(model, importance, truth)
    return pd.DataFrame(columns).rename_axis("simulated cohort").reset_index()
