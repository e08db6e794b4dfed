"""The importance of each predictor over several fits, each of which has chosen its own terms."""

from collections.abc import Hashable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.compiled import Array
from timefuse.estimators.problem import Problem
from timefuse.features.terms import ModelColumns

# A predictor as users are shown it: the name of its input column, and its own.
ShownPredictor = tuple[Hashable, str]


class EffectSizes(NamedTuple):
    """`values` is (predictors, outputs): the standard deviation of what each adds to η, averaged over timepoints."""

    predictors: list[ShownPredictor]
    values: Array

    @classmethod
    def of(cls, problem: Problem, coef: Array, timepoints: Array | slice = slice(None)) -> "EffectSizes":
        terms, per_unit = problem.preprocessor.terms, problem.to_own_units(coef)[0][:, timepoints]
        return cls(shown_predictors(terms), terms.sizes(per_unit * problem.moments[1][:, None, None]).mean(axis=1))


def shown_predictors(terms: ModelColumns) -> list[ShownPredictor]:
    leaders = np.unique(terms.shown, return_index=True)[1]
    return [(terms.columns[j].name, name) for j, name in zip(terms.owners[leaders], terms.shown_names, strict=True)]


def aligned(terms: ModelColumns, of_fits: Sequence[list[ShownPredictor]]) -> tuple[Array, list[Array]]:
    """The names of the predictors of `terms` and of any fit, and where each fit's predictors are among them."""
    place = {predictor: j for j, predictor in enumerate(dict.fromkeys(chain(shown_predictors(terms), *of_fits)))}
    names = np.array([name for _, name in place], dtype=object)
    return names, [np.array([place[predictor] for predictor in own], dtype=np.int64) for own in of_fits]


def importance_table(terms: ModelColumns, outputs: Sequence[Hashable], fits: Sequence[EffectSizes]) -> pd.DataFrame:
    """The mean size over the fits, as in the paper. `terms` are those of all subjects."""
    names, places = aligned(terms, [fit.predictors for fit in fits])
    importance, frequency = np.zeros((2, len(outputs), len(names)))
    for own, fit in zip(places, fits, strict=True):
        importance[:, own] += fit.values.T / len(fits)
        frequency[:, own] += fit.values.T > 0
    highest = importance.max(axis=1, keepdims=True, initial=0.0)
    table = pd.DataFrame(
        {
            "predictor": np.tile(names, len(outputs)),
            "class": np.repeat(pd.Series(outputs).to_numpy(), len(names)),
            "importance": importance.ravel(),
            "relative_importance": (100 * (importance / np.where(highest > 0, highest, 1.0))).ravel(),
            "selection_frequency": frequency.ravel() / len(fits),
        }
    )
    order = np.lexsort((-importance.ravel(), np.repeat(np.arange(len(outputs)), len(names))))
    return table.iloc[order].reset_index(drop=True)
