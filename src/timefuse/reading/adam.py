"""What the CDISC Analysis Data Model (ADaM) says of a trial's table, which names its columns by that standard."""

import re
from collections.abc import Collection, Iterable

from timefuse.spelling import fold

# Planned before actual, since a trial is analysed by intention to treat.
_TREATMENTS = ("trtp", "trt01p", "arm", "trta", "trt01a", "actarm")
_VISITS = ("avisitn", "ady", "adt")
_AFTER_THE_START = re.compile(
    r"trtdur\w*|trte(dt|tm)\w*|(eos|eot|dcs|dct|dth|lstalv|rfen)\w*|dcdecod|visnumen|cumdose|avgdd"
    r"|(comp\w*|discon|dsrae|eff|pprot)fl"
)
_OF_THE_EVENT = re.compile(r"adt[mf]?|ady|avalc|evntdesc|cnsdtdsc|src(dom|var|seq)")


class AdamTable:
    """Each property is a column's name as the table spells it, or None."""

    def __init__(self, names: Iterable[object]) -> None:
        self._names = {fold(name): str(name) for name in names}

    def _first(self, choices: Collection[str]) -> str | None:
        if "usubjid" not in self._names:
            return None
        return next((self._names[name] for name in choices if name in self._names), None)

    @property
    def subject(self) -> str | None:
        return self._first(["usubjid"])

    @property
    def value(self) -> str | None:
        return self._first(["aval"])

    @property
    def parameter(self) -> str | None:
        return self._first(["paramcd"])

    @property
    def censoring(self) -> str | None:
        """In a table of times to an event. It is 0 for the event, and positive for each reason of censoring."""
        return self._first(["cnsr"]) if self.value else None

    @property
    def visit(self) -> str | None:
        return None if self.censoring else self._first(_VISITS)

    @property
    def treatment(self) -> str | None:
        return self._first(_TREATMENTS)

    def doubt(self, name: str) -> str | None:
        """Why the standard speaks against a column as a predictor, if it does."""
        key = fold(name)
        if self.subject is None:
            return None
        if _AFTER_THE_START.fullmatch(key):
            return "in ADaM, it is recorded after treatment starts"
        if self.censoring and _OF_THE_EVENT.fullmatch(key):
            return "in ADaM, it describes the event"
        if key.endswith("n") and key[:-1] in self._names:
            return f"in ADaM, it is {self._names[key[:-1]]} as a number"
        if key in _TREATMENTS and name != self.treatment:
            return f"in ADaM, it is the treatment, as {self.treatment} is"
        return None
