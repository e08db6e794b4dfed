"""A data frame that reticulate has converted from R, in which NA may have turned into a value."""

import sys

import numpy as np
import pandas as pd

from timefuse.errors import listing
from timefuse.reading.log import Log

_INTEGER_NA = np.iinfo(np.int32).min


def with_r_gaps(frame: pd.DataFrame, log: Log) -> pd.DataFrame:
    """Outside R it is left as it is. Whole numbers get their gaps back, but a logical NA leaves no trace."""
    if "rpycall" not in sys.modules:  # reticulate's way back into R
        return frame
    kinds = [dtype.kind if isinstance(dtype, np.dtype) else "" for dtype in frame.dtypes]
    if logical := [repr(name) for name, kind in zip(frame.columns, kinds, strict=True) if kind == "b"]:
        log.doubt(
            f"reticulate may have turned NA into TRUE in {listing(logical)}. If any has NA, save the table with "
            "saveRDS and give that file's path.",
            kind="logical_from_r",
        )
    frame = frame.copy(deep=False)
    for place in np.flatnonzero(np.array(kinds) == "i").tolist():
        column = frame.iloc[:, place]
        if (gaps := column == _INTEGER_NA).any():
            frame.isetitem(place, column.astype("Int64").mask(gaps))
    return frame
