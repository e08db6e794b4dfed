"""The column, level and history term behind each name that a model or a finding gives."""

from collections.abc import Iterable
from typing import NamedTuple

from timefuse.features.terms import name_of
from timefuse.reading.column_schema import Column
from timefuse.spelling import as_text


class Term(NamedTuple):
    """What a predictor's name stands for: an input column, perhaps a level of it, and perhaps a part of its history."""

    column: str
    level: str | None = None
    history: str | None = None


def terms_by_name(columns: Iterable[Column]) -> dict[str, Term]:
    """Every name that a model or a finding may give to a part of these columns."""
    terms = {}
    for column in columns:
        name, is_category = name_of(column), column.kind == "category"
        levels = [*map(as_text, column.levels), "(missing)"] if is_category else []
        for key, level in [(name, None), *((f"{name}={level}", level) for level in levels)]:
            terms[key] = Term(name, level)
            for history in ("mean so far", "change"):
                terms.setdefault(f"{key} ({history})", Term(name, level, history))
    return terms
