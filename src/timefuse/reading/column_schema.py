"""How a column was typed in training, so that later files are read the same way."""

from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd


@dataclass(frozen=True)
class Column:
    """One input column of a fitted model. `levels` are plain Python values: text, numbers or booleans."""

    name: Any
    kind: Literal["number", "category", "date", "identifier"]
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    label: str | None = None

    @classmethod
    def of(cls, typed: pd.Series) -> "Column":
        """From a column that the reader has typed."""
        if typed.dtype.kind == "M":
            return cls(typed.name, "date")
        if typed.dtype.kind in "biufmc":
            return cls(typed.name, "number")
        values = pd.Categorical(typed).remove_unused_categories()
        return cls(typed.name, "category", tuple(values.categories.tolist()), bool(values.ordered))
