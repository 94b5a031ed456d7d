"""The largest set that ``e+ = A e + w`` never leaves, by linear programs.

The method is that of Gilbert and Tan (1991), and of Kolmanovsky and Gilbert (1998) if w is not 0.
"""

from __future__ import annotations

from collections import deque

import numpy as np

from ..._checks import Array
from ...errors import InvalidInputError, SolverError

MAX_ROWS = 1_000
MAX_TERMS = 100_000  # of the series in `reach`
TOLERANCE = 1e-9  # a row is implied if the others keep it to within this, relatively
_OPTIONS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def reach(A: Array, F: Array, w: Array) -> Array:
    """Return how far disturbances within `w` can ever push each row of ``F e``, from e = 0."""
    total, negligible = np.zeros(len(F)), 1e-14 * np.abs(F).max(axis=1, keepdims=True)
    for _ in range(MAX_TERMS if w.any() else 0):
        total, F = total + np.abs(F) @ w, F @ A
        if (np.abs(F) <= negligible).all():
            break
    return total


def maximal_set(A: Array, F: Array, f: Array, w: Array) -> tuple[Array, Array]:
    """Return the facets of the largest invariant set within ``F e <= f``, for f above `reach`."""
    # Each row is scaled to a bound of 1. One that has all but vanished would bind only 1e9
    # times further out than its ancestor did, and is dropped.
    rows = F / f[:, None]
    waiting = deque(zip(rows, TOLERANCE * np.abs(rows).max(axis=1), strict=True))
    kept = rows[:0]
    while waiting:
        row, floor = waiting.popleft()
        if np.abs(row).max() <= floor or _implied(row, kept):
            continue
        if len(kept) == MAX_ROWS or np.abs(row) @ w >= 1:
            raise InvalidInputError(
                f"the terminal set was not complete after {len(kept):,} inequalities; the limit "
                f"is {MAX_ROWS:,}. Choose a gain that settles faster, or bound every state"
            )
        kept = np.vstack([kept, row])
        waiting.append((row @ A / (1 - np.abs(row) @ w), floor))
    for i in reversed(range(len(kept))):
        others = np.delete(kept, i, axis=0)
        kept = others if _implied(kept[i], others) else kept
    sizes = np.abs(kept).max(axis=1)
    return kept / sizes[:, None], 1 / sizes


def _implied(row: Array, rows: Array) -> bool:
    """Whether ``rows e <= 1`` implies ``row e <= 1``."""
    from scipy.optimize import linprog  # slow to import

    # The row itself, relaxed, keeps the program bounded. Its size is the unit of length.
    G = np.vstack([rows, row / 2])
    sizes = np.abs(G).max(axis=1)
    G, h = G / sizes[:, None], sizes[-1] / sizes
    for method in ("highs-ds", "highs-ipm"):
        found = linprog(-G[-1], G, h, bounds=(None, None), method=method, options=_OPTIONS)
        if found.status == 0:
            return bool(-2 * found.fun <= 1 + TOLERANCE)
    raise SolverError(f"a linear program for the terminal set failed: {found.message}")
