"""Constraint rows as the solvers want them: normalised, two-sided, each direction once."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from .. import tolerances
from .._checks import Array, Matrix
from ..paper.constraints import Rows
from .rows import is_bound
from .scaling import Scaling

OUTWARD = np.array([-1.0, 1.0])  # the way out through a lower and an upper limit


@dataclass(frozen=True, eq=False)
class Band:
    """The rows ``limits[:, 0] <= C y <= limits[:, 1]``. Two columns mean lower and upper."""

    C: Matrix
    limits: Array
    allowance: Array  # what is tolerated beyond each limit, whatever the request
    units: Array  # the user's units in one normalised unit
    labels: NDArray[Any]
    step: NDArray[np.intp]
    on_state: NDArray[np.bool_]  # the row involves the state
    on_input: NDArray[np.bool_]  # the row involves the input
    hard: NDArray[np.bool_]  # a bound on one input, which is never exceeded

    @staticmethod
    def of_step(rows: Rows, allowed: Array, scaling: Scaling, n: int, soft: bool) -> Band:
        """Normalise the rows of one step, each with what it is `allowed` in the user's units.

        Parallel rows are merged into the tightest, unless they are `soft` and each has a price.
        """
        H = sparse.csr_array(rows.H * scaling.scale)
        H.sort_indices()
        h = rows.h - rows.H @ scaling.centre
        limits = np.tile([-np.inf, np.inf], (len(h), 1))
        allowance, units = np.zeros_like(limits), np.ones_like(limits)
        labels = np.empty(limits.shape, dtype=object)
        places: dict[object, int] = {}  # the band's row for each direction
        sources: list[int] = []
        factors: list[float] = []
        for i in range(len(h)):
            entries = slice(H.indptr[i], H.indptr[i + 1])
            columns, values = H.indices[entries], H.data[entries]
            factor = np.copysign(np.abs(values).max(), values[0])
            direction = (
                columns.tobytes(),
                (values / factor).round(tolerances.PARALLEL_DIGITS).tobytes(),
            )
            key = i if soft and columns[0] < n else direction
            if key not in places:
                places[key] = len(sources)
                sources.append(i)
                factors.append(factor)
            side = int(factor > 0)
            place = places[key], side
            if h[i] / abs(factor) < OUTWARD[side] * limits[place]:
                limits[place] = h[i] / factor
                allowance[place] = allowed[i] / abs(factor)
                units[place] = abs(factor)
                labels[place] = rows.labels[i]

        size = len(sources)
        C = sparse.csr_array(H[sources] / np.reshape(factors, (size, 1)))
        limits, allowance = limits[:size], allowance[:size]
        # Limits that differ by rounding alone are an equality.
        width = np.abs(limits[:, 1] - limits[:, 0])
        rounding = tolerances.ROUNDING * (abs(C) @ np.abs(scaling.centre / scaling.scale))
        narrow = width <= tolerances.EQUALITY * allowance.min(axis=1) + rounding
        limits[narrow] = limits[narrow].mean(axis=1, keepdims=True)
        on_state, on_input = (np.diff(part.indptr) > 0 for part in (C[:, :n], C[:, n:]))
        hard = on_input & is_bound(C) & (limits[:, 0] <= limits[:, 1])
        step = np.zeros(size, dtype=np.intp)
        return Band(
            C, limits, allowance, units[:size], labels[:size], step, on_state, on_input, hard
        )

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

    @staticmethod
    def plain(C: Matrix, limits: Array, step: NDArray[np.intp]) -> Band:
        """Return rows of the solver's own, which are never to blame for infeasibility."""
        yes, labels = np.ones(len(limits), dtype=bool), np.empty(limits.shape, dtype=object)
        allowance, units = np.zeros(limits.shape), np.ones(limits.shape)
        return Band(sparse.csr_array(C), limits, allowance, units, labels, step, ~yes, yes, yes)

    @staticmethod
    def stack(parts: list[Band], width: int = 0) -> Band:
        """Put bands one below the other, each widened with zeros to the widest."""
        width = max(width, *(part.C.shape[1] for part in parts))
        C = sparse.vstack([widened(part.C, width) for part in parts], "csr")
        return Band(
            C, *(np.concatenate([vars(p)[f.name] for p in parts]) for f in fields(Band)[1:])
        )

    def __len__(self) -> int:
        return len(self.limits)

    def __getitem__(self, rows: NDArray[np.bool_]) -> Band:
        return Band(*(vars(self)[field.name][np.flatnonzero(rows)] for field in fields(Band)))

    def excess(self, y: Array, limits: Array) -> Array:
        """Return by how much `y` is beyond each limit; negative inside."""
        return np.asarray(((self.C @ y)[:, None] - limits) * OUTWARD)

    @cached_property
    def equal(self) -> NDArray[np.bool_]:
        return np.asarray(self.limits[:, 0] == self.limits[:, 1])

    @property
    def own(self) -> NDArray[np.bool_]:
        """Which rows are the solver's own. They have no label."""
        return np.asarray(~self.labels.astype(bool).any(axis=1))


def widened(M: Matrix, width: int, height: int | None = None) -> Matrix:
    """Return a sparse copy of M, with zeros added on the right and below."""
    M = sparse.csr_array(M, copy=True)
    M.resize((M.shape[0] if height is None else height, width))
    return M
