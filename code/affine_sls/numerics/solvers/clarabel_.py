"""Clarabel, an interior-point solver for cone programs. It takes whatever the others cannot."""

from __future__ import annotations

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from ..._checks import Array, Matrix
from .standard import Matrices, Result, Vectors

# It aims at the first three, and an answer that meets only the reduced ones still counts.
_EXACT: dict[str, Any] = {
    "tol_gap_abs": 1e-13,
    "tol_gap_rel": 1e-12,
    "tol_feas": 1e-12,
    **dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-10),
    "max_threads": 1,
}
_UNEQUILIBRATED = _EXACT | {"static_regularization_constant": 1e-11, "equilibrate_enable": False}
_MODEST = _EXACT | {
    **dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-10),
    **dict.fromkeys(["reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas"], 1e-8),
    "max_step_fraction": 0.9,
}
_REGULARISED = _MODEST | {"static_regularization_constant": 1e-7}
# Settings to try in turn, where it stalls. Only the last two settle for less.
SETTINGS = (_EXACT, _UNEQUILIBRATED, _MODEST, _REGULARISED)
# Directions that nothing fixes make its linear systems singular, and its usual regularisation is
# too weak for them. Maps have many: only their product with [x0; 1] enters the problem.
SETTINGS_FOR_MAPS = (
    _EXACT | {"static_regularization_constant": 1e-6},
    _EXACT | {"static_regularization_constant": 1e-7},
    *SETTINGS,
)
NO_LIMIT = 1e30  # it drops a row whose limit is this large


class Clarabel:
    """Its form is ``b - Az`` in a product of cones: zero, at least zero, then second-order."""

    def __init__(self) -> None:
        self._stacked_for: tuple[Matrices, bytes] | None = None
        self._P: Matrix = None
        self._A: Matrix = None

    def solve(self, matrices: Matrices, vectors: Vectors) -> Result | None:
        # Each finite limit, of a row of G or of a variable, becomes one inequality.
        upper = np.concatenate([vectors.upper, vectors.z_upper])
        lower = np.concatenate([vectors.lower, vectors.z_lower])
        limits = np.concatenate([upper, -lower])
        finite = np.isfinite(limits)
        self._stack(matrices, finite)
        k = np.zeros(0) if vectors.k is None else vectors.k
        b = np.concatenate([vectors.b, limits[finite], k])
        cones = [
            clarabel.ZeroConeT(len(vectors.b)),
            clarabel.NonnegativeConeT(int(finite.sum())),
            *map(clarabel.SecondOrderConeT, matrices.cones),
        ]
        found = self._run(vectors.q, b, cones)
        if found is None:
            return None

        z, multipliers = found
        on_equations, on_limits, on_cones = np.split(multipliers, [len(vectors.b), len(b) - len(k)])
        both_sides = np.zeros(len(limits))
        both_sides[finite] = on_limits
        signed = both_sides[: len(upper)] - both_sides[len(upper) :]
        on_rows, on_bounds = np.split(signed, [len(vectors.upper)])
        return Result(z, on_equations, on_rows, on_bounds, on_cones)

    def _stack(self, matrices: Matrices, finite: Any) -> None:
        if self._stacked_for == (matrices, finite.tobytes()):
            return
        limited = sparse.vstack([matrices.G, sparse.eye_array(matrices.G.shape[1])])
        inequalities = sparse.vstack([limited, -limited], "csr")[finite]
        cone_rows = [] if matrices.K is None else [matrices.K]
        self._A = sparse.vstack([matrices.A, inequalities, *cone_rows], "csc")
        self._P = sparse.triu(matrices.P, format="csc")
        self._stacked_for = matrices, finite.tobytes()

    def _run(self, q: Array, b: Array, cones: list[Any]) -> tuple[Array, Array] | None:
        status = clarabel.SolverStatus
        for chosen in SETTINGS:
            settings = clarabel.DefaultSettings()
            for name, value in (chosen | {"verbose": False}).items():
                setattr(settings, name, value)
            result = clarabel.DefaultSolver(self._P, q, self._A, b, cones, settings).solve()
            if result.status in (status.Solved, status.AlmostSolved):
                return np.array(result.x), np.array(result.z)
        return None
