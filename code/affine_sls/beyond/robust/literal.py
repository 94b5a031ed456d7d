"""The robust problem in cvxpy as the book states it: in the full maps, or in the weights G_j.

The first block column and the affine one are those of `literal`. The later block columns are
scaled by the size of the disturbances, so that the solver sees numbers of like size.
"""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from ..._checks import within_limit
from ...numerics import literal
from ...numerics.stacked import Instance, Solution
from .tubes import TubeProgram

MAX_WEIGHTS = 2_000_000  # coefficients that tie the G_j to the maps


class _Robust(literal._Literal):
    program: TubeProgram

    def column(self, steps: int, impulses: Any) -> tuple[Any, list[Any]]:
        """Return the last `steps` block rows of a block column, and what they must satisfy."""
        raise NotImplementedError

    def compile(self, y: Any, trajectories: list[Any]) -> None:
        program, size, tight = self.program, self.program.size, self.program.tight
        disturbed, width = np.flatnonzero(program.w), program.n + program.m
        impulses = self.inverse * np.diag(program.impulse)[:, disturbed]
        constraints, columns = list(trajectories), []
        for j in range(1, program.T + 1 if disturbed.size else 0):
            column, rules = self.column(program.T + 1 - j, impulses)
            if not program.last_feedback:
                rules.append(column[-program.m :] == 0)  # as on the direct path
            columns.append(cp.vstack([np.zeros((j * width, disturbed.size)), column]))
            constraints += rules
        self.responses = cp.hstack(columns) if columns else None

        error = cp.Variable(size)
        constraints.append(error == y - self.reference[:size])
        W = cp.psd_wrap(program.nominal_W)
        cost = cp.quad_form(error, W) if program.nominal_W.nnz else 0
        if program.spread.count_nonzero():
            cost += cp.quad_form(cp.vec(self.responses, order="F"), cp.psd_wrap(program.spread))

        margins: Any = np.zeros(len(tight))
        if columns and len(tight):
            margins = cp.Variable(len(tight))
            constraints.append(cp.abs(tight.C @ self.responses) @ program.share <= margins)
        signals = cp.hstack([y, margins]) if len(tight) else y
        constraints += self.inequalities(signals, np.arange(len(program.band)) < program.stated)
        self.y, self.problem = y, cp.Problem(cp.Minimize(cost), constraints)

    def __call__(self, instance: Instance) -> Solution | None:
        found = super().__call__(instance)
        if found is None:
            return None
        responses = np.zeros(0) if self.responses is None else self.responses.value.ravel("F")
        return found._replace(y=self.program.variables(found.y, responses))


class ModelBased(_Robust, literal.ModelBased):
    """Each block column obeys (10)."""

    def column(self, steps: int, impulses: Any) -> tuple[Any, list[Any]]:
        n, m = self.program.n, self.program.m
        Phi = cp.Variable((steps * (n + m), impulses.shape[1]))
        rules = [Phi[:n] == impulses]
        if steps > 1:
            rules.append(self.program.dynamics(0)[n : steps * n, : Phi.shape[0]] @ Phi == 0)
        return Phi, rules


class DataDriven(_Robust, literal.DataDriven):
    """Each block column is H G_j, delayed, with H_1 G_j = I and columns of G_j that sum to 0."""

    def column(self, steps: int, impulses: Any) -> tuple[Any, list[Any]]:
        program, H = self.program, self.columns
        within_limit(
            "the number of coefficients in the literal program",
            H.size * len(program.block) // 2,
            MAX_WEIGHTS,
            'Use backend="auto"',
        )
        G, ones = cp.Variable((H.shape[1], impulses.shape[1])), np.eye(1, H.shape[1])
        Phi = cp.Variable((steps * (program.n + program.m), G.shape[1]))
        return Phi, [H[: program.n] @ G == impulses, ones @ G == 0, H[: Phi.shape[0]] @ G == Phi]
