"""Do the inputs vary enough, and does their effect on the states show?"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from scipy.linalg import svdvals

from .. import tolerances
from .._checks import Array
from ..errors import DataError
from .records import Records, triangle
from .regression import Indices, NestedFits
from .sample import Sample, columns_of, regressors

WEAK = 0.025  # an input pattern this small beside the input itself is hardly there
LEAST_STRENGTH = 10  # standard errors: an effect is then known to about a tenth


def require_inputs(records: Records, horizon: int, past: int, one_step: bool = False) -> None:
    """Raise DataError unless the inputs are free. With past samples, the states need not be.

    For a `one_step` rule, the disturbances need to be free only in the samples that it reads.
    """
    depth = past + horizon + 1
    windows = _count_windows(records, depth)
    needed = records.windows_needed(horizon) + past * (records.n + records.m)
    samples_needed = needed + past + horizon
    if windows < needed:
        raise DataError(
            f"horizon {horizon} with past = {past} takes at least {samples_needed} samples in one "
            f"stretch; the data have {records.samples}. Record more, or shorten one of the two",
            windows,
            needed,
            samples_needed,
        )
    values = _input_spectrum(records, depth, past + 1 if one_step else depth)
    rank = int(np.sum(values >= tolerances.ABSENT_PATTERN))
    if rank < len(values):
        whose, advice = "the inputs'", records.advice(horizon)
        if records.q and _input_spectrum(records, depth, 0)[-1] >= tolerances.ABSENT_PATTERN:
            whose = "with the disturbances, the inputs'"
            cure = "record while they vary more" if one_step else 'use method="one-step"'
            advice = (
                f"The disturbances are too regular for this predictor: {cure}, or use less past"
            )
        raise DataError(
            f"{whose} Hankel matrix has rank {rank} and needs rank {len(values)}. {advice}",
            rank,
            len(values),
            samples_needed,
        )


def weakness(records: Records, depth: int) -> float | None:
    """Return the inputs' least singular value if it is under `WEAK`, or else None."""
    if _count_windows(records, depth) < 2 * records.m * depth:
        return None  # on so few windows, even white noise has small singular values
    least = float(_input_spectrum(records, depth, 0)[-1])
    return least if least < WEAK else None


def smooth_disturbances(records: Records, samples: int) -> bool:
    """Whether so many successive samples of the disturbances hardly move apart."""
    if not records.q or _count_windows(records, samples) < 2 * records.q * samples:
        return False
    return bool(_input_spectrum(records, 0, samples)[-1] < WEAK)


@dataclass(frozen=True)
class Effect:
    """What one signal explains of the next states, beyond what the other signals do."""

    shows: bool  # whether that is more than chance would explain
    strength: float  # its size, in standard errors


def effects(sample: Sample, past: int, older: int = 0) -> list[Effect]:
    """Test the last `past + 1` values of each input, and then of each measured disturbance.

    All else in `past + older + 1` samples is given.
    """
    n, m = sample.n, sample.m
    windows = sample.windows(sample.having(past + older, 1), past + older, 1)
    known, next_states = regressors(windows[:, :-1]), windows[:, -1, :n]
    return [
        effect_of(columns_of(n + i, n + m, past), known, next_states, sample.share)
        for i in range(m)
    ]


def joint_effect(sample: Sample, past: int, disturbances: Sequence[int]) -> Effect:
    """Test several measured disturbances at once. If they move together, each hides the others."""
    n, m = sample.n, sample.m
    windows = sample.windows(sample.having(past, 1), past, 1)
    tested = [columns_of(n + sample.controls + i, n + m, past) for i in disturbances]
    return effect_of(np.concatenate(tested), regressors(windows[:, :-1]), windows[:, -1, :n])


def effect_of(tested: Indices, known: Array, targets: Array, share: float = 1.0) -> Effect:
    """Test some columns of `known`, whose rows are this `share` of the record."""
    others = np.delete(known, tested, axis=1)
    fits = NestedFits(np.hstack([others, known[:, tested]]), targets)
    without = others.shape[1]
    if not fits.p_value(without, fits.columns) < tolerances.SIGNIFICANCE:
        return Effect(shows=False, strength=0.0)
    # Chance alone gives a ratio of 1. The excess grows with the record's whole length.
    excess = (fits.f_ratio(without, fits.columns).max() - 1) * len(tested)
    return Effect(shows=True, strength=float(np.sqrt(excess / share)))


def _count_windows(records: Records, depth: int) -> int:
    return sum(max(len(u) - depth + 1, 0) for _, u in records.stretches)


def _input_spectrum(records: Records, depth: int, depth_of_d: int) -> Array:
    """Return the singular values of the inputs' centred Hankel matrix, 1 for white noise.

    It has the first `depth_of_d` samples of the disturbances too.
    """
    n, controls = records.n, records.controls

    def columns(windows: Array) -> Array:
        disturbances = windows[:, :depth_of_d, n + controls :].reshape(len(windows), -1)
        return np.hstack([regressors(windows[:, :depth, n : n + controls]), disturbances])

    width = 1 + controls * depth + records.q * depth_of_d
    blocks = map(columns, records.windows(max(depth, depth_of_d)))
    padding = np.zeros((width, width))  # makes the factor square, however few the windows
    R = triangle(chain([padding], blocks), width)
    centred = R[1:, 1:]  # what is left once the column of ones is taken out
    lengths = np.linalg.norm(centred, axis=0)
    lengths[lengths <= tolerances.CONSTANT_INPUT * abs(R[0, 0])] = np.inf
    return np.asarray(svdvals(centred / lengths))
