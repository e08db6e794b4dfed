"""The weights of rows in functions that refit, where censoring weights must be learned again."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.estimators.model import Model, study_of
from timefuse.estimators.study import Study, read_weights
from timefuse.estimators.view import view
from timefuse.features.source import Data
from timefuse.outcomes.censoring.weights import Censoring
from timefuse.outcomes.make import Outcome, censoring_of
from timefuse.selection.folds import Split
from timefuse.selection.parallel import thread_count
from timefuse.threads import in_threads
from timefuse.warning import warn

# Its multiples spread evenly over [0, 1), whatever the order in which they are dealt.
_GOLDEN = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Weights:
    """A row's weight is the product of the two."""

    survey: ArrayLike | None = None
    censoring: Censoring | None = None

    @classmethod
    def read(cls, sample_weight: "SampleWeight") -> "Weights":
        if isinstance(sample_weight, Outcome):
            if censoring := censoring_of(sample_weight):
                censoring.warn()
            return cls(censoring=censoring)
        return sample_weight if isinstance(sample_weight, Weights) else cls(sample_weight)

    def values(self, train: Array | None = None) -> ArrayLike | None:
        """For every row, with censoring learned from the rows in the mask `train`, or from all."""
        if self.censoring is None:
            return self.survey
        learned = self.censoring.weights(train)
        return learned * read_weights(self.survey, len(learned))

    def in_folds(self, study: Study, folds: list[Split], n_jobs: int | None) -> list[Array]:
        """For each fold. The recipe holds the table, so it stays in this process, whatever joblib's backend."""
        jobs = [(study, train, number / len(folds)) for number, (train, _) in enumerate(folds)]
        return in_threads(self.learned_on, jobs, thread_count(study, n_jobs))

    def learned_on(self, study: Study, rows: Array, turn: float = 0.0) -> Array:
        """The study's weights as the subjects of `rows` alone would have them.

        Subjects without a labelled row are in no fold, yet they are the ones who were lost. Training takes the
        same share of them as of the others, a different part for each `turn` from 0 to 1.
        """
        if self.censoring is None:
            return study.weights
        labelled, training = np.unique(study.units[study.rows]), np.unique(study.units[rows])
        lost = np.setdiff1d(study.units, labelled)
        taken = lost[(np.arange(len(lost)) * _GOLDEN + turn) % 1 < len(training) / len(labelled)]
        return np.asarray(self.values(np.isin(study.units, np.append(training, taken))))


SampleWeight = ArrayLike | Outcome | Weights | None


def weighted_study(
    estimator: Model, X: Data, y: ArrayLike, sample_weight: SampleWeight, insist: bool = False
) -> tuple[Study, Weights]:
    """Check the data. If a weighted fit comes without weights, warn of that, or stop if `insist`."""
    if not isinstance(estimator, Model):
        raise InputError(f"`estimator` must be one of timefuse's estimators, not a {type(estimator).__name__}.")
    if sample_weight is None and hasattr(estimator, "coef_") and view(estimator).weighted:
        message = (
            "The model was fitted with weights, which it does not keep. Pass them as `sample_weight`, "
            "or `sample_weight=1` to weight all rows alike."
        )
        if insist:
            raise InputError(message)
        warn(message)
    weights = Weights.read(sample_weight)
    return study_of(estimator, X, y, weights.values()), weights


def reweighted(study: Study, rows: Array, weights: Array) -> Study:
    """The study of those of `rows` that have weight."""
    return replace(study, weights=weights).trained_on(rows[weights[rows] > 0])
