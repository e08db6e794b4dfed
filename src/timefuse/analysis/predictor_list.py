"""The predictors of a first study file, for the user to check. Only the user knows what was known at a visit."""

import re
from typing import NamedTuple

from timefuse.analysis.review import BLANKING, Review
from timefuse.reading.adam import AdamTable
from timefuse.reading.endpoint_names import is_death_name
from timefuse.reading.inspection import ColumnSummary
from timefuse.spelling import find_names, fold, is_id_name, items

_ID_OF_A_GROUP = re.compile(
    r"(m|mom|mother|f|dad|father|parent|spouse|partner|sib|twin|pair|fam|family|hh|house|household|site|school)_?id"
)
_DESIGN_NAME = re.compile(
    r"(.*[._ ])?(psu|strata|stratum|ststr)([._ ].*)?|sdmv\w+|wt(int|mec|dr|saf|fa)\w*|.*llcpwt"
    r"|(p|s|per|person|samp|sample|sampling|survey|svy|design|final|rep)[._ ]?(wt|wgt|weight)s?\d*"
)
_DESIGN_LABEL = re.compile(
    r"\b(sample|sampling|survey|design|replicate)\b.{0,30}\bweights?\b|\b(psu|sampling unit|strata|stratum)\b"
)
_LENGTH_OF_FOLLOW_UP = re.compile(r"surv(?!e)|follow|futime|length.?of.?stay|^los$|discharge")
# With more levels than this, a text that is named like an id is no site or arm.
_MOST_GROUPS = 30
_LATER = "it seems to be recorded after the visit"
_REASONS = {
    "later_column": "it lies after the visit",
    "other_endpoints": _LATER,
    "determines_outcome": "it all but determines the outcome",
}


class Candidate(NamedTuple):
    name: str
    label: str | None
    doubt: str | None


def candidate_predictors(review: Review) -> list[Candidate]:
    """Each column without a role, in the table's order."""
    options, columns = review.settled, review.inspection.columns
    names = [column.name for column in columns]
    keys = [options.subject, *items(options.subject or ""), options.time, options.birth_date]
    roles = [*filter(None, keys), *options.role_columns.values(), *options.columns_of_events(names)]
    taken = set(find_names(names, [*roles, *(review.options.exclude or ())], "", optional=True))
    asked_for = [*(options.exposure or ()), *(options.adjust_for or ()), *(options.as_is or ())]
    vouched = set(find_names(names, [*asked_for, *(options.categorical or ())], "", optional=True))
    found, standard = _found_by_checks(review), AdamTable(review.inspection.all_names)

    candidates = []
    for column in columns:
        if column.name not in taken:
            doubt = found.get(column.name)
            if column.name not in vouched and doubt != _REASONS["later_column"]:  # which is certain
                doubt = standard.doubt(column.name) or _doubt(column, review) or doubt
            candidates.append(Candidate(column.name, column.label, doubt))
    return candidates


def _found_by_checks(review: Review) -> dict[str, str]:
    found = dict.fromkeys(review.settled.exclude or (), "see below") | review.columns_left_out
    for issue in review.issues:
        if issue.kind in _REASONS:
            found |= dict.fromkeys(issue.columns, _REASONS[issue.kind])
        elif issue.fixes and issue.fixes[0] in review.choices and issue.fixes[0].option in BLANKING:
            found |= dict.fromkeys(issue.columns, f"many values are suspicious; see CHOOSE in {issue.fixes[0].option}")
    return found


def _doubt(column: ColumnSummary, review: Review) -> str | None:
    name = fold(column.name)
    if column.kind == "date":
        return "a date"
    if _DESIGN_NAME.fullmatch(name) or _DESIGN_LABEL.search(fold(column.label or "")):
        return "a survey's design, which belongs in weights or cluster"
    is_coded = column.kind == "number" or column.distinct > _MOST_GROUPS
    if is_coded and column.distinct > 2 and (is_id_name(column.name) or _ID_OF_A_GROUP.fullmatch(name)):
        return "an id; that of a relative or a site belongs in cluster"
    if not review.searched_for_endpoints and (_LENGTH_OF_FOLLOW_UP.search(name) or is_death_name(name)):
        return "named like something that is known only at the end"
    return None
