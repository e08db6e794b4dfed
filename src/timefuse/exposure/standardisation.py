"""Risks standardised over the cohort, by regression standardisation, with errors from their influence functions.

With the exposure set to a for everyone, the risk of class k is θ = Σ wᵢ·mᵢ / Σ wᵢ, where mᵢ = exp ηᵢₖ / (1 + Σ exp ηᵢₗ)
and l runs over the classes other than the base. The influence of subject or cluster g on θ is

    Σ_{i in g} wᵢ·(mᵢ − θ) / Σ wᵢ  +  Σₗ (∂θ/∂βₗ)ᵀ·(influence of g on βₗ).

The first term is the sampling of times and confounders, and the second that of the coefficients.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, softmax

from timefuse.compiled import Array
from timefuse.exposure.exposure_model import ExposureModel
from timefuse.exposure.pooling import Estimated
from timefuse.exposure.results import Risk, StandardisedRisks
from timefuse.stats.sandwich import cluster_sums, degrees_of_freedom, sum_of_squares

_LEAST_FREEDOM = 5


class Population(NamedTuple):
    """The rows to standardise over, their weights, which sum to 1, and the study's numbers of their units."""

    rows: Array
    weights: Array
    units: Array


def standardise(
    models: Sequence[ExposureModel], population: Population, settings: Sequence[Array]
) -> list[list[Estimated]]:
    """For each model's class, and each later setting of the exposure's terms: the first's risk, its, and the gap.

    `models` are those of all classes that occur, since the risk of one depends on the others' odds.
    """
    codes, units = np.unique(population.units, return_inverse=True)
    risks, sampling, gradients = [], [], []
    for setting in settings:
        designs = [model.terms_with(setting, population.rows) for model in models]
        logits = [model.fit.coef @ design for model, design in zip(models, designs, strict=True)]
        each = softmax(np.array([*logits, np.zeros(len(population.rows))]), axis=0)[:-1]
        weighted = each * population.weights
        risks.append(weighted.sum(axis=1))
        sampling.append(cluster_sums(weighted - np.outer(risks[-1], population.weights), units, len(codes)))
        # ∂mₖ/∂ηₗ = mₖ·([k = l] − mₗ)
        is_own = np.eye(len(models))[:, :, None]
        gradients.append([(weighted * (is_own[k] - each[k])) @ design.T for k, design in enumerate(designs)])

    def with_differences(by_setting: Array) -> Array:
        """Each setting's, then each later one's less the first's."""
        return np.concatenate([by_setting, by_setting[1:] - by_setting[:1]])

    values, influence = with_differences(np.array(risks)), with_differences(np.array(sampling))
    for k, model in enumerate(models):
        gradient = with_differences(np.array([by_class[k] for by_class in gradients]))
        own = model.influence(gradient.reshape(values.size, -1)).reshape(*values.shape, -1)
        influence[..., np.searchsorted(codes, model.sample.unit_codes)] += own
    freedom = np.maximum(degrees_of_freedom(influence), min(_LEAST_FREEDOM, len(codes) - 1))
    found, n_settings = np.array([values, np.sqrt(sum_of_squares(influence)), freedom]), len(settings)
    return [
        [Estimated(*found[:, [0, level, n_settings + level - 1], k]) for level in range(1, n_settings)]
        for k in range(len(models))
    ]


def risk_intervals(found: Estimated) -> StandardisedRisks:
    """From one entry of `standardise`."""
    reference, exposed, difference = zip(found.estimate, found.margins, strict=True)
    return StandardisedRisks(_risk(*reference), _risk(*exposed), _difference(*difference))


def _risk(value: float, margin: float) -> Risk:
    """The interval is symmetric in the log odds."""
    value = np.clip(value, 1e-15, 1 - 1e-15)
    return Risk(*expit(logit(value) + np.array([0, -1, 1]) * margin / (value * (1 - value))).tolist())


def _difference(value: float, margin: float) -> Risk:
    return Risk(*np.clip(value + np.array([0, -1, 1]) * margin, -1, 1).tolist())
