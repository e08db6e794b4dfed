"""Read a data frame from an rds or rda file.

Columns are converted one by one, since converting the whole frame loses their labels and their repeated
names, and stumbles on whatever else the workspace holds.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from timefuse.errors import InputError, listing
from timefuse.issues import Fix
from timefuse.reading.formats.epochs import DAY, dates_from
from timefuse.reading.log import Log
from timefuse.reading.raw import RawColumn, RawTable
from timefuse.spelling import find_name, is_row_number

if TYPE_CHECKING:
    from rdata.parser import RObject

_DAYS_PER = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}


def read_r(data: bytes, log: Log, table: str | None, encoding: str | None) -> RawTable:
    from rdata.conversion import SimpleConverter
    from rdata.parser import parse_data

    with warnings.catch_warnings():
        # rdata warns of each R class that it has no Python type for.
        warnings.filterwarnings("ignore", module="rdata")
        parsed = parse_data(data, extension=".rda" if data.startswith(b"RD") else ".rds")
        converter = SimpleConverter(default_encoding=encoding or parsed.extra.encoding or "utf-8")
        objects = _Objects(converter.convert, log)
        frames = objects.frames_in(parsed.object)
        if not frames:
            raise InputError("The R file holds no data frame. Save one with saveRDS(as.data.frame(x), file).")
        if table is None and len(frames) > 1:
            choices = (Fix("table", name) for name in frames)
            log.halt(
                f"The R file holds several data frames ({listing(frames)}). Choose a `table`.", *choices, kind="table"
            )
        name = next(iter(frames)) if table is None else find_name(frames, table, "`table`", "data frame")
        if name:
            log.how["table"] = name
            log.note(f"Read data frame {name!r}.", kind="table")
        return RawTable(objects.columns(frames[name]))


class _Objects:
    """Looks into rdata's parsed objects, converting only what is asked for."""

    def __init__(self, convert: Callable[["RObject"], Any], log: Log) -> None:
        self.convert, self.log = convert, log

    def pairs(self, node: "RObject | None") -> dict[str, "RObject"]:
        found = {}
        while node is not None and node.info.type.name == "LIST":
            found[str(node.tag and self.convert(node.tag))], node = node.value
        return found

    def bare(self, node: "RObject") -> Any:
        return self.convert(replace(node, attributes=None, info=replace(node.info, object=False)))

    def attribute(self, node: "RObject", name: str) -> list[Any]:
        found = self.pairs(node.attributes).get(name)
        return [] if found is None else self.bare(found).tolist()

    def is_frame(self, node: "RObject") -> bool:
        return node.info.type.name == "VEC" and "data.frame" in self.attribute(node, "class")

    def frames_in(self, root: "RObject") -> dict[str, "RObject"]:
        if self.is_frame(root):
            return {"": root}
        members = self.pairs(root)
        if root.info.type.name == "VEC":
            members = dict(zip(self.attribute(root, "names"), root.value, strict=False))
        return {name: node for name, node in members.items() if self.is_frame(node)}

    def columns(self, frame: "RObject") -> list[RawColumn]:
        row_names = self.attribute(frame, "row.names")
        # R abbreviates the numbers 1 to n as (NA, ±n).
        n_rows = abs(row_names[1]) if len(row_names) == 2 and row_names[0] is None else len(row_names)
        names = self.attribute(frame, "names")
        columns = [self.column(name, node, n_rows) for name, node in zip(names, frame.value, strict=True)]
        # The foreign package keeps labels on the frame: by name from SPSS, by position from Stata.
        labels = self.attribute(frame, "var.labels")
        by_name = dict(zip(names, labels, strict=True)) if len(labels) == len(names) else {}
        if (node := self.pairs(frame.attributes).get("variable.labels")) is not None:
            by_name = dict(zip(self.attribute(node, "names"), self.bare(node).tolist(), strict=False))
        for column in columns:
            column.label = column.label or by_name.get(column.name)
        if any(isinstance(name, str) and not is_row_number(name) for name in row_names):
            columns.append(RawColumn("row.names", pa.array(row_names, pa.string())))
        return columns

    def column(self, name: str, node: "RObject", n_rows: int) -> RawColumn:
        if node.info.type.name not in ("LGL", "INT", "REAL", "STR") or self.attribute(node, "dim")[1:] not in ([], [1]):
            # It is refused only if it is used, so that it can be excluded.
            return RawColumn(name, pa.nulls(n_rows, pa.list_(pa.null())))
        values, classes = self.bare(node), self.attribute(node, "class")
        gaps, values = np.ma.getmaskarray(values) | pd.isna(np.ma.getdata(values)), np.ma.getdata(values)
        if "integer64" in classes:
            values = values.astype(float).view(np.int64)
            gaps = values == np.iinfo(np.int64).min
        # The haven package keeps SPSS's declared missing codes in the data.
        if declared := self.attribute(node, "na_values"):
            gaps |= np.isin(values, declared)
        if bounds := self.attribute(node, "na_range"):
            gaps |= (bounds[0] <= values) & (values <= bounds[1])

        column = RawColumn(name, pa.array(values, mask=gaps), label=next(iter(self.attribute(node, "label")), None))
        if "factor" in classes:
            column.levels, column.ordered = self.attribute(node, "levels"), "ordered" in classes
            column.values = pa.array([None, *column.levels], pa.string()).take(column.values)
        elif "Date" in classes:
            column.values = dates_from(np.where(gaps, np.nan, values) * DAY, "1970-01-01")
        elif "POSIXct" in classes:
            column.values = dates_from(np.where(gaps, np.nan, values), "1970-01-01")
            if any(zone := self.attribute(node, "tzone")[:1]):
                column.values = pa.array(column.values.to_pandas().dt.tz_localize("UTC").dt.tz_convert(zone[0]))
            else:
                self.log.note(
                    f"Column {name!r} names no time zone, and was read in UTC.", kind="time_zone", column=name
                )
        elif "difftime" in classes:
            column.values = pa.array(values * _DAYS_PER[self.attribute(node, "units")[0]], mask=gaps)
        elif (labels := self.pairs(node.attributes).get("labels")) is not None:
            column.value_labels = dict(zip(self.bare(labels).tolist(), self.attribute(labels, "names"), strict=False))
        return column
