"""PIQP, an interior-point solver for sparse quadratic and linear programs. It takes no cones."""

from __future__ import annotations

from typing import Any

import piqp
from scipy import sparse

from .standard import Matrices, Result, Vectors

_SETTINGS: dict[str, Any] = {
    "eps_abs": 1e-10,
    "eps_rel": 1e-11,
    "eps_duality_gap_abs": 1e-11,
    "eps_duality_gap_rel": 1e-10,
    "max_iter": 80,
}
# A linear program's error shrinks with the gap, not with its root; asked for more, PIQP stalls.
_LINEAR = {
    "eps_abs": 1e-9,
    "eps_duality_gap_abs": 1e-9,
    "eps_duality_gap_rel": 1e-9,
    "max_iter": 50,
    "reg_lower_limit": 1e-8,
    "reg_finetune_lower_limit": 1e-8,  # or it undoes that limit near the end, and goes astray
    "kkt_solver": piqp.KKTSolver.sparse_ldlt_ineq_cond,
}
# It may stall just short of these. Such a point is often good enough, which the caller tests.
_NEARLY_FEASIBLE = 1e-7


class Piqp:
    """`linear` says that the cost is linear, at least in the main."""

    def __init__(self, linear: bool) -> None:
        self._settings = _SETTINGS | _LINEAR if linear else _SETTINGS
        self._set_up_for: Matrices | None = None
        self.workspace: Any = None

    def solve(self, matrices: Matrices, vectors: Vectors) -> Result | None:
        q, b, lower, upper, z_lower, z_upper, _ = vectors
        if matrices is self._set_up_for:
            self.workspace.update(None, q, None, b, None, lower, upper, z_lower, z_upper)
        else:
            self.workspace = piqp.SparseSolver()
            for name, value in self._settings.items():
                setattr(self.workspace.settings, name, value)
            P, A, G = map(sparse.csc_matrix, (matrices.P, matrices.A, matrices.G))
            self.workspace.setup(P, q, A, b, G, lower, upper, z_lower, z_upper)
            self._set_up_for = matrices

        status = self.workspace.solve()
        found = self.workspace.result
        stalled = status == piqp.PIQP_MAX_ITER_REACHED and found.info.primal_res < _NEARLY_FEASIBLE
        if status != piqp.PIQP_SOLVED and not stalled:
            self._set_up_for = None  # nothing of a failed solve reaches the next
            return None
        return Result(found.x, found.y, found.z_u - found.z_l, found.z_bu - found.z_bl)
