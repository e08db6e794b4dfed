"""A first look at a table: guess its roles, and run every check that a fit with those guesses would run."""

import warnings
from dataclasses import asdict, dataclass, field, replace

from timefuse.analysis.cohort import prepare_cohort
from timefuse.analysis.reading import read_with_unused, reader_arguments
from timefuse.analysis.request import Data
from timefuse.analysis.screens import screen_visits
from timefuse.errors import DataWarning, InputError
from timefuse.issues import Fix, issues_of
from timefuse.options.catalogue import Options
from timefuse.options.outcome_options import FollowUpOptions, StatusOptions
from timefuse.outcomes.screening.hindsight import FEWEST_SUBJECTS
from timefuse.reading.inspection import RESHAPING, Inspection, inspect_file
from timefuse.spelling import find_column

_MOST_ROUNDS = 5
# What these should be depends on the question, or on what a code means, so no line is written for them.
_USERS_CHOICE = ("where", "censored", "repeated", "follow_up_unit", "time_unit")
_OUTCOME_GUESSES = ("outcome", "absorbing", "event", "event_time", "stop", "follow_up", "follow_up_unit")
# So short that every visit at risk has a label. No check depends on the horizon.
_ANY_HORIZON = 1e-3

_VALUES, _IDS, _OUTCOME, _ENDPOINTS = "the values", "the ids", "the outcome's columns", "other endpoints"


@dataclass
class Review:
    """`options` hold what was given or guessed. `remedies` settle suspicions, and `choices` are left to the user."""

    inspection: Inspection
    guessed: Options
    options: Options
    remedies: list[Fix] = field(default_factory=list)
    choices: list[Fix] = field(default_factory=list)
    suspicions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    checked: list[str] = field(default_factory=list)

    @property
    def unchecked(self) -> list[str]:
        return [name for name in (_VALUES, _IDS, _OUTCOME, _ENDPOINTS) if name not in self.checked]

    @property
    def settled(self) -> Options:
        return with_fixes(self.options, self.remedies)


def review_table(data: Data, given: Options) -> Review:
    suspicions, remedies = list[str](), list[Fix]()
    for _ in range(_MOST_ROUNDS):  # one remedy can bring the next suspicion to light, and improve the guesses
        inspection = inspect_file(data, **reader_arguments(with_fixes(given, remedies)))
        new = [suspicion for suspicion in inspection.suspicions if suspicion.message not in suspicions]
        suspicions += [suspicion.message for suspicion in new]
        fixes = [suspicion.fixes[0] for suspicion in new if suspicion.fixes]
        remedies += fixes
        if not fixes or any(fix.option in RESHAPING for fix in fixes):
            guesses = {name: value for name, value in asdict(inspection.guesses).items() if value is not None}
            if all(fix.option in RESHAPING for fix in fixes):
                break
            given = Options(subject=guesses.get("subject"), time=guesses.get("time")).overridden_by(given)
    guesses = {name: value for name, value in asdict(inspection.guesses).items() if value is not None}
    if given.given(FollowUpOptions) or given.outcome:
        guesses = {name: value for name, value in guesses.items() if name not in _OUTCOME_GUESSES}
    guessed = Options.read(guesses)
    review = Review(inspection, guessed, guessed.overridden_by(given), remedies, suspicions=suspicions)
    review.checked.append(_VALUES)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        if all(suspicion.fixes for suspicion in inspection.suspicions):
            _check_cohort(data, review)
    if review.settled.subject != review.options.subject:  # the other guesses were made of the wrong people
        again = review_table(data, replace(given, subject=review.settled.subject))
        of_ids = next(message for message in review.suspicions if "`subject=" in message)
        remedies = [*again.remedies, *(fix for fix in review.remedies if fix.option == "subject")]
        return replace(again, remedies=remedies, suspicions=[*again.suspicions, of_ids])
    ours = [warning.message.marked for warning in caught if isinstance(warning.message, DataWarning)]
    review.warnings = list(dict.fromkeys([*inspection.warnings, *ours]))
    review.unknown = _unknown(review)
    return review


def _check_cohort(data: Data, review: Review) -> None:
    """Try each remedy in turn, to see what lies behind it."""
    for _ in range(_MOST_ROUNDS):
        options = with_fixes(review.settled, review.choices)
        try:
            review.checked += _run_checks(data, options)
            return
        except InputError as error:
            review.suspicions.append(error.marked)
            fix = first_remedy(error)
            if fix is None or fix in (*review.remedies, *review.choices):
                return
            is_sure = issues_of(error)[0].kind != "repeating_id" and fix.option not in _USERS_CHOICE
            (review.remedies if is_sure else review.choices).append(fix)


def _run_checks(data: Data, options: Options) -> list[str]:
    if not _has_outcome(options):
        if options.subject is None or options.time is None:
            return []
        visits, unused = read_with_unused(data, options)
        subject, time = (find_column(visits, name, "") for name in (options.subject, options.time))
        screen_visits(visits, subject, time, options, None, unused)
        return [_IDS]
    horizon = options.horizon or (None if options.outcome else _ANY_HORIZON)
    cohort = prepare_cohort(data, replace(options, horizon=horizon, censoring_weights=False))
    searched = horizon is not None and cohort.flow.subjects_used >= FEWEST_SUBJECTS
    return [_IDS, _OUTCOME, *([_ENDPOINTS] if searched else [])]


def _has_outcome(options: Options) -> bool:
    return bool(options.given(FollowUpOptions) or options.only(StatusOptions).outcome)


def _unknown(review: Review) -> list[str]:
    options, unknown = review.options, []
    if options.subject is None:
        unknown.append(
            "No column looks like a person's id, so each row is taken for one person. If not, give `subject`."
        )
    if options.time is None and review.inspection.repeats and not options.follow_up:
        unknown.append("No column could be recognised as the time of a visit. Give it as `time`.")
    if not _has_outcome(options):
        unknown.append(
            "The outcome could not be recognised. Give `outcome`; or `event` with `event_time`, `follow_up` or `stop`; "
            "or `events`."
        )
    elif review.guessed.event and any(fix.option == "exclude" for fix in review.remedies[-1:]):
        unknown.append(
            f"{review.guessed.event!r} was taken for the outcome, but the table may hold others. To study another, "
            "inspect the file again with its `event` and time, or with `events`."
        )
    return unknown


def first_remedy(error: InputError) -> Fix | None:
    """The likeliest fix of the first issue behind an error that has one."""
    return next((issue.fixes[0] for issue in issues_of(error) if issue.fixes), None)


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
