"""A model's coefficients for one class, on a scale on which predictors compare."""

from typing import Any

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.model import Model
from timefuse.estimators.survival import SurvivalModel
from timefuse.estimators.view import view
from timefuse.plots.text import class_name, shortened
from timefuse.spelling import find_class


def check_model(model: Any, kind: type = Model, what: str = "a timefuse model") -> None:
    if not isinstance(model, kind):
        raise InputError(f"This plot needs {what}, not a {type(model).__name__}.")
    if not hasattr(model, "coef_"):
        raise InputError("The model is not fitted. Call its fit first.")


def strengths(model: Any) -> Array:
    """(p, outputs): the mean size of a standardised coefficient, over rows so that thin times count little."""
    counts = model.event_counts_ if isinstance(model, SurvivalModel) else model.class_counts_
    return np.average(np.abs(view(model).trajectories), axis=1, weights=counts.sum(axis=1)) * model.scale_[:, None]


class ClassCoefficients:
    """`values` is (p, T), and `scale` what the coefficients per unit were multiplied by."""

    def __init__(self, model: Any, for_class: Any, standardize: bool = True) -> None:
        check_model(model)
        outputs = view(model).outputs
        self.label = outputs[0] if for_class is None else find_class(outputs, for_class, "for_class")
        output = outputs.index(self.label)
        self.scale = model.scale_ if standardize else np.ones(len(model.scale_))
        self.values = view(model).trajectories[:, :, output] * self.scale[:, None]
        strength = strengths(model)[:, output]
        self.selected = np.argsort(-strength, kind="stable")[: np.count_nonzero(strength)]
        per = "SD" if standardize and model.standardize else "unit"
        self.quantity = f"Log {view(model).ratio.replace('_', ' ')} per {per}"
        self.title = self.full_title = "Hazard of the event"
        if not isinstance(model, SurvivalModel):
            pair = [class_name(self.label), class_name(model.base_class_)]
            self.title, self.full_title = " vs ".join(shortened(pair, 22)), " vs ".join(pair)
        # Shortened together, so that a predictor reads the same in every plot.
        self.names = shortened(model.predictors_)
