"""A first look at a table: guess its roles, and run every check that a fit with those guesses would run."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace

import pandas as pd

from timefuse.analysis.cohort import Cohort, prepare
from timefuse.analysis.outcome_advice import usual_base
from timefuse.analysis.reading import reader_arguments
from timefuse.analysis.request import Data
from timefuse.issues import Fix, Issue, first_stops
from timefuse.options.catalogue import Options
from timefuse.options.group import kinds_of
from timefuse.options.outcome_options import FollowUpOptions
from timefuse.outcomes.screening.hindsight import FEWEST_SUBJECTS
from timefuse.reading.inspection import RESHAPING, Inspection, inspect_file
from timefuse.spelling import fold

BLANKING = ("na_values", "valid_range")
_MOST_ROUNDS = 5
# What these should be depends on the question, or on what a code means, so no line is written for them.
_USERS_CHOICE = ("where", "censored", "repeated", "follow_up_unit", "time_unit")
_UNSURE_KINDS = ("repeating_id", "may_need_pivot")
# A remedy that blanks this share of a column's values is the user's to turn on, unless other columns bear it out.
_MOST_BLANKED = 0.1
# The items of a questionnaire bear each other out, if so many have the same code.
_MANY_ITEMS = 10
_OUTCOME_GUESSES = (*kinds_of(FollowUpOptions), "outcome", "absorbing", "cox")
# So short that every visit at risk has a label. No check depends on the horizon.
_ANY_HORIZON = 1e-3

_VALUES, _IDS, _OUTCOME, _ENDPOINTS = "the values", "the ids", "the outcome's columns", "other endpoints"


@dataclass
class Review:
    """`options` hold what was given or guessed. `remedies` settle issues, and `choices` are left to the user."""

    inspection: Inspection
    guessed: Options
    options: Options
    remedies: list[Fix] = field(default_factory=list)
    choices: list[Fix] = field(default_factory=list)
    # The severe ones as they were met, and then the warnings that are left once they are settled
    issues: list[Issue] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    checked: list[str] = field(default_factory=list)
    # Those of the cohort that the remedies and choices lead to, with the reasons
    columns_left_out: dict[str, str] = field(default_factory=dict)

    @property
    def suspicions(self) -> list[str]:
        return [issue.message for issue in self.issues if issue.is_severe]

    @property
    def warnings(self) -> list[str]:
        return [issue.message for issue in self.issues if issue.is_warned_of]

    @property
    def unchecked(self) -> list[str]:
        return [name for name in (_VALUES, _IDS, _OUTCOME, _ENDPOINTS) if name not in self.checked]

    @property
    def searched_for_endpoints(self) -> bool:
        return _ENDPOINTS in self.checked

    @property
    def settled(self) -> Options:
        return with_fixes(self.options, self.remedies)

    def add(self, issues: Iterable[Issue]) -> list[Issue]:
        """Returns those that are new."""
        new = [issue for issue in issues if issue not in self.issues]
        self.issues += new
        return new


def review_table(data: Data, given: Options) -> Review:
    review = _first_look(data, given)
    if all(issue.fixes and issue.kind not in _UNSURE_KINDS for issue in review.inspection.suspicions):
        _check_cohort(data, review)
    if review.settled.subject != review.options.subject:  # the other guesses were made of the wrong people
        again = review_table(data, replace(given, subject=review.settled.subject))
        again.remedies += [fix for fix in review.remedies if fix.option == "subject"]
        again.add(issue for issue in review.issues if any(fix.option == "subject" for fix in issue.fixes[:1]))
        return again
    review.add(review.inspection.warnings)
    review.unknown = _unknown(review)
    return review


def _first_look(data: Data, given: Options) -> Review:
    """Guess the roles from the table as read. One remedy can bring the next issue to light, and improve the guesses."""
    issues, remedies, choices = list[Issue](), list[Fix](), list[Fix]()
    # The issues whose remedies the next reading tries, each with the share of its column that was filled before
    tried: list[tuple[Issue, float]] = []
    for _ in range(_MOST_ROUNDS):
        blanking = [fix for fix in choices if fix.option in BLANKING]
        inspection = inspect_file(data, **reader_arguments(with_fixes(given, remedies + blanking)))
        for issue, filled in tried:
            if _blanks_much(issue, filled, inspection.share_filled(issue.column)) and not _is_borne_out(issue, issues):
                remedies.remove(issue.fixes[0])
                choices.append(issue.fixes[0])
        new = [issue for issue in inspection.suspicions if issue not in issues]
        issues += new
        choices += [issue.fixes[0] for issue in new if issue.kind in _UNSURE_KINDS]
        sure = [issue for issue in new if issue.fixes and issue.kind not in _UNSURE_KINDS]
        tried = [(issue, inspection.share_filled(issue.column)) for issue in sure]
        fixes = [issue.fixes[0] for issue in sure]
        remedies += fixes
        guesses = {name: value for name, value in asdict(inspection.guesses).items() if value is not None}
        reshaping = [fix for fix in fixes if fix.option in RESHAPING]
        if reshaping == fixes:
            break
        if reshaping:
            step = None if "birth_date" in guesses else guesses.get("time_step")
            given = Options(subject=guesses.get("subject"), time=guesses.get("time"), time_step=step).overridden_by(
                given
            )
    if given.has_outcome:
        guesses = {name: value for name, value in guesses.items() if name not in _OUTCOME_GUESSES}
    taken = set(map(fold, given.role_columns.values()))
    if fold(guesses.get("subject")) in taken:
        del guesses["subject"]
    if fold(guesses.get("time")) in taken:
        guesses = {name: value for name, value in guesses.items() if name not in ("time", "time_step", "birth_date")}
    if given.horizon is not None:
        guesses.pop("cox", None)
    guessed = Options.read(guesses)
    return Review(inspection, guessed, guessed.overridden_by(given), remedies, choices, issues, checked=[_VALUES])


def _blanks_much(issue: Issue, filled_before: float, filled_after: float) -> bool:
    if issue.fixes[0].option not in BLANKING:
        return False
    return filled_before - filled_after >= _MOST_BLANKED * filled_before > 0


def _is_borne_out(issue: Issue, issues: list[Issue]) -> bool:
    if issue.kind != "missing_code":
        return issue.kind == "shared_code"
    codes = [_codes(other) for other in issues if other.kind == "missing_code"]
    return codes.count(_codes(issue)) >= _MANY_ITEMS


def _codes(issue: Issue) -> object:
    by_column = issue.fixes[0].value
    return by_column[str(issue.column)] if isinstance(by_column, Mapping) else None


def _check_cohort(data: Data, review: Review) -> None:
    """Prepare the cohort as a fit would, applying the remedies of its severe issues and going on."""
    for _ in range(_MOST_ROUNDS):
        options = with_fixes(review.settled, review.choices)
        if not options.has_outcome and (options.subject is None or options.time is None):
            return
        if options.has_outcome and options.outcome is None and not options.cox:
            options = replace(options, horizon=options.horizon or _ANY_HORIZON)
        cohort, _, issues = prepare(data, replace(options, censoring_weights=False))
        if cohort is not None:
            review.checked.append(_IDS)
            if isinstance(cohort, Cohort):
                _take_in(cohort, issues, options, review)
            review.add(issue for issue in issues if issue.is_warned_of)
            return
        settling = [issue for issue in review.add(first_stops(issues)) if issue.fixes]
        settling = [issue for issue in settling if issue.fixes[0] not in (*review.remedies, *review.choices)]
        if not settling:
            return
        for issue in settling:
            is_users = issue.kind in _UNSURE_KINDS or issue.fixes[0].option in _USERS_CHOICE
            (review.choices if is_users else review.remedies).append(issue.fixes[0])


def _take_in(cohort: Cohort, issues: list[Issue], options: Options, review: Review) -> None:
    review.checked.append(_OUTCOME)
    if (options.cox or options.horizon is not None) and cohort.flow.subjects_used >= FEWEST_SUBJECTS:
        review.checked.append(_ENDPOINTS)
    review.columns_left_out = cohort.flow.columns_left_out
    fixes = [issue.fixes[0] for issue in issues if issue.kind == "base_is_the_event"]
    if not fixes and options.absorbing and options.horizon is None and options.base_class is None:
        # The horizon is still to be chosen, and a long one makes an absorbing class the most frequent.
        base = usual_base(pd.Series(cohort.y).value_counts().index.tolist(), options.absorbing)
        fixes = [] if base is None else [Fix("base_class", base)]
    review.options = with_fixes(review.options, fixes)


def _unknown(review: Review) -> list[str]:
    options, unknown = review.options, []
    if options.subject is None:
        unknown.append(
            "No column looks like a person's id, so each row is taken for one person. If not, give `subject`."
        )
    if options.time is None and review.inspection.repeats and not options.follow_up:
        unknown.append("No column could be recognised as the time of a visit. Give it as `time`.")
    if not options.has_outcome:
        unknown.append(
            "The outcome could not be recognised. Give `outcome`; or `event` with `event_time`, `follow_up` or `stop`; "
            "or `events`."
        )
    elif (
        review.guessed.event
        and not review.guessed.censored
        and any(fix.option == "exclude" for fix in review.remedies[-1:])
    ):
        unknown.append(
            f"{review.guessed.event!r} was taken for the outcome, but the table may hold others. To study another, "
            "inspect the file again with its `event` and time, or with `events`."
        )
    return unknown


def with_fixes(options: Options, fixes: list[Fix]) -> Options:
    """Lists of names and of codes add up. Any other value replaces the one before."""
    for fix in fixes:
        value, before = getattr(Options.read({fix.option: fix.value}), fix.option), getattr(options, fix.option)
        if isinstance(before, dict):
            value = before | {key: _joined(before.get(key), own) for key, own in value.items()}
        elif fix.option not in ("pivot", "time_order"):
            value = _joined(before, value)
        options = replace(options, **{fix.option: value})
    return options


def _joined(before: object, value: object) -> object:
    return list(dict.fromkeys(before + value)) if isinstance(before, list) and isinstance(value, list) else value
