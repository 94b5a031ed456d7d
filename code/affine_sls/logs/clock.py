"""A clock's steps: the sample time, and the difference between a gap and jitter or rounding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array
from ..errors import InvalidInputError

Mask = NDArray[np.bool_]

# Shares of the sample time.
_JITTER = 0.5  # a stamp that is off by more lies nearer to the next sample
_WOBBLE = 0.4  # a step that is off by less has lost no sample, so it shows an uneven clock
_ALWAYS_A_GAP = 0.45  # so far beyond jitter, a step is a gap whatever the next stamps do
_FLOAT_NOISE = 1e-6  # steps that differ by less are equal

# Shares of the steps.
_MOST_GAPS = 0.3  # with more, there is no sample time to speak of
_OFTEN = 0.2  # so many odd steps come from the clock, not from lost rows
_MOSTLY = 0.8  # so many steps of a clock are ordinary, even in a log with gaps

_REPEATED = 2 / 3  # of the stamps: if fewer repeat, they are read as rounded ones
_NEGLIGIBLE = 1e-4  # of a stamp's last place: what floats add to a rounded stamp
_FEW_GAPS = 3  # allowed however short the log
_DIGITS = 9  # of a sample time; the rest is the rounding of floats


@dataclass(frozen=True)
class Sampling:
    dt: float | None
    gaps: Mask  # for each step from one stamp to the next


def sampling(times: Array, cut: Mask, title: str) -> Sampling:
    """Return the sample time, and which steps are gaps, apart from those already `cut`."""
    if cut.all():
        return Sampling(None, np.zeros_like(cut))
    steps = np.diff(times)
    dt = _typical(steps[~cut])
    if not dt > 0:
        raise InvalidInputError(
            f"{title} is taken as the time, but does not rise. Name another, or none"
        )

    allowed = np.full(len(steps), _JITTER * dt)
    # Rounding excuses a long step only on a clock that is seen to be uneven. On an exact one,
    # 1, 2, 4 has lost a sample.
    if _is_uneven(times, steps[~cut], dt):
        last_place = _resolution(times, dt)[1:]
        allowed = np.maximum(allowed, 1.1 * last_place)  # a margin for floats

    errors = np.where(cut, 0, steps - dt)
    gaps = np.abs(errors) > allowed + _ALWAYS_A_GAP * dt
    gaps |= _lasting(errors, allowed)
    off = gaps | (np.abs(errors) > allowed)
    ordinary = ~cut & ~gaps
    if _too_many(off) or not ordinary.any():
        raise _uneven_sampling(title, f"{off.sum()} of {len(steps)} steps are off")
    return Sampling(_rounded(steps[ordinary].mean()), gaps)


def is_coarse(times: Array) -> bool:
    """Whether the clock ticks more slowly than rows are written, so that stamps repeat."""
    _, rows_per_stamp = _runs(times)
    if len(rows_per_stamp) < 2:
        return False
    # The log may begin and end part of the way through a tick.
    whole_ticks = rows_per_stamp[1:-1] if len(rows_per_stamp) > 2 else rows_per_stamp
    return bool(np.mean(whole_ticks > 1) > _REPEATED)


def coarse_sampling(times: Array, title: str) -> Sampling:
    """Return the sample time of a coarse clock: its tick, divided by the rows in a tick."""
    starts, rows_per_stamp = _runs(times)
    ticks = np.diff(times[starts])
    tick = float(np.quantile(np.abs(ticks), 0.5, method="lower"))
    jumps = np.abs(ticks - tick) > _JITTER * tick
    gaps = np.zeros(len(times) - 1, dtype=bool)
    gaps[starts[1:][jumps] - 1] = True

    # A tick at either end of the log, or beside a jump, was logged only in part.
    whole = ~np.append(True, jumps) & ~np.append(jumps, True)
    usual = np.median(rows_per_stamp[whole]) if whole.any() else np.inf
    # Jitter, or a sample time that does not divide the tick, moves a row to the next stamp.
    odd = whole & (np.abs(rows_per_stamp - usual) > max(1, 0.1 * usual))
    if _too_many(jumps) or _too_many(odd):
        raise _uneven_sampling(title, "its stamps repeat, and not at a steady rate")
    # Rows were lost or added somewhere in an odd tick, so no step in it or at its ends is safe.
    in_odd_tick = np.repeat(odd, rows_per_stamp)
    gaps |= in_odd_tick[:-1] | in_odd_tick[1:]

    counted = rows_per_stamp[whole & ~odd]
    if counted.size == 0:
        return Sampling(None, gaps)
    return Sampling(_rounded(tick / counted.mean()), gaps)


def known_steps(times: Array) -> Array:
    return np.diff(times[~np.isnan(times)])


def runs_backwards(times: Array) -> bool:
    """Whether nearly all steps that move the clock move it back."""
    steps = known_steps(times)
    return bool(np.sum(steps < 0) > _MOSTLY * np.sum(steps != 0))


def runs_one_way(times: Array) -> bool:
    """Whether the values move in most rows, and nearly always in the same direction."""
    steps = known_steps(times)
    moves = np.sum(steps != 0)
    one_way = max(np.sum(steps > 0), np.sum(steps < 0))
    return bool(moves > len(steps) / 2 and one_way > _MOSTLY * moves)


def runs_evenly(times: Array) -> bool:
    """Whether the values rise, or fall, by about the same step in most rows."""
    steps = known_steps(times)
    if len(steps) < 2:
        return False
    dt = _typical(steps)
    ordinary = np.abs(steps - dt) < (1 - _WOBBLE) * abs(dt)
    return bool(np.mean(ordinary) > _MOSTLY)


def _runs(times: Array) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Return where each run of equal stamps starts, and its length."""
    starts = np.append(0, 1 + np.flatnonzero(np.diff(times)))
    return starts, np.diff(starts, append=len(times))


def _too_many(odd: Mask) -> bool:
    return bool(odd.sum() > max(_FEW_GAPS, _MOST_GAPS * len(odd)))


def _uneven_sampling(title: str, evidence: str) -> InvalidInputError:
    return InvalidInputError(
        f"{title} is not evenly sampled: {evidence}. An unevenly sampled log must be resampled "
        "first. If this column is not the time, name another, or none"
    )


def _rounded(dt: float) -> float:
    return float(f"{dt:.{_DIGITS}g}")


def _typical(steps: Array) -> float:
    """Return the mean step without the outliers. The median alone is off if stamps are rounded."""
    low, high = np.quantile(steps, [_OFTEN, _MOSTLY], method="nearest")
    margin = (high - low) / 2
    usual = steps[(steps >= low - margin) & (steps <= high + margin)]
    return float(usual.mean())


def _is_uneven(times: Array, steps: Array, dt: float) -> bool:
    """Whether the steps vary in a way that lost rows do not explain."""
    noise = _FLOAT_NOISE * dt + 4 * np.spacing(np.abs(times).max())
    deviation = np.abs(steps - np.median(steps))
    odd = deviation > noise
    return bool(np.any(odd & (deviation < _WOBBLE * dt)) or np.mean(odd) > _OFTEN)


def _lasting(errors: Array, allowed: Array) -> Mask:
    """Return the steps after which the stamps stay late, or early.

    One late stamp is followed by a short step. So compare the lateness of the three stamps
    before a step with that of the three after it.
    """
    lateness = np.append(0, np.cumsum(errors))
    padded = np.pad(lateness, 2, mode="edge")
    suspects = np.flatnonzero(np.abs(errors) > allowed / 2)
    before = np.median(padded[suspects[:, None] + np.arange(3)], axis=1)
    after = np.median(padded[suspects[:, None] + np.arange(3, 6)], axis=1)
    shift = (after - before) * np.sign(errors[suspects])
    lasting = np.zeros(len(errors), dtype=bool)
    lasting[suspects] = shift > allowed[suspects]
    return lasting


def _resolution(times: Array, dt: float) -> Array:
    """Return the last place to which each stamp was written, in decimals or significant digits."""
    ones = np.ones(len(times))
    nonzero = np.maximum(np.abs(times), 1e-30)
    leading_place = 10 ** np.floor(np.log10(nonzero))
    resolution = np.zeros(len(times))
    for first_place in (ones, leading_place):
        for digits in range(_DIGITS):
            place = first_place / 10.0**digits
            remainder = np.abs(times - place * np.round(times / place))
            # Beside the sample time too: 1700000010 is not 1.7E+09, nor is a microsecond 0.
            if np.all(remainder < _NEGLIGIBLE * np.minimum(place, dt)):
                resolution = np.maximum(resolution, place)
                break
    return resolution
