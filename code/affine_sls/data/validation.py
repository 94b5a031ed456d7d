"""Compare predictors by their errors on parts of the record that their fits left out."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from .._checks import Array
from . import predictors
from .feedback import LaterInputs
from .regression import Indices
from .sample import Sample

FOLDS = 5
_NEAR_TIE = 1.01  # a longer past must earn its place by 1% of the error
_STRETCH = 1.5  # how much longer than the best a past may be, if it is not shown to be worse
_ROWS_PER_GAP = 4  # so the gaps on both sides of a block take at most half the rows to spare
_HUGE = 1e50  # stands for the error of a prediction that overflows; its fourth power is finite

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class Score:
    """How one predictor did, in normalised states."""

    by_fold: Array  # the mean squared error over all T steps, without the noise that inputs reveal
    final: Array  # the RMS error of each state T steps ahead, as measured

    @property
    def overall(self) -> float:
        return float(np.sqrt(self.by_fold.mean()))


class CrossValidation:
    """Scores predictors with up to `past` past samples, all on the same blocks of time."""

    def __init__(
        self, sample: Sample, horizon: int, past: int, later: LaterInputs | None, progress: bool
    ) -> None:
        self._sample = sample
        self._horizon = horizon
        self._progress = progress
        self._moments = sample.having(past, horizon)
        windows = sample.windows(self._moments, 0, horizon)
        self._present = windows[:, 0, : sample.n]
        self._measured = windows[:, 1:, : sample.n]
        # A predictor that reads the noise off later inputs must gain nothing by it.
        self._fair = self._measured.copy()
        if later is not None:
            covered = np.isin(self._moments, sample.having(later.past, horizon))
            self._fair[covered] -= later.revealed(self._moments[covered], horizon)

    def holding(self) -> Array:
        """Return the RMS error of each state T steps ahead, if the last value is held."""
        return rms(self._measured[:, -1] - self._present)

    def predicting_the_mean(self) -> Array:
        """Return the same for predicting the mean."""
        return rms(self._measured[:, -1] - self._present.mean(axis=0))

    def can_keep_apart(self, method: str, past: int) -> bool:
        """Whether the record affords the full gap. Without it, a fit sees the states under test."""
        sample, T = self._sample, self._horizon
        training = len(self._moments) * (FOLDS - 1) / FOLDS
        spare = training - predictors.unknowns(method, sample.n, sample.m, past, T)
        return spare >= _ROWS_PER_GAP * T

    def score(self, method: str, past: int, apart: bool = True) -> Score | None:
        """Return the score, or None if the record is too short.

        With `apart`, the fits also leave out what lies up to a horizon from the block under test.
        """
        if len(self._moments) < FOLDS:
            return None
        folds = np.array_split(np.arange(len(self._moments)), FOLDS)
        predicted = np.empty_like(self._measured)
        for fold in tracked(folds, f"{method}, past={past}", self._progress):
            prediction = self._predict(method, past, self._moments[fold], apart)
            if prediction is None:
                return None
            predicted[fold] = prediction
        fair_errors = _finite(predicted) - _finite(self._fair)
        by_fold = np.array([np.mean(fair_errors[fold] ** 2) for fold in folds])
        return Score(by_fold, rms(_finite(predicted[:, -1]) - self._measured[:, -1]))

    def score_pasts(self, method: str, pasts: Sequence[int]) -> dict[int, Score]:
        """Return the scores of those pasts that the record is long enough to test."""
        # A one-step fit uses single transitions, so it can learn little from the block's
        # neighbours, and a short record cannot spare them.
        apart = method != "one-step"
        scores = {}
        for past in tracked(pasts, "trying pasts", self._progress):
            score = self.score(method, past, apart)
            if score is not None:
                scores[past] = score
        return scores

    def _predict(self, method: str, past: int, tested: Indices, apart: bool) -> Array | None:
        """Return the predictions from the `tested` moments, by a fit to the others."""
        sample, T = self._sample, self._horizon
        ahead = predictors.depth(method, past, T) - past - 1
        usable = sample.having(past, ahead)
        first, last = sample.times[tested[[0, -1]]]
        distance = np.maximum(first - sample.times[usable], sample.times[usable] - last)
        spare = np.sum(distance > 0) - predictors.unknowns(method, sample.n, sample.m, past, T)
        if spare < 0:
            return None
        gap = min(T, spare // _ROWS_PER_GAP) if apart else 0
        training = sample.windows(usable[distance > gap], past, ahead)
        predictor = predictors.fit(method, [training], sample, past, T)
        with np.errstate(over="ignore", invalid="ignore"):  # the fit may be unstable
            windows = predictor.predict(sample.windows(tested, past, T))
        return windows[:, past + 1 :, : sample.n]


def best_past(scores: dict[int, Score]) -> int:
    """Return the past to use on the whole record."""
    least = min(score.overall for score in scores.values())
    best = min(past for past, score in scores.items() if score.overall <= _NEAR_TIE * least)

    # Each fit saw only part of the record, which favours short pasts. So lean the other way:
    # go a little longer, if the loss is within its own standard error.
    def not_shown_worse(past: int) -> bool:
        loss = scores[past].by_fold - scores[best].by_fold
        return bool(loss.mean() <= loss.std(ddof=1) / np.sqrt(FOLDS))

    return max(past for past in scores if past <= _STRETCH * best and not_shown_worse(past))


def rms(errors: Array) -> Array:
    """Return the root mean square along the first axis."""
    return np.asarray(np.sqrt(np.mean(errors**2, axis=0)))


def tracked(items: Sequence[Item], description: str, progress: bool) -> Iterable[Item]:
    """Return the items, with a progress bar if one is wanted and there is a terminal for it."""
    if not progress:
        return items
    from tqdm import tqdm

    return tqdm(items, description, leave=False, disable=None)


def _finite(values: Array) -> Array:
    return np.clip(np.nan_to_num(values, nan=_HUGE), -_HUGE, _HUGE)
