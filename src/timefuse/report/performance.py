"""How well a model predicts, beside what the time alone would tell."""

import math

import pandas as pd

from timefuse.performance.evaluation import Evaluation
from timefuse.report.wording import TextTable, Wording, capitalised, number_text

_MOST_SHIFTS = 40
_CALIBRATION = ("calibration_intercept", "calibration_slope")
# A difference in per cent that is only rounding.
_SAME = 1e-6


def verdict(evaluation: Evaluation, words: Wording) -> str:
    """Leads with the gain over time alone: in an ageing cohort, age by itself gives a high AUC."""
    assert evaluation.gains is not None
    scores = evaluation.scores.set_index("model")
    scores_of_model, alone = scores.loc["timefuse"], scores.loc["time_only"]
    gain = evaluation.gains.set_index(["against", "measure"]).loc[("time_only", "log_loss")]
    size, lower, upper = (100 * gain[f"relative_{name}"] for name in ("gain", "lower", "upper"))
    judged = "predicted better" if lower > 0 else "predicted worse" if upper < 0 else "did not clearly predict better"
    if size < 0:
        size, lower, upper = -size, -upper, -lower
    rival = words.baseline if words.against_time else "one without predictors"
    limits = f"95% CI {_percent(lower)} to {_percent(upper)}"
    if not math.isfinite(lower + upper):
        limits = "too few subjects for an interval"
    direction = "lower" if gain["gain"] >= 0 else "higher"
    text = f"The model {judged} than {rival}: its log loss was {_percent(size)}% {direction} ({limits})."
    if not math.isfinite(size):
        text = f"The model could not be compared with {rival}."
    elif size < _SAME and not abs(upper - lower) > _SAME:
        text = f"The model predicted no better than {rival}: its log loss was the same."
    return f"{text} {_discrimination(scores_of_model, alone, words)}".strip()


def _discrimination(model: pd.Series, alone: pd.Series, words: Wording) -> str:
    name, measure = ("concordance", "concordance") if "concordance" in model else ("AUC", "auc")
    if words.against_time and measure == "auc":
        measure = "auc_same_time"
    if not math.isfinite(model[measure]):
        return ""
    score, same = _with_interval(model, measure, 2), f"among {words.row}s at the same {words.scale}"
    if not words.against_time:
        return f"Its {name} was {score}."
    if measure == "concordance":
        return f"Its concordance {same} was {score}."
    overall = f"{model['auc']:.2f} overall, where {words.scale} alone gave {alone['auc']:.2f}"
    return f"Its AUC was {score} {same}, and {overall}."


def _percent(value: float) -> str:
    """No loss is 0, so none is 100% lower. A figure that is not 0 does not read as 0, which would deny its verdict."""
    if 99.9 < value <= 100:
        return "over 99.9"
    decimals = next((count for count in range(1, 5) if round(value, count)), 1)
    return number_text(value, decimals)


def score_table(evaluation: Evaluation, words: Wording) -> TextTable:
    scores = evaluation.scores.set_index("model")
    models = {"timefuse": "The model", "constant": "With constant effects", "time_only": f"From {words.baseline}"}
    if not words.has_times:
        del models["constant"]
    models = {key: name for key, name in models.items() if key in scores.index}
    rows = [
        [title, *(_with_interval(scores.loc[key], measure, 2 if "calibration" in measure else 3) for key in models)]
        for measure, title in _measures(words).items()
        if measure in scores
    ]
    return TextTable(["Estimate (95% CI)", *models.values()], rows)


def calibration_lines(evaluation: Evaluation, words: Wording) -> list[str]:
    scores, titles = evaluation.scores.set_index("model").loc["timefuse"], _measures(words)
    return [f"{titles[measure]}: {_with_interval(scores, measure, 2)}" for measure in _CALIBRATION]


def _group_measures(groups: pd.DataFrame, words: Wording) -> list[str]:
    """Without times, the AUC among rows of the same time is the AUC."""
    shown = ("log_loss", "auc_same_time" if words.against_time else "auc", "concordance", *_CALIBRATION)
    return [measure for measure in shown if measure in groups]


def group_table(groups: pd.DataFrame, words: Wording) -> TextTable:
    measures, titles = _group_measures(groups, words), _measures(words)
    rows = [
        [
            words.group(str(row["group"])),
            f"{row['n_subjects']:,}",
            *(_with_interval(row, measure, 2) for measure in measures),
        ]
        for _, row in groups.iterrows()
    ]
    return TextTable(["Group", "Subjects", *(titles[measure] for measure in measures)], rows)


def group_lines(groups: pd.DataFrame, words: Wording) -> list[str]:
    names = _names(words)
    header = ["subjects", *(names[measure] for measure in _group_measures(groups, words))]
    return [
        f"  Group {group}: " + "; ".join(f"{name} {cell}" for name, cell in zip(header, cells, strict=True))
        for group, *cells in group_table(groups, words).rows
    ]


def shift_table(shifts: pd.DataFrame, words: Wording) -> TextTable:
    """The predictors that differ, the furthest first."""
    differing = shifts[shifts["differs"]].sort_values("difference", key=abs, ascending=False)
    rows = [
        [
            words.variable(row["predictor"])
            + (f" = {row['level']}" if pd.notna(row["level"]) and row["level"] != "" else ""),
            row["statistic"],
            *(f"{row[name]:.3g}" if pd.notna(row[name]) else "–" for name in ("training", "new")),
            *(number_text(row[name], 2) for name in ("difference", "spread_ratio")),
            *(f"{row[name]:.0%}" if pd.notna(row[name]) else "–" for name in ("missing_training", "missing_new")),
        ]
        for row in differing.head(_MOST_SHIFTS).to_dict("records")
    ]
    header = [
        "Predictor",
        "Statistic",
        "Training",
        "Here",
        "Difference",
        "Ratio of SDs",
        "Missing then",
        "Missing here",
    ]
    return TextTable(header, rows, 2)


def _measures(words: Wording) -> dict[str, str]:
    """Each measure's title in a table."""
    hints = dict.fromkeys(("log_loss", "brier"), " (lower is better)")
    hints |= {"calibration_intercept": " (ideally 0)", "calibration_slope": " (ideally 1)"}
    return {measure: capitalised(name) + hints.get(measure, "") for measure, name in _names(words).items()}


def _names(words: Wording) -> dict[str, str]:
    at_same_time = f" at the same {words.scale}" if words.against_time else ""
    return {
        "log_loss": "log loss",
        "brier": "Brier score",
        "auc": "AUC",
        **({"auc_same_time": f"AUC{at_same_time}"} if words.against_time else {}),
        "concordance": f"concordance{at_same_time}",
        "misclassification": "misclassification",
        "calibration_intercept": "calibration intercept",
        "calibration_slope": "calibration slope",
    }


def _with_interval(row: pd.Series, measure: str, decimals: int) -> str:
    value, lower, upper = (number_text(row[measure + end], decimals) for end in ("", "_lower", "_upper"))
    has_limits = math.isfinite(row[f"{measure}_lower"] + row[f"{measure}_upper"])
    return f"{value} ({lower} to {upper})" if has_limits and lower != upper else value
