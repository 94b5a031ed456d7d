"""Constraint rows as the solvers want them: normalised, two-sided, each direction once."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .._arrays import Array, Matrix
from ..problem import Rows
from ..scaling import Scaling

TOLERANCE = 1e-7  # how far a row may be exceeded, relative to its scale
OUTWARD = np.array([-1.0, 1.0])  # the way out through a lower and an upper limit


@dataclass(frozen=True, eq=False)
class Band:
    """The rows ``limits[:, 0] <= C y <= limits[:, 1]``. Two columns mean lower and upper."""

    C: Matrix
    limits: Array
    slack: Array  # what is tolerated beyond each limit
    units: Array  # the user's units in one normalised unit
    labels: NDArray[Any]
    step: NDArray[np.intp]
    on_input: NDArray[np.bool_]  # the row involves the input
    hard: NDArray[np.bool_]  # a bound on one input, which is never exceeded

    @staticmethod
    def of_step(rows: Rows, scaling: Scaling, n: int) -> Band:
        """Normalise the rows of one step, and merge those that are parallel."""
        H = sparse.csr_array(rows.H * scaling.scale)
        H.sort_indices()
        h = rows.h - rows.H @ scaling.centre
        seen: dict[bytes, int] = {}
        source: list[int] = []
        factors = []
        limits = np.tile([-np.inf, np.inf], (len(h), 1))
        units, labels = np.ones_like(limits), np.empty(limits.shape, dtype=object)
        for i in range(len(h)):
            entries = slice(H.indptr[i], H.indptr[i + 1])
            factor = np.copysign(np.abs(H.data[entries]).max(), H.data[entries][0])
            key = H.indices[entries].tobytes() + (H.data[entries] / factor).round(14).tobytes()
            if key not in seen:
                seen[key] = len(source)
                source.append(i)
                factors.append(factor)
            place = seen[key], int(factor > 0)
            if h[i] / abs(factor) < abs(factor) / factor * limits[place]:
                limits[place], units[place], labels[place] = (
                    h[i] / factor,
                    abs(factor),
                    rows.labels[i],
                )
        size = len(source)
        C = sparse.csr_array(H[source] / np.reshape(factors, (size, 1)))
        limits = limits[:size]
        # Limits that differ by rounding alone are an equality.
        rounding = 10 * scaling.rounding
        narrow = np.abs(limits[:, 1] - limits[:, 0]) < 1e-13 + rounding
        limits[narrow] = limits[narrow].mean(axis=1, keepdims=True)
        slack = TOLERANCE * (1 + np.abs(np.where(np.isfinite(limits), limits, 0))) + rounding
        on_input = np.diff(C[:, n:].indptr) > 0
        hard = on_input & (np.diff(C.indptr) == 1) & (limits[:, 0] <= limits[:, 1])
        step = np.zeros(size, dtype=np.intp)
        return Band(C, limits, slack, units[:size], labels[:size], step, on_input, hard)

    @staticmethod
    def over_time(stage: Band, last: Band, horizon: int) -> Band:
        """Repeat `stage` for t < T and follow it with `last`."""
        C = sparse.block_diag([sparse.kron(sparse.eye_array(horizon), stage.C, "csr"), last.C])
        parts = {
            field.name: np.concatenate(
                [vars(stage)[field.name]] * horizon + [vars(last)[field.name]]
            )
            for field in fields(Band)[1:]
        }
        parts["step"] = np.repeat(np.arange(horizon + 1), [len(stage)] * horizon + [len(last)])
        return Band(sparse.csr_array(C), **parts)

    def __len__(self) -> int:
        return len(self.limits)

    def __getitem__(self, rows: NDArray[np.bool_]) -> Band:
        return Band(*(vars(self)[field.name][np.flatnonzero(rows)] for field in fields(Band)))

    def excess(self, y: Array) -> Array:
        """Return by how much `y` is beyond each limit; negative inside."""
        return np.asarray(((self.C @ y)[:, None] - self.limits) * OUTWARD)

    @property
    def equal(self) -> NDArray[np.bool_]:
        return np.asarray(self.limits[:, 0] == self.limits[:, 1])
