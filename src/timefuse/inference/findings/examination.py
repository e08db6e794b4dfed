"""Judge one effect beside the others: its evidence, its shape, and whether it changes."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from timefuse.inference.findings.candidates import Evidence, weigh
from timefuse.inference.findings.changes import Scan, changing_form
from timefuse.inference.findings.comparison import Comparison, Form, Forms

# The level at which a straight line gives way to a curve.
_CURVED = 0.005


class Examination:
    """Each answer is worked out when first asked for, and holds while the `others` stay as they are.

    A curve in a predictor that moves with time looks like a change. So a change is always tested with the
    predictor's bends in the model, and a curve is kept beside a change only if it is needed there too.
    """

    def __init__(self, comparison: Comparison, others: Forms, j: int) -> None:
        self._comparison, self.others, self._j = comparison, others, j

    def _with(self, form: Form) -> Forms:
        return {**self.others, self._j: form}

    @cached_property
    def evidence(self) -> Evidence:
        fit = self._comparison.fit(self._with(Form()), without=self._j)[0]
        return weigh(self._comparison, fit, [self._j])[self._j]

    def _needs_curve(self, straight: Form) -> bool:
        bends = self._comparison.predictor(self._j).bends
        return len(bends) > 0 and self._comparison.fit(self._with(straight))[0].scores(bends).joint_p() < _CURVED

    @cached_property
    def constant(self) -> Form:
        if not self._needs_curve(Form()):
            return Form()
        fit, places = self._comparison.fit(self._with(Form(curved=True)))
        size = np.concatenate([fit.coef[places[part, self._j]] for part in ("line", "bends")])
        spread = self._comparison.sized(self._j, Form(size=size)).std()
        return Form(curved=True, size=size / spread)

    @property
    def _flexible(self) -> Forms:
        return self._with(replace(self.constant, curved=True))

    @cached_property
    def p_change(self) -> float:
        return Scan(self._comparison, self._flexible, self._j).p

    @cached_property
    def changing(self) -> Form:
        first = Scan(self._comparison, self._flexible, self._j)
        form = changing_form(self._comparison, self._flexible, self._j, first)
        straight = replace(form, curved=False, size=None)
        return form if self.constant.curved and self._needs_curve(straight) else straight
