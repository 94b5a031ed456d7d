"""Feedback gains that keep an unstable plant's numbers small."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .._checks import Array

LARGEST_COST = 1e12  # a mode that no input reaches would grow until it swamped the others


def stabilising_gains(stages: Sequence[tuple[Array, Array]]) -> list[Array]:
    """Return the finite-horizon LQR gains, u = K x, for unit weights and the pairs (A, B).

    Unlike the algebraic Riccati equation, the recursion has an answer for every plant.
    """
    n, m = stages[0][1].shape
    P = np.eye(n)
    gains = []
    for A, B in reversed(stages):
        K = -np.linalg.lstsq(np.eye(m) + B.T @ P @ B, B.T @ P @ A, rcond=None)[0]
        closed = A + B @ K
        P = np.eye(n) + K.T @ K + closed.T @ P @ closed
        P /= max(1.0, np.abs(P).max() / LARGEST_COST)
        gains.append(K)
    return gains[::-1]
