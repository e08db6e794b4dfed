"""Users' names as text for a reader."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

from timefuse.estimators.view import ModelView
from timefuse.outcomes.labels.event_codes import NO_EVENT
from timefuse.spelling import YES_NO, as_text, fold, level_key

# Keeps Matplotlib from reading $x$ as mathematics.
AS_TYPED: dict[str, Any] = {"parse_math": False, "usetex": False}

# What a lone event is called if its code would mislead.
THE_EVENT = "the event"

# A word with the separator before it. A very long one counts as several.
_WORD = re.compile(r"[ _.=]?[^ _.=]{1,14}|.")
# A column of such a name says that something happened, but not what.
_GENERIC = re.compile(r"stat|event|outcome|cens|cnsr|flag|indicator|^.{0,2}$")
# After a column of such a name, a code would add nothing, or read as the opposite of the event that it marks.
_UNHELPFUL = re.compile(r"cens|cnsr|^event$")


def printable(value: object) -> str:
    """Control characters are spelt out: they have no glyph, and would make an SVG file invalid."""
    return "".join(c if c.isprintable() or c == "\N{NO-BREAK SPACE}" else ascii(c)[1:-1] for c in as_text(value))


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


def class_name(label: object, outcome: object = None, classes: Iterable[object] = ()) -> str:
    """A bare code, such as 1 or yes, would not read as a class, so it is named after the `outcome` column."""
    text, others = printable(label), [printable(other) for other in classes if other != NO_EVENT]
    if text == NO_EVENT and others and all(map(_is_code, others)):
        return "no event"
    if not _is_code(text):
        return text
    if outcome is None:
        return f"class {text}"
    if NO_EVENT in list(classes) and len(others) == 1:
        if level_key(text) == "0" or (level_key(text) == "1" and _UNHELPFUL.search(fold(outcome))):
            return THE_EVENT
        if level_key(text) == "1" and not _GENERIC.search(fold(outcome)):
            return printable(outcome)
    return f"{printable(outcome)} = {text}"


def class_names(model: ModelView) -> dict[object, str]:
    """The name of each of a model's classes."""
    return {label: class_name(label, model.outcome_name, model.classes) for label in model.classes}


def _is_code(text: str) -> bool:
    return bool(re.fullmatch(r"-?[\d.]+", text)) or fold(text) in YES_NO
