"""Test one effect beside the others: whether it is there, its shape, and whether it changes."""

from dataclasses import replace

import numpy as np

from timefuse.compiled import Array, unlocked_property
from timefuse.findings.candidates import CandidateTest, score_candidates
from timefuse.findings.changes import ChangeEvidence, changing_form, evidence_of_change
from timefuse.findings.comparison import Comparison, FittedTerms, Form, Forms
from timefuse.stats.likelihood import sums_by_time

# The level at which a straight line gives way to a spline, and that of each of two tests of a line through codes.
_CURVE_LEVEL, _CODES_LEVEL = 0.005, 0.025
# Wald's test spares the refit that a score test needs, if its p-value is below this share of the threshold.
# A form that was chosen from the data biases it downwards, and needs the second share.
_WALD_MARGIN, _WALD_MARGIN_IF_CHOSEN = 0.2, 1e-3
# Outside this range a p-value is far from every threshold.
_CLOSE = (1e-6, 0.05)
# The level at which a product replaces a change that it explains, and that at which it stays beside a change.
_PRODUCT_LEVEL, _PRODUCT_BESIDE_CHANGE = 0.05, 0.001


class Examination:
    """Each answer is worked out when first asked for, and holds while the `others` hardly move the effect.

    A curve in a predictor that moves with time looks like a change. So a change is always tested with the
    predictor's spline in the model, and a curve is kept beside a change only if it is needed there too.
    With a `modifier`, every model has the product of the predictor with that column.
    """

    def __init__(self, comparison: Comparison, others: Forms, j: int, modifier: int | None = None) -> None:
        self._comparison, self.others, self._j = comparison, others, j
        self._straight = Form(modifier=modifier)
        self._wald: dict[Form, float] = {}
        self._p_values: list[float] = []

    def _noted(self, p: float) -> float:
        self._p_values.append(p)
        return p

    @property
    def is_close(self) -> bool:
        """Whether a test so far came out where a small shift might change a decision."""
        return any(_CLOSE[0] < p < _CLOSE[1] for p in self._p_values)

    def carry_over(self, others: Forms) -> None:
        """Keep the answers so far, though the others have changed."""
        if any(self._comparison.moves_with_time(i) for i in others.keys() - self.others.keys()):
            vars(self).pop("_best_product", None)
            vars(self).pop("with_product", None)
        self.others = others

    def _with(self, form: Form) -> Forms:
        return {**self.others, self._j: form}

    @unlocked_property
    def score_test(self) -> CandidateTest:
        fit = self._comparison.fit(self._with(Form()), without=self._j).fit
        test = score_candidates(self._comparison, fit, [self._j])[self._j]
        self._noted(test.p)
        return test

    def p_effect(self, form: Form, threshold: float, by_form: bool) -> float:
        """The p-value that is to pass `threshold`. With `by_form`, only what this form shows counts as evidence."""
        if form not in self._wald:
            fitted = self._comparison.fit(self._with(form))
            self._wald[form] = self._noted(fitted.fit.wald_p(fitted.of_effect(self._j)))
        if self._wald[form] < threshold * (_WALD_MARGIN if form == Form() else _WALD_MARGIN_IF_CHOSEN):
            return self._wald[form]
        return self.score_test.p_as(form) if by_form else self.score_test.p

    def _lacks_fit(self, straight: Form) -> bool:
        """The score test of the spline beside the line. A line through codes is also tested at each of them."""
        predictor = self._comparison.predictor(self._j)
        if not len(predictor.spline):
            return False
        if not predictor.line_is_checkable:
            return True
        if curved := self._comparison.at_hand(self._with(replace(straight, curved=True))):
            p_wald = curved.fit.wald_p(curved.at([("spline", self._j)]))
            if p_wald < _CURVE_LEVEL * _WALD_MARGIN_IF_CHOSEN:
                return True
        fit = self._comparison.fit(self._with(straight)).fit
        p = self._noted(fit.scores(predictor.spline).joint_p())
        if not len(predictor.levels):
            return p < _CURVE_LEVEL
        return bool(min(p, fit.scores(predictor.level_indicators).p.min() * len(predictor.levels)) < _CODES_LEVEL)

    @unlocked_property
    def constant(self) -> Form:
        """The effect's form, if it does not change with time."""
        if not self._lacks_fit(self._straight):
            return self._straight
        fit, places, _ = self._comparison.fit(self._with(replace(self._straight, curved=True)))
        curve = np.concatenate([fit.coef[places[part, self._j]] for part in ("linear", "spline")])
        spread = self._comparison.changing_term(self._j, Form(curve=curve)).std()
        return replace(self._straight, curved=True, curve=curve / (spread or 1.0))

    @unlocked_property
    def change(self) -> ChangeEvidence:
        evidence = evidence_of_change(self._comparison, self._with(self.constant), self._j)
        self._noted(evidence.p)
        return evidence

    @unlocked_property
    def changing(self) -> Form:
        """The effect's form, if it changes with time."""
        form = changing_form(self._comparison, self._with(self.change.form), self._j)
        if self.change.form is not self.constant:  # one part changes, which a straight line cannot show
            return form
        straight = replace(form, curved=False, curve=None)
        return form if form.curved and self._lacks_fit(straight) else straight

    @unlocked_property
    def _best_product(self) -> tuple[int, float] | None:
        """Of the other effects' predictors that move with time, the one whose product adds most beside the change.

        Its p-value has Bonferroni's correction for their number.
        """
        comparison, family = self._comparison, self._comparison.columns.family(self._j)
        taken = [i for i, form in self.others.items() if form.modifier == self._j]
        moving = [i for i in self.others if i not in family + taken and comparison.moves_with_time(i)]
        if not moving:
            return None
        products = np.array([comparison.predictor(i).linear for i in moving])
        products *= comparison.changing_term(self._j, self.changing)
        z = (tests := comparison.fit_with_spline(self._with(self.changing), self._j).scores(products)).z
        best = int(np.abs(z).argmax())
        return moving[best], float(tests.p[best] * len(moving))

    @unlocked_property
    def with_product(self) -> "Examination | None":
        """The same with a modifier, if what looks like a change may be an interaction."""
        if self._best_product is None or self._best_product[1] >= _PRODUCT_LEVEL:
            return None
        return Examination(self._comparison, self.others, self._j, self._best_product[0])

    @property
    def product_is_sure(self) -> bool:
        """Whether the product belongs in the model even if it does not explain the change."""
        return self._best_product is not None and self._best_product[1] < _PRODUCT_BESIDE_CHANGE


def marginal_statistics(comparison: Comparison, fitted: FittedTerms, j: int) -> Array:
    """Cheap stand-ins for the tests of column j, which show whether a change in the model has moved them.

    They are its coefficients over their standard errors, and its unadjusted scores for a step at each timepoint and
    for each spline term. All are on the scale of a normal deviate, which is compressed far from any threshold.
    """
    fit, predictor = fitted.fit, comparison.predictor(j)
    places = fitted.of_effect(j) if j in fitted.forms else fitted.at([("linear", j)])
    z = fit.coef[places] / np.sqrt(fit.inverse[places, places])
    residuals, curvature = fit.local.residuals, fit.local.curvature
    # A step at the middle has a quarter of the information.
    steps = np.cumsum(sums_by_time(residuals * predictor.linear, comparison.starts))
    deviation = np.sqrt(curvature @ predictor.linear**2 / 4 + 1e-300)
    spline = predictor.spline @ residuals / np.sqrt(curvature.sum())
    return 4 * np.arcsinh(np.concatenate([z, steps / deviation, spline]) / 4)
