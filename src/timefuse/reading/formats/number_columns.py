"""Tell from a text file's first rows which columns Arrow may read as numbers at once, without keeping their text.

Those are the columns in which the spelling cannot matter. If a later cell is no number, all are read as text.
"""

import re
from collections.abc import Sequence

from timefuse.reading.read_options import ReadOptions
from timefuse.reading.values.code_lists import DIAGNOSIS_NAME
from timefuse.spelling import as_names, find_names, tidy

GAPS = ("", "NA", "NaN", "nan", ".")

_FEWEST_CELLS = 50
# With fewer, 1.1 and 1.10 may be two codes.
_FEWEST_MEASURED = 31
_DIGIT = re.compile(r"-?\d(?:\.0)?")
_DECIMAL = re.compile(r"-?(?:0|[1-9]\d{0,11})(?:\.\d+)?(?:[eE][+-]?\d+)?")
# Neither a code such as 250.01, nor a thousand such as 1.234.
_MEASURED = re.compile(r"-?0\.\d+|(?:-\d+|\d\d?|\d{4,})\.\d\d?|-?\d+\.\d{4,}")


def number_columns(names: Sequence[str], rows: Sequence[list[str]], options: ReadOptions) -> dict[int, bool]:
    """Their positions, and whether each shows a decimal point. The first column tells data from footnotes."""
    if len(rows) < _FEWEST_CELLS or options.decimal == "," or options.recipe is not None or options.wide:
        return {}
    named = [*as_names(options.subject), *options.subject_parts, *as_names(options.categorical), *options.recodings]
    named += [*as_names(options.cluster), *options.cluster_parts]
    kept_as_text = set(
        find_names(map(tidy, names), [*named, *as_names(options.pivot), *options.references], "", optional=True)
    )
    found = {}
    for position, (name, cells) in enumerate(zip(names, zip(*rows, strict=False), strict=False)):
        filled = [cell for cell in cells if cell not in GAPS]
        if not position or len(filled) < _FEWEST_CELLS or tidy(name) in kept_as_text or DIAGNOSIS_NAME.search(name):
            continue
        distinct = set(filled)
        if all(map(_DIGIT.fullmatch, distinct)):
            found[position] = any("." in cell for cell in distinct)
        elif (
            len(distinct) >= _FEWEST_MEASURED
            and all(map(_DECIMAL.fullmatch, distinct))
            and any(map(_MEASURED.fullmatch, distinct))
        ):
            found[position] = True
    return found
