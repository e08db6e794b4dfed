"""Run benchmarks, and print each one's table as Markdown."""

import argparse
import importlib
import warnings
from pathlib import Path

from timefuse import DataWarning

PARTS = (
    "speed",
    "scale",
    "reading",
    "wrong_values",
    "findings",
    "exposure",
    "imputation",
    "printed_numbers",
    "real_studies",
    "risks",
    "ablation",
    "prediction",
    "relaxing",
    "paper_example",
    "recovery",
    "coverage",
    "score_coverage",
    "cox_comparison",
)
# Run only by name: the first is long beside a release, the second takes 7 GB, and the third measures nothing.
BY_NAME = ("whole_analysis", "beyond_memory", "pictures")


def as_markdown(table):
    lines = [
        table.columns,
        ["---"] * table.shape[1],
        *table.astype(object).where(table.notna(), "").itertuples(index=False),
    ]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} (the default), or {' or '.join(BY_NAME)}"
    )
    parser.add_argument("--out", type=Path, default=Path("benchmark-results"), help="the folder for tables and figures")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - {*PARTS, *BY_NAME}:
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS + BY_NAME)}")
    arguments.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", DataWarning)
    for part in arguments.parts or PARTS:
        table = as_markdown(importlib.import_module(f"benchmarks.{part}").run(arguments.out))
        (arguments.out / f"{part}.md").write_text(table + "\n", encoding="utf-8")
        print(f"## {part}\n\n{table}\n", flush=True)


main()
