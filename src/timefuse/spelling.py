"""Match the names of columns and classes regardless of spaces and letter case."""

import csv
import io
import re
import unicodedata
from collections.abc import Iterable
from fnmatch import fnmatchcase
from numbers import Rational, Real
from typing import TYPE_CHECKING, Any

from timefuse.errors import InputError, listing, unknown_name

if TYPE_CHECKING:
    import pandas as pd

YES_NO = {"yes": 1, "no": 0, "true": 1, "false": 0, "y": 1, "n": 0, "t": 1, "f": 0}
# Stands for all levels of a category that too few subjects hold.
POOLED = "(rare levels)"

_ID_WORDS = {"id", "idcode", "pid", "eid", "ptid", "patid", "subjid", "usubjid", "seqn", "mrn", "uuid"}
_ID_WORDS |= {"identifier", "subject", "patient", "participant", "barcode"}
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
# East Asian keyboards type Latin letters and digits in a wide form.
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
# Control characters, and those that reverse the direction of what follows.
_COMMANDS = re.compile("[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")


def inert(text: str) -> str:
    """Text that a terminal shows and does not obey."""
    return _COMMANDS.sub(lambda match: ascii(match[0])[1:-1], text)


def tidy(text: object) -> str:
    """Text without surrounding, repeated or invisible spaces, its accents composed."""
    if type(text) is str and text.isascii():
        return " ".join(text.split())
    return " ".join(unicodedata.normalize("NFC", str(text)).translate(_INVISIBLE).split())


def fold(text: object) -> str:
    """The key under which two spellings count as one."""
    tidied = tidy(text)
    return (tidied if tidied.isascii() else tidied.translate(_FULL_WIDTH)).casefold()


def as_text(value: object) -> str:
    """A value as a person would type it: 3 for 3.0."""
    if type(value) is str:
        return value
    if isinstance(value, Real) and not isinstance(value, Rational) and float(value).is_integer():
        return str(int(float(value)))
    return str(value)


def level_key(value: object) -> str:
    """The key under which 1, 1.0, "1", True and "Yes" are one level."""
    text = fold(as_text(value))
    try:
        return as_text(float(text))
    except ValueError:
        return str(YES_NO.get(text, text))


def level_keys(values: Iterable[object]) -> list[str]:
    """The keys of one column's values. A letter is yes or no only if all of them are: beside M, F is not false."""
    texts = [fold(as_text(value)) for value in values]
    keys = [level_key(text) for text in texts]
    if set(keys) <= {"0", "1"}:
        return keys
    return [text if text in YES_NO and len(text) == 1 else key for text, key in zip(texts, keys, strict=True)]


def find_name(names: Iterable[Any], name: Any, option: str, what: str = "column") -> Any:
    """The one of `names` that `name` stands for, or an error that suggests the nearest."""
    names = list(names)
    matches = [known for known in names if known == name]
    matches = matches or [known for known in names if tidy(known) == tidy(name)]
    matches = matches or [known for known in names if fold(known) == fold(name)]
    if not matches:
        raise unknown_name(name, names, option, what)
    if len(matches) > 1:
        raise InputError(
            f"{option}: {name!r} fits several {what}s ({listing(map(repr, matches))}). "
            "Give them distinct names, and spell the name exactly."
        )
    return matches[0]


def is_pattern(name: object) -> bool:
    return isinstance(name, str) and any(sign in name for sign in "*?[")


def fits_pattern(name: object, pattern: str) -> bool:
    """As in a shell, `*` is any text and `?` one character. Brackets may also stand for themselves: `* [kg]`."""
    name, pattern = fold(name), fold(pattern)
    return fnmatchcase(name, pattern) or ("[" in pattern and fnmatchcase(name, pattern.replace("[", "[[]")))


def find_names(
    names: Iterable[Any], wanted: Any, option: str, *, optional: bool = False, spared: Iterable[Any] = ()
) -> list[Any]:
    """Those of `names` that an option's names and patterns, such as lab_*, stand for; each once, in that order.

    An exact name wins over a pattern, and patterns pass over the `spared` names. What matches nothing is an error,
    unless it is `optional`.
    """
    if not (wanted := as_names(wanted)):
        return []
    names, by_fold, passed_over = list(dict.fromkeys(names)), dict[str, list[Any]](), set(map(fold, spared))
    for name in names:
        by_fold.setdefault(fold(name), []).append(name)
    found = []
    for item in wanted:
        if fold(item) in by_fold:
            found.append(find_name(by_fold[fold(item)], item, option))
        elif is_pattern(item) and (matches := [name for name in names if fits_pattern(name, item)]):
            found += [name for name in matches if fold(name) not in passed_over]
        elif not optional and "*" in str(item):
            raise InputError(f"{option}: no column matches {item!r}. There are {listing(map(repr, names), 12)}.")
        elif not optional:
            raise unknown_name(item, names, option)
    return list(dict.fromkeys(found))


def find_column(frame: "pd.DataFrame", name: Any, option: str) -> Any:
    """The column of `frame` that the user means by `name` in `option`."""
    return find_name(frame.columns, name, option)


def find_class(classes: Iterable[Any], name: Any, option: str) -> Any:
    """The class that the user means by `name`, which from a command line is always text."""
    classes = list(classes)
    matches = [known for known in classes if as_text(known) == as_text(name)]
    matches = matches or [known for known in classes if level_key(known) == level_key(name)]
    if len(matches) != 1:
        raise unknown_name(name, map(as_text, classes), option, "class")
    return matches[0]


def as_names(names: Any) -> list[Any]:
    """An option that takes nothing, one name or several, as a list."""
    if names is None:
        return []
    if isinstance(names, str):
        return [names]
    from pandas.api.types import is_list_like  # the command's help loads this module

    return list(names) if is_list_like(names) else [names]


def items(text: str) -> list[str]:
    """The items of a comma list. One that holds a comma is put in double quotes."""
    rows = csv.reader([" ".join(text.splitlines())], skipinitialspace=True)
    return [item.strip() for row in rows for item in row if item.strip()]


def comma_list(names: Iterable[str]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="").writerow(names)
    return line.getvalue()


def check_not_excluded(excluded: Iterable[Any], roles: dict[str, Any]) -> None:
    """Refuse to exclude a column that another option needs, which would then seem to be misspelt."""
    for role, name in roles.items():
        if name is not None and name in excluded:
            raise InputError(
                f"Column {name!r} is needed by `{role}`, which already keeps it from "
                "being a predictor. Take it out of `exclude`."
            )


def is_row_number(name: str) -> bool:
    """Whether a row name is one of R's numbers, which reshaping and resampling leave as 12.1."""
    return name.replace(".", "").isdecimal()


def is_id_name(name: object) -> bool:
    """Whether a column is named like an identifier: patient_id, RecordID or MRN, but not lipid."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
    return bool(words) and (words[-1] in _ID_WORDS or words[0] == "id")
