"""How a file writes numbers and dates: as the user says, or as its unambiguous columns show."""

from dataclasses import dataclass, field

from timefuse.issues import Fix, Suspected


class Ambiguous(Suspected):
    """A column can be read in two ways. Other columns may yet show which is meant."""

    def __init__(self, message: str, *fixes: Fix, kind: str = "ambiguous") -> None:
        super().__init__(message, *fixes, kind=kind)


@dataclass(eq=False)
class Conventions:
    decimal: str | None = None
    date_format: str | None = None
    delimiter: str | None = None
    # The texts that stand for fractions which a sheet stores as numbers.
    fractions: set[str] = field(default_factory=set)
    # Training's decimal mark, for a later file that does not show its own
    usual_decimal: str | None = None
    # A later file may have dates of another shape than `date_format`, but not in another order.
    keeps_date_order: bool = False
    # What columns showed by themselves, each with the first column that did.
    decimals_seen: dict[str, str] = field(default_factory=dict)
    day_first_seen: set[bool] = field(default_factory=set)
    date_formats_seen: set[str] = field(default_factory=set)
    # Set once every column has had its say, so that column order cannot matter.
    settled: bool = False

    def has_point(self) -> bool:
        """Whether the decimal mark is known to be a point."""
        return self.decimal == "." or (self.decimal is None and self.settled and set(self.decimals_seen) == {"."})
