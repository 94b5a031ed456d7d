"""What a column's name says: its unit, and whether it is a clock, a row counter or a signal."""

from __future__ import annotations

import re

from .spelling import SECONDS_IN

_NAME_AND_UNIT = re.compile(r"(.*?\S) ?[(\[](?!\d+[)\]])([^()\[\]]*)[)\]]")

# These patterns are matched against a name's words, in lower case with one space between them.
_THE_TIME = re.compile(
    r"t|tout|secs?|seconds|date ?time|(elapsed ?)?time( ?(stamp|m?s|sec|min))?|zeit"
)
# A solve time or a dead time has such a word too, so the values must bear the name out.
_ABOUT_TIME = re.compile(
    r"time|zeit|stamp|elapsed|epoch|millis|micros|时间|時間|время"
    r"|\b(date|datum|unix|utc|clock|ticks?|ts|temps|tiempo|tempo|tijd|tid|czas)\b"
    r"|\b(ms|secs?|seconds|minutes|hours|days)$|^(t )?(s|us|min|h|hr)$"
)
_ROW_COUNTER = re.compile(
    r"|unnamed( 0)?|[ikn]|id|idx|index|no|nr|num|seq|count"
    r"|(row|line|sample|record|scan|step|point)( (id|index|no|nr|num|number))?"
)
# What is often ramped in an experiment, or adds up as it runs.
_SIGNAL = re.compile(
    r"\b(set|setpoint|sp|ref|reference|target|ramp|temp|temperature|ambient|level|pressure|flow"
    r"|pos|position|angle|distance|speed|voltage|current|power|energy|volume|total)\b"
)
_TEMPERATURE = re.compile(r"T(\d+|_\w+)?")
_SIGNAL_UNIT = re.compile(
    r"%|°.?|deg ?\w?|[CKF]|[mkM]?(V|A|W|Wh|J|Pa|bar|m|g|l|L|N)|rad|rpm|\w+/\w+"
)


def split_unit(name: str) -> tuple[str, str]:
    """Return "T1 (°C)" or "T1 [°C]" as name and unit. "x[0]" is a name."""
    found = _NAME_AND_UNIT.fullmatch(name)
    if not found:
        return name, ""
    return found[1], found[2].strip()


def without_unit(name: str) -> str:
    return split_unit(name)[0]


def field_name(name: str) -> str:
    """Return the x of a struct's field run.x."""
    return name.rpartition(".")[2]


def struct_name(name: str) -> str:
    """Return the run of a struct's field run.x."""
    return name.rpartition(".")[0]


def says_the_time(name: str, unit: str) -> bool:
    """Whether the name is one that only a clock has. A capital T may be a temperature."""
    words = _words(field_name(without_unit(name)))
    if words == "t" and (without_unit(name).endswith("T") or _SIGNAL_UNIT.fullmatch(unit)):
        return unit in SECONDS_IN
    return bool(_THE_TIME.fullmatch(words))


def hints_at_time(name: str, unit: str) -> bool:
    if unit in SECONDS_IN:
        return True
    if _SIGNAL_UNIT.fullmatch(unit):
        return False
    return without_unit(name) == "T" or bool(_ABOUT_TIME.search(_words(without_unit(name))))


def says_row_counter(name: str) -> bool:
    return bool(_ROW_COUNTER.fullmatch(_words(name)))


def says_signal(name: str, unit: str) -> bool:
    bare = without_unit(name)
    if _SIGNAL_UNIT.fullmatch(unit) or _TEMPERATURE.fullmatch(bare):
        return True
    return bool(_SIGNAL.search(_words(bare)))


def _words(name: str) -> str:
    """Return "ElapsedTime_ms" as "elapsed time ms"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced)).casefold()
