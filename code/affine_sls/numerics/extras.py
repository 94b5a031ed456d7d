"""What problem (2) lacks: input changes and slacks, as further variables after the trajectory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from .._checks import Array, Matrix
from ..tolerances import FEASIBILITY
from .band import OUTWARD, Band, widened


def with_changes(
    band: Band, n: int, horizon: int, bounds: Array, units: Array, names: list[str]
) -> Band:
    """Add the variables u_k - u_{k-1}, with normalised `bounds` of shape (m, 2).

    The first m rows of the result define the first change; their limit is the previous input.
    """
    m, T, width = len(bounds), horizon, band.C.shape[1]
    difference = sparse.eye_array(T, T + 1) - sparse.eye_array(T, T + 1, k=-1)
    inputs = widened(sparse.kron(difference, sparse.eye_array(m, n + m, k=n), "csr"), width)
    step = np.repeat(np.arange(T), m)
    links = Band.plain(
        sparse.hstack([inputs, -sparse.eye_array(m * T)]), np.zeros((m * T, 2)), step
    )
    limits = Band.plain(
        sparse.eye_array(m * T, width + m * T, k=width), np.tile(bounds, (T, 1)), step
    )
    labels = [
        [f"the {side} bound on the change of {name}" for side in ("lower", "upper")]
        for name in names
    ]
    limits = replace(
        limits,
        labels=np.array(labels * T, dtype=object),
        allowance=FEASIBILITY * np.nan_to_num(np.abs(limits.limits), posinf=0),
        units=np.tile(units[:, None], (T, 2)),
        hard=~limits.hard,  # they can conflict with the input bounds, and must then be named
    )
    return Band.stack([links, band, limits[np.isfinite(limits.limits).sum(axis=1) > 0]])


def with_slacks(band: Band) -> tuple[Band, Matrix, Array]:
    """Give each limit of each row on the state a slack.

    With the new band come the row that each slack belongs to, and the user's units in the slack.
    """
    rows, sides = np.nonzero(np.isfinite(band.limits) & band.on_state[:, None])
    count, width = len(rows), band.C.shape[1]
    C = sparse.hstack([band.C[rows], sparse.diags_array(-OUTWARD[sides], shape=(count, count))])
    limits = np.tile([-np.inf, np.inf], (count, 1))
    limits[np.arange(count), sides] = band.limits[rows, sides]
    signs = sparse.eye_array(count, width + count, k=width)
    parts = [
        band[~band.on_state],
        replace(Band.plain(C, limits, band.step[rows]), allowance=band.allowance[rows]),
        Band.plain(signs, np.tile([0, np.inf], (count, 1)), band.step[rows]),
    ]
    return Band.stack(parts), band.C[rows], band.units[rows, sides]
