"""The one way from a source to a cohort, for fit, inspect, predict and validate, and for spread input."""

from dataclasses import replace

from timefuse.analysis.as_trained import meanings_that_hold, with_trained_meaning
from timefuse.analysis.labelling import label_cohort
from timefuse.analysis.placing import place_rows
from timefuse.analysis.prepared import Cohort as Cohort
from timefuse.analysis.prepared import Prepared
from timefuse.analysis.reading import read_options, read_visits
from timefuse.analysis.request import Data
from timefuse.analysis.spread_visits import SpreadVisits
from timefuse.analysis.supplied_keys import KeyColumns
from timefuse.options.catalogue import Options
from timefuse.reading.lazy_table import is_spread
from timefuse.reading.log import Log
from timefuse.reading.recipe import Recipe
from timefuse.reading.visits import Visits
from timefuse.spelling import check_not_excluded


def prepare(source: Data, options: Options, recipe: Recipe | None = None) -> Prepared:
    """Read, check and label a table. Nothing that is wrong with it is raised: it comes back as issues.

    Without a `recipe`, the table's meaning is decided, and returned as one. With it, `options` need only hold what is
    given anew and the outcome, if that is wanted; what does not fit the recipe is an issue.
    """
    log, made = Log(), None
    with log.catching():
        made = _run_stages(source, options, recipe, log)
    cohort, recipe = (None, None) if made is None or log.suspicions else made
    return Prepared(cohort, recipe, log.issues)


def prepare_cohort(source: Data, options: Options) -> Cohort:
    """For a caller that needs no recipe, and stops at a severe issue."""
    return prepare(source, options).labelled()


def _run_stages(
    source: Data, options: Options, recipe: Recipe | None, log: Log
) -> tuple[Cohort | Visits, Recipe | None] | None:
    if recipe is not None:
        recipe = replace(recipe, meanings=meanings_that_hold(recipe, options))
        options = with_trained_meaning(options, recipe, log)
    elif not (options.wide or options.wide_pattern):
        for roles in (options.role_columns, *({"events": name} for name in options.columns_of_events())):
            check_not_excluded(options.exclude or [], roles)

    spread = SpreadVisits(source, options, log) if recipe is None and is_spread(source) else None
    visits = spread.visits if spread else read_visits(source, read_options(options, recipe), log)
    if log.suspicions:
        return None
    if recipe is not None and not options.has_outcome:  # every row gets its prediction
        return visits, recipe

    # The reader has put a step such as "12h" into the unit of the time.
    options = replace(options, time_step=Options.read(log.settled).time_step or options.time_step)
    keys = KeyColumns.of(visits.frame, options)
    if recipe is None and options.has_outcome:
        keys.check_subjects_differ(visits, spread, options)
    placed = place_rows(visits, keys, options, spread, log)
    if not options.has_outcome:
        return placed.visits, None
    return label_cohort(placed, keys, options, recipe, spread, log)
