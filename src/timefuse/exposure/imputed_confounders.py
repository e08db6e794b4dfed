"""The confounders of one imputation. Their terms have the same meaning in all, so one fit can start the next."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from timefuse.compiled import Array
from timefuse.exposure.adjusted_model import Confounders, Side
from timefuse.findings.predictor import Predictor


class TermBases:
    """Each confounder's line and spline, as learned from the rows that have it. Those that need it are `lacking`."""

    def __init__(self, given: Confounders, observed: Mapping[str, Array], lacking: Mapping[str, Array]) -> None:
        self._given, self._observed, self.lacking = given, observed, lacking
        self._learned: dict[tuple[object, ...], tuple[Predictor, Array]] = {}

    def terms(self, name: str, values: Array, side: Side) -> Array:
        """(terms, rows): the line, and then any spline. A category has its indicators."""
        if len(values) > 1:
            return values
        if (key := (name, side.label)) not in self._learned:
            given = self._given.values[name][0]
            predictor = Predictor(given, self._observed[name], side.events)
            self._learned[key] = predictor, predictor.differences(given, predictor.centre, True).T
        predictor, terms = self._learned[key]
        if name in self.lacking:
            rows, terms = np.flatnonzero(self.lacking[name]), terms.copy()
            terms[:, rows] = predictor.differences(values[0, rows], predictor.centre, True).T
        return terms


@dataclass(frozen=True)
class ImputedConfounders(Confounders):
    bases: TermBases

    def without_far_out(self) -> "ImputedConfounders":
        return replace(self, complete=super().without_far_out().complete, far_out={})

    def terms(self, side: Side) -> tuple[dict[str, Array], dict[str, Array]]:
        linear, splines = {}, {}
        for name, values in self.values.items():
            if len(values):
                linear[name], spline = np.split(self.bases.terms(name, values, side), [len(values)])
                if len(spline):
                    splines[name] = spline
        return linear, splines
