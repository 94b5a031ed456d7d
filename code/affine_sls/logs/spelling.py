"""How loggers and spreadsheets spell values. The patterns only recognise; other modules read."""

from __future__ import annotations

import re

# Both are compared in lower case.
MISSING = {
    *("", "-", "--", "?"),
    *("na", "n/a", "#n/a", "#nv", "<na>"),
    *("nan", "-nan", "nat", "none", "null"),
}
SWITCH = {"on": 1, "off": 0, "true": 1, "false": 0, "yes": 1, "no": 0, "open": 1, "closed": 0}

MINUTE = 60
HOUR = 3600
DAY = 86_400
SECONDS_IN = {
    "ns": 1e-9,
    **dict.fromkeys(["us", "µs", "μs"], 1e-6),
    **dict.fromkeys(["ms", "msec"], 1e-3),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], MINUTE),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], HOUR),
    **dict.fromkeys(["d", "day", "days"], DAY),
}

# A spreadsheet's #N/A or #DIV/0! is a cell, and a lone % is a unit.
COMMENT = re.compile(r"\s*(?!#(N/A|NV|[A-Z/0]+[!?])(\W|$)|%$)(#+|%+|//)\s*")


def _number(mark: str, grouping: str, decimals: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{grouping} ']\d{{3}})+)"
    exponent = r"([eEdD][+-]?\d+)?"  # Fortran writes 1.0D+03
    return re.compile(rf"[+-]?({whole}([{mark}]{decimals})?|[{mark}]\d+){exponent}", re.ASCII)


# By decimal mark. "5." is a number, but "5," is not.
NUMBER = {
    ".": _number(".", grouping=",", decimals=r"\d*"),
    ",": _number(",", grouping=".", decimals=r"\d+"),
}

# 20.5 °C, 63%, 4 m3/h. An exponent, or the x of 0x1F, does not begin a unit.
QUANTITY = re.compile(
    r"(?P<number>[-+\d.,' ]{0,30}\d([eE][+-]?\d+)?) ?"
    r"(?![eEdD][+-]?\d|[eExX]$|[xX][\dA-Fa-f])"
    r"(?P<unit>([°%]|[^\W\d_])[\w°%/^·]{0,9})"
)

_MONTH = r"(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_WEEKDAY = r"([A-Z][a-z]{2,8},? )?"
_DATE_IN_THREE_PARTS = r"\d{1,4}[-/. ](\d{1,2}|[A-Za-z]{3,9})[-/. ]\d{1,4}"  # 05-Mar-2024
_DATE_IN_WORDS = rf"{_MONTH} +\d\d?,? \d{{4}}"  # March 5, 2024
_TIME_OF_DAY = r"\d{1,4}:\d\d(:\d\d)?([.,]\d+)?( ?[AaPp][Mm])?"
_OFFSET = r"[+-]\d\d(:?\d\d)?"
ZONE_NAME = r"UTC|MES?Z|[A-Z]{1,3}T"
_ZONE = rf" ?(Z|{_OFFSET}( ({ZONE_NAME}))?|({ZONE_NAME})({_OFFSET})?)?"

# A day without a time. It asks for a whole year, since 1.2.3 is no date.
DATE = re.compile(
    rf"\d{{4}}[-/]\d\d[-/]\d\d|\d\d?[-/.](\d\d?|{_MONTH})[-/.]\d{{4}}|\d\d?/\d\d?/\d\d"
    rf"|{_DATE_IN_WORDS}"
)
# 10:00:05, or an elapsed time: 26:00:05, "1 day, 2:00:05", 1.02:00:05
CLOCK_FACE = re.compile(
    r"((?P<days>-?\d+)( days?,? \+?|\.(?=\d\d:\d\d:)))?"
    r"(?P<first>\d{1,4}):(?P<second>\d\d)(:(?P<third>\d\d))?(?P<fraction>[.,]\d+)?"
)
# As in the names of files: 20240305T100005Z, 2024-03-05_10-00-05, 20240305100005
PACKED = re.compile(
    r"((?:19|20)\d\d)-?([01]\d)-?([0-3]\d)[T_ -]?"
    r"([0-2]\d)[-:.]?([0-5]\d)[-:.]?([0-5]\d(?:\.\d+)?Z?)"
)
_DATE_AND_TIME = (
    rf"({_WEEKDAY}({_DATE_IN_THREE_PARTS}|{_DATE_IN_WORDS}),?[T ]+)?{_TIME_OF_DAY}{_ZONE}"
)
_AS_C_PRINTS = rf"{_WEEKDAY}{_MONTH} +\d\d? {_TIME_OF_DAY}{_ZONE} \d{{4}}"  # Tue Mar 5 10:00 2024
STAMP = re.compile(
    "|".join([_DATE_AND_TIME, DATE.pattern, CLOCK_FACE.pattern, PACKED.pattern, _AS_C_PRINTS])
)
