"""Try a fitted model on another cohort."""

import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

from timefuse.analysis.as_trained import outcome_as_trained, over_trained_reading, recipe_of, saved_options
from timefuse.analysis.cohort import prepare
from timefuse.analysis.notices import Notices
from timefuse.analysis.record import shared_entries, write_record
from timefuse.analysis.request import read_data
from timefuse.analysis.result import Analysis
from timefuse.analysis.saving import open_folder, try_report, warn_of_failed_report
from timefuse.errors import InputError, unmarked
from timefuse.estimators.model import Model
from timefuse.estimators.survival import SurvivalModel
from timefuse.files import Folder, local_path, write_csv
from timefuse.loading import load
from timefuse.options.catalogue import Options, Validating
from timefuse.options.group import with_keywords
from timefuse.options.outcome_options import StatusOptions
from timefuse.performance.external import Validation, validate_model
from timefuse.reading.recipe import Recipe
from timefuse.report.run import Scored
from timefuse.spelling import inert
from timefuse.warning import warn


class Validated:
    """The result of `validate`. It prints as a summary.

    Attributes
    ----------
    performance : Evaluation
        With `scores`, as in an `Analysis`.
    scores, groups, shifts : DataFrame
        The scores overall; those of each group of `by`, or None; and each predictor's distribution against training's.
    warnings : list of str
    """

    def __init__(self, run: Scored, by: str | None, inputs: list[Path]) -> None:
        assert isinstance(run.evaluation, Validation)
        self._run, self._by, self._inputs, self.performance = run, by, inputs, run.evaluation
        self.scores, self.groups, self.shifts = run.evaluation.scores, run.evaluation.groups, run.evaluation.shifts
        self.warnings = [unmarked(message) for message in run.warnings]

    def save(self, out: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the files that `timefuse validate` writes."""
        tables = {"scores": self.scores, "groups": self.groups, "shifts": self.shifts}
        with _folder(local_path(out), overwrite, self._inputs, self._by).staging() as draft:
            for name, table in tables.items():
                if table is not None:
                    write_csv(table, draft / f"{name}.csv")
            failure = try_report(self._write_report, draft)
            groups = None if self.groups is None else self.groups.to_dict("records")
            shifted = self.shifts["predictor"][self.shifts["differs"]].unique().tolist()
            write_record(
                shared_entries(self._run, "validate") | {"by": self._by, "groups": groups, "shifted": shifted}, draft
            )
        warn_of_failed_report(failure, f"The scores are saved in {out}")

    def _write_report(self, draft: Path) -> None:
        from timefuse.report.page import write_validation  # loads Matplotlib

        write_validation(self._run, draft)

    def __repr__(self) -> str:
        from timefuse.report.summary import validation_lines  # loads Matplotlib

        return "\n".join(map(inert, validation_lines(self._run)))


@with_keywords(Validating)
def validate(
    model: Analysis | Model | str | os.PathLike[str],
    new_visits: str | os.PathLike[str] | pd.DataFrame,
    **options: object,
) -> Validated:
    """Score a fitted model on another cohort, with no refitting. This is `timefuse validate`.

    The cohort is read and labelled as in training, unless keywords say otherwise. A model that `analyse` or
    `timefuse fit` did not make, or that release 1.0 saved, needs the keywords that define the outcome.

    Parameters
    ----------
    model : Analysis, fitted estimator, or the path of a saved one
    new_visits : path or data frame
    <options>

    Returns
    -------
    An object with `scores`, `groups`, `shifts`, `performance`, `warnings` and `save(out)`.

    Examples
    --------
    >>> import timefuse
    >>> visits, others = (timefuse.simulate_cohort(100, 12, random_state=seed)[0] for seed in (0, 1))
    >>> result = timefuse.analyse(visits, subject="id", time="age", outcome="status", lambda1=0.05, lambda2=1)
    >>> timefuse.validate(result, others, by="sex").scores["model"].tolist()
    ['timefuse', 'majority', 'time_only']
    """
    return run_validation(model, new_visits, Validating.read(options, "validate"))


def run_validation(source: object, new_visits: object, given: Validating) -> Validated:
    saved = local_path(source) if isinstance(source, str | os.PathLike) else None
    model = load(saved) if saved else source.model if isinstance(source, Analysis) else source
    if not (isinstance(model, Model) and hasattr(model, "coef_")):
        raise InputError(
            f"model must be an Analysis, a fitted estimator or a path, not an unfitted {type(model).__name__}."
        )
    data, recipe, notices = read_data(new_visits), recipe_of(model), Notices()
    file = data if isinstance(data, Path) else None
    inputs = [path.absolute() for path in (saved, file, *over_trained_reading(given, recipe).joined_files) if path]
    if given.out:
        _folder(given.out, bool(given.overwrite), inputs, given.by)
    with notices.stage("Scoring the new cohort"):
        options = _outcome_options(model, recipe, given)
        cohort = prepare(data, options, recipe).labelled()
        validation = validate_model(
            model, cohort.source, cohort.y, sample_weight=cohort.sample_weight, cluster=cohort.cluster, by=cohort.by
        )
    shared = {name: getattr(cohort, name) for name in ("flow", "censoring", "labels", "people", "event")}
    shared |= {"y": cohort.chosen_y, "evaluation": cohort.of_chosen(validation)}
    options = replace(over_trained_reading(options, recipe), cluster=cohort.cluster)
    run = Scored(file=file, options=options, warnings=notices.messages, model=model, **shared)
    result = Validated(run, given.by, inputs)
    if given.out:
        result.save(given.out, overwrite=bool(given.overwrite))
    return result


def _folder(out: Path, overwrite: bool, inputs: list[Path], by: str | None) -> Folder:
    return open_folder(
        out, overwrite, inputs, "validate", ["scores.csv", "shifts.csv", *(["groups.csv"] if by else [])]
    )


def _outcome_options(model: Model, recipe: Recipe, given: Validating) -> Options:
    trained = saved_options(recipe.outcome_options)
    options = replace(outcome_as_trained(given, recipe), cox=isinstance(model, SurvivalModel) or None)
    if not (options.outcome or options.event or options.events):
        raise InputError(
            "This model does not record how its outcome was defined. Say so as in training: by `outcome`, with any "
            "`horizon` and `absorbing`, or by `event_time`, `event` and `horizon`."
        )
    if options.cox:
        options.only(StatusOptions).refuse("is for a model of classes, but this is a Cox model.")
    if trained.given() and options.horizon != trained.horizon and not options.cox:
        message = (
            f"`horizon` is {options.horizon}, but the model's risks are for {trained.horizon or 'the same visit'}."
        )
        warn(message)
    return options.overridden_by(Options.read({"time_step": model.time_step}))
