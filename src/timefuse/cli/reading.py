"""Read a file by the reader's flags, and a later file as the model's training file was read."""

from itertools import combinations
from pathlib import Path
from typing import Any

import pandas as pd

from timefuse import read_cohort
from timefuse.cli import terminal
from timefuse.cli.flags import as_typed, given, items
from timefuse.cli.options import Reading
from timefuse.errors import InputError
from timefuse.spelling import fold


def read_file(file: Path, options: dict[str, Any], **roles: Any) -> pd.DataFrame:
    """`options` are flags as they were typed."""
    codes: dict[str | None, list[str]] = {}
    for text in options.get("na_values", ()):
        column, listed = _column_and_codes(text)
        codes.setdefault(column, []).extend(listed)
    lists = {"na_values": codes or None, "exclude": items(options.get("exclude"))}
    return read_cohort(file, **(options | lists), **roles)


def options_to_remember(reading: Reading, exclude: list[str] | None) -> dict[str, Any]:
    """A model's `read_options_`. Excluded columns matter later only to the stacking of a wide table."""
    return given(reading) | ({"exclude": exclude} if reading.wide and exclude else {})


def read_like(model: Any, file: Path, reading: Reading) -> pd.DataFrame:
    """Training's missing codes always hold; its other options, as far as this file can be read with them."""
    typed, trained = given(reading), dict(getattr(model, "read_options_", {}))
    used = {fold(column.name) for column in model._columns}
    codes = [
        text
        for text in trained.pop("na_values", ())
        if (column := _column_and_codes(text)[0]) is None or fold(column) in used
    ]
    typed["na_values"] = codes + typed.get("na_values", [])
    layout = {name: value for name, value in trained.items() if name not in typed}
    errors = []
    for size in range(len(layout), -1, -1):
        for names in combinations(layout, size):
            kept = {name: layout[name] for name in names}
            try:
                visits = read_file(file, typed | kept, like=model)
            except InputError as error:
                errors.append(str(error))
                continue
            if inherited := as_typed({"na_values": codes} | kept):
                terminal.notify(f"Read as in training, with {inherited}.")
            return visits
    if errors[0] == errors[-1]:
        raise InputError(errors[0])
    raise InputError(f"{errors[-1]} With {as_typed(layout)}, as in training: {errors[0]}")


def _column_and_codes(text: str) -> tuple[str | None, list[str]]:
    column, equals, codes = text.partition("=")
    # In <=5 the sign belongs to the code.
    by_column = equals and not column.endswith(("<", ">"))
    return (column or None, items([codes])) if by_column else (None, items([text]))
