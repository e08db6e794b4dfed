"""How many predictors `relax` lets in."""

from collections.abc import Mapping
from enum import IntEnum

from timefuse.compiled import Array

# The false discovery rates of the first two levels, and of the third.
STRICT_RATE, LENIENT_RATE = 0.05, 0.3


class Leniency(IntEnum):
    """Each level keeps the predictors of those before it. Saved models hold these numbers."""

    # Those that add to the others
    STRICT = 0
    # Also those that are associated with the outcome on their own
    ASSOCIATED = 1
    # Also those that add to the others on weaker evidence
    LENIENT = 2
    EVERYTHING = 3


def leniency_in(results: Mapping[str, Array]) -> Leniency | None:
    """From `cv_results_`. None if the search was not relaxed."""
    return Leniency(results["relax_level"][0]) if "relax_level" in results else None
