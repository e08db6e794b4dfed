"""The answers to a stated question, with all that is needed to tell and draw them. Nothing here is one subject's data.

Times are positions among `timeline.points`. A figure that cannot be estimated is NaN.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from timefuse.features.timeline import Timeline
from timefuse.findings.results import Contrast, Ratio, RatioBand

Adjustment = Literal["time", "confounders", "imputed"]
RatioName = Literal["odds_ratio", "hazard_ratio"]
# The level of the tests that an exposure's ratio changes with time, or differs between groups.
SIGNIFICANT = 0.05


class Risk(NamedTuple):
    """A risk, or a difference of two, as a share of 1, with its 95% interval."""

    value: float
    lower: float
    upper: float


class StandardisedRisks(NamedTuple):
    """The mean risk if everyone had the reference level, if everyone had the other level, and the difference.

    For an amount, `reference` is with everyone's own value, and `exposed` with that raised by the contrast's step.
    """

    reference: Risk
    exposed: Risk
    difference: Risk


class Tally(NamedTuple):
    """Labelled visits and the subjects who have them. The events are those of one class."""

    subjects: int
    visits: int
    subjects_with_event: int
    visits_with_event: int


class Period(NamedTuple):
    """The ratio over the timepoints `first` to `last`."""

    first: int
    last: int
    ratio: Ratio


class Imputation(NamedTuple):
    """`gaps` has the number of rows that lacked each confounder, if any did."""

    n_imputations: int
    gaps: Mapping[str, int]


@dataclass(frozen=True)
class ExposureEstimate:
    """One contrast of an exposure, for one class against the base, under one adjustment, in one group.

    `group` is None for the whole cohort. `level` is None for an amount. `exposed` and `reference` count the rows of
    the two levels that the estimate rests on; for an amount, `exposed` counts all of them and `reference` is None.
    `p_groups` tests that the groups differ, and is the same in the whole cohort's estimate and in each group's.
    `over_time` is None where a change cannot be estimated, as at a single timepoint. Cox's model has no `risks`.
    `bending` are the confounders that entered as splines. `obstacle` says why a ratio is missing.

    The whole cohort's estimate has `periods` if its ratio changes. If it rests on values far from all others, in the
    exposure or a confounder, `without_far_out` is its ratio without those `n_far_out` rows.
    `missing_information` is the share of an imputed log ratio's variance that comes of the gaps.
    """

    predictor: str
    outcome: Hashable
    contrast: Contrast
    level: str | None
    adjustment: Adjustment
    group: str | None
    exposed: Tally
    reference: Tally | None
    ratio: Ratio
    p: float
    p_change: float
    p_groups: float
    over_time: RatioBand | None
    risks: StandardisedRisks | None
    bending: tuple[str, ...]
    obstacle: str
    periods: tuple[Period, ...] = ()
    n_far_out: int = 0
    without_far_out: Ratio | None = None
    missing_information: float = 0.0


@dataclass(frozen=True)
class Exposure:
    """One exposure. `levels` start with the reference, and are empty for an amount.

    Without `confounders` there are only estimates given time. Of the labelled visits, `n_missing` lack the
    exposure and are in no estimate. A further `n_incomplete` lack a confounder, and are only in those given time,
    and in the imputed ones if there was an `imputation`. `not_imputed` says why one that was due could not be made.
    `estimates` are in order of class, contrast, adjustment and group, the whole cohort first.
    `far_out` names those of the exposure and its confounders that have values far from all others.
    """

    name: str
    levels: tuple[str, ...]
    confounders: tuple[str, ...]
    n_missing: int
    n_incomplete: int
    far_out: tuple[str, ...]
    estimates: tuple[ExposureEstimate, ...]
    imputation: Imputation | None = None
    not_imputed: str = ""

    @property
    def adjustment(self) -> Adjustment:
        """That of the estimates which answer the question."""
        if self.imputation:
            return "imputed"
        return "confounders" if self.confounders else "time"


@dataclass(frozen=True)
class Exposures:
    """`groups` are the levels of the column `by`. `base_class` is None for the Cox model.

    `n_units` counts the subjects or clusters. `notes` are sentences on what was left out or could not be estimated.
    """

    exposures: tuple[Exposure, ...]
    by: str | None
    groups: tuple[str, ...]
    timeline: Timeline
    time_name: str
    ratio_name: RatioName
    base_class: Hashable
    n_visits: int
    n_units: int
    notes: tuple[str, ...]

    @property
    def estimates(self) -> tuple[ExposureEstimate, ...]:
        """The imputed ones come last."""
        estimates = (estimate for exposure in self.exposures for estimate in exposure.estimates)
        return tuple(sorted(estimates, key=lambda estimate: estimate.adjustment == "imputed"))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each estimate."""
        names = {None: "all", "all": f"{self.by}=all"}
        rows = [
            (
                *(own.predictor, own.outcome, own.contrast.words, own.adjustment, names.get(own.group, own.group)),
                *(*own.ratio, own.p, own.p_change, own.p_groups),
                *(own.risks.difference if own.risks else [np.nan] * 3),
            )
            for own in self.estimates
        ]
        columns = ["predictor", "class", "contrast", "adjustment", "group", self.ratio_name, "lower", "upper", "p"]
        columns += ["p_change", "p_groups", "risk_difference", "difference_lower", "difference_upper"]
        return pd.DataFrame(rows, columns=columns)

    @property
    def details(self) -> pd.DataFrame:
        """A row for each period of a ratio that changes, and for each ratio without the values far out."""
        starts, ends, rows = self.timeline.labels(), self.timeline.end_labels(), []
        for estimate in self.estimates:
            parts = [("period", period) for period in estimate.periods]
            if estimate.without_far_out is not None:
                parts.append(("without far-out values", Period(0, -1, estimate.without_far_out)))
            names = estimate.predictor, estimate.outcome, estimate.contrast.words, estimate.adjustment
            rows += [(*names, kind, starts[first], ends[last], *ratio) for kind, (first, last, ratio) in parts]
        columns = ["predictor", "class", "contrast", "adjustment", "detail", "from", "to"]
        return pd.DataFrame(rows, columns=[*columns, self.ratio_name, "lower", "upper"])


@dataclass(frozen=True)
class Associations:
    """Every predictor on its own, given time and the `confounders`.

    `table` has the columns predictor, class, contrast, `ratio_name`, lower, upper, p and q, and runs from the smallest
    p up. A predictor that separates the outcomes has a p but no ratio; one that cannot be tested has neither.
    `contrasts` are those of its rows. `notes` are sentences on what was left out.
    """

    table: pd.DataFrame
    contrasts: tuple[Contrast, ...]
    confounders: tuple[str, ...]
    ratio_name: RatioName
    base_class: Hashable
    notes: tuple[str, ...]

    @property
    def n_tests(self) -> int:
        return int(self.table["p"].notna().sum())
