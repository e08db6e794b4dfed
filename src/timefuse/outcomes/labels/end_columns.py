"""Put the columns that say when follow-up ended on the scale of the visits."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing, private
from timefuse.issues import warn
from timefuse.outcomes.labels.end_times import VisitSpans, follow_up_factor
from timefuse.outcomes.labels.event_options import EventOptions
from timefuse.outcomes.labels.labelling import Rows
from timefuse.outcomes.time_scale import TimeScale, read_time_scale
from timefuse.spelling import as_text


class EndColumns:
    """`time` is that of the visits, with the slack of the coarsest column read so far.

    `columns` are all that will be read. The first of them, which `option` names, tells their unit.
    """

    def __init__(self, rows: Rows, options: EventOptions, columns: Sequence[Hashable], option: str) -> None:
        self.rows, self.time = rows, rows.time_scale()
        self._scales = {name: read_time_scale(rows.frame[name], option) for name in columns}
        self._compare_instants()
        self.visits = VisitSpans.of(rows.subjects, self.time)
        self._factor = None
        if options.from_first_visit or (rows.time is None and self._scales[columns[0]].kind == "durations"):
            self._factor = self._find_factor(self._scales[columns[0]], options, option)
            self._origins = self._find_origins()

    def _find_factor(self, lengths: TimeScale, options: EventOptions, option: str) -> float:
        rows, are_numbers = self.rows, lengths.kind == "numbers"
        if are_numbers and rows.trained is not None and rows.trained.follow_up_factor is not None:
            rows.note(
                f"{lengths.name!r} was read as the time since the subject's first visit, in the unit of training.",
                "follow_up_unit",
            )
            return rows.trained.follow_up_factor
        visits = VisitSpans.of(rows.subjects, replace(self.time, values=rows.earliest_times(self.time)))
        longest = self.by_subject(lengths.values, "max")[visits.rows]
        factor, note = follow_up_factor(lengths, options.follow_up_unit, longest, visits, option)
        rows.note(note, "follow_up_unit")
        rows.follow_up_factor = factor if are_numbers else None
        return factor

    def _find_origins(self) -> np.ndarray:
        """For each row, when its subject's follow-up began."""
        rows, time = self.rows, self.time
        entries = rows.entries(time)
        if rows.time is None:
            return entries
        rows.starts_at_zero = time.kind == "numbers" and not entries[rows.placed].any()
        if rows.trained is not None and rows.trained.starts_at_zero:
            if n_late := len(np.unique(rows.subjects[rows.chosen & (entries > 0)])):
                warn(
                    f"In training, follow-up began at {rows.time!r} = 0 for everyone. It was counted from there too "
                    f"for the subjects who are first seen later: {n_late:,}.",
                    kind="origin_as_trained",
                    columns=[rows.time],
                    subjects=n_late,
                )
            return np.minimum(entries, 0)
        undated = np.isnan(rows.earliest_times(time)) & (rows.subjects >= 0)
        if n_unsure := len(np.intersect1d(rows.subjects[undated], rows.subjects[rows.labelled])):
            warn(
                f"Follow-up was counted from the first visit that has a {rows.time!r}. It ends too late for any "
                f"subject whose undated row was their first, so fill those in (subjects: {n_unsure:,}).",
                kind="origin_unsure",
                columns=[rows.time],
                subjects=n_unsure,
            )
        return entries

    def _compare_instants(self) -> None:
        """Clocks in different zones, or on either side of summer time, differ. Bare dates are left as days."""
        dated = [scale for scale in (self.time, *self._scales.values()) if scale.kind == "dates"]
        zoned = [scale.name for scale in dated if scale.utc_offset is not None]
        if zoned and len(zoned) < len(dated):
            self.rows.note(
                f"Only {listing(map(repr, zoned))} has a time zone, so all dates were compared as they are written.",
                "time_zones",
            )
        elif zoned and any(np.nansum(scale.values % 1) for scale in dated):
            self.time = self.time.as_instants()
            self._scales = {name: scale.as_instants() for name, scale in self._scales.items()}

    def of_rows(self, column: Hashable, option: str) -> np.ndarray:
        """Each row's own value."""
        return self._on_scale(self._read(column, option).values)

    def of_subjects(self, column: Hashable, option: str) -> np.ndarray:
        """Each row's subject's value, which needs to be on only one of the rows."""
        ends = self._read(column, option)
        if option == "`last_seen`":
            return self._on_scale(self.by_subject(ends.values, "max"))
        return self._on_scale(self.per_subject(ends.values, column, option, ends.slack))

    def _read(self, column: Hashable, option: str) -> TimeScale:
        ends = self._scales[column]
        if self._factor is not None and ends.kind not in ("numbers", "durations"):
            raise InputError(f"{option}: column {column!r} holds {ends.kind}, not the time since the first visit.")
        if self._factor is None and ends.kind != self.time.kind:
            if self.rows.time is None:
                raise InputError(f"{option}: column {column!r} holds {ends.kind}. Name each row's start in `time`.")
            remedy = "`follow_up`" if option in ("`event_time`", "`last_seen`") else "`follow_up_unit`"
            hint = f" For the time since the first visit, use {remedy}." if ends.kind != "dates" else ""
            raise InputError(
                f"{option}: column {column!r} holds {ends.kind}, but the time column holds {self.time.kind}. Both "
                f"must be on one scale, such as age or calendar date.{hint or ' `birth_date` turns dates into ages.'}"
            )
        self.time = replace(self.time, slack=max(self.time.slack, ends.slack * (self._factor or 1)))
        return ends

    def _on_scale(self, values: np.ndarray) -> np.ndarray:
        return values if self._factor is None else self._origins + self._factor * values

    def by_subject(self, values: np.ndarray, extreme: str) -> np.ndarray:
        subjects = self.rows.subjects
        return pd.Series(values).groupby(np.where(subjects < 0, np.nan, subjects)).transform(extreme).to_numpy()

    def per_subject(self, values: np.ndarray, column: Hashable, option: str, tolerance: float = 0) -> np.ndarray:
        """The one value that each subject has."""
        frame, subjects, lowest = self.rows.frame, self.rows.subjects, self.by_subject(values, "min")
        differing = self.by_subject(values, "max") - lowest > tolerance
        if differing.any():
            seen = frame[column][subjects == subjects[differing.argmax()]].dropna().unique()
            raise InputError(
                f"{option}: column {column!r} differs within subject "
                f"{private(listing(map(as_text, frame[self.rows.subject][differing].unique())))} (the first has "
                f"{private(listing(map(as_text, seen)))}). It must describe the end of the subject's follow-up, the "
                "same on each row. If each row covers a stretch of time, name its end in `stop` and what happened "
                "then in `event`. If each row is about another endpoint, choose one with `where`. For a status that "
                "changes from visit to visit, use `outcome`."
            )
        return np.where(subjects < 0, values, lowest)
