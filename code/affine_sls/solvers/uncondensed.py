"""The general route: keep the states as variables, and the matrices sparse.

A norm cost adds one variable for each term that it sums, which bounds that term from above.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from .._arrays import Array, Matrix
from . import conic
from .band import widened
from .program import Instance, Program, Solution, driven

_SETTINGS: dict[str, Any] = {
    "eps_abs": 1e-10,
    "eps_rel": 1e-11,
    "eps_duality_gap_abs": 1e-11,
    "eps_duality_gap_rel": 1e-10,
    "max_iter": 80,
}
# A linear program's error shrinks with the gap, not with its root; asked for more, PIQP stalls.
_LINEAR = {
    **dict.fromkeys(["eps_abs", "eps_duality_gap_abs", "eps_duality_gap_rel"], 1e-9),
    "reg_lower_limit": 1e-8,
    "kkt_solver": piqp.KKTSolver.sparse_ldlt_ineq_cond,
}


class _Form:
    """The objective over [y; bounds on the terms], and the rows that make them bounds."""

    def __init__(self, program: Program) -> None:
        self.program, W, p = program, program.W, program.p
        term = np.zeros(0, int) if p is None else np.arange(W.shape[0]) if p == 1 else program.term
        self.extra = int(term.max(initial=-1)) + 1
        self.width = program.width + self.extra
        self.pick = sparse.eye_array(self.extra, format="csr")[term]
        self.terms = W[: len(term)]
        # |We| <= bound, as two rows
        self.absolute = sparse.block_array([[self.terms, -self.pick], [-self.terms, -self.pick]])

    def padded(self, M: Matrix) -> Matrix:
        return widened(M, self.width)

    def curvature(self, instance: Instance) -> Matrix:
        """Return P of ``z'Pz/2 + q'z``, which is half a quadratic objective or all of another."""
        program, ridge = self.program, sparse.diags_array(self.program.ridge)
        P = program.W + ridge if program.p is None else 2 * instance.size * ridge
        return widened(P, self.width, self.width)

    def targets(self, instance: Instance) -> tuple[Array, Array]:
        """Return q, and W times the reference for a norm."""
        reference, W, price = instance.reference, self.program.W, self.program.price
        weighted = W @ reference if np.count_nonzero(reference) else np.zeros(W.shape[0])
        if self.program.p is None:
            return price / (2 * instance.size) - weighted, weighted[:0]
        return np.concatenate([price, np.ones(self.extra)]), weighted


class Piqp(_Form):
    """PIQP, for a quadratic cost and for p = 1 or inf."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        band = program.band
        single = (np.diff(band.C.indptr) == 1) & ~band.equal
        self.equal, self.bounds, self.rows = map(
            np.flatnonzero, [band.equal, single, ~single & ~band.equal]
        )
        self.bounded = band[single].C.indices
        self.G = sparse.csc_matrix(sparse.vstack([self.padded(band.C[self.rows]), self.absolute]))
        self.box = np.tile([[-np.inf], [np.inf]], self.width)
        self.band = np.tile([[-np.inf], [np.inf]], self.G.shape[0])
        self.changing = bool(program.p and program.ridge.any())  # P then follows the size
        self.solver: Any = None
        self.dynamics: Matrix = None

    def __call__(self, instance: Instance) -> Solution | None:
        limits, (q, weighted) = instance.limits, self.targets(instance)
        self.box[:, self.bounded] = limits[self.bounds].T
        self.band[:, : len(self.rows)] = limits[self.rows].T
        self.band[1, len(self.rows) :] = np.concatenate([weighted, -weighted])
        b = np.concatenate([driven(instance), limits[self.equal, 0]])
        dynamics = self.program.dynamics(instance.t)
        if dynamics is not self.dynamics or self.changing:
            self.solver, self.dynamics = piqp.SparseSolver(), dynamics
            for name, value in (_SETTINGS | (_LINEAR if self.program.p else {})).items():
                setattr(self.solver.settings, name, value)
            A = self.padded(sparse.vstack([dynamics, self.program.band.C[self.equal]]))
            P, A = sparse.csc_matrix(self.curvature(instance)), sparse.csc_matrix(A)
            self.solver.setup(P, q, A, b, self.G, *self.band, *self.box)
        else:
            self.solver.update(None, q, None, b, None, *self.band, *self.box)
        if self.solver.solve() != piqp.PIQP_SOLVED:
            self.dynamics = None  # nothing of a failed solve reaches the next
            return None
        return Solution(self.solver.result.x[: self.program.width].copy())


class Clarabel(_Form):
    """Clarabel, for p = 2 and wherever PIQP fails."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        band = program.band
        self.rows, self.sides = np.nonzero(np.isfinite(band.limits) & ~band.equal[:, None])
        self.sign = 2.0 * self.sides - 1
        self.cones: list[int] = []
        terms = self.absolute
        if program.p == 2:
            # Each cone is a bound followed by the rows of its term.
            self.cones = (np.bincount(program.term) + 1).tolist()
            self.order = np.argsort(np.append(np.arange(self.extra), program.term), kind="stable")
            terms = sparse.block_array([[None, -sparse.eye_array(self.extra)], [self.terms, None]])
            terms = terms.tocsr()[self.order]
        limits = sparse.vstack([band[band.equal].C, band.C[self.rows] * self.sign[:, None]])
        self.G = sparse.vstack([self.padded(limits), terms])

    def __call__(self, instance: Instance) -> Solution | None:
        limits, (q, weighted) = instance.limits, self.targets(instance)
        terms = np.append(weighted, -weighted)
        if self.program.p == 2:
            terms = np.append(np.zeros(self.extra), weighted)[self.order]
        fixed = np.append(driven(instance), limits[self.program.band.equal, 0])
        b = np.concatenate([fixed, self.sign * limits[self.rows, self.sides], terms])
        A = sparse.vstack([self.padded(self.program.dynamics(instance.t)), self.G])
        found = conic.solve(self.curvature(instance), q, A, b, len(fixed), self.cones)
        return None if found is None else Solution(found[0][: self.program.width])
