"""Trajectories and system responses from data: Definitions 2 and 3, and Theorem 2.

Let x~ and u~ be noiseless data, H its Hankel matrix of depth T + 1, and 1' a row of ones. Let
(A, B) be controllable, and u~ persistently exciting of order n + (T + 1) + 1. Then, by Lemma 2, the
trajectories of the plant are exactly the

    [x; u] = [H(x~); H(u~)] g,  with 1'g = 1.

Theorem 2 takes one such g for each column of the response. The paper's T and L swap their roles
between the two statements; we follow the theorem. `data/weights.py` applies both to a user's data.
"""

from __future__ import annotations

from bisect import bisect_left
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from .. import _checks as check
from .. import tolerances
from .._checks import Array
from ..errors import InvalidInputError

MAX_ENTRIES = 50_000_000  # of a Hankel matrix that is formed in full
EXCITATION_RANK = 1e-12  # a singular value counts if it is above this share of the largest
MAX_ROWS = 6_000  # of one whose rank is taken


def hankel_matrix(signal: ArrayLike, depth: int) -> Array:
    """Return the Hankel matrix of Definition 2: column j holds samples j to j + depth - 1.

    Examples
    --------
    >>> hankel_matrix([1, 2, 3, 4], depth=2)
    array([[1., 2., 3.],
           [2., 3., 4.]])
    """
    samples = check.signal("signal", signal)
    depth = check.count("depth", depth)
    length, width = samples.shape
    columns = length - depth + 1
    if columns < 1:
        raise InvalidInputError(f"depth is {depth}, but signal has only {length} samples")
    check.within_limit("the Hankel matrix's size", depth * width * columns, MAX_ENTRIES)
    windows = sliding_window_view(samples, depth, axis=0)  # (columns, width, depth)
    return windows.T.reshape(depth * width, columns).copy()


def excitation_order(signal: ArrayLike, limit: int | None = None) -> int:
    """Return the largest depth at which the Hankel matrix has full row rank (Definition 3).

    The paper says "full rank", and means the rows. The search stops at `limit`,
    which a long signal needs.

    Examples
    --------
    >>> excitation_order(np.sin(0.3 * np.arange(200)))
    2
    """
    samples = check.signal("signal", signal)
    length, width = samples.shape
    deepest = (length + 1) // (width + 1)  # any deeper matrix has fewer columns than rows
    if limit is not None:
        deepest = min(deepest, check.count("limit", limit))
    check.within_limit("the deepest matrix's height", deepest * width, MAX_ROWS, "Set limit")
    samples = samples / np.abs(samples).max(axis=0, initial=tolerances.TINY)  # free of units

    def is_deficient(order: int) -> bool:
        H = hankel_matrix(samples, order)
        return bool(np.linalg.matrix_rank(H, rtol=EXCITATION_RANK) < len(H))

    # A signal that is exciting of some order is so of every lower one, so we can bisect.
    return bisect_left(range(1, deepest + 1), True, key=is_deficient)


def map_weights(G: Any, g_hat: Any) -> Any:
    """Return ``[G - g_hat 1', g_hat]``, of arrays or of cvxpy expressions.

    By Theorem 2, the Hankel matrix times this is the response [Phi{0}, phi].
    """
    n = G.shape[1]
    linear = G - g_hat @ np.ones((1, n))  # g_hat is a column
    # [linear, 0] + [0, g_hat]
    return linear @ np.eye(n, n + 1) + g_hat @ np.eye(1, n + 1, n)
