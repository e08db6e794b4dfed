"""The objectives written again in plain NumPy and CVXPY, sharing no code with the package."""

import cvxpy as cp
import numpy as np
from scipy.special import logsumexp


def small_cohort(seed=0, n=40, p=6, T=5, K=3, signal=1.0):
    """Long arrays with unequal numbers of rows per timepoint. Class K − 1 is meant as the base."""
    rng = np.random.default_rng(seed)
    subject, time = np.divmod(np.arange(n * T), T)
    seen = (rng.random(n * T) < np.linspace(0.95, 0.6, T)[time]) | (subject == 0)
    subject, time = subject[seen], time[seen]
    X = rng.standard_normal((len(time), p)) + 0.5 * rng.standard_normal((len(time), 1))
    beta = np.zeros((p, T, K))
    beta[0, :, 0] = signal
    beta[min(1, p - 1), T // 2 :, K - 2] -= signal
    y = (np.einsum("ij,jik->ik", X, beta[:, time]) + rng.gumbel(size=(len(time), K))).argmax(axis=1)
    return X, y, time, subject


def row_weights(time, weighting, sample_weight=None):
    w = np.ones(len(time)) if sample_weight is None else np.asarray(sample_weight, float)
    if weighting == "per_time":
        return w / np.bincount(time, w)[time]
    return w if weighting == "sum" else w * (time.max() + 1) / w.sum()


def difference_matrix(positions, order):
    x = np.asarray(positions, float)
    if len(x) <= order + 1:
        return np.zeros((1, len(x)))
    x = x / np.median(np.diff(x))
    D = np.diff(np.eye(len(x)), axis=0)
    for k in range(1, order + 1):
        D = np.diff(np.diag(k / (x[k:] - x[:-k])) @ D, axis=0)
    return D


def penalty(
    coef,
    intercept,
    lambda1=0.0,
    lambda2=0.0,
    lambda0=0.0,
    lambda_group=0.0,
    lambda_ridge=0.0,
    penalty_factor=None,
    groups=None,
    trend_order=0,
    intercept_order=0,
    positions=None,
    fusion_factor=None,
):
    """`coef` is a list over classes of (p, T) arrays or variables, `intercept` one of (T,)."""
    p, T = coef[0].shape
    positions = np.arange(T) if positions is None else positions
    factor = np.ones(p) if penalty_factor is None else np.asarray(penalty_factor, float)
    fusion = factor if fusion_factor is None else np.asarray(fusion_factor, float)
    total = cp.Constant(0.0)
    for beta, beta0 in zip(coef, intercept, strict=True):
        if lambda1:
            total += lambda1 * cp.sum(factor @ cp.abs(beta))
        if lambda2:
            total += lambda2 * cp.sum(fusion @ cp.abs(beta @ difference_matrix(positions, trend_order).T))
        if lambda_ridge:
            total += lambda_ridge / 2 * cp.sum(factor @ cp.square(beta))
        if lambda0:
            total += lambda0 * cp.norm1(difference_matrix(positions, intercept_order) @ beta0)
        if lambda_group:
            for group in groups or [[j] for j in range(p)]:
                total += lambda_group * factor[group].mean() * np.sqrt(len(group) * T) * cp.norm(beta[group], "fro")
    return total


def _solve(objective):
    problem = cp.Problem(cp.Minimize(objective))
    for tol in (1e-10, 1e-8):  # Clarabel does not always get to the tighter one
        try:
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol, max_step_fraction=0.9)
        except cp.SolverError:
            continue
        if problem.status == cp.OPTIMAL:
            break
    return float(objective.value)  # the objective at Clarabel's point: never below the optimum


def multinomial_optimum(X, y, time, w, symmetric=False, **options):
    K, T = y.max() + 1, time.max() + 1
    coef = [cp.Variable((X.shape[1], T)) for _ in range(K - 1 + symmetric)]
    intercept = [cp.Variable(T) for _ in coef]
    loss = 0
    for t in range(T):
        rows = time == t
        scores = [X[rows] @ b[:, t] + b0[t] for b, b0 in zip(coef, intercept, strict=True)]
        eta = cp.vstack([*scores, np.zeros(rows.sum())][:K])
        loss += w[rows] @ cp.log_sum_exp(eta, axis=0) - cp.sum(cp.multiply(np.eye(K)[y[rows]].T * w[rows], eta))
    return _solve(loss + penalty(coef, intercept, **options))


def multinomial_objective(X, y, time, w, coef, intercept, symmetric=False, **options):
    """For `coef` (p, T, K − 1) and `intercept` (T, K − 1)."""
    eta = np.column_stack([np.einsum("ij,jik->ik", X, coef[:, time]) + intercept[time], np.zeros(len(y))])
    loss = w @ (logsumexp(eta, axis=1) - eta[np.arange(len(y)), y])
    if symmetric:  # the least penalty of all coefficients that differ from the base's by these
        base, base0 = cp.Variable(coef.shape[:2]), cp.Variable(len(intercept))
        slopes = [base, *(base + beta for beta in coef.transpose(2, 0, 1))]
        return loss + _solve(penalty(slopes, [base0, *(base0 + beta0 for beta0 in intercept.T)], **options))
    return loss + penalty(list(coef.transpose(2, 0, 1)), list(intercept.T), **options).value


def _cox_loss(X, duration, event, time, w, coef, ties):
    loss = cp.Constant(0.0)
    for t in range(time.max() + 1):
        for when in np.unique(duration[(time == t) & (event == 1)]):
            at_risk = (time == t) & (duration >= when)
            failing = ((event == 1) & (duration == when))[at_risk]
            eta = X[at_risk] @ coef[:, t]
            for rank in range(failing.sum()):
                share = 1 - failing * (rank / failing.sum() if ties == "efron" else 0)
                loss += w[at_risk][0] * cp.log_sum_exp(eta + np.log(share))
            loss -= w[at_risk][0] * (failing @ eta)
    return loss


def cox_optimum(X, duration, event, time, w, ties, **options):
    coef = cp.Variable((X.shape[1], time.max() + 1))
    return _solve(_cox_loss(X, duration, event, time, w, coef, ties) + penalty([coef], [None], **options))


def cox_objective(X, duration, event, time, w, ties, coef, **options):
    return (_cox_loss(X, duration, event, time, w, coef, ties) + penalty([coef], [None], **options)).value


def with_keys(X, time, subject):
    """One array for `time=0, subject=1`."""
    return np.column_stack([time, subject, X])


def survival_cohort(seed=0, n=30, p=4, T=3, tied=True):
    X, _, time, subject = small_cohort(seed, n, p, T)
    rng = np.random.default_rng(seed + 1)
    failure, censoring = (
        rng.exponential(np.exp(-X[:, 0] * (time > 0) + 0.5 * X[:, 1])),
        rng.exponential(2, len(X)),
    )
    duration = np.minimum(failure, censoring)
    return X, np.ceil(4 * duration) if tied else duration, (failure <= censoring).astype(int), time, subject
