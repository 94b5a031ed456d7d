"""Fit one step of a plant to a short record, quickly enough to do so at every step of a loop."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import svdvals

from .. import _labels, tolerances
from .._checks import Array
from ..errors import DataError
from ..numerics.dynamics import Dynamics, ModelDynamics
from . import predictors
from .dynamics import FittedDynamics
from .excitation import LEAST_STRENGTH, effect_of
from .records import Records
from .regression import NestedFits
from .sample import columns_of, regressors

LONGEST_WINDOW = 10_000  # samples; a controller keeps so many of its record, for a loop to refit
_PARTS = 3  # in which an input's motion is measured apart
SPARE_SAMPLES = 3  # beyond the coefficients; without them, a misfit could not show


class Fit(NamedTuple):
    """A one-step rule, with the evidence that it rests on."""

    dynamics: Dynamics
    dither: Array  # the RMS of the part of each input that no other signal explains
    evenness: Array  # that RMS in the calmest third of the record, over the whole record's


def samples_needed(n: int, m: int, past: int) -> int:
    """Return the least length of a record, for n states and m inputs and disturbances."""
    return predictors.unknowns("one-step", n, m, past, 1) + SPARE_SAMPLES + past + 1


def refitted(records: Records, horizon: int, past: int) -> Fit:
    """Return the one-step rule with so many past samples.

    Raise DataError unless the signals move apart from each other, and each input shows its effect.
    """
    n, m = records.n, records.m
    windows = np.concatenate([np.zeros((0, past + 2, n + m)), *records.windows(past + 2)])
    if len(windows) < predictors.unknowns("one-step", n, m, past, 1) + SPARE_SAMPLES:
        needed = samples_needed(n, m, past)
        raise DataError(f"a fit takes {needed} samples in one stretch; there are {records.samples}")
    known, next_states = regressors(windows[:, :-1]), windows[:, -1, :n]

    # Earlier samples may repeat what the newest says, since a past can be longer than it must.
    newest = known[:, 1 : 1 + n + m]
    moves = newest - newest.mean(axis=0)
    spread = np.linalg.norm(moves, axis=0)
    still = spread <= tolerances.NEGLIGIBLE * np.linalg.norm(newest, axis=0)
    if still.any():
        title = _labels.titles(records.described, list(_labels.KINDS))[still.argmax()]
        raise DataError(f"{title} is constant, and cannot be told from the offset s")
    if svdvals(moves / spread)[-1] < tolerances.APART:
        raise DataError("the signals do not move apart from each other")

    dither, evenness = np.empty((2, records.controls))
    for i, title in enumerate(_labels.titles(records.described, ["inputs"])):
        own = columns_of(n + i, n + m, past)
        if not effect_of(own, known, next_states).strength > LEAST_STRENGTH:
            raise DataError(f"the effect of {title} does not stand clear of the noise")
        others = np.delete(known, own, axis=1)
        signals = np.column_stack([others, known[:, own[0]] * records.scaling.scale[n + i]])
        dither[i] = _own_motion(signals)
        calmest = min(map(_own_motion, np.array_split(signals, _PARTS)))
        evenness[i] = calmest / max(dither[i], tolerances.TINY)

    rule = predictors.fit("one-step", [windows], records, past, horizon)
    fitted = FittedDynamics(records.recursion(), rule, records.scaling)
    # Without past samples the rule is a plant like any other.
    dynamics = fitted if past else ModelDynamics(fitted.at_rest(), horizon)
    return Fit(dynamics, dither, evenness)


def _own_motion(signals: Array) -> float:
    """Return the RMS of what the other columns leave of the last; 0 if there are too few rows."""
    others = signals.shape[1] - 1
    if len(signals) <= others:
        return 0.0
    left = NestedFits(signals[:, :-1], signals[:, -1:]).squared_error(others)
    return float(np.sqrt(left[0] / (len(signals) - others)))
