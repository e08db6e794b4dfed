"""A commented study file from a first look at the data, for the user to edit."""

import textwrap
from collections.abc import Iterable
from pathlib import Path

from timefuse.errors import shareable, spell_options
from timefuse.options.catalogue import Options
from timefuse.options.group import kinds_of
from timefuse.options.study_file import relative, toml_line
from timefuse.reading.inspection import Inspection
from timefuse.reading.log import Fix
from timefuse.spelling import inert

_EXAMPLES = {"subject": "id", "time": "age", "time_step": 1, "horizon": 5, "outcome": "status", "event_time": "end"}
_EXAMPLES |= {"event": "died", "absorbing": ["death"], "exclude": ["notes"], "categorical": ["site"]}
_EXAMPLES |= {"adjust_for": ["sex"], "birth_date": "born"}
# The table is shown as these remedies reshape it, so the guesses need them.
RESHAPING = ("wide", "wide_pattern", "pivot")


def first_study(file: Path, known: Options, inspection: Inspection, doubts: list[str], target: Path) -> str:
    """`known` holds what was given or guessed. Remedies for suspicions stay comments: they are the user's to decide."""
    kinds, known = kinds_of(Options), known.with_paths(lambda path: relative(path, target.parent))
    lines = [*_comment(f"Check each line, then run: timefuse fit {target.name}"), ""]
    lines.append(toml_line("data", relative(file, target.parent).as_posix()))
    for name, kind in kinds.items():
        if (name in known.given() or kind.common) and name not in ("out", "overwrite"):
            lines += ["", *_comment(kind.help.replace("--", ""))]
            if name in known.given():
                lines.append(toml_line(name, kind.as_plain(getattr(known, name))))
            else:
                lines.append("# " + toml_line(name, _EXAMPLES[name]))
    open_ones = [own for own in inspection.suspicions if not (own.fixes and own.fixes[0].option in RESHAPING)]
    if messages := [*(suspicion.message for suspicion in open_ones), *doubts]:
        lines += ["", "# To settle before fitting:"]
        lines += [line for text in messages for line in _comment(spell_options(shareable(text), _as_key), "- ")]
    if remedies := _merged(suspicion.fixes[0] for suspicion in open_ones if suspicion.fixes):
        lines += ["", "# The likeliest remedies. Take away the # where one is right, or add it to a line above."]
        lines += ["# " + toml_line(name, value) for name, value in remedies.items()]
    return "\n".join(lines) + "\n"


def _as_key(name: str, value: str | None) -> str:
    return name if value is None else f"{name} = {value}"


def _comment(text: str, bullet: str = "") -> list[str]:
    return textwrap.wrap(inert(text), 110, initial_indent=f"# {bullet}", subsequent_indent="# " + " " * len(bullet))


def _merged(fixes: Iterable[Fix]) -> dict[str, object]:
    """A key may stand only once in TOML."""
    merged: dict[str, object] = {}
    for fix in fixes:
        name, value = fix.option, fix.value
        kind, before = kinds_of(Options)[name], merged.get(name)
        plain = kind.as_plain(kind.read(value))
        merged[name] = (
            list(dict.fromkeys(before + plain)) if isinstance(before, list) and isinstance(plain, list) else plain
        )
    return merged
