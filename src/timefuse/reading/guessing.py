"""Guess which columns hold the subject, the time and the outcome. Names suggest them, and the values must agree."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from timefuse.reading.adam import AdamTable
from timefuse.reading.endpoint_names import is_death_name, is_end_name, is_event_name, share_a_stem
from timefuse.reading.register_dates import Register, register_of
from timefuse.reading.row_numbers import INDEX_NAME, numbers_rows
from timefuse.spelling import as_text, fold, is_id_name

_PERSON = re.compile(r"id|(u?subj(ect)?|pat(ient)?|pt|person|participant)[._ ]?(id|nbr|nr|no|num|number|code)?")
_AGE = re.compile(r"(?<![a-z])age|(?<![a-z]{2})(?<!w)age$")
_TIME = re.compile(r"date|time|visit|wave|year|month|week|day|round|seen|period|occasion|event_name|dt$|dy$")
_ENTRY = re.compile(r"entry|enter|start|enrol")
_BIRTH = re.compile(r"birth|born|(?<![a-z])(dob|yob)|brth")
_OUTCOME = re.compile(r"outcome|status|state$|diagnosis|^dx(?!y)|class$|response|^resp$|^y$")
_CONTROL = re.compile(r"placebo|control|standard of care|usual care|sham")
_YEARS_OF_AGE = 5.0
_HOURS, _MOST_STEPS = (1, 2, 4, 12, 24, 168), 10
_DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 30.4375, "years": 365.25}
_MOST_EXAMINED = 300
_ROWS_EXAMINED = 50_000
_MOST_CLASSES = 20
# More distinct times than this leave too few rows at each.
_MOST_TIMES = 60
# Levels that fewer subjects hold are pooled, so none of them is the reference.
FEWEST_PER_LEVEL = 5


@dataclass(frozen=True)
class Guesses:
    """Options of `analyse`, each None where nothing fits. `time_step` is in years of age if there is a `birth_date`."""

    subject: str | None = None
    time: str | None = None
    time_step: float | None = None
    outcome: str | None = None
    event: str | None = None
    event_time: str | None = None
    birth_date: str | None = None
    stop: str | None = None
    follow_up: str | None = None
    follow_up_unit: str | None = None
    time_unit: str | None = None
    absorbing: list[str] | None = None
    events: dict[str, str] | None = None
    last_seen: str | None = None
    censored: list[str] | None = None
    cox: bool | None = None
    exposure: list[str] | None = None
    reference: dict[str, str] | None = None


def guess_subject(frame: pd.DataFrame) -> str | None:
    """The column named most like a person's id, or else one that groups the rows into series of visits."""
    if standard := AdamTable(frame.columns).subject:
        return standard
    table, merits = frame.iloc[:_ROWS_EXAMINED, :_MOST_EXAMINED], {}
    table = table.drop(columns=[name for name in table if INDEX_NAME.fullmatch(fold(name))])
    for position, (name, column) in enumerate(table.items()):
        codes, distinct = pd.factorize(column)
        is_whole = column.dtype.kind != "f" or not (np.asarray(distinct) % 1).any()
        if column.dtype.kind in "Mb" or (codes < 0).mean() > 0.1 or not is_whole:
            continue
        is_person = bool(_PERSON.fullmatch(fold(name)))
        is_named = is_person or is_id_name(name) or fold(name).endswith("id")
        many, repeats = len(distinct) ** 2 > len(codes) / 4, len(distinct) < 0.95 * len(codes)
        if (
            (is_person and len(distinct) > 2)
            or (many and is_named)
            or (position == 0 and column.is_unique and not is_end_name(name))
        ):
            merits[str(name)] = (many, is_person, is_named, repeats, len(distinct), -position)
        elif many and len(distinct) < 0.7 * len(codes) and (position == 0 or _lie_together(codes)):
            visits = _Visits(table.drop(columns=name).iloc[:, :30], codes)
            if visits.look_like_visits():
                merits[str(name)] = (many, False, False, True, len(distinct), -position)
    return max(merits, key=merits.__getitem__, default=None)


def _lie_together(codes: np.ndarray) -> bool:
    return bool(np.count_nonzero(np.diff(codes)) < 1.1 * (codes.max() + 1))


def guess_roles(frame: pd.DataFrame, subject: str | None, time: str | None) -> Guesses:
    standard = AdamTable(frame.columns)
    if standard.censoring and time is None:
        return replace(_of_a_trial(frame, standard), subject=subject)
    visits = _sample_of_visits(frame, subject, time)
    if visits.repeat:
        guesses = _of_visits(visits, time or standard.visit)
    else:
        guesses = _of_one_row_each(visits, time)
        register = None if guesses.event else register_of(visits.table)
        if register and time in (None, register.entry):
            return replace(_of_a_register(visits.table, register), subject=subject)
    if guesses.event is None:
        guesses = _with_status(visits, guesses)
    if guesses.time is not None:
        guesses = _with_steps(visits, guesses)
    return replace(guesses, subject=subject)


def unsure_times(frame: pd.DataFrame, guesses: Guesses) -> dict[str, list[str]]:
    """The options whose guess of a time could well be wrong, each with the other columns that could be it."""
    if guesses.censored:  # known by a standard
        return {}
    if guesses.events:  # a register, whose date of entry only its order tells
        return {"time": []}
    visits, unsure = _sample_of_visits(frame, guesses.subject, None), {}
    if guesses.time and visits.repeat and not guesses.stop and not AdamTable(frame.columns).visit:
        rivals = [name for name in visits.times() if name != guesses.time and _is_named_like_a_time(name)]
        if rivals or not _is_named_like_a_time(guesses.time):
            unsure["time"] = rivals
    for option, end in (("follow_up", guesses.follow_up), ("event_time", guesses.event_time)):
        if end and not share_a_stem(guesses.event, end):
            others = [name for name in visits.are_times(visits.fixed) if name not in (end, guesses.time)]
            rivals = [name for name in others if is_end_name(name)]
            is_beside = abs(list(frame).index(end) - list(frame).index(guesses.event)) == 1
            if rivals or not (is_beside or fold(end) == "time"):
                unsure[option] = rivals
    return unsure


def _is_named_like_a_time(name: str) -> bool:
    return bool(_AGE.search(fold(name)) or _TIME.search(fold(name)))


def _sample_of_visits(frame: pd.DataFrame, subject: str | None, time: str | None) -> "_Visits":
    subjects = np.arange(len(frame)) if subject is None else pd.factorize(frame[subject])[0]
    rows = (subjects >= 0) & (subjects <= subjects.max(initial=0) * _ROWS_EXAMINED / max(len(subjects), 1))
    named = [
        name for name in frame.columns[_MOST_EXAMINED:] if name == time or is_event_name(name) or is_end_name(name)
    ]
    names = [name for name in (*frame.columns[:_MOST_EXAMINED], *named[:_MOST_EXAMINED]) if name != subject]
    return _Visits(pd.DataFrame(frame).loc[rows, names], subjects[rows], time)


def _of_a_trial(frame: pd.DataFrame, standard: AdamTable) -> Guesses:
    """A table of times to an event, in which the arms are compared with placebo."""
    codes = map(as_text, frame[standard.censoring].dropna().unique())
    censored = sorted(code for code in codes if code != "0") or ["1"]
    guesses = Guesses(follow_up=standard.value, event=standard.censoring, censored=censored, cox=True)
    treatment = standard.treatment
    if treatment is None or frame[treatment].nunique() < 2:
        return guesses
    controls = [as_text(arm) for arm in frame[treatment].dropna().unique() if _CONTROL.search(fold(arm))]
    return replace(guesses, exposure=[treatment], reference={treatment: controls[0]} if len(controls) == 1 else None)


def _of_a_register(table: pd.DataFrame, register: Register) -> Guesses:
    step = _YEARS_OF_AGE if register.birth else _time_step(table[register.entry], register.entry)
    events = {name: name for name in register.events}
    return Guesses(
        time=register.entry, time_step=step, birth_date=register.birth, events=events, last_seen=register.exit
    )


class _Visits:
    """A table without its row numbers, subject by subject in the file's order."""

    def __init__(self, table: pd.DataFrame, subjects: np.ndarray, time: str | None = None) -> None:
        self.together = _lie_together(subjects) if len(subjects) else True
        counters = [name for name in table if name != time and numbers_rows(table[name])]
        order = np.argsort(subjects, kind="stable")
        self.table, self.subjects = table.drop(columns=counters).iloc[order], subjects[order]
        self.follows = np.diff(self.subjects) == 0
        self.repeat = self.follows.sum() > 0.05 * len(subjects)
        self.n_values = self.table.nunique()
        varies = (self.table.groupby(self.subjects, observed=True).nunique() > 1).mean() >= 0.02
        self.varying = [name for name in self.table if varies[name]]
        self.fixed = [name for name in self.table if not varies[name] and name != time]

    def are_times(self, names: list[str]) -> list[str]:
        """Those that could be the times of an event: numbers or dates of many values, which most rows have."""
        numeric = [name for name in names if self.table[name].dtype.kind in "iufM" and self.n_values[name] > 5]
        return [name for name in numeric if self.table[name].notna().groupby(self.subjects).any().mean() > 0.5]

    def steps(self, name: str) -> np.ndarray:
        """The changes in rank from each row to the subject's next."""
        column = self.table[name]
        codes = pd.factorize(column, sort=column.dtype.kind != "O")[0]
        if column.dtype.kind == "O" and (numbers := column.astype(str).str.extract(r"(\d+)")[0]).notna().all():
            codes = numbers.astype(float).to_numpy()  # bands of age, and numbered visits
        return np.diff(codes)[self.follows & (codes[1:] >= 0) & (codes[:-1] >= 0)]

    def look_like_visits(self) -> bool:
        """Whether some time moves on from row to row. In rows that are in no order, a trait must also stay the same."""
        has_trait = any(self.n_values[name] > 1 for name in self.fixed)
        steps = map(self.steps, self.times())
        return any((own > 0).mean() > 0.9 or (has_trait and (own != 0).mean() > 0.98) for own in steps)

    def times(self) -> list[str]:
        """The columns that could date a visit, the likeliest first. Age is the usual scale."""
        merits = {}
        for name in (name for name in self.varying if not is_id_name(name)):
            column, is_age = self.table[name], bool(_AGE.search(fold(name)))
            is_named = is_age or column.dtype.kind == "M" or bool(_TIME.search(fold(name)))
            if column.notna().mean() <= 0.5 or not (is_named or column.dtype.kind != "O"):
                continue
            steps = self.steps(name)
            if not len(steps):
                continue
            rises, moves = (steps < 0).mean() < 0.02, (steps != 0).mean()
            # Rows that are in no order may still be visits, if no subject has two at one time.
            distinct = is_named and pd.MultiIndex.from_arrays([self.subjects, column]).duplicated().mean() < 0.02
            in_order = rises or (steps > 0).mean() < 0.02
            if (rises and moves > 0.9) or (is_named and (rises or distinct)):
                filled = column.notna().mean() > 0.9
                merits[name] = is_named, filled, moves > 0.8, in_order, is_age, column.dtype.kind != "O"
        return sorted(merits, key=merits.__getitem__, reverse=True)

    def endpoint(self, names: list[str]) -> tuple[str, str] | None:
        """The flag and the time that belong together best. Of several pairs the fullest, then the last to happen."""
        flags = [name for name in names if 1 < self.n_values[name] <= 10 and self.table[name].dtype.kind != "M"]
        places, merits = {name: place for place, name in enumerate(self.table)}, {}
        times = [name for name in self.are_times(names) if not _BIRTH.search(fold(name))]
        ends = [name for name in times if is_end_name(name)]
        for flag in flags:
            for time in (time for time in times if time != flag):
                stem, beside = share_a_stem(flag, time), abs(places[flag] - places[time]) == 1
                named = is_event_name(flag) + (time in ends)
                if (stem and named) or (named == 2 and (beside or len(ends) == 1 or fold(time) == "time")):
                    full = round(self.table[time].notna().mean(), 2)
                    length = self.table[time].mean() if self.table[time].dtype.kind != "M" else 0
                    merits[flag, time] = full, is_death_name(flag), stem, named, fold(time) == "time", beside, length
        return max(merits, key=merits.__getitem__, default=None)


def _of_one_row_each(visits: _Visits, time: str | None) -> Guesses:
    undated = [name for name in visits.fixed if time or visits.table[name].dtype.kind != "M"]
    if (endpoint := visits.endpoint(undated) or visits.endpoint(visits.fixed)) is None:
        return Guesses(time=time)
    event, end = endpoint
    table = visits.table
    for name in (name for name in table if name != end and time in (None, name) and _ENTRY.search(fold(name))):
        if (
            _comparable(table[name], table[end])
            and visits.n_values[name] > 1
            and (table[name] <= table[end]).mean() > 0.99
        ):
            return Guesses(time=name, stop=end, event=event)
    if time is not None:
        return _with_endpoint(visits, [time], event, end) or Guesses(time=time)
    return Guesses(follow_up=end, event=event) if _is_duration(table[end]) else Guesses()


def _of_visits(visits: _Visits, time: str | None) -> Guesses:
    times = [time] if time else visits.times()
    if (endpoint := visits.endpoint(visits.fixed)) and (guesses := _with_endpoint(visits, times, *endpoint)):
        return guesses
    if (guesses := _of_intervals(visits)) and time in (None, guesses.time):
        return guesses
    if time is None and (endpoint := visits.endpoint(list(visits.table))) and _is_duration(visits.table[endpoint[1]]):
        # Follow-up times, one for each outcome or each eye: they tie within a subject, or come in no order.
        steps = visits.steps(endpoint[1])
        disordered = visits.together and min((steps < 0).mean(), (steps > 0).mean()) > 0.1
        is_own_flag = endpoint[0] in visits.varying
        if is_own_flag and visits.n_values[endpoint[1]] > _MOST_CLASSES and ((steps == 0).mean() > 0.15 or disordered):
            return Guesses(event=endpoint[0], follow_up=endpoint[1])
    return Guesses(time=next(iter(times), None))


def _with_endpoint(visits: _Visits, times: list[str], event: str, end: str) -> Guesses | None:
    """The end lies on the scale of a time if it is after the first visit and near the last."""
    table, ends = visits.table, visits.table[end]
    for time in (time for time in times if _comparable(table[time], ends)):
        first, last = (table[time].groupby(visits.subjects).transform(extreme) for extreme in ("min", "max"))
        complete = table[time].notna().mean() > 0.9 or time == times[0]
        after = (ends >= first).sum() >= 0.9 * ends.count() and (ends >= last).sum() > 0.6 * ends.count()
        if complete and after and (ends - last).abs().median() <= 1.5 * (last.max() - first.min()):
            return Guesses(time=time, event=event, event_time=end)
    if not (times and _is_duration(ends)):
        return None
    unit = _unit_in_name(end)
    time_unit = _unit_by_other_columns(visits, times[0]) if unit else None
    return Guesses(time=times[0], event=event, follow_up=end, follow_up_unit=unit, time_unit=time_unit)


def _of_intervals(visits: _Visits) -> Guesses | None:
    """Rows that each begin where the subject's last one ended."""
    table, merits = visits.table, {}
    times = [name for name in visits.are_times(visits.varying) if table[name].notna().mean() > 0.98][:30]
    for start, stop in ((start, stop) for start in times for stop in times if start != stop):
        if _comparable(table[start], table[stop]) and (table[start] <= table[stop]).mean() > 0.98:
            starts, stops = table[start].to_numpy(), table[stop].to_numpy()
            if (joined := np.mean(starts[1:][visits.follows] == stops[:-1][visits.follows])) > 0.7:
                merits[start, stop] = (starts < stops).mean() > 0.9, joined
    if not merits or not max(merits.values())[0]:
        return None
    start, stop = max(merits, key=merits.__getitem__)
    flags = [name for name in visits.varying if is_event_name(name) and visits.n_values[name] <= _MOST_CLASSES]
    # Of a flag and the kinds of event, the kinds say more.
    event = max(flags, key=lambda name: visits.n_values[name], default=None)
    return Guesses(time=start, stop=stop, event=event) if event else None


def _with_status(visits: _Visits, guesses: Guesses) -> Guesses:
    """The one column that is named like an outcome. One that changes between visits comes before one that does not."""
    classes = [name for name in visits.table if name != guesses.time and 1 < visits.n_values[name] <= _MOST_CLASSES]
    named = [name for name in classes if _OUTCOME.search(fold(name)) or is_event_name(name)]
    if visits.repeat:
        # Without any time for it, a death is how a stay in hospital ended.
        has_end = any(map(is_end_name, visits.are_times(visits.fixed)))
        deaths = [name for name in named if is_death_name(name) and not has_end]
        named = [name for name in named if name in visits.varying] or deaths
    else:  # a flag without its time would be the wrong outcome
        times, places = visits.are_times(visits.fixed), list(visits.table)
        after_a_time = {
            places[places.index(name) + 1] for name in times if name != places[-1] and _is_duration(visits.table[name])
        }
        named = (
            []
            if any(map(is_end_name, times))
            else [name for name in named if not (is_event_name(name) and name in after_a_time)]
        )
    named = [name for name in named if is_death_name(name) or fold(name) in ("outcome", "status", "y")] or named
    if len(named) != 1:
        return guesses
    deaths = [as_text(level) for level in visits.table[named[0]].dropna().unique() if is_death_name(level)]
    return replace(guesses, outcome=named[0], absorbing=deaths if deaths and named[0] in visits.varying else None)


def _with_steps(visits: _Visits, guesses: Guesses) -> Guesses:
    table, time = visits.table, str(guesses.time)
    births = [name for name in visits.fixed if _BIRTH.search(fold(name)) and table[name].dtype.kind in "Mif"]
    if births and table[time].dtype.kind == "M":
        return replace(guesses, birth_date=births[0], time_step=1.0)
    return replace(guesses, time_step=_time_step(table[time], time))


def _time_step(times: pd.Series, name: str) -> float | None:
    """A round step that gives some 10 to 50 timepoints, for a time that is as good as continuous."""
    if times.dtype.kind not in "iufM" or times.nunique() <= _MOST_TIMES / (1 + (times.dtype.kind == "M")):
        return None
    span = (times.max() - times.min()) / (pd.Timedelta(days=1) if times.dtype.kind == "M" else 1)
    if times.dtype.kind == "M" or "day" in fold(name):
        steps = [1, 7, 30.4375, 91.3125, 365.25, 1826.25]
    else:
        steps = [digit * 10.0**power for power in range(-6, 12) for digit in (1, 2, 5)]
    return float(next((step for step in steps if span / step <= 50), steps[-1]))


def step_of_measurements(times: pd.Series, in_hours: bool) -> float | None:
    """For a row per measurement. Each step makes a row for each subject, so a stay in hospital gets only a few."""
    if not in_hours:
        return _time_step(times, str(times.name))
    span = times.quantile(0.99) - times.min()
    return float(next((step for step in _HOURS if span / step <= _MOST_STEPS), _HOURS[-1]))


def _comparable(first: pd.Series, second: pd.Series) -> bool:
    return (first.dtype.kind in "iuf" and second.dtype.kind in "iuf") or (
        first.dtype.kind == second.dtype.kind == "M" and (first.dt.tz is None) == (second.dt.tz is None)
    )


def _is_duration(column: pd.Series) -> bool:
    """Lengths of follow-up begin near 0, as ages and numbered days of the calendar do not."""
    return column.dtype.kind in "iuf" and 0 <= column.min() <= 0.3 * column.median()


def _unit_in_name(name: str) -> str | None:
    return next((unit for unit in _DAYS_IN if unit in fold(name)), None)


def _unit_by_other_columns(visits: _Visits, time: str) -> str | None:
    """The unit of the time, if a column that has its own unit in its name keeps pace with it."""
    times = visits.table[time]
    for name in visits.are_times(visits.varying) if times.dtype.kind in "iuf" else ():
        if (own := _unit_in_name(name)) and _comparable(times, visits.table[name]):
            days = _DAYS_IN[own] * visits.table[name][times > 0] / times[times > 0]
            for unit, length in _DAYS_IN.items():
                if days.count() and (np.abs(days.dropna() / length - 1) < 0.25).mean() > 0.7:
                    return unit
    return None
