"""Choosing rows and columns: `where`, `predictors`, patterns, and a subject of several columns."""

import numpy as np
import pandas as pd
import pytest
from exports import clean

from timefuse import DataWarning, InputError, analyse, read_cohort, validate
from timefuse.analysis.reading import read_options, read_visits
from timefuse.options.catalogue import Options
from timefuse.reading.log import Log
from timefuse.spelling import find_names

EVENT = {"time": "age", "time_step": 5, "event_time": "end", "event": "event", "horizon": 4}
QUICK = {"lambda1": 0.02, "lambda2": 1, "outer_folds": 0, "subsamples": 1, "jobs": 1}


def two_sites():
    """Both sites number their people alike."""
    visits = clean(seed=5)
    return visits.assign(site=np.where(visits["id"] % 2, "A", "B"), id=visits["id"] // 2)


def test_an_exact_name_wins_over_a_pattern_and_a_pattern_must_match():
    names = ["lab_a", "Lab_B", "lab_*", "mass [kg]", "ok?", "oks"]
    assert find_names(names, ["lab_*", "OK?"], "") == ["lab_*", "ok?"]
    assert find_names(names, ["lab_?", "lab_a", "* [kg]"], "", spared=["lab_*"]) == ["lab_a", "Lab_B", "mass [kg]"]
    with pytest.raises(InputError, match=r"no column matches 'x\*'"):
        find_names(names, "x*", "`exclude`")


def test_patterns_pass_over_the_subject_and_the_time():
    table = pd.DataFrame({"t_id": [1, 2, 9], "t": [1, 2, 3], "t_a": [1, 9, 2], "t_b": [9, 1, 2], "u": [1, 2, 9]})
    keys = {"subject": "t_id", "time": "t"}
    assert list(read_cohort(table, **keys, exclude="t*")) == ["t_id", "t", "u"]
    read = read_cohort(table, **keys, categorical="t*", na_values={"t_*": 9})
    assert list(read.select_dtypes("category")) == ["t_a", "t_b"]
    assert read.isna().sum().tolist() == [0, 0, 1, 1, 0]


def test_where_keeps_rows_before_they_are_judged_and_counts_the_others(tmp_path):
    (file := tmp_path / "a.csv").write_text("id,etype,arm,x\n1,1,A,junk\n1,2,a,1.5\n2,2.0,B,2.5\n3,2,C,3.5\n4,,A,4\n")
    read = read_cohort(file, subject="id", where=["etype=2", "arm=A,B"])
    assert read["x"].tolist() == [1.5, 2.5]
    assert list(read.attrs["left_out"].values()) == [2, 1]
    assert read.attrs["columns_left_out"] == {"etype": "chooses the rows"}
    assert list(read_cohort(file, where={"etype": 2}, exclude="etype")) == ["id", "arm", "x"]
    for where, message in {"etype=3": "no row has '3'", "x>2": "no expression", "arm!=A": "no expression"}.items():
        with pytest.raises(InputError, match=message):
            read_cohort(file, where=where)


def test_where_takes_sparse_columns_and_leaves_no_empty_level():
    table = pd.DataFrame({"kept": pd.arrays.SparseArray([0, 1, 1]), "arm": pd.Categorical(["a", "b", "c"])})
    assert list(read_cohort(table, where="kept=1")["arm"].cat.categories) == ["b", "c"]


def test_where_may_name_a_joined_column():
    visits, people = pd.DataFrame({"id": [1, 1, 2], "t": [0, 1, 0]}), pd.DataFrame({"id": [1, 2], "sex": ["f", "m"]})
    read = read_cohort(visits, subject="id", time="t", join=people, where="sex=m", exclude="sex")
    assert read.to_dict("index") == {2: {"id": 2, "t": 0}}


def test_only_the_predictors_are_judged():
    visits = clean(seed=5).assign(junk=lambda table: table["sbp"].mask(table.index % 9 == 0, -999), lab_1=1.5)
    read = read_cohort(visits, subject="id", time="age", predictors=["sbp", "lab_*"], keep="event")
    assert set(read) == {"id", "age", "sbp", "lab_1", "event"}
    assert set(read.attrs["columns_left_out"]) == set(visits) - set(read)


def test_the_columns_left_out_can_still_be_looked_at():
    visits = pd.DataFrame({"id": [1, 2, 3], "k": [1, 2, 2], "x": 0.5, "y": [-9, -9, 4], "z": ["a", "b", "c"]})
    options = Options.read({"subject": "id", "where": "k=2", "predictors": "x", "exclude": "z", "na_values": "-9"})
    (unused,) = read_visits(visits, read_options(options), Log()).unused()
    assert unused[["y", "z"]].astype(str).fillna("nan").to_dict() == {"y": {1: "nan", 2: "4.0"}, "z": {1: "b", 2: "c"}}


def test_several_columns_identify_a_subject_in_joins_too():
    visits = pd.DataFrame({"site": ["A", "B", "A|1", "A", None], "id": ["001", "001", "2", "1|2", "3"], "t": 0})
    people = pd.DataFrame({"id": [1, 1], "site": ["B", "A"], "x": [0.5, 1.5]})
    assert read_cohort(visits, subject=["site", "id"])["site,id"].nunique() == 4
    read = read_cohort(visits[:2], subject=["site", "id"], time="t", join=people, keep="site")
    assert list(read) == ["site,id", "site", "t", "x"] and read["x"].tolist() == [1.5, 0.5]
    assert list(read_cohort(visits[:2].rename(columns={"t": "site,id"}), subject="site,id")) == [
        "site",
        "id",
        "site,id",
    ]


@pytest.mark.parametrize("spread", [False, True])
def test_predict_and_validate_follow_the_choice(spread):
    visits = two_sites().assign(kind=lambda table: 1 + (table["id"] % 5 > 0), junk="?")
    chosen = visits[visits["kind"] == 2]
    data = pytest.importorskip("dask.dataframe").from_pandas(visits, npartitions=2) if spread else visits
    result = analyse(data, subject=["site", "id"], where="kind=2", predictors="sb*", **EVENT, **QUICK)
    by_hand = chosen.assign(who=chosen["site"] + "|" + chosen["id"].astype(str))[["who", "age", "end", "event", "sbp"]]
    expected = analyse(by_hand, subject="who", terms="linear", **EVENT, **QUICK)
    np.testing.assert_allclose(result.model.coef_, expected.model.coef_, atol=1e-6)

    with pytest.warns(DataWarning, match=f"predicted too: {len(visits) - len(chosen)}"):
        assert result.predict(visits).index.equals(visits.index)
    assert result.predict(chosen.drop(columns="kind")).index.equals(chosen.index)
    pd.testing.assert_frame_equal(validate(result, visits).scores, validate(result, chosen.drop(columns="kind")).scores)
