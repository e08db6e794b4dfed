from timefuse.analysis.cohort import prepare
from timefuse.cli import main
from timefuse.options.catalogue import Options


def test_a_missing_code_may_hold_an_equals_sign(tmp_path):
    (tmp_path / "f.csv").write_text("crp,mmse\n<=5,99\n99,28\n")
    frame = prepare(tmp_path / "f.csv", Options.read_typed({"na_values": ["<=5", "mmse=99"]})).unlabelled().frame
    assert frame.isna().to_dict("list") == {"crp": [True, False], "mmse": [True, False]}


def test_an_excluded_outcome_is_not_called_misspelt(tmp_path, capsys):
    (tmp_path / "f.csv").write_text("id,age,x,status\n1,70,2,ill\n")
    flags = ["--subject", "id", "--time", "age", "--outcome", "status", "--exclude", "status"]
    assert main(["fit", str(tmp_path / "f.csv"), *flags, "--out", str(tmp_path / "run")]) == 2
    assert "'status' is needed by --outcome" in capsys.readouterr().err
