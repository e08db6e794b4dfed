"""The whole job as one call."""

import os

import pandas as pd

from timefuse.analysis.request import read_request
from timefuse.analysis.result import Analysis
from timefuse.analysis.saving import result_folder, write_results
from timefuse.analysis.steps import run_steps
from timefuse.options.catalogue import Options
from timefuse.options.group import with_keywords


@with_keywords(Options)
def analyse(data: str | os.PathLike[str] | pd.DataFrame, **options: object) -> Analysis:
    """Screen a cohort, find what predicts its outcome and when that changes, and fit and score a model.

    This is `timefuse fit`: each of its flags is a keyword here, with the same default. A list, a dict or a number
    may stand for a flag's text. With `out`, the result is saved too.

    Parameters
    ----------
    data : path or data frame
        A row for each visit, or a study file (``.toml``), which the keywords override. A Dask frame, or a
        folder of Parquet files, stays spread over the workers.
    <options>

    Returns
    -------
    Analysis

    Examples
    --------
    >>> import timefuse
    >>> visits, _ = timefuse.simulate_cohort(200, 12)
    >>> result = timefuse.analyse(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")
    >>> "gait_speed" in set(result.findings["predictor"])
    True
    """
    request = read_request(data, Options.read(options, "analyse"))
    out, overwrite = request.options.out, bool(request.options.overwrite)
    folder = out and result_folder(out, overwrite, request.origin)
    run = run_steps(request)
    if folder:
        write_results(run, request.origin, folder)
    return Analysis(run, request.origin)
