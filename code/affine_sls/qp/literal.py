"""``backend="cvxpy"``: the functions of `paper.programs` as a method.

They are given normalised matrices, and parameters for what changes between solves. This file adds
what the paper's problem lacks: a reference, prices, and further variables.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from .._checks import Array, Mask, Matrix, within_limit
from ..paper import programs
from .dynamics import signal_columns, simulated
from .problem import OUTWARD, QP, Operator, Solution, scaled_weights
from .scaling import Scaling
from .sparse import Clarabel, Scaled, Vectors

MAX_COEFFICIENTS = 1_000_000
MAX_PAIRS = 50_000_000  # of a variable and a parameter; to compile a cone takes memory for each
NO_LIMIT = 1e30  # Clarabel drops a row whose limit is this large
ADVICE = 'Use backend="auto"'
# Maps have many directions that nothing fixes: only their product with [x0; 1] enters the problem.
# Those make Clarabel's linear systems singular, and its usual regularisation is too weak for them.
SETTINGS_FOR_MAPS = (
    *(Clarabel.SETTINGS[0] | {"static_regularization_constant": size} for size in (1e-6, 1e-7)),
    *Clarabel.SETTINGS,
)


class Statement:
    """What the paper's problems share. Each subclass says how it describes a trajectory.

    It is compiled once for the equations `E`, which are by default the program's own.
    """

    def __init__(self, scaled: Scaled, E: Operator | None = None) -> None:
        self.scaled = scaled
        program = scaled.program
        self._made_for = E or program.equations
        self.E = scaled.equations(self._made_for)[0]
        self.states, self.inputs = signal_columns(program.n, program.m, program.T)
        self.x0 = cp.Parameter(program.n)
        self.s = cp.Parameter((program.T, program.n))
        count = self.width - program.length
        self.others = cp.Variable(count, name="others") if count else None  # after the trajectory
        self.trajectories = self.describe()
        x, u, rules, _ = self.trajectories

        # With parameters inside a quadratic form, cvxpy would compile anew for each solve.
        self._target = cp.Parameter(len(program.sensitivity))
        errors = cp.Variable(self._target.size, name="errors")
        rules = [*rules, errors == self._times(program.F.matrix) - self._target]
        self.weights = scaled_weights(program.weights, scaled.scaling.scale, scaled.unit)
        Q, R, P, S, p = self.weights
        self._J = programs.cost(errors[self.states], errors[self.inputs], Q, R, P, p)
        if errors.size > program.length:
            self._J += programs.sum_over_time(S, errors[program.length :], p)
        # On the errors, prices differ from those on the signals by a constant alone.
        self._slopes = cp.Parameter(self.width)
        self._bill = self._slopes[: program.length] @ errors[: program.length]
        self._ridge_factor = cp.Parameter(nonneg=True)
        self._cost_factor = cp.Parameter(nonneg=True)
        self._further = self.further_cost()

        limited = np.zeros(program.limits.shape, dtype=bool)
        limited[program.constraints.side, program.constraints.row] = True
        self._sides, self._rows = np.nonzero(limited & self.stated_rows() & ~program.on_x0)
        H = sparse.csr_array(scaled.rows[self._rows] * OUTWARD[self._sides])
        h: Any = np.zeros(0)
        if len(self._rows):
            h = self._h = cp.Parameter(len(self._rows))
            if self.others is not None:
                h = h - H[:, program.length : self.width] @ self.others
        J, Hx, Hu = self._J + self._further, H[:, self.states], H[:, self.inputs]
        self.problem = programs.mpc(programs.Trajectories(x, u, rules), J, Hx, Hu, h)
        if p == 2:
            leaves = self.problem.variables(), self.problem.parameters()
            pairs = prod(sum(leaf.size for leaf in kind) for kind in leaves)
            what = "with p = 2, the literal program's variables times its parameters"
            within_limit(what, pairs, MAX_PAIRS, ADVICE)

    @property
    def width(self) -> int:
        """How many of the program's variables stand in the literal one."""
        return self.scaled.program.width

    def stated_rows(self) -> Mask:
        """Return which of the program's two-sided rows it has."""
        return np.ones(self.scaled.rows.shape[0], dtype=bool)

    def describe(self) -> programs.Trajectories:
        """Return the trajectories from `x0`, under the offsets `s`."""
        raise NotImplementedError

    def update(self, qp: QP, vectors: Vectors) -> None:
        """Set the parameters that `describe` has added."""

    def further_cost(self) -> Any:
        """Return the cost of the variables after the trajectory."""
        if self.others is None:
            return 0
        length = self.scaled.program.length
        total, ridge = self._slopes[length:] @ self.others, self.scaled.ridge.diagonal()[length:]
        if ridge.any():
            total += self._ridge_factor * (ridge @ cp.square(self.others))
        return total

    def anew(self, E: Operator) -> Statement:
        """Return the problem for other dynamics."""
        return type(self)(self.scaled, E)

    def __call__(self, qp: QP, vectors: Vectors) -> Solution | None:
        if qp.E is not self._made_for:
            return self.anew(qp.E)(qp, vectors)
        size, b, target, limits, slopes, divisor = vectors
        program = qp.program
        self.x0.value, self.s.value = b[: program.n], b[program.n :].reshape(self.s.shape)
        self._target.value = target
        self._slopes.value = np.zeros(self.width) if slopes is None else slopes / divisor
        self._cost_factor.value = 1 / divisor
        self._ridge_factor.value = size ** (2 - program.power) / divisor
        if len(self._rows):
            self._h.value = np.minimum((limits * OUTWARD)[self._sides, self._rows], NO_LIMIT)
        self.update(qp, vectors)

        settings = Clarabel.SETTINGS if self.trajectories.maps is None else SETTINGS_FOR_MAPS
        problem = self.problem if qp.price is None else self._priced
        for chosen in settings:
            try:
                with warnings.catch_warnings():
                    # cvxpy warns of the reduced accuracy, which the settings keep high.
                    warnings.simplefilter("ignore")
                    problem.solve(cp.CLARABEL, warm_start=False, enforce_dpp=True, **chosen)
            except cp.SolverError:
                continue
            if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return self.solution(size)
            if problem.status == cp.INFEASIBLE:
                break
        return None

    def solution(self, size: float) -> Solution:
        """Return the values that the variables hold."""
        x, u, _, maps = self.trajectories
        z = np.zeros(self.scaled.program.width)
        z[self.states], z[self.inputs] = x.value, u.value
        if self.others is not None:
            z[self.scaled.program.length : self.width] = self.others.value
        solution = Solution(self.scaled.restored(z, size), self.scaled.program)
        if maps is None:
            return solution
        X, U = np.array(maps.Phi_bar_x.value), np.array(maps.Phi_bar_u.value)
        X[:, -1] *= size  # only the affine column has a size
        U[:, -1] *= size
        return solution._replace(maps=(self.scaled.scaling, X, U))

    @cached_property
    def _priced(self) -> Any:
        """The program with prices. It is kept apart, so that the paper's own stays as printed."""
        J = self._cost_factor * self._J + self._further + self._bill
        return cp.Problem(cp.Minimize(J), self.problem.constraints)

    def _times(self, M: Matrix) -> Any:
        """Return M times the variables z."""
        x, u, _, _ = self.trajectories
        product = M[:, self.states] @ x + M[:, self.inputs] @ u
        on_others = M[:, self.scaled.program.length : self.width]
        return product + on_others @ self.others if on_others.nnz else product


class Problem2(Statement):
    """Over states and inputs."""

    def describe(self) -> programs.Trajectories:
        n, m, T = self.scaled.program.n, self.scaled.program.m, self.scaled.program.T
        _refuse_if_too_large(self.E.nnz)
        steps = [-self.E[(k + 1) * n : (k + 2) * n][:, k * (n + m) :] for k in range(T)]
        A, B = [step[:, :n] for step in steps], [step[:, n : n + m] for step in steps]
        return programs.over_trajectories(A, B, self.s, self.x0)


class Problem13(Statement):
    """Over maps. ZA and ZB are read off ``E = [I - ZA, -ZB]``, so a predictor has them too."""

    def describe(self) -> programs.Trajectories:
        program, E = self.scaled.program, self.E
        _refuse_if_too_large(E[:, : program.length].nnz * (program.n + 1))
        ZA = sparse.eye_array(len(self.states), format="csr") - E[:, self.states]
        Zs = cp.hstack([np.zeros(program.n), cp.vec(self.s, order="C")])
        if program.dynamics.departures:
            Zs -= E[:, program.length :] @ self.others
        return programs.over_maps(ZA, -E[:, self.inputs], Zs, self.x0)


class Problem14(Statement):
    """Over weights on the data.

    `hankel` gives the Hankel matrix in some scaling, with [1, 0, ..., 0] for the row of ones.
    """

    def __init__(self, hankel: Callable[[Scaling], Array], scaled: Scaled) -> None:
        self._hankel = hankel
        super().__init__(scaled)

    def anew(self, E: Operator) -> Statement:
        """A plant that comes with a request has no data, and takes (13)."""
        return Problem13(self.scaled, E)

    def describe(self) -> programs.Trajectories:
        program = self.scaled.program
        columns = 1 + program.n + program.m * (program.T + 1)  # as many as the rank
        _refuse_if_too_large(columns * (program.length + program.n * (program.n + 1)))
        self._reduced = self._hankel(self.scaled.scaling)
        # The first column carries the plant's offset, so it shrinks with the request.
        self._first = cp.Parameter((program.length, 1))
        H = cp.hstack([self._first, self._reduced[:, 1:]])
        return programs.over_data(H[self.states], H[self.inputs], np.eye(1, columns)[0], self.x0)

    def update(self, qp: QP, vectors: Vectors) -> None:
        program, scale = qp.program, self.scaled.scaling.scale
        n, trajectory = program.n, self._reduced[:, 0] / vectors.size
        if qp.request.offsets is not None:
            # Add the response to a forecast or a load, by the one-step rule that the data obey.
            E = self.E[:, : program.length]
            missing = np.append(np.zeros(n), (vectors.b - E @ trajectory)[n:])
            gains = program.dynamics.gains(0, scale)
            trajectory = trajectory + simulated(E, missing, 0 * trajectory, n, program.m, gains)
        self._first.value = trajectory[:, None]


def _refuse_if_too_large(coefficients: int) -> None:
    what = "the number of coefficients in the literal program"
    within_limit(what, coefficients, MAX_COEFFICIENTS, ADVICE)
