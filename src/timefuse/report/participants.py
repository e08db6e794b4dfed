"""Who was studied: a sentence, the flow of subjects, and their characteristics."""

from timefuse.features.typical import count_text
from timefuse.report.characteristics import ALL, Characteristics
from timefuse.report.run import Flow
from timefuse.report.wording import TextTable, Wording, share_text

# With more groups than this, a table's columns would not fit a page.
MOST_GROUPS = 4


def flow_table(flow: Flow, words: Wording) -> TextTable:
    """A subject is left out only with all their rows, which may go for different reasons."""
    if flow.rows_read == flow.subjects_read:
        rows = [[f"Left out: {reason}", f"−{count:,}"] for reason, count in flow.rows_left_out.items()]
        return TextTable(
            ["", "Subjects"], [["In the data", f"{flow.rows_read:,}"], *rows, ["Analysed", f"{flow.rows_used:,}"]]
        )
    row = "row" if words.row == "subject" else words.row
    rows = [["In the data", f"{flow.subjects_read:,}", f"{flow.rows_read:,}"]]
    rows += [[f"{row.capitalize()}s left out: {why}", "", f"−{count:,}"] for why, count in flow.rows_left_out.items()]
    if lost := flow.subjects_read - flow.subjects_used:
        rows.append([f"Subjects left with no {row}", f"−{lost:,}", ""])
    rows.append(["Analysed", f"{flow.subjects_used:,}", f"{flow.rows_used:,}"])
    return TextTable(["", "Subjects", f"{row.capitalize()}s"], rows)


def characteristics_table(described: Characteristics, words: Wording, rows: slice) -> TextTable:
    groups = list(described.subjects)[:MOST_GROUPS]
    columns = [ALL, *(described.columns[name] for name in groups)]
    lines = [
        [
            words.variable(row["variable"])
            + (f" = {words.level(row['variable'], row['level'])}" if row["level"] else ""),
            *(row[column] for column in columns),
            share_text(row["missing"]) if row["missing"] else "0",
        ]
        for row in described.table.iloc[rows].to_dict("records")
    ]
    exposure = described.exposure and words.variable(described.exposure)
    sizes = {"All": described.n_subjects} | {
        f"{exposure}: {words.level(str(described.exposure), name)}"
        if exposure
        else words.outcome(name): described.subjects[name]
        for name in groups
    }
    titles = [f"{name} " + f"(n = {count_text(n)})".replace(" ", "\N{NO-BREAK SPACE}") for name, n in sizes.items()]
    return TextTable(["", *titles, "Missing"], lines)
