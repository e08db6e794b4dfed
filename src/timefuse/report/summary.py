"""A run in a few lines, for a terminal."""

from collections import defaultdict
from collections.abc import Iterator

from timefuse.errors import counted, listing
from timefuse.estimators.view import view
from timefuse.issues import Note
from timefuse.performance.external import Validation
from timefuse.report import exposure
from timefuse.report.association_table import association_sentence
from timefuse.report.coefficients import coefficient_table
from timefuse.report.findings import MOST_SENTENCES, headline, sentences
from timefuse.report.model_section import needs_sentence
from timefuse.report.model_terms import terms_sentence
from timefuse.report.performance import calibration_lines, group_lines, shift_table, verdict
from timefuse.report.run import Flow, Run, Scored
from timefuse.report.wording import Wording, in_turn

_MOST_CLASSES = 13

_MOST_OF_A_KIND = 3


def title(run: Scored, words: Wording) -> str:
    if isinstance(run, Run) and run.exposures is not None:
        names = in_turn((words.variable(own.name) for own in run.exposures.exposures), most=3)
        return f"The association of {names} with {words.target()}"
    return f"Predictors of {words.target()}"


def summary_lines(run: Run) -> list[str]:
    words = Wording(run)
    lines = [title(run, words) + ("" if run.is_cox else f", against {words.base}"), ""]
    for message in run.alarms:
        lines += [f"Check this first: {message}", ""]
    if run.exposures is not None:
        lines += [*exposure.sentences(run.exposures, words, run.ratio), *exposure.notes(run.exposures, words)]
        lines += ["", exposure.APART] * run.searched
    if run.findings is not None and (run.searched or run.exposures is None):
        told = sentences(run.findings, words, run.ratio)
        lines += [headline(run.findings, words), *(f"- {text}" for text in told)]
        if run.associations is not None and run.searched:
            lines.append(association_sentence(run.associations, words, run.findings))
    elif run.findings is None:
        rows = coefficient_table(view(run.model), words, MOST_SENTENCES).rows
        lines.append(f"The model's leading penalised {run.ratio}s:" if rows else "No predictor was selected.")
        lines += [f"- {' on '.join(row[:-1])}: {row[-1]}" for row in rows]
    lines += [
        "",
        needs_sentence(run, words, most=8),
        *score_lines(run, words, terms_sentence(run, words, most=3)),
        *row_lines(run.flow),
    ]
    outcomes = words.outcome_counts()
    penalties = ", ".join(f"{name} {value:.4g}" for name, value in run.penalties_in_use.items())
    lines.append("Known outcomes: " + "; ".join(outcomes[:_MOST_CLASSES]) + "; …" * (len(outcomes) > _MOST_CLASSES))
    lines.append(f"Penalties ({'chosen' if run.is_tuned else 'fixed'}): {penalties}")
    return [*lines, f"The run gave {counted(len(run.warnings), 'warning')}."] if run.warnings else lines


def validation_lines(run: Scored) -> list[str]:
    words, validation = Wording(run), run.evaluation
    assert isinstance(validation, Validation)
    lines = [f"Validation of a model of {words.target()}, with no refitting", "", *score_lines(run, words)]
    lines += calibration_lines(validation, words)
    if validation.groups is not None:
        lines += group_lines(validation.groups, words)
    differing = dict.fromkeys(row[0] for row in shift_table(validation.shifts, words).rows)
    lines.append(f"Distributed differently from training: {listing(differing, 12) or 'none'}")
    return [*lines, *row_lines(run.flow)]


def score_lines(run: Scored, words: Wording, on_terms: str = "") -> list[str]:
    if run.evaluation is None:
        return [on_terms, ""] if on_terms else []
    losses = run.evaluation.scores.set_index("model")["log_loss"]
    caution = " (optimistic; see `nested`)" if run.evaluation.optimistic else ""
    lines = [f"Held-out log loss: {losses['timefuse']:.3f}{caution}; {losses['time_only']:.3f} from {words.baseline}"]
    if run.censoring is not None and round(run.censoring.effective_size) < run.censoring.n_weighted:
        size = f"{run.censoring.effective_size:,.0f} of {run.censoring.n_weighted:,}"
        lines.append(f"Weighted for censoring: the effective sample size is {size} {words.row}s")
    return [f"{verdict(run.evaluation, words)} {on_terms}".strip(), "", *lines]


def row_lines(flow: Flow, in_a_report: bool = True) -> list[str]:
    lost = flow.subjects_read - flow.subjects_used
    of_all = f" of {flow.subjects_read:,}; {lost:,} left out altogether" if lost else ""
    return [
        f"Rows used: {flow.rows_used:,} of {flow.rows_read:,}, from {counted(flow.subjects_used, 'subject')}{of_all}",
        *(f"  {count:,} left out: {reason}" for reason, count in flow.rows_left_out.items()),
        *(f"  {count:,} skipped in reading: {reason}" for reason, count in flow.rows_skipped.items()),
        *(f"Note: {note}" for note in (_few_of_a_kind(flow.notes) if in_a_report else flow.notes)),
    ]


def _few_of_a_kind(notes: list[Note]) -> Iterator[str]:
    """A wide file can have hundreds."""
    kinds = defaultdict(list)
    for note in notes:
        kinds[note.kind].append(note)
    for alike in kinds.values():
        many = len(alike) > _MOST_OF_A_KIND
        yield from [f"{alike[0]} The report has {len(alike) - 1:,} more such notes."] if many else alike
