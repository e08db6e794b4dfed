"""Tell codes from the numbers that they look like: 007, the answers 1,3 and the diagnoses 250.0 and 250.00."""

import re
from itertools import chain, pairwise

import pandas as pd
import pyarrow as pa

from timefuse.issues import Fix, Suspected
from timefuse.reading.log import Log
from timefuse.reading.values.cells import Spellings
from timefuse.reading.values.conventions import Ambiguous
from timefuse.spelling import is_id_name

DIAGNOSIS_NAME = re.compile(r"icd|(?<![a-z])dx|diag", re.IGNORECASE)

_DIAGNOSIS = r"(?:\d{3}|V\d\d|E\d{3})(?:\.\d\d?)?"
_SUPPLEMENTARY = r"(?:V\d\d|E\d{3})(?:\.\d\d?)?"
_SEPARATOR = r" ?[,;|&/+] ?| "
# A few cells cannot show that a column has only lists.
_FEWEST_LISTS = 20
_MOST_LISTS = 5_000
_FEW_LEVELS = 30


def holds_codes(cells: Spellings, log: Log) -> bool:
    """Whether a column would lose something as numbers. Raises where only the user can know."""
    if not len(cells.texts) or not all(re.fullmatch(r"[VE]?\d[\d .,;|&/+]*", x) for x in cells.texts[:8].to_pylist()):
        return False
    return _are_serials(cells, log) or _are_diagnoses(cells, log) or _are_answer_lists(cells)


def differ_as_text_alone(cells: Spellings) -> bool:
    """Whether declared categories would be spoilt as numbers: 250.0 and 250.00, 008.45, or the answers 1,3."""
    if cells.match(r"0\d+\.\d+").any() or (cells.match(r"\d+,\d*[1-46-9]").any() and cells.match(r"\d+").any()):
        return True
    decimals = cells.texts.filter(pa.array(cells.match(r"\d+\.\d+"))).to_pylist()
    return len(set(map(float, decimals))) < len(set(decimals))


def _are_serials(cells: Spellings, log: Log) -> bool:
    if not cells.match(r"\d+").all():
        return False
    if cells.match(r"00\d{2,}|0\d{4,}|\d{16,}").any():
        return True
    if by_name := is_id_name(cells.column.name) and bool(cells.match(r"0\d+").any()):
        log.note(_by_name(cells, "ids with leading zeros"), kind="codes", column=cells.column.name)
    return by_name


def _by_name(cells: Spellings, what: str) -> str:
    name = cells.column.name
    return f"Column {name!r} was taken for {what} because of its name. For numbers, give {Fix('as_is', [name])}."


def _are_diagnoses(cells: Spellings, log: Log) -> bool:
    name = cells.column.name
    one, two = cells.match(r"\d+\.\d"), cells.match(r"\d+\.\d\d")
    shaped = bool(cells.match(_DIAGNOSIS).all())
    # Numbers that are padded to one width also have one number of decimals.
    uneven = 0 < cells.share(one) < 1 or 0 < cells.share(two) < 1
    if shaped and uneven and cells.match(r"[0VE].*").any():
        return True
    # Some exports drop the zeros of 008.45, but the supplementary codes still show what the column is.
    if cells.match(_SUPPLEMENTARY).sum() >= 3 and cells.match(rf"\d{{1,3}}(?:\.\d\d?)?|{_SUPPLEMENTARY}").all():
        return True
    if shaped and "icd" in name.lower():
        log.doubt(_by_name(cells, "codes of diagnoses"), kind="codes", column=name)
        return True
    if not (one.any() and two.any()):
        return False
    texts = pd.Series(cells.texts.to_pylist())
    twins = two & texts.isin(texts[one] + "0").to_numpy()
    if not twins.any():
        return False
    cause = f"{cells.first(twins)}, and elsewhere the same without its last 0."
    if shaped or DIAGNOSIS_NAME.search(name):
        raise _codes_or_numbers(f"{cause} As diagnosis codes these would differ.", name)
    if len(texts) <= _FEW_LEVELS:
        log.doubt(
            f"{cause} Both were read as one number. If they are codes, give {Fix('categorical', [name])}.",
            kind="codes",
            column=name,
        )
    return False


def _are_answer_lists(cells: Spellings) -> bool:
    """Whether each cell lists the boxes that were ticked."""
    if len(cells.texts) > _MOST_LISTS or not cells.match(rf"\d{{1,4}}(?:(?:{_SEPARATOR})\d{{1,4}})*").all():
        return False
    several = ~cells.match(r"\d+")
    lists = [[int(item) for item in re.split(_SEPARATOR, text)] for text in cells.texts.to_pylist()]
    ticked = set(chain(*lists))
    ticked_alone = ticked == {items[0] for items in lists if len(items) == 1}
    # 12,500 is a number, unless 12 and 500 are answers too.
    if (
        not several.any()
        or any(len(set(items)) < len(items) for items in lists)
        or (max(ticked) > 99 and not ticked_alone)
    ):
        return False
    if (several & ~cells.match(r"\d+,\d+")).any():
        # One such cell among many numbers is more likely a slip of the finger.
        return cells.counts[several].sum() > 2 and cells.match(r"[^/]*").all().item()
    conventions = cells.column.conventions
    pairs = [items for items in lists if len(items) == 2]
    ascending = all(before < after for items in pairs for before, after in pairwise(items))
    halves = all(items[1] in (5, 25, 75) for items in pairs)
    if not (ascending or ticked_alone) or cells.match(r"\d+,0\d*").any() or cells.counts.sum() < _FEWEST_LISTS:
        return False
    if not conventions.settled:
        raise Ambiguous("Other columns must first show the decimal mark.", kind="decimal_mark")
    if conventions.has_point() and not halves:
        return True
    if not conventions.has_point() and (
        halves or several.all() or (not ticked_alone and any(items[0] == 0 for items in pairs))
    ):
        return False
    raise _codes_or_numbers(f"{cells.first(several)}, which may list the answers that were ticked.", cells.column.name)


def _codes_or_numbers(cause: str, name: str) -> Suspected:
    codes, numbers = Fix("categorical", [name]), Fix("as_is", [name])
    return Suspected(
        f"{cause} For categories give {codes}; for numbers, {numbers}.",
        codes,
        numbers,
        kind="codes_or_numbers",
        columns=[name],
    )
