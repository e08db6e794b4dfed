import csv
import gzip
import subprocess
import sys
import uuid
from datetime import date

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
import xlwt
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from timefuse.errors import DataWarning, InputError
from timefuse.outcomes.make import make_outcome
from timefuse.reading import read_cohort
from timefuse.reading.formats.statistical import labels_by_column

pytestmark = pytest.mark.filterwarnings("error::timefuse.DataWarning")


def write_xls(frame, path):
    book = xlwt.Workbook()
    sheet, dated = book.add_sheet("visits"), xlwt.easyxf(num_format_str="dd/mm/yyyy")
    for row, cells in enumerate([frame.columns, *frame.itertuples(index=False)]):
        for position, cell in enumerate(cells):
            if pd.notna(cell):
                sheet.write(row, position, cell, *[dated] * isinstance(cell, date))
    book.save(path)


def write_xlsx(path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return book


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t", na_rep="NA"),
    "txt": lambda frame, path: frame.to_csv(
        path, index=False, sep=";", decimal=",", encoding="utf-16", quoting=csv.QUOTE_ALL
    ),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "xls": write_xls,
    "ods": lambda frame, path: frame.to_excel(path, index=False, engine="odf"),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "rds": lambda frame, path: rdata.write_rds(path, frame.drop(columns="day")),
    "rda": lambda frame, path: rdata.write_rda(path, {"visits": frame.drop(columns="day")}),
}
ROWS = st.tuples(
    st.integers(100, 999).map("0{}".format),
    st.integers(-(10**6), 10**6),
    st.none() | st.integers(-(10**7), 10**7).map(lambda n: n / 1000),
    st.sampled_from(["None", "a, b", "c;d", 'say "hi"', "Zoë", "-", None]),
    st.dates(date(1901, 1, 1), date(2098, 12, 31)),
)


@pytest.mark.parametrize("suffix", WRITERS)
@settings(max_examples=8, derandomize=True, deadline=None, database=None, phases=[Phase.generate])
@given(rows=st.lists(ROWS, max_size=8))
def test_a_written_table_reads_back_the_same(tmp_path_factory, suffix, rows):
    rows = [*rows, ("0001", 1, 0.5, "word", date(2020, 1, 2))]
    written = pd.DataFrame(rows, columns=["id", "count", "dose", "word", "day"], dtype=object)
    written = written.astype({"count": "int32", "dose": float, "day": "datetime64[ns]"})
    path = tmp_path_factory.mktemp("table") / f"visits.{suffix}"
    WRITERS[suffix](written, path)
    frame = read_cohort(path, subject="id")
    expected = written.astype({"count": "int64", "day": "datetime64[us]"})
    for name in ("id", "word"):
        expected[name] = pd.Categorical(written[name], sorted(set(written[name].dropna()), key=str.casefold))
    expected = expected.drop(columns="day" if suffix in ("rds", "rda") else [])
    pd.testing.assert_frame_equal(frame, expected, rtol=1e-14)


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta", "sav", "xpt", "rds"])
def test_a_file_cut_short_is_refused(tmp_path, suffix):
    path = tmp_path / f"visits.{suffix}"
    WRITERS[suffix](pd.DataFrame({"day": 1, "x": np.random.default_rng(0).random(500)}), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 3])
    with pytest.raises(InputError, match="cut short"):
        read_cohort(path)


def test_spss_labels_and_missing_codes(tmp_path):
    frame = pd.DataFrame({"id": [1, 2, 3], "t": 0, "end": 1, "why": [0, 1, 9], "kg": [60, 70, 888]})
    pyreadstat.write_sav(
        frame,
        str(tmp_path / "f.sav"),
        column_labels={"kg": "Weight"},
        variable_value_labels={"why": {0: "moved", 1: "died", 9: "unknown"}, "kg": {888: "refused"}},
        missing_ranges={"why": [9]},
    )
    (tmp_path / "f.sav.gz").write_bytes(gzip.compress((tmp_path / "f.sav").read_bytes()))
    assert read_cohort(tmp_path / "f.sav.gz")["kg"].isna().tolist() == [False, False, True]
    with pytest.warns(DataWarning, match="888 = refused"):
        assert read_cohort(tmp_path / "f.sav", as_is="kg")["kg"].tolist() == [60, 70, 888]
    visits = read_cohort(tmp_path / "f.sav", na_values="refused")
    assert visits["kg"].isna().tolist() == visits["why"].isna().tolist() == [False, False, True]
    assert list(visits["why"].cat.categories) == ["moved", "died"]
    assert visits.attrs["labels"] == {"kg": "Weight"}
    made = make_outcome(visits, subject="id", time="t", event_time="end", event="why", horizon=1)
    assert made.y[:2].tolist() == ["none", "died"]


@pytest.mark.parametrize("suffix", ["parquet", "dta", "rds"])
def test_factors_keep_their_order_and_their_levels(tmp_path, suffix):
    levels = pd.Index(["low", "NA", "high"], dtype=object)
    frame = pd.DataFrame({"day": 1, "dose": pd.Categorical(["high", "low", None, "NA"], levels)})
    WRITERS[suffix](frame, tmp_path / "f")
    dose = read_cohort(tmp_path / "f")["dose"]
    assert list(dose.cat.categories) == list(levels) and dose.cat.codes.tolist() == [2, 0, -1, 1]


def test_parquet_types(tmp_path):
    table = pl.DataFrame(
        {
            "small": pl.Series([0.1, -9.9], dtype=pl.Float32),
            "flag": [True, None],
            "site": pl.Series(["b", "a"], dtype=pl.Categorical),
            "list": [[1], [2]],
        }
    )
    table.write_parquet(tmp_path / "f")
    with pytest.raises(InputError, match="'list'"):
        read_cohort(tmp_path / "f")
    frame = read_cohort(tmp_path / "f", exclude="list", na_values=-9.9)
    assert frame["small"].dtype == "float32" and frame.iloc[1].isna().tolist() == [True, True, False]
    assert list(frame["site"].cat.categories) == ["a", "b"]


def test_workbook_sheets_titles_and_merged_cells(tmp_path):
    book = openpyxl.Workbook()
    for row in [["name", "meaning"], ["id", "person"]]:
        book.active.append(row)
    sheet = book.create_sheet("Visits")
    for row in [["Clinic"], [], ["id", "native", "typed"], [1, 1.234, "2,5"], [None, 2.345, "3,5"]]:
        sheet.append([None, *row])
    sheet.merge_cells("B4:B5")
    book.save(tmp_path / "f.xlsx")
    with pytest.raises(InputError, match="`sheet"):
        read_cohort(tmp_path / "f.xlsx")
    for options in [{"sheet": "visits"}, {"sheet": 2, "decimal": ","}, {"subject": "id", "time": "native"}]:
        frame = read_cohort(tmp_path / "f.xlsx", **options)
        assert frame.to_dict("list") == {"id": [1, 1], "native": [1.234, 2.345], "typed": [2.5, 3.5]}
    sheet["ZZ500000"] = "stray"
    book.save(tmp_path / "f.xlsx")
    with pytest.warns(DataWarning, match="far from the table.*ZZ500000"):
        pd.testing.assert_frame_equal(read_cohort(tmp_path / "f.xlsx", subject="id", time="native"), frame)
    for row in range(30):
        sheet[f"XFD{1048576 - row}"] = "stray"
    book.save(tmp_path / "f.xlsx")
    with pytest.raises(InputError, match="memory"):
        read_cohort(tmp_path / "f.xlsx", sheet=2)


def test_stored_numbers_and_dates_mix_with_typed_ones(tmp_path):
    path = tmp_path / "f.xlsx"
    write_xlsx(path, ["id", "seen", "x_1", "x_2"], [1.125, "25/01/20", 1.234, "2,5"], [2, date(2020, 1, 2), 3, "NA"])
    frame = read_cohort(path, subject="id", date_format="%d/%m/%y", wide=True, decimal=",")
    assert frame["id"].tolist() == ["1.125", "1.125", "2"] and frame["x"].tolist() == [1.234, 2.5, 3]
    assert frame["seen"].dt.date.tolist() == [date(2020, 1, 25), date(2020, 1, 25), date(2020, 1, 2)]
    write_xlsx(path, ["stored", "typed"], [1.5, "1,234"])
    with pytest.raises(InputError, match="`decimal"):
        read_cohort(path)


def test_a_hidden_sheet_is_read_only_on_request(tmp_path):
    book = write_xlsx(tmp_path / "f.xlsx", ["id", "x"], [1, 2])
    lists = book.create_sheet("Lists")
    lists.sheet_state = "hidden"
    for row in [["id", "x"], [3, 4]]:
        lists.append(row)
    book.save(tmp_path / "f.xlsx")
    assert [read_cohort(tmp_path / "f.xlsx", sheet=sheet)["x"][0] for sheet in (None, "Lists")] == [2, 4]


def test_error_cells_are_missing_and_named(tmp_path):
    pd.DataFrame({"id": [1, 2], "x": [1.5, "#DIV/0!"]}).to_excel(tmp_path / "f.xlsx", index=False)
    with pytest.warns(DataWarning, match="B3"):
        assert read_cohort(tmp_path / "f.xlsx")["x"].isna().tolist() == [False, True]


def test_an_r_workspace_with_several_frames(tmp_path):
    frames = {"a": pd.DataFrame({"x": [1.5]}), "b": pd.DataFrame({"x": [2.5]}), "n": np.array([1])}
    rdata.write_rda(tmp_path / "f.rda", frames)
    with pytest.raises(InputError, match=r"\(a, b\).*`table"):
        read_cohort(tmp_path / "f.rda")
    assert read_cohort(tmp_path / "f.rda", table="B")["x"].tolist() == [2.5]


def test_a_missing_file_or_a_folder(tmp_path):
    for path, message in [(tmp_path / "f.csv", "no file"), (tmp_path, "is a folder")]:
        with pytest.raises(InputError, match=message):
            read_cohort(path)


def test_importing_the_reader_loads_no_format_library():
    libraries = {"pyreadstat", "rdata", "python_calamine", "pyarrow.parquet"}
    code = "import sys, timefuse.reading; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert not libraries & set(loaded.split())


@pytest.mark.parametrize(
    ("writer", "display", "stored", "expected"),
    [
        ("dta", "%tdDD/NN/CCYY", 21915, pd.Timestamp("2020-01-01")),
        ("dta", "%tcDDmonCCYY_HH:MM", 21915.5 * 86_400_000, pd.Timestamp("2020-01-01 12:00")),
        ("dta", "%tm", 720, 720),
        ("sav", "MOYR8", 13_797_216_000, pd.Timestamp("2020-01-01")),
        ("sav", "DTIME11", 2.5 * 86_400, 2.5),
        ("por", "EDATE10", 13_797_216_000, pd.Timestamp("2020-01-01")),
        ("xport", "WORDDATE18.", 21915, pd.Timestamp("2020-01-01")),
        ("xport", "TIME8.", 1.25 * 86_400, 1.25),
        ("xport", "DOLLAR8.2", 21915, 21915),
    ],
)
def test_a_display_format_tells_dates_and_durations(tmp_path, writer, display, stored, expected):
    write = getattr(pyreadstat, f"write_{writer}")
    write(pd.DataFrame({"X": [stored, np.nan], "Y": 1.0}), str(tmp_path / "f"), variable_format={"X": display})
    column = read_cohort(tmp_path / "f")["X"]
    assert column[0] == expected and pd.isna(column[1])


@pytest.mark.parametrize("suffix", ["parquet", "dta"])
def test_a_placeholder_date_stops_and_can_be_declared(tmp_path, suffix):
    frame = pd.DataFrame({"end": [date(2020, 1, 2), date(9999, 12, 31)]})
    frame.to_parquet(tmp_path / "f.parquet")
    pyreadstat.write_dta(frame, str(tmp_path / "f.dta"))
    with pytest.raises(InputError, match="'end', data row 2, holds 9999-12-31"):
        read_cohort(tmp_path / f"f.{suffix}")
    assert read_cohort(tmp_path / f"f.{suffix}", as_is="end")["end"].dt.year.tolist() == [2020, 9999]
    assert read_cohort(tmp_path / f"f.{suffix}", na_values="9999-12-31")["end"].isna().tolist() == [False, True]


def test_a_sas_format_is_found_whatever_its_width():
    sexes = {1.0: "male", 2.0: "female"}
    for name in ("SEX", "SEX."):
        found = labels_by_column({"a": "SEX8.", "b": "SEX", "c": "8.2"}, {name: sexes})
        assert found == {"a": sexes, "b": sexes, "c": {}}


def test_parquet_keeps_what_pandas_stores_beside_the_data(tmp_path):
    ids = pd.RangeIndex(1, 4, name="id")
    pd.DataFrame({"race": pd.Categorical([3, 1, 2])}, ids).to_parquet(tmp_path / "f")
    frame = read_cohort(tmp_path / "f", subject="id")
    assert frame.to_dict("list") == {"race": [3, 1, 2], "id": [1, 2, 3]} and frame["race"].dtype == "category"


def test_parquet_text_stored_as_bytes(tmp_path):
    pq.write_table(pa.table({"site": [b"Bern"], "scan": [b"\xff"]}), tmp_path / "f")
    with pytest.raises(InputError, match=r"'scan'.*`exclude"):
        read_cohort(tmp_path / "f")
    assert read_cohort(tmp_path / "f", exclude="scan")["site"].tolist() == ["Bern"]


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="PyArrow has UUIDs from release 18")
def test_parquet_uuids(tmp_path):
    person = uuid.UUID(int=2**127 + 5)
    pq.write_table(pa.table({"id": pa.array([person.bytes], pa.uuid())}), tmp_path / "f")
    assert read_cohort(tmp_path / "f", subject="id")["id"].tolist() == [str(person)]


def test_r_row_names_of_text_become_a_column(tmp_path):
    rdata.write_rds(tmp_path / "f", pd.DataFrame({"x": [1.5, 2.5]}, pd.Index(["ann", "bo"], dtype=object)))
    assert read_cohort(tmp_path / "f").to_dict("list") == {"x": [1.5, 2.5], "row.names": ["ann", "bo"]}
