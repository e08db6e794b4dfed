"""Read the codes to which Stata, SPSS, SAS or R attach labels."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.errors import listing, private
from timefuse.issues import Fix
from timefuse.reading.column_schema import Column
from timefuse.reading.log import Log
from timefuse.reading.raw import Code, RawColumn
from timefuse.reading.values.categories import text_categories
from timefuse.reading.values.cells import Spellings
from timefuse.reading.values.placeholders import is_code_shaped, may_say_no_answer, says_no_answer
from timefuse.spelling import as_text, fold, tidy


def codes_by_label(column: RawColumn) -> dict[str, Code]:
    return {tidy(label): _whole(code) for code, label in column.value_labels.items()}


def without_non_answers(
    column: RawColumn, numbers: np.ndarray, known: Column | None, is_real: bool, log: Log
) -> np.ndarray:
    """Make missing the codes whose labels say "refused" or the like. Ask where they could be a category."""
    levels = set(map(fold, known.levels)) if known else set()
    used = {code: column.value_labels.get(code, "") for code in np.unique(numbers[~np.isnan(numbers)]).tolist()}
    codes = [code for code, label in used.items() if may_say_no_answer(label) and fold(label) not in levels]
    if not codes:
        return numbers
    others = [label for code, label in used.items() if code not in codes]
    is_measurement = sum(map(bool, others)) * 2 <= len(others)
    unsure = [_whole(x) for x in codes if not (says_no_answer(used[x]) and (x < 0 or is_code_shaped(np.array(x))))]
    if is_real and not is_measurement:
        codes = [code for code in codes if code not in unsure]
    elif unsure and not is_measurement and known is None:
        missing, real = Fix("na_values", {column.name: unsure}), Fix("as_is", [column.name])
        log.suspect(
            f"Column {column.name!r} has values labelled {private(listing(repr(used[code]) for code in unsure))}. "
            f"If they mean missing, give {missing}; to keep them as a category, {real}.",
            missing,
            real,
            kind="labelled_unknown",
            column=column.name,
        )
    gaps = np.isin(numbers, codes)
    if not gaps.any():
        return numbers
    log.note(
        f"Column {column.name!r}: values whose label says that there is no answer ({gaps.sum():,}) were read as "
        "missing. `as_is` keeps them.",
        kind="no_answer",
    )
    return np.where(gaps, np.nan, numbers)


def labelled_categories(column: RawColumn, numbers: np.ndarray, declared: bool, log: Log) -> pd.Categorical | None:
    """Labelled codes as categories, or None for a measurement of which only some values have labels."""
    labels = column.value_labels
    positions, distinct = pd.factorize(numbers, sort=True)
    used = [code for code in distinct.tolist() if code in labels]
    if not used:
        return None
    if not declared and len(used) * 2 <= len(distinct):
        log.doubt(
            f"Column {column.name!r} was read as numbers, since only some values have labels "
            f"({private(listing(f'{as_text(code)} = {labels[code]}' for code in used))}). If these mean "
            "missing, list them in `na_values`; for categories, use `categorical`.",
            kind="partly_labelled",
        )
        return None
    names = [tidy(labels.get(code, "")) or as_text(code) for code in distinct.tolist()]
    return text_categories(Spellings(replace(column, levels=names), pa.array(names, pa.string()), positions), log)


def _whole(code: Code) -> Code:
    return int(code) if isinstance(code, float) and code.is_integer() else code
