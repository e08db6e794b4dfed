"""The terms beyond straight lines that the prediction model uses, and what they gained."""

from timefuse.estimators.added_terms import AddedTerm
from timefuse.estimators.view import view
from timefuse.report.run import Run
from timefuse.report.wording import Wording, in_turn, number_text

_KINDS = {
    "curve": "a curve in {}",
    "usual level": "the usual level so far of {}",
    "change": "the recent change in {}",
    "product": "the product {}",
    "gap": "gaps in {}",
}


def terms_sentence(run: Run, words: Wording, most: int) -> str:
    """Empty if no such term was tried. At most `most` predictors are named for each kind."""
    model = view(run.estimator)
    gain, added = model.terms_gain, model.added_terms()
    if not added:
        return "" if gain is None else "Terms beyond straight lines were tried, and did not predict clearly better."
    parts = []
    for kind, phrase in _KINDS.items():
        if names := [_name(term, words) for term in added if term.kind == kind]:
            parts.append(phrase.format(in_turn(names, most=most)))
    text = f"Besides straight lines, the model uses {'; '.join(parts)}."
    if gain is None:
        return text
    size = number_text(gain.without - gain.with_terms, 4) if run.is_cox else f"{number_text(100 * gain.share, 1)}%"
    return f"{text} Such terms lowered the cross-validated loss by {size} in tuning."


def _name(term: AddedTerm, words: Wording) -> str:
    return " × ".join(words.predictor(name) for name in (term.predictor, term.partner) if name is not None)
