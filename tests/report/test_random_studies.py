"""On random studies, limits are in order and hold their estimate, the text agrees with the tables, and with itself."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import timefuse

pytestmark = pytest.mark.filterwarnings("ignore::timefuse.DataWarning", "error::RuntimeWarning")

LAYOUTS = ("one row", "status", "events", "cox", "start-stop", "follow-up")
NUMBER = r"[−-]?\d[\d,]*(?:\.\d+)?"
INTERVAL = re.compile(rf"({NUMBER})(?:% lower|% higher| percentage points)? \((?:95% CI )?({NUMBER}) to ({NUMBER})[;)]")
PLURAL_OF_ONE = r"(?<![\d,.])1 (?:subject|visit|row|value|cluster|interval)s\b"
NONSENSE = re.compile(rf"\b(?:nan|inf|None(?! named| improved))\b|– to|to –|\(\)|{PLURAL_OF_ONE}")


def random_study(seed):
    """A table and its options. Sizes run from tiny up, and effects from none to separation."""
    rng, layout = np.random.default_rng(seed), LAYOUTS[seed % len(LAYOUTS)]
    n = int(rng.choice([16, 40, 150, 500, 900]))
    table = pd.DataFrame({"id": np.arange(n), "age": rng.integers(10, 15, n) * 5, "site": rng.integers(0, 12, n)})
    table = table.assign(drug=rng.choice(["no", "yes"], n), stage=rng.choice(4, n, p=[0.02, 0.4, 0.38, 0.2]))
    table = table.assign(diet=rng.choice(list("abc"), n), marker=rng.lognormal(size=n), weight=rng.uniform(0.5, 2, n))
    if layout in ("status", "events", "cox"):
        table = table.loc[table.index.repeat(3)].assign(age=lambda rows: rows["age"] + np.tile([0, 5, 10], n))
    table = table.reset_index(drop=True).assign(pulse=lambda rows: rng.normal(size=len(rows)))
    terms = [table["drug"] == "yes", table["stage"] == 2, table["diet"] == "b", np.log(table["marker"]), table["pulse"]]
    early, late = rng.choice([0, 0, 0.7, -1.2, 2.5], (2, len(terms))) @ np.array(terms, dtype=float)
    late = early if rng.random() < 0.3 else late
    by_age = np.where(table["age"] < 65, early, late)
    options = {"subject": "id", "time": "age"}
    if layout in ("one row", "status"):
        is_ill = rng.random(len(table)) < expit(by_age - by_age.mean() - rng.uniform(0, 2))
        table["state"] = np.where(is_ill, rng.choice(["ill", "dead"][: rng.integers(1, 3)], len(table)), "well")
        options |= {"outcome": "state", "base_class": "well"}
    elif layout in ("events", "cox"):
        ends = table["age"] + rng.exponential(15 * np.exp(by_age.mean() - by_age))
        last = table.groupby("id")["age"].transform("min") + rng.uniform(3, 25, n)[table["id"]]
        ends = ends.groupby(table["id"]).transform("min")
        table = table.assign(end=np.minimum(ends, last), died=1 * (ends < last)).query("age < end")
        options |= {"event_time": "end", "event": "died"} | ({"cox": True} if layout == "cox" else {"horizon": 5})
    else:
        cut, first = rng.choice([0.2, 3]), rng.exponential(3 * np.exp(early.mean() - early))
        years = np.where(first < cut, first, cut + rng.exponential(5 * np.exp(late.mean() - late)))
        table = table.drop(columns="age").assign(years=np.minimum(years, 8), died=1 * (years < 8))
        options = {"stop" if layout == "start-stop" else "follow_up": "years", "event": "died", "cox": True}
        options |= {"subject": "id", "as_is": "years"}
    table["pulse"] = table["pulse"].mask(rng.random(len(table)) < rng.choice([0, 0.2]))
    extras = {
        "weights": "weight",
        "cluster": "site",
        "adjust_for": str(rng.choice(["pulse", "marker", "diet"])),
        "exposure": str(rng.choice(["drug", "diet", "marker"])),
        "intervals": True,
    }
    options |= {name: value for name, value in extras.items() if rng.random() < (0.6 if name == "exposure" else 0.3)}
    if "exposure" in options and rng.random() < 0.4:
        options["by"] = str(rng.choice(["stage", "site"]))
    predictors = ["drug", "stage", "diet", "marker", "pulse"]
    return table, options | {"predictors": predictors, "lambda1": 0.02, "lambda2": 0.5, "outer_folds": 2, "jobs": 1}


def assert_within(table, value, lower, upper):
    given = table[[lower, value, upper]].dropna(subset=[lower, upper], how="all").to_numpy(float)
    assert (np.diff(given, axis=1) >= -1e-12).all(), (value, given)


def check_tables(result, details):
    findings = result.findings
    ratio = "odds_ratio" if "odds_ratio" in findings else "hazard_ratio"
    for table in (findings, result.associations, result.exposure, details):
        if table is not None:
            assert_within(table, ratio, "lower", "upper")
            assert table[ratio].isna().equals(table["lower"].isna())
    assert_within(findings, "alone", "alone_lower", "alone_upper")
    assert_within(findings, "late_against_early", "late_lower", "late_upper")
    assert_within(findings, "from", "change_earliest", "change_latest")
    assert (findings["q_effect"].dropna() <= 0.05).all()
    assert (findings["q_change"][findings["kind"] != "constant"] <= 0.05).all()
    for table in (result.associations, result.exposure):
        if table is not None:
            told = table.dropna(subset=["lower", "p"])
            assert ((told["lower"] > 1) | (told["upper"] < 1)).equals(told["p"] < 0.05)
    if result.exposure is not None:
        assert_within(result.exposure, "risk_difference", "difference_lower", "difference_upper")
    if result.intervals is not None:
        assert_within(result.intervals, "coefficient", "lower", "upper")
    if result.performance is not None:
        scores = result.performance.scores
        for measure in (name for name in scores if f"{name}_lower" in scores):
            assert_within(scores, measure, f"{measure}_lower", f"{measure}_upper")
        assert_within(result.performance.gains, "gain", "lower", "upper")
        assert_within(result.performance.gains, "relative_gain", "relative_lower", "relative_upper")


def intervals_in(text):
    """Each estimate with its limits, and how far each may have been rounded."""
    for match in INTERVAL.finditer(text):
        texts = [part.replace(",", "").replace("−", "-") for part in match.groups()]
        rounding = [0.5001 * 10.0 ** -len(part.partition(".")[2]) for part in texts]
        yield match[0], np.array(texts, dtype=float), np.array(rounding)


def tabulated(result, details):
    """Every estimate of the tables with its limits, as the text would scale it."""
    findings, exposure = result.findings, result.exposure
    ratio = ["odds_ratio" if "odds_ratio" in findings else "hazard_ratio", "lower", "upper"]
    parts = [findings[ratio], findings[["alone", "alone_lower", "alone_upper"]]]
    parts.append(findings[["from", "change_earliest", "change_latest"]])
    if exposure is not None:
        parts += [exposure[ratio], 100 * exposure[["risk_difference", "difference_lower", "difference_upper"]]]
    if details is not None:
        parts.append(details[ratio])
    if result.performance is not None:
        gains, scores = result.performance.gains, result.performance.scores
        parts.append(100 * gains[["relative_gain", "relative_lower", "relative_upper"]])
        parts.append(-100 * gains[["relative_gain", "relative_upper", "relative_lower"]])
        measures = [name for name in scores if f"{name}_lower" in scores]
        parts += [scores[[name, f"{name}_lower", f"{name}_upper"]] for name in measures]
    return np.vstack([part.to_numpy(float) for part in parts])


def check_text(result, details, page):
    summary, known = repr(result), tabulated(result, details)
    for text in (summary, page):
        assert not [text[max(found.start() - 80, 0) : found.end() + 40] for found in NONSENSE.finditer(text)]
        for told, (value, lower, upper), rounding in intervals_in(text):
            assert lower - rounding.max() <= value <= upper + rounding.max(), told
    for told, figures, rounding in intervals_in(summary):
        assert (np.abs(known - figures) <= rounding).all(axis=1).any(), told


def check_claims(result, exposure):
    summary, findings = repr(result), result.findings.drop_duplicates(["predictor", "class"])
    if re.search(r"No change (with age|over time|over follow-up) was found", summary):
        assert not re.search(r"(?<!clearly) changed", summary)
    found = findings[~findings["adjusted"]]
    if passed := re.search(r"possible associations?, (\d+) passed", summary):
        others = found[found["predictor"].str.partition("=")[0] != exposure]
        changed = re.search(r", (\d+) changed", summary)
        assert int(passed[1]) == len(found)
        assert (int(changed[1]) if changed else 0) == (others["kind"] != "constant").sum()
    for line in summary.splitlines():
        figures = [figures for _, figures, _ in intervals_in(line)]
        if direction := re.search(r"was associated with (?:a )?(higher|lower) ", line):
            assert figures[0][0] >= 1 if direction[1] == "higher" else figures[0][0] <= 1, line
        if course := re.search(r"it (rose|fell) from (.*)", line):
            first, second, *_ = (figures[0] for _, figures, _ in intervals_in(course[2]))
            assert first <= second if course[1] == "rose" else first >= second, line
        for verdict, p in re.findall(r"The ratio (changed|differed|did not)[^(]*\(p [=<] ([\d.]+)\)", line):
            assert float(p) >= 0.05 if verdict == "did not" else float(p) <= 0.05, line
        if line.startswith("The model predicted better"):
            assert "% lower" in line and figures[0][1] >= 0, line


def check_study(seed, folder):
    table, options = random_study(seed)
    result = timefuse.analyse(table, **options, out=folder)
    details = pd.read_csv(path) if (path := folder / "exposure_details.csv").exists() else None
    page = re.sub(
        r"<style>.*?</style>|<pre>.*?</pre>|<[^>]*>", " | ", (folder / "report.html").read_text("utf-8"), flags=re.S
    )
    check_tables(result, details)
    check_text(result, details, html.unescape(page))
    check_claims(result, options.get("exposure"))
    return result


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize("seed", range(24))
def test_a_random_study_is_told_consistently(seed, tmp_path):
    check_study(seed, tmp_path)
