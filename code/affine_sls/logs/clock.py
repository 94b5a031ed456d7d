"""A log's clock: which column it is, its stamps in seconds, the sample time, and the gaps.

One late stamp is jitter. A jump in the last written digit, as from 4.46E+02 to 4.48E+02, is
rounding if other stamps show that the clock is uneven. A sample time that changes for over 30% of
the steps is refused.
"""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._checks import Array
from ..errors import InvalidInputError
from .table import DATE, PACKED, SAMPLE_ROWS, Table, kind, split_unit

Mask = NDArray[np.bool_]

_HOUR, _DAY = 3600, 86_400
_MOSTLY = 0.8  # so many of a clock's steps go one way, even in a log with restarts
_JITTER = 0.5  # of the sample time: a stamp that is off by more lies nearer to the next sample
_MOST_GAPS = 0.3  # of the steps: with more, the log is unevenly sampled
_RUN = 10  # steps, over which jitter averages out

_SECONDS_IN = {
    **{"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "msec": 1e-3},
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1),
    **dict.fromkeys(["min", "mins", "minute", "minutes"], 60),
    **dict.fromkeys(["h", "hr", "hrs", "hour", "hours"], _HOUR),
    **dict.fromkeys(["d", "day", "days"], _DAY),
}
# These two are matched against a name's words, in lower case with one space between them.
_THE_TIME = re.compile(r"tout|secs?|seconds|zeit|(date|elapsed)? ?time ?(stamp|m?s|sec|min)?")
_LIKE_TIME = re.compile(
    r"time|zeit|stamp|elapsed|epoch|millis|micros|时间|時間|время"
    r"|\b(date|datum|unix|utc|clock|ticks?|ts|temps|tiempo|tempo|tijd|tid|czas)\b"
    r"|\b(ms|secs?|seconds|minutes|hours|days)$|^(t )?(s|us|min|h|hr)$"
)
_ZONE_NAME = r" ?(?<![A-Za-z])(?:UTC|MES?Z|[A-Z]{1,3}T)\b(?![-/. ]\d\d\b)"
_SUMMER_ZONE = r":\d\d(?:\.\d+| [AP]M)? ?(?:[A-Z]{1,2}DT|[CEWM]EST|MESZ|BST)\b"
_OFFSET = r":\d\d(?:\.\d+)? ?[A-Z]*[-+]\d\d"


# ---- Which column


def candidates(table: Table, used: list[int]) -> list[int]:
    """Return the unused columns that hold dates or durations or are named like time, best first."""
    struct, rows = table.names[used[0]].rpartition(".")[0], len(table.columns[used[0]])
    ranked = []
    for i, name in enumerate(table.names):
        is_index = i >= len(table.names) - table.levels
        is_dated = table.kind(i) == "stamp" or table.unit_in_cells(i) in _SECONDS_IN
        signs = is_index and is_dated, _is_called_time(table, i), is_dated
        hint = _LIKE_TIME.search(_words(name)) or table.unit(i) in _SECONDS_IN
        is_hinted = (hint or (is_index and not name)) and table.kind(i) == "number"
        # In .mat and .npz, a vector of another length is a parameter.
        if (any(signs) or is_hinted) and i not in used and abs(len(table.columns[i]) - rows) <= 1:
            ranked.append((signs, name.rpartition(".")[0] == struct, -i))
    return [-i for *_, i in sorted(ranked, reverse=True)]


def choose(table: Table, offered: list[int], used: list[int], notes: list[str]) -> dict[int, Array]:
    """Return the clock's column and its times, or nothing if there is no clock.

    It is the first candidate that advances in most rows, or else the first slower one. Even steps
    never make a column the clock, since a setpoint ramp has them too.
    """
    slow = []
    for i in offered:
        doubts: list[str] = []
        stamps = times(table, i, doubts)
        if _advances(stamps):
            notes += doubts
            return {i: stamps}
        is_clock = direction(stamps) or table.kind(i) == "stamp"
        if _is_called_time(table, i) or (is_clock and np.count_nonzero(_steps(stamps)) > 2):
            slow.append(i)
    start, ramps = Table(table.names, [own[:SAMPLE_ROWS] for own in table.columns]), []
    for i in range(len(table.names)):
        with suppress(InvalidInputError):
            if not slow and i not in used and _advances(start.numbers(i)):
                ramps.append(table.title(i))
    if ramps:
        notes.append(
            f"no column is named like time, so no gap can be seen. If {' or '.join(ramps[:5])} "
            "is the time, name it with time=. Otherwise set time=False (--time none)"
        )
    return {i: times(table, i, notes) for i in slow[:1]}


def dates_beside(table: Table, i: int) -> list[int]:
    """Return a nearby column of dates. Without it, a gap of whole days cannot be seen."""
    before = i - 2 if table.kind(i - 1) == "text" else i - 1  # past the day of the week
    for j in (before, i + 1):
        if 0 <= j < len(table.names) and table.unit(i) != "mm:ss":
            first, *below = _days(table.columns[j][:SAMPLE_ROWS]) or [""]
            # A date may be written only where it changes.
            if DATE.fullmatch(first) and DATE.fullmatch(next(filter(None, below), first)):
                return [j]
    return []


def _days(cells: Any) -> list[str]:
    """Return the cells as text, with 20240308 as 2024-03-08, and no midnight after a date."""
    days = (re.sub(r"[T ]00:00:00(\.0+)?$|NaT|nan", "", str(cell)) for cell in cells)
    return [re.sub(r"^(20\d\d)([01]\d)([0-3]\d)(\.0)?$", r"\1-\2-\3", day) for day in days]


def _words(name: str) -> str:
    """Return "run.ElapsedTime_ms" as "elapsed time ms"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", split_unit(name)[0])
    return " ".join(re.findall(r"[^\W\d_]+|\d+", spaced)).casefold()


def _is_called_time(table: Table, i: int) -> bool:
    """Whether the name is one that only a clock has. T and "t (°C)" are temperatures."""
    name = table.names[i].rpartition(".")[2] or table.names[i]
    return (name == "t" and not table.unit(i)) or bool(_THE_TIME.fullmatch(_words(name)))


def _steps(values: Array) -> Array:
    return np.diff(values[~np.isnan(values)])


def direction(values: Array) -> int:
    """Return 1 or -1 if the steps that are not zero mostly have that sign, and otherwise 0."""
    rises, falls = int(np.sum(_steps(values) > 0)), int(np.sum(_steps(values) < 0))
    return int(np.sign(rises - falls)) if max(rises, falls) > _MOSTLY * (rises + falls) else 0


def _advances(values: Array) -> bool:
    return bool(direction(values) and np.mean(_steps(values) != 0) > 0.5)


# ---- Stamps


def times(table: Table, i: int, notes: list[str]) -> Array:
    """Return dates, clock times and durations in seconds, and bare numbers in their own unit."""
    if table.kind(i) != "stamp":
        values = table.numbers(i, _SECONDS_IN if table.unit_in_cells(i) else None)
        if _are_serial_dates(values[~np.isnan(values)], table.names[i]):
            notes.append(f"{table.title(i)} seems to hold dates, so the sample time is in days")
        return values
    import pandas as pd

    cells = table.columns[i]
    if not isinstance(cells, list):
        return _seconds(pd.Series(cells))
    text = pd.Series([cell.replace(", ", " ").replace(",", ".") for cell in cells], dtype=object)
    first = next((cell for cell in text if kind(cell) == "stamp"), "")
    is_time_of_day = re.match(r"\d+:\d\d", first)
    days = dates_beside(table, i) if is_time_of_day else []
    if days:
        codes, distinct = pd.factorize(pd.Series(table.columns[days[0]]), use_na_sentinel=False)
        dates = pd.Series(np.array([day or None for day in _days(distinct)], object)[codes])
        ends_day = text.isin(["24:00", "24:00:00"])
        text[ends_day] = text[ends_day].str.replace("24", "00")
        values = _dates((dates.ffill() + " " + text).where(text != ""), f"{dates[0]} {first}")
        values += _DAY * ends_day.to_numpy()
    elif re.fullmatch(r"\d+:\d\d(\.\d+)?", first):
        values = _two_fields(text, table.title(i), table.unit(i), notes)
    elif re.fullmatch(r"(-?\d+( days? \+?|\.))?\d+:\d+:[\d.]+", first):
        values = _durations(text)
    else:
        values = _dates(text, first)
    for k in np.flatnonzero(np.isnan(values)).tolist():
        if kind(cells[k]) != "missing":
            raise table.bad_cell(i, k, "is not a time. Convert it, or name another with time=")
    return _unwrapped(values, _DAY) if is_time_of_day and not days else values


def _are_serial_dates(values: Array, name: str) -> bool:
    """Whether numbers are a spreadsheet's days, from the year 2000 to 2100."""
    if len(values) < 2 or values.min() < 36_526 or values.max() > 73_051:
        return False
    # Seconds since midnight lie in the same range, but their step is a round number.
    step = np.median(np.abs(np.diff(values)))
    return bool(re.search("(?i)date|datum", name) or abs(step - round(step, 4)) > 1e-4 * step)


def _seconds(stamps: Any) -> Array:
    # Subtract first: a float cannot hold nanoseconds since 1970.
    return np.array((stamps - stamps.min()) / np.timedelta64(1, "s"), float)


def _durations(text: Any) -> Array:
    """Read 10:05 as minutes and seconds, and 26:00:05, "1 day 2:00:05" or 1.02:00:05."""
    import pandas as pd

    # pandas would read a bare number as nanoseconds.
    text = text.where(text.str.fullmatch(r"(-?\d{1,5}[a-z +.]+)?\d{1,6}(:\d\d){1,2}(\.\d+)?"), "")
    text = text.str.replace(r"^(?=\d+:[\d.]+$)", "00:", regex=True)
    text = text.str.replace(r"^(\d+)\.(?=\d\d:)", r"\1 days ", regex=True)
    return np.array(pd.to_timedelta(text, errors="coerce") / np.timedelta64(1, "s"), float)


def _dates(text: Any, first: str) -> Array:
    """Read dates. Of day first and month first, the right reading is complete and the shorter."""
    import pandas as pd

    summer: Any = 0
    if re.search(_ZONE_NAME, first):  # pandas knows few names, and only differences of time matter
        is_summer = text.str.contains(_SUMMER_ZONE, na=False).to_numpy(bool)
        summer = 0 if re.search(_OFFSET, first) else _HOUR * is_summer
        text = text.str.replace(_ZONE_NAME, "", regex=True)
    layouts: list[dict[str, Any]] = [{"dayfirst": True}, {"dayfirst": False}]
    if PACKED.match(first):
        text, first = text.str.replace(PACKED, r"\1-\2-\3 \4:\5:\6", regex=True), "2000-"
    if re.match(r"\d{4}\D", first):  # nobody writes year, day, month
        layouts = [{} if re.search(r"[AaPp][Mm]|^\d+[/.]", first) else {"format": "ISO8601"}]
    with warnings.catch_warnings(action="ignore"):
        dates = [pd.to_datetime(text, errors="coerce", utc=True, **own) for own in layouts]
    best = min(map(_seconds, dates), key=lambda own: (np.isnan(own).sum(), abs(_steps(own)).sum()))
    # Steps of years come from a misread last field, as in 10.15.30 or 24/03/05.
    if not re.search(r"\d{4}", first) and np.sum(abs(_steps(best)) > 360 * _DAY) > len(best) / 2:
        return np.full(len(best), np.nan)
    return np.array(best - summer)


def _two_fields(text: Any, title: str, unit: str, notes: list[str]) -> Array:
    """Decide between hh:mm and mm:ss."""
    seconds, heading = _durations(text), f"{title} {unit}".lower()
    is_minutes = "m:ss" in heading or "." in "".join(text) or np.any(60 * seconds > _DAY)
    passes_midnight = np.any(60 * np.abs(_steps(seconds)) > _DAY / 2)
    if "h:mm" in heading or (not is_minutes and (passes_midnight or not np.any(seconds < 60))):
        return 60 * seconds
    if not is_minutes:
        notes.append(f"{title} is read as mm:ss. Put (mm:ss) or (hh:mm) after its name")
    return _unwrapped(seconds, _HOUR)


def _unwrapped(seconds: Array, period: int) -> Array:
    """Let a clock that starts again after each period, as at midnight, run on."""
    known = ~np.isnan(seconds)
    if np.all(seconds[known] <= period):
        seconds[known] = np.unwrap(seconds[known], period=period)
    return seconds


# ---- The sample time and the gaps


def sampling(
    stamps: Array, usable: Mask, cut: Mask, title: str, notes: list[str]
) -> tuple[float | None, Mask]:
    """Return the sample time, and which steps between usable rows are gaps and not yet `cut`."""
    stamped = ~np.isnan(stamps)
    starts = np.append(0, 1 + np.flatnonzero(_steps(stamps)))
    rows_per_stamp = np.diff(starts, append=stamped.sum())
    # The log may begin and end part of the way through a tick.
    inner = rows_per_stamp[1:-1] if len(starts) > 2 else rows_per_stamp
    if len(starts) > 1 and np.mean(inner > 1) > 2 / 3:
        dt, gaps = _shared_stamps(np.diff(stamps[stamped][starts]), rows_per_stamp, title)
        gaps = np.diff(np.append(0, np.cumsum(gaps))[usable[stamped]]) > 0
        notes.append(f"several rows share each stamp in {title}; they are taken as evenly spaced")
    elif cut.all():
        return None, ~cut
    else:
        dt, gaps = _own_stamps(stamps[usable], cut, title)
    return float(f"{dt:.9g}") if dt else None, gaps & ~cut


def _own_stamps(stamps: Array, cut: Mask, title: str) -> tuple[float, Mask]:
    """Return the sample time and the gaps of a clock that stamps each row."""
    steps = np.diff(stamps)
    median = float(np.median(steps[~cut]))
    # Rounding excuses a long step only on a clock that is seen to be uneven: by steps a little
    # off, or by many odd ones that lost rows do not explain. On an exact clock, 1, 2, 4 has lost
    # a sample.
    deviation = np.abs(steps[~cut] - median)
    odd = deviation > 1e-6 * abs(median) + 4 * np.spacing(np.abs(stamps).max())
    if not odd.any() and median > 0:
        return float(steps[~cut].mean()), np.zeros_like(cut)
    decimals, digits = _last_places(stamps, abs(median) or float(np.abs(steps).mean()))
    wobbles = np.any(odd & (deviation < 0.4 * median))
    may_be_rounded = decimals[0] >= median / 2 or steps[~cut].min() < 0.8 * median
    is_uneven = wobbles or (np.mean(odd) > 0.2 and may_be_rounded)
    place = np.maximum(decimals, digits)[1:] * is_uneven
    allowed = np.maximum(_JITTER * abs(median), 1.1 * place)  # a margin for floats
    # The median step of rounded stamps is off, so take the mean of those near it.
    near = steps[~cut][deviation <= allowed[~cut]]
    dt = near.mean() if near.size else median
    if not dt > 0:
        raise InvalidInputError(f"{title} does not rise. Name another column with time=, or none")
    allowed = np.maximum(_JITTER * dt, 1.1 * place)

    # One late stamp is followed by a short step. After a gap, the next three stamps stay late.
    errors = np.where(cut, 0, steps - dt)
    lateness = np.append(0, np.cumsum(errors))
    suspects = np.flatnonzero(np.abs(errors) > allowed / 2)
    around = np.pad(lateness, 2, mode="edge")[suspects[:, None] + np.arange(6)]
    shift = np.median(around[:, 3:], axis=1) - np.median(around[:, :3], axis=1)
    gaps = np.abs(errors) > allowed + 0.45 * dt  # too far off for jitter, whatever follows
    gaps[suspects] |= shift * np.sign(errors[suspects]) > allowed[suspects]

    ordinary, off = steps[~cut & ~gaps], gaps | (np.abs(errors) > allowed)
    _require_even(off, title, f"{off.sum()} of {len(steps)} steps are off", ordinary.size > 0)
    # Jitter and rounding do not add up over a run of steps, but another sample time does.
    lateness = np.append(0, np.cumsum(ordinary - ordinary.mean()))
    drift = np.abs(lateness[_RUN:] - lateness[:-_RUN]) > 2 * allowed.max() + ordinary.mean()
    _require_even(drift, title, "its sample time changes")
    return ordinary.mean(), gaps


def _shared_stamps(ticks: Array, rows: NDArray[np.intp], title: str) -> tuple[float, Mask]:
    """Return the sample time (0 if unknown) and the gaps of a clock with several rows a tick."""
    tick = np.quantile(np.abs(ticks), 0.5, method="lower")
    jumps = np.abs(ticks - tick) > _JITTER * tick
    # A tick at either end of the log, or beside a jump, was logged only in part.
    whole = ~np.append(True, jumps) & ~np.append(jumps, True)
    usual = np.median(rows[whole]) if whole.any() else np.inf
    odd = whole & (np.abs(rows - usual) > max(1, 0.1 * usual))
    for flags in (jumps, odd):
        _require_even(flags, title, "its stamps repeat, and not at a steady rate")
    # Rows were lost or added somewhere in an odd tick, so no step in it or at its ends is safe.
    in_odd_tick = np.repeat(odd, rows)
    gaps = in_odd_tick[:-1] | in_odd_tick[1:]
    gaps[np.cumsum(rows)[:-1][jumps] - 1] = True
    counted = rows[whole & ~odd]
    return tick / counted.mean() if counted.size else 0, gaps


def _require_even(off: Mask, title: str, evidence: str, any_even: bool = True) -> None:
    if off.sum() > max(3, _MOST_GAPS * len(off)) or not any_even:
        raise InvalidInputError(
            f"{title} is not evenly sampled: {evidence}. An unevenly sampled log must be resampled "
            "first. If this column is not the time, name another with time=, or none"
        )


def _last_places(stamps: Array, dt: float) -> Iterator[Array]:
    """Yield the decimal place, then the significant digit, to which the stamps were rounded.

    Each is zero if they were not. The test is relative to `dt` too: 1700000010 is not 1.7E+09.
    """
    leading = 10 ** np.floor(np.log10(np.maximum(np.abs(stamps), 1e-30)))
    for first_place in (np.ones(len(stamps)), leading):
        for place in (first_place / 10.0**digits for digits in range(9)):
            if np.all(abs(stamps - place * np.round(stamps / place)) < 1e-4 * place.clip(max=dt)):
                yield place
                break
        else:
            yield np.zeros(len(stamps))
