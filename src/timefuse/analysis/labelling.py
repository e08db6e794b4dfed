"""The last stage of `prepare`: from placed rows to predictors, an outcome and weights, accounting for all of them."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import chain

import numpy as np
import pandas as pd

from timefuse.analysis.as_trained import options_to_remember
from timefuse.analysis.outcome_advice import advise_on_base, note_unsought_change
from timefuse.analysis.placing import Placed
from timefuse.analysis.prepared import Cohort
from timefuse.analysis.screens import ColumnFacts, screen_cohort
from timefuse.analysis.spread_visits import SpreadVisits
from timefuse.analysis.supplied_keys import KeyColumns
from timefuse.analysis.weighing import weigh_rows
from timefuse.errors import unknown_name
from timefuse.issues import Note
from timefuse.options.catalogue import Options
from timefuse.options.outcome_options import FollowUpOptions, StatusOptions
from timefuse.outcomes.column_batches import without_columns
from timefuse.outcomes.labelled import Labels, label_classes, label_survival
from timefuse.outcomes.labels.event_options import EventOptions
from timefuse.outcomes.labels.labelling import Rows, has_label
from timefuse.reading.column_schema import Column
from timefuse.reading.lazy_table import Spread
from timefuse.reading.log import Log
from timefuse.reading.read_options import NOT_A_PREDICTOR
from timefuse.reading.recipe import Meanings, Recipe
from timefuse.reading.visits import Visits
from timefuse.report.run import Flow
from timefuse.spelling import as_text, find_column, find_names


def label_cohort(
    placed: Placed, keys: KeyColumns, options: Options, recipe: Recipe | None, spread: SpreadVisits | None, log: Log
) -> tuple[Cohort, Recipe]:
    """The predictors are screened only without a `recipe`, which has its own."""
    visits, labels, rows = _label_rows(placed.visits, keys, options, recipe, log)
    design = _design_columns(visits, labels, options, recipe, log)
    columns_left_out = log.columns_left_out | {str(name): "defines the outcome" for name in labels.defining}
    columns_left_out |= {name: f"the {role}" for role, name in design.items()}
    predictors = without_columns(visits.frame, [*labels.defining, *design.values()])

    X: pd.DataFrame | Spread = predictors
    by, facts = None, ColumnFacts()
    if recipe is None:
        screened = screen_cohort(keys.added_to(predictors), labels, keys, options, spread, visits, facts)
        for note in screened.notes:
            log.note(note, kind=note.kind)
        by = _groups(screened.X, visits, options, spread)
        only_groups = [] if by is None or _is_predictor(str(by.name), options) else [str(by.name)]
        facts.columns = [column for column in facts.columns if column.name not in only_groups]
        X = _without(screened.X, [*keys.supplied, *only_groups])
        columns_left_out = dict.fromkeys(only_groups, NOT_A_PREDICTOR) | columns_left_out
        columns_left_out |= {str(name): reason for name, reason in screened.left_out.items()}
    elif options.by is not None:
        by = visits.frame[find_column(visits.frame, options.by, "`by`")]

    weighed = weigh_rows(visits.frame, list(X.columns), labels, keys, design, options, spread)
    if "cluster" in design:
        # A subject who moved is in the cluster of the chosen rows.
        X = _with_column(X, visits.frame[design["cluster"]].where(visits.chosen))
    if recipe is None:
        advise_on_base(labels, weighed, options)
        note_unsought_change(labels, keys, options, log)
        recipe = _learned_recipe(visits, labels, keys, design, rows.learned(), facts, options, log)

    variables = {column.name: column.label for column in recipe.columns if column.label} | visits.labels
    y = labels.y.rename(variables.get(labels.y.name, labels.y.name)) if isinstance(labels.y, pd.Series) else labels.y
    subjects = keys.subjects(visits.frame)
    read_as_answers = [str(issue.column) for issue in log.issues if issue.kind == "yes_no"]
    booleans = [str(name) for name, dtype in visits.frame.dtypes.items() if dtype.kind == "b"]
    cohort = Cohort(
        X=X,
        y=y,
        subject=keys.subject,
        time=keys.time,
        cluster=design.get("cluster"),
        base_class=labels.base_class if options.base_class is None else options.base_class,
        weights=weighed.weights,
        used=weighed.used,
        chosen=visits.chosen,
        censoring=weighed.summary,
        flow=Flow(
            rows_read=placed.rows_read,
            rows_used=int(weighed.used.sum()),
            subjects_read=placed.subjects_read,
            subjects_used=len(np.unique(subjects[weighed.used])),
            rows_skipped=log.left_out,
            rows_left_out=placed.left_out | rows.left_out | weighed.left_out,
            columns_left_out=columns_left_out,
            notes=_notes(log),
            yes_no_columns=tuple(dict.fromkeys([*read_as_answers, *booleans, *facts.booleans])),
        ),
        labels=variables,
        people=_count_people(y, subjects),
        event=labels.event,
        exposures=[],
        by=by,
        time_step=None if _are_on_steps(visits, keys, log) else options.time_step,
    )
    return replace(cohort, exposures=cohort.predictors_named(options.exposure, "exposure")), recipe


def _label_rows(
    visits: Visits, keys: KeyColumns, options: Options, recipe: Recipe | None, log: Log
) -> tuple[Visits, Labels, Rows]:
    """The visits that have a subject and a time, with their labels. The others may still hold a subject's event."""
    is_placed = keys.are_placed(visits.frame)
    if recipe is None:
        keys.check_rows_have_an_order(visits.frame, is_placed, options)
    unit = options.time_unit or visits.time_unit
    rows = Rows.of_visits(visits, keys.subject, keys.time, unit, recipe.meanings if recipe else None)
    events = EventOptions(**options.only(FollowUpOptions).keywords())
    if options.cox:
        labels = label_survival(rows, events, options.event_of_interest, options.horizon)
        if recipe.has_intervals if recipe else keys.time is None:
            labels = _over_follow_up(labels)
    else:
        status = options.only(StatusOptions).keywords()
        labels = label_classes(rows, events, horizon=options.horizon, time_step=options.time_step, **status)
    for note in rows.notes:
        log.note(note, kind=note.kind)
    if n_context := int((~visits.chosen).sum()):
        log.note(
            "Rows of the same subjects that `where` leaves out get no label, but tell of their follow-up and lend "
            f"their values to later rows: {n_context:,}.",
            kind="context",
            rows=n_context,
        )
    return replace(visits, frame=rows.frame).take(is_placed), labels.take(is_placed), rows


def _over_follow_up(labels: Labels) -> Labels:
    """Without a time, follow-up itself is the axis along which a hazard ratio may change."""
    if "duration" not in labels.y:
        return labels
    y = pd.DataFrame(labels.y).rename(columns={"duration": "stop"})
    y.insert(0, "start", np.where(has_label(y), 0.0, np.nan))
    return replace(labels, y=y)


def _design_columns(
    visits: Visits, labels: Labels, options: Options, recipe: Recipe | None, log: Log
) -> dict[str, str]:
    """Those of the survey weights and the cluster, by their option."""
    frame = without_columns(visits.frame, labels.defining)
    given = {"weights": options.weights, "cluster": options.cluster if options.clusters else None}
    design = {role: find_column(frame, name, f"`{role}`") for role, name in given.items() if name}
    if recipe is None or recipe.cluster is None or options.cluster is not None:
        return design
    for name in find_names(frame, recipe.cluster, "", optional=True):
        if frame[name][has_label(labels.y)].notna().all():
            return design | {"cluster": name}
    log.note(
        f"Training's cluster {recipe.cluster!r} is absent here or has gaps, so subjects count as independent.",
        kind="cluster_unknown",
        column=recipe.cluster,
    )
    return design


def _are_on_steps(visits: Visits, keys: KeyColumns, log: Log) -> bool:
    """Whether reading made the times: a row at hour 48 is then no bin from 48 to 59. Dates read better as bins."""
    return "time_step" in log.settled and visits.frame[keys.time].dtype.kind != "M"


def _learned_recipe(
    visits: Visits,
    labels: Labels,
    keys: KeyColumns,
    design: dict[str, str],
    of_outcome: Meanings,
    facts: ColumnFacts,
    options: Options,
    log: Log,
) -> Recipe:
    columns = [] if keys.subject is None else [Column(keys.subject, "identifier")]
    if keys.time is not None:
        columns.append(Column.of(visits.frame[keys.time]))
    codes = {}
    for column in facts.columns:
        of_levels = {label: code for label, code in visits.codes.get(column.name, {}).items() if label in column.levels}
        if of_levels:
            codes[str(column.name)] = of_levels
    reading, labelling = options_to_remember(options, log.settled)
    return Recipe(
        (*columns, *facts.columns),
        keys.subject,
        keys.time,
        design.get("cluster"),
        meanings=replace(of_outcome, flags=tuple(facts.flags), codes=codes),
        has_intervals="start" in labels.y if options.cox else False,
        read_options=reading,
        outcome_options=labelling,
    )


def _notes(log: Log) -> list[Note]:
    """The flow has its own account of the rows that were skipped."""
    return [note for note in dict.fromkeys(log.notes) if note.kind != "rows_skipped"]


def _groups(
    X: pd.DataFrame | Spread, visits: Visits, options: Options, spread: SpreadVisits | None
) -> pd.Series | None:
    """The column `by`, which may be a predictor, the cluster, or one that is left out."""
    if options.by is None:
        return None
    others = spread.other_columns(visits.frame.index) if spread else ()
    for table in chain([X, visits.frame], others, visits.unused()):
        for name in find_names(table.columns, options.by, "`by`", optional=True):
            return table[name]
    raise unknown_name(options.by, visits.frame.columns, "`by`")


def _is_predictor(name: str, options: Options) -> bool:
    named = [*(options.predictors or ()), *(options.adjust_for or ()), *(options.exposure or ())]
    keys = [options.subject, options.time, options.cluster]
    return options.predictors is None or bool(find_names([name], [*named, *filter(None, keys)], "", optional=True))


def _without(X: pd.DataFrame | Spread, names: list[Hashable]) -> pd.DataFrame | Spread:
    if isinstance(X, pd.DataFrame):
        return without_columns(X, [name for name in names if name in X])
    columns = tuple(name for name in X if name not in names)
    return replace(X, columns=columns, held=X.held.drop(columns=names, errors="ignore"))


def _with_column(X: pd.DataFrame | Spread, column: pd.Series) -> pd.DataFrame | Spread:
    if isinstance(X, Spread):
        return X.assign(**{str(column.name): column})
    X = X.copy(deep=False)
    X[column.name] = column.array
    return X


def _count_people(y: pd.Series | pd.DataFrame, subjects: np.ndarray) -> dict[str, int]:
    labelled = has_label(y)
    if isinstance(y, pd.DataFrame):
        cases = len(np.unique(subjects[(y["event"] == 1).to_numpy()]))
        return {"censored": len(np.unique(subjects[labelled])) - cases, "event": cases}
    counts = pd.Series(subjects[labelled]).groupby(y[labelled].to_numpy(dtype=object), sort=False).nunique()
    return {as_text(name): int(count) for name, count in counts.items()}
