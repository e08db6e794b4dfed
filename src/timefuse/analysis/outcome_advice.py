"""Tell the user where the way in which the outcome was stated gives another analysis than they may expect."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from timefuse.analysis.supplied_keys import KeyColumns
from timefuse.analysis.weighing import Weighed
from timefuse.features.intervals import cut_into_intervals
from timefuse.features.timeline import Timeline
from timefuse.issues import Fix, warn
from timefuse.options.catalogue import Options
from timefuse.outcomes.labelled import Labels
from timefuse.reading.log import Log
from timefuse.spelling import as_text, level_key, level_keys


def advise_on_base(labels: Labels, weighed: Weighed, options: Options) -> None:
    """The default base is the most frequent class. If that is the event, every ratio is upside down."""
    if not isinstance(labels.y, pd.Series) or options.outcome is None or options.base_class is not None:
        return
    given = weighed.weights.values()
    weights = np.ones(len(labels.y)) if given is None else np.asarray(given)
    totals = pd.Series(weights[weighed.used]).groupby(labels.y[weighed.used].to_numpy(dtype=object)).sum()
    classes = totals.sort_values(ascending=False, kind="stable").index.tolist()
    better = usual_base(classes, options.absorbing or ())
    if better is None or better == as_text(classes[0]):
        return
    fix = Fix("base_class", better)
    warn(
        f"The others are set against the most frequent class of {labels.y.name!r}, {as_text(classes[0])!r}, so ratios "
        f"above 1 mean a lower risk of it. To set them against {better!r}, add {fix}.",
        fix,
        kind="base_is_the_event",
        columns=[labels.y.name],
    )


def usual_base(classes: list[object], absorbing: Collection[str]) -> str | None:
    """The 0 of a 0/1 outcome, or else the first class that does not absorb."""
    keys, ending = level_keys(classes), set(map(level_key, absorbing))
    if sorted(keys) == ["0", "1"] and "0" not in ending:
        return as_text(classes[keys.index("0")])
    return next((as_text(name) for name in classes if level_key(name) not in ending), None)


def note_unsought_change(labels: Labels, keys: KeyColumns, options: Options, log: Log) -> None:
    """Say so where a Cox model cannot seek a change of its hazard ratios over follow-up."""
    if not isinstance(labels.y, pd.DataFrame):
        return
    if "duration" in labels.y:
        log.note(
            f"Hazard ratios may differ with {keys.time!r} at the visit. No change over the follow-up after a visit is "
            "sought: for that, give one row for each subject without `time`, or start–stop rows with `stop`.",
            kind="no_change_over_follow_up",
        )
        return
    starts, stops, events = labels.y.dropna()[["start", "stop", "event"]].to_numpy().T
    timeline = cut_into_intervals(Timeline("numbers", None, (), np.empty(0)), starts, stops, events == 1)
    if options.time_step is None and len(timeline.points) == 1:
        log.note(
            "There are too few events to seek a change over follow-up. `time_step` cuts it into periods all the same.",
            kind="no_change_over_follow_up",
        )
