"""Read a column of the outcome as training read it, and stop where it seems to be coded otherwise."""

from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from timefuse.errors import listing, private
from timefuse.issues import Suspected
from timefuse.outcomes.column_batches import subjects_per_level
from timefuse.reading.guessing import FEWEST_PER_LEVEL
from timefuse.reading.recipe import Codes, OutcomeValues
from timefuse.reading.values.categories import known_spellings
from timefuse.spelling import as_text, level_key


def values_to_remember(
    column: pd.Series, subjects: np.ndarray, codes: Codes, censoring: Collection[str] = (), named: Collection[str] = ()
) -> OutcomeValues:
    """A model is shared, so it holds no text that few subjects have, unless an option has `named` it."""
    positions, distinct = pd.factorize(column)
    holders = subjects_per_level(np.where(subjects < 0, -1, positions), subjects, len(distinct))
    texts = list(map(value_text, distinct))
    is_shareable = [_is_number(text) or text in named for text in texts] | (holders >= FEWEST_PER_LEVEL)
    values = {text for text, shareable in zip(texts, is_shareable, strict=True) if shareable} - set(censoring)
    kept_codes = {label: code for label, code in codes.items() if label in values or label in censoring}
    return OutcomeValues(tuple(sorted(values)), tuple(sorted(censoring)), kept_codes)


def value_text(value: object) -> str:
    return "1" if value is True or value is np.True_ else as_text(value)


def in_trained_spelling(values: list[str], codes: Codes, trained: OutcomeValues) -> dict[str, str]:
    """For each value, the one of training that it stands for, or else itself."""
    known = [*trained.values, *(trained.censoring or ())]
    return dict(zip(values, known_spellings(values, codes, known, trained.codes), strict=True))


def status_as_trained(status: pd.Series, codes: Codes, trained: OutcomeValues) -> pd.Series:
    positions, distinct = pd.factorize(status)
    spelling = in_trained_spelling(list(map(value_text, distinct)), codes, trained)
    found = set(spelling.values())
    is_shifted = found - set(trained.values) and set(trained.values) - found
    if is_shifted and all(map(_is_number, [*found, *trained.values])):
        raise coded_anew("`outcome`", status.name, spelling, trained)
    if all(level_key(old) == level_key(new) for old, new in spelling.items()):
        return status
    respelt = np.array([*(spelling[value_text(value)] for value in distinct), np.nan], dtype=object)
    return pd.Series(respelt[positions], index=status.index, name=status.name, dtype=object)


def coded_anew(option: str, name: object, values: Iterable[str], trained: OutcomeValues) -> Suspected:
    held, remedy = quoted(trained.values), "Give `recode` to code it as in training."
    if trained.censoring:
        held = f"{quoted(trained.censoring)} for censoring and {held} for an event"
        remedy = "Say what means censoring here in `censored`, or give `recode` to code it as in training."
    return Suspected(
        f"{option}: column {name!r} holds {quoted(values)}, but in training it held {held}. {remedy}",
        kind="outcome_coded_anew",
        columns=[name],
    )


def quoted(values: Iterable[str]) -> str:
    text = listing(map(repr, sorted(values)), 12)
    return text and private(text)


def _is_number(text: str) -> bool:
    return level_key(text).lstrip("-").replace(".", "", 1).isdecimal()
