"""Held-out log loss, nested and split by subject, beside the models that users would pick instead."""

import joblib
import numpy as np
import pandas as pd
from sklearn.model_selection import GroupKFold

from benchmarks import tasks
from benchmarks.cohorts import Unavailable
from benchmarks.rivals import RIVALS, prepared
from timefuse import MultinomialFusedLassoCV

GROUPS = {"development": tasks.DEVELOPMENT, "set aside": tasks.SET_ASIDE, "simulated": tasks.SIMULATED}
# As `analyse` has them.
ALL_TERMS = {"terms": "flexible", "history": "auto", "interactions": "auto"}


def log_loss(probabilities, truth):
    # Without a floor, one class that the training subjects lack would decide the comparison.
    return -np.log(np.maximum(probabilities[np.arange(len(truth)), truth], 1e-6)).mean()


class Contest:
    """Five outer folds of one task's subjects. Rows without a label only lend values to later visits."""

    def __init__(self, X, y, keys):
        self.X, self.y, self.keys = X, pd.Series(y), keys | {"base_class": None}
        self.codes, self.classes = pd.factorize(np.asarray(y), sort=True)
        self.folds = list(GroupKFold(5, shuffle=True, random_state=0).split(X, groups=X[keys["subject"]]))

    def ours(self, relax="auto"):
        """Each fold's loss, and its model."""
        losses, models = [], []
        for train, test in self.folds:
            model = MultinomialFusedLassoCV(**self.keys, **ALL_TERMS, relax=relax)
            models.append(model.fit(self.X.iloc[train], self.y.iloc[train]))
            found = pd.DataFrame(model.predict_proba(self.X.iloc[test]), columns=model.classes_)
            probabilities, truth = found.reindex(columns=self.classes, fill_value=0.0).to_numpy(), self.codes[test]
            losses.append(log_loss(probabilities[truth >= 0], truth[truth >= 0]))
        return np.array(losses), models

    def rivals(self, cache):
        """Each rival's losses. They are kept in the folder `cache`, under a digest of the rows that it saw."""
        cache.mkdir(parents=True, exist_ok=True)
        losses = {name: [] for name in RIVALS}
        for fold in self.folds:
            train, test = prepared(self.X, self.codes, self.keys, *(side[self.codes[side] >= 0] for side in fold))
            digest = joblib.hash([values.tobytes() for values in (*train, *test)])
            for name, rival in RIVALS.items():
                if not (path := cache / f"{name}-{digest}.txt").exists():
                    path.write_text(str(log_loss(rival(train, test, len(self.classes)), test.y)))
                losses[name].append(float(path.read_text()))
        return pd.DataFrame(losses)


def _figures(contest, cache):
    """The table's row, and each model's distance from the best rival in per cent."""
    losses = contest.rivals(cache)
    best = losses[losses.mean().idxmin()]
    ours, models = contest.ours()
    kept = sum(model.best_params_["terms"] == "flexible" for model in models)
    losses.insert(0, "timefuse", ours)
    behind = 100 * losses.sub(best, axis=0) / best.mean()
    shape = (contest.y.count(), contest.X.shape[1] - 1, len(contest.classes))
    row = {"rows × columns, classes": "{:,} × {:,}, {}".format(*shape), "best peer's log loss": f"{best.mean():.3f}"}
    row |= {name: "best" if name == best.name else f"{behind[name].mean():+.1f}" for name in behind}
    row["timefuse"] += f" ({behind['timefuse'].sem():.1f})"
    return row | {"folds with added terms": str(kept)}, behind.mean()


def _mean(name, distances):
    return {"data": f"**mean, {name}**"} | pd.DataFrame(distances).mean().map("{:+.1f}".format).to_dict()


def run(out):
    rows, repeated = [], []
    for group, loaders in GROUPS.items():
        distances = []
        for name, load in loaders.items():
            try:
                contest = Contest(*load())
                row, distance = _figures(contest, out / "rivals")
                distances.append(distance)
                if group != "simulated" and contest.X[contest.keys["subject"]].duplicated().any():
                    repeated.append(distance)
            except (Unavailable, ModuleNotFoundError) as reason:
                row = {"timefuse": f"not run: {reason}"}
            rows.append({"data": name + " †" * (group == "set aside")} | row)
        if group != "simulated":
            rows.append(_mean(group, distances))
    return pd.DataFrame([*rows, _mean("real, with repeated visits", repeated)])
