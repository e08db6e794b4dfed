import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from timefuse.errors import InputError
from timefuse.outcomes.make import make_outcome
from timefuse.simulate import simulate_cohort


def labelled(visits):
    return make_outcome(visits, subject="id", time="age", outcome="status", horizon=10, absorbing="death")


def test_life_courses_make_sense():
    visits, _ = simulate_cohort(3000)
    assert visits.shape[1] == 33 and visits["id"].nunique() == 3000
    assert (visits["status"].cat.codes.groupby(visits["id"]).diff().dropna() >= 0).all()
    deaths = visits[visits["status"] == "death"]
    assert deaths["id"].is_unique and deaths.iloc[:, 3:].isna().all(axis=None)
    assert visits.drop(deaths.index).iloc[:, 3:].isna().mean(axis=None) == pytest.approx(0.1, abs=0.005)
    assert visits.groupby("id")[["sex", "apoe4"]].nunique().max(axis=None) == 1
    ages = visits["age"][labelled(visits).y.notna()]
    assert (ages.min(), ages.max()) == (65, 98)


def test_the_seed_fixes_the_cohort():
    pd.testing.assert_frame_equal(simulate_cohort(20)[0], simulate_cohort(20)[0])
    assert not simulate_cohort(20)[0].equals(simulate_cohort(20, random_state=1)[0])


def test_a_large_sample_recovers_the_truth():
    visits, truth = simulate_cohort(20_000, 13, missing=0)
    made = labelled(visits)
    for age in (70, 79, 84):
        rows = (visits["age"] == age) & made.y.notna()
        design = pd.get_dummies(made.X[rows].iloc[:, 2:], prefix_sep="=", drop_first=True, dtype=float)
        fit = sm.MNLogit(made.y[rows].cat.codes, sm.add_constant(design)).fit(disp=False)
        expected = pd.DataFrame(0.0, index=design.columns, columns=["dementia", "death"])
        for _, block in truth[(truth["from"] <= age) & (age <= truth["to"])].iterrows():
            expected.loc[block["predictor"], block["class"]] = block["coefficient"]
        z = (fit.params.to_numpy()[1:] - expected.to_numpy()) / fit.bse.to_numpy()[1:]
        assert np.abs(z).max() < 4


@pytest.mark.parametrize("options", [{"n_subjects": 0}, {"n_predictors": 5}, {"missing": 1}])
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        simulate_cohort(**options)
