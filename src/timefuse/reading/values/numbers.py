"""Read text as numbers, with either decimal mark and any grouping of thousands."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from timefuse.issues import Fix
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn
from timefuse.reading.values.cells import Spellings
from timefuse.reading.values.conventions import Ambiguous, Conventions

_SPACES = " '’\u00a0\u202f\u2009"
_OTHER_MARK = {".": ",", ",": "."}
_THOUSAND_OR_FRACTION = r"[1-9]\d{0,2}[.,]\d{3}"
_UNIT_SIGNS = "%$€£"
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


def _pattern(mark: str) -> str:
    group = f"[{_OTHER_MARK[mark]}{_SPACES}]"
    # The last alternative is the Indian grouping, 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}}"
    return rf"[+-]?(?:(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?|(?i:inf|infinity))"


def parse_numbers(cells: Spellings, log: Log) -> np.ndarray:
    """The number that each distinct text stands for; NaN where it is none."""
    conventions = cells.column.conventions
    for mark in conventions.decimal or ".,":
        if (numbers := _plain_numbers(cells.texts, mark)) is not None:
            fits = {mark: np.ones(len(numbers), bool), _OTHER_MARK[mark]: _fits(cells, _OTHER_MARK[mark])}
            if (conventions.decimal or _decimal_mark(cells, fits, conventions, log)) == mark:
                return numbers
            break

    cells = _without_signs(cells, log)
    fits = {mark: cells.match(_pattern(mark)) for mark in conventions.decimal or ".,"}
    mark = conventions.decimal or _decimal_mark(cells, fits, conventions, log)
    texts = pc.if_else(pa.array(fits[mark], pa.bool_()), cells.texts, "nan")
    texts = pc.replace_substring_regex(texts, f"[{_OTHER_MARK[mark]}{_SPACES}]|^[+]", "")
    return pc.replace_substring(texts, ",", ".").cast(pa.float64()).to_numpy(zero_copy_only=False)


def restore_stored_numbers(column: RawColumn) -> None:
    """Make a sheet's column of true numbers numeric again: it says nothing of the decimal mark in typed text."""
    fractions = column.conventions.fractions
    if not fractions or not pa.types.is_string(column.values.type):
        return
    texts = set(column.values.unique().to_pylist()) - {"", None}
    if not fractions.isdisjoint(texts) and all(map(_WHOLE.fullmatch, texts - fractions)):
        filled = pc.if_else(pc.equal(column.values, ""), None, column.values)
        column.values = pc.replace_substring(filled, ",", ".").cast(pa.float64())


def _plain_numbers(texts: pa.Array, mark: str) -> np.ndarray | None:
    """The quick way, for columns with nothing but ungrouped numbers."""
    if mark == ",":
        if pc.any(pc.match_substring(texts, ".")).as_py():
            return None
        texts = pc.replace_substring(texts, ",", ".")
    try:
        # Failing is slow, so a few values are tried first.
        texts[:8].cast(pa.float64())
        return texts.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None


def _fits(cells: Spellings, mark: str) -> np.ndarray:
    """Which values fit a decimal mark. Once the first few refute it, the rest are not worth the time."""
    first = Spellings(cells.column, cells.texts[:8], cells.codes)
    return cells.match(_pattern(mark)) if first.match(_pattern(mark)).all() else np.zeros(len(cells.texts), bool)


def _without_signs(cells: Spellings, log: Log) -> Spellings:
    """Spell digits and the minus plainly, and drop a percent or currency sign that all numbers carry."""
    texts = pc.replace_substring_regex(cells.texts, "^[−–]", "-")
    if (full_width := cells.match("[０-９．，－＋]+")).any():
        texts = pc.if_else(full_width, pc.utf8_normalize(texts, "NFKC"), texts)
    signs = [sign for sign in _UNIT_SIGNS if any(sign in text for text in cells.texts[:8].to_pylist())]
    if len(signs) == 1:
        sign, numeric = signs[0], cells.match(r".*\d.*")
        if numeric.any() and cells.match(rf"[-−]?[{sign}][^\pL]+|[^\pL]+[{sign}]")[numeric].all():
            texts = pc.replace_substring_regex(texts, f"[ \u00a0\u202f]*[{sign}][ \u00a0]*", "")
            log.note(f"Column {cells.column.name!r} was read without its {sign} sign.", kind="unit_sign")
    return Spellings(cells.column, texts, cells.codes)


def _decimal_mark(cells: Spellings, fits: dict[str, np.ndarray], conventions: Conventions, log: Log) -> str:
    only = {mark: cells.share(fits[mark] & ~fits[other]) for mark, other in _OTHER_MARK.items()}
    if cells.share(fits["."] | fits[","]) < 0.5:
        return "," if only[","] > only["."] else "."
    if any(only.values()):
        mark = "," if only[","] > only["."] else "."
        conventions.decimals_seen.setdefault(mark, cells.column.name)
        return mark
    twofold = cells.match(f"[+-]?{_THOUSAND_OR_FRACTION}")
    if not twofold.any():
        return "."
    marks = [Fix("decimal", mark) for mark in (",." if conventions.delimiter == ";" else ".,")]
    ambiguous = Ambiguous(
        f"{cells.first(twofold)}, in which the mark may set off decimals or thousands. "
        f"Give the decimal mark: {marks[0]} or {marks[1]}.",
        *marks,
        kind="decimal_mark",
    )
    if not conventions.settled:
        raise ambiguous
    if len(conventions.decimals_seen) == 1:
        return next(iter(conventions.decimals_seen))
    if conventions.usual_decimal and not conventions.decimals_seen:
        return conventions.usual_decimal
    if conventions.decimals_seen or conventions.delimiter == ";":
        raise ambiguous
    if cells.match(".*,.*")[twofold].any():
        # Those who write decimal commas rarely separate cells by commas too.
        if conventions.delimiter != ",":
            raise ambiguous
        log.doubt(f"{cells.first(twofold)}, read as thousands. For decimals, give `decimal=','`.", kind="thousands")
    return "."
