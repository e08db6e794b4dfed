"""A commented study file from a first look at the data, for the user to check."""

import textwrap
from dataclasses import replace
from pathlib import Path

from timefuse.analysis.review import Review, with_fixes
from timefuse.errors import shareable, spell_options, unmarked
from timefuse.options.catalogue import Options
from timefuse.options.group import kinds_of
from timefuse.options.study_file import relative, toml_line
from timefuse.spelling import fold, inert, is_pattern

_EXAMPLES = {"subject": "id", "time": "age", "time_step": 1, "horizon": 5, "outcome": "status", "event_time": "end"}
_EXAMPLES |= {"event": "died", "absorbing": ["death"], "exclude": ["notes"], "categorical": ["site"]}
_EXAMPLES |= {"adjust_for": ["sex"], "birth_date": "born", "predictors": ["sex", "lab_*"], "exposure": ["smoking"]}
_EXAMPLES |= {"events": {"stroke": "stroke:stroke_time", "death": "died:death_time"}}
# Fewer names than this are easier to check than a pattern.
_FEWEST_FOR_PATTERN = 3


def first_study(file: Path, review: Review, target: Path) -> str:
    """The remedies for suspicions are in force, and marked. What only the user can know stays a comment."""
    columns = review.inspection.all_names
    known = _with_patterns(review.settled, columns).with_paths(lambda path: relative(path, target.parent))
    choices, remedies = with_fixes(Options(), review.choices), {fix.option for fix in review.remedies}
    lines = [*_comment(f"Check each line, then run: timefuse fit {target.name}"), ""]
    lines.append(toml_line("data", relative(file, target.parent).as_posix()))
    for name, kind in kinds_of(Options).items():
        if name in ("out", "overwrite") or not (name in (*known.given(), *choices.given()) or name in _EXAMPLES):
            continue
        lines += ["", *_comment(kind.help.replace("--", ""))]
        if name in known.given():
            lines += ["# CHECK: this settles a suspicion that is listed below."] if name in remedies else []
            lines.append(toml_line(name, kind.as_plain(getattr(known, name))))
        elif name in choices.given():
            lines.append("# CHOOSE: the fit stops without this line. See below, and take away the # once it is right.")
            lines.append("# " + toml_line(name, kind.as_plain(getattr(choices, name))))
        else:
            lines.append("# " + toml_line(name, _EXAMPLES[name]))
    for title, messages in (("Not known", review.unknown), ("Suspicious", [*review.suspicions, *review.warnings])):
        lines += ["", f"# {title}:"] if messages else []
        for message in messages:
            first, *rest = unmarked(spell_options(shareable(message), _as_key)).splitlines()
            lines += [*_comment(first, "- "), *(line for text in rest for line in _comment(text, "  "))]
    return "\n".join(lines) + "\n"


def _as_key(name: str, value: str | None) -> str:
    return name if value is None else f"{name} = {value}"


def _comment(text: str, bullet: str = "") -> list[str]:
    return textwrap.wrap(inert(text), 110, initial_indent=f"# {bullet}", subsequent_indent="# " + " " * len(bullet))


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
    chosen = set(map(fold, names))
    others = [fold(name) for name in columns if fold(name) not in chosen]
    taken = {name[:length] for name in others for length in range(len(name) + 1)}
    groups: dict[str, list[str]] = {}
    for name in names:
        free = (name[:length] for length in range(1, len(name) + 1) if fold(name[:length]) not in taken)
        groups.setdefault(fold(next(free, "")), []).append(name)
    short = []
    for start, group in groups.items():
        prefix = group[0][: len(start)]
        is_plain = start and fold(prefix) == start and not is_pattern(prefix) and prefix == prefix.strip()
        short += [f"{prefix}*"] if is_plain and len(group) >= _FEWEST_FOR_PATTERN else group
    return short
