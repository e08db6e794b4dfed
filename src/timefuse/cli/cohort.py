"""From a file and the flags to predictors and an outcome, accounting for every row and column."""

from pathlib import Path

from timefuse import make_outcome, make_survival_outcome
from timefuse.cli import terminal
from timefuse.cli.flags import given, items, span
from timefuse.cli.options import Columns, Cox, Labels, Reading
from timefuse.cli.reading import read_file
from timefuse.outcomes.leaks import warn_of_leaks
from timefuse.outcomes.screening import screen_predictors, screen_rows
from timefuse.report.analysis import Cohort
from timefuse.spelling import check_not_excluded, find_column


def prepare_cohort(file: Path, reading: Reading, columns: Columns, labels: Labels, cox: Cox) -> Cohort:
    categorical, excluded = items(columns.categorical), items(columns.exclude)
    if not reading.wide:
        check_not_excluded(excluded, {role: getattr(labels, role) for role in ("outcome", "event_time", "event")})
    with terminal.stage("Reading the file"):
        visits = read_file(
            file,
            given(reading) | {"exclude": columns.exclude},
            subject=columns.subject,
            time=columns.time,
            categorical=categorical,
        )
    keys = {role: find_column(visits, getattr(columns, role), f"--{role}") for role in ("subject", "time")}
    rows, unplaced = screen_rows(visits, **keys, repeated=columns.repeated)
    shared = {"event_time": labels.event_time, "event": labels.event, "horizon": span(labels.horizon)}
    if cox.cox:
        made = make_survival_outcome(rows, **keys, **shared, event_of_interest=cox.event_of_interest)
    else:
        made = make_outcome(
            rows,
            **keys,
            **shared,
            outcome=labels.outcome,
            absorbing=items(labels.absorbing),
            time_step=span(columns.time_step),
            keep_status=bool(labels.keep_status),
        )
    X, unfit = screen_predictors(made.X, **keys, categorical=categorical)
    warn_of_leaks(X, made.y, **keys)
    return Cohort(
        X=X,
        y=made.y,
        **keys,
        base_class=made.base_class if labels.base_class is None else labels.base_class,
        rows_read=len(visits),
        rows_skipped=visits.attrs["left_out"],
        rows_left_out=unplaced | made.left_out,
        columns_left_out=dict.fromkeys(excluded, "excluded")
        | {name: "defines the outcome" for name in visits if name not in made.X}
        | unfit,
        notes=visits.attrs["notes"],
    )
