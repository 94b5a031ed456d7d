"""Turn dates, times of day and elapsed times into seconds."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .. import tolerances
from .._checks import Array
from . import cells
from .spelling import CLOCK_FACE, DAY, HOUR, MINUTE, PACKED, SECONDS_IN, STAMP, ZONE_NAME

# Only differences of time matter, so of a zone's name we need only know whether it is summer's.
_SUMMER_ZONE = re.compile(r"\b([A-Z]{1,2}DT|[CEWM]EST|MESZ|BST)\b")
_ZONE_NAME = re.compile(rf" ?(?<![A-Za-z])({ZONE_NAME})\b(?![-/. ]\d\d\b)")
_SPREADSHEET_DAYS = (36_526, 73_051)  # the years 2000 to 2100
_ISO = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:")
_LIKE_A_STAMP = re.compile(r"\d:\d\d:\d\d|\d{4}\D+\d\d?[-:.]\d\d")
_HOUR_FIRST = re.compile(r"\d+:\d\d")
_HAS_OFFSET = re.compile(r":\d\d(\.\d+)? ?(UTC|GMT)?[+-]\d\d")


@dataclass(frozen=True)
class Times:
    """A clock's reading at each sample, or NaN."""

    values: Array
    doubt: str = ""  # what had to be assumed to read it


def holds_stamps(column: Sequence[str]) -> bool:
    return any(STAMP.fullmatch(cell) for cell in cells.first_cells(column))


def resembles_stamps(column: Sequence[str]) -> bool:
    """Whether the cells vary, and each has a time somewhere in it."""
    first = cells.first_cells(column)
    return len(set(first)) > 1 and all(map(_LIKE_A_STAMP.search, first))


def holds_times_of_day(column: Sequence[str]) -> bool:
    """Whether the column's stamps begin with the hour, and so have no date."""
    first = cells.first_cells(column)
    return bool(first) and all(_HOUR_FIRST.match(cell) for cell in first)


def holds_durations(column: Sequence[str]) -> bool:
    return cells.column_kind(cells.first_cells(column)) == cells.DURATION


def from_numbers(values: Array, heading: str) -> Times:
    """Return numbers in their own unit, with a doubt where nobody would expect it to be days."""
    if _are_spreadsheet_dates(values[~np.isnan(values)], heading):
        return Times(values, "seems to hold a spreadsheet's dates, so the sample time is in days")
    return Times(values)


def _are_spreadsheet_dates(values: Array, heading: str) -> bool:
    first, last = _SPREADSHEET_DAYS
    if len(values) < 2 or values.min() < first or values.max() > last:
        return False
    if re.search(r"date|datum", heading, re.IGNORECASE):
        return True
    # Seconds since midnight lie in the same range, but their step is a round number.
    step = np.median(np.abs(np.diff(values)))
    is_round = np.isclose(step, np.round(step, 4), rtol=tolerances.ROUND_STEP, atol=0)
    is_whole_seconds = np.isclose(step * DAY, np.round(step * DAY), rtol=0, atol=0.01)
    return bool(is_whole_seconds and not is_round)


def from_datetimes(column: NDArray[Any]) -> Times:
    """Read numpy's datetime64 or timedelta64."""
    known = column[~np.isnat(column)]
    if known.size == 0:
        return Times(np.full(len(column), np.nan))
    # Subtract first: a float cannot hold nanoseconds since 1970.
    return Times((column - known.min()) / np.timedelta64(1, "s"))


def from_durations(column: Sequence[str], mark: str | None) -> Times:
    """Read cells such as "0.1 sec" and "900 ms"."""
    numbers = []
    scales = []
    for sample, cell in enumerate(column):
        number, unit = cells.split_quantity(cell)
        if unit not in SECONDS_IN and not cells.is_missing(cell):
            raise cells.BadCell(sample, "is not a number with a unit of time, as the others are")
        numbers.append(number)
        scales.append(SECONDS_IN.get(unit, np.nan))
    return Times(cells.numbers(numbers, mark) * np.array(scales))


def from_stamps(column: Sequence[str], heading: str) -> Times:
    """Read dates or clock times. The heading may say whether 10:30 is hh:mm or mm:ss."""
    is_stamp = np.fromiter(map(bool, map(STAMP.fullmatch, column)), bool)
    for sample in np.flatnonzero(~is_stamp).tolist():
        if not cells.is_missing(column[sample]):
            raise cells.BadCell(sample, "is not a time")
    stamps = list(compress(column, is_stamp))
    if not stamps:
        return Times(np.full(len(column), np.nan))

    if all(map(CLOCK_FACE.fullmatch, stamps)):
        read = _clock_faces(stamps, heading)
    else:
        read = Times(_dates(stamps))
    values = np.full(len(column), np.nan)
    values[is_stamp] = read.values
    unread = np.flatnonzero(is_stamp & np.isnan(values))
    if unread.size:
        raise cells.BadCell(int(unread[0]), "is not a date like the others")
    return Times(values, read.doubt)


def from_days_and_times(days: Sequence[str], times_of_day: Sequence[str]) -> Times:
    """Read a column of dates and one of times of day as one clock."""
    joined = []
    for day, time in zip(days, times_of_day, strict=True):
        incomplete = cells.is_missing(day) or cells.is_missing(time)
        joined.append("" if incomplete else f"{day} {time}")
    return from_stamps(joined, heading="")


def _clock_faces(stamps: list[str], heading: str) -> Times:
    """Read stamps such as 10:30:05 and 10:30, which have no date."""
    seconds = np.empty(len(stamps))
    has_hours = False
    for i, stamp in enumerate(stamps):
        face = CLOCK_FACE.fullmatch(stamp)
        assert face is not None
        # Two fields count as minutes and seconds until the whole column has been seen.
        total = 60.0 * int(face["first"]) + int(face["second"])
        if face["third"]:
            has_hours = True
            total = 60 * total + int(face["third"])
        if face["fraction"]:
            total += float(face["fraction"].replace(",", "."))
        if face["days"]:
            total += DAY * float(face["days"])
        seconds[i] = total

    if has_hours:
        return Times(_unwrapped(seconds, DAY))
    return _two_fields(seconds, heading)


def _two_fields(seconds: Array, heading: str) -> Times:
    """Decide between hh:mm and mm:ss, given the stamps read as mm:ss."""
    as_hours = Times(_unwrapped(60 * seconds, DAY))
    as_minutes = Times(_unwrapped(seconds, HOUR))
    if re.search(r"h:mm", heading, re.IGNORECASE):
        return as_hours
    if re.search(r"m:ss", heading, re.IGNORECASE):
        return as_minutes

    has_fractions = np.any(seconds % 1 != 0)
    if has_fractions or 60 * seconds.max() > DAY:
        return as_minutes
    passes_midnight = np.any(60 * np.abs(np.diff(seconds)) > DAY / 2)
    starts_like_a_stopwatch = seconds.min() < MINUTE
    if passes_midnight or not starts_like_a_stopwatch:
        return as_hours
    doubt = (
        "is read as minutes and seconds, but may be hours and minutes. "
        'Put "(mm:ss)" or "(hh:mm)" after its name'
    )
    return Times(as_minutes.values, doubt)


def _unwrapped(seconds: Array, period: int) -> Array:
    """Let a clock that starts again after each period, as at midnight, run on."""
    if seconds.max() > period:
        return seconds
    return np.unwrap(seconds, period=period)


def _dates(stamps: list[str]) -> Array:
    """Read stamps with pandas. NaN marks one that is not written like the others."""
    import pandas as pd

    summer_shift = np.zeros(len(stamps))
    if _ZONE_NAME.search(stamps[0]):  # pandas knows few of these names
        in_summer = [_is_in_summer(stamp) for stamp in stamps]
        summer_shift[in_summer] = HOUR
        stamps = [_ZONE_NAME.sub("", stamp) for stamp in stamps]
    if PACKED.fullmatch(stamps[0]) and not _ISO.match(stamps[0]):
        stamps = [PACKED.sub(r"\1-\2-\3 \4:\5:\6", stamp) for stamp in stamps]
    if "," in "".join(stamps):
        stamps = [_without_commas(stamp) for stamp in stamps]
    text = pd.Series(stamps, dtype=object)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # pandas warns of the guesses that we compare below
        readings = [
            pd.to_datetime(text, errors="coerce", utc=True, **layout)
            for layout in _layouts(text[0])
        ]
    # Whichever of day and month comes first, the right reading is whole, and the shorter.
    best = min(readings, key=lambda dates: (dates.isna().sum(), _days_travelled(dates)))
    seconds: Array = (best - best.min()).dt.total_seconds().to_numpy(float) - summer_shift

    has_date = not _HOUR_FIRST.match(stamps[0])
    if has_date or np.isnan(seconds).any():
        return seconds
    return _unwrapped(seconds, DAY)


def _is_in_summer(stamp: str) -> bool:
    """Whether the zone's name, and no offset, says that the clock was put forward."""
    return bool(_SUMMER_ZONE.search(stamp)) and not _HAS_OFFSET.search(stamp)


def _without_commas(stamp: str) -> str:
    """Drop the comma of "March 5, 2024", and make that of 10:00:05,25 a point."""
    return stamp.replace(", ", " ").replace(",", ".")


def _layouts(stamp: str) -> list[dict[str, Any]]:
    """Return the options of `pandas.to_datetime` that may read a column which begins so."""
    if re.match(r"\d{4}-\d\d-", stamp) and not re.search(r"[AaPp][Mm]", stamp):
        return [{"format": "ISO8601"}]
    if re.match(r"\d{4}[-/.]", stamp):  # nobody writes year, day, month
        return [{"dayfirst": False}]
    return [{"dayfirst": True}, {"dayfirst": False}]


def _days_travelled(dates: Any) -> float:
    return float(dates.diff().dt.total_seconds().abs().sum() / DAY)
