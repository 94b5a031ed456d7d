"""Clarabel, called directly, with the accuracy that the package asks of it."""

from __future__ import annotations

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ..._checks import Array, Matrix

# It aims at the first three, and an answer that meets only the reduced ones still counts.
_SETTINGS: dict[str, Any] = {
    "tol_gap_abs": 1e-13,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
    **dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-10),
    "max_threads": 1,
}
# Settings to try in turn, where it stalls. Only the last settles for less.
ATTEMPTS = [
    _SETTINGS,
    _SETTINGS | {"static_regularization_constant": 1e-11, "equilibrate_enable": False},
    _SETTINGS
    | dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10)
    | dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-8)
    | {"max_step_fraction": 0.9},
]


def solve(
    P: Matrix, q: Array, A: Matrix, b: Array, equalities: int, cones: list[int]
) -> tuple[Array, Array] | None:
    """Return the z that minimises ``z'Pz/2 + q'z`` and its multipliers, or None.

    The rows of ``b - Az`` are first zero, then at least zero, then in second-order `cones`.
    """
    kinds = [
        clarabel.ZeroConeT(equalities),
        clarabel.NonnegativeConeT(len(b) - equalities - sum(cones)),
        *map(clarabel.SecondOrderConeT, cones),
    ]
    P, A, status = sparse.triu(P, format="csc"), A.tocsc(), clarabel.SolverStatus
    for attempt in ATTEMPTS:
        settings = clarabel.DefaultSettings()
        for name, value in (attempt | {"verbose": False}).items():
            setattr(settings, name, value)
        result = clarabel.DefaultSolver(P, q, A, b, kinds, settings).solve()
        if result.status in (status.Solved, status.AlmostSolved):
            return np.array(result.x), np.array(result.z)
    return None
