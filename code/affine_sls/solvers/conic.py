"""Clarabel, called directly, with the accuracy that the package asks of it."""

from __future__ import annotations

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from .._arrays import Array, Matrix

# It aims at the first three, and an answer that meets only the reduced ones still counts.
SETTINGS = {
    "tol_gap_abs": 1e-13,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
    "reduced_tol_gap_abs": 1e-9,
    "reduced_tol_gap_rel": 1e-8,
    "reduced_tol_feas": 1e-8,
    "max_threads": 1,
}
# Changes to try in turn, where it stalls.
ATTEMPTS: list[dict[str, Any]] = [
    {},
    {"static_regularization_constant": 1e-11, "equilibrate_enable": False},
    {"tol_gap_abs": 1e-9, "tol_gap_rel": 1e-9, "tol_feas": 1e-9, "max_step_fraction": 0.9},
]


def solver(
    P: Matrix, q: Array, A: Matrix, b: Array, equalities: int, cones: list[int], **changes: Any
) -> Any:
    """Set up ``min z'Pz/2 + q'z``. The rows of ``b - Az`` are zero, then >= 0, then in `cones`."""
    settings = clarabel.DefaultSettings()
    for name, value in (SETTINGS | {"verbose": False, "presolve_enable": False} | changes).items():
        setattr(settings, name, value)
    kinds = [
        clarabel.ZeroConeT(equalities),
        clarabel.NonnegativeConeT(len(b) - equalities - sum(cones)),
        *map(clarabel.SecondOrderConeT, cones),
    ]
    return clarabel.DefaultSolver(sparse.triu(P, format="csc"), q, A.tocsc(), b, kinds, settings)


def solve(prepared: Any) -> tuple[Array, Array] | None:
    """Return the optimum and its multipliers, or None."""
    result = prepared.solve()
    if result.status not in (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved):
        return None
    return np.array(result.x), np.array(result.z)
