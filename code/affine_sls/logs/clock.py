"""Time stamps: the sample time, and the difference between a gap and jitter or rounding."""

from __future__ import annotations

import re
import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array
from ..errors import InvalidInputError
from .cells import MISSING, STAMP, BadCell

_DAY = 86_400


def gaps(
    times: Array, cut: NDArray[np.bool_], title: str
) -> tuple[float | None, NDArray[np.bool_]]:
    """Return the sample time, and which steps are gaps, apart from those already `cut`."""
    steps = np.diff(times)
    if cut.all():
        return None, ~cut
    dt = _typical(steps[~cut])
    if not dt > 0:
        raise InvalidInputError(
            f"{title} is taken as the time, but does not rise. Name another, or none"
        )
    # Rounding excuses a long step only on a clock that is seen to be uneven. On an exact one,
    # 1, 2, 4 has lost a sample.
    noise = 1e-6 * dt + 4 * np.spacing(np.abs(times).max())
    off = np.abs(steps[~cut] - np.median(steps[~cut]))
    uneven = np.any((off > noise) & (off < 0.4 * dt)) or np.mean(off > noise) > 0.2
    allowed = np.maximum(0.5 * dt, 1.1 * _resolution(times)[1:] * uneven)
    # A late stamp is followed by a short step. After a gap, all stamps stay late.
    lateness = np.pad(np.append(0, np.cumsum(np.where(cut, 0, steps - dt))), 2, mode="edge")
    suspects = np.flatnonzero(~cut & (np.abs(steps - dt) > allowed / 2))
    before, after = (
        np.median(lateness[suspects[:, None] + k], axis=1) for k in ([0, 1, 2], [3, 4, 5])
    )
    found = ~cut & (np.abs(steps - dt) > allowed + 0.45 * dt)
    found[suspects] |= (after - before) * np.sign(steps[suspects] - dt) > allowed[suspects]
    if found.sum() > max(3, 0.3 * len(steps)) or (cut | found).all():
        raise InvalidInputError(
            f"{title} is not evenly sampled: {found.sum()} of {len(steps)} steps are off"
        )
    return float(f"{steps[~cut & ~found].mean():.9g}"), found


def rises_evenly(times: Array) -> bool:
    """Whether a column without a telling name looks like a clock."""
    steps = np.diff(times[~np.isnan(times)])
    dt = _typical(steps) if len(steps) > 1 else 0.0
    return dt > 0 and np.mean(np.abs(steps - dt) < 0.6 * dt) > 0.8


def _typical(steps: Array) -> float:
    """Return the mean step without the outliers. The median alone is off if stamps are rounded."""
    low, high = np.quantile(steps, [0.2, 0.8], method="nearest")
    usual = steps[(steps >= 1.5 * low - 0.5 * high) & (steps <= 1.5 * high - 0.5 * low)]
    return float(usual.mean())


def _resolution(times: Array) -> Array:
    """Return the last place to which each stamp was written, in decimals or significant digits."""
    leading = 10 ** np.floor(np.log10(np.maximum(np.abs(times), 1e-30)))
    found = np.zeros(len(times))
    for scale in (np.ones(len(times)), leading):
        for digits in range(9):
            units = times / scale * 10.0**digits
            if np.abs(units - np.round(units)).max() < 1e-4:
                found = np.maximum(found, scale / 10.0**digits)
                break
    return found


def seconds(column: Sequence[str]) -> Array:
    """Return dates or clock times as seconds."""
    import pandas as pd

    text = pd.Series(
        [None if c.casefold() in MISSING else c.replace(",", ".") for c in column], dtype=object
    )
    for i, cell in enumerate(column):
        if cell.casefold() not in MISSING and not STAMP.fullmatch(cell):
            raise BadCell(i, "is not a time")
    given = text.dropna()
    if given.str.fullmatch(r"[\d:.]*:[\d.]*").all():
        sixties = (
            np.nan if cell is None else np.polyval([float(p) for p in cell.split(":")], 60)
            for cell in text
        )
        values = np.fromiter(sixties, float)
    else:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            options = (
                [{"format": "ISO8601"}]
                if re.match(r"\d{4}-\d\d-", given.iloc[0])
                else [{"dayfirst": True}, {}]
            )
            readings = [
                pd.to_datetime(text, errors="coerce", utc=True, **option) for option in options
            ]
        # Whichever of day and month comes first, the right reading is whole, and the shorter.
        best = min(readings, key=lambda r: (r.isna().sum(), r.diff().abs().sum()))
        lost = np.flatnonzero(best.isna() & text.notna())
        if lost.size:
            raise BadCell(int(lost[0]), "is not a date like the others")
        values = (best - best.min()).dt.total_seconds().to_numpy(float, copy=True)
    if not re.match(r"\d+[-/. ]", given.iloc[0]):  # a clock without a date starts again at midnight
        known = ~np.isnan(values)
        values[known] += _DAY * np.cumsum(np.diff(values[known], prepend=0) < -0.9 * _DAY)
    return values
