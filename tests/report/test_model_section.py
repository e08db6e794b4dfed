import numpy as np
import pandas as pd
import pytest
from scipy.special import logit

import timefuse
from timefuse.report.model_section import model_paths, needs_sentence
from timefuse.report.wording import Wording


@pytest.fixture(scope="module")
def visits():
    random = np.random.default_rng(0)
    values = pd.DataFrame(random.standard_normal((2400, 20))).add_prefix("x")
    visits = values.assign(id=range(2400), age=60 + np.arange(2400) % 4, site=random.choice(list("abc"), 2400))
    eta = np.where(visits["age"] < 62, 1, -1) * visits["x0"] + 0.6 * visits["x1"] ** 2 + (visits["site"] == "c") - 1.5
    return visits.assign(y=1 * (eta > random.logistic(size=2400)))


def test_the_paths_are_the_models_own_ratios_for_the_contrasts_of_the_findings(visits):
    result = timefuse.analyse(visits, subject="id", time="age", outcome="y", folds=3, outer_folds=0, subsamples=1)
    words = Wording(result._run)
    paths, names = model_paths(result._run, words, [1]).paths, result.model.predictors_
    n_used = len({name.split("=")[0].split()[0] for name in names[result.model.coef_.any(axis=(1, 2))]})
    assert f"needs {n_used} of the 21 predictors: x0, x1" in needs_sentence(result._run, words, 8)
    typical = pd.DataFrame({"id": range(4), "age": range(60, 64), "site": "a"} | dict.fromkeys(names[:20], 0.0))

    def log_odds(name, value):
        return logit(result.model.predict_proba(typical.assign(**{name: value}))[:, 1])

    assert {path.name.rstrip(" *") for path in paths[:4]} == {"x0", "x1", "site"}
    for path in paths[:4]:
        name, drawn = path.name.rstrip(" *"), path.log_ratios[:, 0]
        if name == "x0":
            assert path.contrast == "per 1"
            np.testing.assert_allclose(drawn, (log_odds(name, 1.0) - log_odds(name, -1.0)) / 2, atol=0.1)
        elif name == "x1":
            value, reference = map(float, path.contrast.split(" vs "))
            np.testing.assert_allclose(drawn, log_odds(name, value) - log_odds(name, reference), atol=1e-9)
        else:
            np.testing.assert_allclose(drawn, log_odds(name, "c") - log_odds(name, "a"), atol=0.1)
        band = path.findings[0].band
        assert ((band.lower < np.exp(drawn)) & (np.exp(drawn) < band.upper)).mean() >= 0.75


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize(("time", "shown"), [({"time": "age"}, "figures/model.svg"), ({}, "The model’s odds ratio")])
def test_the_report_shows_the_model_before_the_appendix(visits, tmp_path, time, shown):
    options = {"subject": "id", "outcome": "y", "lambda1": 0.05, "lambda2": 0.05, "outer_folds": 0}
    timefuse.analyse(visits[["id", "age", "x0", "x2", "site", "y"]], **options, **time, out=tmp_path / "run")
    main = (tmp_path / "run" / "report.html").read_text(encoding="utf-8").split('id="appendix"')[0]
    assert "To predict for a new subject, the model needs" in main
    assert shown in main
