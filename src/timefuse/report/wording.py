"""The study's own names for its outcome, its predictors and its time."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

from timefuse.errors import counted
from timefuse.estimators.view import view
from timefuse.findings.results import Contrast, Ratio, Setting, edges_of
from timefuse.outcomes.labels.event_codes import NO_EVENT
from timefuse.plots.periods import period, shown_timeline, start_text, time_name
from timefuse.plots.text import THE_EVENT, class_name, printable
from timefuse.report.run import Run, Scored
from timefuse.report.term_names import Term, terms_by_name
from timefuse.spelling import as_text, fold

_UNITS = ("hour", "day", "week", "month", "year", "wave", "visit")
# Ages that stay within these are in years. A child's may be in months.
_ADULT_YEARS = (12, 125)
# Beyond this, or its inverse, the digits of a ratio say nothing.
_LARGEST_RATIO = 10_000
_SMALLEST_P = 0.001


class TextTable(NamedTuple):
    """Plain cells, which a word processor takes as they are. The first `n_text` columns are not numbers."""

    header: list[str]
    rows: list[list[str]]
    n_text: int = 1

    def without_empty_columns(self) -> "TextTable":
        kept = [j for j in range(len(self.header)) if not j or any(row[j] for row in self.rows)]
        rows = [[row[j] for j in kept] for row in self.rows]
        return TextTable([self.header[j] for j in kept], rows, sum(j < self.n_text for j in kept))


class Wording:
    def __init__(self, run: Scored) -> None:
        self._run, self._view = run, view(run.model)
        column = time_name(run.model)
        words = re.findall(r"[a-z]+", f"{column} {run.labels.get(column, '')}".lower())
        timeline = self.timeline = shown_timeline(run.model)
        self.is_age = bool(run.options.birth_date) or any(word in ("age", "ageyrs", "ageyears") for word in words)
        self.time = "age" if self.is_age else column
        # The scale as a noun, where `time` stands before a value: "day 730", but "time alone".
        self.scale = "age" if self.is_age else "time"
        self.over_time = "with age" if self.is_age else "over time"
        self.unit = _unit_among(words)
        in_years = _ADULT_YEARS[0] <= timeline.points[0] and timeline.points[-1] <= _ADULT_YEARS[1]
        if timeline.kind in ("dates", "durations"):
            self.unit = "day"
        elif run.options.birth_date or (self.is_age and self.unit in (None, "wave", "visit")):
            self.unit = "year" if run.options.birth_date or in_years else None
        if stated_unit := run.options.time_unit or (run.options.time is None and run.options.follow_up_unit):
            self.unit = stated_unit.removesuffix("s")
        end = run.options.stop or (run.options.time is None and run.options.follow_up)
        if end and self.unit is None and not self.is_age:
            self.unit = _unit_among(re.findall(r"[a-z]+", f"{end} {run.labels.get(end, '')}".lower()))
        self._terms = terms_by_name(self._view.columns)
        self.has_times = len(timeline.points) > 1
        # Follow-up is the axis of a Cox model of start–stop rows, and no adjustment that a paper would name.
        self.adjusts_for_time = self.has_times and (self.is_age or not timeline.intervals)
        if timeline.intervals and not self.is_age:
            self.time = self.unit or "time"
        if timeline.intervals and run.options.time is None:
            self.over_time = "over follow-up"
        one_each = run.flow.rows_used == run.flow.subjects_used
        # What a row of the table is.
        self.row = "subject" if one_each else "interval" if run.options.stop or timeline.intervals else "visit"
        # What the model's scores are set against.
        self.against_time = self.has_times and not timeline.intervals
        self.baseline = f"{self.scale} alone" if self.against_time else "no predictors"
        self.quantity = "hazard" if run.is_cox else "odds"
        self.has_exposure = isinstance(run, Run) and run.exposures is not None
        self.has_events = run.options.outcome is None
        self.on_its_own = f"given {self.time} alone" if self.adjusts_for_time else "unadjusted"

    def variable(self, name: str) -> str:
        """A column by its label, where the file has one."""
        return printable(self._run.labels.get(name) or name)

    def predictor(self, name: str) -> str:
        """A column or a level of one, as in smoking=current."""
        column, level, history = self._terms.get(name, Term(name))
        # Under `keep_status`, one column is both a predictor and the outcome.
        outcome = self._run.options.outcome
        present = "present " if outcome is not None and fold(column) == fold(outcome) else ""
        text = present + self.variable(column) + ("" if level is None else f" = {printable(level)}")
        return text if history is None else f"{text} ({history})"

    def column_of(self, predictor: str) -> str:
        return self._terms.get(predictor, Term(predictor)).column

    def level(self, column: str, value: str) -> str:
        """Yes and no are read as 1 and 0."""
        is_yes_no = column in self._run.flow.yes_no_columns
        return {"1": "yes", "0": "no"}.get(value, value) if is_yes_no else printable(value)

    def group(self, value: str) -> str:
        """One of the groups of `by`."""
        by = fold(self._run.options.by)
        column = next((name for name in self._run.flow.yes_no_columns if fold(name) == by), None)
        return value if column is None else self.level(column, value)

    def contrast(self, column: str, contrast: Contrast) -> Contrast:
        """With the names that the report uses."""
        reference, left_out = (
            [self.level(column, value) for value in values] for values in (contrast.reference, contrast.left_out)
        )
        if (setting := contrast.setting) is not None:
            setting = Setting(
                setting.kind, self.predictor(setting.predictor), self.level(setting.predictor, setting.value)
            )
        level = self.level(column, contrast.level)
        return contrast._replace(level=level, reference=tuple(reference), left_out=tuple(left_out), setting=setting)

    def is_exposure(self, predictor: str) -> bool:
        exposures = self._run.exposures if isinstance(self._run, Run) else None
        return exposures is not None and any(own.name == self.column_of(predictor) for own in exposures.exposures)

    def outcome(self, label: object) -> str:
        options = self._run.options
        if self._run.is_cox:
            if label == "censored":
                return "censored"
            event = self._run.event
            return class_name(event, options.event and self.variable(options.event), [event, NO_EVENT])
        if self.has_events and label == NO_EVENT:
            return "no event"
        column = options.outcome or options.event
        if options.outcome in self._run.flow.yes_no_columns:
            label = self.level(str(options.outcome), as_text(label))
        return class_name(label, column and self.variable(column), self._view.classes if self.has_events else ())

    def defined(self, label: object) -> str:
        """An outcome, with its code if its name leaves that out."""
        name, column = self.outcome(label), self._run.options.event
        if name != THE_EVENT or column is None:
            return name
        return f"{name} (“{printable(column)}” of {printable(self._run.event if self._run.is_cox else label)})"

    @property
    def base(self) -> str:
        return self.outcome(self._view.classes[self._view.base])

    def given(self, confounders: Iterable[str]) -> str:
        """Continues an estimate: ", adjusted for age, sex and smoking"."""
        names = dict.fromkeys(map(self.variable, confounders))
        listed = in_turn([self.time] * self.adjusts_for_time + list(names), most=6)
        return listed and f", adjusted for {listed}"

    def span(self) -> str | None:
        """The horizon as a length of time, if its unit is known."""
        horizon = self._run.options.horizon
        if horizon is None or isinstance(horizon, str):
            return horizon
        return self.unit and f"{as_text(horizon)} {self.unit}{'' if horizon == 1 else 's'}"

    def horizon(self) -> str:
        """Continues an outcome: "within 5 years", "10 years later"."""
        horizon, span = self._run.options.horizon, self.span()
        if horizon is None:
            return "at the same visit" if self.row == "visit" and not self._run.is_cox else ""
        if self.has_events and span is None and self._run.options.time is None:
            return f"by time {as_text(horizon)}"
        if self.has_events:
            return f"within {span}" if span else f"within {as_text(horizon)} time unit{'' if horizon == 1 else 's'}"
        return f"{span} later" if span else f"when {self.time} had risen by {as_text(horizon)}"

    def target(self) -> str:
        """What is predicted, and how far ahead."""
        outputs = [self.outcome(label) for label in self._view.outputs]
        column = self._run.options.outcome or self._run.options.event
        what = in_turn(outputs, "or") if len(outputs) <= 3 or column is None else self.variable(column)
        comma = "," * (what[-1:].isdigit() and self.horizon()[:1].isdigit())
        return f"{what}{comma} {self.horizon()}".strip()

    def who(self) -> str:
        flow = self._run.flow
        rows = "" if self.row == "subject" else f" with {counted(flow.rows_used, self.row)}"
        return counted(flow.subjects_used, "subject") + rows

    def outcome_counts(self) -> list[str]:
        """How many people had each outcome, beside the rows that it labels."""
        texts, run = [], self._run
        for label, n_rows in run.class_counts.items():
            people = run.people.get(label, 0)
            rows = "" if people == n_rows or self.row == "subject" else f" ({counted(n_rows, self.row)})"
            texts.append(f"{self.outcome(label)}, {counted(people, 'subject')}{rows}")
        return texts

    def period(self, first: int, last: int) -> str:
        return period(self.timeline, first, last)

    def start(self, t: int) -> str:
        return start_text(self.timeline, t)

    def edge(self, t: int) -> str:
        """A time at which a change may lie."""
        return start_text(edges_of(self.timeline), t)

    def point(self, t: int) -> str:
        """Follows "at" or "from"."""
        return self.start(t) if self.timeline.kind == "dates" else self._on_scale(self.start(t))

    def when(self, first: int, last: int) -> str:
        text = self.period(first, last)
        if self.timeline.kind == "dates":
            return f"{'during' if ' to ' in text else 'on'} {text}"
        return f"at {self._on_scale(text)}"

    def _on_scale(self, text: str) -> str:
        """A visit named "wave 2" says its scale itself."""
        return text if text.lower().startswith(self.time.lower()) else f"{self.time} {text}"


def _unit_among(words: Iterable[str]) -> str | None:
    return next((word.removesuffix("s") for word in words if word.removesuffix("s") in _UNITS), None)


def in_turn(parts: Iterable[str], last: str = "and", most: int = 12) -> str:
    """A list as prose, counting what is beyond the first few."""
    texts = list(parts)
    if len(texts) > most:
        texts[most:] = [f"{len(texts) - most:,} more"]
    return f" {last} ".join(filter(None, [", ".join(texts[:-1]), *texts[-1:]]))


def ratio_text(coefficient: float, most_decimals: int = 9) -> str:
    """The exponential, with enough digits to tell it from 0 and from 1."""
    if abs(coefficient) > math.log(_LARGEST_RATIO):
        return f"> {_LARGEST_RATIO:,}" if coefficient > 0 else f"< {1 / _LARGEST_RATIO:g}"
    ratio = math.exp(coefficient)
    if ratio >= 10:
        return f"{ratio:,.{int(ratio < 100)}f}"
    from_one, from_zero = (math.ceil(-math.log10(gap)) for gap in (abs(coefficient) or 1, ratio / 10))
    text = f"{ratio:.{max(2, min(from_one, most_decimals), from_zero)}f}"
    return "1.00" if float(text) == 1 else text


def is_estimable(ratio: Ratio) -> bool:
    return all(0 < figure < math.inf for figure in ratio)


def interval_text(ratio: Ratio, label: bool = False, p: float | None = None) -> str:
    """With `label`, the brackets say that they hold a 95% interval."""
    if not is_estimable(ratio):
        return "not estimable"
    value, lower, upper = (ratio_text(math.log(figure), 3) for figure in ratio)
    test = "" if p is None else f"; {stated('p', p)}"
    return f"{value} ({'95% CI ' * label}{lower} to {upper}{test})"


def p_text(p: float) -> str:
    """A p-value or a q-value, for a table."""
    return "" if math.isnan(p) else f"< {_SMALLEST_P}" if p < _SMALLEST_P else f"{p:.{2 if p >= 0.1 else 3}f}"


def stated(letter: str, p: float) -> str:
    """The same for a sentence: "p = 0.03", "q < 0.001"."""
    if math.isnan(p):
        return "not tested"
    return f"{letter} {p_text(p)}" if p < _SMALLEST_P else f"{letter} = {p_text(p)}"


def capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def number_text(value: float, decimals: int = 3) -> str:
    return f"{round(value, decimals) + 0.0:.{decimals}f}".replace("-", "−") if math.isfinite(value) else "–"


def share_text(fraction: float) -> str:
    return "under 0.1%" if 0 < fraction < 0.0005 else f"{fraction:.1%}"
