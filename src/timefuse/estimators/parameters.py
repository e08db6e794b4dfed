"""Descriptions of the parameters and attributes that the four estimators share."""

import inspect
from typing import TypeVar

_T = TypeVar("_T", bound=type)

_SHARED = {
    "model": """
terms : {"linear", "flexible"}
    "flexible" lets the effect of a continuous predictor bend, and a gap in a predictor have an effect of its own,
    where score tests on the training rows speak for that. A CV estimator keeps such terms only if they predict better.
history : "auto", bool, or list of columns or patterns
    Adds a predictor's usual level so far and its recent change, from that visit and earlier ones. True adds them for
    every predictor that changes within subjects. "auto" adds those that pass a score test, and a CV estimator keeps
    them only if they predict better.
interactions : "auto" or bool
    Adds the products of two predictors that pass a score test. With "auto", a CV estimator keeps them only if they
    predict better.
winsorize : bool
    Hold each number within limits, three SDs or more from its median, so that a gross outlier neither flattens an
    effect nor decides a risk. Flexible terms imply it.
adjust_for : list of columns, optional
    Confounders: always in the model, unshrunk, and constant over time unless the data clearly say otherwise.
trend_order : {0, 1, 2, 3}
    0 gives piecewise constant effects (the fused lasso); k gives piecewise polynomials of degree k.
groups : dict or list of lists of columns, optional
    Predictors that `lambda_group` keeps or drops together. Any other predictor is its own group.
penalty_factor : dict by column, or one number per predictor, optional
    Multiplies all of a predictor's penalties. 0 always keeps it in, free at every timepoint. Infinity leaves it out.
    In a dict, a pair gives the fusion penalty a factor of its own, the second.
weighting : {"per_time", "equal", "sum"}
    A row's weight in the loss: 1/n_t, T/N or 1. For start–stop rows, "per_time" means "equal".
standardize : bool
    Penalise the coefficients of centred and scaled predictors. `coef_` is in their own units either way.""",
    "data": """
time : column name or position, optional
    Numbers, dates or ordered categories. None means a single timepoint. For start–stop rows it holds the start.
subject : column name or position, optional
    None makes each row its own subject.
cluster : column name or position, optional
    Families, households or sites, which folds, resamples and standard errors keep together. It is no predictor,
    and predictions do not need it.
time_step : float or duration, optional
    Bins time to `floor(time / time_step) * time_step`; in days for dates. For start–stop rows it is the length of
    the intervals, which by default hold about equal numbers of events.
categorical : list of columns, optional
    Numeric columns that hold categories. Text and categorical columns need not be listed.
time_invariant : "auto", "detect", list of columns, or dict of column to bool
    Predictors whose gaps may be filled from a subject's later visits. "auto" takes none, since a later value
    can betray the outcome. "detect" takes those that never change within a subject, as the paper does.""",
    "solver": """
tol : float
    The relative duality gap at which the solver stops.
max_iter : int
    The most iterations. A fit that ends uncertified raises a ConvergenceWarning.""",
    "classes": """
intercept_order : {0, 1, 2, 3}
    As `trend_order`, for the intercepts under `lambda0`.
symmetric : bool
    With three or more classes, give the base class penalised coefficients too, as glmnet does. The probabilities
    then do not depend on which class is the base. `coef_` is against the base either way.
base_class : label, optional
    The class that the others are compared with. None takes the most frequent.""",
    "ties": """
ties : {"efron", "breslow"}
    How events at the same duration enter the partial likelihood.""",
    "fitted": """
predictors_ : ndarray of shape (p,)
    The names of the model's columns, such as "bmi" or "smoking=current".
scale_ : ndarray of shape (p,)
    What each column was divided by: its standard deviation, or 1 without `standardize`.
times_ : ndarray of shape (T,)
    The timepoints. For start–stop rows, the starts of the intervals.
objective_ : float
    The penalised loss.
gap_ : float
    The relative duality gap: an upper bound on (objective_ − optimum) / optimum.
n_iter_ : int
    Iterations used.
df_ : int
    Degrees of freedom: the number of nonzero blocks, any intercepts' included.""",
    "fitted_classes": """
coef_ : ndarray of shape (p, T, K − 1)
    Per unit of each predictor, in the order of `classes_` with the base left out.
intercept_ : ndarray of shape (T, K − 1)
classes_ : ndarray of shape (K,)
base_class_ : label
class_counts_ : ndarray of shape (T, K)
    Labelled rows by timepoint and class.""",
    "fitted_survival": """
coef_ : ndarray of shape (p, T)
    Log hazard ratios per unit of each predictor.
baseline_hazard_ : DataFrame
    The cumulative hazard at each timepoint of a visit with risk score 0. For start–stop rows, since the interval began.
event_counts_ : ndarray of shape (T, 2)
    Censored rows and events by timepoint. A start–stop row counts in every interval in which it is at risk.""",
    "search": """
relax : "auto" or bool
    Choose the predictors first, by score tests within each training set, and tune on those alone. The folds say how
    many to keep, and with "auto" whether to keep all. That keeps all of up to 15, or of up to 60 in 50,000 rows.
    `adjust_for` always stays. Each predictor's fusion penalty is weighted by its evidence of a change.
cv : int, splitter or list of (train, test) row positions
    Folds of subjects. A splitter gets the subjects as `groups`; no split may divide a subject.
criterion : {"auto", "cv", "cv_1se", "aic", "bic", "aic_misclass", "bic_misclass"}
    The rule that picks the penalties; the last two need classes. "cv" takes the lowest held-out loss. So does
    "auto", except that an automatic `lambda2` or `lambda0` stays at its largest, with no change point,
    unless lowering it gains more than two standard errors.
search : {"auto", "grid"}
    "auto" walks downhill on the grid when that is sound: for "auto" or "cv" with a smooth score. "grid" always fits a
    path of `lambda1` at every second value of `lambda2`. Values that you list are all tried either way.
n_jobs : int or None
    Folds run at once, through joblib; −1 uses all cores. The result does not depend on it.
random_state : int, RandomState or None
    Seeds the folds.""",
    "fitted_search": """
best_params_ : dict
    Arguments with which the plain estimator rebuilds the chosen model. A predictor that `relax` left out has an
    infinite `penalty_factor`.
cv_results_ : dict of arrays
    An entry for each point tried: its penalties, `mean_loss`, `std_error` and `split0_loss`, …; after a
    search of the whole grid also `df` and the information criteria. With `relax`, `relax_level` says
    how leniently the predictors were chosen: from 0, the strictest, to 3 if all were kept.
best_index_ : int
    The chosen point in `cv_results_`.""",
}


def with_shared_docs(estimator: _T) -> _T:
    """Replace each line `<name>` of a class's docstring by the shared text of that name."""
    text = inspect.cleandoc(estimator.__doc__ or "")
    for name, shared in _SHARED.items():
        text = text.replace(f"<{name}>", shared.strip())
    estimator.__doc__ = text
    return estimator
