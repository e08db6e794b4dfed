"""`timefuse compare`."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Annotated

from timefuse.cli import terminal
from timefuse.cli.flags import argument
from timefuse.errors import InputError
from timefuse.files import Folder, write_csv
from timefuse.options.catalogue import Modelling, Options, RunSettings
from timefuse.options.kinds import Count, Names, Text
from timefuse.progress import stage

EXAMPLE = """timefuse compare visits.csv --subject id --time age --outcome status \\
    --horizon 10 --absorbing death --paper --out rules"""

_FILES = _TABLE, _FIGURE = "comparison.csv", "comparison.svg"
_DECIMALS = {"misclassification": 3, "tpr": 3, "combined_tpr": 3, "df": 1}


@dataclass(frozen=True, kw_only=True)
class _CompareFlags(Modelling):
    """Comparing"""

    positive_class: Annotated[
        str | None, Text("CLASS", "Whose true positive rate; by default the rarest.", common=True)
    ] = None
    combined_classes: Annotated[
        list[str] | None, Names("CLASSES", "Classes that count as one for a second rate. Default: all but the base.")
    ] = None
    outer_folds: Annotated[int | None, Count("N", "Folds of subjects that score the rules. Default: 5.", 2)] = None


def compare(file: Annotated[Path, argument("FILE")], options: _CompareFlags) -> None:
    """Compare the paper's six rules for choosing penalties.

    Each rule (a --criterion of fit) chooses without the subjects that it is scored on. The model is the one that
    fit would tune, with linear terms; --paper gives the paper's comparison exactly. --out gets comparison.csv and
    comparison.svg.
    """
    from timefuse.analysis.cohort import prepare_cohort
    from timefuse.analysis.estimator import choose_estimator, name_columns
    from timefuse.analysis.request import read_request
    from timefuse.analysis.workers import workers
    from timefuse.plots.text import class_name
    from timefuse.report.figures import save_comparison
    from timefuse.report.summary import row_lines
    from timefuse.resampling.rule_comparison import compare_rules
    from timefuse.selection.multinomial_cv import MultinomialFusedLassoCV

    request = read_request(file, Options().overridden_by(options))
    study = Options(folds=MultinomialFusedLassoCV.paper().cv, terms="linear").overridden_by(request.options)
    if options.overwrite and options.out is None:
        raise InputError("`overwrite` needs `out`.")
    if study.fixes_penalties:
        raise InputError("The rules need penalties to choose from. Give `lambda1` or `lambda2` a list, or auto.")
    Options(cox=study.cox).refuse("is not for compare, whose rules are those for a model of classes.")
    estimator, outer_folds = choose_estimator(study), RunSettings.of(study).outer_folds
    folder = options.out and Folder(options.out, bool(options.overwrite), request.origin.inputs, dict.fromkeys(_FILES))
    if folder:
        folder.check(_FILES)
    terminal.announce_compilation(study.jobs)
    with workers(study), stage("Tuning in each outer fold"):
        cohort = prepare_cohort(request.data, study)
        cohort.check_folds(outer_folds)
        name_columns(estimator, cohort, study)
        classes = _CompareFlags(
            positive_class=options.positive_class, combined_classes=options.combined_classes
        ).keywords()
        table = compare_rules(
            estimator,
            cohort.X,
            cohort.y,
            cv=outer_folds,
            sample_weight=cohort.weights,
            **classes,
            **study.for_resampling(),
        )

    for line in [*row_lines(cohort.flow, in_a_report=False), ""]:
        terminal.say(line)
    rows = [
        [row["rule"], *(f"{row[name]:.{n}f} ± {row[f'{name}_se']:.{n}f}" for name, n in _DECIMALS.items())]
        for row in table.to_dict("records")
    ]
    terminal.show_table(["rule", *_DECIMALS], rows)
    name = partial(class_name, outcome=cohort.y.name, classes=list(cohort.y.dropna().unique()))
    terminal.say()
    terminal.say(f"Estimates ± standard errors from {outer_folds} outer folds; df counts nonzero blocks.")
    terminal.say(f"tpr: the true positive rate for {name(table.attrs['positive_class'])}")
    terminal.say(f"combined_tpr: the same for {' or '.join(map(name, table.attrs['combined_classes']))}")
    if folder:
        with folder.staging() as draft:
            write_csv(table, draft / _TABLE)
            save_comparison(table, draft / _FIGURE)
        terminal.say(f"Wrote {folder.path / _TABLE} and {folder.path / _FIGURE}.")
