"""A clock's steps: the sample time, and the difference between a gap and jitter or rounding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .. import tolerances
from .._checks import Array
from ..errors import InvalidInputError
from .steps import have_gaps, runs, typical

Mask = NDArray[np.bool_]

# Shares of the sample time.
_JITTER = 0.5  # a stamp that is off by more lies nearer to the next sample
_WOBBLE = 0.4  # a step that is off by less has lost no sample, so it shows an uneven clock
_ALWAYS_A_GAP = 0.45  # so far beyond jitter, a step is a gap whatever the next stamps do

# Shares of the steps.
_MOST_GAPS = 0.3  # with more, there is no sample time to speak of
_OFTEN = 0.2  # so many odd steps come from the clock, not from lost rows

_UNSTEADY = 0.1  # of the rows in a coarse tick: a fast logger's count varies so much
_RUN = 10  # steps, over which jitter averages out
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
    only_loses_rows = _only_loses_rows(times)
    dt = float(np.median(steps[~cut])) if only_loses_rows else typical(steps[~cut])
    if not dt > 0:
        raise InvalidInputError(
            f"{title} is taken as the time, but does not rise. Name another, or none"
        )

    # Rounding excuses a long step only on a clock that is seen to be uneven. On an exact one,
    # 1, 2, 4 has lost a sample.
    deviation = np.abs(steps[~cut] - np.median(steps[~cut]))
    odd = deviation > tolerances.EQUAL_STEPS * dt + 4 * np.spacing(np.abs(times).max())
    wobbles = np.any(odd & (deviation < _WOBBLE * dt))
    often_odd = np.mean(odd) > _OFTEN and not only_loses_rows
    allowed = np.full(len(steps), _JITTER * dt)
    if wobbles or often_odd:
        last_place = np.maximum(_last_decimal(times, dt), _last_significant_digit(times, dt))
        allowed = np.maximum(allowed, 1.1 * last_place[1:])  # a margin for floats

    errors = np.where(cut, 0, steps - dt)
    gaps = np.abs(errors) > allowed + _ALWAYS_A_GAP * dt
    gaps |= _lasting(errors, allowed)
    off = gaps | (np.abs(errors) > allowed)
    ordinary = ~cut & ~gaps
    if _too_many(off) or not ordinary.any():
        raise _uneven_sampling(title, f"{off.sum()} of {len(steps)} steps are off")
    dt = steps[ordinary].mean()
    if _changes_its_rate(steps[ordinary], dt, allowed.max()):
        raise _uneven_sampling(title, "its sample time changes")
    return Sampling(_rounded(dt), gaps)


def coarse_sampling(times: Array, title: str) -> Sampling:
    """Return the sample time of a coarse clock: its tick, divided by the rows in a tick."""
    starts, rows_per_stamp = runs(times)
    ticks = np.diff(times[starts])
    tick = float(np.quantile(np.abs(ticks), 0.5, method="lower"))
    jumps = np.abs(ticks - tick) > _JITTER * tick
    gaps = np.zeros(len(times) - 1, dtype=bool)
    gaps[starts[1:][jumps] - 1] = True

    # A tick at either end of the log, or beside a jump, was logged only in part.
    whole = ~np.append(True, jumps) & ~np.append(jumps, True)
    usual = np.median(rows_per_stamp[whole]) if whole.any() else np.inf
    # Jitter, or a sample time that does not divide the tick, moves a row to the next stamp.
    odd = whole & (np.abs(rows_per_stamp - usual) > max(1, _UNSTEADY * usual))
    if _too_many(jumps) or _too_many(odd):
        raise _uneven_sampling(title, "its stamps repeat, and not at a steady rate")
    # Rows were lost or added somewhere in an odd tick, so no step in it or at its ends is safe.
    in_odd_tick = np.repeat(odd, rows_per_stamp)
    gaps |= in_odd_tick[:-1] | in_odd_tick[1:]

    counted = rows_per_stamp[whole & ~odd]
    if counted.size == 0:
        return Sampling(None, gaps)
    return Sampling(_rounded(tick / counted.mean()), gaps)


def _too_many(odd: Mask) -> bool:
    return bool(odd.sum() > max(_FEW_GAPS, _MOST_GAPS * len(odd)))


def _uneven_sampling(title: str, evidence: str) -> InvalidInputError:
    return InvalidInputError(
        f"{title} is not evenly sampled: {evidence}. An unevenly sampled log must be resampled "
        "first. If this column is not the time, name another, or none"
    )


def _rounded(dt: float) -> float:
    return float(f"{dt:.{_DIGITS}g}")


def _changes_its_rate(steps: Array, dt: float, allowed: float) -> bool:
    """Whether long runs of steps are too long or too short, as jitter and rounding never are."""
    if len(steps) < 2 * _RUN:
        return False
    lateness = np.append(0, np.cumsum(steps - dt))
    drift = np.abs(lateness[_RUN:] - lateness[:-_RUN])
    # The stamps at both ends of a run may be off, and one more sample time is forgiven.
    return _too_many(drift > 2 * allowed + dt)


def _only_loses_rows(times: Array) -> bool:
    """Whether the long steps cannot be rounding, however many: 10, 20, 40 but not 1, 2, 4."""
    if not have_gaps(times):
        return False
    usual = float(np.median(np.diff(times)))
    return usual > 0 and bool(_last_decimal(times, usual)[0] < usual / 2)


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


def _last_decimal(times: Array, dt: float) -> Array:
    return _last_place(times, dt, first_place=np.ones(len(times)))


def _last_significant_digit(times: Array, dt: float) -> Array:
    nonzero = np.maximum(np.abs(times), tolerances.LEAST_SIZE)
    return _last_place(times, dt, first_place=10 ** np.floor(np.log10(nonzero)))


def _last_place(times: Array, dt: float, first_place: Array) -> Array:
    """Return the place to which each stamp was rounded, or zeros if the stamps were not."""
    for digits in range(_DIGITS):
        place = first_place / 10.0**digits
        remainder = np.abs(times - place * np.round(times / place))
        # Beside the sample time too: 1700000010 is not 1.7E+09, nor is a microsecond 0.
        if np.all(remainder < tolerances.LAST_PLACE * np.minimum(place, dt)):
            return place
    return np.zeros(len(times))
