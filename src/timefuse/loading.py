"""Open a saved model."""

import os
from typing import Any

import numpy as np

from timefuse.errors import InputError
from timefuse.estimators.archive import DAMAGE, read_model
from timefuse.estimators.cox import CoxFusedLasso
from timefuse.estimators.multinomial import MultinomialFusedLasso
from timefuse.selection.cox_cv import CoxFusedLassoCV
from timefuse.selection.multinomial_cv import MultinomialFusedLassoCV

_ESTIMATORS = {
    kind.__name__: kind for kind in (MultinomialFusedLasso, MultinomialFusedLassoCV, CoxFusedLasso, CoxFusedLassoCV)
}


def load(path: str | os.PathLike[str]) -> Any:
    """Read a model that `save` wrote, in this release or an earlier one. No code in the file is run.

    Parameters
    ----------
    path : path

    Returns
    -------
    The fitted estimator, of the class that was saved.

    Examples
    --------
    >>> from timefuse import MultinomialFusedLasso, load
    >>> MultinomialFusedLasso().fit([[0.0], [1.0], [2.0], [3.0]], ["a", "a", "b", "b"]).save("model.tfz")
    >>> load("model.tfz").predict([[2.5]]).tolist()
    ['b']
    """
    try:
        name, params, state = read_model(path)
        model = _ESTIMATORS[name](**params)
        model.__dict__.update(state)
        _check_whole(model)
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"Cannot read the model {path}: {error.strerror or error}.") from None
    except DAMAGE as error:
        raise InputError(
            f"{path} is damaged, or is not a timefuse model ({error}). Restore it, or fit again."
        ) from None
    return model


def _check_whole(model: Any) -> None:
    """The compiled code trusts these shapes."""
    preprocessor, n_times = model._training.preprocessor, len(model._training.timeline.points)
    width, n_outputs = len(preprocessor.columns), len(model._outputs())
    intercept = model._intercepts()
    expected = [
        (model._trajectories(), (len(preprocessor.owners), n_times, n_outputs)),
        (intercept, (n_times, n_outputs)),
        (preprocessor.fills, (n_times, width)),
        (preprocessor.invariant, (width,)),
        (np.array(model._training.inputs.predictor_positions()), (width,)),
    ]
    if any(array.shape != shape or not np.isfinite(array).all() for array, shape in expected):
        raise ValueError("its arrays do not fit together")
