"""Give the values of a column new names, as `recode` asks. Equal names merge."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from timefuse.errors import InputError, listing, private
from timefuse.reading.log import Log
from timefuse.reading.raw import Code
from timefuse.reading.values.categories import known_spellings
from timefuse.spelling import as_text


def recoded(
    values: pd.Categorical, codes: Mapping[str, Code], recoding: Mapping[str, str]
) -> tuple[pd.Categorical, dict[str, Code]]:
    """The new values, in the order of the old, and the code behind each new name. An empty name is a gap."""
    old_levels = values.categories.tolist()
    spellings = known_spellings(old_levels, codes, list(recoding))
    names = [recoding.get(spelling, as_text(spelling)) for spelling in spellings]
    distinct = [name for name in dict.fromkeys(names) if name]
    position = {name: index for index, name in enumerate(distinct)}
    positions = np.array([*(position.get(name, -1) for name in names), -1])[values.codes]

    numbers = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce")
    if numbers.notna().all() and list(map(as_text, numbers)) == distinct:
        return pd.Categorical.from_codes(positions, pd.Index(numbers), ordered=values.ordered), {}
    new_codes: dict[str, Code] = {}
    for level, name in zip(old_levels, names, strict=True):
        code = codes.get(level) if isinstance(level, str) else level
        if code is not None and name and not name.isdecimal():
            new_codes.setdefault(name, code)
    return pd.Categorical.from_codes(positions, pd.Index(distinct), ordered=values.ordered), new_codes


def check_recoding(
    name: str, values: pd.Categorical, codes: Mapping[str, Code], recoding: Mapping[str, str], log: Log
) -> None:
    """A value that is listed but absent, beside one that is present but unlisted, may be misspelt."""
    spellings = known_spellings(values.categories.tolist(), codes, list(recoding))
    absent = [old for old in recoding if old not in spellings]
    unlisted = [spelling for spelling in spellings if spelling not in recoding]
    if not (absent and unlisted):
        return
    cause = f"`recode`: column {name!r} has no value {private(listing(map(repr, absent)))}"
    held = private(listing((repr(as_text(value)) for value in unlisted), 12))
    if len(absent) == len(recoding):
        raise InputError(f"{cause}. It holds {held}.")
    log.doubt(f"{cause}. These stay as they are: {held}.", kind="recode_unmatched", column=name)
