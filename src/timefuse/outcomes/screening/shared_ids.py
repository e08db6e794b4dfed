"""Notice that one id stands for several people, or that several outcomes of a person are stacked under it."""

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from timefuse.errors import listing, private
from timefuse.issues import Fix, Suspected
from timefuse.outcomes.column_batches import level_codes
from timefuse.spelling import as_text, fold, level_key

_MOST_ROWS = 3000
_FEWEST = 8
# A trait is fixed if it differs between no more than this share of a person's neighbouring rows.
_SLIPS = 0.02
# Names decide only whether to stop where no column tells the people apart.
_SEX = re.compile(r"sex|gender|male|female")
_DEATH = re.compile(r"dead|died|death|deceased")


class Identities(NamedTuple):
    """The columns that say whose rows these are. `death` is 1 in an absorbing class, 0 in another, or NaN."""

    subject: Hashable
    time: Hashable
    key: list[str]  # the columns that `subject` names
    event_columns: Sequence[Hashable] = ()  # each must have one value for a subject
    death: np.ndarray | None = None
    absorbing: Sequence[object] = ()


def check_ids(visits: pd.DataFrame, who: Identities) -> None:
    """Stop if the rows of an id cannot be one person's, and name the column that tells them apart."""
    ids = pd.factorize(visits[who.subject])[0]
    if len(ids) - ids.max(initial=0) <= _FEWEST:
        return
    rows = _IdRows(visits, who, ids)
    splits = [(split, name) for name in rows.candidates() if (split := rows.split_by(rows.column(name)))]
    if rows.events_differ():
        _stop_if_stacked(rows, visits, who)
    if splits:
        split, name = max(splits, key=lambda pair: (len(pair[0].flipping), -pair[0].n_people))
        fix = Fix("subject", [str(name), *who.key])
        raise Suspected(
            f"The ids in {who.subject!r} seem to be reused in each {name!r}, so that different people would count as "
            f"one: {'; '.join(split.signs)}. Give {fix}, or `as_is={who.subject!r}` if each id is one person.",
            fix,
            kind="shared_ids",
        )
    if signs := rows.unexplained_signs():
        raise Suspected(
            f"The ids in {who.subject!r} seem to be shared by different people: {'; '.join(signs)}. Add the column "
            "that tells them apart, such as the site, and name both in `subject`. If each id is one person, give "
            f"`as_is={who.subject!r}`.",
            kind="shared_ids",
        )


def _stop_if_stacked(rows: "_IdRows", visits: pd.DataFrame, who: Identities) -> None:
    """Each id has several ends of follow-up, and one column says which is which."""
    for name in sorted(rows.candidates(), key=lambda name: rows.column(name).max()):
        if name in who.event_columns or not rows.settles_events(rows.column(name)):
            continue
        levels = sorted(map(as_text, visits[name].dropna().unique()))
        subject = Fix("subject", [str(name), *who.key])
        if not rows.has_fixed_trait():
            raise Suspected(
                f"The ids in {who.subject!r} seem to be reused in each {name!r}: each has several ends of follow-up, "
                f"and no trait in common. Give {subject}. If {name!r} names different outcomes, choose one in `where`.",
                subject,
                kind="shared_ids",
            )
        where = Fix("where", {str(name): [levels[0]]})
        # Codes name no one, but text might.
        line = str(where) if levels[0].isdecimal() else private(where)
        raise Suspected(
            f"Each subject has an end of follow-up for each value of {name!r} ({private(listing(levels))}). If these "
            f"are different outcomes, choose one, as in {line}. If they are parts of one person, such as eyes, give "
            f"{subject} and `cluster={who.key[-1]!r}`.",
            where,
            subject,
            kind="shared_ids",
        )


class _Split(NamedTuple):
    signs: list[str]
    flipping: list[Hashable]
    n_people: int


class _IdRows:
    """The rows of a sample of ids in the file's order, with each column as codes that keep the order of numbers."""

    def __init__(self, visits: pd.DataFrame, who: Identities, ids: np.ndarray) -> None:
        chosen = np.random.default_rng(0).random(ids.max() + 1) < max(_MOST_ROWS / len(ids), 50 / (ids.max() + 1))
        rows = np.flatnonzero(chosen[ids])
        # A new run begins wherever the id changes in the file.
        self.runs = np.cumsum(np.diff(ids, prepend=-1) != 0)[rows]
        self.who, self.ids, table = who, ids[rows], visits.iloc[rows]
        self.times = _codes(table[who.time])
        self.death = None if who.death is None else who.death[rows]
        self.names = [name for name in table if name not in (who.subject, who.time)]
        self.codes = np.array([_codes(table[name]) for name in self.names], dtype=np.int32).reshape(-1, len(rows)).T
        self.chance = np.array([_chance_of_differing(column) for column in self.codes.T])
        self.is_event = np.array([name in who.event_columns for name in self.names], dtype=bool)
        self.clashing, self.revived = self._clashing(self.ids), self._revived(self.ids)

    def column(self, name: Hashable) -> np.ndarray:
        return self.codes[:, self.names.index(name)]

    def candidates(self) -> list[Hashable]:
        """Columns of a few levels that differ within many ids."""
        n_differing = self._compare(*_neighbours(self.ids))[0]
        few = (self.codes.max(axis=0) < len(self.ids) / 5) & ((self.codes >= 0).mean(axis=0) > 0.99)
        return [self.names[j] for j in np.flatnonzero(few & (n_differing >= _FEWEST) & ~self.is_event)]

    def split_by(self, levels: np.ndarray) -> _Split | None:
        """The signs that each level has its own people, if they are convincing."""
        people = _groups(self.ids, levels)
        order = np.argsort(people, kind="stable")
        first, second = order[:-1], order[1:]
        within, across = people[first] == people[second], self.ids[first] == self.ids[second]
        across &= ~within
        if across.sum() < _FEWEST or within.sum() < across.sum() / 2:
            return None
        differing, compared = self._compare(first[within], second[within])
        fixed = np.flatnonzero((differing <= _SLIPS * compared) & (self.chance * compared >= 2 * _FEWEST))
        flipping, stable = [], 0
        for j in fixed:
            values = self.codes[:, j]
            pairs = np.array([values[first[across]], values[second[across]]])
            pairs = pairs[:, (pairs >= 0).all(axis=0)]
            n_flips, by_chance = (pairs[0] != pairs[1]).sum(), self.chance[j] * pairs.shape[1]
            if by_chance < _FEWEST or _groups(levels, values).max() <= levels.max() + 1:  # a trait of the level itself
                continue
            if n_flips < 0.25 * by_chance:
                stable += 1
            elif _unrelated(pairs):
                flipping.append(self.names[j])
        signs = []
        if self.clashing >= 0.1 and self._clashing(people) < self.clashing / 4:
            signs.append(f"{self.clashing:.0%} of the rows share their id and time with another")
        if self.revived >= _FEWEST and self._revived(people) < self.revived / 4:
            signs.append("many have rows after an absorbing class, such as death, that are not in it")
        # An id that keeps a trait from one level to the next is one person who moved.
        if not (len(flipping) > 2 * stable or (len(signs) == 2 and not stable)):
            return None
        if flipping:
            signs.append(f"traits that are otherwise fixed change with it ({listing(map(repr, flipping), 4)})")
        return _Split(signs, flipping, int(people.max()) + 1)

    def unexplained_signs(self) -> list[str]:
        """Signs of shared ids in a table that has no column for the site."""
        if split := self.split_by(pd.Series(self.runs).groupby(self.ids).rank(method="dense").to_numpy(dtype=int)):
            return ["each comes in several separate stretches of the file", *split.signs[:-1], "its traits differ"]
        signs = []
        dies = any(_DEATH.fullmatch(level_key(name)) for name in self.who.absorbing)
        if dies and self.death is not None and self.revived >= max(_FEWEST, 0.2 * len(set(self.ids[self.death == 1]))):
            signs.append("many are alive after their death")
        for name in (name for name in self.names if _SEX.fullmatch(fold(name))):
            values = pd.Series(self.column(name)).where(lambda codes: codes >= 0).groupby(self.ids).nunique()
            if (values > 1).sum() >= max(_FEWEST, 0.15 * len(values)):
                signs.append(f"{name!r} changes within {(values > 1).mean():.0%} of them")
        return signs

    def events_differ(self) -> bool:
        return self.clashing >= 0.1 and not self.settles_events(np.zeros_like(self.ids))

    def settles_events(self, levels: np.ndarray) -> bool:
        return not self._compare(*_neighbours(_groups(self.ids, levels)))[0][self.is_event].any()

    def has_fixed_trait(self) -> bool:
        differing, compared = self._compare(*_neighbours(self.ids))
        return bool(((differing <= _SLIPS * compared) & (self.chance * compared >= _FEWEST)).any())

    def _compare(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each column, in how many of these pairs of rows it differs, and in how many it is filled in."""
        one, other = self.codes[first], self.codes[second]
        filled = (one >= 0) & (other >= 0)
        return (filled & (one != other)).sum(axis=0), filled.sum(axis=0)

    def _clashing(self, people: np.ndarray) -> float:
        """The share of rows that have the person and time of another."""
        groups = _groups(people, self.times)
        return float(np.mean(np.bincount(groups)[groups] > 1))

    def _revived(self, people: np.ndarray) -> int:
        """How many have a row outside the absorbing classes, later than one inside."""
        if self.death is None:
            return 0
        died_at = np.full(people.max() + 1, np.inf)
        np.minimum.at(died_at, people[self.death == 1], self.times[self.death == 1])
        return len(np.unique(people[(self.death == 0) & (self.times > died_at[people])]))


def _codes(column: pd.Series) -> np.ndarray:
    column = column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    is_ordered = column.dtype.kind in "iufMm" or isinstance(column.dtype, pd.CategoricalDtype)
    return pd.factorize(column, sort=True)[0] if is_ordered else level_codes(column)[0]


def _groups(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.unique(first.astype(np.int64) * (second.max() + 2) + second + 1, return_inverse=True)[1]


def _neighbours(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(groups, kind="stable")
    same = np.diff(groups[order]) == 0
    return order[:-1][same], order[1:][same]


def _chance_of_differing(codes: np.ndarray) -> float:
    """For two rows drawn at random."""
    counts = np.bincount(codes[codes >= 0])
    return 1 - float(((counts / counts.sum()) ** 2).sum()) if len(counts) else 0.0


def _unrelated(pairs: np.ndarray) -> bool:
    """A person's age in two years is correlated, and so, inversely, is the treatment in two periods of a crossover."""
    if not np.ptp(pairs, axis=1).all():
        return False
    return bool(abs(np.corrcoef(pairs)[0, 1]) < min(0.15 + 2.5 / np.sqrt(pairs.shape[1]), 0.7))
