"""Choose the effects, and those of them that change, each at a false discovery rate.

Effects enter while the best passes the bound of Benjamini and Hochberg (1995). Then each is tested beside the
others, those that no longer pass leave, and so on until nothing moves.
"""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TypeVar

import numpy as np

from timefuse.compiled import Array
from timefuse.findings.candidates import CandidateTest, score_candidates, shortlist
from timefuse.findings.changes import ChangeEvidence
from timefuse.findings.comparison import Comparison, Form
from timefuse.findings.examination import Examination, marginal_statistics
from timefuse.progress import report
from timefuse.stats.multiplicity import q_values
from timefuse.stats.selection import Selection
from timefuse.threads import in_threads

# Candidates whose scores correlate more than this wait for a fit with the better of them in it.
_CORRELATED = 0.25
# After this many rounds effects and changes may only leave, which ends any cycle.
_FREE_ROUNDS = 5
_MOST_TRIES = 2
# A comparison takes no more effects than this, nor more than its rows allow within this many numbers.
_MOST_EFFECTS, _MOST_NUMBERS = 150, 50_000_000
# An effect is tested anew once other effects have moved one of its marginal statistics by this much: the first if one
# of its tests was close, and else the second.
_MOVED_IF_CLOSE, _MOVED = 0.2, 0.6
# The p-value of a change in an adjustment is multiplied by this.
_ADJUSTMENT_PENALTY = 10.0
# The matrix entries that a step of the search reads for each row, roughly. It decides whether threads pay.
ENTRIES_PER_ROW = 100

# A comparison's number and a column's.
Pair = tuple[int, int]
Result = TypeVar("Result")


def _q_values(p: Mapping[Pair, float], n_tests: int) -> dict[Pair, float]:
    """From the smallest p-value up."""
    order = sorted(p, key=lambda pair: (p[pair], pair))
    return dict(zip(order, q_values(np.array([p[pair] for pair in order]), n_tests).tolist(), strict=True))


def _paired(by_class: Sequence[Mapping[int, Result]]) -> dict[Pair, Result]:
    return {(k, j): value for k, own in enumerate(by_class) for j, value in own.items()}


class _Selection:
    """The effects of one comparison, adjustments included, with their p-values."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison = comparison
        adjusted = np.flatnonzero(comparison.columns.adjusted & comparison.columns.varies).tolist()
        self.forms = dict.fromkeys(adjusted, Form())
        self.p_effect: dict[int, float] = {}
        self.p_change = dict.fromkeys(adjusted, 1.0)
        self.evidence: dict[int, ChangeEvidence] = {}
        self._tries: Counter[int] = Counter()
        self._examined: dict[int, Examination] = {}
        self._examined_at: dict[int, Array] = {}
        self._tests: dict[int, CandidateTest] = {}
        self._tested_beside: tuple[dict[int, Form], bool] | None = None

    @property
    def is_full(self) -> bool:
        """Whether it takes no more effects, so that some may be missing."""
        return bool(len(self.p_effect) >= np.clip(_MOST_NUMBERS // len(self._comparison.rows), 20, _MOST_EFFECTS))

    def _examine(self, j: int) -> Examination:
        others = self._comparison.beside(self.forms, j)
        if j in self._examined and self._examined[j].others == others:
            return self._examined[j]
        now = marginal_statistics(self._comparison, self._comparison.rebase(self.forms), j)
        then = self._examined_at.get(j, now[:0])
        most = _MOVED_IF_CLOSE if j not in self._examined or self._examined[j].is_close else _MOVED
        if now.shape == then.shape and np.abs(now - then).max() < most:
            self._examined[j].carry_over(others)
        else:
            self._examined[j], self._examined_at[j] = Examination(self._comparison, others, j), now
        return self._examined[j]

    def candidates(self, level: float, thorough: bool) -> dict[int, CandidateTest]:
        """The tests of the columns that might enter. One that is far from passing at `level` may be left out.

        Unless `thorough`, a column that was far from it in the last test is not tested again.
        """
        if self.is_full:
            return {}
        comparison, forms = self._comparison, self.forms
        if self._tested_beside not in ((forms, True), (forms, thorough)):
            fitted = comparison.rebase(forms)
            # The other levels of a category are in the model already, and are tested by leaving them out.
            inside = {i for j in forms for i in comparison.columns.family(j) if ("linear", i) in fitted.places}
            far = {j: test for j, test in self._tests.items() if not thorough and test.p > level and j not in inside}
            columns = [j for j in shortlist(comparison, fitted.fit, list(inside)) if j not in far]
            self._tests = far | score_candidates(comparison, fitted.fit, columns)
            for j in columns:
                if comparison.follow_ups(forms, j):
                    self._tests[j] = Examination(comparison, comparison.beside(forms, j), j).score_test
            for i in sorted(inside - set(forms)):
                if self._tries[i] < _MOST_TRIES:
                    self._tests[i] = self._examine(i).score_test
            self._tested_beside = dict(forms), not far
        return {j: test for j, test in self._tests.items() if self._tries[j] < _MOST_TRIES}

    def add(self, passing: dict[int, CandidateTest]) -> None:
        """Take in candidates, the best first, unless their scores correlate with a better one's."""
        better: list[Array] = []
        for j, test in passing.items():
            if all(abs(test.direction @ other) < _CORRELATED for other in better):
                self.forms[j], self.p_effect[j], self.p_change[j] = Form(curved=test.curved), test.p, 1.0
                self._tries[j] += 1
            better.append(test.direction)

    def retest(self, threshold: float, by_form: bool, above: float) -> None:
        """Those effects whose last p-value was `above` this."""
        for j in [j for j, p in self.p_effect.items() if p > above]:
            self.p_effect[j] = self._examine(j).p_effect(self.forms[j], threshold, by_form)

    def drop(self, j: int) -> None:
        del self.forms[j], self.p_effect[j], self.p_change[j]

    def choose_forms(self, elsewhere: list[float], fdr: float, free: bool) -> None:
        """`elsewhere` are the other comparisons' p-values of change. Unless `free`, changes may only leave."""

        def changes(j: int, examination: Examination) -> bool:
            self.evidence[j] = examination.change
            self.p_change[j] = min(examination.change.p * (1 if j in self.p_effect else _ADJUSTMENT_PENALTY), 1.0)
            if self.p_change[j] > fdr:
                return False
            q = q_values(np.array([*self.p_change.values(), *elsewhere]))
            return bool(q[list(self.p_change).index(j)] <= fdr)

        for j in sorted(self.p_change, key=lambda j: self.p_effect.get(j, 0.0)):
            examination, old = self._examine(j), self.forms[j]
            modified = examination.with_product if changes(j, examination) else None
            if modified and (examination.product_is_sure or not changes(j, modified)):
                examination = modified
            if not changes(j, examination):
                self.forms[j] = examination.constant if free or old.changes else old
            elif free:
                self.forms[j] = examination.changing
            if self.forms[j] != old:  # its own new form is no reason to test it anew
                self._examined_at[j] = marginal_statistics(self._comparison, self._comparison.rebase(self.forms), j)


class EffectSearch:
    """`selections[k].forms` holds the effects of comparison k, adjustments included."""

    def __init__(self, comparisons: list[Comparison], n_candidates: int, fdr: float, n_jobs: int) -> None:
        self._comparisons, self._n_candidates, self._fdr, self._n_jobs = comparisons, n_candidates, fdr, n_jobs
        self.selections = [_Selection(comparison) for comparison in comparisons]
        before, self._round = None, 0
        while self._state != before:
            before, self._round = self._state, self._round + 1
            free = self._round <= _FREE_ROUNDS
            thorough = True
            while free and self._add_effects(thorough):
                thorough = False
            self._drop_effects(by_form=False)
            self._choose_forms(free)
            if self._round > 1:
                self._drop_effects(by_form=True)

    @property
    def _state(self) -> tuple[dict[Pair, Form], dict[Pair, bool]]:
        """The forms, and which changes pass. The second could cycle by itself, so it counts only for so long."""
        changing = {pair: q <= self._fdr for pair, q in self.q_change.items() if self._round <= 2 * _FREE_ROUNDS}
        return _paired([own.forms for own in self.selections]), changing

    @property
    def _p_effect(self) -> dict[Pair, float]:
        return _paired([own.p_effect for own in self.selections])

    @property
    def q_effect(self) -> dict[Pair, float]:
        return _q_values(self._p_effect, self._n_candidates)

    @property
    def q_change(self) -> dict[Pair, float]:
        p = _paired([own.p_change for own in self.selections])
        return _q_values(p, len(p))

    def selection_of_change(self, k: int, j: int) -> Selection:
        """The statistic of an effect's change, and the least with which it would have been reported."""
        q = np.array(list(self.q_change.values()))
        level = self._fdr * max(int(np.count_nonzero(q <= self._fdr)), 1) / len(q)
        selection = self.selections[k]
        z = selection.evidence[j].z if j in selection.evidence else 0.0
        return Selection.of(z, selection.p_change[j], level)

    def _each(self, work: Callable[[_Selection], Result]) -> list[Result]:
        report(f"round {self._round}, {len(self._p_effect):,} effects")
        entries = ENTRIES_PER_ROW * sum(len(comparison.rows) for comparison in self._comparisons)
        return in_threads(work, [(selection,) for selection in self.selections], self._n_jobs, entries)

    def _threshold(self, n_effects: int) -> float:
        """The p-value that the last of so many effects has to pass."""
        return self._fdr * min(n_effects / max(self._n_candidates, 1), 1.0)

    def _add_effects(self, thorough: bool) -> bool:
        level = 2 * self._threshold(2 * len(self._p_effect) + 10)
        waiting = _paired(self._each(lambda own: own.candidates(level, thorough)))
        q = _q_values(self._p_effect | {pair: test.p for pair, test in waiting.items()}, self._n_candidates)
        passing = [pair for pair in q if pair in waiting and q[pair] <= self._fdr]
        for k, selection in enumerate(self.selections):
            selection.add({j: waiting[own, j] for own, j in passing if own == k})
        return bool(passing)

    def _drop_effects(self, by_form: bool) -> None:
        """Drop the effects that fail beside the others, the worst of each comparison first."""
        dropped = False
        while True:
            threshold = self._threshold(len(self._p_effect))
            # While effects are leaving, only those that fail are tested again. The last pass tests all.
            above = threshold if dropped else -1.0
            self._each(partial(_Selection.retest, threshold=threshold, by_form=by_form, above=above))
            worst = {k: j for (k, j), q in self.q_effect.items() if q > self._fdr}
            if not worst and not dropped:
                return
            for k, j in worst.items():
                self.selections[k].drop(j)
            dropped = bool(worst)

    def _choose_forms(self, free: bool) -> None:
        """Each comparison sees the others' p-values as they were before, so that threads cannot change the result."""
        elsewhere = {
            own: [p for other in self.selections if other is not own for p in other.p_change.values()]
            for own in self.selections
        }
        self._each(lambda own: own.choose_forms(elsewhere[own], self._fdr, free))
