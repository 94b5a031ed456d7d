"""Choose how to use data that are not exact, by how well each way predicts the record."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, product

import numpy as np
from scipy.linalg import svdvals

from . import predictors
from ._arrays import Array, count
from .errors import DataError
from .predictors import Predictor
from .records import Records, triangle
from .system import AffineSystem

PASTS = (0, 1, 2, 3, 4, 6, 8, 12, 16)  # those that past="auto" tries
WEAK = 0.025  # an input pattern this small beside the input itself is hardly there
_FOLDS, _MOST_WINDOWS = 5, 3000


@dataclass(frozen=True, eq=False)
class Choice:
    """A predictor fitted to the whole record, and what validation said of its kind."""

    method: str
    predictor: Predictor
    exact: bool
    error: Array  # RMS of each state T steps ahead, in the user's units; inf if unknown
    hold: Array  # the same for holding the last value
    notes: list[str]

    def describe(self, plant: AffineSystem, horizon: int, soft: bool) -> str:
        """Return the warning that says what was done with data that are not exact."""
        past, (error, hold) = (
            self.predictor.past,
            (
                ", ".join(
                    f"{v:.2g}{unit and ' '}{unit} in {name}"
                    for v, (name, unit) in zip(values, plant.states.items(), strict=True)
                )
                for values in (self.error, self.hold)
            ),
        )
        parts = [
            f'The data are noisy or lack a state. Using method="{self.method}" with past={past}'
            + (", and soft state constraints" if soft else "")
        ]
        if self.method == "unregularised":
            parts.append("Its plans are bound by no prediction, and are not to be trusted")
        elif np.isfinite(self.error).all():
            parts.append(
                f"On parts of the record left out of the fit, its RMS error {horizon} steps ahead "
                f"is {error} (holding the last value: {hold})"
            )
        else:
            parts.append("The record is too short to test its predictions")
        return ". ".join(parts + self.notes)


def pasts(past: object) -> Sequence[int]:
    """Return the numbers of past samples to try, for the argument `past`."""
    return PASTS if isinstance(past, str) and past == "auto" else [count("past", past, 0)]


def choose(records: Records, horizon: int, methods: Sequence[str], pasts: Sequence[int]) -> Choice:
    """Return the best of the methods and pasts. The least past that fits exactly needs no test."""
    n, m = records.n, records.m
    if pasts[0] == 0:
        records.require_rank(horizon)
    else:
        _require_inputs(records, horizon, pasts[0])
    pasts = [pasts[0]] + [
        k for k in pasts[1:] if _windows(records, k, horizon) >= 2 * _unknowns(records, k, horizon)
    ]

    def fitted(method: str, past: int) -> Predictor:
        windows = records.windows(predictors.depth(method, past, horizon))
        return predictors.fit(method, windows, n, m, past, horizon)

    for past in pasts:
        if _exact(records, past):
            _require_inputs(records, horizon, past)
            return Choice("exact", fitted("one-step", past), True, np.zeros(n), np.zeros(n), [])
    if list(methods) == ["exact"]:
        raise DataError(f"no noise-free affine plant with past = {pasts[-1]} fits these data")
    windows = sample(records, pasts[-1] + horizon + 1)
    scores = {}
    for past, method in product(pasts, methods):
        errors = _held_out(method, windows[:, pasts[-1] - past :], n, past, horizon)
        scores[method, past] = (
            np.sqrt(np.mean(errors**2)),
            np.sqrt(np.mean(errors[:, -1] ** 2, axis=0)),
        )
    best = min(score for score, _ in scores.values())
    # The candidates come simplest first, and a near tie goes to the simpler.
    method, past = next(key for key, (score, _) in scores.items() if score <= 1.02 * best)
    scale = records.scaling.scale[:n]
    hold = np.sqrt(np.mean((windows[:, -1, :n] - windows[:, pasts[-1], :n]) ** 2, axis=0)) * scale
    error = scores[method, past][1] * scale
    notes = weak_excitation(records, past + horizon + 1)
    if not np.sum((error / scale) ** 2) < np.sum((hold / scale) ** 2):
        notes.append("It is not shown to beat holding the last value: do not trust this controller")
    return Choice(method, fitted(method, past), False, error, hold, notes)


def sample(records: Records, depth: int) -> Array:
    """Return windows in the order of time, evenly thinned if there are very many."""
    stride = 1 + records.samples // _MOST_WINDOWS
    blocks = [block[::stride].copy() for block in records.windows(depth)]
    if not blocks:
        raise DataError(f"no stretch of the data has {depth} samples")
    return np.concatenate(blocks)


def _held_out(method: str, windows: Array, n: int, past: int, horizon: int) -> Array:
    """Return each window's prediction errors, from a fit to the rest of the record."""
    m, size = windows.shape[2] - n, len(windows)
    errors = np.empty((size, horizon, n))
    unknowns = (past + 1) * (n + m) + 1 + (0 if method == "one-step" else m * (horizon - 1))
    for test in np.array_split(np.arange(size), min(_FOLDS, size)):
        # Neighbouring windows share samples with those under test. Leave them out, if affordable.
        gap = min(horizon, (size - len(test) - unknowns) // 4)
        if gap < 0:
            return np.full_like(errors, np.inf)
        train = [windows[: max(0, test[0] - gap)], windows[test[-1] + 1 + gap :]]
        predictor = predictors.fit(method, [np.concatenate(train)], n, m, past, horizon)
        errors[test] = (predictor.predict(windows[test]) - windows[test])[:, past + 1 :, :n]
    return np.clip(np.nan_to_num(errors, nan=1e100), -1e100, 1e100)


def _exact(records: Records, past: int) -> bool:
    """Whether each state follows from the `past + 1` samples before it, to the noise threshold."""
    if past == 0:
        return records.exact
    rule = predictors.fit("one-step", records.windows(past + 2), records.n, records.m, past, 1)
    return all(
        np.abs(rule.predict(w) - w).max() <= records.noise_threshold * max(1, np.abs(w).max())
        for w in records.windows(past + 2)
    )


def _windows(records: Records, past: int, horizon: int) -> int:
    return sum(max(len(u) - past - horizon, 0) for _, u in records.stretches)


def _unknowns(records: Records, past: int, horizon: int) -> int:
    return records.rank_needed(horizon) + past * (records.n + records.m)


def _require_inputs(records: Records, horizon: int, past: int) -> None:
    """With past samples the states may be redundant, but the inputs must still be free."""
    needed = _unknowns(records, past, horizon)
    if _windows(records, past, horizon) < needed:
        least = needed + past + horizon
        raise DataError(
            f"horizon {horizon} with past = {past} takes at least {least} samples in one stretch; "
            f"the data have {records.samples}. Record more, or shorten one of the two",
            _windows(records, past, horizon),
            needed,
            least,
        )
    values = input_spectrum(records, past + horizon + 1)
    if values[-1] < 1e-8:
        rank = int(np.sum(values >= 1e-8))
        raise DataError(
            f"the inputs' Hankel matrix has rank {rank} and needs rank {len(values)}. "
            + records.advice(horizon),
            rank,
            len(values),
            needed + past + horizon,
        )


def input_spectrum(records: Records, depth: int) -> Array:
    """Return the singular values of the inputs' centred Hankel matrix, 1 for white noise."""
    n, width = records.n, 1 + records.m * depth
    blocks = (
        np.column_stack([np.ones(len(w)), w[..., n:].reshape(len(w), -1)])
        for w in records.windows(depth)
    )
    R = triangle(
        chain([np.zeros((width, width))], blocks), width
    )  # square, however few the windows
    size = np.linalg.norm(R[1:, 1:], axis=0)
    return np.asarray(svdvals(R[1:, 1:] / np.where(size > 1e-9 * abs(R[0, 0]), size, np.inf)))


def weak_excitation(records: Records, depth: int) -> list[str]:
    """Return a warning if the inputs pass a rank test only barely."""
    least = input_spectrum(records, depth)[-1]
    if least >= WEAK or _windows(records, 0, depth - 1) < 2 * records.m * depth:
        return []
    return [
        f"The excitation is weak: the inputs' least singular value is {least:.1e}, where white "
        f"noise gives about 1 and {WEAK} is the threshold. Rounding or noise alone may supply the "
        "rank. Drive each input with its own random steps"
    ]
