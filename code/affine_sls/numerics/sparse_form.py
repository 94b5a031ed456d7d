"""The general route: keep the states as variables, and the matrices sparse.

A norm cost adds one variable for each term that it sums, which bounds that term from above.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import piqp
from scipy import sparse

from .._checks import Array, Matrix
from .band import OUTWARD, widened
from .solvers import clarabel_ as conic
from .stacked import Instance, Multipliers, Program, Solution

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
        term = np.zeros(0, int) if p is None else program.term
        self.extra = int(term.max(initial=-1)) + 1
        self.width = program.width + self.extra
        self.pick = sparse.eye_array(self.extra, format="csr")[term]
        self.terms = W[: len(term)]
        self.no_terms = np.zeros(W.shape[0])
        self.prices = np.pad(program.price, (0, self.extra))
        self.term_sum = np.pad(np.ones(self.extra), (program.width, 0))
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
        program, reference = self.program, instance.reference
        weighted = program.W @ reference if np.count_nonzero(reference) else self.no_terms
        if program.p is None:
            return instance.price_factor / (2 * instance.size) * program.price - weighted, weighted[
                :0
            ]
        return instance.price_factor * self.prices + self.term_sum, weighted

    def solution(self, instance: Instance, z: Array, multipliers: Multipliers) -> Solution:
        """Return the solver's `z`, with multipliers for the program at its true size."""
        if self.program.p is None:
            multipliers = Multipliers(*(2 * instance.size * part for part in multipliers))
        return Solution(z[: self.program.width], None, multipliers)


class Piqp(_Form):
    """PIQP, for a quadratic cost and for p = 1 or inf."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        band = program.band
        single = np.diff(band.C.indptr) == 1
        self.equal = np.flatnonzero(band.equal)
        self.bounds = np.flatnonzero(single & ~band.equal)
        self.mixed = np.flatnonzero(~single & ~band.equal)
        self.bounded = band.C[self.bounds].indices
        self.box = np.tile([[-np.inf], [np.inf]], self.width)
        self.box_entries = self.bounded[:, None] + [0, self.width]  # of each lower and upper bound
        self.no_lower = np.full(self.absolute.shape[0], -np.inf)
        self.changing = bool(program.p and program.ridge.any())  # P then follows the size
        self.solver: Any = None
        self.dynamics: Matrix = None  # those for which the solver is set up, like the next
        self.rows = self.mixed

    def __call__(self, instance: Instance) -> Solution | None:
        program, limits = self.program, instance.limits
        q, weighted = self.targets(instance)
        b = (
            np.append(instance.driven, limits[self.equal, 0])
            if len(self.equal)
            else instance.driven
        )
        self.box.put(self.box_entries, limits.take(self.bounds, axis=0))
        rows = self.mixed
        if len(rows):  # PIQP cannot take a row without limits
            rows = rows[np.isfinite(limits[rows]).any(axis=1)]
        upper = np.concatenate([limits[rows, 1], weighted, -weighted])
        lower = np.concatenate([limits[rows, 0], self.no_lower])

        dynamics = program.dynamics(instance.t)
        if (
            dynamics is self.dynamics
            and rows.tobytes() == self.rows.tobytes()
            and not self.changing
        ):
            self.solver.update(None, q, None, b, None, lower, upper, self.box[0], self.box[1])
        else:
            self.solver, self.dynamics, self.rows = piqp.SparseSolver(), dynamics, rows
            for name, value in (_SETTINGS | (_LINEAR if program.p else {})).items():
                setattr(self.solver.settings, name, value)
            A = self.padded(sparse.vstack([dynamics, program.band.C[self.equal]]))
            G = sparse.vstack([self.padded(program.band.C[rows]), self.absolute])
            P, A, G = map(sparse.csc_matrix, (self.curvature(instance), A, G))
            self.solver.setup(P, q, A, b, G, lower, upper, *self.box)
        if self.solver.solve() != piqp.PIQP_SOLVED:
            self.dynamics = None  # nothing of a failed solve reaches the next
            return None
        result = self.solver.result
        return self.solution(instance, result.x, self._multipliers(result))

    def _multipliers(self, result: Any) -> Multipliers:
        equations, rows = self.dynamics.shape[0], len(self.rows)
        on_equalities, on_rows = result.y, result.z_u - result.z_l
        on_limits = np.zeros(len(self.program.band))
        on_limits[self.equal] = on_equalities[equations:]
        on_limits[self.bounds] = (result.z_bu - result.z_bl)[self.bounded]
        on_limits[self.rows] = on_rows[:rows]
        middle = (rows + len(on_rows)) // 2  # a term has one row from above and one from below
        return Multipliers(
            on_equalities[:equations], on_limits, on_rows[rows:middle] - on_rows[middle:]
        )


class Clarabel(_Form):
    """Clarabel, for p = 2 and wherever PIQP fails."""

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.cones: list[int] = []
        self.term_rows = self.absolute
        if program.p == 2:
            # Each cone is a bound followed by the rows of its term.
            self.cones = (np.bincount(program.term) + 1).tolist()
            self.order = np.argsort(np.append(np.arange(self.extra), program.term), kind="stable")
            terms = sparse.block_array([[None, -sparse.eye_array(self.extra)], [self.terms, None]])
            self.term_rows = terms.tocsr()[self.order]
        self.A: Matrix = None
        self.dynamics: Matrix = None  # those that A was stacked for, like the next
        self.limited = np.zeros(0, dtype=bool)

    def __call__(self, instance: Instance) -> Solution | None:
        band, limits = self.program.band, instance.limits
        q, weighted = self.targets(instance)
        terms = np.append(weighted, -weighted)
        if self.program.p == 2:
            terms = np.append(np.zeros(self.extra), weighted)[self.order]
        limited = np.isfinite(limits) & ~band.equal[:, None]
        rows, sides = np.nonzero(limited)
        sign = OUTWARD[sides]
        fixed = np.append(instance.driven, limits[band.equal, 0])
        b = np.concatenate([fixed, sign * limits[rows, sides], terms])

        dynamics = self.program.dynamics(instance.t)
        if dynamics is not self.dynamics or not np.array_equal(limited, self.limited):
            self.dynamics, self.limited = dynamics, limited
            blocks = [dynamics, band.C[band.equal], band.C[rows] * sign[:, None]]
            self.A = sparse.vstack([self.padded(sparse.vstack(blocks)), self.term_rows], "csc")
        found = conic.solve(self.curvature(instance), q, self.A, b, len(fixed), self.cones)
        if found is None:
            return None

        ends = [dynamics.shape[0], len(fixed), len(fixed) + len(rows)]
        on_dynamics, on_equalities, on_rows, on_terms = np.split(found[1], ends)
        on_limits = np.bincount(rows, sign * on_rows, len(band)).astype(float)
        on_limits[band.equal] = on_equalities
        if self.program.p == 2:
            on_terms = on_terms[np.argsort(self.order)][self.extra :]
        else:
            on_terms = np.subtract(*on_terms.reshape(2, -1))
        return self.solution(instance, found[0], Multipliers(on_dynamics, on_limits, on_terms))
