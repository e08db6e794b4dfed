"""An exposure as terms of a regression, and the contrasts that are told of it."""

from dataclasses import dataclass

import numpy as np

from timefuse.compiled import Array
from timefuse.errors import InputError
from timefuse.exposure.adjusted_model import far_out_rows, input_name, model_columns
from timefuse.findings.contrasts import linear_contrast
from timefuse.findings.results import Contrast
from timefuse.findings.study_columns import StudyColumns
from timefuse.spelling import as_text


@dataclass(frozen=True)
class ExposureColumn:
    """`terms` has a row for each contrast, scaled so that its coefficient is that contrast's log ratio.

    They indicate each level but the reference, or hold an amount in steps. `levels` is empty for an amount.
    Where the exposure is not `observed`, they mean nothing. `far_out` marks values far from all others.
    """

    name: str
    levels: tuple[str, ...]
    contrasts: tuple[Contrast, ...]
    terms: Array
    observed: Array
    far_out: Array

    @classmethod
    def read(cls, columns: StudyColumns, owner: int) -> "ExposureColumn":
        name, family = input_name(columns, owner), model_columns(columns, owner)
        observed = columns[family[0]].observed if family else np.zeros(len(columns.weights), dtype=bool)
        values = np.array([columns[j].values for j in family], dtype=np.float64)
        if not observed.any() or not np.ptp(values[:, observed], axis=1).any():
            raise InputError(
                f"`exposure`: column {name!r} does not vary in the labelled rows, so there is nothing to compare."
            )
        far_out = far_out_rows(columns, family[0])
        if levels := tuple(map(as_text, columns.levels(family[0]))):
            contrasts = tuple(Contrast.pair(level, levels[0]) for level in levels[1:])
            return cls(name, levels, contrasts, values, observed, far_out)
        seen = values[0, observed & columns.once]
        contrast = linear_contrast(seen, columns.is_date(family[0]))
        if contrast.kind == "pair":
            is_higher = (values == seen.max()).astype(np.float64)
            return cls(name, (*contrast.reference, contrast.level), (contrast,), is_higher, observed, far_out)
        return cls(name, (), (contrast,), (values - seen.mean()) / contrast.per, observed, far_out)

    def holders(self, place: int) -> tuple[Array, Array | None]:
        """The rows with the level of a contrast, and those with the reference level. For an amount, all and None."""
        if not self.levels:
            return self.observed, None
        return self.observed & (self.terms[place] == 1), self.observed & ~self.terms.any(axis=0)

    def settings(self, rows: Array) -> list[Array]:
        """The terms if everyone had the reference level, then each other. For an amount: as it is, and a step up."""
        if not self.levels:
            return [self.terms[:, rows], self.terms[:, rows] + 1.0]
        return list(np.eye(len(self.levels))[:, 1:, None])
