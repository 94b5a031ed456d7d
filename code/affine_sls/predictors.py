"""Least-squares predictors, for data that Theorem 2 cannot take as they are.

A window is ``past + T + 1`` consecutive samples [x, u], normalised. A predictor gives its last T
states from its first ``past + 1`` states and its inputs.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular

from ._arrays import Array
from .records import triangle
from .scaling import Scaling

METHODS = ("one-step", "multi-step", "projection")


@dataclass(frozen=True, eq=False)
class Predictor:
    """``x_{k+1} = offset[k] + gain[k] @ window + free[k] @ gamma``, for k = 0..T-1."""

    past: int
    offset: Array  # (T, n)
    gain: Array  # (T, n, entries of a window); a state depends on earlier states only
    free: Array  # (T, n, r): the ways in which a plan may depart from the prediction
    weight: float | None = None  # on |gamma|^2, in the units of J; None for the default

    def predict(self, windows: Array, offset: float = 1.0) -> Array:
        """Return a copy of the windows with their last T states predicted."""
        result, n = windows.copy(), self.offset.shape[1]
        for k, (constant, gain) in enumerate(zip(self.offset, self.gain, strict=True)):
            result[:, self.past + k + 1, :n] = (
                offset * constant + result.reshape(len(result), -1) @ gain.T
            )
        return result

    def rescaled(self, old: Scaling, new: Scaling) -> Predictor:
        """Return the same predictor for signals that are normalised by `new`."""
        n, depth = self.offset.shape[1], self.past + len(self.offset) + 1
        a, b = new.scale / old.scale, (new.centre - old.centre) / old.scale
        offset = (self.offset + self.gain @ np.tile(b, depth) - b[:n]) / a[:n]
        gain = self.gain * np.tile(a, depth) / a[:n, None]
        return replace(self, offset=offset, gain=gain, free=self.free / a[:n, None])


def depth(method: str, past: int, horizon: int) -> int:
    """Return the length of the windows that `fit` needs."""
    return past + (1 if method == "one-step" else horizon) + 1


def fit(method: str, blocks: Iterable[Array], n: int, m: int, past: int, horizon: int) -> Predictor:
    """Fit a predictor to blocks of windows, of which the first `depth` samples are used."""
    T, length = horizon, depth(method, past, horizon)
    entry = np.arange(length * (n + m)).reshape(length, n + m)
    known = np.concatenate([entry[:past].ravel(), entry[past, :n], entry[past:-1, n:].ravel()])
    order, q = np.append(known, entry[past + 1 :, :n]), 1 + len(known)
    count = 0

    def rows() -> Iterable[Array]:
        nonlocal count
        for windows in blocks:
            count += len(windows)
            yield np.column_stack(
                [np.ones(len(windows)), windows.reshape(len(windows), -1)[:, order]]
            )

    R = triangle(rows(), 1 + len(order))
    offset, gain = np.zeros((T, n)), np.zeros((T, n, (past + T + 1) * (n + m)))
    free: Array = np.zeros((T, n, 0))
    if method == "one-step":
        # With more past than the plant needs, exact data leave many fits; this is the least.
        rule = np.linalg.lstsq(R[:, :q], R[:, q:], rcond=1e-10)[0].T
        for k in range(T):
            offset[k], gain[k][:, known + k * (n + m)] = rule[:, 0], rule[:, 1:]
        return Predictor(past, offset, gain, free)
    # A trace of damping makes the triangle invertible whatever the data.
    R = triangle([R, 1e-7 * np.sqrt(count) * np.eye(q, len(R.T))], len(R.T))
    for k in range(T):
        # The multi-step predictor is causal. The projection, like (14), may use every input.
        used = q - m * (T - 1 - k) if method == "multi-step" else q
        rule = solve_triangular(R[:used, :used], R[:used, q + k * n : q + (k + 1) * n]).T
        offset[k], gain[k][:, known[: used - 1]] = rule[:, 0], rule[:, 1:]
    if method != "multi-step":
        # What the part of g outside the regressors' row space adds: the span of the residuals.
        U, spread, _ = np.linalg.svd(R[q:, q:].T / np.sqrt(count), full_matrices=False)
        kept = spread > 1e-10
        free = (U * (spread if method == "projection" else 1))[:, kept].reshape(T, n, -1)
    return Predictor(past, offset, gain, free, 0.0 if method == "unregularised" else None)
