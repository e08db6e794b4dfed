"""One cohort's events in many spellings: each gives the clean labels, by itself or after a message."""

import exports
import numpy as np
import pandas as pd
import pytest

from timefuse import DataWarning, InputError, make_outcome, make_survival_outcome
from timefuse.errors import shareable

pytestmark = pytest.mark.filterwarnings("error::timefuse.DataWarning")

CLEAN = exports.clean()
VISITS = CLEAN.drop(columns=["end", "event"])
END, EVENT, ODD = CLEAN["end"], CLEAN["event"], CLEAN["id"] % 2 == 1
YEARS = END - CLEAN.groupby("id")["age"].transform("min")
KEYS = {"subject": "id", "time": "age", "horizon": 4}


def assert_clean(made):
    clean = make_outcome(CLEAN, **KEYS, event_time="end", event="event")
    assert made.y.isna().equals(clean.y.isna()) and (made.y == "none").equals(clean.y == "none")
    assert made.X.shape == clean.X.shape and made.left_out == clean.left_out


def spelt(event, odd, even=None):
    return np.where(EVENT == 1, event, np.where(ODD, odd, odd if even is None else even))


@pytest.mark.parametrize(
    ("name", "values", "censored"),
    [
        ("CNSR", 1 - EVENT, 1),
        ("CNSR", spelt(0, 1, 2), ["1", "2"]),
        ("isCensored", EVENT == 0, "true"),
        ("os_cens", EVENT, 0),
        ("rightcensor", spelt("No", "Yes"), 1),
        ("alive", 1.0 - EVENT, "1"),
        ("status", EVENT + 1, 1),
        ("status", spelt("D", "A"), "a"),
        ("status", spelt("Died", "Lost to follow-up", "Alive"), ["alive", "lost to follow-up", "Emigrated"]),
        ("status", spelt("Stroke", "WITHDREW_CONSENT", "0"), [0, "withdrew_consent"]),
        ("status", spelt("MI", "Moved away", "censored"), ["Moved away", "censored"]),
        ("status", spelt("1:DECEASED", "0:LIVING"), "0:LIVING"),
        ("cause", spelt("cancer", None), "blank"),
    ],
)
def test_doubtful_codes_are_asked_about(name, values, censored):
    visits, columns = VISITS.assign(end=END, **{name: values}), {"event_time": "end", "event": name}
    for make in (make_outcome, make_survival_outcome):
        with pytest.raises(InputError, match="`censored"):
            make(visits, **KEYS, **columns)
    assert_clean(make_outcome(visits, **KEYS, **columns, censored=censored))


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("census_death", EVENT),
        ("license_revoked", EVENT),
        ("censor_reason", spelt("death", "censored")),
        ("status", spelt("Cognitive decline", "none")),
        ("status", spelt("Death, not cardiac", "Alive")),
        ("status", spelt("Left ventricular failure", "0")),
        ("status", spelt("Non-fatal stroke", "No")),
    ],
)
def test_plain_codes_are_not(name, values):
    assert_clean(make_outcome(VISITS.assign(end=END, **{name: values}), **KEYS, event_time="end", event=name))


def test_value_labels_outrank_their_codes():
    visits = CLEAN.assign(event=pd.Categorical(spelt("Dead", "Alive")))
    visits.attrs["codes"] = {"event": {"Dead": 0, "Alive": 1}}
    with pytest.raises(InputError, match=r"probably `censored=\['Alive'\]`"):
        make_outcome(visits, **KEYS, event_time="end", event="event")
    assert_clean(make_outcome(visits, **KEYS, event_time="end", event="event", censored=1))


def test_an_incomplete_or_misspelt_list_is_noticed():
    def make(censored):
        visits = CLEAN.assign(event=spelt("Died", "Withdrew", "Alive"))
        return make_outcome(visits, **KEYS, event_time="end", event="event", censored=censored)

    with pytest.raises(InputError, match="also 'Alive'"):
        make("Withdrew")
    with pytest.raises(InputError, match="no value 'Withdrawn'"):
        make(["Alive", "Withdrawn"])
    with pytest.warns(DataWarning, match="'Withdrew' counts as an event"):
        make("Alive")


@pytest.mark.parametrize(
    ("name", "values", "unit"),
    [
        ("months", 12 * YEARS, None),
        ("fu", 12 * YEARS, "months"),
        ("fu", 365.25 * YEARS, "days"),
        ("fu", 365.25 / 7 * YEARS, "weeks"),
        ("fu", YEARS, None),
        ("fu", pd.to_timedelta(365.25 * YEARS, "D"), None),
    ],
)
def test_time_since_entry_is_not_taken_for_an_age(name, values, unit):
    visits = VISITS.assign(event=EVENT, **{name: values})
    with pytest.raises(InputError, match="`follow_up`"):
        make_outcome(visits, **KEYS, event_time=name, event="event")
    assert_clean(make_outcome(visits, **KEYS, follow_up=name, follow_up_unit=unit, event="event"))


def test_the_unit_of_the_time_column_must_be_known():
    def make(name, times, horizon, **unit):
        visits = VISITS.drop(columns="age").assign(event=EVENT, fu=12 * YEARS, **{name: times})
        return make_outcome(visits, subject="id", time=name, horizon=horizon, follow_up="fu", event="event", **unit)

    days = 365.25 * VISITS["age"]
    assert_clean(make("seen", pd.Timestamp("1930") + pd.to_timedelta(days, "D"), 1461, follow_up_unit="months"))
    assert_clean(make("AgeDays", days, 1461, follow_up_unit="months"))
    assert_clean(make("t", 12 * VISITS["age"], 48))
    for name in ("t", "age"):
        assert_clean(make(name, days, 1461, follow_up_unit="months", time_unit="days"))
        with pytest.raises(InputError, match=r"is not clear.*`time_unit"):
            make(name, days, 1461, follow_up_unit="months")
    with pytest.raises(InputError, match="with `follow_up_unit`"):
        make("age", VISITS["age"], 4)
    for unit in ("days", "years"):
        with pytest.raises(InputError, match="Check `follow_up_unit`"):
            make("age", VISITS["age"], 4, follow_up_unit=unit)


def test_prevalent_cases_are_no_sign_of_another_scale():
    visits = CLEAN.assign(end=END.mask((EVENT == 1) & (CLEAN["id"] % 4 > 0), 50))
    with pytest.warns(DataWarning, match="before any visit at risk.*prevalent"):
        made = make_outcome(visits, **KEYS, event_time="end", event="event")
    assert made.y[visits["end"] == 50].isna().all() and (made.y == "1").any()


@pytest.mark.parametrize(
    ("end", "options"), [(END, {"last_seen": "last"}), (12 * YEARS, {"follow_up": "last", "follow_up_unit": "months"})]
)
def test_the_first_of_several_event_columns_counts(end, options):
    ended = end.where(EVENT == 1)
    visits = VISITS.assign(ill=ended.where(ODD), died=ended + ODD, last=end + EVENT * ODD)
    options = KEYS | options | {"events": {"death": "died", "dementia": "ill"}}
    made = make_outcome(visits, **options)
    assert_clean(made)
    assert set(made.y[ODD].dropna()) == {"none", "dementia"} and set(made.y[~ODD].dropna()) == {"none", "death"}
    cox = make_survival_outcome(visits, **options, event_of_interest="Dementia")
    assert (cox.y["event"] == 1).equals(made.y == "dementia")


def test_events_from_a_register_need_its_own_end():
    with pytest.warns(DataWarning, match="register"):
        made = make_outcome(VISITS.assign(died=END.where(EVENT == 1)), **KEYS, events={"d": "died"}, last_seen="age")
    assert "age" in made.X


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"events": {"d": "event"}, "last_seen": "end"}, "only yes and no"),
        ({"events": {"d": "coded"}, "last_seen": "end"}, "every subject"),
        ({"events": {"d": "died"}, "last_seen": "died"}, "different column"),
        ({"events": {"None": "died"}, "last_seen": "end"}, "Choose another"),
        ({"events": ["died"], "last_seen": "end"}, "each event's name"),
        ({"events": {"d": "died"}}, "`last_seen`"),
        ({"events": {"d": "died"}, "last_seen": "end", "censored": 1}, "goes with `event`"),
        ({"event": "event", "event_time": "end", "follow_up": "died"}, "needs `event` with"),
        ({"event": "event", "event_time": "end", "follow_up_unit": "days"}, "goes with `follow_up`"),
        ({"event": "event", "follow_up": "end", "follow_up_unit": "fortnights"}, "must be one of .*days"),
        ({"event": "event", "event_time": "imputable"}, "distort every risk"),
        ({"outcome": "event", "censored": 1}, "in one way"),
    ],
)
def test_mistakes_are_named(options, message):
    died = END.where(EVENT == 1)
    visits = CLEAN.assign(died=died, coded=died.fillna(0), imputable=died.fillna(END.where(CLEAN["id"] % 5 == 0)))
    with pytest.raises(InputError, match=message):
        make_outcome(visits, **KEYS, **options)


@pytest.mark.parametrize(
    "columns", [{"end": END.mask(END.index == 4, 1001)}, {"event": spelt("1001 lost", "0")}, {"age": "1001x"}]
)
def test_cells_and_ids_are_private(columns):
    with pytest.raises(InputError, match="1001") as caught:
        make_outcome(CLEAN.assign(**columns), **KEYS, event_time="end", event="event")
    assert "1001" not in shareable(caught.value)
