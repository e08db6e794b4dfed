"""What `analyse` returns."""

import os

import pandas as pd

from timefuse.analysis.explanations import explain_table
from timefuse.analysis.predictions import predict_table, read_new_visits
from timefuse.analysis.request import Origin, read_data
from timefuse.analysis.saving import result_folder, write_results
from timefuse.errors import unmarked
from timefuse.estimators.model import Model
from timefuse.files import local_path
from timefuse.options.catalogue import Predicting
from timefuse.options.group import with_keywords
from timefuse.performance.evaluation import Evaluation
from timefuse.report.run import Run
from timefuse.spelling import inert


class Analysis:
    """The result of `analyse`. It prints as a summary, shows itself in a notebook, and keeps no predictor's rows.

    Attributes
    ----------
    exposure : DataFrame or None
        With `exposure`: its ratios given the time alone and given `adjust_for`, overall and in each group of `by`.
    findings : DataFrame or None
        What may be claimed, as `find_effects` gives it. None under `paper`, unless `fdr` is given.
    associations : DataFrame or None
        Each predictor on its own, given the time and `adjust_for`, with q-values. None where `findings` is.
    model : fitted estimator
        The model tuned to predict. Its coefficients are not findings.
    performance : Evaluation or None
        Its scores on held-out subjects, unless they were skipped.
    importance : DataFrame
        The model's `stability_importance`.
    intervals, stability : DataFrame or None
        With `intervals` and `bootstrap`: its `confidence_intervals` and `bootstrap_stability`.
    warnings : list of str

    Examples
    --------
    >>> import timefuse
    >>> visits, _ = timefuse.simulate_cohort(100, 12)
    >>> result = timefuse.analyse(visits, subject="id", time="age", outcome="status", lambda1=0.05, lambda2=1)
    >>> list(result.predict(visits))[:3]
    ['id', 'age', 'predicted_class']
    """

    def __init__(self, run: Run, origin: Origin) -> None:
        self._run, self._origin = run, origin
        self.findings: pd.DataFrame | None = run.findings and run.findings.table
        self.exposure: pd.DataFrame | None = run.exposures and run.exposures.table
        self.associations: pd.DataFrame | None = run.associations and run.associations.table
        self.model: Model = run.model
        self.performance: Evaluation | None = run.evaluation
        self.importance, self.intervals, self.stability = run.importance, run.intervals, run.stability
        self.warnings = [unmarked(message) for message in run.warnings]

    @with_keywords(Predicting)
    def predict(self, new_visits: str | os.PathLike[str] | pd.DataFrame, **options: object) -> pd.DataFrame:
        """Give the table that `timefuse predict` writes: each visit's subject, time and predictions.

        Parameters
        ----------
        new_visits : path or data frame
            Read as the training data were. Include each subject's earlier visits, since they fill gaps.
        <options>
        """
        return predict_table(self.model, read_data(new_visits), Predicting.read(options, "predict"))

    def explain(self, data: str | os.PathLike[str] | pd.DataFrame) -> pd.DataFrame:
        """Say what each predictor adds to each visit's prediction, as `timefuse predict --explain` does.

        Parameters
        ----------
        data : path or data frame
            Visits, as for `predict`.

        Returns
        -------
        DataFrame
            As from the model's `explain`. `row` is the visit's label in the table that `predict` gives.
        """
        return explain_table(self.model, *read_new_visits(self.model, read_data(data), Predicting()))

    def save(self, out: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the files that `timefuse fit` writes: the report, the tables, the model and the study file."""
        write_results(self._run, self._origin, result_folder(local_path(out), overwrite, self._origin))

    def __repr__(self) -> str:
        from timefuse.report.summary import summary_lines  # loads Matplotlib

        return "\n".join(map(inert, summary_lines(self._run)))

    def _repr_html_(self) -> str:
        from timefuse.report.page import notebook_view

        return notebook_view(self._run)
