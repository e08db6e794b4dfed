"""Keep a recipe in a model, get it back, and put the options of a later call on top of it."""

from collections.abc import Mapping
from dataclasses import replace

from timefuse.errors import InputError
from timefuse.estimators.model import Model
from timefuse.estimators.view import view
from timefuse.options.catalogue import Options, Validating
from timefuse.options.data_options import FileOptions, ReadingOptions
from timefuse.options.group import kinds_of
from timefuse.options.kinds import Typed
from timefuse.options.outcome_options import FollowUpOptions, OutcomeOptions, StatusOptions
from timefuse.reading.log import Log
from timefuse.reading.recipe import Meanings, Recipe

# These say where one file lay, how it was saved and which of its rows counted. The reader takes from the recipe
# whichever of them a later table bears out.
_OF_ONE_FILE = (*(name for name in kinds_of(FileOptions) if name not in ("wide", "date_format")), "where")

_EVENTS, _STATUS = tuple(kinds_of(FollowUpOptions)), tuple(kinds_of(StatusOptions))
# Giving one of these sets aside training's other ways of defining the outcome.
_REPLACES = {
    "outcome": _EVENTS,
    "event": (*_STATUS, "events", "last_seen", "censored"),
    "events": (*_STATUS, "event", "event_time", "stop", "censored"),
    "event_time": ("follow_up", "follow_up_unit", "stop"),
    "follow_up": ("event_time", "stop"),
    "stop": ("event_time", "follow_up", "follow_up_unit"),
}


def options_to_remember(options: Options, settled: Mapping[str, object]) -> tuple[dict[str, Typed], dict[str, Typed]]:
    """Those of reading, with what the reader `settled` by itself, and those of the outcome."""
    reading = replace(options.overridden_by(Options.read(settled)), join=list(options.joined_files) or None)
    kept = reading.as_typed(ReadingOptions)
    if reading.wide or reading.wide_pattern or reading.pivot:  # excluded columns matter only to reshaping
        kept |= Options(exclude=options.exclude).as_typed()
    if "time_step" in settled:  # the rows were made by it
        kept |= Options(time_step=reading.time_step).as_typed()
    labelling = replace(reading, censoring_weights=options.weights_for_censoring).as_typed(OutcomeOptions)
    return kept, labelling | Options(event_of_interest=options.event_of_interest).as_typed()


def keep_recipe(model: Model, recipe: Recipe | None) -> None:
    """A model has its own account of the columns."""
    assert recipe is not None
    model.read_options_, model.outcome_options_ = recipe.read_options, recipe.outcome_options
    used = {str(column.name) for column in model._columns}
    codes = {name: codes for name, codes in recipe.meanings.codes.items() if name in used}
    model.__dict__.update(_meanings=replace(recipe.meanings, codes=codes))


def recipe_of(model: Model) -> Recipe:
    fitted = view(model)
    inputs, columns = fitted.inputs, model._columns
    places = (inputs.subject, inputs.time, inputs.cluster)
    subject, time, cluster = (None if place is None else str(inputs.names[place]) for place in places)
    names = frozenset(column.name for column in columns)
    return Recipe(
        columns,
        subject,
        time,
        cluster if inputs.by_name else None,
        optional=names - set(fitted.needed) if inputs.by_name else frozenset(),
        meanings=getattr(model, "_meanings", Meanings()),
        has_intervals=fitted.timeline.intervals,
        read_options=dict(getattr(model, "read_options_", None) or {}),
        outcome_options=dict(getattr(model, "outcome_options_", None) or {}),
    )


def saved_options(typed: Mapping[str, object]) -> Options:
    try:
        return Options.read_typed(typed, "its saved options")
    except (TypeError, ValueError) as error:
        raise InputError(f"The model file is damaged: {error} Restore it, or fit again.") from None


def over_trained_reading(given: ReadingOptions, recipe: Recipe) -> Options:
    """Training's options under those given now. Codes, ranges and what is said of single columns add up."""
    trained = saved_options(recipe.read_options)
    codes = {name: list(listed) for name, listed in (trained.na_values or {}).items()}
    for name, listed in (given.na_values or {}).items():
        codes.setdefault(name, []).extend(listed)
    return replace(
        trained.overridden_by(given),
        na_values=codes or None,
        as_is=[*(trained.as_is or ()), *(given.as_is or ())] or None,
        valid_range=list(dict.fromkeys([*(trained.valid_range or ()), *(given.valid_range or ())])) or None,
        recode=(trained.recode or {}) | (given.recode or {}) or None,
        labels=(trained.labels or {}) | (given.labels or {}) or None,
    )


def with_trained_meaning(given: Options, recipe: Recipe, log: Log) -> Options:
    """The options by which a later table is read."""
    options = replace(over_trained_reading(given, recipe), **{name: getattr(given, name) for name in _OF_ONE_FILE})
    inherited = replace(options, labels=None, **dict.fromkeys(name for name in given.given() if name != "labels"))
    if inherited.given():
        log.note(f"Read as in training, with {inherited.as_flags()}.", kind="as_trained")
    return replace(options, subject=recipe.subject, time=recipe.time)


def outcome_as_trained(given: Validating, recipe: Recipe) -> Options:
    """The options given now, with training's outcome wherever they leave it open."""
    set_aside = {name: None for role in given.given() for name in _REPLACES.get(role, ())}
    return replace(saved_options(recipe.outcome_options), **set_aside).overridden_by(given)


def meanings_that_hold(recipe: Recipe, options: Options) -> Meanings:
    """Without those that rested on an option which is now another."""
    trained, meanings = saved_options(recipe.outcome_options), recipe.meanings

    def differ(*names: str) -> bool:
        return any(getattr(options, name) != getattr(trained, name) for name in names)

    same_events = options.as_typed().get("events") == recipe.outcome_options.get("events")
    if differ("follow_up", "follow_up_unit", "time_unit", "stop") or not same_events:
        meanings = replace(meanings, follow_up_factor=None)
    if differ("event", "censored") or not same_events:
        outcomes = {role: replace(values, censoring=None) for role, values in meanings.outcomes.items()}
        meanings = replace(meanings, outcomes=outcomes)
    return meanings
