"""What choosing the predictors first gains where most columns are noise, and what it costs where none is."""

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import timefuse
from benchmarks import cohorts, tasks, truths
from benchmarks.prediction import ALL_TERMS, Contest
from timefuse import MultinomialFusedLassoCV, log_loss_scorer
from timefuse.estimators.view import view

# No default was chosen on the seeds that a case uses.
FIRST_SEED = 100
GENES = ("dataOvarian1", "DBCD", "DLBCL", "chop")
AGEING = {"subject": "id", "time": "age"}
TEN_YEARS_ON = {"outcome": "status", "horizon": 10, "absorbing": "death"}


def tuned(X, y, keys, relax):
    return MultinomialFusedLassoCV(**keys, **ALL_TERMS, relax=relax).fit(X, y)


def kept(model, prefix=""):
    """How many of the predictors that the model uses have such a name."""
    shown = view(model)
    return sum(str(shown.columns[j].name).startswith(prefix) for j in shown.used)


def difference(ours, theirs):
    """In per cent, with its standard error."""
    distances = 100 * (np.array(ours) - theirs) / np.mean(theirs)
    return f"{distances.mean():+.1f} ({pd.Series(distances).sem():.1f})"


def _ageing(n_subjects, n_predictors, seed):
    visits = timefuse.simulate_cohort(n_subjects, n_predictors, random_state=seed)[0]
    return timefuse.make_outcome(visits, **AGEING, **TEN_YEARS_ON)


def paper_size(seeds):
    """Against the plain model of the 12 predictors that have an effect."""
    new, losses, counts = _ageing(2000, 1050, 999), [], []
    real = new.X.columns[:14]
    for seed in seeds:
        data = _ageing(924, 1050, seed)
        relaxed, ideal = tuned(data.X, data.y, AGEING, "auto"), tuned(data.X[real], data.y, AGEING, False)
        losses.append([-log_loss_scorer(model, new.X[view(model).needed], new.y) for model in (relaxed, ideal)])
        counts.append((kept(relaxed), len(set(view(relaxed).needed) - set(real))))
    n_kept, n_noise = np.mean(counts, axis=0)
    return {
        "log loss": difference(*np.transpose(losses)),
        "kept": f"{n_kept:.1f}",
        "noise among them": f"{n_noise:.1f}",
    }


def with_decoys(load, seed):
    """With 500 columns of noise, half of whose variance is the person's own."""
    X, y, keys = load()
    random, people = np.random.default_rng(seed), pd.factorize(X[keys["subject"]])[0]
    noise = random.standard_normal((people.max() + 1, 500))[people] + random.standard_normal((len(X), 500))
    return X.join(pd.DataFrame(noise, X.index).add_prefix("decoy")), y, keys


def in_folds(X, y, keys):
    """Against the plain model, in held-out folds."""
    contest = Contest(X, y, keys)
    (ours, relaxed), (theirs, plain) = contest.ours("auto"), contest.ours(False)
    return _beside(ours, theirs, relaxed, plain)


def _beside(ours, theirs, relaxed, plain):
    def mean(prefix):
        return "{:.1f} ({:.0f})".format(
            *(np.mean([kept(model, prefix) for model in side]) for side in (relaxed, plain))
        )

    return {"log loss": difference(ours, theirs), "kept": mean(""), "noise among them": mean("decoy")}


def weak_effects(seeds):
    """200 effects of about 0.1 per SD among 300 columns, in 1,000 people."""
    losses, models = [], []
    for seed in seeds:
        random = np.random.default_rng(seed)
        X = pd.DataFrame(random.standard_normal((6000, 300)), columns=[f"x{j}" for j in range(300)])
        y = X.iloc[:, :200] @ random.normal(0, 0.1, 200) > random.logistic(size=len(X))
        X = X.rename(columns={f"x{j}": f"decoy{j}" for j in range(200, 300)})
        models.append([tuned(X[:1000], y[:1000], {}, relax) for relax in ("auto", False)])
        losses.append([-log_loss_scorer(model, X[1000:], y[1000:]) for model in models[-1]])
    return _beside(*np.transpose(losses), *zip(*models, strict=True))


def change_points(seeds):
    """A change of a predictor's effect is false if none of its true ones lies within two timepoints."""
    figures = []
    for seed in seeds:
        visits, beta = truths.panel(4000, p=15, K=2 + seed % 2, drifting=0, seed=seed)
        X, y, trains = visits.drop(columns="y"), visits["y"], visits["id"] < 800
        true_changes = np.diff(beta, axis=1).any(axis=2)
        near = np.sum([np.roll(true_changes, shift, axis=1) for shift in range(-2, 3)], axis=0) > 0
        for relax in ("auto", False):
            model = MultinomialFusedLassoCV(**AGEING, relax=relax).fit(X[trains], y[trains])
            columns, steps = np.nonzero(np.diff(model.coef_, axis=1).any(axis=2))
            is_true = near[columns, model.times_[steps + 1] - 61]
            loss = -log_loss_scorer(model, X[~trains], y[~trains])
            figures.append((loss, np.count_nonzero(~is_true), len(set(columns[is_true]))))
    losses, false, found = np.reshape(figures, (-1, 2, 3)).T
    return {
        "log loss": difference(*losses),
        "false change points": "{:.1f} ({:.1f})".format(*false.mean(axis=1)),
        "true ones found, of 3": "{:.1f} ({:.1f})".format(*found.mean(axis=1)),
    }


def honesty(seeds, effect):
    """The default AUC of 200 people with 1,500 columns, of which five have this effect, and that on new people."""
    aucs = []
    for seed in seeds:
        random = np.random.default_rng(seed)
        X = pd.DataFrame(random.standard_normal((2200, 1500))).add_prefix("x")
        y = 1 * (effect * X.iloc[:, :5].sum(axis=1) > random.logistic(size=len(X)))
        result = timefuse.analyse(X[:200].assign(y=y[:200]), outcome="y")
        aucs.append(
            (result.performance.scores["auc"][0], roc_auc_score(y[200:], result.model.predict_proba(X[200:])[:, 1]))
        )
    stated, new = np.transpose(aucs)
    return {"AUC": f"{stated.mean():.3f}", "on new people": f"{new.mean():.3f} (± {pd.Series(stated - new).sem():.3f})"}


def run(out):
    def seeds(count, first=FIRST_SEED):
        return range(first, first + count)

    figures = {
        "`simulate_cohort(924, 1050)`": paper_size(seeds(5)),
        "paquid with decoys": in_folds(*with_decoys(cohorts.paquid, FIRST_SEED + 1)),
        "pbcseq with decoys": in_folds(*with_decoys(cohorts.pbcseq, FIRST_SEED + 1)),
        "framingham with decoys": in_folds(*with_decoys(tasks.DEVELOPMENT["framingham, 3 visits"], FIRST_SEED + 1)),
        "many weak effects": weak_effects(seeds(5)),
        **{name: in_folds(*(tasks.DEVELOPMENT | tasks.SET_ASIDE)[name]()) for name in GENES},
        "change points in `panel()`": change_points(seeds(20, FIRST_SEED + 16)),
        "five effects of 0.8": honesty(seeds(8), 0.8),
        "no effect": honesty(seeds(8), 0.0),
    }
    return pd.DataFrame([{"data": name} | row for name, row in figures.items()])
