"""Make categories whose levels do not depend on row order, spaces or letter case."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from timefuse.errors import listing, private
from timefuse.reading.column_schema import Column
from timefuse.reading.log import Log
from timefuse.reading.raw import Code
from timefuse.reading.values.cells import Spellings
from timefuse.spelling import as_text, fold, level_key, level_keys, tidy

_GENOTYPE = re.compile(r"(([a-z])[/|]?\2)+")
# With more levels than this a column is likely free text, in which lookalikes do no harm.
_MOST_COMPARED = 50
_PUNCTUATION = re.compile(r"(?<=[^\W\d_])(?:\.$|[-_ ]+(?=[^\W\d_]))")


def text_categories(cells: Spellings, log: Log) -> pd.Categorical:
    """Merge spellings under the commonest. Levels are in their declared order, or else alphabetical."""
    column = cells.column
    texts = [tidy(text) for text in cells.texts.to_pylist()]
    # In AA, Aa and aa, letter case is the data.
    key = tidy if all(_GENOTYPE.fullmatch(text.casefold()) for text in texts) else fold
    spellings: dict[str, Counter[str]] = {}
    for text, count in zip(texts, cells.counts, strict=True):
        spellings.setdefault(key(text), Counter())[text] += count
    declared = [known for known in map(key, column.levels or ()) if known in spellings]
    keys = list(dict.fromkeys([*declared, *sorted(spellings)]))
    levels = [_commonest(spellings[known]) for known in keys]
    if merged := sum(len(spellings[known]) > 1 for known in keys):
        log.note(
            f"Column {column.name!r}: categories whose spellings were merged: {merged:,}.", kind="spellings_merged"
        )
    if column.levels is None and len(levels) <= _MOST_COMPARED:
        _doubt_lookalikes(column.name, levels, log)
    position = {known: index for index, known in enumerate(keys)}
    codes = cells.spread(np.array([position[key(text)] for text in texts], dtype=int), -1)
    return pd.Categorical.from_codes(codes, levels, ordered=column.ordered)


def _doubt_lookalikes(name: str, levels: list[str], log: Log) -> None:
    alike: dict[str, list[str]] = {}
    for level in levels:
        alike.setdefault(fold(_PUNCTUATION.sub("", level)), []).append(level)
    # Genotypes, which differ in letter case alone, are kept apart on purpose.
    if groups := [" and ".join(map(repr, group)) for group in alike.values() if len(set(map(fold, group))) > 1]:
        log.doubt(
            f"Column {name!r} has values that differ only in punctuation ({private(listing(groups))}). "
            "They count as different categories; if they are one, spell them alike.",
            kind="similar_levels",
        )


def _commonest(spellings: Counter[str]) -> str:
    # On a tie "male" beats "Male", which beats "MALE".
    return max(spellings, key=lambda text: (spellings[text], text))


def number_categories(numbers: np.ndarray, declared: Sequence[Code] | None, ordered: bool) -> pd.Categorical:
    """Categories whose levels are the numbers themselves, as integers where all are whole."""
    codes, distinct = pd.factorize(numbers, sort=True)
    if (distinct % 1 == 0).all() and (np.abs(distinct) < 2**63).all():
        distinct = distinct.astype(np.int64)
    values = pd.Categorical.from_codes(codes, distinct, ordered=ordered)
    order = [level for level in declared or () if level in values.categories]
    return values.set_categories(pd.Index(order, dtype=distinct.dtype)) if len(order) == len(distinct) else values


def known_spellings(
    values: Sequence[Any], codes: Mapping[str, Code], known: Sequence[Any], known_codes: Mapping[str, Code] = {}
) -> list[Any]:
    """For each value, the one of `known` that it stands for, or else itself. Either may be a label with a code."""
    exact = {tidy(as_text(level)): level for level in known}
    keys = level_keys(known)
    counts = Counter(keys)
    loose = {level_key(code): level for level, code in known_codes.items() if level in known}
    loose |= {key: level for key, level in zip(keys, known, strict=True) if counts[key] == 1}
    plain = {key: level for key, level in loose.items() if level not in known_codes}

    def spelling(value: Any, key: str) -> Any:
        if (text := tidy(as_text(value))) in exact:
            return exact[text]
        if key in loose:
            return loose[key]
        # Two files may give one code different labels, so a code leads from a label only to a bare value.
        return plain.get(level_key(codes[text]), value) if text in codes else value

    return list(map(spelling, values, level_keys(values)))


def onto_levels(
    values: pd.Categorical, codes: Mapping[str, Code], known: Column, known_codes: Mapping[str, Code]
) -> pd.Categorical:
    """Respell values as the training levels that they stand for. Unseen ones stay, after those levels."""
    found = known_spellings(values.categories.tolist(), codes, known.levels, known_codes)
    position = {level: index for index, level in enumerate(dict.fromkeys([*known.levels, *found]))}
    moved = np.array([position[level] for level in found] + [-1])[values.codes]
    return pd.Categorical.from_codes(moved, pd.Index(list(position)), ordered=known.ordered)
