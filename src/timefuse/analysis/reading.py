"""The first stage of `prepare`: turn the options of an analysis into those of the reader."""

from collections.abc import Collection, Hashable
from typing import Any

from timefuse.analysis.request import Data
from timefuse.options.catalogue import Options
from timefuse.options.data_options import ReadingOptions
from timefuse.reading.log import Log
from timefuse.reading.read_options import ReadOptions
from timefuse.reading.recipe import Recipe
from timefuse.reading.visits import Visits


def read_visits(source: Data, options: ReadOptions, log: Log) -> Visits:
    from timefuse.reading.pipeline import read_table  # loads PyArrow, which `import timefuse` should not

    return read_table(source, options, log, share=True)


def read_options(options: Options, recipe: Recipe | None = None) -> ReadOptions:
    arguments = reader_arguments(options)
    if recipe is not None and options.has_outcome and options.cluster is None:
        arguments["cluster"] = recipe.cluster
    if recipe is not None:  # a model that was not fitted to steps has none here
        arguments["time_step"] = Options.read({"time_step": recipe.read_options.get("time_step")}).time_step
    return ReadOptions(**arguments, recipe=recipe)


def reader_arguments(options: Options) -> dict[str, Any]:
    """The fields of `ReadOptions`."""
    columns = Options(
        subject=options.subject,
        time=options.time,
        time_step=options.time_step,
        exclude=options.exclude,
        predictors=options.predictors,
        categorical=options.categorical,
        reference=options.reference,
    )
    arguments = options.only(ReadingOptions).keywords() | columns.keywords()
    if options.na_values is not None:
        arguments["na_values"] = {column or None: codes for column, codes in options.na_values.items()}
    asked_for = [*(options.adjust_for or ()), *(options.exposure or ()), *filter(None, [options.by])]
    roles = [name for role, name in options.role_columns.items() if role != "birth_date"]
    ends = [options.event_time, options.follow_up, None if options.stop else options.event]
    return arguments | {
        "ages": options.event_times,
        "keep": roles + asked_for,
        # Only the table can tell whether a colon in `events` parts two columns, so each meaning is listed.
        "outcome_columns": roles + options.columns_of_events(),
        "fixed_columns": [*filter(None, [*ends, options.birth_date]), *options.columns_of_events()],
        "cluster": options.cluster if options.clusters else None,
    }


def named_by_role(options: Options, columns: Collection[Hashable] | None = None) -> list[tuple[str, str]]:
    """Each option that defines the outcome or the sample, with each of `columns` that it names, or all that it may."""
    return [*options.role_columns.items(), *(("events", name) for name in options.columns_of_events(columns))]
