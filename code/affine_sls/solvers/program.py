"""Problem (2) in normalised signals: what every way of solving it starts from.

The unknown trajectory is ``y = [x_0, u_0, x_1, u_1, ..., x_T, u_T]``.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from .. import scaling
from .._arrays import Array, Matrix, dense, within_limit
from ..cost import NormCost
from ..problem import Problem
from ..system import AffineSystem, stabilising_gains
from .band import Band

MAX_COEFFICIENTS = 10_000_000


class Instance(NamedTuple):
    """What changes from one solve to the next."""

    t: int
    x0: Array
    drift: Array  # s for each of the T steps
    reference: Array  # a value for each entry of y
    limits: Array  # for the program's band
    size: float  # of whatever pushes the optimum away from y = 0; a method gets all divided by it


class Solution(NamedTuple):
    """A solver's answer."""

    y: Array
    maps: Array | None = None  # (T+1, n+m, n+1), where the solver has them as variables


class Method(Protocol):
    """A way to solve instances of one program."""

    def __call__(self, instance: Instance) -> Solution | None:
        """Return None if the solver finds no optimum, for whatever reason."""


Recipe = Callable[["Program"], Method]


class Program:
    """The cost, the constraints and the dynamics of a problem, stacked over the horizon."""

    def __init__(self, plant: AffineSystem, problem: Problem) -> None:
        n, m, T = self.n, self.m, self.T = plant.n, plant.m, problem.horizon
        self.size = (n + m) * (T + 1)
        rows = problem._rows(n, m)
        self.coefficients = _coefficients(plant, problem, rows[1].H)
        within_limit(
            "the number of coefficients in the problem", self.coefficients, MAX_COEFFICIENTS
        )
        self.scaling = scaling.for_problem(plant, problem)
        self.model = self.scaling.plant(plant)
        self.p = problem.cost.p if isinstance(problem.cost, NormCost) else None
        self._weigh(problem)

        stage, last = (Band.of_step(part, self.scaling, n) for part in rows)
        band = Band.over_time(stage, last, T)
        # No decision moves a state row at t = 0: it is a test of x0, made before solving.
        given = (band.step == 0) & ~band.on_input
        self.start, self.band = replace(band[given], C=band[given].C[:, :n]), band[~given]
        bounds = np.array(rows[0].bounds())
        self.box, self.input_bounds = self.scaling.normalise(bounds), bounds[:, n:]
        self._dynamics: tuple[int, Matrix] | None = None
        self._last: tuple[object, tuple[Array, Array, Array], float] | None = None

    def _weigh(self, problem: Problem) -> None:
        """Set W, so that J is a multiple of e'We, or of a sum of norms of groups of rows of We."""
        n, m = self.n, self.m
        dx, du = np.split(self.scaling.scale, [n])
        weights = [W * d for W, d in zip(problem.cost._weights(n, m), [dx, du, dx], strict=True)]
        if self.p is None:
            weights = [W * d[:, None] for W, d in zip(weights, [dx, du, dx], strict=True)]
            weights = [(W + W.T) / 2 for W in weights]
        largest = max(abs(W).max() for W in weights) or 1.0
        Q, R, P = (sparse.csr_array(W / largest) for W in weights)
        stages = sparse.kron(sparse.eye_array(self.T), sparse.block_diag([Q, R]), "csr")
        W = sparse.csr_array(sparse.block_diag([stages, P, sparse.csr_array((m, m))]))
        W.eliminate_zeros()
        self.weighted = abs(W).sum(axis=0) > 0
        if self.p is not None:
            heights = [Q.shape[0], R.shape[0]] * self.T + [P.shape[0], m]
            used = np.flatnonzero(np.diff(W.indptr))
            term = np.repeat(np.arange(len(heights)), heights)[used]
            W, self.term = W[used], np.unique(term, return_inverse=True)[1]
        self.W = W

    def instance(self, x0: Array, t: int, reference: Array) -> Instance:
        """Normalise one request; `reference` holds [x_ref, u_ref], once or for each step."""
        key = t if self.model.s.ndim == 2 else 0, reference.tobytes()
        if self._last is None or self._last[0] != key:
            shape = self.T + 1, self.n + self.m
            target = self.scaling.normalise(reference) * self.weighted.reshape(shape)
            s, limits = self.model.s, self.band.limits
            drift = s[t : t + self.T] if s.ndim == 2 else np.tile(s, (self.T, 1))
            outside = (limits * [1, -1]).max(initial=1e-9)
            size = max(outside, np.abs(drift).max(), np.abs(np.clip(target, *self.box)).max())
            self._last = key, (drift, target.ravel(), limits), float(size)
        start = self.scaling.normalise(x0)
        return Instance(t, start, *self._last[1], max(self._last[2], float(np.abs(start).max())))

    def restore(self, y: Array, x0: Array) -> Array:
        """Return `y` in the user's units, a row a step, with x0 and the input bounds exact."""
        signals = self.scaling.restore(y.reshape(self.T + 1, -1))
        signals[0, : self.n] = x0
        u, (lower, upper) = signals[:, self.n :], self.input_bounds
        np.minimum(np.maximum(u, lower), upper, out=u)
        return signals

    def stages(self, t: int) -> list[tuple[Matrix, Matrix]]:
        """Return (A, B) for each step of a plan that starts at time `t`."""
        return [self.model.at(t + k)[:2] for k in range(self.T)]

    def stabilised(self, t: int) -> list[tuple[Array, Array, Array]]:
        """Return dense (A, B) for each step, with a gain K that keeps the states small."""
        stages = [(dense(A), dense(B)) for A, B in self.stages(t)]
        return [(A, B, K) for (A, B), K in zip(stages, stabilising_gains(stages), strict=True)]

    @property
    def varying(self) -> bool:
        """Whether A or B changes with time."""
        return bool(self.model.A.ndim == 3 or self.model.B.ndim == 3)

    def dynamics(self, t: int) -> Matrix:
        """Return E, such that the trajectories are the y with ``E y = [x0; drift]``."""
        t = t if self.varying else 0
        if self._dynamics is None or self._dynamics[0] != t:
            n, width = self.n, self.n + self.m
            step = np.arange(self.T)[:, None]
            if self.varying:
                blocks = np.array([np.hstack([dense(A), dense(B)]) for A, B in self.stages(t)])
                step, row, column = np.nonzero(blocks)
                values = blocks[step, row, column]
            else:
                block = sparse.hstack([sparse.coo_array(M) for M in self.model.at(0)[:2]])
                row, column, values = block.row, block.col, np.tile(block.data, self.T)
            state = np.arange(n * (self.T + 1))
            rows = np.append(state, (step + 1) * n + row)
            columns = np.append(state // n * width + state % n, step * width + column)
            entries = np.append(np.ones(len(state)), -values), (rows, columns)
            self._dynamics = t, sparse.csr_array(entries, shape=(len(state), self.size))
        return self._dynamics[1]


def driven(instance: Instance) -> Array:
    """Return the right-hand side of ``E y = [x0; drift]``."""
    return np.concatenate([instance.x0, instance.drift.ravel()])


def _coefficients(plant: AffineSystem, problem: Problem, H: Matrix) -> int:
    """Count the nonzeros of the dynamics, the cost and the constraints over the horizon."""
    parts = [*plant.at(0)[:2], *problem.cost._weights(plant.n, plant.m)[:2], H]
    per_step = plant.n + plant.m + sum(int((part != 0).sum()) for part in parts)
    return per_step * (problem.horizon + 1)
