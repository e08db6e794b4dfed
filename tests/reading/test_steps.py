"""A row for each measurement becomes a row for each subject and step, with nothing from a later moment."""

import numpy as np
import pandas as pd
import pytest

import timefuse as tf

PIVOT = {"subject": "id", "time": "at", "pivot": ["test", "value"]}
QUICK = {"lambda1": 0.01, "lambda2": 0.01, "outer_folds": 0}


def measurements(seed, n=40, per_person=12):
    rng = np.random.default_rng(seed)
    size = n * per_person
    table = pd.DataFrame({"id": rng.integers(1, n + 1, size), "at": rng.integers(0, 97, size) / 2})
    return table.assign(test=rng.choice(["Na", "K", "pulse"], size), value=rng.normal(100, 9, size).round(1))


def clock(hours):
    return hours.map(lambda hour: f"{int(hour):02}:{round(hour % 1 * 60):02}")


def last_up_to(table, rows, test):
    """By the definition, one row at a time."""
    measured = table[table["test"] == test].sort_values("at", kind="stable")
    earlier = (measured["value"][(measured["id"] == id) & (measured["at"] <= at)] for id, at in rows.to_numpy())
    return [values.iloc[-1] if len(values) else np.nan for values in earlier]


@pytest.mark.parametrize("seed", range(2))
def test_each_row_has_the_last_valid_value_up_to_its_time(save, seed):
    table = measurements(seed)
    table.loc[::9, "value"] = -1
    file = save(table.assign(at=clock(table["at"])))
    rows = tf.read_cohort(file, **PIVOT, time_step=12, na_values=-1)
    steps = table.assign(at=12 * np.ceil(table["at"] / 12))[["id", "at"]].drop_duplicates()
    assert sorted(rows[["id", "at"]].to_numpy().tolist()) == sorted(steps.to_numpy().tolist())
    for test in ("Na", "K", "pulse"):
        np.testing.assert_array_equal(rows[test], last_up_to(table[table["value"] > 0], rows[["id", "at"]], test))


def test_dates_with_hours_and_a_step_as_text():
    table, start = measurements(0), pd.Timestamp("2020-03-01")
    dated = tf.read_cohort(table.assign(at=start + pd.to_timedelta(table["at"], unit="h")), **PIVOT, time_step="12h")
    elapsed = tf.read_cohort(table.assign(at=clock(table["at"])), **PIVOT, time_step="12h")
    assert ((dated["at"] - start) / pd.Timedelta(hours=1)).tolist() == elapsed["at"].tolist()
    pd.testing.assert_frame_equal(dated.drop(columns="at"), elapsed.drop(columns="at"))


def test_a_second_file_of_measurements_adds_its_own_moments():
    table = measurements(1)
    parts = [part for _, part in table.groupby(table["test"] == "pulse")]
    whole = tf.read_cohort(table, **PIVOT, time_step=6)
    joined = tf.read_cohort(parts[0], **PIVOT, time_step=6, join=parts[1])
    assert_alike = pd.testing.assert_frame_equal
    assert_alike(*(x.sort_values(["id", "at"], ignore_index=True)[list(whole)] for x in (joined, whole)))


def test_visits_keep_their_times_and_get_the_measurements_up_to_them():
    table = measurements(2)
    visits = pd.DataFrame({"id": np.repeat(np.arange(1, 41), 2), "at": [10.2, 30.0] * 40, "ward": ["a", None] * 40})
    rows = tf.read_cohort(visits, **PIVOT, time_step=12, join=table)
    assert rows[["id", "at"]].equals(visits[["id", "at"]]) and rows["ward"].isna().sum() == 40
    np.testing.assert_array_equal(rows["Na"], last_up_to(table, rows[["id", "at"]], "Na"))


def test_where_chooses_among_the_rows_of_steps():
    table = measurements(3)
    rows = tf.read_cohort(table, **PIVOT, time_step=12)
    for where, meets in (("at=24", rows["at"] == 24), ("Na=100:", rows["Na"] >= 100)):
        chosen = tf.read_cohort(table, **PIVOT, time_step=12, where=where)
        np.testing.assert_array_equal(chosen[["id", "at", "K"]], rows[meets][["id", "at", "K"]])


def test_sodium_is_a_test_and_r_s_gap_is_none(save):
    rows = "id,at,test,value\n1,0,{},140\n1,0,K,4.1\n2,0,{},128\n2,0,K,5.0\n"
    assert tf.read_cohort(save(rows.format("Na", "NA")), **PIVOT)["Na"].fillna(0).tolist() == [140, 0]
    with pytest.warns(tf.DataWarning, match="sodium"):
        assert tf.read_cohort(save(rows.format("NA", "NA")), **PIVOT)["NA"].tolist() == [140, 128]


def test_a_time_of_day_is_doubted_and_a_titre_is_no_time(save):
    file = save("id,at,titre\n1,08:30,1:20\n1,23:45:36,1:40\n")
    with pytest.warns(tf.DataWarning, match="time of day"):
        rows = tf.read_cohort(file, subject="id", time="at")
    assert rows["at"].tolist() == [8.5, 23.76] and rows["titre"].tolist() == ["1:20", "1:40"]


@pytest.mark.filterwarnings("ignore::timefuse.DataWarning")
def test_follow_up_counts_from_the_first_measurement_and_predictions_ignore_the_future(save):
    table, rng = measurements(4, n=150), np.random.default_rng(0)
    first = table.groupby("id")["at"].min()
    people = pd.DataFrame({"end": first + rng.uniform(40, 120, len(first)), "died": rng.integers(0, 2, len(first))})
    people["followed"] = people["end"] - first
    file, study = save(table.assign(at=clock(table["at"]))), PIVOT | QUICK | {"event": "died", "horizon": 36}
    by_end = tf.analyse(file, **study, time_step=12, join=people.reset_index(), event_time="end", exclude="followed")
    by_length = tf.analyse(
        file,
        **study,
        time_step="12h",
        join=people.reset_index(),
        follow_up="followed",
        exclude="end",
        follow_up_unit="hours",
    )
    risks = by_end.predict(file)
    pd.testing.assert_frame_equal(by_length.predict(file), risks)

    early = table[table["at"] <= 24]
    so_far = by_end.predict(save(early.assign(at=clock(early["at"])), "early.csv"))
    expected = so_far[["id", "at"]].merge(risks)
    assert len(so_far) == (risks["at"] <= 24).sum()
    pd.testing.assert_frame_equal(so_far.reset_index(drop=True), expected)
