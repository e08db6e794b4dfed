"""The words in which effects, times and classes are told."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from timefuse import MultinomialFusedLasso
from timefuse.estimators.view import view
from timefuse.findings.results import Contrast, Correlate, Disagreement, Effect, LateAgainstEarly, Ratio, Stretch
from timefuse.options.catalogue import Options
from timefuse.plots.text import class_name
from timefuse.report.coefficients import coefficient_table, course
from timefuse.report.findings import findings_table, sentence
from timefuse.report.wording import Wording, ratio_text


def model_of(times=range(70, 76), classes="aab", name="age", **options):
    """A model with nothing selected."""
    X = pd.DataFrame({name: pd.Series(times).repeat(len(classes)).to_numpy()})
    X["grip"] = np.arange(len(X)) % 5
    return MultinomialFusedLasso(100, 100, time=name, **options).fit(X, list(classes) * len(times))


def words_of(model, labels=None, **options):
    options = Options(**options or {"outcome": "status"})
    flow = SimpleNamespace(rows_used=18, subjects_used=3, yes_no_columns=())
    return Wording(SimpleNamespace(model=model, options=options, labels=labels or {}, is_cox=False, flow=flow))


@pytest.mark.parametrize(
    ("ratios", "text"),
    [
        ([2, 2, 2, 2, 2, 2], "2.00 throughout"),
        ([2, 2, 2, 2.001, 2.001, 2.001], "2.00 throughout"),
        ([3, 3, 3, 3, 1.5, 1.5], "3.00 at age 70–73 and 1.50 at age 74–75"),
        ([1, 1, 0.5, 0.5, 0.5, 0.5], "0.50 at age 72–75"),
        ([2, 3, 4, 5, 6, 6], "2.00 at age 70, rising to 6.00 at age 74–75"),
        ([2, 3, 6, 5, 4, 4], "2.00 at age 70, rising to 6.00 at age 72 and falling to 4.00 at age 74–75"),
        ([2, 1, 1, 1, 1, 2], "2.00 at age 70, 1.00 at age 71–74 and 2.00 at age 75"),
        ([2, 2, 2, 2, 2, 0.5], "2.00 at age 70–74 and 0.50 at age 75"),
    ],
)
def test_a_trajectory_in_words(ratios, text):
    assert course(np.log(ratios), words_of(model_of())) == text


def test_a_rare_class_needs_a_larger_effect_to_lead():
    model = model_of(classes="a" * 30 + "b" + "c" * 20)
    model.coef_[0] = [1.5, 1]
    assert [row[1] for row in coefficient_table(view(model), words_of(model), 8).rows] == ["c", "b"]


STRONG, WEAK = (Ratio(0.5, 0.4, 0.62),), (Ratio(0.9, 0.7, 1.16),)
STEADY = Effect(
    **{"predictor": "grip", "outcome": "b", "kind": "constant", "shape": "linear", "adjusted": False}
    | {"column": "grip"}
    | {"q_effect": 0.01, "q_change": 0.0001, "contrasts": (Contrast("step", 10),), "correlates": (), "curve": None}
    | {"stretches": (Stretch(0, 5, STRONG, None),), "late_against_early": LateAgainstEarly(3, WEAK), "over_time": ()}
)


def test_findings_in_words():
    words = words_of(model_of(), {"grip": "grip strength"})
    strong, weak, steady = STRONG, WEAK, STEADY
    assert sentence(replace(steady, correlates=(Correlate("gait", 0.9),)), words, "odds ratio") == (
        "Higher grip strength was associated with lower odds of b: odds ratio 0.50 (95% CI 0.40 to 0.62) per 10. "
        "gait (r = 0.90) would do as well."
    )
    assert findings_table([steady], words, "odds ratio").rows[0][-1] == "none found; from 73 ×0.90 (0.70 to 1.16)"
    stepped = replace(steady, kind="steps", stretches=(Stretch(0, 2, strong, None), Stretch(3, 5, weak, (2, 4))))
    assert sentence(stepped, words, "odds ratio") == (
        "The association of grip strength with b changed at age 73 (95% CI 72 to 74): the odds ratio per 10 was "
        "0.50 (95% CI 0.40 to 0.62) at age 70–72 and 0.90 (0.70 to 1.16) at age 73–75."
    )
    assert "changed gradually with age" in sentence(replace(stepped, kind="drift"), words, "odds ratio")


@pytest.mark.parametrize(
    ("name", "times", "text"),
    [
        ("age", range(70, 76), "10 years later"),
        ("age_months", range(70, 76), "10 months later"),
        ("day", range(6), "10 days later"),
        ("age", range(6), "when age had risen by 10"),
        ("stage", range(70, 76), "when stage had risen by 10"),
    ],
)
def test_a_horizon_has_a_unit_only_where_that_is_clear(name, times, text):
    assert words_of(model_of(times, name=name), outcome="status", horizon=10).horizon() == text


@pytest.mark.parametrize(
    ("times", "step", "text"),
    [
        ([0, 400, 800], 365.25, "366–1095"),
        ([62, 66, 71], 5, "65–74"),
        ([0, 0.6, 1.1], 0.5, "0.5 to under 1.5"),
        ([-3, -2, -1], None, "-2 to -1"),
        (pd.to_datetime(["1970-06-01", "1971-06-01", "1972-06-01"]), 365.25, "1971-01-02 to 1972-12-31"),
        (pd.to_timedelta([1, 8, 15], unit="D"), 7, "7 days to 20 days"),
    ],
)
def test_periods_are_round(times, step, text):
    assert words_of(model_of(times, time_step=step)).period(1, 2) == text


@pytest.mark.parametrize(
    ("outcome", "classes", "names"),
    [
        ("dementia", ["1", "none"], ["dementia", "no event"]),
        ("status", ["1", "none"], ["status = 1", "no event"]),
        ("cause", ["1", "2", "none"], ["cause = 1", "cause = 2", "no event"]),
        ("pain", [2.0, "yes", "mild", "none"], ["pain = 2", "pain = yes", "mild", "none"]),
        (None, [0, 1], ["class 0", "class 1"]),
    ],
)
def test_coded_classes_are_named_after_their_column(outcome, classes, names):
    assert [class_name(label, outcome, classes) for label in classes] == names


@pytest.mark.parametrize("text", ["0.0012", "0.060", "0.50", "0.998", "1.00", "1.002", "19.3", "1,200"])
def test_ratios_show_how_far_they_are_from_0_and_1(text):
    assert ratio_text(np.log(float(text.replace(",", "")))) == text


def test_a_ratio_too_extreme_for_digits_is_told_by_a_bound():
    assert [ratio_text(-15.2), ratio_text(15.2)] == ["< 0.0001", "> 10,000"]


def test_no_change_is_not_told_beside_an_interval_that_shows_one():
    effect = replace(STEADY, q_change=0.2, late_against_early=LateAgainstEarly(3, (Ratio(0.7, 0.51, 0.97),)))
    cell = findings_table([effect], words_of(model_of()), "odds ratio").rows[0][-1]
    assert cell == "possible from 73, but not established (q = 0.20)"


def test_a_change_is_told_by_the_contrast_that_changed():
    flat, contrasts = Ratio(1.0, 0.99, 1.01), (Contrast.pair("20", "25"), Contrast.pair("30", "25"))
    stretches = Stretch(0, 2, (*STRONG, flat), None), Stretch(3, 5, (*WEAK, flat), (2, 4))
    effect = replace(STEADY, kind="steps", shape="curve", contrasts=contrasts, stretches=stretches, leading=0)
    assert "for 20 against 25 was 0.50 " in sentence(effect, words_of(model_of()), "odds ratio")


def test_a_ratio_that_reverses_on_its_own_names_the_cause():
    stretch = Stretch(0, 5, STRONG, None, alone=(Ratio(1.5, 1.2, 1.9),))
    effect = replace(STEADY, stretches=(stretch,), disagreement=Disagreement("direction", 0, 0, ("gait",)))
    assert sentence(effect, words_of(model_of()), "odds ratio").endswith(
        "That holds only at equal values of gait: given age alone it points the other way, with an odds ratio of "
        "1.50 (1.20 to 1.90)."
    )


def test_named_visits_keep_their_names():
    model = model_of(times=[0, 10, 20])
    model.read_options_ = Options.read({"time_order": {"[0-10)": 0, "[10-20)": 10, "[20-30)": 20}}).as_typed()
    assert words_of(model).when(0, 2) == "at age [0-10) to [20-30)"
