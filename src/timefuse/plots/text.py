"""Users' names as text for a reader."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from timefuse.outcomes.followup import NO_EVENT
from timefuse.spelling import YES_NO, as_text, fold

# Keeps Matplotlib from reading $x$ as mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}

# A word with the separator before it. A very long one counts as several.
_WORD = re.compile(r"[ _.=]?[^ _.=]{1,14}|.")
_outcome: ContextVar[tuple[str | None, bool]] = ContextVar("outcome", default=(None, False))


def printable(value: object) -> str:
    """Control characters are spelt out: they have no glyph, and would make an SVG file invalid."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in as_text(value))


def shortened(names: Iterable[object], width: int = 32) -> list[str]:
    """Leave words out of long names, first those that many of them share. Different names stay different."""
    full = [printable(name) for name in names]
    long = {name: _WORD.findall(name) for name in full if len(name) > width}
    shared = Counter(word for words in long.values() for word in set(words))
    short, taken = {}, Counter(set(full) - set(long))
    for name, words in long.items():
        text = _abridged(words, shared, width)
        taken[text] += 1
        short[name] = text if taken[text] == 1 else f"{text} ({taken[text]})"
    return [short.get(name, name) for name in full]


def _abridged(words: list[str], shared: Counter[str], width: int) -> str:
    def spelt(kept: list[int]) -> str:
        return re.sub("…+", "…", "".join(word if i in kept else "…" for i, word in enumerate(words)))

    # The start of a name and the level of a category are what a reader looks for.
    first, *others = sorted(range(len(words)), key=lambda i: (i > 0, words[i][0] != "=", shared[words[i]]))
    kept = [first]
    for position in others:
        if len(spelt([*kept, position])) > width:
            break
        kept.append(position)
    return spelt(kept)


@contextmanager
def outcome_column(name: str, holds_events: bool) -> Iterator[None]:
    """Within this block `class_name` can name the column of the classes, which a model does not know."""
    token = _outcome.set((printable(name), holds_events))
    try:
        yield
    finally:
        _outcome.reset(token)


def class_name(label: object) -> str:
    """A bare code, such as 1 or yes, would not read as a class."""
    text, (column, holds_events) = printable(label), _outcome.get()
    if holds_events and text == NO_EVENT:
        return "no event"
    if re.fullmatch(r"-?[\d.]+", text) or fold(text) in YES_NO:
        return f"class {text}" if column is None else f"{column} = {text}"
    return text
