"""Find the series in the names of a wide table: mmse_65, r3bmi, sbp_i1_a0, bmi_bl."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import chain

from timefuse.errors import InputError, listing
from timefuse.issues import Fix, Suspected
from timefuse.reading.values.visit_names import BASELINE, COUNTER, DURATION
from timefuse.spelling import fold

_GAP = r"[-_. |(\[]+"
_WORD = rf"{BASELINE}|screening|screen|scr|sc|pre|post|follow[-_ ]?up|fu"
_UNIT = rf"{COUNTER}|{DURATION}|follow[-_ ]?up|fu"
_NUMBER = r"\d+(?:\.\d+)?"
_ANY_WORD = r"[^\W_]+"
_TICK_BOX = re.compile(r"___+[^\W_]+")
_SURE_WAVE = re.compile(r"^[rw]\d+[a-z]{2}|(?<![a-z])(w|wave|visit|fu)[_ ]?\d+(?![a-z])", re.IGNORECASE)
# Any name that ends in m fits these, so they can only confirm what the time or a baseline shows.
_LOOSE_STYLES = ("joined word", "joined word first")
# A baseline belongs before 6, 12 or 24 months, but not before the age of 65.
_LATEST_FIRST_FOLLOW_UP = 36


def wave_pattern(listed: Iterable[str] = (), number: str = _NUMBER) -> str:
    """A regular expression for the name of a wave."""
    named = [re.escape(name) for name in sorted(listed, key=len, reverse=True)]
    forms = [rf"(?:(?:{_UNIT})[_ ]?)?{number}", rf"\d+[-_ ]?(?:{DURATION})", _WORD]
    return rf"(?:{'|'.join([*named, *forms])})(?:_arm_\d+)?"


@dataclass(frozen=True)
class Member:
    """A column's name, taken apart. `pattern` is a `wide_pattern` that would take it apart so."""

    name: str
    stem: str
    wave: str
    pattern: str

    @property
    def when(self) -> float | str:
        """What the wave has in common with the same wave in another spelling."""
        number = re.search(_NUMBER, self.wave.split("_arm_")[0])
        return float(number[0]) if number else fold(self.wave)


Series = dict[str, list[Member]]


def find_series(names: Sequence[str], time: str, known: Collection[str], listed: Collection[str]) -> Series:
    """The series under the style of naming that explains most. `known` holds the folded stems of a fitted model."""
    styles = _styles(listed)
    readings = {style: _in_study(_split(names, styles[style], style), known, listed, style) for style in styles}

    def merit(style: str) -> tuple[bool, int, float]:
        series = readings[style]
        is_rival = style in ("joined", *_LOOSE_STYLES) and bool(readings["ending"])
        n_known = sum(len(members) for stem, members in series.items() if fold(stem) in known)
        fill = 0 if is_rival or _clash(series) else _fill(series)
        return fold(time) in map(fold, series) and not _clash(series), n_known, fill

    best = max((style for style in styles if readings[style]), key=merit, default="ending")
    ending, indexed = readings["ending"], readings["indexed"]
    if best == "ending" and indexed and merit("indexed") == merit(best) and set(indexed) != set(ending):
        last, first = (Fix("wide_pattern", patterns_of(series)) for series in (ending, indexed))
        raise Suspected(
            f"In a name such as {next(chain(*indexed.values())).name!r}, either number may be the time. "
            f"Give {last} for the last, or {first} for the one before it.",
            first,
            last,
            kind="ambiguous_waves",
        )
    boxes = _in_study(_split(names, _compile("{name}___{time}", r"\d+"), "given"), known, listed, "given")
    return _checked(readings[best] or boxes)


def series_by_pattern(
    names: Sequence[str], patterns: Sequence[str], known: Collection[str], listed: Collection[str]
) -> Series:
    members: dict[str, Member] = {}
    # The longer pattern is the more particular.
    for pattern in sorted(patterns, key=len, reverse=True):
        found: dict[str, Member] = {}
        for wave in filter(None, ["|".join(map(re.escape, listed)), wave_pattern()]):
            found = {member.name: member for member in _split(names, _compile(pattern, wave), "given")} | found
        if not found:
            found = {member.name: member for member in _split(names, _compile(pattern, _ANY_WORD), "given")}
        if not found and not known:
            raise InputError(f"`wide_pattern`: no column is named like {pattern!r}. There are {listing(names, 12)}.")
        stems = {fold(member.stem) for member in found.values()}
        members = {m.name: m for m in _with_unknown_words(names, pattern, stems)} | found | members
    return _checked(_in_study([members[name] for name in names if name in members], known, listed, "given"))


def with_bare_names(series: Series, names: Iterable[str]) -> Series:
    """Add the columns named as a series itself, as wave 1 before a wave 2, and otherwise as wave 0."""
    numbered = [member for member in chain(*series.values()) if isinstance(member.when, float)]
    second = min(numbered, key=lambda member: member.when, default=None)
    if second is None or not 0 < float(second.when) <= _LATEST_FIRST_FOLLOW_UP:
        wave = "baseline"
    else:
        wave = re.sub(_NUMBER, "1" if second.when == 2 and not _has_unit(second) else "0", second.wave, count=1)
    bare = {fold(name): name for name in names}
    return {
        stem: [Member(bare[fold(stem)], stem, wave, "{name}"), *members] if fold(stem) in bare else members
        for stem, members in series.items()
    }


def unstacked_series(names: Sequence[str], stacked: Series, listed: Collection[str]) -> list[Member]:
    """Those of the other columns that look as if they belonged to one wave."""
    stems = set(map(fold, stacked))
    times = {member.when for member in chain(*stacked.values())}
    first = min((time for time in times if isinstance(time, float)), default=None)
    found: dict[str, Member] = {}
    for style, expression in _styles(listed).items():
        if style in _LOOSE_STYLES:
            continue
        series = _grouped(_split([name for name in names if name not in found], expression, style))
        shared = Counter(frozenset(member.when for member in members) for members in series.values())
        for stem, members in series.items():
            when = frozenset(member.when for member in members)
            later = [member for member in members if not re.fullmatch(BASELINE, fold(member.wave))]
            in_step = len(when & times) >= max(2, len(when) / 2)
            spelt_out = len(when) > 1 and (all(map(_names_a_wave, members)) or (style == "ending" and shared[when] > 1))
            is_later = bool(when & times - {first}) and all(_SURE_WAVE.search(member.name) for member in members)
            if (
                in_step
                or spelt_out
                or is_later
                or (fold(stem) in stems and (when & times or all(map(_names_a_wave, members))))
            ):
                found |= {member.name: member for member in later}
    worded = _with_unknown_words([name for name in names if not re.search(r"\d$", name)], "{name}_{time}", stems)
    return list(({member.name: member for member in worded} | found).values())


def _with_unknown_words(names: Sequence[str], pattern: str, stems: Collection[str]) -> list[Member]:
    """The columns in which one word stands for the wave of several series, as in bmi_final and sbp_final."""
    members = [member for member in _split(names, _compile(pattern, _ANY_WORD), "given") if fold(member.stem) in stems]
    counts = Counter(member.when for member in members if not re.fullmatch(f"{BASELINE}|units?", fold(member.wave)))
    return [member for member in members if counts[member.when] > 1]


def evident_series(names: Sequence[str], time: str) -> Series:
    """The series of a table that was not declared wide, if they cannot well be anything else."""
    try:
        series = find_series(
            [name for name in names if re.search(r"\d|[_. ]", name) and not _TICK_BOX.search(name)], time, (), ()
        )
    except Suspected:
        return {}
    repeated = [members for members in series.values() if len(members) > 1]
    shared = Counter(frozenset(member.when for member in members) for members in repeated)
    has_time = fold(time) in map(fold, series)
    return series if has_named_waves(series) or has_time or max(shared.values(), default=0) > 1 else {}


def has_named_waves(series: Series) -> bool:
    """As in mmse_wave1 and mmse_wave2, where a bare number could also be an item's."""
    return any(all(map(_names_a_wave, members)) for members in series.values() if len(members) > 1)


def worded_pattern(names: Sequence[str], time: str) -> str | None:
    """A pattern for waves that are unknown words or letters, as in bmi_spring and a_bmi."""
    choices = {}
    for pattern in (pattern.replace("_", gap) for gap in "_. " for pattern in ("{name}_{time}", "{time}_{name}")):
        members = _split(names, _compile(pattern, _ANY_WORD), "given")
        series = {stem: members for stem, members in _grouped(members).items() if len(members) > 1}
        if len(series) > 1:
            letters = all(len(member.wave) == 1 for member in chain(*series.values()))
            choices[pattern] = fold(time) in map(fold, series), letters, _fill(series)
    return max(choices, key=choices.__getitem__, default=None)


def patterns_of(series: Series) -> list[str]:
    return list(dict.fromkeys(member.pattern for member in chain(*series.values())))


def _styles(listed: Collection[str]) -> dict[str, re.Pattern[str]]:
    """The ways to name a series. Of those that explain a table equally well, the first is taken."""
    wave, whole = wave_pattern(listed), wave_pattern(listed, r"\d+")
    word, short = r"[^\W\d_].*", r"baseline|base|bl|(?:wave|w|visit|v|month|m|year|y|fu)\d+"
    styles = {
        "ending": rf"(?P<name>.+?)[_. -]+(?P<time>(?:w|wave|v|visit|t|y|year|age)?[_ ]?{_NUMBER})",
        "joined": r"(?P<name>.*[^\d_. -])(?P<time>\d+)",
        "worded": rf"(?P<name>.+?){_GAP}(?P<time>{wave})[)\]]?",
        "indexed": rf"(?P<name>.+?){_GAP}(?P<time>{whole})(?:{_GAP}(?:a|arr|array)?[_ ]?(?P<index>\d+))?",
        "prefix": rf"(?P<time>{whole}|[a-z]\d+){_GAP}(?P<name>{word})",
        "joined prefix": rf"(?:{_UNIT}|[a-z])(?P<time>\d+)(?P<name>{word})",
        "middle": rf"(?P<name>.+?){_GAP}(?P<time>{whole}){_GAP}(?P<more>{word})",
        "joined middle": rf"(?P<name>[^\W\d]+)(?P<time>\d+)(?P<more>{word})",
        "joined word": rf"(?P<name>.*?[^\W_])(?P<time>{short})",
        "joined word first": rf"(?P<time>{short})(?P<name>{word})",
    }
    return {style: re.compile(expression, re.IGNORECASE) for style, expression in styles.items()}


def _compile(pattern: str, wave: str) -> re.Pattern[str]:
    pieces = re.split(r"(\{name\}|\{time\}|\*)", pattern)
    literal = "".join(pieces[::2])
    if pieces.count("{time}") != 1 or pieces.count("{name}") > 2 or {"{", "}"} & set(literal):
        raise InputError(f"`wide_pattern` must look like 'r{{time}}{{name}}', but is {pattern!r}.")
    if "{name}" not in pieces and not re.search(r"[^\W_]", literal):
        raise InputError(f"`wide_pattern`: {pattern!r} leaves no name for the series. Put {{name}} where it stands.")
    groups = iter(["(?P<name>.+?)", "(?P<more>.+?)"])
    expression = ""
    for position, piece in enumerate(pieces):
        if piece == "{time}":
            # The m of "sum1" is no unit, and 12 is not wave 2 of a name that ends in 1.
            apart = "(?=\\d)|(?<![^\\W\\d_])" if pieces[position - 2 : position] == ["{name}", ""] else ""
            expression += f"(?:{apart})(?P<time>{wave})"
        else:
            expression += next(groups) if piece == "{name}" else ".*?" if piece == "*" else re.escape(piece)
    return re.compile(expression, re.IGNORECASE)


def _split(names: Iterable[str], expression: re.Pattern[str], style: str) -> list[Member]:
    members, indexes = [], dict[str, set[int]]()
    for whole_name in names:
        # The 1 of race___1 is a tick box, which stays with the name of its series.
        box = "" if "___" in expression.pattern else "".join(_TICK_BOX.findall(whole_name)[:1])
        name = whole_name.replace(box, "", 1)
        if (match := expression.fullmatch(name)) and not name.startswith("Unnamed: "):
            parts = match.groupdict()
            stem = parts.get("name") or _around(name[: match.start("time")], name[match.end("time") :])
            if parts.get("index"):
                indexes.setdefault(stem, set()).add(int(parts["index"]))
            more = parts.get("more") or (parts.get("index") or "").lstrip("0")
            stem += ("" if style == "joined middle" else "_") + more if more else ""
            pattern = name
            for group in sorted((group for group in parts if parts[group]), key=match.start, reverse=True):
                field = "{time}" if group == "time" else "{name}" if more or group != "index" else parts[group]
                pattern = pattern[: match.start(group)] + field + pattern[match.end(group) :]
            members.append(Member(whole_name, stem + box, parts["time"], pattern))
    # The readings of one visit are counted from 0 or 1, unlike the .5 of mmse_1.5.
    counted = all(min(seen) <= 1 and max(seen) - min(seen) < len(seen) for seen in indexes.values())
    return members if counted else []


def _around(before: str, after: str) -> str:
    """The stem under a pattern that spells it out: inw{time} is inw, and r{time}bmi is bmi."""
    is_prefix = after.strip("_.- ") and re.fullmatch(rf"(?:{_UNIT}|.)[_.\- ]?", fold(before))
    return (after if is_prefix else before + after).strip("_.- ")


def _grouped(members: Iterable[Member]) -> Series:
    series: Series = {}
    stems: dict[str, str] = {}
    for member in members:
        series.setdefault(stems.setdefault(fold(member.stem), member.stem), []).append(member)
    return series


def _in_study(members: list[Member], known: Collection[str], listed: Collection[str], style: str) -> Series:
    """The study's times are those of its longest series: il_6 and il_10 among ages are not a series."""
    series = _grouped(_with_letters(members) if style in ("joined prefix", "given") else members)
    if style != "given":
        series = _without_stray_words(series, known, listed)
    whens = {stem: {member.when for member in members} for stem, members in series.items()}
    sure = [stem for stem in series if len(series[stem]) > 1 or fold(stem) in known]
    shared = Counter(frozenset(whens[stem]) for stem in sure)
    longest = max(shared, key=lambda times: (len(times), shared[times]), default=frozenset())
    times = longest.union(*(other for other in shared if other & longest))
    numbers = [time for time in times if isinstance(time, float)]
    patterns = {fold(member.pattern) for stem in sure for member in series[stem]}

    def belongs(stem: str) -> bool:
        if fold(stem) in known:
            return True
        if len(series[stem]) > 1:
            between = any(isinstance(t, float) and numbers and min(numbers) < t < max(numbers) for t in whens[stem])
            return between or bool(times & whens[stem]) or (style == "given" and all(map(_names_a_wave, series[stem])))
        # Beside r1bmi and r2bmi, r2mri is one of the family, and a1c is not.
        alike = style in ("ending", "joined", "worded", "given") or fold(series[stem][0].pattern) in patterns
        return alike and bool(times & whens[stem])

    return {stem: members for stem, members in series.items() if belongs(stem)}


def _with_letters(members: list[Member]) -> list[Member]:
    """Where r1bmi and s1bmi are two people's, the second letter stays in the name: bmi and sbmi."""
    letters = {member: member.name[0].casefold() for member in members if member.pattern[1:] == "{time}{name}"}
    usual = "r" if "r" in letters.values() else min(letters.values(), default="")
    stems = {fold(member.stem) for member, letter in letters.items() if letter == usual}
    others = {member for member, letter in letters.items() if letter != usual and fold(member.stem) in stems}
    return [replace(member, stem=member.name[0] + member.stem) if member in others else member for member in members]


def _without_stray_words(series: Series, known: Collection[str], listed: Collection[str]) -> Series:
    """A word such as "bl" names a wave only if most series have it. Else age_bl is a column like any other."""
    repeated = [members for members in series.values() if len(members) > 1]
    counts = Counter(member.when for member in chain(*repeated))
    first = min((when for when in counts if isinstance(when, float)), default=1)

    def is_wave(member: Member, alone: bool) -> bool:
        if isinstance(member.when, float) or fold(member.stem) in known or member.when in map(fold, listed):
            return True
        fits = 0 < first <= _LATEST_FIRST_FOLLOW_UP or not re.fullmatch(BASELINE, member.when)
        return fits and not alone and counts[member.when] * 2 > len(repeated)

    kept = {stem: [m for m in members if is_wave(m, len(members) == 1)] for stem, members in series.items()}
    return {stem: members for stem, members in kept.items() if members}


def _names_a_wave(member: Member) -> bool:
    """Whether a name says that it is of a wave, by a word or a calendar year, and not just by a number."""
    in_words = re.fullmatch(rf"(?:{_UNIT})[_ ]?{_NUMBER}|\d+[-_ ]?(?:{DURATION})|{_WORD}", fold(member.wave))
    return bool(in_words or re.fullmatch(r"(19|20)\d\d", member.wave) or re.match(r"[rw]\{time", fold(member.pattern)))


def _fill(series: Series) -> float:
    """The number of columns in series, less where the series do not have the same waves."""
    sizes = [len(members) for members in series.values() if len(members) > 1]
    waves = {fold(member.wave).lstrip("0") if _has_unit(member) else member.when for member in chain(*series.values())}
    return sum(sizes) ** 2 / (len(sizes) * len(waves)) if sizes else 0


def _has_unit(member: Member) -> bool:
    return not re.fullmatch(rf"(?:{COUNTER}|y|year)?[_ ]?{_NUMBER}", fold(member.wave))


def _clash(series: Series) -> tuple[str, str] | None:
    for members in series.values():
        seen: dict[str, str] = {}
        for member in members:
            if (other := seen.setdefault(fold(member.wave), member.name)) != member.name:
                return other, member.name
    return None


def _checked(series: Series) -> Series:
    if clash := _clash(series):
        raise same_time(*clash)
    return series


def same_time(first: str, second: str) -> Suspected:
    return Suspected(
        f"Columns {first!r} and {second!r} are for the same time. Rename or `exclude` one, "
        "or tell them apart by a `wide_pattern`.",
        kind="same_wave",
    )
