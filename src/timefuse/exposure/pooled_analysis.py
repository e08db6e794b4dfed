"""An exposure's estimates under one adjustment: from one set of confounders, or pooled over their imputations."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product

import numpy as np

from timefuse.compiled import Array
from timefuse.exposure.adjusted_model import Confounders
from timefuse.exposure.exposure_column import ExposureColumn
from timefuse.exposure.group_models import ContrastFit, GroupModels
from timefuse.exposure.groups import compare_groups
from timefuse.exposure.periods import ConstantFit, find_periods
from timefuse.exposure.pooling import Estimated, JointTest, missing_information, pool_estimates, pool_tests
from timefuse.exposure.results import SIGNIFICANT, Adjustment, ExposureEstimate, Period
from timefuse.exposure.standardisation import risk_intervals
from timefuse.findings.results import Ratio, RatioBand
from timefuse.findings.study_columns import StudyColumns


class PooledAnalysis:
    """`confounders` gives those of each imputation by its number, and the first is analysed at once.

    Only its models are kept, since each is as large as the data. The others are fitted like them.
    """

    def __init__(
        self,
        columns: StudyColumns,
        exposure: ExposureColumn,
        groups: Mapping[str, Array],
        adjustment: Adjustment,
        confounders: Callable[[int], Confounders | None],
    ) -> None:
        self._exposure, self._adjustment, self._confounders = exposure, adjustment, confounders
        given = confounders(0)
        whole = GroupModels(columns, exposure, given, exposure.observed, None)
        self._first: dict[str | None, GroupModels] = {None: whole}
        for name, members in groups.items():
            self._first[name] = GroupModels(columns, exposure, given, whole.chosen & members, whole)
        self._fits: dict[tuple[int, int, str | None], list[ContrastFit]] = defaultdict(list)
        self._between: dict[tuple[int, int], list[JointTest]] = defaultdict(list)
        self.count = 0
        self._record(self._first)

    def extend_to(self, count: int) -> None:
        while self.count < count:
            given = self._confounders(self.count)
            assert given is not None
            self._record({name: first.refitted(given) for name, first in self._first.items()})

    @property
    def missing_information(self) -> float:
        """The most that any ratio of the whole cohort has."""
        whole = [fits for (_, _, group), fits in self._fits.items() if group is None]
        return float(np.nan_to_num([missing_information([fit.log_ratio for fit in fits]) for fits in whole]).max())

    def _record(self, by_group: Mapping[str | None, GroupModels]) -> None:
        whole, *parts = by_group.values()
        self.count += 1
        for k, place in product(range(len(whole.sides)), range(len(self._exposure.terms))):
            models = [part.models[k] for part in parts if k in part.models]
            self._between[k, place].append(compare_groups(models, place))
            for name, group in by_group.items():
                self._fits[k, place, name].append(group.contrast(k, place))

    def estimates(self, k: int, place: int) -> list[ExposureEstimate]:
        """Of class k and one contrast: in the whole cohort, and then in each group."""
        return [self._estimate(k, place, group) for group in self._first]

    def _estimate(self, k: int, place: int, group: str | None) -> ExposureEstimate:
        exposure, first, fits = self._exposure, self._first[group], self._fits[k, place, group]
        side, (exposed, reference) = first.sides[k], exposure.holders(place)
        log_ratios = [fit.log_ratio for fit in fits]
        log_ratio, obstacle = pool_estimates(log_ratios), next((fit.obstacle for fit in fits if fit.obstacle), "")
        risks, trimmed = _pooled([fit.risks for fit in fits]), _pooled([fit.without_far_out for fit in fits])
        p_change, band = _change(fits)
        return ExposureEstimate(
            predictor=exposure.name,
            outcome=side.label,
            contrast=exposure.contrasts[place],
            level=exposure.levels[place + 1] if exposure.levels else None,
            adjustment=self._adjustment,
            group=group,
            exposed=first.tally(side, exposed),
            reference=None if reference is None else first.tally(side, reference),
            ratio=_ratio(log_ratio),
            p=pool_tests([fit.score_test for fit in fits]) if obstacle else float(log_ratio.p),
            p_change=p_change,
            p_groups=pool_tests(self._between[k, place]),
            over_time=band,
            risks=risks and risk_intervals(risks),
            bending=first.models[k].bending if k in first.models else (),
            obstacle=obstacle,
            periods=self._periods(k, place, p_change) if group is None and p_change < SIGNIFICANT else (),
            n_far_out=first.n_far_out,
            without_far_out=trimmed and _ratio(trimmed),
            missing_information=float(missing_information(log_ratios)) if len(fits) > 1 else 0.0,
        )

    def _periods(self, k: int, place: int, p_change: float) -> tuple[Period, ...]:
        change = self._fits[k, place, None][0].change
        assert change is not None
        return find_periods(self._constants(k), place, change.span, p_change)

    def _constants(self, k: int) -> Iterator[ConstantFit]:
        first = self._first[None].models[k]
        yield first.constant
        for number in range(1, self.count):
            given = self._confounders(number)
            assert given is not None
            yield first.refitted(given).constant


def _pooled(analyses: Sequence[Estimated | None]) -> Estimated | None:
    found = [analysis for analysis in analyses if analysis is not None]
    return pool_estimates(found) if len(found) == len(analyses) else None


def _ratio(log_ratio: Estimated) -> Ratio:
    return Ratio(*np.exp(log_ratio.limits).tolist())


def _change(fits: Sequence[ContrastFit]) -> tuple[float, RatioBand | None]:
    changes = [fit.change for fit in fits if fit.change is not None]
    if len(changes) < len(fits):
        return np.nan, None
    log_ratios = pool_estimates([change.log_ratios for change in changes])
    return pool_tests([change.test for change in changes]), RatioBand(changes[0].span, *np.exp(log_ratios.limits))
