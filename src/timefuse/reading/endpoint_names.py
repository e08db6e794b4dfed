"""What the names of an event's flag and time suggest. They serve for guesses and ties, which the user is shown."""

import re
import string
from collections.abc import Hashable, Iterable

from timefuse.spelling import fold

_DEATH = re.compile(r"dead|death|died|deceased|vital|^mort")
_EVENT = re.compile(r"event|status|stat$|[._]s$|cens|cnsr|fail|outcome|relapse|recur|^dem|^delta$")
_DURATION = re.compile(r"time|surv|follow|^fu|(?<![a-z])(fu|os|dfs|pfs|rfs|tte)(?![a-z])|dur|days|weeks?$|months?$|mth")
_END = re.compile(r"(?<![a-z])end|exit|last|stop|onset|event|death|cens")
_ROLE_WORDS = re.compile(r"time|days?|date|age|status|stat|event|flag|[._]s$|[^a-z0-9]")


def is_death_name(name: object) -> bool:
    return bool(_DEATH.search(fold(name)))


def is_event_name(name: object) -> bool:
    return is_death_name(name) or bool(_EVENT.search(fold(name)))


def is_end_name(name: object) -> bool:
    """Whether a column is named like the length or the end of follow-up."""
    return bool(_DURATION.search(fold(name)) or _END.search(fold(name)))


def share_a_stem(flag: object, time: object) -> bool:
    """As pstat and ptime do, dem and agedem, and DEATH and TIMEDTH."""
    full, short = (_ROLE_WORDS.sub("", fold(name)) for name in (flag, time))
    if not short or (short == fold(time) and full == fold(flag)):
        return False
    letters = iter(full)
    return full == short or (len(short) > 2 and full[:1] == short[0] and all(letter in letters for letter in short))


def namesakes(endpoints: Iterable[Hashable], names: Iterable[Hashable]) -> list[tuple[Hashable, Hashable]]:
    """Each of `names` that is named after an event or its time, with that: etime3 after etime2, use after usestatus."""
    by_stem = {}
    for endpoint in sorted(endpoints, key=str):
        if is_event_name(endpoint) or is_end_name(endpoint):
            numbered = fold(endpoint).rstrip(string.digits)
            by_stem[_ROLE_WORDS.sub("", fold(endpoint)), False] = endpoint
            by_stem[numbered, True] = endpoint if numbered != fold(endpoint) else None
    found = []
    for name in names:
        stem = fold(name).rstrip(string.digits)
        if (endpoint := by_stem.get((stem, stem != fold(name)))) is not None and len(stem) > 2:
            found.append((name, endpoint))
    return found
