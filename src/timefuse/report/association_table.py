"""Each predictor on its own, in a sentence and a table."""

from timefuse.errors import counted
from timefuse.exposure.results import Associations
from timefuse.findings.results import Findings, Ratio
from timefuse.report.wording import TextTable, Wording, capitalised, in_turn, interval_text, p_text


def association_sentence(associations: Associations, words: Wording, findings: Findings) -> str:
    table, fdr = associations.table, findings.fdr
    passed = table[table["q"] <= fdr]
    share = f"{len(passed):,} of {counted(associations.n_tests, 'association')}" if len(passed) else "no association"
    text = (
        f"Taken one at a time{words.given(associations.confounders)}, {share} passed at a false discovery rate of "
        f"{100 * fdr:g}%"
    )
    surest = list(dict.fromkeys(map(words.predictor, passed["predictor"].head(12))))[:3]
    if not surest:
        return f"{text}."
    text += f", led by {in_turn(surest)}." if len(passed) > 3 else f": {in_turn(surest)}."
    return (
        text
        if findings.found
        else f"{text} That test is less strict than the search’s, as it tries a straight line only."
    )


def association_table(associations: Associations, words: Wording, ratio: str, most: int) -> TextTable:
    several = associations.table["class"].nunique() > 1
    rows = [
        [
            words.predictor(row["predictor"]),
            words.outcome(row["class"]) * several,
            words.contrast(row["predictor"], contrast).brief,
            interval_text(Ratio(row[associations.ratio_name], row["lower"], row["upper"])),
            *map(p_text, (row["p"], row["q"])),
        ]
        for row, contrast in zip(associations.table.head(most).to_dict("records"), associations.contrasts, strict=False)
    ]
    header = ["Predictor", "Outcome", "Contrast", f"{capitalised(ratio)} (95% CI)", "p", "q"]
    return TextTable(header, rows, 3).without_empty_columns()
