"""What the steps of a column show: whether it moves as a clock does, and in which direction.

Each function takes the column's values, in which NaN marks a missing one.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .._checks import Array

# Shares of the steps.
_MOSTLY = 0.8  # so many steps of a clock are ordinary, even in a log with gaps
_NEARLY_ALL = 0.9
_REPEATED = 2 / 3  # if fewer of the stamps repeat, they are read as rounded ones

# Shares of the usual step.
_ROUGHLY = 0.6  # wide enough for jitter, and for stamps that are rounded
_CLOSELY = 0.2  # the steps of a measured ramp, or of a running total, scatter by more

# In fewer steps, any signal may rise throughout by chance.
_ENOUGH_STEPS = 10


def between(values: Array) -> Array:
    """Return the steps from each known value to the next."""
    return np.diff(values[~np.isnan(values)])


def typical(steps: Array) -> float:
    """Return the mean step without the outliers. The median alone is off if stamps are rounded."""
    low, high = np.quantile(steps, [0.2, 0.8], method="nearest")
    margin = (high - low) / 2
    usual = steps[(steps >= low - margin) & (steps <= high + margin)]
    return float(usual.mean())


def runs(values: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return where each run of equal values starts, and its length."""
    starts = np.append(0, 1 + np.flatnonzero(np.diff(values)))
    return starts, np.diff(starts, append=len(values))


def move_one_way(values: Array) -> bool:
    """Whether the steps that are not zero mostly have one direction."""
    steps = between(values)
    one_way = max(np.sum(steps > 0), np.sum(steps < 0))
    return bool(one_way > _MOSTLY * np.sum(steps != 0))


def run_one_way(values: Array) -> bool:
    """Whether the values move one way, and do so in most rows."""
    steps = between(values)
    return move_one_way(values) and bool(np.sum(steps != 0) > len(steps) / 2)


def run_backwards(values: Array) -> bool:
    steps = between(values)
    return bool(np.sum(steps < 0) > _MOSTLY * np.sum(steps != 0))


def never_stop(values: Array) -> bool:
    steps = between(values)
    return len(steps) >= _ENOUGH_STEPS and bool(np.all(steps > 0) or np.all(steps < 0))


def count_rows(values: Array) -> bool:
    steps = between(values)
    return bool(np.all(steps == 1) or np.all(steps == -1))


def start_at_zero(values: Array) -> bool:
    """Whether the least value lies within about a step of zero, as an elapsed time's does."""
    step = abs(typical(between(values)))
    return bool(abs(np.nanmin(values)) < (1 + _CLOSELY) * step)


def are_even(values: Array) -> bool:
    """Whether the values rise, or fall, by about the same step in most rows."""
    steps = between(values)
    if len(steps) < 2:
        return False
    usual = typical(steps)
    ordinary = np.abs(steps - usual) < _ROUGHLY * abs(usual)
    return bool(np.mean(ordinary) > _MOSTLY)


def have_gaps(values: Array) -> bool:
    """Whether the steps are a clock's: most of them alike, and the rest two samples or more."""
    if not never_stop(values):
        return False
    steps = np.abs(between(values))
    in_samples = steps / np.median(steps)
    ordinary = np.abs(in_samples - 1) < _CLOSELY
    long = in_samples > 2 - _CLOSELY
    return bool(long.any() and np.mean(ordinary | long) > _NEARLY_ALL)


def are_coarse(values: Array) -> bool:
    """Whether a clock ticks more slowly than rows are written, so that its stamps repeat."""
    _, rows_per_stamp = runs(values[~np.isnan(values)])
    if len(rows_per_stamp) < 2:
        return False
    # The log may begin and end part of the way through a tick.
    whole_ticks = rows_per_stamp[1:-1] if len(rows_per_stamp) > 2 else rows_per_stamp
    return bool(np.mean(whole_ticks > 1) > _REPEATED)


def are_even_but_coarse(values: Array) -> bool:
    return are_coarse(values) and are_even(np.unique(values))
