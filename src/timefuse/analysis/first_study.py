"""A commented study file from a first look at the data, for the user to check."""

import re
import textwrap
from dataclasses import replace
from os.path import commonprefix
from pathlib import Path

from timefuse.analysis.predictor_list import Candidate, candidate_predictors
from timefuse.analysis.review import Review, with_fixes
from timefuse.errors import listing, shareable, spell_options, unmarked
from timefuse.options.catalogue import Options
from timefuse.options.group import kinds_of
from timefuse.options.study_file import relative, toml_line, toml_value
from timefuse.spelling import as_names, fold, inert, is_pattern

_EXAMPLES = {"subject": "id", "time": "age", "time_step": 1, "horizon": 5, "outcome": "status", "event_time": "end"}
_EXAMPLES |= {"event": "died", "absorbing": ["death"], "exclude": ["notes"], "categorical": ["site"]}
_EXAMPLES |= {"adjust_for": ["sex"], "birth_date": "born", "predictors": ["sex", "lab_*"], "exposure": ["smoking"]}
_EXAMPLES |= {"cox": True, "recode": {"sex": {"1": "men", "2": "women"}}, "labels": {"sbp": "Systolic pressure"}}
_EXAMPLES |= {"events": {"stroke": "stroke:stroke_time", "death": "died:death_time"}}
# Fewer names than this are easier to check than a pattern.
_FEWEST_FOR_PATTERN = 3
# A longer list of predictors would not be read.
_MOST_LISTED, _FEWEST_IN_A_FAMILY = 200, 10
_WIDTH, _WIDEST_NAME = 110, 30
_CHOOSE = "# CHOOSE: only you can know if this is right. See below, and take away the # once it is."
_ABOUT_PREDICTORS = (
    "CHECK: these are the only predictors. Put a # before any that was not known at the visit, since no check can "
    "tell them all. To use one that is left out, take away its #, and take it out of exclude."
)


def first_study(file: Path, review: Review, target: Path) -> str:
    """The remedies for suspicions are in force, and marked. What only the user can know stays a comment."""
    columns = review.inspection.all_names
    known = _with_patterns(review.settled, columns).with_paths(lambda path: relative(path, target.parent))
    candidates = [] if review.options.predictors else candidate_predictors(review)
    choices = _with_patterns(with_fixes(Options(), review.choices), columns)
    lines = [*_comment(f"Check each line, then run: timefuse fit {target.name}"), ""]
    lines.append(toml_line("data", relative(file, target.parent).as_posix()))
    for name, kind in kinds_of(Options).items():
        if name in ("out", "overwrite") or not (name in (*known.given(), *choices.given()) or name in _EXAMPLES):
            continue
        if name == "predictors" and candidates:
            continue
        sure, chosen = (
            kind.as_plain(getattr(options, name)) if name in options.given() else None for options in (known, choices)
        )
        lines += ["", *_comment(kind.help.replace("--", ""))]
        lines += [] if sure is None else _checks(name, review)
        lines += _option_lines(name, sure, chosen)
    lines += _predictor_lines(candidates, columns)
    for title, messages in (("Not known", review.unknown), ("Suspicious", [*review.suspicions, *review.warnings])):
        lines += ["", f"# {title}:"] if messages else []
        for message in messages:
            first, *rest = unmarked(spell_options(shareable(message), _as_key)).splitlines()
            lines += [*_comment(first, "- "), *(line for text in rest for line in _comment(text, "  "))]
    return "\n".join(lines) + "\n"


def _checks(option: str, review: Review) -> list[str]:
    if any(fix.option == option for fix in review.remedies):
        return ["# CHECK: this settles a suspicion that is listed below."]
    rivals = review.inspection.unsure_times.get(option)
    if rivals is None or option not in review.guessed.given():
        return []
    return _comment("CHECK: this is a guess." + (f" It could also be {listing(rivals)}." if rivals else ""))


def _option_lines(name: str, sure: object, chosen: object) -> list[str]:
    if sure is None and chosen is None:
        return ["# " + toml_line(name, _EXAMPLES[name])]
    if chosen is None:
        line = toml_line(name, sure)
        is_long = isinstance(sure, list) and len(line) > _WIDTH
        return [f"{name} = [", *_entries(sure), "]"] if is_long else [line]
    if sure is None:
        return [_CHOOSE, "# " + toml_line(name, chosen)]
    if isinstance(sure, list) and isinstance(chosen, list):
        return [f"{name} = [", *_entries(sure), f"    {_CHOOSE}", *_entries(chosen, "# "), "]"]
    return [toml_line(name, sure), _CHOOSE, "# " + toml_line(name, chosen)]


def _entries(values: object, prefix: str = "") -> list[str]:
    return [f"    {prefix}{toml_value(value)}," for value in as_names(values)]


def _predictor_lines(candidates: list[Candidate], columns: list[str]) -> list[str]:
    if not candidates:
        return []
    entries = _in_patterns(candidates, columns) if len(candidates) > _MOST_LISTED else candidates
    texts = [f"{'# ' if entry.doubt else ''}{toml_value(entry.name)}," for entry in entries]
    width = min(max(map(len, texts)), _WIDEST_NAME)
    lines = ["", *_comment(_ABOUT_PREDICTORS), "predictors = ["]
    for text, entry in zip(texts, entries, strict=True):
        remark = " - ".join(filter(None, [entry.label, entry.doubt and f"left out: {entry.doubt}"]))
        lines.append(f"    {text:<{width}}  # {inert(remark)}" if remark else f"    {text}")
    return [*lines, "]"]


def _in_patterns(candidates: list[Candidate], columns: list[str]) -> list[Candidate]:
    """Each family of many columns with a common beginning, and the same doubt or none, becomes one entry."""
    by_name, entries = {candidate.name: candidate for candidate in candidates}, []
    for doubt in dict.fromkeys(candidate.doubt for candidate in candidates):
        families: dict[str, list[str]] = {}
        for name in (candidate.name for candidate in candidates if candidate.doubt == doubt):
            families.setdefault(re.split(r"(?<=.)[\d_. ]", name)[0], []).append(name)
        alone = [name for family in families.values() if len(family) < _FEWEST_IN_A_FAMILY for name in family]
        groups = [family for family in families.values() if len(family) >= _FEWEST_IN_A_FAMILY]
        if len(alone) > _MOST_LISTED:  # such as the names of genes
            groups, alone = [*groups, alone], []
        entries += [by_name[name] for name in alone]
        for group in groups:
            for name, members in _by_pattern(group, columns).items():
                entries.append(by_name.get(name) or Candidate(name, f"{len(members):,} columns", doubt))
    return entries


def _as_key(name: str, value: str | None) -> str:
    return name if value is None else f"{name} = {value}"


def _comment(text: str, bullet: str = "") -> list[str]:
    return textwrap.wrap(inert(text), _WIDTH, initial_indent=f"# {bullet}", subsequent_indent="# " + " " * len(bullet))


def _with_patterns(options: Options, columns: list[str]) -> Options:
    by_codes: dict[tuple[str, ...], list[str]] = {}
    for name, codes in (options.na_values or {}).items():
        by_codes.setdefault(tuple(sorted(codes)), []).append(name)
    na_values = {name: list(codes) for codes, names in by_codes.items() for name in shortened(names, columns)}
    return replace(
        options,
        na_values=na_values or None,
        exclude=shortened(options.exclude or [], columns) or None,
        categorical=shortened(options.categorical or [], columns) or None,
    )


def shortened(names: list[str], columns: list[str]) -> list[str]:
    """With a pattern such as lab_* wherever it stands for several of `names`, and for no other column."""
    return list(_by_pattern(names, columns))


def _by_pattern(names: list[str], columns: list[str]) -> dict[str, list[str]]:
    chosen = set(map(fold, names))
    others = [fold(name) for name in columns if fold(name) not in chosen]
    taken = {name[:length] for name in others for length in range(len(name) + 1)}
    groups: dict[str, list[str]] = {}
    for name in names:
        free = (name[:length] for length in range(1, len(name) + 1) if fold(name[:length]) not in taken)
        groups.setdefault(fold(next(free, "")), []).append(name)
    patterns = {}
    for start, group in groups.items():
        prefix = max(group[0][: len(start)], commonprefix(group), key=len)  # noqa: RUF071
        is_plain = start and fold(prefix).startswith(start) and not is_pattern(prefix) and prefix == prefix.strip()
        if is_plain and len(group) >= _FEWEST_FOR_PATTERN:
            patterns[f"{prefix}*"] = group
        else:
            patterns |= {name: [name] for name in group}
    return patterns
