"""The paper's three programs in cvxpy, each in its own decision variables.

They share the cost and the inequalities, as they do in the paper. They differ in how a
trajectory is described: by the dynamics, by maps that obey (11), or by a mix of the data.
"""

from __future__ import annotations

import warnings
from math import prod
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from .._checks import Array, within_limit
from ..data.records import Records
from .band import OUTWARD
from .solvers import clarabel_ as conic
from .stacked import Instance, Program, Solution

MAX_COEFFICIENTS = 1_000_000
MAX_PAIRS = 50_000_000  # cvxpy takes memory for each, to compile a cone


class _Literal:
    # Only the product of the maps with [x0; 1] is fixed. The directions that this leaves free make
    # Clarabel's linear systems singular, and its usual regularisation is too weak for them.
    attempts = (
        *(conic.ATTEMPTS[0] | {"static_regularization_constant": c} for c in (1e-6, 1e-7)),
        *conic.ATTEMPTS,
        conic.ATTEMPTS[-1] | {"static_regularization_constant": 1e-7},
    )

    def __init__(self, program: Program, coefficients: int) -> None:
        within_limit(
            "the number of coefficients in the literal program",
            coefficients,
            MAX_COEFFICIENTS,
            'Use backend="auto"',
        )
        self.program = program
        self.x0, self.drift = cp.Parameter(program.n), cp.Parameter((program.T, program.n))
        self.reference = cp.Parameter(program.width)
        self.size, self.inverse = cp.Parameter(nonneg=True), cp.Parameter(nonneg=True)
        self.price_factor = cp.Parameter(nonneg=True)
        self.levels: Any = None  # of the equalities among the constraints, if there are any
        self.stages = program.stages(0)
        if program.varying:
            self.stages = [(cp.Parameter(A.shape), cp.Parameter(B.shape)) for A, B in self.stages]

    def compile(self, y: Any, trajectories: list[Any]) -> None:
        """Minimise J over the `y` that satisfy `trajectories` and the constraints."""
        program, band = self.program, self.program.band
        if y.size < program.width:
            y = cp.hstack([y, cp.Variable(program.width - y.size)])
        constraints = list(trajectories)
        if band.equal.any():
            self.levels = cp.Parameter(band.equal.sum())
            constraints.append(band[band.equal].C @ y == self.levels)
        constraints += self.inequalities(y, ~band.equal)
        # With parameters inside the quadratic form, cvxpy would compile anew for each solve.
        self.y, error = y, cp.Variable(program.width)
        constraints.append(error == y - self.reference)
        cost = self._cost(error)
        # The error of a further variable is the variable: its reference is zero.
        if program.price.any():
            cost += self.price_factor * (program.price @ error)
        if program.ridge.any():
            cost += (self.size if program.p else 1) * (program.ridge @ cp.square(error))
        self.problem = cp.Problem(cp.Minimize(cost), constraints)
        if program.p == 2:
            parts = self.problem.variables(), self.problem.parameters()
            pairs = prod(sum(leaf.size for leaf in part) for part in parts)
            what = "with p = 2, the literal program's variables times its parameters"
            within_limit(what, pairs, MAX_PAIRS, 'Use backend="auto"')

    def inequalities(self, y: Any, chosen: NDArray[np.bool_]) -> list[Any]:
        """Return ``H y <= h`` for the chosen rows of the band, each limit with a switch."""
        band = self.program.band
        self.rows, self.sides = np.nonzero(np.isfinite(band.limits) & chosen[:, None])
        if not len(self.rows):
            return []
        H = band.C[self.rows][:, : y.size] * OUTWARD[self.sides, None]
        self.h, self.switch = cp.Parameter(len(self.rows)), cp.Parameter(len(self.rows))
        return [cp.multiply(self.switch, H @ y) <= self.h]

    def _cost(self, error: Any) -> Any:
        W, p = self.program.W, self.program.p
        if W.nnz == 0:
            return 0
        if p is None:
            return cp.quad_form(error, cp.psd_wrap(W))
        # One expression for all terms of a length: for each cone cvxpy holds a large index.
        total, length = 0, np.bincount(self.program.term)[self.program.term]
        for size in np.unique(length):
            terms = cp.reshape(W[length == size] @ error, (-1, int(size)), order="C")
            total += cp.sum(cp.norm(terms, p, axis=1))
        return total

    def __call__(self, instance: Instance) -> Solution | None:
        self.assign(instance)
        for options in self.attempts:
            try:
                with warnings.catch_warnings():
                    # cvxpy warns of the reduced accuracy, which the options keep high.
                    warnings.simplefilter("ignore")
                    self.problem.solve(cp.CLARABEL, warm_start=False, enforce_dpp=True, **options)
            except cp.SolverError:
                continue
            if self.problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
                return Solution(self.y.value, self.maps())
            if self.problem.status == cp.INFEASIBLE:
                break
        return None

    def assign(self, instance: Instance) -> None:
        self.x0.value, self.drift.value = instance.x0, instance.drift
        self.reference.value = instance.reference
        self.size.value, self.inverse.value = instance.size, 1 / instance.size
        self.price_factor.value = instance.price_factor / (1 if self.program.p else instance.size)
        if self.levels is not None:
            self.levels.value = instance.limits[self.program.band.equal, 0]
        if len(self.rows):
            # An infinite limit becomes 0 <= 1, so that nothing need be compiled again.
            h = instance.limits[self.rows, self.sides] * OUTWARD[self.sides]
            self.switch.value = np.isfinite(h).astype(float)
            self.h.value = np.where(np.isfinite(h), h, 1.0)
        if self.program.varying:
            for (A, B), stage in zip(self.stages, self.program.stages(instance.t), strict=True):
                A.value, B.value = stage

    def maps(self) -> Array | None:
        return None


class Traditional(_Literal):
    """Problem (2), in x and u."""

    attempts = tuple(conic.ATTEMPTS)

    def __init__(self, program: Program) -> None:
        super().__init__(program, program.dynamics(0).nnz)
        x, u = cp.Variable((program.T + 1, program.n)), cp.Variable((program.T + 1, program.m))
        dynamics = [
            x[k + 1] == A @ x[k] + B @ u[k] + self.drift[k] for k, (A, B) in enumerate(self.stages)
        ]
        self.compile(cp.vec(cp.hstack([x, u]), order="C"), [x[0] == self.x0, *dynamics])


class Predicted(_Literal):
    """Problem (2) with a fitted predictor in place of the dynamics."""

    def __init__(self, program: Program) -> None:
        super().__init__(program, program.dynamics(0).nnz)
        y, given = cp.Variable(program.width), cp.hstack([self.x0, cp.vec(self.drift, order="C")])
        self.compile(y, [program.dynamics(0) @ y == given])


class ModelBased(_Literal):
    """Problem (13), in the maps [Phi{0}, phi]."""

    def __init__(self, program: Program) -> None:
        n, m, T = program.n, program.m, program.T
        super().__init__(program, program.dynamics(0).nnz * (n + 1))
        self.Phi = cp.Variable(((n + m) * (T + 1), n + 1))
        X = [self.Phi[k * (n + m) : k * (n + m) + n] for k in range(T + 1)]
        U = [self.Phi[k * (n + m) + n : (k + 1) * (n + m)] for k in range(T)]
        last = np.eye(1, n + 1, n)
        # Equation (11), a block row at a time.
        subspace = [X[0] == np.eye(n, n + 1)] + [
            X[k + 1] - A @ X[k] - B @ U[k] == self.drift[k : k + 1].T @ last
            for k, (A, B) in enumerate(self.stages)
        ]
        y = cp.Variable(program.size)
        self.compile(y, [*subspace, y == self.Phi @ cp.hstack([self.x0, np.ones(1)])])

    def maps(self) -> Array:
        return np.array(self.Phi.value).reshape(self.program.T + 1, -1, self.program.n + 1)


class DataDriven(_Literal):
    """Problem (14), in G and g_hat. The data enter through their Hankel matrix alone."""

    def __init__(self, program: Program, records: Records) -> None:
        n, rank = program.n, records.rank_needed(program.T)
        super().__init__(program, rank * (program.size + n * (n + 1)))
        self.columns = _compressed(records, program)
        # The first column carries the offset, so it shrinks with the instance.
        self.first = cp.Parameter((program.size, 1))
        H, ones = cp.hstack([self.first, self.columns[:, 1:]]), np.eye(1, rank)[0]
        self.G, self.g_hat = G, g_hat = cp.Variable((rank, n)), cp.Variable(rank)
        g = cp.Variable(rank)
        constraints = [
            H[:n] @ G == np.eye(n),  # Gamma
            ones @ G == 1,
            H[:n] @ g_hat == 0,  # Lambda
            ones @ g_hat == 1,
            g == (G - cp.outer(g_hat, np.ones(n))) @ self.x0 + g_hat,
        ]
        y = cp.Variable(program.size)
        self.compile(y, [*constraints, y == H @ g])

    def assign(self, instance: Instance) -> None:
        super().assign(instance)
        self.first.value = self.columns[:, :1] / instance.size

    def maps(self) -> Array:
        H, g_hat = np.hstack([self.first.value, self.columns[:, 1:]]), self.g_hat.value[:, None]
        maps = H @ np.hstack([self.G.value - g_hat, g_hat])
        return np.asarray(maps).reshape(self.program.T + 1, -1, self.program.n + 1)


def _compressed(records: Records, program: Program) -> Array:
    """Return the Hankel matrix in the program's units, after column operations.

    They leave only as many columns as its rank, and turn the row of ones into [1, 0, ..., 0].
    """
    span = records.span(program.T)
    span = span @ np.linalg.qr(span[:1].T, mode="complete")[0]
    data, own = records.scaling, program.scaling
    signals = span[1:].T.reshape(-1, program.T + 1, program.n + program.m)
    point = (
        (signals[0] / span[0, 0] * data.scale + (data.centre - own.centre)) / own.scale
    ).ravel()
    directions = (signals[1:] * data.scale / own.scale).reshape(len(signals) - 1, -1).T
    # u_T moves nothing else. Were rounding to say otherwise, a huge u_T would steer the states.
    m, width = program.m, directions.shape[1]
    others = np.linalg.svd(directions[:-m], full_matrices=False)[0][:, : width - m]
    directions = block_diag(others, np.eye(m))
    return np.column_stack([point - directions @ (directions.T @ point), directions])
