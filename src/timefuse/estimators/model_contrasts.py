"""What a model's log ratio is for a stated contrast of one predictor, so that it can stand beside a finding."""

from collections.abc import Sequence

import numpy as np

from timefuse.compiled import Array
from timefuse.estimators.view import ModelView
from timefuse.features.curves import Curve
from timefuse.spelling import as_text


class ModelContrasts:
    """Results are (timepoints, outputs), for input column j. Products are centred, and count as 0."""

    def __init__(self, model: ModelView) -> None:
        assert model.profile is not None
        assert model.means is not None
        self._model, self._profile, self._means = model, model.profile, model.means

    def slope(self, j: int) -> Array:
        """Per unit, of the straight line nearest to all that the number adds through its curve and its history."""
        model, first = self._model, int(self._model.terms.first_of(np.array(j)))
        slope = model.trajectories[first]
        if (found := self._curve(j)) is not None:
            curve, columns = found
            slope = np.tensordot(curve.nearest_slopes(), model.trajectories[columns], 1)
        return slope + self._through_history(first, self._profile.deviation[j])

    def bends(self, j: int) -> bool:
        return self._curve(j) is not None

    def along_curve(self, j: int, reference: float, step: float) -> Array:
        found = self._curve(j)
        assert found is not None
        curve, columns = found
        rises = curve.at(np.array([reference + step, reference])) @ [1.0, -1.0]
        remembered = self._through_history(int(columns[0]), self._profile.deviation[j])
        return np.tensordot(rises, self._model.trajectories[columns], 1) + remembered * step

    def between_levels(self, j: int, level: str, references: Sequence[str]) -> Array:
        """Several `references` count by their shares in training."""
        model, shares = self._model, self._profile.levels[j]
        effects = dict.fromkeys(shares, np.zeros(model.intercepts.shape))
        columns = np.flatnonzero((model.owners == j) & (model.terms.roles == "level"))
        for name, column in zip(model.columns[j].levels[1:], columns.tolist(), strict=True):
            deviation = np.sqrt(self._means[column] * (1 - self._means[column]))
            effects[as_text(name)] = model.trajectories[column] + self._through_history(column, deviation)
        weights = [shares[name] for name in references]
        return effects[level] - np.average([effects[name] for name in references], axis=0, weights=weights)

    def turning_values(self, j: int) -> tuple[float, float] | None:
        """Where a curve that no straight line describes is highest and lowest, the larger value first. Else None."""
        if (found := self._curve(j)) is None:
            return None
        curve, columns = found
        values, rows = curve.usual_values(), self._model.counts.sum(axis=1)
        heights = curve.at(values).T @ np.average(self._model.trajectories[columns], axis=1, weights=rows)
        clearest = heights[:, np.ptp(heights, axis=0).argmax()]
        if abs(clearest[-1] - clearest[0]) >= np.ptp(clearest) / 2:
            return None
        low, high = sorted(values[[clearest.argmin(), clearest.argmax()]].tolist())
        return high, low

    def _curve(self, j: int) -> tuple[Curve, Array] | None:
        terms = self._model.terms
        return next((pair for pair in zip(terms.curves, terms.of_curves, strict=True) if pair[0].column == j), None)

    def _through_history(self, column: int, deviation: float) -> Array | float:
        """Per unit of a linear column: its usual level and its change move with it as far as they correlate."""
        model = self._model
        for history, first in zip(
            model.terms.histories, np.flatnonzero(model.terms.roles == "usual level"), strict=True
        ):
            if history.scores.column == column and deviation > 0:
                loads = history.correlation[0, 1:] * model.scale[first : first + 2] / deviation
                return np.tensordot(loads, model.trajectories[first : first + 2], 1)
        return 0.0
