"""Read cohort files: each format yields a `RawTable`, and one set of rules then types its columns."""

from timefuse.reading.reader import read_cohort

__all__ = ["read_cohort"]
