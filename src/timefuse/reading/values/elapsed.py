"""Read HH:MM and HH:MM:SS as the hours that have elapsed."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from timefuse.reading.log import Log
from timefuse.reading.values.cells import Spellings

_ELAPSED = r"(?P<sign>-?)(?P<hours>\d{1,5}):(?P<minutes>[0-5]\d)(?::(?P<seconds>[0-5]\d(?:\.\d+)?))?"
# Titres such as 1:20 and 1:40 are written alike, but take few values.
_MOST_TITRES = 20


def elapsed_hours(cells: Spellings, log: Log, *, expected: bool) -> np.ndarray | None:
    """The hours for each distinct text, or None unless all are so written. `expected` is for a column of times."""
    if not len(cells.texts) or ":" not in cells.texts[0].as_py() or not cells.match(_ELAPSED).all():
        return None
    if not (expected or len(cells.texts) > _MOST_TITRES or cells.match(r"\d\d:.*").all()):
        return None
    parts = pc.extract_regex(cells.texts, f"^{_ELAPSED}$")
    hours, minutes, seconds = (_numbers(parts.field(name)) for name in ("hours", "minutes", "seconds"))
    elapsed = np.where(cells.match("-.*"), -1, 1) * (3600 * hours + 60 * minutes + seconds) / 3600
    told = f"Column {cells.column.name!r} was read as elapsed time, in hours."
    if expected and 12 < elapsed.max() < 24:
        log.doubt(
            f"{told} If it is the time of day, add the date to it, or what follows midnight will come first.",
            kind="elapsed_time",
            column=cells.column.name,
        )
    else:
        log.note(told, kind="elapsed_time", column=cells.column.name)
    return elapsed


def _numbers(digits: pa.Array) -> np.ndarray:
    return pc.utf8_lpad(digits, 1, "0").cast(pa.float64()).to_numpy()
