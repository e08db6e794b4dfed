import gzip
import warnings
import zipfile
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from timefuse import MultinomialFusedLasso, simulate_cohort
from timefuse.errors import DataWarning, InputError
from timefuse.reading import read_cohort
from timefuse.reading.column_schema import Column
from timefuse.reading.formats import cell_grid, unpacking

CLEAN = "id,age,cost,site,smokes\n1,70,1234.5,Genève,1\n1,71,,None,0\n2,70,-0.25,Genève,0\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "f.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings():
            if not options.pop("warns", False):
                warnings.simplefilter("error")
                return read_cohort(tmp_path / "f.csv", **options)
        return read_cohort(tmp_path / "f.csv", **options)

    return read


def column(*cells, name="x", delimiter="\t"):
    return f"id{delimiter}{name}\n" + "".join(f"{i}{delimiter}{cell}\n" for i, cell in enumerate(cells, 1))


def values(series):
    return [None if pd.isna(value) else value for value in series]


MESSY = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]},
    **{repr(end): CLEAN.replace("\n", end) for end in ["\r\n", "\r", "\r\r\n", "\n\n", "\n,,,,\n", ",,\n"]},
    **{repr(mark): CLEAN.replace(",", mark) for mark in ["\t", "|", " , "]},
    "gzip": gzip.compress(CLEAN.encode()),
    "decimal comma": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "declared delimiter": "sep=:\n" + CLEAN.replace(",", ":"),
    "thousands": CLEAN.replace("1234.5", '"1,234.5"').replace("-", "−"),
    "spaced thousands": CLEAN.replace("1234", "1\u202f234"),
    "titles": "Memory clinic\nExported, by Ann, 2024\n\n" + CLEAN,
    "footnotes": CLEAN + "Total,,1234.25,,1\n\nSource: the clinic\n",
    "units": CLEAN.replace("smokes\n", "smokes\n,years,$,,\n"),
    "underlined": CLEAN.replace("smokes\n", "smokes\n--,---,----,----,------\n"),
    "no units": CLEAN.replace("smokes\n", "smokes\n-,-,-,-,-\n"),
    "one rule": CLEAN.replace("smokes\n", "smokes\n=====\n"),
    "fenced": f"```csv\n{CLEAN}```\n",
    "ids as floats": CLEAN.replace("\n1,", "\n1.0,").replace("\n2,", "\n2.0,"),
    "joined files": CLEAN.replace("\n2,", "\nid,age,cost,site,smokes\n2,"),
    "yes and no": CLEAN.replace(",1\n", ",Yes\n").replace(",0\n", ",no\n"),
    "zero padding": CLEAN.replace("None", "None\0\0"),
    "decomposed accent": CLEAN.replace("è", "e\u0300", 1),
    **{f"gap {gap}": CLEAN.replace(",,", f",{gap},") for gap in ["NA", "n/a", ".", " ", "-", ".a"]},
}


@pytest.mark.parametrize("name", MESSY)
def test_messy_files_read_like_the_clean_one(read, name):
    expected = {
        "id": [1, 1, 2],
        "age": [70, 71, 70],
        "cost": [1234.5, np.nan, -0.25],
        "site": pd.Categorical(["Genève", "None", "Genève"]),
        "smokes": [1, 0, 0],
    }
    pd.testing.assert_frame_equal(read(MESSY[name], subject=" ID"), pd.DataFrame(expected))


def test_the_frame_can_be_edited(read):
    frame = read(column(1.5, 2.5))
    frame.loc[0, ["id", "x"]] = 7
    assert frame.to_dict("list") == {"id": [7, 2], "x": [7, 2.5]}


def test_skipped_rows_are_counted(read):
    frame = read("Title\n" + CLEAN.replace("\n2", "\n\n2") + "Source: us\n")
    counts = {"title rows above the header": 1, "empty rows": 1, "comments, totals and footnotes": 1}
    assert frame.attrs["left_out"] == counts


def test_a_guessed_code_page_is_announced(read):
    with pytest.warns(DataWarning, match="cp1252.*Genève"):
        assert read(CLEAN.encode("cp1252"), warns=True)["site"][0] == "Genève"
    assert read(column("Łódź").encode("cp1250"), encoding="cp1250")["x"][0] == "Łódź"


@pytest.mark.parametrize(
    ("cells", "options", "expected"),
    [
        (["Male", " male", "MALE", "Male", "f"], {}, ["Male"] * 4 + ["f"]),
        (["mild", "mild", "ｍｉｌｄ"], {}, ["mild"] * 3),
        (["2009-10", "2010-11", "2012-13"], {}, ["2009-10", "2010-11", "2012-13"]),
        (["Jan 2020", "-"], {}, [pd.Timestamp("2020-01-01"), None]),
        (["A+", "A-", "1-2", "12a"], {}, ["A+", "A-", "1-2", "12a"]),
        (["AA", "Aa", "aa"], {}, ["AA", "Aa", "aa"]),
        (["F", "F"], {}, ["F", "F"]),
        (["T", "F", ""], {}, [1, 0, None]),
        (["+", "-"], {}, ["+", "-"]),
        (["1", "2", "2", "3+", "3+"], {}, ["1", "2", "2", "3+", "3+"]),
        (["1", "2", "<5"], {"categorical": "X"}, ["1", "2", "<5"]),
        (["12.5%", "3 %"], {}, [12.5, 3]),
        (["00501", "10001"], {}, ["00501", "10001"]),
        (["01", "12"], {}, [1, 12]),
        (["1.234", "2.5"], {}, [1.234, 2.5]),
        (["1.234", "12"], {"decimal": ","}, [1234, 12]),
        (["-9.0", "2", "refused"], {"na_values": ["-9", "Refused"]}, [None, 2, None]),
        (["007", "9" * 25, '="08"'], {"subject": "x"}, ["007", "9" * 25, "08"]),
        ([2**59 + 1, ""], {"subject": "x"}, [2**59 + 1, None]),
    ],
)
def test_cells(read, cells, options, expected):
    assert values(read(column(*cells), **options)["x"]) == expected


def test_missing_codes_spare_ids_and_may_be_given_by_column(read):
    text = "id,age,score\n99,99,99\n1,-9,5\n"
    assert values(read(text, subject="id", na_values=99).iloc[0]) == [99, None, None]
    frame = read(text, na_values={"Score": 99, None: -9})
    assert values(frame["age"]) == [99, None] and values(frame["score"]) == [None, 5]


def test_other_columns_settle_what_is_ambiguous(read):
    frame = read("a;d;b;e\n1.234;01/02/2024;2,5;25/12/2024\n")
    assert frame["a"][0] == 1234 and frame["d"][0] == pd.Timestamp("2024-02-01")


@pytest.mark.parametrize(
    ("cell", "date_format"),
    [
        *[(cell, None) for cell in ["2024-03-25", "2024/3/25", "25/03/2024", "3/25/2024", "25.03.2024"]],
        *[(cell, None) for cell in ["25MAR2024", "25 March 2024", "Mar 25, 2024", "25-Mar-2024"]],
        *[(cell, None) for cell in ["2024-03-25T00:00:00+02:00", "3/25/2024 12:00 AM", "25MAR2024:00:00:00"]],
        ("25/03/24", "%d/%m/%y"),
        ("20240325", "%Y%m%d"),
    ],
)
def test_dates(read, cell, date_format):
    assert values(read(column(cell, ""), date_format=date_format)["x"]) == [pd.Timestamp("2024-03-25"), None]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (column(*range(300), "ND"), {}, "'x', line 302, holds 'ND'.*`na_values"),
        (column(1.5, *(f"({i}.5)" for i in range(20))), {}, r"line 3, holds '\(0.5\)'"),
        (CLEAN.replace("No", "N\0\0o"), {}, "Line 3 holds zero bytes"),
        (CLEAN, {"subject": "id", "exclude": "id"}, "needed by `subject`"),
        ("id,x,x_1,x_2\n1,2,3,4\n", {"wide": True, "subject": "id"}, "'x' has the name"),
        (column(1, 2, "1..5"), {}, "line 4"),
        (column("1.5", "2,5", "3.5"), {}, "line 3"),
        (column(*(f"{i} kg" for i in range(30))), {}, "not a plain number"),
        (column(1, "-Inf"), {}, "line 3.*infinite"),
        (column("1.234", delimiter=";"), {}, "`decimal"),
        (column("1,234"), {}, "`decimal"),
        (column("01/02/2024"), {}, "line 2.*`date_format"),
        (column("25/02/24"), {}, "century"),
        (column("2024-02-01", "2024-13-01"), {}, "line 3"),
        (column("25/02/2024", "02/25/2024"), {}, "`date_format"),
        (column("1.23457E+15"), {"subject": "x"}, "rounded the ids"),
        ("id,a,a \n1,2,3\n", {}, "repeated: 'a'"),
        ("1,70,2.5\n2,71,3.5\n", {}, "instead of column names"),
        (CLEAN + "3,70,1,5,Bern,1\n", {}, "Line 5 has 6 cells"),
        (CLEAN.replace(",None", ',"None'), {}, "opens on line 3"),
        (CLEAN.encode() + b"3,70,1,\xe9,1\n", {}, "Line 5 is not valid"),
        (CLEAN, {"time": "agee"}, "Did you mean 'age'"),
        (CLEAN, {"exclude": "cots"}, "Did you mean 'cost'"),
        (CLEAN, {"encoding": "klingon"}, "unknown"),
        (CLEAN, {"sheet": "a"}, "for Excel files"),
        (CLEAN, {"wide": True, "subject": "id"}, "end in their time"),
        ("id,age\n", {}, "no rows"),
        ("", {}, "empty"),
        (bytes(range(256)), {}, "neither text"),
        (gzip.compress(CLEAN.encode())[:-12], {}, "damaged"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(read, content, options, message):
    with pytest.raises(InputError, match=message):
        read(content, **options)


def test_short_rows_and_lookalike_ids_are_doubted(read):
    with pytest.warns(DataWarning, match="fewer cells.*line 5"):
        assert len(read(CLEAN + "3,70", warns=True)) == 4
    with pytest.warns(DataWarning, match="different subjects"):
        assert read(column("07", "7"), subject="x", warns=True)["x"].nunique() == 2


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (column("non-smoker", "Non smoker"), {}, "'Non smoker' and 'non-smoker'"),
        (column("2020-01-01", "2222-02-22"), {"ages": []}, "line 3, holds 2222-02-22"),
        (column("mild", "mild."), {}, "only in punctuation"),
        ("name,age,a,b,c,d,e\nAnn,70,1,2,3,4,5\nVan Dyk,71,,,,,\n", {}, "line 3 was skipped"),
    ],
    ids=["hyphen", "unused far date", "period", "footnote"],
)
def test_what_may_be_misread_is_doubted(read, content, options, message):
    with pytest.warns(DataWarning, match=message):
        read(content, warns=True, **options)


def test_odd_but_valid_tables_are_read(read):
    assert read(column(*range(-9, 20)))["x"].min() == -9
    assert list(read("id,1007,5422,88\n1,2,3,4\n", subject="id")) == ["id", "1007", "5422", "88"]
    assert read('id,age,note\n1,70,"a, b, c\nd, e"\n2,71,f\n')["note"].tolist() == ["a, b, c d, e", "f"]
    assert "site" not in read(CLEAN, categorical="site", exclude="site")


def test_row_names_as_r_writes_them(read):
    for text in ['"","id","x"\n"1",5,NA\n"2",6,2\n', '"id" "x"\n"1" 5 NA\n"1.1" 6 2\n']:
        frame = read(text)
        assert list(frame.columns) == ["Unnamed: 0", "id", "x"] and frame["id"].tolist() == [5, 6]


def test_the_rest_of_what_write_table_writes(read):
    frame = read('"dose" "note"\n"Ann Lee" 1,5 "a, \\"b\\""\n"Bo" 2,25 "c;d"\n')
    assert frame.to_dict("list") == {"row.names": ["Ann Lee", "Bo"], "dose": [1.5, 2.25], "note": ['a, "b"', "c;d"]}
    assert read('"id" "x"\n1 "a,b"\n2 "c,d"\n')["x"].tolist() == ["a,b", "c,d"]


def test_archives_are_unpacked_within_limits(read, tmp_path, monkeypatch):
    monkeypatch.setattr(unpacking, "ALWAYS_UNPACKED_BYTES", 1000)
    for name, content in [("good.zip", CLEAN), ("bomb.zip", "0" * 10**6)]:
        with zipfile.ZipFile(tmp_path / name, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("visits.csv", content)
    assert len(read_cohort(tmp_path / "good.zip")) == 3
    for content in [(tmp_path / "bomb.zip").read_bytes(), gzip.compress(b"0" * 10**6)]:
        with pytest.raises(InputError, match="times its size"):
            read(content)


WIDE = "id,il_6,il_10,mmse_65,MMSE_66,state_65,state_66,mri_66\n1,2,3,28,27,ok,ill,1.5\n2,4,5,30,NA,ok,,\n"


def test_wide_tables_are_stacked(read):
    frame = read(WIDE, wide=True, subject="id", time="age")
    assert list(frame.columns) == ["id", "il_6", "il_10", "age", "mmse", "state", "mri"]
    assert [values(row) for row in frame.to_numpy()] == [
        [1, 2, 3, 65, 28, "ok", None],
        [1, 2, 3, 66, 27, "ill", 1.5],
        [2, 4, 5, 65, 30, "ok", None],
    ]
    assert sum(frame.attrs["left_out"].values()) == 1
    with pytest.raises(InputError, match="line 2 under 'MMSE_66'"):
        read(WIDE.replace("27", "2x"), wide=True, subject="id")


def test_a_wide_series_may_be_the_time(read):
    frame = read("id,age1,age2,x1,x2\n1,70.5,72,3,4\n", wide=True, subject="id", time="age")
    assert frame.to_dict("list") == {"id": [1, 1], "age": [70.5, 72], "x": [3, 4]}


MODEL = SimpleNamespace(
    _columns=(
        Column("ID", "identifier"),
        Column("age", "number"),
        Column("race", "category", (1, 2, 3)),
        Column("sex", "category", ("M", "F")),
        Column("stage", "category", ("01", "2a")),
        Column("smokes", "number"),
        Column("site", "category", ("a", "b")),
        Column("seen", "date"),
    )
)
NEW = "junk,junk,seen,site,Smokes,stage,SEX,race,age,id\n<5,inf,,,F,01,f,2.0,70,07\n1,2,,,F,1,x,4,,07\n"


def test_like_reads_columns_as_in_training(read):
    frame = read(NEW, like=MODEL)
    assert list(frame.columns) == [column.name for column in MODEL._columns]
    assert [values(row) for row in frame.to_numpy()] == [
        ["07", 70, 2, "F", "01", 0, None, None],
        ["07", None, 4, "x", "01", 0, None, None],
    ]
    assert list(frame["sex"].cat.categories) == ["M", "F", "x"] and frame["seen"].dtype.kind == "M"


@pytest.mark.parametrize(("old", "new", "message"), [("race", "r", "lacks: 'race'"), ("70", "old", "'old'")])
def test_like_names_what_does_not_fit(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(NEW.replace(old, new), like=MODEL)


def test_a_model_predicts_the_same_from_a_messy_file(read):
    visits = simulate_cohort(60, 12)[0].query("age < 80").drop(columns="status")
    model = MultinomialFusedLasso(0.02, 0.05, lambda0=0.1, subject="id", time="age", categorical=["apoe4"])
    model.fit(visits, visits["apoe4"].eq(1) ^ visits["smoking"].eq("former"))
    messy = visits.assign(smoking=visits["smoking"].str.upper(), apoe4=visits["apoe4"].map({0: "no", 1: "yes"}))
    frame = read(messy.iloc[:, ::-1].rename(columns=str.upper).to_csv(sep=";", decimal=","), like=model)
    np.testing.assert_array_equal(model.predict_proba(frame), model.predict_proba(visits))


@pytest.mark.parametrize("last", ["", "201,junk,1,0.5,1.500\n", "201,,1e3,NA,2.500\n", ",,,,\n", "Mean,0.01,0.5,,\n"])
def test_numbers_read_at_once_equal_those_read_as_text(save, monkeypatch, last):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"id": range(200), "z": rng.normal(size=200).round(3), "flag": rng.integers(0, 2, 200)})
    table = table.assign(
        gappy=table["z"].mask(table["id"] % 7 == 0), twofold=[f"{1 + i / 200:.3f}" for i in range(200)]
    )
    file = save((table.to_csv(index=False) + last).replace(",", ";"))

    def read():
        return read_cohort(file, na_values="junk")

    found, original = [], cell_grid.number_columns
    monkeypatch.setattr(cell_grid, "number_columns", lambda *given: found.append(original(*given)) or found[0])
    quick = read()
    monkeypatch.setattr(cell_grid, "number_columns", lambda *given: {})
    assert list(found[0]) == [1, 2, 3] and quick["twofold"].max() < 3
    pd.testing.assert_frame_equal(quick, read())
    assert quick.attrs == read().attrs
