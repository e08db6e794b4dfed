"""Other libraries' models, under names that hold across their releases."""

from sklearn.linear_model import LogisticRegression


def ridge_logistic(inverse_penalty, **options):
    """scikit-learn 1.10 replaced `C` by its inverse, `alpha`."""
    if "alpha" in LogisticRegression().get_params():
        return LogisticRegression(alpha=1 / inverse_penalty, **options)
    return LogisticRegression(C=inverse_penalty, **options)
