"""How a file writes numbers and dates: as the user says, or as its unambiguous columns show."""

from dataclasses import dataclass, field

from timefuse.errors import InputError


class Ambiguous(InputError):
    """A column can be read in two ways. Other columns may yet show which is meant."""


@dataclass
class Conventions:
    decimal: str | None = None
    date_format: str | None = None
    delimiter: str | None = None
    # What columns showed by themselves, each with the first column that did.
    decimals_seen: dict[str, str] = field(default_factory=dict)
    day_first_seen: set[bool] = field(default_factory=set)
    # Set once every column has had its say, so that column order cannot matter.
    settled: bool = False
