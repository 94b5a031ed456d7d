"""A log's clock: which column it is, its stamps in seconds, the sample time, and the gaps.

One late stamp is jitter. A jump in the last written digit, as from 4.46E+02 to 4.48E+02, is
rounding if other stamps show that the clock is uneven. A sample time that changes for over 30% of
the steps is refused.
"""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .._checks import Array, Mask
from ..errors import InvalidInputError
from .table import DATE, MISSING, PACKED, SAMPLE_ROWS, Column, present

_HOUR = 3600
_DAY = 86_400
_ONE_WAY = 0.6  # a clock's rises less its falls, as a share of both; restarts keep it below 1
_MOST_GAPS = 0.3  # of the steps: with more, the log is unevenly sampled
_RUN = 10  # steps, over which jitter averages out
_FEW_WORDS = 10  # a column with no more is a mode or a setting, even if it is named like time
_NO_TIME = "is not a time. Convert it, name another with time=, or set time=False (--time none)"

# These two are matched against a name's words and its unit, as in "run.Elapsed Time (s)".
_THE_TIME = re.compile(
    r"(.*\.)?(t \(\)|(?i:tout|secs?|seconds|zeit|(date|elapsed)? ?time ?(stamp|m?s|sec|min)?) \(.*)"
)
_LIKE_TIME = re.compile(
    r"(?i)time|zeit|stamp|elapsed|epoch|millis|micros|时间|時間|время|^the index"
    r"|\b(date|datum|unix|utc|clock|ticks?|ts|temps|tiempo|tempo|tijd|tid|czas)\b"
    r"|\b(ms|secs?|seconds|minutes|hours|days) \(|^(t )?(s|us|min|h|hr) \("
    r"|\((?-i:[nuµμm]?s|m?sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|d|days?)\)$"
)
_DURATION = r"(-?\d{1,5} days? \+?)?\d{1,6}(:\d\d){1,2}(\.\d+)?"
_DAY_ALONE = re.compile(rf"^({DATE}|20\d\d[01]\d[0-3]\d)(?:[T ]00:00:00)?(?:\.0+)?$")
_ZONE_NAME = r" ?(?<![A-Za-z])(?:UTC|MES?Z|[A-Z]{1,3}T)\b(?![-/. ]\d\d\b)"
_SUMMER_ZONE = r"(?<![-+]\d\d):\d\d(?:\.\d+| [AP]M)? ?(?:[A-Z]{1,2}DT|[CEWM]EST|MESZ|BST)\b(?![-+])"


# ---- Which column


def candidates(unused: list[Column], state: Column) -> list[Column]:
    """Return the columns that hold dates or durations or are named like time, best first."""
    struct = state.name.rpartition(".")[0]
    ranks = {}
    for column in unused:
        is_dated = column.kind == "stamp"
        # Text that changes from row to row may be stamps that cannot be read. It comes last.
        varies = column.kind == "text" and len(set(column.cells[:SAMPLE_ROWS])) > _FEW_WORDS
        may_be_time = varies or column.kind in ("number", "unit")
        shows_time = varies and re.search(rf"\d:\d\d|{DATE}", column.cells[0])
        is_hinted = shows_time or (may_be_time and _LIKE_TIME.search(_words(column)))
        signs = is_dated and column.name == "the index", _is_called_time(column), is_dated
        # In .mat and .npz, a vector of another length is a parameter.
        if (any(signs) or is_hinted) and abs(len(column.cells) - len(state.cells)) <= 1:
            ranks[column] = column.kind != "text", signs, column.name.startswith(struct)
    return sorted(ranks, key=ranks.__getitem__, reverse=True)


def choose(offered: list[Column], unused: list[Column]) -> dict[Column, Array]:
    """Return the clock's column and its times, or nothing if there is no clock.

    It is the first candidate that advances in most rows, or else the first slower one. Even steps
    never make a column the clock, since a setpoint ramp has them too.
    """
    slow: dict[Column, Array] = {}
    for column in offered:
        if slow and column.kind == "text":
            break
        stamps = times(column)
        if _advances(stamps):
            return {column: stamps}
        moves = (direction(stamps) or column.kind == "stamp") and len(np.unique(stamps)) > 3
        if moves or _is_called_time(column):
            slow = slow or {column: stamps}
    for column in unused:
        with suppress(InvalidInputError):
            if not slow and _advances(column.numbers()):
                column.warn(
                    "is not named like time, so no gap can be seen. If it is the time, name it "
                    "with time=. Otherwise set time=False (--time none)"
                )
                break
    return slow


def date_column(column: Column) -> list[Column]:
    """Return the nearest column of dates alone. Without it, a gap of whole days cannot be seen."""
    for other in sorted(column.table.columns, key=lambda own: abs(own.position - column.position)):
        cells = present(map(str, other.cells[:SAMPLE_ROWS]))
        if cells and all(map(_DAY_ALONE.match, cells)):
            return [other]
    return []


def _words(column: Column) -> str:
    words = re.sub(r"(?<=[a-z])(?=[A-Z])|[-_]", " ", column.name)
    return f"{words.strip()} ({column.unit or column.unit_in_cells})"


def _is_called_time(column: Column) -> bool:
    return bool(_THE_TIME.match(_words(column)))


def _steps(values: Array) -> Array:
    return np.diff(values[~np.isnan(values)])


def direction(values: Array) -> int:
    """Return 1 or -1 if the steps that are not zero mostly have that sign, and otherwise 0."""
    signs = np.sign(_steps(values))
    net = signs.sum()
    return int(np.sign(net)) if abs(net) > _ONE_WAY * abs(signs).sum() else 0


def _advances(values: Array) -> bool:
    return bool(direction(values) and np.mean(_steps(values) != 0) > 0.5)


# ---- Stamps


def times(column: Column) -> Array:
    """Return dates, clock times and durations in seconds, and bare numbers in their own unit."""
    if column.kind == "text":
        column.refuse(column.cells.index(present(column.cells)[0]), _NO_TIME)
    if column.kind not in ("stamp", "unit"):
        values = column.numbers()
        # A spreadsheet's days of 2000 to 2100. Seconds since midnight would have a round step.
        days = values[(values > 36_525) & (values < 73_051)]
        if len(days) > max(1, len(values) / 2):
            step = days[1] - days[0]
            if re.search("(?i)date|datum", column.name) or abs(step - step.round(4)) > 1e-8:
                column.warn("seems to hold dates, so the sample time is in days")
        return values
    import pandas as pd

    if not column.is_text:
        return _seconds(pd.Series(column.cells))
    text = pd.Series([cell.replace(", ", " ").replace(",", ".") for cell in column.cells])
    first = present(text)[0]
    is_duration = column.kind == "unit" or re.fullmatch(_DURATION, first)
    values = _durations(text) if is_duration else _dates(text)
    for k in np.flatnonzero(np.isnan(values)):
        if not MISSING.fullmatch(text[k]):
            column.refuse(k, _NO_TIME)

    if re.fullmatch(r"\d+:[\d.]+", first):
        if not _are_hours(column, values):
            return _unwrapped(values, _HOUR)
        values *= 60
    if not re.match(r"\d+:\d\d", first) or np.nanmax(values) > _DAY:
        return values
    for dates in date_column(column):
        days = pd.Series(dates.cells, dtype="category").map(str).str.extract(_DAY_ALONE)[0]
        return values + _dates(days.ffill())  # a date may be written only where it changes
    return _unwrapped(values, _DAY)


def _seconds(stamps: Any) -> Array:
    # Subtract first: a float cannot hold nanoseconds since 1970.
    return np.array((stamps - stamps.min()) / np.timedelta64(1, "s"), float)


def _durations(text: Any) -> Array:
    """Read 10:05 as minutes and seconds, and 26:00:05, "1 day 2:00:05" or "100 ms"."""
    import pandas as pd

    codes, text = text.factorize()  # times of day repeat
    # pandas would read a bare number as nanoseconds.
    text = text.where(text.str.fullmatch(rf"{_DURATION}|-?[\d.]{{1,16}} ?[a-zµ]+"), "")
    text = text.str.replace(r"^(?=\d+:[\d.]+$)", "00:", regex=True)
    text = text.str.replace(r"(s)ecs?$|(min|hr)s$", r"\1\2", regex=True)  # msec, secs, mins, hrs
    seconds = pd.to_timedelta(text, errors="coerce") / np.timedelta64(1, "s")
    return np.array(seconds[codes], float)


def _dates(text: Any) -> Array:
    """Read dates. Of day first and month first, the right reading is complete and the shorter."""
    import pandas as pd

    first = present(text.dropna())[0]
    summer = 0
    if re.search(_ZONE_NAME, first):  # pandas knows few names, and only differences of time matter
        summer = _HOUR * text.str.contains(_SUMMER_ZONE).to_numpy()
        text = text.str.replace(_ZONE_NAME, "", regex=True)
    if re.match(PACKED, first):
        text = text.str.replace(PACKED, r"\1-\2-\3 \4:\5:\6", regex=True)
    # Nobody writes year, day, month.
    layout = {"format": "ISO8601"} if re.match(r"\d{4}", first) else {"dayfirst": True}
    with warnings.catch_warnings(action="ignore"):
        dates = [pd.to_datetime(text, errors="coerce", utc=True, **own) for own in (layout, {})]
    best = min(map(_seconds, dates), key=lambda own: (np.isnan(own).sum(), abs(_steps(own)).sum()))
    # Steps of years come from a misread last field, as in 10.15.30 or 24/03/05.
    if not re.search(r"\d{4}", first) and np.sum(abs(_steps(best)) > 360 * _DAY) > len(best) / 2:
        best[:] = np.nan
    return best - summer


def _are_hours(column: Column, seconds: Array) -> bool:
    """Whether stamps such as 17:30, which were read as mm:ss, are hh:mm."""
    if said := re.search("(?i)(h):mm|m:ss", column.heading + column.unit):
        return bool(said[1])
    if re.search("[.,]", "".join(column.cells)) or np.nanmax(seconds) > _DAY / 60:
        return False
    if np.nanmin(seconds) >= 60 or np.any(abs(_steps(seconds)) > _DAY / 120):
        return True
    column.warn("is read as mm:ss. Put (mm:ss) or (hh:mm) after its name")
    return False


def _unwrapped(seconds: Array, period: int) -> Array:
    """Let a clock that starts again after each period, as at midnight, run on."""
    known = ~np.isnan(seconds)
    if np.all(seconds[known] <= period):
        seconds[known] = np.unwrap(seconds[known], period=period)
    return seconds


# ---- The sample time and the gaps


def sampling(column: Column, stamps: Array) -> tuple[float | None, Mask]:
    """Return the sample time, and which steps between two stamps or more are gaps."""
    starts = np.flatnonzero(np.diff(stamps, prepend=np.nan))
    rows = np.diff(starts, append=len(stamps))
    # The log may begin and end part of the way through a tick.
    if len(rows) > 1 and np.mean(rows[1:-1] > 1 if len(rows) > 2 else rows > 1) > 2 / 3:
        column.warn("is coarse: several rows share each stamp, and are taken as evenly spaced")
        dt, gaps = _shared_stamps(np.diff(stamps[starts]), rows, column)
    else:
        dt, gaps = _own_stamps(stamps, column)
    return float(f"{dt:.9g}") or None, gaps


def _own_stamps(stamps: Array, column: Column) -> tuple[float, Mask]:
    """Return the sample time and the gaps of a clock that stamps each row."""
    steps = np.diff(stamps)
    dt = float(np.quantile(steps, 0.5, method="higher") or steps.mean())
    if dt <= 0:
        raise InvalidInputError(f"{column.title} does not rise. Name another with time=, or none")
    rounding = 1.1 * _rounding(stamps, dt)  # with a margin for floats
    # The median step of rounded stamps is off, so take the mean of those near it.
    dt = steps.mean(where=abs(steps - dt) <= np.maximum(dt / 2, rounding))
    allowed = np.maximum(dt / 2, rounding)
    errors = steps - dt

    # One late stamp is followed by a short step. After a gap, the next three stamps stay late.
    lateness = np.pad(np.append(0, errors.cumsum()), 2, "edge")
    level = np.median(sliding_window_view(lateness, 3), axis=1)
    lasts = (level[3:] - level[:-3]) * np.sign(errors) > allowed
    gaps = abs(errors) > np.where(lasts, allowed / 2, allowed + 0.45 * dt)
    _require_even(gaps | (abs(errors) > allowed), column)

    # Jitter and rounding do not add up over a run of steps, but another sample time does.
    dt = steps[~gaps].mean()
    lateness = np.cumsum(steps[~gaps] - dt)
    _require_even(abs(lateness[_RUN:] - lateness[:-_RUN]) > 2 * allowed.max() + dt, column)
    return dt, gaps


def _rounding(stamps: Array, dt: float) -> Array:
    """Return the last decimal place or significant digit to which the stamps were rounded.

    It counts only on a clock that is seen to be uneven: by steps a little off, or by many odd ones
    that lost rows do not explain. On an exact clock, 1, 2, 4 has lost a sample.
    """
    steps = np.diff(stamps)
    odd = steps[abs(steps - dt) > 1e-6 * dt + 4 * np.spacing(abs(stamps).max())]
    many = len(odd) > 0.2 * len(steps) and (dt <= 2 or odd.min() < dt)
    last = np.zeros_like(stamps)
    if many or np.any(abs(odd - dt) < 0.4 * dt):
        leading = 10 ** np.floor(np.log10(abs(stamps) + 1e-30))
        for first, digits in product([1, leading], range(9)):
            place = first / 10**digits
            # Relative to dt too: 1700000010 is not 1.7E+09.
            if np.all(abs(stamps - place * np.round(stamps / place)) < 1e-4 * np.fmin(place, dt)):
                last = np.maximum(last, place)
    return last[1:]


def _shared_stamps(ticks: Array, rows: Any, column: Column) -> tuple[float, Mask]:
    """Return the sample time (0 if unknown) and the gaps of a clock with several rows a tick."""
    tick = np.quantile(abs(ticks), 0.5, method="lower")
    jumps = abs(ticks - tick) > tick / 2
    # A tick at either end of the log, or beside a jump, was logged only in part.
    whole = ~np.append(True, jumps) & ~np.append(jumps, True)
    usual = np.median(rows[whole]) if whole.any() else 0
    odd = whole & (abs(rows - usual) > max(1, 0.1 * usual))
    _require_even(jumps | odd[1:], column)
    # Rows were lost or added somewhere in an odd tick, so no step in it or at its ends is safe.
    in_odd_tick = np.repeat(odd, rows)
    gaps = in_odd_tick[:-1] | in_odd_tick[1:]
    gaps[rows.cumsum()[:-1][jumps] - 1] = True
    counted = rows[whole & ~odd]
    return tick / counted.mean() if counted.size else 0, gaps


def _require_even(off: Mask, column: Column) -> None:
    if off.sum() > max(3, _MOST_GAPS * len(off)):
        raise InvalidInputError(
            f"{column.title} is not evenly sampled. An unevenly sampled log must be resampled "
            "first. If this column is not the time, name another with time=, or none"
        )
