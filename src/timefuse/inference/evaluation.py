"""The error of a whole fitting procedure on held-out subjects, beside two baselines."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.concordance import concordance
from timefuse.estimators.model import Model
from timefuse.estimators.problem import Problem
from timefuse.estimators.study import Study
from timefuse.estimators.targets import ClassTarget, class_log_probabilities
from timefuse.features.preprocess import Visits
from timefuse.inference.comparison import summarise_folds
from timefuse.selection.folds import Split, make_folds
from timefuse.selection.parallel import job_runner
from timefuse.selection.plan import Plan, Search, plan_of
from timefuse.selection.tuning import choose_model, settled_plan


@dataclass(frozen=True)
class Evaluation:
    """The result of `evaluate`.

    Attributes
    ----------
    scores : DataFrame
        A row for each `model`: "timefuse"; "constant", the same with effects constant in time; and "majority",
        which gives everyone the training share of each class (for a Cox model, the same risk). The measures
        are `log_loss`, `brier`, `auc` and `misclassification`, or for a Cox model `log_loss` (of the partial
        likelihood) and `concordance`. Each is a mean over folds, with its standard error in `<measure>_se`.
    predictions : DataFrame
        A row for each row of `X`, predicted without its subject: a column for each class, or `risk_score`.
        Unlabelled rows are missing.
    optimistic : bool
        Whether the held-out subjects had a say in the penalties.

    Examples
    --------
    >>> from timefuse import Evaluation
    >>> list(Evaluation.__dataclass_fields__)
    ['scores', 'predictions', 'optimistic']
    """

    scores: pd.DataFrame
    predictions: pd.DataFrame
    optimistic: bool


def evaluate(
    estimator: Model,
    X: Any,
    y: Any,
    *,
    retune: bool = True,
    cv: Any = 5,
    random_state: Any = 0,
    n_jobs: int | None = -1,
) -> Evaluation:
    """Estimate an estimator's error on new subjects.

    Parameters
    ----------
    estimator : any timefuse estimator
        It is not changed.
    X, y
        As for its `fit`.
    retune : bool
        Whether a CV estimator chooses its penalties again inside each fold, which gives the honest, nested
        estimate. If not, the penalties chosen on all subjects are used: quicker, but optimistic.
    cv : int, splitter or list of splits
        Folds of subjects.
    random_state, n_jobs
        The seed of the folds, and how many run at once.

    Returns
    -------
    Evaluation

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, evaluate, make_outcome, simulate_cohort
    >>> visits, _ = simulate_cohort(200)
    >>> data = make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> estimator = MultinomialFusedLasso(0.02, 0.1, lambda0=0.1, time="age", subject="id")
    >>> evaluate(estimator, data.X, data.y).scores["model"].tolist()
    ['timefuse', 'constant', 'majority']
    """
    study = study_of(estimator, X, y)
    plan, constant = settled_plan(estimator, study, retune), plan_of(estimator).constant_in_time()
    if not retune:  # the baseline gets its own best penalties, on the same terms
        constant = choose_model(study.with_trend_order(0), constant)
    folds = make_folds(study, cv, random_state)
    with job_runner(study, n_jobs) as run:
        results = run(_evaluate_fold, [(split, plan, constant) for split in folds])

    columns = study.target.classes.tolist() if isinstance(study.target, ClassTarget) else ["risk_score"]
    predictions = np.full((len(study.table), len(columns)), np.nan)
    for _, rows, predicted in results:
        predictions[rows] = predicted
    figures = np.array([[list(scores.values()) for scores in by_model] for by_model, _, _ in results])
    scores = summarise_folds(figures, "model", ["timefuse", "constant", "majority"], tuple(results[0][0][0]))
    frame = pd.DataFrame(predictions, columns=columns, index=X.index if isinstance(X, pd.DataFrame) else None)
    return Evaluation(scores, frame, isinstance(plan_of(estimator), Search) and not retune)


def study_of(estimator: Any, X: Any, y: Any) -> Study:
    if not isinstance(estimator, Model):
        raise InputError(f"estimator must be one of timefuse's estimators, not a {type(estimator).__name__}.")
    return estimator._read_study(X, y)


def _evaluate_fold(
    study: Study, split: Split, plan: Plan, constant: Plan
) -> tuple[list[dict[str, float]], Array, Array]:
    study = study.trained_on(split[0])
    scores, predictions = [], []
    for own_study, own_plan in ((study, plan), (study.with_trend_order(0), constant)):
        choice = choose_model(own_study, own_plan)
        problem = Problem(choice.applied(own_study))
        held_out = problem.held_out(split[1])
        coef = problem.solve(choice.lambdas).coef
        train_eta, eta = problem.design.linear_predictor(coef), held_out.design.linear_predictor(coef)
        score = study.target.scorer(problem.visits, held_out.visits, study.weights)
        ranking, predicted = _discrimination(problem, held_out.visits, train_eta, eta)
        scores.append(score(train_eta, eta) | ranking)
        predictions.append(predicted)

    shares = np.zeros((1, 1))
    if isinstance(study.target, ClassTarget):
        counts = np.bincount(study.target.codes[study.rows], minlength=len(study.target.classes))
        logs = np.log(np.maximum(counts, 0.5))  # half a row, for a class that training lacks
        shares = np.delete(logs - logs[study.target.base], study.target.base)[:, None]
    train_eta, eta = np.zeros_like(train_eta) + shares, np.zeros_like(eta) + shares
    scores.append(score(train_eta, eta) | _discrimination(problem, held_out.visits, train_eta, eta)[0])
    return scores, held_out.visits.rows, predictions[0]


def _discrimination(problem: Problem, visits: Visits, train_eta: Array, eta: Array) -> tuple[dict[str, float], Array]:
    """How well the held-out rows are ranked, and their predictions as the estimator would give them."""
    target = problem.study.target
    if not isinstance(target, ClassTarget):
        starts = problem.visits.starts
        risks = eta[0] - (np.add.reduceat(train_eta[0], starts[:-1]) / np.diff(starts))[visits.timepoints()]
        durations, events = target.values[visits.rows].T
        return {"concordance": concordance(risks, durations, events, visits.timepoints())}, risks[:, None]
    from sklearn.metrics import roc_auc_score  # slow to import, and seldom needed

    probabilities, truth = np.exp(class_log_probabilities(eta, target.base)), target.codes[visits.rows]
    present = np.unique(truth)
    areas = [roc_auc_score(truth == k, probabilities[k]) for k in present] if len(present) > 1 else [np.nan]
    return {"auc": float(np.mean(areas))}, probabilities.T
