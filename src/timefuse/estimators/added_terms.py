"""Which terms a fitted model uses beyond straight lines, and what they gained in tuning."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from timefuse.compiled import Array
from timefuse.features.terms import ModelColumns


class AddedTerm(NamedTuple):
    """`kind` is "curve", "gap", "usual level", "change" or "product", which alone has a `partner`.

    The names are among `ModelColumns.shown_names`. `size` is the largest standardised coefficient of its columns.
    """

    kind: str
    predictor: str
    partner: str | None
    size: float


class TermsGain(NamedTuple):
    """The lowest cross-validated loss without and with the optional terms.

    Each fold chose its own terms, so the fall is not flattered by their choice. `kept` says whether the model has them.
    """

    without: float
    with_terms: float
    kept: bool

    @property
    def share(self) -> float:
        """The fall as a share of the loss."""
        return 1.0 - self.with_terms / self.without


def list_added_terms(terms: ModelColumns, standardised: Array) -> list[AddedTerm]:
    """Those with a coefficient that is not zero, the largest first. `standardised` is (model columns, ...)."""
    sizes = np.abs(standardised).reshape(len(standardised), -1).max(axis=1, initial=0.0)
    partners = dict(zip(np.flatnonzero(terms.roles == "product").tolist(), terms.names[terms.partners], strict=True))
    names, found = terms.shown_names, dict[tuple[str, str, str | None], float]()
    for j in np.flatnonzero(terms.added & (sizes > 0)).tolist():
        key = ("curve" if terms.roles[j] == "bend" else str(terms.roles[j]), names[terms.shown[j]], partners.get(j))
        found[key] = max(found.get(key, 0.0), float(sizes[j]))
    return sorted((AddedTerm(*key, size) for key, size in found.items()), key=lambda term: -term.size)


def gain_of_terms(results: Mapping[str, Array], best: int) -> TermsGain | None:
    """From `cv_results_`. None unless tuning tried both."""
    flexible = results.get("flexible")
    if flexible is None or flexible.all() or not flexible.any():
        return None
    rows = [int(np.where(side, results["mean_loss"], np.inf).argmin()) for side in (~flexible, flexible)]
    without, with_terms = results["mean_loss"][rows].tolist()
    return TermsGain(without, with_terms, bool(flexible[best]))
